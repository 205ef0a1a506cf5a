"""Bayesian estimators: message passing, its denoisers, and the fit of a covariance."""
