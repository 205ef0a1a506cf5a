"""The one kernel behind plain, block, level and hierarchical sparsity.

All are a tree whose leaves are the entries, and whose nodes each keep their best few children.
"""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..runtime import inline, leaf


class Nesting(NamedTuple):
    """Inner nodes, children before parents and the root last. Entry j is node j, inner node i is n + i."""

    first: Array  # where each inner node's children begin in `children`
    children: Array


def nesting(widths: Array, children: Array | None = None) -> Nesting:
    """Inner nodes with `widths` children each, which by default are all nodes in order."""
    first = np.append(0, np.cumsum(widths)).astype(np.int64)
    return Nesting(first, np.arange(first[-1]) if children is None else children.astype(np.int64))


@inline
def _largest(work: Array, count: int, keep: int) -> tuple[float, float, int]:
    """The `keep`-th largest of ``work[0, :count]``, the sum of those kept, and how many tie with it.

    A quickselect that partitions into two other rows of `work`, and so has no branch to mispredict.
    """
    source, high, low, total = 0, 1, 2, 0.0
    while True:
        a, b, c = work[source, 0], work[source, count // 2], work[source, count - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        above, below = np.uint64(0), np.uint64(0)
        for i in range(np.uint64(count)):
            value = work[source, i]
            work[high, above], work[low, below] = value, value
            above += np.uint64(value > pivot)
            below += np.uint64(value < pivot)
        greater, not_less = int(np.int64(above)), count - int(np.int64(below))
        if greater >= keep:
            source, high, count = high, source, greater
            continue
        for i in range(above):
            total += work[high, i]
        total += pivot * (min(keep, not_less) - greater)
        if not_less >= keep:
            return pivot, total, keep - greater
        source, low, count, keep = low, source, count - not_less, keep - not_less


@leaf
def _mark(energy: Array, first: Array, children: Array, keep: Array, work: Array, active: Array) -> None:
    """`work` has three rows for `_largest`, and then the value, the cut and the ties of every node."""
    size, nodes = len(energy), len(keep)
    value, cut, ties = work[3], work[4], work[5]
    for j in range(size):
        value[j] = energy[j]
    for i in range(nodes):
        start, width, total = np.uint64(first[i]), first[i + 1] - first[i], 0.0
        for c in range(np.uint64(width)):
            work[0, c] = value[np.uint64(children[start + c])]
            total += work[0, c]
        if keep[i] >= width:
            cut[i], value[size + i], ties[i] = -np.inf, total, 0
        elif keep[i] == 0:
            cut[i], value[size + i], ties[i] = np.inf, 0.0, 0
        else:
            cut[i], value[size + i], ties[i] = _largest(work, width, keep[i])
    active[-1] = True
    for i in range(nodes - 1, -1, -1):
        if active[size + i]:
            for c in range(first[i], first[i + 1]):
                child = children[c]
                if value[child] > cut[i] or (value[child] == cut[i] and ties[i] > 0):
                    ties[i] -= value[child] == cut[i]
                    active[child] = True


def threshold(energy: Array, first: Array, children: Array, keep: Array) -> Array:
    """Sorted indices of the best support in which inner node i has ``keep[i]`` active children."""
    active = np.zeros(len(energy) + len(keep), np.bool_)
    _mark(energy, first, children, keep, np.empty((6, max(len(active), len(children)))), active)
    return active[: len(energy)].nonzero()[0]
