"""Images from few linear measurements, under a shift-invariant prior."""
