"""Connected subtrees of a wavelet decomposition."""

import heapq
import math

import numpy as np

from sparsense.operators import WaveletSynthesis
from sparsense.operators.checks import Array, as_shape
from sparsense.operators.wavelet import level_shapes

from ..bayes.supports import WaveletSupport
from ..runtime import kernel
from .base import Counts, Model, log_choose, optional_count

# The exact projection takes about n * k steps, and is the default up to this many.
EXACT_STEPS = 2e7


def wavelet_parents(shapes: list[tuple[int, ...]]) -> Array:
    """The parent of each coefficient, which comes before it; -1 for the scaling coefficients."""
    roots, bands = math.prod(shapes[0]), 2 ** len(shapes[0]) - 1
    parents, start = [np.full(roots, -1)], roots
    for level, shape in enumerate(shapes[:-1]):
        if level == 0:
            parents.append(np.tile(np.arange(roots), bands))
            continue
        coarser = math.prod(shapes[level - 1])
        within = np.ravel_multi_index(tuple(np.indices(shape) // 2), shapes[level - 1]).ravel()
        parents.append((start + coarser * np.arange(bands)[:, None] + within).ravel())
        start += bands * coarser
    return np.concatenate(parents).astype(np.int64)


@kernel
def best_subtree(energy: Array, parent: Array, k: int) -> Array:
    """The exact projection: for every node and size, the best subtree, merged child by child."""
    n = len(energy)  # a root above all roots is node n, and ``parent == -1`` finds it
    room = np.ones(n + 1, np.int64)
    for j in range(n - 1, -1, -1):
        room[parent[j]] = min(k + 1, room[parent[j]] + room[j])
    table = np.cumsum(room) - room  # best[table[j] + s]: the most energy in s nodes below j
    best, filled = np.zeros(room.sum()), np.ones(n + 1, np.int64)
    choice = np.zeros(n + 1, np.int64)  # taken[choice[j] + s]: how many of those s its child j gets
    for j in range(n - 1, -1, -1):
        filled[parent[j]] = min(k + 1, filled[parent[j]] + filled[j])
        choice[j] = filled[parent[j]]
    taken = np.zeros(choice.sum(), np.int32)
    choice = np.cumsum(choice) - choice
    filled[:] = 1
    for j in range(n - 1, -1, -1):
        p = parent[j]
        had, own, into = filled[p], table[j] - 1, table[p]
        filled[p] = min(k + 1, had + filled[j])
        for s in range(filled[p] - 1, 0, -1):
            top, share = best[into + s] if s < had else -1.0, 0
            for t in range(max(1, s - had + 1), min(s, filled[j]) + 1):
                total = best[into + s - t] + energy[j] + best[own + t]
                if total > top:
                    top, share = total, t
            best[into + s], taken[choice[j] + s] = top, share
    left, active = np.zeros(n + 1, np.int64), np.zeros(n, np.bool_)
    left[n] = k
    for j in range(n):
        share = taken[choice[j] + left[parent[j]]]
        left[parent[j]] -= share
        active[j], left[j] = share > 0, max(0, share - 1)
    return active


@kernel
def _priced(energy: Array, parent: Array, price: float, gain: Array, active: Array) -> int:
    """Mark the subtree with the most energy less `price` for each node. Returns its size."""
    gain[:] = 0
    for j in range(len(energy) - 1, -1, -1):
        gain[j] += energy[j] - price
        gain[parent[j]] += max(gain[j], 0.0)
    count = 0
    for j in range(len(energy)):
        active[j] = (gain[j] > 0) & active[parent[j]]
        count += active[j]
    return count


@kernel
def priced_subtree(energy: Array, parent: Array, k: int) -> Array:
    """The Lagrangian form: bisect on the price, then fill up to k with the most promising children."""
    n = len(energy)
    gain, active = np.empty(n + 1), np.ones(n + 1, np.bool_)
    high = energy.max()
    low = high * 1e-30
    for _ in range(20):
        price = np.sqrt(low * high)
        count = _priced(energy, parent, price, gain, active)
        low, high = (price, high) if count > k else (low, price)
        if count == k:
            return active[:n]
    count = _priced(energy, parent, high, gain, active)
    first, sibling = np.full(n + 1, -1), np.full(n, -1)
    for j in range(n):
        sibling[j], first[parent[j]] = first[parent[j]], j
    frontier = [(-gain[j], j) for j in range(n) if active[parent[j]] and not active[j]]
    heapq.heapify(frontier)
    for _ in range(k - count):
        j = heapq.heappop(frontier)[1]
        active[j], child = True, first[j]
        while child >= 0:
            heapq.heappush(frontier, (-gain[child], child))
            child = sibling[child]
    return active[:n]


class WaveletTree(Model):
    """At most `k` wavelet coefficients, each of which comes with its parent.

    The coefficients are in the order of `sparsense.operators.WaveletSynthesis`, and the scaling
    coefficients are the roots.

    Parameters
    ----------
    shape : int, tuple or WaveletSynthesis
        The shape of the signal or image, or the operator that synthesises it.
    k : int, optional
        By default as many as the data support.
    levels : int, optional
        As in `WaveletSynthesis`.
    exact : bool, optional
        The exact projection costs O(n k), the Lagrangian one O(n). The default depends on the size.

    Examples
    --------
    >>> WaveletTree(8, k=4).project([1.0, 1.0, 2.0, 0.5, 0.0, 1.0, 0.0, 9.0])
    array([1. , 1. , 0. , 0.5, 0. , 0. , 0. , 9. ])
    """

    def __init__(
        self,
        shape: int | tuple[int, ...] | WaveletSynthesis,
        k: int | None = None,
        *,
        levels: int | None = None,
        exact: bool | None = None,
    ) -> None:
        given = isinstance(shape, WaveletSynthesis)
        shapes = shape.shapes if given else level_shapes(as_shape(shape, "shape"), levels)  # type: ignore[union-attr]
        self.shape, self.parent, self.exact = shapes[-1], wavelet_parents(shapes), exact
        self.counts = (optional_count(k, "the sparsity k"),)
        self.check(len(self.parent))

    def limits(self, size: int) -> Counts:
        self._must_have(len(self.parent), size)
        return (size,)

    def _select(self, energy: Array, k: int) -> Array:
        self.limits(len(energy))
        exact = len(energy) * k <= EXACT_STEPS if self.exact is None else self.exact
        return np.flatnonzero((best_subtree if exact else priced_subtree)(energy, self.parent, k))

    def select(self, energy: Array) -> Array:
        return self._select(energy, self.counts[0])

    def select_double(self, energy: Array) -> Array:
        return self._select(energy, min(2 * self.counts[0], len(energy)))

    def companions(self, index: int) -> Array:
        path = [index]
        while self.parent[path[-1]] >= 0:
            path.append(self.parent[path[-1]])
        return np.array(path)

    def prior(self, size: int, rows: int) -> WaveletSupport:
        return WaveletSupport(self.parent, rows)

    def log_supports(self, size: int, support: Array) -> float:
        places = np.count_nonzero(self.parent < 0) + 2 ** len(self.shape) * len(support)
        return log_choose(min(size, int(places)), len(support))

    def __repr__(self) -> str:
        return f"WaveletTree(shape={self.shape}, k={self.counts[0]})"
