"""Where the stations are, and which are neighbours."""

import numpy as np
from scipy.spatial import KDTree

from sparsense.datasets.rain.gauges import EARTH_RADIUS, to_points
from sparsense.operators.checks import Array

# Neighbours of a station: enough to bridge a few missing ones.
NEIGHBOURS = 9
# A station further than this many times the usual farthest neighbour is none.
REMOTE = 3.0


class Network:
    """Stations as points in metres from the Earth's centre, which has no seam and no pole."""

    def __init__(self, lon: Array, lat: Array) -> None:
        self.points = to_points(lon, lat)
        count = min(NEIGHBOURS, len(lon) - 1)
        chord, index = KDTree(self.points).query(self.points, list(range(1, count + 2)))
        # Among stations at one place, the nearest is not always the station itself.
        others = np.argsort(index == np.arange(len(lon))[:, None], axis=1, kind="stable")[:, :count]
        chord, self.neighbours = (np.take_along_axis(a, others, axis=1) for a in (chord, index))
        self.distance = 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))
        self.reach = self.distance.max(axis=1, initial=1.0)  # to the farthest neighbour
        self.near = self.distance <= REMOTE * np.median(self.reach)
        self.reach = np.minimum(self.reach, REMOTE * np.median(self.reach))
