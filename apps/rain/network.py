"""Where the stations are, and which are neighbours."""

import numpy as np
from scipy.spatial import KDTree

from sparsense.datasets.rain.gauges import EARTH_RADIUS
from sparsense.operators.checks import Array

# Neighbours of a station: enough to bridge a few missing ones.
NEIGHBOURS = 9
# A station further than this many times the usual farthest neighbour is none.
REMOTE = 3.0
# Rain on both sides of a hole in the network is one, if that is at most so many times as wide. It is looked
# for in so many directions.
HOLE, SECTORS = 1.5, 6


def compass(points: Array) -> Array:
    """The unit vectors east and north (..., 2, 3) at `points` (..., 3)."""
    lon = np.arctan2(points[..., 1], points[..., 0])
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=-1)
    return np.stack([east, np.cross(points / np.linalg.norm(points, axis=-1, keepdims=True), east)], axis=-2)


def cover(points: Array, radius: float) -> Array:
    """Leader clustering: each point joins the first leader within `radius`, or becomes one."""
    tree, group, count = KDTree(points), np.full(len(points), -1), 0
    for index, point in enumerate(points):
        if group[index] < 0:
            members = np.array(tree.query_ball_point(point, radius))
            group[members[group[members] < 0]] = count
            count += 1
    return group


def group_means(group: Array, values: Array, weights: Array | None = None) -> Array:
    """The mean (group, column) of `values` (member, column) in each `group`."""
    weights = np.ones(len(group)) if weights is None else weights
    sums = np.stack([np.bincount(group, weights * column) for column in values.T], axis=1)
    return sums / np.maximum(np.bincount(group, weights), 1e-300)[:, None]


class Network:
    """Stations as points in metres from the Earth's centre, which has no seam and no pole."""

    def __init__(self, points: Array, neighbours: int = NEIGHBOURS) -> None:
        self.points, self.tree, self.axes = points, KDTree(points), compass(points)
        count = min(neighbours, len(points) - 1)
        chord, index = self.tree.query(points, list(range(1, count + 2)))
        # Among stations at one place, the nearest is not always the station itself.
        others = np.argsort(index == np.arange(len(points))[:, None], axis=1, kind="stable")[:, :count]
        chord, self.neighbours = (np.take_along_axis(a, others, axis=1) for a in (chord, index))
        self.distance = 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))
        self.reach = self.distance.max(axis=1, initial=1.0)  # to the farthest neighbour
        self.near = self.distance <= REMOTE * np.median(self.reach)
        self.reach = np.minimum(self.reach, REMOTE * np.median(self.reach))
        # The distance to the fourth neighbour, which is about that between the nodes of an even grid.
        self.spacing = float(np.median(self.distance[:, :4].max(axis=1, initial=1.0)))

    def in_space(self, station: Array, vectors: Array) -> Array:
        """`vectors` (..., 2), east and north at each `station`, in the three coordinates of `points`."""
        return np.einsum("...i,...ij->...j", vectors, self.axes[station])

    def surrounding(self) -> Array:
        """(station, sector): the nearest station in each direction, or itself. This Yao graph spans holes."""
        own, wide = np.arange(len(self.points)), Network(self.points, SECTORS * NEIGHBOURS)
        east, north = np.moveaxis(self.offsets(own, wide.neighbours), -1, 0)
        sector = np.floor(np.arctan2(east, north) / (2 * np.pi) * SECTORS) % SECTORS
        found = np.repeat(own[:, None], SECTORS, axis=1)
        for rank in reversed(range(sector.shape[1])):
            close = wide.distance[:, rank] <= HOLE * np.median(self.reach)
            found[close, sector[close, rank].astype(int)] = wide.neighbours[close, rank]
        return found

    def offsets(self, station: Array, others: Array) -> Array:
        """Metres east and north (station, other, 2) from each `station` to its `others`."""
        return (self.points[others] - self.points[station, None]) @ self.axes[station].swapaxes(1, 2)
