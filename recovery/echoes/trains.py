"""Echo trains: how well a wall explains the picks of an A-scan, and the best walls along a scan.

A score is a log-likelihood ratio, as in multiple-hypothesis tracking: each pick that the wall predicts gains
its density under the wall over its density by chance, and each echo that should show and does not costs its
chance of being missed. A Kalman filter on (origin, round trip) sharpens the prediction from echo to echo.
Times are in periods.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..loops import argmax, argmin, nth_largest
from ..runtime import in_threads, inner, leaf, spans
from .picks import Picks

# Walls that are kept for each trace, and the strongest picks that are tried as their first echo.
KEPT, TRIED = 8, 10
# Echoes closer than this merge.
SHORTEST_TRIP = 1.2
# A pulse's own ripples come this close, and look like a train. A shorter trip's repeats count for less.
RIPPLES = 3.0
# In nepers, as (mean, deviation): from one echo of a train to the next, at first and once the decay is known;
# and from the surface to the back wall, which steel in water puts 20 dB lower and TOFD higher.
DECAY, STEADY_DECAY = (-0.6, 0.6), 0.3
BACK_WALL, TOFD_BACK_WALL = (-1.6, 1.1), (0.7, 1.1)
# A repeat that tops the echo before it by over twice so many nepers is less likely, by e for each such step.
GROWTH = 0.1
# An echo that explains nothing and tops the back wall makes that less likely, by e for so many nepers.
OUTSHONE = 0.5
# The chance that an echo is absent although it should top the noise: a repeat, and a path outside the wall.
ABSENT, OFTEN_ABSENT = 0.1, 0.4
# Shear speed over pressure speed: from aluminium to steel.
SHEAR = 0.47, 0.57
# The variance of the time of a surface's repeat, whose flanks are often clipped.
REPEAT_VARIANCE = 0.5
# No probe stands nearer than this many periods of water, there and back.
SHORTEST_WATER = 12.0
# A jump in the wall costs this much, where a smooth one moves by STRIDE periods from trace to trace.
JUMP, STRIDE = 6.0, 0.3


class Setup(NamedTuple):
    """One way to read a scan. Arrays have an entry for each trace."""

    origin: Array  # when the sound enters the part; in TOFD, when the lateral wave arrives
    variance: Array  # of that
    surface: Array  # the pick that marks it, or -1
    face: float  # when the sound leaves the probe's face, if the surface's echo returns from there; else NaN
    crossing: float  # the time of the lateral wave between TOFD probes; else 0
    earliest: float  # of the first back-wall echo
    latest: float
    nominal: float  # the time from the origin to the back wall of the drawing; else NaN
    shared: float  # the most that a back-wall echo gains where it coincides with a repeat of the surface


class Walls(NamedTuple):
    """The best walls (trace, KEPT), in no order. Unused places score minus infinity."""

    score: Array
    trip: Array  # from the origin to the first back-wall echo
    origin: Array
    echoes: Array  # how many were seen
    first: Array  # the pick of the first of those
    used: Array  # a bit for each pick that the wall and the surface explain


@inner
def _log_normal(miss: float, variance: float) -> float:
    """With one case in ten from a law three times as wide."""
    square = miss * miss / variance
    return math.log(
        (0.9 * math.exp(-square / 2) + 0.1 / 3 * math.exp(-square / 18)) / math.sqrt(2 * math.pi * variance)
        + 1e-30
    )


@inner
def _log_phase(turn: float) -> float:
    """Over a uniform phase: half of all echoes keep theirs to about half a radian."""
    return math.log(0.5 + 2.5 * math.exp(4 * (math.cos(turn) - 1)))


@inner
def _match(
    picks: Picks,
    trace: int,
    used: int,
    time: float,
    variance: float,
    level: float,
    spread: float,
    phase: float,
    absent: float,
) -> tuple[float, int]:
    """The gain of a predicted echo, and the pick that it takes or -1. `phase` may be NaN."""
    at = (time - picks.start) * picks.rate
    if not 0 <= at < len(picks.floor) - picks.rate:
        return 0.0, -1
    unseen = 0.5 * math.erfc((level - picks.floor[int(at)] - 0.3) / (spread * math.sqrt(2)))
    best, chosen, hidden = -np.inf, -1, False
    for index in range(picks.number[trace]):
        miss, total = picks.time[trace, index] - time, variance + picks.error[trace, index]
        if miss > 4 and miss * miss > 36 * total:
            break
        above = picks.level[trace, index] - level
        if above > -0.7 and abs(miss) < picks.width[trace, index] * (2.5 + 0.5 * max(above, 0.0)):
            hidden |= above > 0.7 or used >> index & 1 == 1
        if miss * miss < 36 * total and not used >> index & 1:
            gain = _log_normal(miss, total) - picks.chance[trace, index]
            gain += _log_normal(max(above, 0.0) if picks.clipped[trace, index] else above, spread**2)
            gain += 0.0 if math.isnan(phase) else _log_phase(picks.phase[trace, index] - phase)
            if gain > best:
                best, chosen = gain, index
    missing = 0.0 if hidden else math.log(max(unseen, absent))
    return (best, chosen) if best > missing else (missing, -1)


@inner
def _repeats(
    picks: Picks, trace: int, used: int, first: int, order: int, origin: float, variance: float, absent: float
) -> tuple[float, int, float, float, int]:
    """Follow the train whose echo number `order` is the pick `first`.

    Returns the gain of the later echoes, the picks now used, the origin, the round trip, and the echoes seen.
    """
    trip, noise = (picks.time[trace, first] - origin) / order, picks.error[trace, first]
    p00, p01, p11 = variance, -variance / order, (variance + noise) / order**2
    level, phase, cut = picks.level[trace, first], picks.phase[trace, first], picks.clipped[trace, first]
    decay, spread = DECAY
    total, seen, gap, absences = 0.0, 1, 1, 0
    used |= 1 << first
    end = picks.start + len(picks.floor) / picks.rate
    while gap <= 3 and absences < 2 and origin + (order + gap) * trip < end:
        k = order + gap
        a, b = p00 + k * p01, p01 + k * p11
        expected = origin + k * trip
        chance = absent if absences == 0 else 0.7
        gain, index = _match(
            picks,
            trace,
            used,
            expected,
            a + k * b,
            level + gap * decay,
            spread * math.sqrt(gap),
            phase,
            chance,
        )
        total += gain
        if index < 0:
            gap, absences = gap + 1, absences + (gain < 0)
            continue
        miss, scale = picks.time[trace, index] - expected, a + k * b + picks.error[trace, index]
        scale = max(scale, miss * miss / 4)  # an outlier moves the fit little
        origin, trip = origin + a * miss / scale, trip + b * miss / scale
        p00, p01, p11 = p00 - a * a / scale, p01 - a * b / scale, p11 - b * b / scale
        if not cut:
            total -= max(picks.level[trace, index] - level - 2 * GROWTH, 0.0) / GROWTH
            fall = min((picks.level[trace, index] - level) / gap, 0.0)
            decay, spread = fall if spread > STEADY_DECAY else (decay + fall) / 2, STEADY_DECAY
        level, phase, cut = picks.level[trace, index], picks.phase[trace, index], picks.clipped[trace, index]
        used, order, seen, gap, absences = used | 1 << index, k, seen + 1, 1, 0
    return total * min(1.0, trip / RIPPLES) ** 2, used, origin, trip, seen


@leaf
def converted_delay(trip: float, crossing: float, shear: float) -> float:
    """When the back wall's mode-converted echo follows the lateral wave, by Fermat's principle."""
    depth = math.sqrt(trip * (trip + 2 * crossing)) / 2
    low, high = 0.0, crossing / 2
    for _ in range(12):
        leg = (low + high) / 2
        if leg / math.hypot(leg, depth) / shear > (crossing - leg) / math.hypot(crossing - leg, depth):
            high = leg
        else:
            low = leg
    return math.hypot(leg, depth) / shear + math.hypot(crossing - leg, depth) - crossing


@inner
def _surface_repeats(picks: Picks, trace: int, setup: Setup, again: Array) -> tuple[float, int]:
    """The gain of the surface's repeats, and the picks used. `again` gets the repeats' picks."""
    index, total = setup.surface[trace], 0.0
    for number in range(len(again)):
        again[number] = -1
    used = 0 if index < 0 else 1 << index
    path = setup.origin[trace] - setup.face
    if index < 0 or math.isnan(path):
        return total, used
    for number in range(len(again)):
        time, level = picks.time[trace, index], picks.level[trace, index]
        gain, index = _match(
            picks, trace, used, time + path, REPEAT_VARIANCE, level - 1.2, 0.9, np.nan, OFTEN_ABSENT
        )
        total += gain
        if index < 0:
            break
        again[number], used = index, used | 1 << index
    return total, used


@inner
def _first_echo(picks: Picks, trace: int, setup: Setup, first: int, trip: float, used: int) -> float:
    """The gain of the pick that fixes the wall, whose time is free."""
    time, level, surface = picks.time[trace, first], picks.level[trace, first], setup.surface[trace]
    span = len(picks.floor) / picks.rate
    density = 0.5 / math.sqrt(max(time - setup.origin[trace], 1.0) * span)
    if not math.isnan(setup.nominal):  # walls lose metal, and hardly gain it
        thinner = 0.1 if trip < setup.nominal else 1e-5
        density = thinner * density + math.exp(_log_normal(trip - setup.nominal, (0.05 * setup.nominal) ** 2))
    gain, top = math.log(density) - picks.chance[trace, first], level
    for index in range(picks.number[trace]):
        if not used >> index & 1 and picks.time[trace, index] > setup.origin[trace]:
            lead = time - picks.time[trace, index]
            if not -RIPPLES < lead < 0:
                top = max(top, picks.level[trace, index])
            if 0 < lead < 0.7 * RIPPLES and picks.level[trace, index] > level - 0.8:
                gain -= JUMP  # this pick is the second lobe of that one
    gain -= (top - level) / OUTSHONE
    if surface >= 0:
        mean, deviation = TOFD_BACK_WALL if setup.crossing else BACK_WALL
        gain += _log_normal(level - picks.level[trace, surface] - mean, deviation**2)
        gain += _log_phase(picks.phase[trace, first] - picks.phase[trace, surface] + math.pi)
    return gain


@inner
def _lamination(picks: Picks, trace: int, used: int, origin: float, trip: float) -> float:
    """The gain of the strongest reflector within the wall: its repeats, or its echo by way of the wall."""
    strongest: Any = np.int64(-1)
    for index in range(picks.number[trace]):
        within = SHORTEST_TRIP < picks.time[trace, index] - origin < trip
        if (
            within
            and not used >> index & 1
            and (strongest < 0 or picks.level[trace, index] > picks.level[trace, strongest])
        ):
            strongest = index
    if strongest < 0:
        return 0.0
    order: Any = np.int64(1)  # a literal would have `_repeats` compiled once more
    gain, used, _, _, _ = _repeats(picks, trace, used, strongest, order, origin, 0.02, OFTEN_ABSENT)
    time, level = picks.time[trace, strongest] + trip, picks.level[trace, strongest]
    by_the_wall = _match(picks, trace, used, time, 1.0, level - 1.0, 0.9, np.nan, 0.8)[0]
    return max(0.0, gain - 1, by_the_wall)


@inner
def _are_hidden(picks: Picks, trace: int, setup: Setup, first: int, order: int) -> bool:
    """Whether the transmitter's or the surface's ringing may cover the echoes before number `order`."""
    origin, surface = setup.origin[trace], setup.surface[trace]
    before = (picks.time[trace, first] - origin) * (order - 1) / order
    if surface >= 0:
        return bool(before < 5 * picks.width[trace, surface])
    at = int((origin + before - picks.start) * picks.rate)
    return bool(at < 0 or picks.floor[at] > picks.level[trace, first] - 0.3)


@inner
def _converted(picks: Picks, trace: int, setup: Setup, first: int, used: int) -> tuple[float, int]:
    """The gain of the TOFD back wall's mode-converted echo, and the picks now used."""
    origin, used = setup.origin[trace], used | 1 << first
    late = converted_delay(picks.time[trace, first] - origin, setup.crossing, SHEAR[0])
    early = converted_delay(picks.time[trace, first] - origin, setup.crossing, SHEAR[1])
    time, variance, level = (
        origin + (early + late) / 2,
        ((late - early) / 2.5) ** 2,
        picks.level[trace, first],
    )
    gain, index = _match(picks, trace, used, time, variance, level - 0.3, 0.9, np.nan, OFTEN_ABSENT)
    return gain, used if index < 0 else used | 1 << index


