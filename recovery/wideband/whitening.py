"""Noise that is diffuse plus white, in a proportion of its own at each frequency."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from sparsense.operators.checks import Array

# White over diffuse power, from a quiet microphone in a loud room to no room at all.
RATIOS = np.geomspace(1e-4, 100, 28)[:, None, None]
# A mode that holds under this share of the mean noise is filled by the errors of the sensors, and left out.
FAINTEST_MODE = 0.01
# The sizes of the array that are tried, over the stated one, and the frequencies that they are tried on.
SCALES, TRIED = np.linspace(0.82, 1.18, 10), 24
# Fewer sensors do not show their scale well enough to correct directions by it.
SCALED = 5
# Rooms are not quite diffuse, which leaves this error in a scale however many sensors there are.
SCALE_FLOOR = 0.015


def real_product(real: Array, values: Array) -> Array:
    """The product of real and complex matrices, at half the cost of a complex one."""
    return (real @ np.ascontiguousarray(values, np.complex64).view(np.float32)).view(np.complex64)


def sandwich(real: Array, values: Array) -> Array:
    """``real @ values @ real.T``."""
    return real_product(real, real_product(real, values.mT).mT)


class Whitener(NamedTuple):
    matrix: Array  # (frequency, row, sensor); rows that a frequency does not need are zero
    rows: Array  # (frequency,): how many are not
    diffuse: Array  # (frequency,): the share of the noise that is not white

    def __call__(self, covariance: Array) -> Array:
        return sandwich(self.matrix, covariance)

    def only(self, used: Array) -> "Whitener":
        """One that passes nothing at the frequencies that are not `used`."""
        return Whitener(self.matrix * used[:, None, None], np.where(used, self.rows, 1), self.diffuse)

    def identity(self) -> Array:
        """The covariance of whitened noise."""
        return np.any(self.matrix, axis=2, keepdims=True) * np.eye(self.matrix.shape[1], dtype=np.float32)


def diffuse_coherence(phases: Array) -> Array:
    """Between sensors that are `phases` radians of a wave apart."""
    return np.sinc(phases / np.pi)


def _fit(coherence: Array, covariance: Array) -> tuple[Array, Array, Array, Array]:
    """The modes of the noise, their variances, its white ratio, and minus a snapshot's log likelihood."""
    values, modes = np.linalg.eigh(coherence)
    power = np.sum(modes.conj() * (covariance @ modes), axis=1).real.clip(0) + 1e-30
    variances = values.clip(0) + RATIOS
    cost = np.log(variances).sum(axis=2) + values.shape[1] * np.log((power / variances).mean(axis=2))
    ratio = RATIOS[cost.argmin(axis=0), 0]
    return modes, values.clip(0) + ratio, ratio[:, 0], cost.min(axis=0)


def _tried(phases: Array) -> Array:
    """The frequencies on which scales are compared; many sensors need fewer, and few gain nothing."""
    count = TRIED if SCALED <= phases.shape[1] <= 2 * TRIED else TRIED // 2
    return np.unique(np.linspace(0, len(phases) - 1, count).round().astype(int))


def _loaded(covariance: Array) -> Array:
    """With a little white noise, so that modes which hold only rounding and leakage do not set a scale."""
    power = np.linalg.diagonal(covariance).real.mean(axis=1)
    return covariance + FAINTEST_MODE / 5 * power[:, None, None] * np.eye(covariance.shape[1])


def _summit(cost: Array) -> Array:
    """The scale at which each row of `cost` (..., scale) is lowest, between the tried ones."""
    fine = np.linspace(SCALES[0], SCALES[-1], 73)
    return fine[CubicSpline(SCALES, cost, axis=-1)(fine).argmin(axis=-1)]


def _from_modes(modes: Array, variances: Array, diffuse: Array) -> Whitener:
    kept = variances > FAINTEST_MODE * variances.mean(axis=1, keepdims=True)
    matrix = (modes * (kept / np.sqrt(variances))[:, None]).mT[:, -kept.sum(axis=1).max() :]
    return Whitener(np.ascontiguousarray(matrix, np.float32), kept.sum(axis=1).astype(np.float32), diffuse)


def whitener(phases: Array, covariance: Array) -> Whitener:
    """For a `covariance` (frequency, sensor, sensor) of sensors that are `phases` radians of a wave apart."""
    some = _tried(phases)
    coherence = diffuse_coherence(SCALES[:, None, None, None] * phases[some]).reshape(-1, *phases.shape[1:])
    cost = _fit(coherence, np.tile(_loaded(covariance[some].real), (len(SCALES), 1, 1)))[3]
    scale = _summit(cost.reshape(len(SCALES), -1).sum(axis=1))
    modes, variances, ratio, _ = _fit(diffuse_coherence(scale * phases), covariance.real)
    return _from_modes(modes, variances, 1 / (1 + ratio))


def diffuse_whitener(phases: Array) -> Whitener:
    """For diffuse noise alone."""
    values, modes = np.linalg.eigh(diffuse_coherence(phases))
    return _from_modes(modes, values.clip(0) + FAINTEST_MODE / 2, np.ones(len(phases)))


def diffuse_scale(phases: Array, covariance: Array, atoms: Array) -> tuple[float, float]:
    """The size of the array over the stated one, and its standard error, from the reverberation.

    No wave is slower across the array than sound, so diffuse sound ends at a sharp wavenumber. The direct
    sound, `atoms` (frequency, sensor, atom), is projected out first.
    """
    if atoms.shape[1] < max(SCALED, atoms.shape[2] + 2):
        return 1.0, np.inf
    some = _tried(phases)
    rest = np.linalg.qr(atoms[some].astype(complex), "complete")[0][:, :, atoms.shape[2] :]
    left = _loaded(rest.conj().mT @ covariance[some] @ rest)
    cost = np.array(
        [_fit(rest.conj().mT @ diffuse_coherence(s * phases[some]) @ rest, left)[3] for s in SCALES]
    ).T
    total = cost.sum(axis=0)
    scale = float(_summit(total))
    posterior = np.exp(total.min() - total)
    width = posterior @ (SCALES - scale) ** 2 / posterior.sum()
    resampled = np.random.default_rng(0).multinomial(len(some), np.ones(len(some)) / len(some), 64) @ cost
    if not SCALES[0] < scale < SCALES[-1]:
        return 1.0, np.inf
    return scale, float(np.sqrt(width + _summit(resampled).var() + SCALE_FLOOR**2))
