"""Which of many users sent their pilots: the fit of their paths, and a test with a known level."""
