"""What each pipeline's output means: which files are scans, whose, and with what beside them."""
