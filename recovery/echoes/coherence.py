"""What neighbouring traces have in common, in the data and in a residual: the sums for the check."""

import numpy as np

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from .neighbours import Neighbours
from .stacking import band_weights


def coherent_energy(neighbours: Neighbours, fit: Array) -> Array:
    """(trace, 2, window): what each trace shares with the one before, in the data and without the `fit`."""
    left = neighbours.shared(neighbours.spectra - neighbours.windows.spectra(fit))
    energy = np.zeros((len(fit), 2, left.shape[1]), np.float32)
    energy[1:] = np.stack([neighbours.own[0].sum(axis=2), left.sum(axis=2)], axis=1)
    return energy


def agreement(neighbours: Neighbours, wavelet: Array) -> Array:
    """(trace, 2): the product with the trace before, and the power, when each is whitened alone.

    `wavelet` holds the spectra (window, frequency).
    """
    weights = band_weights(squared(wavelet) + 1e-9)
    sums = np.array([np.einsum("twf,wf->tw", part, weights) for part in neighbours.own])
    level = sums[1].sum(axis=0) / max(len(sums[1]), 1)
    return np.r_[np.zeros((1, 2)), (sums / (level + 1e-4 * level.max() + 1e-30)).sum(axis=2).T]
