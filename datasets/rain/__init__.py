"""Rain gauges: their one form in memory, and the files that hold them."""