@inner
def _later_trains(
    picks: Picks, trace: int, again: Array, used: int, below: float, trip: float, seen: int
) -> tuple[float, int]:
    """The gain of the trains that follow the surface's repeats, so far `below` them; and the picks used."""
    total = 0.0
    for surface in again:
        for k in range(1, seen + 2 if surface >= 0 else 0):
            time, level = picks.time[trace, surface] + k * trip, picks.level[trace, surface] - below
            gain, index = _match(picks, trace, used, time, 0.1, level + 0.8 - 0.5 * k, 0.9, np.nan, 0.8)
            total, used = total + gain, used if index < 0 else used | 1 << index
    return total * min(1.0, trip / RIPPLES) ** 2, used


@inner
def _keep(
    walls: Walls, trace: int, score: float, trip: float, origin: float, seen: int, first: int, used: int
) -> None:
    """Enter a wall in place of a worse one of the same trip, or else of the worst."""
    place = argmin(walls.score[trace])
    for other in range(KEPT):
        if abs(walls.trip[trace, other] - trip) < STRIDE:
            place = other
    if score > walls.score[trace, place]:
        walls.score[trace, place], walls.trip[trace, place], walls.origin[trace, place] = score, trip, origin
        walls.echoes[trace, place], walls.first[trace, place], walls.used[trace, place] = seen, first, used


