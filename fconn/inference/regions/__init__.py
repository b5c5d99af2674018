"""The regional test: in which regions something differs, and what about them."""
