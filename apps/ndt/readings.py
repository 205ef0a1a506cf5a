"""The readings of a scan: each says where the sound enters the part. Times are in periods of the carrier."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array
from sparsense.recovery.echoes.picks import JITTER, Picks
from sparsense.recovery.echoes.trains import (
    JUMP,
    OFTEN_ABSENT,
    REPEAT_VARIANCE,
    SHORTEST_WATER,
    STRIDE,
    Setup,
    best_path,
)

# Readings are compared on at most so many traces.
COMPARED = 200
# The score of a trace without a wall.
NO_WALL = -1.0
# A surface, or a wall beneath a lamination, shows in at least this share of the traces.
COVERAGE = 0.6
# A pick is an echo if noise and ripples give such a one with a lower density than this.
NOT_NOISE = 0.05
# In nats, for each echo that comes before the sound has entered the part.
IN_THE_WATER = 2.3
# In microseconds: how much the couplant varies under a contact probe, and the longest delay line.
WOBBLE, LONGEST_DELAY = 0.1, 15.0
# The sound leaves the probe's face up to this many microseconds after it is sent, and a clock starts at most
# so many before that.
LONGEST_FACE, LONGEST_PRETRIGGER = 2.0, 5.0
# In nepers: an echo's height and width vary by less, unless another merges with it.
UNLIKE = 0.15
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


def take(values: Array, index: Array, otherwise: float = np.nan) -> Array:
    return np.where(index >= 0, np.take_along_axis(values, index[:, None], axis=1)[:, 0], otherwise)


def filled(values: Array) -> Array:
    seen = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), seen, values[seen])


def exists(picks: Picks) -> Array:
    return np.arange(picks.time.shape[1]) < picks.number[:, None]


def all_along(traces: int) -> float:
    return ALL_ALONG * min(1, (traces - 1) / 30)


def _gated(picks: Picks, known: Knowledge) -> Array:
    return exists(picks) & (picks.time >= known.surface_gate[0]) & (picks.time <= known.surface_gate[1])


def _tracks(picks: Picks, known: Knowledge) -> Iterator[Array]:
    """Picks that could be the surface: the strongest echo along the scan, then the strongest before that."""
    allowed = _gated(picks, known)
    for _ in range(4):
        level = np.where(allowed, picks.level, -np.inf)
        best = np.argsort(-level, axis=1)[:, :4]
        level, time = (np.take_along_axis(a, best, axis=1) for a in (level, picks.time))
        if np.mean(seen := np.isfinite(level[:, 0])) < COVERAGE:
            return
        path = best_path(level - np.median(level[seen, 0]), time, -3.0, 1.0, JUMP)[0]
        track = take(best, path, -1).astype(np.int64)
        if np.mean(track >= 0) < COVERAGE:
            return
        yield track
        allowed &= picks.time < filled(take(picks.time, track))[:, None] - 1


def _first_arrival(picks: Picks, known: Knowledge) -> Array:
    """The earliest echo that runs along the scan, which in TOFD is the lateral wave whatever follows it."""
    real = _gated(picks, known) & (picks.chance < np.log(NOT_NOISE))
    first = np.argsort(~real, axis=1, kind="stable")[:, :4]
    score = np.where(np.take_along_axis(real, first, axis=1), -np.arange(4.0), -np.inf)
    path = best_path(score, np.take_along_axis(picks.time, first, axis=1), -1.0, STRIDE, JUMP)[0]
    return take(first, path, -1).astype(np.int64)


def _before(picks: Picks, origin: Array) -> Array:
    """The cost of the echoes that come before the `origin`, and are not noise."""
    early = exists(picks) & (picks.time < origin[:, None] - 2) & (picks.chance < np.log(NOT_NOISE))
    return -IN_THE_WATER * np.minimum(early.sum(axis=1), 3)


def _reading(
    start: Start, known: Knowledge, origin: Array, variance: Array, surface: Array, prior: Any
) -> Reading:
    setup = Setup(origin, variance, surface, np.nan, known.crossing, *known.wall_gate, known.nominal, 0.0)
    mode = "immersion" if (surface >= 0).any() else "contact"
    return Reading(
        "tofd" if known.crossing else mode, start, setup, prior + start.prior + _before(start.picks, origin)
    )


def is_unusual(values: Array) -> Array:
    """Where an echo's level, or the logarithm of its width, is unlike that elsewhere along the scan."""
    if not np.isfinite(values).any():
        return np.zeros(len(values), bool)
    off = np.abs(values - np.nanmedian(values))
    return off > max(UNLIKE, 5 * np.nanmedian(off))