@leaf
def _try_walls(picks: Picks, setup: Setup, walls: Walls, start: int, stop: int, again: Array) -> None:
    for trace in range(start, stop):
        count, surface = picks.number[trace], setup.surface[trace]
        water, repeats = _surface_repeats(picks, trace, setup, again)
        weakest = nth_largest(picks.level[trace, :count], TRIED) if count > TRIED else -np.inf
        for first in range(count):
            time, level = picks.time[trace, first], picks.level[trace, first]
            if level < weakest or first == surface or not setup.earliest <= time <= setup.latest:
                continue
            delay, shared = time - setup.origin[trace], repeats >> first & 1 == 1
            taken = repeats & ~(1 << first)
            for order in range(1, 2 if setup.crossing else 13):
                if delay / order < SHORTEST_TRIP or (
                    order > 1 and not _are_hidden(picks, trace, setup, first, order)
                ):
                    break
                if setup.crossing:
                    score, used = _converted(picks, trace, setup, first, taken)
                    origin, trip, seen = setup.origin[trace], delay, 1 + (used != taken | 1 << first)
                else:
                    origin, variance = setup.origin[trace], setup.variance[trace]
                    score, used, origin, trip, seen = _repeats(
                        picks, trace, taken, first, order, origin, variance, ABSENT
                    )
                if order > 1 and seen < 2:
                    continue
                if surface >= 0:
                    later, used = _later_trains(
                        picks, trace, again, used, picks.level[trace, surface] - level, trip, seen
                    )
                    score += later
                if not setup.crossing:
                    score += _lamination(picks, trace, used, origin, trip)
                gain = _first_echo(picks, trace, setup, first, trip, used)
                score += water + (min(gain, setup.shared) if shared else gain)
                _keep(walls, trace, score, trip, origin, seen, first, used)


