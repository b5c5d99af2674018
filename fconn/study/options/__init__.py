"""The checked options of a study."""
