"""Recovery from magnitudes alone."""
