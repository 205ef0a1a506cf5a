"""What all applications share: verdicts, summaries, stacks, Dask and plotting."""
