"""The part that best explains a scan's echoes: contact, immersion or TOFD, and the wall at each trace.

`recovery.echoes.trains` scores the walls that go with each reading, and the best path along the scan gives
the reading its score. Times are in periods.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array
from sparsense.recovery.echoes.picks import Picks, of_traces
from sparsense.recovery.echoes.trains import (
    JUMP,
    RIPPLES,
    SHORTEST_WATER,
    STRIDE,
    Walls,
    best_path,
    try_walls,
)

from .readings import (
    COMPARED,
    COVERAGE,
    LONGEST_FACE,
    NO_WALL,
    WOBBLE,
    Knowledge,
    Reading,
    Start,
    all_along,
    exists,
    filled,
    is_unusual,
    readings_of,
    take,
    without_surface,
)

# A reading is doubted by so many nats if its back-wall echo is also a repeat of its surface.
SHARED = -4.0
# A wall is followed beneath a reflector if it has been seen along this share of that one's length.
ESTABLISHED = 0.03
# Neighbouring traces share their errors, so a whole scan counts as at most this many A-scans.
INDEPENDENT = 3


class Part(NamedTuple):
    """Arrays along the scan. `trip` is NaN where no back wall is seen."""

    mode: str
    origin: Array  # when the sound enters the part; in TOFD, when the lateral wave arrives
    surface: Array  # the height of the surface's echo, NaN if there is none
    trip: Array  # from the origin to the first back-wall echo
    height: Array  # of that echo
    echoes: Array  # how many of the wall's were seen
    distorted: Array  # whether the first is wider or narrower than elsewhere
    width: float  # half of an echo's, between its flanks
    picks: Picks
    transmit: float  # when the pulse is sent
    rings: bool  # whether the record shows that
    face: float  # when it leaves the probe's face, if the surface's repeats show that; else NaN
    lead: float  # nats by which this reading beats the next one with another thickness
    rival: tuple[str, float] | None  # that one's mode and median trip


def _no_wall(traces: int) -> float:
    return NO_WALL - 2 * all_along(traces)


def _path(walls: Walls, score: Array | None = None) -> tuple[Array, float]:
    stride = STRIDE + 0.005 * float(np.nanmedian(walls.trip)) if np.isfinite(walls.trip).any() else STRIDE
    path, total = best_path(
        walls.score if score is None else score, walls.trip, _no_wall(len(walls.trip)), stride, JUMP
    )
    return path, total / len(path) + all_along(len(path))


def is_continuous(trip: Array, other: Array | float) -> Array:
    return np.abs(trip - other) < 3 * STRIDE + 0.02 * trip


def _is_repeat(picks: Picks, walls: Walls, trace: int, shallow: int, deep: int) -> bool:
    """Whether the first echo of the wall `deep` is a later one of the wall `shallow`. Repeats do not grow."""
    pair = walls.first[trace, [shallow, deep]]
    if not walls.used[trace, shallow] >> pair[1] & 1:
        return False
    grows = np.diff(picks.level[trace, pair])[0] > -0.1 and not picks.clipped[trace, pair].all()
    return bool(pair[0] == pair[1] or not grows)


def _follow(picks: Picks, walls: Walls, path: Array, traces: Array, trip: float, strict: bool) -> Array:
    """The walls that continue one of this `trip` through `traces`, beneath those of the `path`; or -1.

    If `strict`, their echoes must be none that those explain.
    """
    beneath = np.full(len(traces), -1)
    for index, trace in enumerate(traces):
        fits = np.where(is_continuous(walls.trip[trace], trip), walls.score[trace], -np.inf)
        deep, shallow = int(np.argmax(fits)), path[trace]
        explained = strict and shallow >= 0 and _is_repeat(picks, walls, trace, shallow, deep)
        if fits[deep] > -np.inf and not explained:
            beneath[index], trip = deep, walls.trip[trace, deep]
        elif index > 3 and np.mean(beneath[:index] >= 0) < COVERAGE / 2:
            break
    return beneath


def _is_surface_repeat(reading: Reading, known: Knowledge, traces: Array, trip: Array) -> Array:
    """Whether an echo so long after the surface may be its repeat, also if the reading has not timed that."""
    setup = reading.setup
    if reading.mode != "immersion":
        return np.zeros(len(traces), bool)
    if np.isfinite(setup.face):
        return np.abs(setup.origin[traces] - setup.face - trip) < RIPPLES
    early = setup.origin[traces] - reading.start.transmit - trip
    return (early > -RIPPLES) & (early < RIPPLES + LONGEST_FACE * known.microsecond)


def _follow_wall(walls: Walls, reading: Reading, known: Knowledge) -> Array:
    """The best path; but the wall goes on beneath a shallower reflector, and through the surface's repeat."""
    picks, setup = reading.start.picks, reading.setup
    path, tofd = _path(walls)[0], setup.crossing > 0
    for order in (np.arange(len(path)), np.arange(len(path))[::-1]):
        trip, last, length = take(walls.trip, path)[order], np.nan, 0
        for traces in np.split(order, np.flatnonzero(~is_continuous(trip[1:], trip[:-1])) + 1):
            first = traces[0]
            crossed = abs(setup.origin[first] - setup.face - last) < RIPPLES
            hidden = last > walls.trip[first, path[first]] and length >= ESTABLISHED * len(traces)
            if crossed or (path[first] < 0 and last > 0) or hidden:
                # A mode-converted echo is timed so loosely that it proves little against a longer wall.
                beneath = _follow(picks, walls, path, traces, last, False)
                confirmed = length > len(traces) or np.median(take(walls.echoes[traces], beneath, 0)) > 1
                if not (crossed or (tofd and confirmed)):
                    beneath = _follow(picks, walls, path, traces, last, True)
                deep, shallow = (take(walls.trip[traces], one) for one in (beneath, path[traces]))
                # The surface's repeat is no sign of a wall, where the echoes show another one.
                repeat = _is_surface_repeat(reading, known, traces, deep)
                multiple = is_continuous(shallow, np.rint(shallow / deep) * deep) | np.isnan(shallow)
                if np.mean(beneath >= 0) >= COVERAGE and np.mean(repeat & ~multiple) < COVERAGE:
                    path[traces] = beneath
            length = len(traces) + length * bool(is_continuous(walls.trip[first, path[first]], last))
            last = next((walls.trip[at, path[at]] for at in traces[::-1] if path[at] >= 0), np.nan)
    return path


