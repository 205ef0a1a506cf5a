"""The channel at antennas that have no pilots."""

import numpy as np
from scipy import ndimage

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from .pattern import Pattern

ITERATIONS = 20


def across_the_array(pattern: Pattern, gains: Array, noise: Array) -> tuple[Array, Array]:
    """Predict `gains` (delay, antenna) everywhere from a smooth spectrum of beams; and their variance.

    Each delay's spectrum is learned as in sparse Bayesian learning. A flat one predicts zero.
    """
    beams = pattern.beams
    grid = np.indices(beams).reshape(len(beams), -1).T / beams
    steering = np.exp(2j * np.pi * pattern.places[0, :, -len(beams) :] @ grid.T)
    seen, given = steering[pattern.antennas], gains[:, pattern.antennas, None]
    prior = np.mean(squared(given), axis=1) / len(grid) * np.ones(len(grid)) + 1e-300

    def smooth(values: Array) -> Array:
        widths = [0] + [1] * len(beams)
        return ndimage.gaussian_filter(values.reshape(-1, *beams), widths, mode="wrap").reshape(values.shape)

    for _ in range(ITERATIONS):
        weighted = seen * prior[:, None]
        inverse = np.linalg.inv(weighted @ seen.conj().T + noise[:, None, None] * np.eye(len(seen)))
        solved = inverse @ seen
        gradient, precision = np.sum(solved.conj() * given, axis=1), np.sum(seen.conj() * solved, axis=1).real
        mean, total = prior * gradient, prior.sum(axis=1, keepdims=True)
        prior = smooth(
            prior * smooth(prior * squared(gradient)) / np.maximum(smooth(prior * precision), 1e-300)
        )
    cross = weighted @ steering.conj().T
    return mean @ steering.T, np.maximum(total - np.sum(cross.conj() * (inverse @ cross), axis=1).real, 0)
