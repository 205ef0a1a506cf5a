"""The part that best explains a scan's echoes: contact, immersion or TOFD, and the wall at each trace.

Each reading of the scan says where the sound enters the part. `recovery.echoes.trains` scores the walls
that go with it, and the best path along the scan gives the reading its score. Times are in periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array
from sparsense.recovery.echoes.picks import JITTER, Picks, of_traces
from sparsense.recovery.echoes.trains import (
    JUMP,
    OFTEN_ABSENT,
    REPEAT_VARIANCE,
    RIPPLES,
    SHORTEST_TRIP,
    SHORTEST_WATER,
    STRIDE,
    Setup,
    Walls,
    best_path,
    try_walls,
)

# Readings are compared on at most so many traces.
COMPARED = 200
# The score of a trace without a wall.
NO_WALL = -1.0
# A surface, or a wall beneath a lamination, shows in at least this share of the traces.
COVERAGE = 0.6
# In nats, for each echo that comes before the sound has entered the part.
IN_THE_WATER = 2.3
# In microseconds: how much the couplant varies under a contact probe, and the longest delay line.
WOBBLE, LONGEST_DELAY = 0.1, 15.0
# The sound leaves the probe's face up to this many microseconds after it is sent, and a clock starts at most
# so many before that.
LONGEST_FACE, LONGEST_PRETRIGGER = 2.0, 5.0
# A reading is doubted by so many nats if its back-wall echo is also a repeat of its surface.
SHARED = -4.0
# In nepers: an echo's height and width vary by less, unless another merges with it.
UNLIKE = 0.15
# Neighbouring traces share their errors, so a whole scan counts as at most this many A-scans.
INDEPENDENT = 3
# An echo that runs along a whole scan is this many nats less likely a flaw than one in a single A-scan.
ALL_ALONG = 1.5


@dataclass(frozen=True)
class Knowledge:
    """What the inspector and the transmit pulse say, in periods."""

    mode: str
    microsecond: float
    delay: float | None
    crossing: float  # of the TOFD lateral wave; else 0
    nominal: float  # from the origin to the back wall; else NaN
    surface_gate: tuple[float, float]
    wall_gate: tuple[float, float]


class Start(NamedTuple):
    """The picks, if the record does or does not begin with a transmit pulse."""

    picks: Picks
    transmit: float  # when the pulse is sent
    seen: bool
    prior: float


class Reading(NamedTuple):
    mode: str
    start: Start
    setup: Setup
    prior: Array  # (trace,): the score of what the reading explains by itself


class Part(NamedTuple):
    """Arrays along the scan. `trip` is NaN where no back wall is seen."""

    mode: str
    origin: Array  # when the sound enters the part; in TOFD, when the lateral wave arrives
    surface: Array  # the height of the surface's echo, NaN if there is none
    trip: Array  # from the origin to the first back-wall echo
    height: Array  # of that echo
    echoes: Array  # how many of the wall's were seen
    width: float  # half of an echo's, between its flanks
    picks: Picks
    transmit: float  # when the pulse is sent
    rings: bool  # whether the record shows that
    face: float  # when it leaves the probe's face, if the surface's repeats show that; else NaN
    lead: float  # nats by which this reading beats the next one with another thickness
    rival: tuple[str, float] | None  # that one's mode and median trip


def _take(values: Array, index: Array, otherwise: float = np.nan) -> Array:
    return np.where(index >= 0, np.take_along_axis(values, index[:, None], axis=1)[:, 0], otherwise)


def filled(values: Array) -> Array:
    seen = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), seen, values[seen])


def _exists(picks: Picks) -> Array:
    return np.arange(picks.time.shape[1]) < picks.number[:, None]


def _all_along(traces: int) -> float:
    return ALL_ALONG * min(1, (traces - 1) / 30)


def _tracks(picks: Picks, known: Knowledge) -> Iterator[Array]:
    """Picks that could be the surface: the strongest echo along the scan, then the strongest before that."""
    allowed = _exists(picks) & (picks.time >= known.surface_gate[0]) & (picks.time <= known.surface_gate[1])
    for _ in range(4):
        level = np.where(allowed, picks.level, -np.inf)
        best = np.argsort(-level, axis=1)[:, :4]
        level, time = (np.take_along_axis(a, best, axis=1) for a in (level, picks.time))
        if np.mean(seen := np.isfinite(level[:, 0])) < COVERAGE:
            return
        path = best_path(level - np.median(level[seen, 0]), time, -3.0, 1.0, JUMP)[0]
        track = _take(best, path, -1).astype(np.int64)
        if np.mean(track >= 0) < COVERAGE:
            return
        yield track
        allowed &= picks.time < filled(_take(picks.time, track))[:, None] - 1


def _before(picks: Picks, origin: Array) -> Array:
    """The cost of the echoes that come before the `origin`, and are not noise."""
    early = _exists(picks) & (picks.time < origin[:, None] - 2) & (picks.chance < np.log(0.05))
    return -IN_THE_WATER * np.minimum(early.sum(axis=1), 3)


def _reading(
    start: Start, known: Knowledge, origin: Array, variance: Array, surface: Array, prior: Any
) -> Reading:
    setup = Setup(origin, variance, surface, np.nan, known.crossing, *known.wall_gate, known.nominal, 0.0)
    mode = "immersion" if (surface >= 0).any() else "contact"
    return Reading(
        "tofd" if known.crossing else mode, start, setup, prior + start.prior + _before(start.picks, origin)
    )


def _is_disturbed(picks: Picks, track: Array) -> Array:
    """Where the surface's echo is unlike itself elsewhere, as when a shallow reflector merges with it."""
    looks = np.array([_take(picks.level, track), np.log(_take(picks.width, track))])
    off = np.abs(looks - np.nanmedian(looks, axis=1, keepdims=True))
    return np.any(off > np.maximum(UNLIKE, 5 * np.nanmedian(off, axis=1, keepdims=True)), axis=0)


