"""What the checks of gauges stand on: each gauge's neighbours, and its runs of equal readings."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from sparsense.operators.checks import Array
from sparsense.operators.plane_wave import unit_vectors

from ..places import EARTH_RADIUS

# Enough to lie on all sides of a gauge, and to outvote one that is faulty itself.
NEIGHBOURS = 8
# In mm: the finest common tipping bucket.
FINEST_TIP = 0.1
# In seconds: rain keeps its strength for about this long, so the repeats of shorter steps count for less.
PERSISTENCE = 600
# The log-likelihood ratio that convicts a gauge. A large network has a million runs, and none may be blamed.
EVIDENCE = -np.log(1e-8)


def nearest(lon: Array, lat: Array, values: Array) -> tuple[Array, Array]:
    """The indices (station, neighbour) of the nearest others that have `values`, and their metres away."""
    points = EARTH_RADIUS * unit_vectors(np.nan_to_num(lon), np.nan_to_num(lat))
    chosen = np.flatnonzero(~np.isnan(values).all(axis=1) & ~np.isnan(lon + lat))
    count = min(NEIGHBOURS, len(chosen) - 1)
    if count < 1:
        return np.zeros((len(lon), 0), int), np.zeros((len(lon), 0))
    distance, index = KDTree(points[chosen]).query(points, count + 1)
    others = np.argsort(chosen[index] == np.arange(len(lon))[:, None], axis=1, kind="stable")[:, :count]
    return np.take_along_axis(chosen[index], others, 1), np.take_along_axis(distance, others, 1)


class Runs:
    """The runs of equal readings in `values` (station, time). A gap does not end a run.

    Each known reading has a flat index in `at` and a `run`. Each run has a `station`, a `value`, and its
    `first` reading; `follows` is whether the run before it is of the same station. A step counts as
    `weight` independent ones.
    """

    def __init__(self, values: Array, step: float) -> None:
        self.values, self.weight = values, min(1, step / PERSISTENCE)
        self.at = np.flatnonzero(~np.isnan(values))
        readings, station = values.ravel()[self.at], self.at // values.shape[1]
        self.begins = np.ones(len(readings), bool)
        self.begins[1:] = (readings[1:] != readings[:-1]) | (station[1:] != station[:-1])
        self.run, self.first = np.cumsum(self.begins) - 1, np.flatnonzero(self.begins)
        self.station, self.value = station[self.first], readings[self.first].astype(np.float64)
        self.follows = np.diff(self.station, prepend=-1) == 0
        # Where dry steps are left out, one tip follows another for days.
        lone_tips = (np.diff(self.at, prepend=0) > 1) & (readings < 2.5 * self.tip)
        self._repeats = ~self.begins & (readings > 0) & ~lone_tips

    @cached_property
    def tip(self) -> float:
        """The network's resolution in mm: the smallest change that its usual gauge shows."""
        smallest = np.full(len(self.values), np.inf)
        np.minimum.at(smallest, self.station[self.follows], np.abs(np.diff(self.value))[self.follows[1:]])
        smallest = smallest[np.isfinite(smallest)]
        # The lower quartile, since a gauge that saw one shower has not shown its smallest.
        return max(FINEST_TIP, float(np.quantile(smallest, 0.25))) if len(smallest) else FINEST_TIP

    def surprise(self, neighbours: Array, *, alike: bool) -> Array:
        """Minus the log of the chance that rain repeats each run's reading as often as it does.

        Rain varies by about its own size from step to step, so a reading of n tips recurs once in n times,
        and at best every other time; half as often if no neighbour has rain. A step does not count in which
        two neighbours repeat rain as well, or with `alike` read within a tip of it: the rain is then steady.
        """
        at, flat, tip = self.at[self._repeats], self.values.ravel(), self.tip
        repeats = np.zeros(flat.shape, bool)
        repeats[at] = True
        station, step = np.divmod(at, self.values.shape[1])
        company, wettest = np.zeros(len(at), np.int8), np.full(len(at), np.nan)
        for column in neighbours.T:
            beside = column[station] * self.values.shape[1] + step
            company += np.abs(flat[beside] - flat[at]) < 1.5 * tip if alike else repeats[beside]
            wettest = np.fmax(wettest, flat[beside])
        rarity = np.maximum(2, flat[at] / tip) * np.where(wettest == 0, 2, 1)
        each = np.bincount(self.run[self._repeats], np.log(rarity) * (company < 2), len(self.value))
        steps = np.diff(self.first, append=len(self.at))
        return each * np.maximum(0, self.weight * steps - 1) / np.maximum(1, steps - 1)

    def where(self, chosen: Array) -> Array:
        """The mask (station, time) of the readings in the `chosen` runs."""
        mask = np.zeros(self.values.shape, bool)
        if chosen.any():
            mask.ravel()[self.at[chosen[self.run]]] = True
        return mask
