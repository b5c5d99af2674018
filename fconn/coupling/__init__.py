"""Per-subject summaries of the product surface: the values under tests, plots and features."""
