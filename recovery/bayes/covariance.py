"""Maximum-likelihood powers of the columns of A, from the sample covariance of many signals."""

import math

import numpy as np

from sparsense.operators.checks import Array

from ..runtime import leaf

MAX_SWEEPS = 30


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


def fit_covariance(A: Array, Y: Array) -> Array:
    """The power of each column over the noise's that makes the sample covariance of `Y` likeliest.

    It is the coordinate descent of Haghighatshoar, Jung and Caire (2018), which with many signals finds more
    active columns than `A` has rows. Here the noise is fitted too; `Y` has unit power.
    """
    atoms, sample, rng = _split(A.T, 1), Y @ Y.conj().T / Y.shape[1], np.random.default_rng(0)
    power, noise, work = np.zeros(A.shape[1]), 0.5, np.empty((2, len(A)))
    inverse = np.eye(len(A)) / noise
    for _ in range(MAX_SWEEPS):
        moved = _sweep(atoms, rng.permutation(len(power)), power, _split(inverse), _split(sample), work)
        on, before = np.flatnonzero(power), noise
        values, vectors = np.linalg.eigh((A[:, on] * power[on]) @ A[:, on].conj().T)
        values, seen = np.maximum(values, 0), np.sum(vectors.conj() * (sample @ vectors), axis=0).real
        for _ in range(20):
            total = values + noise
            noise = max(float(noise * np.sum(seen / total**2) / np.sum(1 / total)), 1e-6)
        inverse = (vectors / (values + noise)) @ vectors.conj().T
        if moved < 0.3 / math.sqrt(Y.shape[1]) and abs(noise - before) < 0.05 * noise:
            break
    return power / noise
