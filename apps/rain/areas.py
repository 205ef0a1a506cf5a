"""Patches of rain, followed from step to step by moving their footprints with the rain."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sparsense.operators.checks import Array

from .cells import find_patches
from .motion import Flow
from .network import Network

# Steps for which an area may go unseen, and for which two that touch stay two.
MAX_GAP, MAX_CONTACT = 1, 6
# An area seen in fewer steps is part of the one that it came from or went into.
MATURE = 3
# An area and a patch are linked if they share this much of the smaller one's rain.
OVERLAP = 0.12
# So many stations that turn wet at once beside an area are a new one, if they add more than this share to it.
OUTBREAK, GROWTH = 8, 0.25
# A footprint covers this share of the distance to a station's farthest neighbour.
NEAR = 0.8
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
    footprint: Array  # its points when it was last seen
    rates: Array  # at those points
    seen: int  # that step
    alone: int = 0  # the step at which it last touched no other
    shift: Array = field(default_factory=lambda: np.zeros(3))  # metres in a step
    growing: bool = True  # as it is while it enters the network or builds up
    steps: int = 0
    rain: float = 0.0
    merged_into: int = 0

    @property
    def established(self) -> bool:
        return self.steps >= MATURE or len(self.footprint) >= OUTBREAK

    def moved(self, now: int) -> Array:
        return self.footprint + self.shift * (now - self.seen)

    def see(self, now: int, points: Array, rates: Array) -> None:
        self.growing = self.steps == 0 or len(points) > (1 + GROWTH) * len(self.footprint)
        self.footprint, self.rates, self.seen = points, rates, now
        self.steps += 1
        self.rain += rates.sum()

    def steer(self, now: int, shifts: Array) -> None:
        """Take on the motion around it. That is a running mean, which a passing neighbour disturbs little."""
        self.shift = self.shift + (shifts.mean(axis=0) - self.shift) / min(self.steps + 1, MATURE)
        self.alone = now


def _claims(areas: list[Area], now: int, points: Array, rates: Array, reach: Array) -> tuple[Array, Array]:
    """For each of `points`, the area whose footprint has moved nearest, and the rain that the two share."""
    if not areas:
        return np.zeros(len(points), int), np.zeros(len(points))
    owners = np.repeat(np.arange(len(areas)), [len(area.footprint) for area in areas])
    distance, nearest = KDTree(np.concatenate([area.moved(now) for area in areas])).query(points)
    close = distance <= NEAR * reach
    before = np.concatenate([area.rates for area in areas])[nearest]
    return owners[nearest], close * (np.minimum(rates, before) + 1e-6)


def _heirs(
    areas: list[Area], owner: Array, shared: Array, patch: Array, rates: Array
) -> tuple[dict[int, list[Area]], Array]:
    """The areas that go on in each patch, the rainiest first; and the area that most of it comes from."""
    width = max(1, len(areas))
    pairs, pair = np.unique(patch * width + owner, return_inverse=True)
    overlap, heirs, placed = np.bincount(pair, shared), defaultdict(list), set()
    source, totals = np.zeros(patch.max() + 1, int), np.bincount(patch, rates)
    for index in np.argsort(-overlap, kind="stable")[: np.count_nonzero(overlap)]:
        place, claimant = divmod(int(pairs[index]), width)
        if overlap[index] < OVERLAP * min(totals[place], areas[claimant].rates.sum()):
            continue
        source[place] = source[place] or areas[claimant].number
        if claimant not in placed:
            placed.add(claimant)
            heirs[place].append(areas[claimant])
    return {place: sorted(found, key=lambda area: -area.rain) for place, found in heirs.items()}, source


def _share_out(rivals: list[Area], now: int, points: Array) -> Array:
    """Give each point of a patch to the nearest of the areas that touch in it. They keep their shapes."""
    if len(rivals) == 1:
        return np.zeros(len(points), int)
    centres = np.array([area.moved(now).mean(axis=0) for area in rivals])
    sizes = np.array([np.linalg.norm(area.footprint.std(axis=0)) + 1 for area in rivals])
    return np.argmin(np.linalg.norm(points[:, None] - centres, axis=2) / np.sqrt(sizes), axis=1)


def _rivals(heirs: list[Area], now: int) -> list[Area]:
    """Those of the `heirs` of one patch that keep their identity. The others merge into the first."""
    for area in heirs[1:]:
        if not area.established or now - area.alone > MAX_CONTACT:
            area.merged_into = heirs[0].number
    return [area for area in heirs if not area.merged_into]


def _is_outbreak(rivals: list[Area], unclaimed: int) -> bool:
    """Whether so many stations that turn wet beyond the `rivals` are more than their growth."""
    least = max(OUTBREAK, GROWTH * min(len(area.footprint) for area in rivals))
    return unclaimed >= least and not any(area.growing for area in rivals)


def follow_areas(network: Network, rain: Array, rate: Array, flow: Flow) -> Areas:
    """Number the areas where there is `rain` (station, time), with gaps. `rate` is in mm/h."""
    number, every, live = np.zeros(rain.shape, np.int32), list[Area](), list[Area]()
    if not rain.any():
        return Areas(number, np.zeros(1, int), np.zeros(1, int))
    step, station, patches, rates = find_patches(network, rain, rate)
    points, shifts = network.points[station], network.in_space(station, flow.at(station, step))

    def begin(part: Array, source: int) -> Area:
        area = Area(len(every) + 1, source, points[part], rates[part], int(step[part[0]]))
        area.steer(area.seen, shifts[part])
        every.append(area)
        live.append(area)
        return area

    for readings in np.split(np.arange(len(step)), np.flatnonzero(np.diff(step)) + 1):
        now, patch = int(step[readings[0]]), np.unique(patches[readings], return_inverse=True)[1]
        live[:] = [area for area in live if now - area.seen <= MAX_GAP + 1 and not area.merged_into]
        owner, shared = _claims(
            live, now, points[readings], rates[readings], network.reach[station[readings]]
        )
        heirs, source = _heirs(live, owner, shared, patch, rates[readings])
        order = np.argsort(patch, kind="stable")
        for place, members in enumerate(np.split(order, np.flatnonzero(np.diff(patch[order])) + 1)):
            inside, unclaimed = readings[members], readings[members[shared[members] == 0]]
            if place not in heirs:
                rivals = [begin(inside, source[place])]
            elif _is_outbreak(rivals := _rivals(heirs[place], now), len(unclaimed)):
                rivals.append(begin(unclaimed, 0))
            elif len(rivals) == 1:
                rivals[0].steer(now, shifts[inside])
            share = _share_out(rivals, now, points[inside])
            for index, area in enumerate(rivals):
                part = inside[share == index]
                number[station[part], now] = area.number
                if len(part):
                    area.see(now, points[part], rates[part])
                else:
                    area.merged_into = rivals[np.bincount(share).argmax()].number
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
            area = int(host[area])
        return area

    for area in (np.flatnonzero(slight[1:]) + 1).tolist():
        if other := areas.merged_into[area] or areas.split_from[area]:
            host[area] = root(int(other))
    return np.array([root(area) for area in host.tolist()])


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
    rejoined = (areas.split_from == areas.merged_into) & (areas.split_from > 0)
    host = _hosts(areas, by_chance(readings, widest) | (steps < min(MATURE, wet.shape[1])) | rejoined)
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
