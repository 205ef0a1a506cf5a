"""Maximum-likelihood powers of the columns of A, from the sample covariance of many signals."""

import math

import numpy as np
from scipy.special import gammainccinv

from sparsense.operators.checks import Array

from ..runtime import leaf
from .activity import Evidence

MAX_SWEEPS = 30
# The chance that an idle entry stays in the covariance fit, round by round.
MEMBERSHIP = (0.03, 0.005, 0.002, 0.002, 0.002)


@leaf
def _sweep(atoms: Array, order: Array, power: Array, inverse: Array, covariance: Array, work: Array) -> float:
    """Maximise the likelihood over each power in turn. Complex matrices come as (2, rows, rows) reals."""
    rows, moved = atoms.shape[2], 0.0
    for j in order:
        own = seen = 0.0
        for a in range(rows):
            re = im = 0.0
            for b in range(rows):
                re += inverse[0, a, b] * atoms[j, 0, b] - inverse[1, a, b] * atoms[j, 1, b]
                im += inverse[0, a, b] * atoms[j, 1, b] + inverse[1, a, b] * atoms[j, 0, b]
            work[0, a], work[1, a] = re, im
            own += atoms[j, 0, a] * re + atoms[j, 1, a] * im
        for a in range(rows):
            re = im = 0.0
            for b in range(rows):
                re += covariance[0, a, b] * work[0, b] - covariance[1, a, b] * work[1, b]
                im += covariance[0, a, b] * work[1, b] + covariance[1, a, b] * work[0, b]
            seen += work[0, a] * re + work[1, a] * im
        step = max((seen - own) / own**2, -power[j]) if own > 0 else 0.0
        if step == 0 or 1 + step * own < 1e-9:
            continue
        power[j] += step
        moved = max(moved, abs(step) * own)
        for a in range(rows):
            re, im = work[0, a] * step / (1 + step * own), work[1, a] * step / (1 + step * own)
            for b in range(rows):
                inverse[0, a, b] -= re * work[0, b] + im * work[1, b]
                inverse[1, a, b] -= im * work[0, b] - re * work[1, b]
    return moved


def _split(values: Array, axis: int = 0) -> Array:
    return np.ascontiguousarray(np.stack([values.real, values.imag], axis), np.float64)


class _CovarianceFit:
    """``A diag(power) A^H + noise I``, fitted to the sample covariance of `Y`."""

    def __init__(self, A: Array, Y: Array) -> None:
        self.A, self.Y, self.atoms = A, Y, _split(A.T, 1)
        self.sample = Y @ Y.conj().T / Y.shape[1]
        self.power, self.noise, self.sweeps = np.zeros(A.shape[1]), 0.5, 0

    def _fit_noise(self) -> Array:
        on = np.flatnonzero(self.power)
        values, vectors = np.linalg.eigh((self.A[:, on] * self.power[on]) @ self.A[:, on].conj().T)
        values, seen = np.maximum(values, 0), np.sum(vectors.conj() * (self.sample @ vectors), axis=0).real
        for _ in range(20 if self.sweeps else 0):
            total = values + self.noise
            self.noise = max(float(self.noise * np.sum(seen / total**2) / np.sum(1 / total)), 1e-6)
        return (vectors / (values + self.noise)) @ vectors.conj().T

    def descend(self, members: Array, rng: np.random.Generator) -> bool:
        """Fit the powers of `members`, with all others at zero. Returns whether they settled."""
        self.power[~members] = 0
        self.inverse, work = self._fit_noise(), np.empty((2, len(self.A)))
        for _ in range(MAX_SWEEPS):
            order, before = rng.permutation(np.flatnonzero(members)), self.noise
            moved = _sweep(self.atoms, order, self.power, _split(self.inverse), _split(self.sample), work)
            self.sweeps += 1
            self.inverse = self._fit_noise()
            if moved < 0.3 / math.sqrt(self.Y.shape[1]) and abs(self.noise - before) < 0.05 * self.noise:
                return True
        return False

    def energies(self) -> Array:
        """Each entry's statistic, corrected by the Fisher information for the powers that were fitted."""
        filtered, on, signals = self.inverse @ self.A, np.flatnonzero(self.power), self.Y.shape[1]
        own = np.maximum(np.sum(self.A.conj() * filtered, axis=0).real, 1e-300)
        excess = np.sum(filtered.conj() * (self.sample @ filtered), axis=0).real / own - 1
        shared = np.abs(self.A[:, on].conj().T @ filtered) ** 2 / np.outer(own[on], own)
        covariance = np.linalg.inv(shared[:, on] + 1e-6 * np.eye(len(on)))
        excess /= np.sqrt(np.maximum(1 - np.sum(shared * (covariance @ shared), axis=0), 0.05))
        taken = np.minimum(self.power[on] * own[on], 1 - 1e-9)
        excess[on] = taken / (1 - taken) / np.sqrt(covariance.diagonal())
        return signals * np.maximum(1 + excess, 0)


def fit_covariance(A: Array, Y: Array, groups: int) -> Evidence:
    """Coordinate descent on the powers that make the sample covariance likeliest.

    With many signals it finds more active entries than `A` has rows. Idle entries that take up a
    little power blur the test, so the fit is repeated on those that stand out.
    """
    fit, rng, signals = _CovarianceFit(A, Y), np.random.default_rng(0), Y.shape[1]
    members = np.ones(A.shape[1], bool)
    for chance in MEMBERSHIP:
        converged = fit.descend(members, rng)
        energy = fit.energies()
        members = energy > gammainccinv(signals, chance)
    x = (fit.power[:, None] * (A.conj().T @ (fit.inverse @ Y))).reshape(groups, -1, signals)
    share = min(1.0, 3 * groups / A.shape[1])
    return Evidence(energy.reshape(groups, -1), x, fit.noise, share, fit.sweeps, converged)
