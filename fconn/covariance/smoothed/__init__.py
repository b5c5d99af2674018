"""Local linear smoothing, for curves that are noisy or partly observed."""
