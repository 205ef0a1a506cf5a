"""The one kernel behind plain, block, level and hierarchical sparsity.

All are a tree whose leaves are the entries, and whose nodes each keep their best few children.
"""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..runtime import inline, kernel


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


@kernel
def threshold(energy: Array, first: Array, children: Array, keep: Array) -> Array:
    """Sorted indices of the best support in which inner node i has ``keep[i]`` active children."""
    size, nodes = len(energy), len(keep)
    value, cut, ties = np.empty(size + nodes), np.empty(nodes), np.empty(nodes, np.int64)
    widest = 0
    for i in range(nodes):
        widest = max(widest, first[i + 1] - first[i])
    work = np.empty((3, widest))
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
    active = np.zeros(size + nodes, np.bool_)
    active[-1] = True
    count = 0
    for i in range(nodes - 1, -1, -1):
        if active[size + i]:
            for child in children[first[i] : first[i + 1]]:
                if value[child] > cut[i] or (value[child] == cut[i] and ties[i] > 0):
                    ties[i] -= value[child] == cut[i]
                    active[child] = True
                    count += child < size
    support, found = np.empty(count, np.int64), 0
    for j in range(size):
        if active[j]:
            support[found] = j
            found += 1
    return support