def _tried(reading: Reading, traces: Array) -> Walls:
    origin, variance, surface = (values[traces] for values in reading.setup[:3])
    setup = reading.setup._replace(origin=origin, variance=variance, surface=surface, shared=SHARED)
    return try_walls(of_traces(reading.start.picks, traces), setup)


def _compare(readings: list[Reading]) -> tuple[Reading, float, tuple[str, float] | None]:
    """The best reading, its lead, and the mode and median trip of its rival."""
    count = len(readings[0].prior)
    runs = np.linspace(0, count - COMPARED // 8, 8).astype(int)[:, None] + np.arange(COMPARED // 8)
    traces = np.arange(count) if count <= COMPARED else runs.ravel()
    tried = [(reading, _tried(reading, traces), reading.prior[traces].mean()) for reading in readings]
    paths = [_path(walls) for _, walls, _ in tried]
    totals = [score + prior for (_, score), (_, _, prior) in zip(paths, tried, strict=True)]
    best = int(np.argmax(totals))
    (chosen, walls, _), path = tried[best], paths[best][0]
    trip, origin = (take(values, path)[:, None] for values in (walls.trip, walls.origin))
    delayed = (
        chosen.mode == "contact" and np.median(chosen.setup.origin) - chosen.start.transmit > SHORTEST_WATER
    )
    rivals: list[tuple[float, tuple[str, float] | None]] = [(NO_WALL, None)]
    for reading, walls, prior in tried:
        same = np.abs(walls.trip - trip) < STRIDE + 0.03 * trip
        if reading.mode == chosen.mode == "contact":  # one echo under another delay is no other wall
            same |= (np.abs(walls.origin + walls.trip - origin - trip) < 1) & (walls.echoes == 1)
        if delayed and reading.mode == "immersion":  # the same wall, but one echo later, holds other flaws
            same[:] = False
        path, score = _path(walls, np.where(same, -np.inf, walls.score))
        if np.mean(path >= 0) > 0.5:
            rivals.append((score + prior, (reading.mode, float(np.nanmedian(take(walls.trip, path))))))
    score, rival = max(rivals, key=lambda one: one[0])
    return chosen, (totals[best] - score) * min(len(traces), INDEPENDENT) ** 0.5, rival


def _bridged(trip: Array, water: Array) -> Array:
    """Where the back wall's echo merges with the surface's repeat, its time is taken from its neighbours."""
    merged = np.abs(ndimage.median_filter(np.nan_to_num(trip), 5, mode="nearest") - water) < RIPPLES
    if not merged.any() or np.sum(np.isfinite(trip) & ~merged) < 3:
        return trip
    between = filled(np.where(merged, np.nan, trip))
    return np.where(merged & (np.abs(between - trip) < RIPPLES), between, trip)


def find_part(starts: list[Start], known: Knowledge) -> Part:
    """Read a line of traces, in which neighbours are near each other."""
    reading, lead, rival = _compare([reading for start in starts for reading in readings_of(start, known)])
    start, setup, picks = reading.start, reading.setup, reading.start.picks
    walls = try_walls(picks, setup)
    path = _follow_wall(walls, reading, known)
    if reading.mode == "contact" and known.delay is None:  # repeats give the probe's delay for all traces
        repeated = take(walls.echoes, path, 0) > 1
        measured = np.mean(repeated) >= 0.1
        entry = float(np.median(take(walls.origin, path)[repeated])) if measured else start.transmit
        setup = without_surface(start, known, entry, WOBBLE, 1.0).setup
        walls = try_walls(picks, setup)
        path = _follow_wall(walls, reading._replace(setup=setup), known)
    if np.mean(path >= 0) < 0.3:
        path[:] = -1
    echoes, first = take(walls.echoes, path, 0).astype(int), take(walls.first, path, -1).astype(np.int64)
    origin = np.where(path >= 0, take(walls.origin, path), setup.origin)
    widths = np.concatenate([take(picks.width, first), take(picks.width, setup.surface)])
    widths = widths[np.isfinite(widths)] if np.isfinite(widths).any() else picks.width[exists(picks)]
    return Part(
        reading.mode,
        origin,
        np.exp(take(picks.level, setup.surface)),
        _bridged(take(walls.trip, path), origin - setup.face),
        np.exp(take(picks.level, first)),
        echoes,
        is_unusual(np.log(np.where(take(picks.clipped, first, 1), np.nan, take(picks.width, first)))),
        float(np.median(widths)) if len(widths) else 0.5,
        picks,
        start.transmit,
        start.seen,
        setup.face,
        lead,
        rival,
    )
