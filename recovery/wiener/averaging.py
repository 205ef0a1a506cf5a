"""Bayesian model averaging over exponential delay profiles, for pilots too few to settle on one.

The profile's start, its width and the SNR lie on a grid, and the noise variance is integrated out. All priors
are flat, in the logarithm for widths and powers.
"""

from typing import NamedTuple

import numpy as np

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from .likelihood import powers, rectangles
from .profile import FLOOR

# The grid: how many widths; starts, in units of their uncertainty; and SNRs, 1.5 dB apart.
WIDTHS = 12
STARTS = np.linspace(-2.5, 2.5, 21)
SNRS = np.logspace(-2.5, 9.5, 81)
# A profile ends after so many of its widths.
TAIL = 8
# The posterior is represented by so many of its quantiles.
DRAWS = 48


class Posterior(NamedTuple):
    mean: Array  # (row, tone); zero in rows without pilots
    variance: Array  # (row, tone), of the error if the profile is right
    scatter: Array  # (row, tone), the variance of the mean between the profiles that may be right
    passed: Array  # (row,) the mean power of the noise that the filter lets through
    noise: float


def mixture(parts: list[Posterior], weights: Array) -> Posterior:
    """The moments of posteriors that hold with the probabilities `weights`."""
    mean, variance, scatter, passed, noise = (
        np.tensordot(weights, np.array(field), 1) for field in zip(*parts, strict=True)
    )
    between = sum(weight * squared(part.mean - mean) for weight, part in zip(weights, parts, strict=True))
    return Posterior(mean, variance, scatter + between, passed, float(noise))


class _Modes(NamedTuple):
    """Rows with the same pilots, in the eigenvectors of their covariance."""

    rows: Array
    columns: Array
    eigenvalues: Array
    cross: Array  # (tone, mode), the covariance of the channel with each mode
    data: Array  # (start, row, mode)


class _Family:
    """The profiles of one `width` that begin at the `starts`."""

    def __init__(self, tones: Array, values: Array, mask: Array, width: float, starts: Array) -> None:
        cells = TAIL * width * np.ptp(tones) / (2 * np.pi)
        lags = np.linspace(0, TAIL, 2 * TAIL + int(2 * cells))
        atoms = powers(-width * lags, tones) * np.sqrt(np.exp(-lags) / np.exp(-lags).sum())
        self.ramps = powers(-starts, tones).T
        self.shape = values.shape
        self.blocks: list[_Modes] = []
        energy = squared(values[mask]).sum()
        misfit = np.full((len(starts), len(SNRS)), energy)
        volume = np.zeros(len(SNRS))
        for rows, columns in rectangles(mask):
            left, singular, right = np.linalg.svd(atoms[columns], full_matrices=False)
            data = (values[np.ix_(rows, columns)] * self.ramps[:, None, columns].conj()) @ left.conj()
            self.blocks.append(_Modes(rows, columns, singular**2, atoms @ right.conj().T * singular, data))
            signal = np.outer(singular**2, SNRS)
            misfit -= squared(data).sum(axis=1) @ (signal / (1 + signal))
            volume += len(rows) * np.log1p(signal).sum(axis=0)
        self.noise = np.maximum(misfit, FLOOR * energy) / mask.sum()
        self.likelihood = -mask.sum() * (np.log(self.noise) + 1) - volume

    def posterior(self, start: int, level: int) -> Posterior:
        snr, noise = SNRS[level], self.noise[start, level]
        mean, variance = np.zeros(self.shape, complex), np.full(self.shape, snr * noise)
        passed = np.zeros(len(mean))
        for rows, columns, eigenvalues, cross, data in self.blocks:
            total = eigenvalues + 1 / snr
            mean[rows] = (data[start] / total) @ cross.T * self.ramps[start]
            variance[rows] *= np.maximum(1 - squared(cross) @ (1 / total), 0)
            passed[rows] = noise * np.sum(squared(eigenvalues / total)) / len(columns)
        return Posterior(mean, variance, np.zeros(self.shape), passed, noise)


def averaged_exponentials(
    tones: Array, values: Array, mask: Array, centre: float, leeway: float, widest: float
) -> tuple[Posterior, float]:
    """The posterior, and the highest log likelihood of a profile.

    The profiles are up to `widest`, and their mean delay is near `centre`, which is uncertain by `leeway`.
    """
    widths = np.geomspace(min(leeway, widest) / 2, widest, WIDTHS)
    reaches = np.hypot(widths / 2, leeway)
    families = [
        _Family(tones, values, mask, width, centre - width + reach * STARTS)
        for width, reach in zip(widths, reaches, strict=True)
    ]
    likelihood = np.array([family.likelihood for family in families])
    cumulated = np.cumsum(np.exp(likelihood - likelihood.max()) * reaches[:, None, None])
    drawn = np.searchsorted(cumulated, (np.arange(DRAWS) + 0.5) / DRAWS * cumulated[-1])
    drawn, counts = np.unique_counts(drawn)
    parts = [
        families[width].posterior(start, level)
        for width, start, level in zip(*np.unravel_index(drawn, likelihood.shape), strict=True)
    ]
    return mixture(parts, counts / DRAWS), float(likelihood.max())
