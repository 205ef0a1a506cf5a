"""Non-zeros that come in runs."""

import numpy as np

from sparsense.operators.checks import Array, InputError

from ..runtime import kernel
from .base import Counts, Model, log_choose, optional_count

# The projection stores one byte for each of its n * k * clusters steps.
MAX_STEPS = 2e9


@kernel
def best_runs(energy: Array, k: int, runs: int) -> Array:
    """A dynamic programme over (runs begun, entries taken, whether the last entry was taken)."""
    n = len(energy)
    inside, outside = np.full((runs + 1, k + 1), -np.inf), np.zeros((runs + 1, k + 1))
    came = np.zeros((n, runs + 1, k + 1), np.uint8)  # bit 0: a run goes on; bit 1: a run has just ended
    for j in range(n):
        for c in range(runs, 0, -1):
            for s in range(k, 0, -1):
                ended, goes_on = inside[c, s] > outside[c, s], inside[c, s - 1] >= outside[c - 1, s - 1]
                outside[c, s] = max(outside[c, s], inside[c, s])
                inside[c, s] = energy[j] + max(inside[c, s - 1], outside[c - 1, s - 1])
                came[j, c, s] = goes_on + 2 * ended
    active = np.zeros(n, np.bool_)
    c, s, taken = runs, k, inside[runs, k] >= outside[runs, k]
    for j in range(n - 1, -1, -1):
        active[j] = taken
        if taken:
            taken = came[j, c, s] & 1 > 0
            c, s = c - (not taken), s - 1
        else:
            taken = came[j, c, s] & 2 > 0
    return active


class Clustered(Model):
    """At most `k` non-zeros, in at most `clusters` runs of consecutive entries.

    What is None is chosen from the data.

    Examples
    --------
    >>> Clustered(k=3, clusters=1).project([3.0, 0.0, 0.0, 2.0, 2.0, 2.0])
    array([0., 0., 0., 2., 2., 2.])
    """

    def __init__(self, k: int | None = None, clusters: int | None = None) -> None:
        self.counts = optional_count(k, "the sparsity k"), optional_count(clusters, "clusters")

    def limits(self, size: int) -> Counts:
        return size, size

    def _select(self, energy: Array, factor: int) -> Array:
        k = min(factor * self.counts[0], len(energy))
        runs = min(factor * self.counts[1], k)
        if len(energy) * k * runs > MAX_STEPS:
            raise InputError(f"{self!r} on {len(energy)} entries is above {MAX_STEPS:g} steps; use Block")
        return np.flatnonzero(best_runs(energy, k, runs))

    def select(self, energy: Array) -> Array:
        return self._select(energy, 1)

    def select_double(self, energy: Array) -> Array:
        return self._select(energy, 2)

    def log_supports(self, size: int, support: Array) -> float:
        k = len(support)
        runs = min(self.counts[1], k, size - k + 1)
        return log_choose(size - k + 1, runs) + log_choose(k - 1, runs - 1) if runs else 0.0