def _with_surface(start: Start, known: Knowledge, track: Array) -> Reading:
    picks = start.picks
    time, variance = take(picks.time, track), take(picks.error, track, 1.0)
    merged = is_unusual(take(picks.level, track)) | is_unusual(np.log(take(picks.width, track)))
    origin = filled(np.where(merged, np.nan, time))
    faint = (variance > 2 * JITTER**2) & ~take(picks.clipped, track, 0).astype(bool)
    origin = np.where(faint, ndimage.median_filter(origin, 5, mode="nearest"), origin)
    gain = -np.log(len(picks.floor) / picks.rate) - take(picks.chance, track, 0)
    gain += all_along(len(track))
    if not known.crossing:  # the surface is the strongest echo, or nearly; and it stands off the probe
        top = np.where(exists(picks), picks.level, -np.inf).max(axis=1)
        level = take(picks.level, track, 0)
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
    near = exists(picks)[some] & (early > low) & (early < np.minimum(high, path[some, None] / 2))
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


def without_surface(
    start: Start, known: Knowledge, origin: float, deviation: float, chance: float
) -> Reading:
    """The sound enters at the `origin`, give or take so many microseconds."""
    count, variance = len(start.picks.number), (deviation * known.microsecond) ** 2
    return _reading(
        start, known, np.full(count, origin), np.full(count, variance), np.full(count, -1), np.log(chance)
    )


def readings_of(start: Start, known: Knowledge) -> Iterator[Reading]:
    """Every way in which the sound may enter the part."""
    picks, microsecond = start.picks, known.microsecond
    tracks = [] if known.mode == "contact" else list(_tracks(picks, known))
    if known.crossing and tracks:
        first = _first_arrival(picks, known)
        if np.mean(first >= 0) >= COVERAGE and np.mean((first >= 0) & (first != tracks[-1])) > 0.1:
            tracks.append(first)
    if known.delay is None or not known.crossing:
        for track in tracks:
            yield from _with_repeats(_with_surface(start, known, track), known)
    if known.mode == "immersion" and tracks:
        return
    if known.delay is not None:
        yield without_surface(start, known, known.delay + known.crossing, WOBBLE, 1.0)
    elif known.crossing:
        yield without_surface(start, known, known.crossing, WOBBLE, 0.01)
    else:
        # Most probes have no delay to speak of, or a wear plate's; some have a long line, or an offset clock.
        yield without_surface(start, known, start.transmit, WOBBLE, 0.4)
        yield without_surface(start, known, start.transmit + 0.7 * microsecond, 0.5, 0.4)
        if (several := picks.number >= 2).any():
            strongest = np.argsort(-np.where(exists(picks), picks.level, -np.inf), axis=1)[:, :2]
            one, other = np.sort(np.take_along_axis(picks.time, strongest, axis=1)[several]).T
            origin = float(np.median(2 * one - other))
            if 1 < (delay := (origin - start.transmit) / microsecond) < LONGEST_DELAY:
                # A probe that hears its own pulse would hear the end of its delay line too.
                density = (0.05 if start.seen else 0.2) / (delay * np.log(LONGEST_DELAY))
                yield without_surface(start, known, origin, WOBBLE, 2.5 * WOBBLE * density)
