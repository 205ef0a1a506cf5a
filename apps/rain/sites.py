"""The readings on the scale at which motion shows.

A step in which rain passes many gauges blurs what they see, and one in which it hardly moves holds little
but the tips of the buckets. So gauges are averaged into sites, and steps into longer ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sparsense.operators.checks import Array

from .network import Network, cover, group_means

KM_H = 1 / 3.6
# Steps are joined until rain of this speed goes from one gauge to the next in one, up to so many seconds.
FAST, LONGEST_STEP = 90 * KM_H, 1200.0
# Gauges are one site if rain of this speed passes from one to the other within a step.
SLOW = 15 * KM_H
# Tips up to so many seconds apart are of the same rain.
FILLING = 1800.0
# An unknown reading is filled from so many neighbours.
FILLERS = 6
# In mm/h. Rain is lognormal, and the log of this plus the rate has errors of one size.
LIGHT = 0.7


class Sites(NamedTuple):
    network: Network
    of_station: Array
    joined: int  # steps in one of the sites' own
    seconds: float
    rate: Array  # mm/h (site, time), filled where it is not `known`
    known: Array


def in_blocks(values: Array, size: int) -> tuple[Array, Array]:
    """Sums and counts of the known `values` (station, time) over `size` steps. The last block is whole."""
    known, first = ~np.isnan(values), np.arange(-(-values.shape[1] % size), values.shape[1], size).clip(0)
    sums = np.add.reduceat(np.where(known, values, 0), first, axis=1)
    return sums, np.add.reduceat(known, first, axis=1, dtype=np.float32)


def block_of(steps: int, size: int) -> Array:
    """The block of `in_blocks` that holds each step."""
    return (np.arange(steps) + -steps % size) // size


def spread_tips(rate: Array, seconds: float) -> Array:
    """`rate` (station, time) with each tip of a bucket spread over the steps since the tip before.

    In light rain a bucket takes several steps to fill. A gauge's least reading is taken as its tip.
    """
    wet, step = rate > 0, np.arange(rate.shape[1], dtype=np.int32)
    tip = np.min(rate, axis=1, where=wet, initial=np.inf)
    last = np.maximum.accumulate(np.where(rate != 0, step, -1), axis=1)[:, :-1]
    station, before = np.nonzero(wet[:, 1:] & (last >= 0))
    end, gap = before + 1, before + 1 - last[station, before]
    spread = rate.copy()
    for length in range(2, int(FILLING // seconds) + 1):
        rows, ends = station[gap == length], end[gap == length]
        spread[rows, ends] -= tip[rows]
        spread[rows[:, None], ends[:, None] - np.arange(length)] += tip[rows, None] / length
    return spread


def as_sites(network: Network, rate: Array, seconds: float) -> Sites:
    """From `rate` (station, time) in mm/h, with NaN where it is unknown."""
    joined = max(1, int(min(LONGEST_STEP, network.spacing / FAST) // seconds))
    site = cover(network.points, SLOW * seconds * joined)
    members = csr_array((np.ones(len(site), np.float32), (site, np.arange(len(site)))))
    sums, counts = (members @ values for values in in_blocks(rate, joined))
    sites, known = Network(group_means(site, network.points)), counts > 0
    mean = (sums / np.maximum(counts, 1)).astype(np.float32)
    around = np.zeros((2, *mean.shape), np.float32)
    for others in sites.neighbours.T[:FILLERS]:
        around += mean[others], known[others]
    filled = np.where(known, mean, around[0] / np.maximum(around[1], 1))
    return Sites(sites, site, joined, seconds * joined, filled, known)
