"""Linking detections from frame to frame into tracks."""

import math
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..runtime import inner, leaf

# A track's velocity and value are averaged over about this many detections.
MEMORY = 6
# A gap of one frame costs as much as missing the predicted place by this share of the tolerance.
GAP_COST = 0.3


class Tracks(NamedTuple):
    """With room for one for each detection."""

    place: Array  # these two are (track, dimension)
    velocity: Array
    mean: Array  # of its values
    seen: Array  # its last frame
    age: Array  # its number of detections
    latest: Array  # the last of them
    open: Array  # begins with the tracks that may go on


def link(
    frame: Array,
    position: Array,
    value: Array,
    times: Array,
    *,
    reach: float,
    tolerance: float,
    max_gap: int,
) -> Array:
    """Give each detection the number of its track, from 0 in order of appearance.

    A track predicts its next place from its velocity, so tracks that cross keep their identity.

    Parameters
    ----------
    frame : array of shape (detections,)
        Indices into `times`.
    position : array of shape (detections,) or (detections, dimensions)
    value : array of shape (detections,)
        A track takes only values of its own sign, and prefers those of its own size.
    times : array of shape (frames,)
        When, or where, each frame was taken.
    reach : float
        The greatest speed, in position per time.
    tolerance : float
        How far from its prediction a track may resume after a gap.
    max_gap : int
        The most frames in a row that a track may miss.
    """
    if len(frame) == 0:
        return np.zeros(0, np.int64)
    places = np.asarray(position, np.float64).reshape(len(frame), -1)
    order = np.lexsort((places[:, 0], frame))
    detections = (
        np.searchsorted(frame[order], np.arange(len(times) + 1)),
        np.ascontiguousarray(places[order]),
        np.array(value[order], np.float64),
        np.array(times, np.float64),
    )
    limits, room = (float(reach), float(tolerance), int(max_gap)), len(frame)
    while True:
        place, velocity = np.zeros((2, *places.shape))
        tracks = Tracks(place, velocity, np.empty(len(frame)), *np.empty((4, len(frame)), np.int64))
        label = np.full(len(frame), -1, np.int64)
        if _link(*detections, *limits, tracks, np.empty((3, room), np.int64), np.empty(room), label):
            break
        room *= 4
    label[order] = label.copy()
    return label


@inner
def _first_from(position: Array, low: int, high: int, place: float) -> int:
    """Of those detections, which are in order, the first that lies at `place` or beyond."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if position[middle, 0] < place else (low, middle)
    return low


@inner
def _order_offers(cost: Array, order: Array) -> None:
    """Shell sort of the indices, with ties in their own order. A heap of tuples takes seconds to compile."""
    for i in range(len(order)):
        order[i] = i
    gap = len(order)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for i in range(gap, len(order)):
            held, at = order[i], i
            while at >= gap:
                other = order[at - gap]
                if not (cost[other] > cost[held] or (cost[other] == cost[held] and other > held)):
                    break
                order[at] = other
                at -= gap
            order[at] = held


@leaf
def _link(
    edges: Array,
    position: Array,
    value: Array,
    times: Array,
    reach: float,
    tolerance: float,
    max_gap: int,
    tracks: Tracks,
    offers: Array,
    cost: Array,
    label: Array,
) -> bool:
    """Fill in the `label`s, which begin at -1. False if a frame has more offers than there is room for.

    The rows of `offers` are a track, a detection that could continue it, and their order by `cost`.
    """
    place, velocity, mean, seen, age, latest, open_tracks = tracks
    dimensions, born, alive = position.shape[1], 0, 0
    for now in range(len(times)):
        candidates, alive, count = alive, 0, 0
        for index in range(candidates):
            t = open_tracks[index]
            if now - seen[t] > max_gap + 1:
                continue
            open_tracks[alive] = t
            alive += 1
            gap, elapsed = now - seen[t] - 1, times[now] - times[seen[t]]
            farthest = reach * elapsed
            first = _first_from(position, edges[now], edges[now + 1], position[latest[t], 0] - farthest)
            for d in range(first, edges[now + 1]):
                if position[d, 0] > position[latest[t], 0] + farthest:
                    break
                if value[d] * mean[t] <= 0:
                    continue
                miss, moved = 0.0, 0.0
                for k in range(dimensions):
                    miss += (position[d, k] - place[t, k] - velocity[t, k] * elapsed) ** 2
                    moved += (position[d, k] - position[latest[t], k]) ** 2
                limit = max(tolerance, reach) if gap == 0 else tolerance
                if moved <= farthest**2 and (miss <= limit**2 or (gap == 0 and elapsed <= 1)):
                    unlike = abs(value[d] - mean[t]) / abs(value[d] + mean[t])
                    if count == len(cost):
                        return False
                    offers[0, count], offers[1, count] = t, d
                    cost[count] = math.sqrt(miss) / tolerance + GAP_COST * gap + unlike + 1 / age[t]
                    count += 1
        _order_offers(cost, offers[2, :count])
        for rank in range(count):
            t, d = offers[0, offers[2, rank]], offers[1, offers[2, rank]]
            if label[d] >= 0 or seen[t] == now:
                continue
            age[t] += 1
            n, elapsed = min(age[t], MEMORY), times[now] - times[seen[t]]
            for k in range(dimensions):  # the gains of a least-squares line through n points
                miss = position[d, k] - place[t, k] - velocity[t, k] * elapsed
                place[t, k] += velocity[t, k] * elapsed + miss * (4 * n - 2) / (n * (n + 1))
                velocity[t, k] += miss * 6 / (n * (n + 1) * elapsed)
            mean[t] += (value[d] - mean[t]) / n
            label[d], seen[t], latest[t] = t, now, d
        for d in range(edges[now], edges[now + 1]):
            if label[d] < 0:
                for k in range(dimensions):
                    place[born, k] = position[d, k]
                label[d] = open_tracks[alive] = born
                seen[born], latest[born], age[born], mean[born] = now, d, 1, value[d]
                born, alive = born + 1, alive + 1
    return True
