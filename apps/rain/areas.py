"""Rain areas in each time step, followed from step to step by their footprints."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sparsense.operators.checks import Array

from .network import Network

# Steps for which an area may go unseen, and for which two that touch stay two.
MAX_GAP, MAX_CONTACT = 1, 8
# An area seen in fewer steps has no velocity to speak of, and joins any that it touches.
MATURE = 3
# A known velocity may be wrong by this share of the maximum speed.
SWERVE = 0.25
# So many stations, and this share of an area's own, that turn wet at once beyond it are a new area.
NEWBORN, SUDDEN = 8, 0.2
# Steps that a velocity is fitted over.
MEMORY = 6
# A footprint covers this share of the distance to a station's farthest neighbour.
NEAR = 0.6
# Chance readings gather into patches of fewer readings than this.
LEAST_READINGS = 12


def fit_velocity(times: Array, centres: Array, sizes: Array) -> Array:
    """The velocity of a weighted line. An area that is entering or leaving the network is small, and lags."""
    weight = (sizes / sizes.max()) ** 3
    lag = times - np.average(times, weights=weight)
    return (weight * lag) @ centres / ((weight * lag) @ lag or 1)


@dataclass(eq=False)
class Area:
    number: int
    footprint: Array  # points, when it last stood alone
    alone: int  # that step
    seen: int
    velocity: Array = field(default_factory=lambda: np.zeros(3))
    distinct: bool = False  # whether it holds its own against an area that it touches
    history: list[tuple[int, Array, int]] = field(default_factory=list)

    @property
    def steady(self) -> bool:
        """False while it is still entering the network or building up."""
        return len(self.history) >= 2 and self.history[-1][2] <= 1.3 * self.history[-2][2]

    def settle(self, step: int, points: Array, travel: float) -> None:
        self.footprint, self.alone, self.seen = points, step, step
        self.history = [*self.history[1 - MEMORY :], (step, points.mean(axis=0), len(points))]
        self.distinct |= len(self.history) >= MATURE or len(points) >= 1.5 * NEWBORN
        if len(self.history) > 1:
            self.velocity = fit_velocity(*map(np.array, zip(*self.history, strict=True)))
        self.velocity /= max(1, float(np.linalg.norm(self.velocity)) / travel)


def _patches(network: Network, rain: Array) -> tuple[Array, Array, Array]:
    """Step, station and patch of every rainy reading, by step. A patch is connected within its step."""
    step, station = np.nonzero(rain.T)
    number = np.full(rain.shape, -1, np.int32)
    number[station, step] = np.arange(len(step))
    other = np.where(network.near[station], number[network.neighbours[station], step[:, None]], -1)
    mine = np.nonzero(other >= 0)[0]
    graph = coo_array((np.ones(len(mine), bool), (mine, other[other >= 0])), shape=(len(step),) * 2)
    return step, station, connected_components(graph, directed=False)[1]


def _claims(areas: list[Area], now: int, points: Array, reach: Array, travel: float) -> tuple[Array, Array]:
    """For each of `points`, the area whose footprint has moved nearest, and whether that is near enough."""
    if not areas:
        return np.zeros(len(points), int), np.zeros(len(points), bool)
    moved = np.concatenate([area.footprint + area.velocity * (now - area.alone) for area in areas])
    owner = np.repeat(np.arange(len(areas)), [len(area.footprint) for area in areas])
    distance, nearest = KDTree(moved).query(points)
    slack = np.array([(SWERVE if len(area.history) >= MATURE else 1) * travel for area in areas])
    return owner[nearest], distance <= NEAR * reach + slack[owner[nearest]]


def _share_out(rivals: list[Area], now: int, points: Array, travel: float) -> Array:
    """Give each point of a patch to the nearest of the areas that touch in it. They keep their shapes."""
    sizes = np.array(
        [np.linalg.norm(a.footprint - a.footprint.mean(axis=0), axis=1).mean() + 1 for a in rivals]
    )
    centres = np.array([a.footprint.mean(axis=0) + a.velocity * (now - a.alone) for a in rivals])
    share = np.argmin(np.linalg.norm(points[:, None] - centres, axis=2) / np.sqrt(sizes), axis=1)
    for index, area in enumerate(rivals):
        mine = points[share == index]
        if 4 * len(mine) >= len(area.footprint):
            area.seen = now
            if len(area.history) < MATURE:
                area.settle(now, mine, travel)
    return np.array([area.number for area in rivals])[share]


def follow_areas(network: Network, rain: Array, travel: float) -> Array:
    """Number the rain areas (station, time) from 1, with gaps. `travel` is the most metres in a step."""
    step, station, patch = _patches(network, rain)
    label, parent, areas = np.zeros(len(step), np.int64), [0], list[Area]()
    starts = np.append(np.flatnonzero(np.diff(step, prepend=-1)), len(step))
    for first, stop in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        now, points = int(step[first]), network.points[station[first:stop]]
        areas = [area for area in areas if now - area.seen <= MAX_GAP + 1]
        owner, close = _claims(areas, now, points, network.reach[station[first:stop]], travel)
        order = np.argsort(patch[first:stop], kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(patch[first:stop][order])) + 1)
        best: dict[int, tuple[int, int]] = {}  # each area goes on in the patch where it claims most
        for index, inside in enumerate(members):
            for claimant, count in zip(
                *np.unique(owner[inside][close[inside]], return_counts=True), strict=True
            ):
                best[claimant] = max(best.get(claimant, (0, 0)), (count, -index))
        heirs: dict[int, list[Area]] = {}
        for claimant in sorted(best, key=lambda c: (-best[c][0], c)):
            heirs.setdefault(-best[claimant][1], []).append(areas[claimant])
        for index, inside in enumerate(members):
            claiming = heirs.get(index, [])
            rivals = [a for a in claiming if a.distinct and now - a.alone <= MAX_CONTACT]
            rivals = [a for a in rivals if 5 * len(a.footprint) >= max(len(b.footprint) for b in claiming)]
            beyond = inside[~close[inside]]
            if (
                rivals
                and all(a.steady for a in rivals)
                and len(beyond) >= max(NEWBORN, SUDDEN * min(len(a.footprint) for a in rivals))
            ):
                # No area grows so suddenly: another one has begun beside it.
                parent.append(len(parent))
                areas.append(
                    Area(parent[-1], points[beyond], now, now, rivals[0].velocity.copy(), distinct=True)
                )
                rivals.append(areas[-1])
            if len(rivals) > 1:
                label[first + inside] = _share_out(rivals, now, points[inside], travel)
                continue
            if not claiming:
                parent.append(len(parent))
                areas.append(Area(parent[-1], points[inside], now, now))
            area = (rivals or claiming or areas[-1:])[0]
            for other in claiming:
                if other is not area:
                    other.seen = -MAX_GAP - 2
                    if not other.distinct:
                        parent[other.number] = area.number
            area.settle(now, points[inside], travel)
            label[first + inside] = area.number
    roots = np.array(parent)
    while (roots[roots] != roots).any():
        roots = roots[roots]
    result = np.zeros(rain.shape, np.int32)
    result[station, step] = roots[label]
    return result


def tidy_areas(network: Network, area: Array, wet: Array, dry: Array) -> Array:
    """Drop areas that chance could make, give wet readings at an edge to their area, and renumber from 1."""
    stations, steps = area.shape
    readings = np.bincount(area[wet], minlength=area.max() + 1)
    widest = np.zeros(len(readings), int)
    pairs, counts = np.unique((area.astype(np.int64) * steps + np.arange(steps))[wet], return_counts=True)
    np.maximum.at(widest, pairs // steps, counts)
    real = (readings >= min(LEAST_READINGS, stations)) & (widest >= min(4, (stations + 1) // 2))
    area = np.where(real[area] & ~dry, area, 0)
    station, step = np.nonzero(wet & (area == 0))
    beside = area[network.neighbours[station, :5], step[:, None]] * network.near[station, :5]
    if beside.size:
        area[station, step] = beside[np.arange(len(step)), (beside > 0).argmax(axis=1)]
    numbers, first = np.unique(np.append(0, area.T), return_index=True)
    renumbered = np.zeros(numbers.max() + 1, np.int32)
    renumbered[numbers[np.argsort(first)]] = np.arange(len(numbers))
    return renumbered[area]
