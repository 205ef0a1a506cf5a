"""The rain of each step, cut into patches: one for each heavy cell, and one for light rain around cells.

This is a watershed on the graph of the stations, in which a peak must stand out from its saddle.
"""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sparsense.operators.checks import Array

from .network import Network

# A cell's peak is this many times the rain that parts it from a heavier one.
PROMINENCE = 3.0
# A peak below so many mm/h is light rain, and no cell.
HEAVY = 2.5
# The rate is averaged over a station and so many neighbours, so that no single gauge makes a cell.
SMOOTHED = 3
# Light rain is a background if its median is within this factor of its lowest fifth. The skirt of a lone
# storm falls off, and fails that.
EVEN = 2.0


def _components(count: int, one: Array, other: Array) -> Array:
    graph = coo_array((np.ones(len(one), bool), (one, other)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _quantiles(group: Array, values: Array, shares: list[float]) -> Array:
    """(share, member): quantiles of the `values` in each member's `group`."""
    sizes, ordered = np.bincount(group), values[np.lexsort((values, group))]
    return ordered[sizes.cumsum() - sizes + np.outer(shares, sizes - 1).astype(int)][:, group]


def _watershed(height: Array, one: Array, other: Array) -> Array:
    """Label the nodes by the prominent peak that they lead up to, along the edges from `one` to `other`."""
    rank = np.argsort(np.argsort(height, kind="stable"))
    uphill = rank.copy()
    np.maximum.at(uphill, one, rank[other])
    np.maximum.at(uphill, other, rank[one])
    basin = _components(len(height), np.arange(len(height)), np.argsort(rank)[uphill])
    peak = np.zeros(basin.max() + 1)
    np.maximum.at(peak, basin, height)
    border = basin[one] != basin[other]
    one, other = one[border], other[border]
    saddle = np.minimum(height[one], height[other])
    order = np.argsort(-saddle, kind="stable")
    pairs = np.sort(np.c_[basin[one], basin[other]][order], axis=1)
    highest = np.sort(np.unique(pairs[:, 0].astype(np.int64) * len(peak) + pairs[:, 1], return_index=True)[1])
    cells = DisjointSet(range(len(peak)))
    for (a, b), level in zip(pairs[highest].tolist(), saddle[order][highest].tolist(), strict=True):
        lower, higher = sorted((peak[cells[a]], peak[cells[b]]))
        if lower < max(HEAVY, PROMINENCE * level):
            cells.merge(a, b)
            peak[cells[a]] = higher
    return np.array([cells[number] for number in range(len(peak))])[basin]


def find_patches(network: Network, rain: Array, rate: Array) -> tuple[Array, Array, Array, Array]:
    """Step, station, patch and smoothed rate of each reading where there is `rain`, in the order of steps."""
    step, station = np.nonzero(rain.T)
    number = np.full(rain.shape, -1, np.int32)
    number[station, step] = np.arange(len(step))
    beside = np.where(network.near[station], number[network.neighbours[station], step[:, None]], -1)
    beside = np.c_[beside, number[network.surrounding()[station], step[:, None]]]
    one, other = np.nonzero(beside >= 0)[0], beside[beside >= 0]
    nearest = rate[np.c_[station, network.neighbours[station, :SMOOTHED]], step[:, None]]
    height = np.nansum(nearest, axis=1) / np.maximum(np.isfinite(nearest).sum(axis=1), 1)
    low, median, top = _quantiles(_components(len(step), one, other), height, [0.2, 0.5, 1])
    has_background = (median < EVEN * low) & (top > np.maximum(HEAVY, PROMINENCE**2 * median))
    background = has_background & (height < PROMINENCE * median)
    alike = background[one] == background[other]
    return step, station, _watershed(np.where(background, 0, height), one[alike], other[alike]), height
