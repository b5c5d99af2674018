"""Saved objects and results folders."""
