"""Patches of rain, followed from step to step by moving their footprints with the rain."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sparsense.operators.checks import Array

from .cells import find_patches
from .motion import Flow
from .network import Network

# Steps for which an area may go unseen, and for which two that touch stay two.
MAX_GAP, MAX_CONTACT = 1, 4
# An area seen in fewer steps is part of the one that it came from or went into.
MATURE = 3
# A footprint covers this share of the distance to a station's farthest neighbour.
NEAR = 0.6
# False readings make a track in about this share of the records. Each has about so many readings beside it
# that could join it, and SSR leaves no cluster of them with more readings than the last.
FALSE_ALARM, JOINED, MOST_FALSE = 0.01, 10, 12


class Areas(NamedTuple):
    number: Array  # (station, time): from 1, or 0 for none
    split_from: Array  # by number, the area that it began as a part of, or 0
    merged_into: Array  # by number, the area that it ended in, or 0


@dataclass(eq=False)
class Area:
    number: int
    split_from: int
    footprint: Array  # points, when it last stood alone
    rates: Array  # at those points
    alone: int  # that step
    shift: Array  # metres in a step
    slack: float  # by how many metres that may be wrong
    seen: int = 0
    steps: int = 0
    rain: float = 0.0
    merged_into: int = 0

    def moved(self, now: int) -> Array:
        return self.footprint + self.shift * (now - self.alone)

    def settle(self, now: int, points: Array, rates: Array, shifts: Array, slacks: Array) -> None:
        """Take a new footprint. The shift is a running mean, which a passing neighbour disturbs little."""
        self.footprint, self.rates, self.alone = points, rates, now
        self.shift = self.shift + (shifts.mean(axis=0) - self.shift) / min(self.steps + 1, MATURE)
        self.slack = float(slacks.mean())


def _claims(areas: list[Area], now: int, points: Array, rates: Array, reach: Array) -> tuple[Array, Array]:
    """For each of `points`, the area whose footprint has moved nearest, and the rain that the two share."""
    if not areas:
        return np.zeros(len(points), int), np.zeros(len(points))
    owners = np.repeat(np.arange(len(areas)), [len(area.footprint) for area in areas])
    distance, nearest = KDTree(np.concatenate([area.moved(now) for area in areas])).query(points)
    close = distance <= NEAR * reach + np.array([area.slack for area in areas])[owners[nearest]]
    before = np.concatenate([area.rates for area in areas])[nearest]
    return owners[nearest], close * (np.minimum(rates, before) + 1e-6)


def _heirs(
    areas: list[Area], owner: Array, shared: Array, patch: Array
) -> tuple[dict[int, list[Area]], Array]:
    """The areas that go on in each patch, the rainiest first; and the area that most of it comes from."""
    width = max(1, len(areas))
    pairs, pair = np.unique(patch * width + owner, return_inverse=True)
    overlap, heirs, placed = np.bincount(pair, shared), defaultdict(list), set()
    source = np.zeros(patch.max() + 1, int)
    for index in np.argsort(-overlap, kind="stable")[: np.count_nonzero(overlap)]:
        place, claimant = divmod(int(pairs[index]), width)
        source[place] = source[place] or areas[claimant].number
        if claimant not in placed:
            placed.add(claimant)
            heirs[place].append(areas[claimant])
    return {place: sorted(found, key=lambda area: -area.rain) for place, found in heirs.items()}, source


def _share_out(rivals: list[Area], now: int, points: Array) -> Array:
    """Give each point of a patch to the nearest of the areas that touch in it. They keep their shapes."""
    centres = np.array([area.moved(now).mean(axis=0) for area in rivals])
    sizes = np.array([np.linalg.norm(area.footprint.std(axis=0)) + 1 for area in rivals])
    return np.argmin(np.linalg.norm(points[:, None] - centres, axis=2) / np.sqrt(sizes), axis=1)


def follow_areas(network: Network, rain: Array, rate: Array, flow: Flow) -> Areas:
    """Number the areas where there is `rain` (station, time), with gaps. `rate` is in mm/h."""
    number, every, live = np.zeros(rain.shape, np.int32), list[Area](), list[Area]()
    if not rain.any():
        return Areas(number, np.zeros(1, int), np.zeros(1, int))
    step, station, patches, height = find_patches(network, rain, rate)
    for readings in np.split(np.arange(len(step)), np.flatnonzero(np.diff(step)) + 1):
        now, stations, rates = int(step[readings[0]]), station[readings], height[readings]
        points, patch = network.points[stations], np.unique(patches[readings], return_inverse=True)[1]
        shifts, slacks = flow.at(stations, now)
        shifts = network.in_space(stations, shifts)
        live = [area for area in live if now - area.seen <= MAX_GAP + 1 and not area.merged_into]
        heirs, source = _heirs(live, *_claims(live, now, points, rates, network.reach[stations]), patch)
        order = np.argsort(patch, kind="stable")
        for place, inside in enumerate(np.split(order, np.flatnonzero(np.diff(patch[order])) + 1)):
            if place not in heirs:
                every.append(
                    Area(len(every) + 1, source[place], points[inside], rates[inside], now, np.zeros(3), 0)
                )
                live.append(every[-1])
            first, *others = heirs.get(place, every[-1:])
            rivals = [first]
            for area in others:
                if area.steps >= MATURE and now - area.alone <= MAX_CONTACT:
                    rivals.append(area)
                else:
                    area.merged_into = first.number
            if len(rivals) == 1:
                first.settle(now, points[inside], rates[inside], shifts[inside], slacks[inside])
                parts = [inside]
            else:
                share = _share_out(rivals, now, points[inside])
                parts = [inside[share == index] for index in range(len(rivals))]
            largest = rivals[int(np.argmax([len(part) for part in parts]))]
            for area, part in zip(rivals, parts, strict=True):
                number[stations[part], now] = area.number
                area.seen, area.steps, area.rain = now, area.steps + 1, area.rain + rates[part].sum()
                if len(part) == 0:
                    area.merged_into = largest.number
    links = np.array([(0, 0), *((area.split_from, area.merged_into) for area in every)])
    return Areas(number, *links.T)


def _extents(number: Array, wet: Array, count: int) -> tuple[Array, Array, Array]:
    """For each area: its `wet` readings, its steps, and the most stations in one of them."""
    station, step = np.nonzero(wet)
    pairs, sizes = np.unique(number[station, step].astype(np.int64) * wet.shape[1] + step, return_counts=True)
    area, widest = pairs // wet.shape[1], np.zeros(count, int)
    np.maximum.at(widest, area, sizes)
    return np.bincount(area, sizes, count), np.bincount(area, minlength=count), widest


def _hosts(areas: Areas, slight: Array) -> Array:
    """For each area, the one that it counts as: itself, or if it is `slight` the one it joined or left."""
    host = np.arange(len(slight))

    def root(area: int) -> int:
        while host[area] != area:
            area = host[area]
        return area

    for area in np.flatnonzero(slight[1:]) + 1:
        if other := areas.merged_into[area] or areas.split_from[area]:
            host[area] = root(other)
    return np.array([root(area) for area in host])


def tidy_areas(network: Network, areas: Areas, wet: Array, dry: Array, false: float) -> Areas:
    """Join slight areas to their hosts, drop those that chance could make, and renumber from 1.

    The share `false` of dry readings show rain. Wet readings at an edge go to the area beside them.
    """
    count, stations = len(areas.split_from), len(wet)
    # A cluster of false readings grows by one with the probability JOINED * false.
    chance = np.log(wet.size * false / FALSE_ALARM + 1) / -np.log(min(JOINED * false, 0.99))
    least = min(1 + chance, MOST_FALSE, stations)

    def by_chance(readings: Array, widest: Array) -> Array:
        return (readings < least) | (widest < least // MATURE)

    readings, steps, widest = _extents(areas.number, wet, count)
    host = _hosts(areas, by_chance(readings, widest) | (steps < min(MATURE, wet.shape[1])))
    readings, _, widest = _extents(host[areas.number], wet, count)
    host[by_chance(readings, widest)[host]] = 0
    number = np.where(dry, 0, host[areas.number])
    station, step = np.nonzero(wet & (number == 0))
    beside = number[network.neighbours[station, :5], step[:, None]] * network.near[station, :5]
    if beside.size:
        number[station, step] = beside[np.arange(len(step)), (beside > 0).argmax(axis=1)]
    kept, first = np.unique(np.append(0, number.T[wet.T]), return_index=True)
    kept, renumbered = kept[np.argsort(first)], np.zeros(count, np.int32)
    renumbered[kept] = np.arange(len(kept))
    links = renumbered[host[np.array([areas.split_from[kept], areas.merged_into[kept]])]]
    links[links == np.arange(len(kept))] = 0
    return Areas(renumbered[number], *links)
