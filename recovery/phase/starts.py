"""Spectral estimates, from which every method of phase retrieval starts.

Columns have unit norm, and so have the magnitudes `y`; the signal then has a norm near 1.
"""

import numpy as np

from sparsense.operators.checks import Array

from ..pursuit.system import EXACT_NORM_ENTRIES, PROBES, System
from ..runtime import leaf

POWER_STEPS = 40


@leaf
def _weighted_squares(matrix: Array, weight: Array, total: Array) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            total[j] += weight[i] * (matrix[i, j].real ** 2 + matrix[i, j].imag ** 2)


def marginals(system: System, weight: Array, rng: np.random.Generator) -> Array:
    """The diagonal of ``A^H diag(weight) A``; for a large matrix-free A, from random probes."""
    total = np.zeros(system.size)
    if system.matrix is not None:
        _weighted_squares(system.matrix, weight.astype(np.float64), total)
    elif system.rows * system.size <= EXACT_NORM_ENTRIES:
        for part in system.operator._chunks(system.size):
            total[part] = weight @ np.abs(system.operator.columns(part)) ** 2
    else:
        for _ in range(PROBES // 4):  # the mean weight is known, and would only add scatter
            probes = rng.choice([-1.0, 1.0], (4, system.size)).astype(system.dtype)
            total += np.sum(
                probes * system.correlate((weight - weight.mean()) * system.apply(probes)), axis=0
            ).real
        return np.maximum(total / PROBES + weight.mean(), 0)
    return total * system.scale**2


def leading_vector(system: System, weight: Array, support: Array, rng: np.random.Generator) -> Array:
    """The top eigenvector of ``A^H diag(weight) A`` on `support`, as a row. `weight` is not negative."""
    if len(support) <= 500 and system.rows * len(support) <= EXACT_NORM_ENTRIES // 4:
        columns = system.operator.columns(support) * system.scale[support]
        return np.ascontiguousarray(
            np.linalg.eigh((columns.conj().T * weight) @ columns)[1][:, -1:].T, system.dtype
        )
    vector = rng.standard_normal((1, len(support))).astype(system.dtype)
    for _ in range(POWER_STEPS):
        vector = system.correlate(weight * system.apply(vector, support)).take(support, axis=1)
        vector /= np.linalg.norm(vector) or 1
    return vector
