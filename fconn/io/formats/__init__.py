"""Bytes to tables, arrays and images. Knows no pipeline and no subject."""
