"""Label tables and the built-in atlases."""