def try_walls(picks: Picks, setup: Setup) -> Walls:
    """Score the walls that the strongest picks of each trace could come from."""
    shape = len(picks.number), KEPT
    walls = Walls(np.full(shape, -np.inf), *np.full((2, *shape), np.nan), *np.zeros((3, *shape), np.int64))
    parts = spans(shape[0], 512)
    in_threads(
        lambda part: _try_walls(picks, setup, walls, part.start, part.stop, np.empty(4, np.int64)), parts
    )
    return walls


@leaf
def _viterbi(
    score: Array, place: Array, nothing: float, stride: float, jump: float, totals: Array, before: Array
) -> None:
    """The best total up to each (trace, option), after a row of zeros, and the option `before` it."""
    traces, options = score.shape
    for trace in range(traces):
        previous, total = totals[trace], totals[trace + 1]
        leader = argmax(previous)
        for option in range(options + 1):
            best, source = previous[leader] - jump, leader
            if trace == 0 or option == options:
                if previous[option] >= best:
                    best, source = previous[option], option
            elif score[trace, option] > -np.inf:
                for other in range(options):
                    step = (place[trace, option] - place[trace - 1, other]) / stride
                    if previous[other] - step * step / 2 > best:
                        best, source = previous[other] - step * step / 2, other
            total[option] = best + (nothing if option == options else score[trace, option])
            before[trace, option] = source


@leaf
def _trace_back(before: Array, option: int, path: Array) -> None:
    for trace in range(len(path) - 1, -1, -1):
        path[trace] = -1 if option == before.shape[1] - 1 else option
        option = before[trace, option]


def best_path(score: Array, place: Array, nothing: float, stride: float, jump: float) -> tuple[Array, float]:
    """Viterbi: an index into `score` (trace, option) for each trace, or -1 for none, and the path's total.

    A change of `place` costs as a Gaussian step of deviation `stride`, up to `jump`. None scores `nothing`.
    """
    traces, options = score.shape
    totals, before = np.zeros((traces + 1, options + 1)), np.empty((traces, options + 1), np.int64)
    _viterbi(score, place, nothing, stride, jump, totals, before)
    path = np.empty(traces, np.int64)
    _trace_back(before, totals[-1].argmax(), path)
    return path, float(totals[-1].max())