def _with_surface(start: Start, known: Knowledge, track: Array) -> Reading:
    picks = start.picks
    time, variance = _take(picks.time, track), _take(picks.error, track, 1.0)
    origin = filled(np.where(_is_disturbed(picks, track), np.nan, time))
    faint = (variance > 2 * JITTER**2) & ~_take(picks.clipped, track, 0).astype(bool)
    origin = np.where(faint, ndimage.median_filter(origin, 5, mode="nearest"), origin)
    gain = -np.log(len(picks.floor) / picks.rate) - _take(picks.chance, track, 0)
    gain += _all_along(len(track))
    if not known.crossing:  # the surface is the strongest echo, or nearly; and it stands off the probe
        top = np.where(_exists(picks), picks.level, -np.inf).max(axis=1)
        level = _take(picks.level, track, 0)
        gain -= top - level + np.abs(level - np.median(level[track >= 0]))
        gain -= JUMP * (start.seen and np.median(origin) - start.transmit < SHORTEST_WATER)
    return _reading(start, known, origin, variance, track, np.where(track >= 0, gain, NO_WALL))


def _with_repeats(reading: Reading, known: Knowledge) -> Iterator[Reading]:
    """The `reading` without the surface's repeat, and with the two strongest echoes that could be it."""
    start, origin, picks = reading.start, reading.setup.origin, reading.start.picks
    if known.crossing or np.median(path := origin - start.transmit) < SHORTEST_WATER:
        yield reading
        return
    recorded = origin + path < picks.start + len(picks.floor) / picks.rate
    yield reading._replace(prior=reading.prior + np.log(OFTEN_ABSENT) * recorded)
    low, high = -3.0, 3.0 + (LONGEST_FACE + LONGEST_PRETRIGGER * (not start.seen)) * known.microsecond
    some = slice(None, None, 1 + len(origin) // COMPARED)
    early = ((origin + path)[:, None] - picks.time)[some]
    near = _exists(picks)[some] & (early > low) & (early < np.minimum(high, path[some, None] / 2))
    early, height = early[near], np.exp(picks.level[some][near])
    occam = np.log(np.sqrt(2 * np.pi * REPEAT_VARIANCE) / (high - low)) * recorded
    for _ in range(2):
        if not len(early):
            return
        together = np.abs(early[:, None] - early) < np.sqrt(REPEAT_VARIANCE)
        best = together[np.argmax(together @ height)]
        setup = reading.setup._replace(face=start.transmit + float(np.median(early[best])))
        yield reading._replace(setup=setup, prior=reading.prior + occam)
        early, height = early[~best], height[~best]


def _without_surface(
    start: Start, known: Knowledge, origin: float, deviation: float, chance: float
) -> Reading:
    """The sound enters at the `origin`, give or take so many microseconds."""
    count, variance = len(start.picks.number), (deviation * known.microsecond) ** 2
    return _reading(
        start, known, np.full(count, origin), np.full(count, variance), np.full(count, -1), np.log(chance)
    )


def _readings(start: Start, known: Knowledge) -> Iterator[Reading]:
    """Every way in which the sound may enter the part."""
    picks, microsecond = start.picks, known.microsecond
    tracks = [] if known.mode == "contact" else list(_tracks(picks, known))
    if known.delay is None or not known.crossing:
        for track in tracks:
            yield from _with_repeats(_with_surface(start, known, track), known)
    if known.mode == "immersion" and tracks:
        return
    if known.delay is not None:
        yield _without_surface(start, known, known.delay + known.crossing, WOBBLE, 1.0)
    elif known.crossing:
        yield _without_surface(start, known, known.crossing, WOBBLE, 0.01)
    else:
        # Most probes have no delay to speak of, or a wear plate's; some have a long line, or an offset clock.
        yield _without_surface(start, known, start.transmit, WOBBLE, 0.4)
        yield _without_surface(start, known, start.transmit + 0.7 * microsecond, 0.5, 0.4)
        if (several := picks.number >= 2).any():
            strongest = np.argsort(-np.where(_exists(picks), picks.level, -np.inf), axis=1)[:, :2]
            one, other = np.sort(np.take_along_axis(picks.time, strongest, axis=1)[several]).T
            origin = float(np.median(2 * one - other))
            if 1 < (delay := (origin - start.transmit) / microsecond) < LONGEST_DELAY:
                # A probe that hears its own pulse would hear the end of its delay line too.
                density = (0.05 if start.seen else 0.2) / (delay * np.log(LONGEST_DELAY))
                yield _without_surface(start, known, origin, WOBBLE, 2.5 * WOBBLE * density)


def _no_wall(traces: int) -> float:
    return NO_WALL - 2 * _all_along(traces)


def _path(walls: Walls, score: Array | None = None) -> tuple[Array, float]:
    stride = STRIDE + 0.005 * float(np.nanmedian(walls.trip)) if np.isfinite(walls.trip).any() else STRIDE
    path, total = best_path(
        walls.score if score is None else score, walls.trip, _no_wall(len(walls.trip)), stride, JUMP
    )
    return path, total / len(path) + _all_along(len(path))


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


def _follow_wall(picks: Picks, walls: Walls, setup: Setup) -> Array:
    """The best path; but the wall goes on beneath a shallower reflector, and through the surface's repeat."""
    path, tofd = _path(walls)[0], setup.crossing > 0
    for order in (np.arange(len(path)), np.arange(len(path))[::-1]):
        trip, last, length = _take(walls.trip, path)[order], np.nan, 0
        for traces in np.split(order, np.flatnonzero(~is_continuous(trip[1:], trip[:-1])) + 1):
            first = traces[0]
            crossed = abs(setup.origin[first] - setup.face - last) < RIPPLES
            if crossed or (path[first] < 0 and last > 0) or last > walls.trip[first, path[first]]:
                # A mode-converted echo is timed so loosely that it proves little against a longer wall.
                beneath = _follow(
                    picks, walls, path, traces, last, not (crossed or (tofd and length > len(traces)))
                )
                path[traces] = beneath if np.mean(beneath >= 0) >= COVERAGE else path[traces]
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
    trip, origin = (_take(values, path)[:, None] for values in (walls.trip, walls.origin))
    rivals: list[tuple[float, tuple[str, float] | None]] = [(NO_WALL, None)]
    for reading, walls, prior in tried:
        same = np.abs(walls.trip - trip) < STRIDE + 0.03 * trip
        if reading.mode == chosen.mode == "contact":  # one echo under another delay is no other wall
            same |= (np.abs(walls.origin + walls.trip - origin - trip) < 1) & (walls.echoes == 1)
        path, score = _path(walls, np.where(same, -np.inf, walls.score))
        if np.mean(path >= 0) > 0.5:
            rivals.append((score + prior, (reading.mode, float(np.nanmedian(_take(walls.trip, path))))))
    score, rival = max(rivals, key=lambda one: one[0])
    return chosen, (totals[best] - score) * min(len(traces), INDEPENDENT) ** 0.5, rival


def _bridged(trip: Array, water: Array) -> Array:
    """Where the back wall's echo merges with the surface's repeat, its time is taken from its neighbours."""
    merged = np.abs(trip - water) < 2 * SHORTEST_TRIP
    if not merged.any() or np.mean(np.isfinite(trip) & ~merged) < 1 - COVERAGE:
        return trip
    between = filled(np.where(merged, np.nan, trip))
    return np.where(merged & (np.abs(between - trip) < SHORTEST_TRIP), between, trip)


def find_part(starts: list[Start], known: Knowledge) -> Part:
    """Read a line of traces, in which neighbours are near each other."""
    reading, lead, rival = _compare([reading for start in starts for reading in _readings(start, known)])
    start, setup, picks = reading.start, reading.setup, reading.start.picks
    walls = try_walls(picks, setup)
    path = _follow_wall(picks, walls, setup)
    if reading.mode == "contact" and known.delay is None:  # repeats give the probe's delay for all traces
        repeated = _take(walls.echoes, path, 0) > 1
        measured = np.mean(repeated) >= 0.1
        entry = float(np.median(_take(walls.origin, path)[repeated])) if measured else start.transmit
        setup = _without_surface(start, known, entry, WOBBLE, 1.0).setup
        walls = try_walls(picks, setup)
        path = _follow_wall(picks, walls, setup)
    if np.mean(path >= 0) < 0.3:
        path[:] = -1
    echoes, first = _take(walls.echoes, path, 0).astype(int), _take(walls.first, path, -1).astype(np.int64)
    origin = np.where(path >= 0, _take(walls.origin, path), setup.origin)
    widths = np.concatenate([_take(picks.width, first), _take(picks.width, setup.surface)])
    widths = widths[np.isfinite(widths)] if np.isfinite(widths).any() else picks.width[_exists(picks)]
    return Part(
        reading.mode,
        origin,
        np.exp(_take(picks.level, setup.surface)),
        _bridged(_take(walls.trip, path), origin - setup.face),
        np.exp(_take(picks.level, first)),
        echoes,
        float(np.median(widths)) if len(widths) else 0.5,
        picks,
        start.transmit,
        start.seen,
        setup.face,
        lead,
        rival,
    )
