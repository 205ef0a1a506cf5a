"""Models: which supports are allowed."""
