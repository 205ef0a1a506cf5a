"""Atoms that many frequencies share, in noise of known form: fits to single cells and to covariances."""
