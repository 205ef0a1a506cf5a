"""The peaks of the envelopes of A-scans, timed between the samples. Times are in periods of the carrier."""

import math
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..loops import any_set, argmax, argmin, nth_largest
from ..runtime import in_threads, inner, leaf, spans

# The most picks in a trace: one bit each in a 64-bit word.
MOST = 60
# A pick exceeds this many times the rms envelope of the noise, which about one peak in a thousand does.
ABOVE_NOISE = 3.0
# An echo is timed midway between where it passes this share of its height.
# A peak that does not dip below it towards a higher one is part of that.
FLANK = 0.75
# A clipped echo's ringing stretches its plateau, so it is timed at most this many periods after its rise.
RISE = 1.0
# In periods: how far echoes stray from a model's times, since pulses change as they travel; and if clipped.
JITTER, CLIPPED_JITTER = 0.08, 0.25
# The noise is measured over so many periods, and the crowding of picks over so many.
NOISE_PERIODS, CROWD_PERIODS = 40, 16
# Flaws expected in a trace for each neper of height. Few are as strong as its strongest echo.
FLAW_RATE, STRONG_FLAW_RATE = 0.15, 0.03
# A peak under this share of an echo that follows within so many periods is the foot of that one.
FOOT, FOOT_PERIODS = 0.05, 2.0
# Ripples in a period of an echo's tail.
RIPPLE_RATE = 1.0


class Picks(NamedTuple):
    """Arrays (trace, pick), in order of time, of which a `number` (trace) are used."""

    number: Array
    time: Array
    level: Array  # the natural logarithm of the height
    phase: Array
    width: Array  # half of that between the flanks
    error: Array  # the variance of the time
    chance: Array  # the log density, in time and level, of such a pick that belongs to no wall
    clipped: Array
    floor: Array  # (sample,): the least level of a pick
    start: float  # the time of the first sample
    rate: float  # samples in a period


def noise_level(envelope: Array, period: float) -> Array:
    """The rms envelope of noise and grain along the time of `envelope` (trace, time), between the echoes."""
    rows = envelope[:: 1 + len(envelope) // 64]
    size = rows.shape[1]
    length = min(size, round(period * max(NOISE_PERIODS / np.sqrt(len(rows)), NOISE_PERIODS / 4)) * 2)
    starts = np.linspace(0, size - length, 1 + 3 * (size - length) // length + (size > length)).astype(int)
    levels = np.array([rayleigh_level(rows[:, start : start + length]) for start in starts])
    return np.maximum(np.interp(np.arange(size), starts + length / 2, levels), 1e-4 * envelope.max())


def rayleigh_level(values: Array) -> float:
    """The rms of the Rayleigh law that the lower of `values` follow, whatever echoes lie above them."""
    ordered = np.sort(values, axis=None)
    level = ordered[len(ordered) // 4] / np.sqrt(np.log(4 / 3))
    for _ in range(6):  # the median of those under twice the rms, which are 98% of such a law
        level = ordered[
            int(0.509 * np.searchsorted(ordered, 2 * level, "right")) - (len(ordered) == 1)
        ] / np.sqrt(np.log(2))
    return float(level)


@inner
def _flank(envelope: Array, clipped: Array, peak: int, step: int) -> float:
    """Where the envelope falls through the flank's level; -1 if it first rises above the peak.

    Amid clipped samples, a dip says nothing.
    """
    level, at = FLANK * envelope[peak], peak
    while 0 <= at + step < len(envelope):
        beyond = envelope[at + step]
        if beyond > envelope[peak] or (beyond == envelope[peak] and step < 0):
            return -1.0
        low = at + step
        if beyond < level and not (any_set(clipped, low - 3, low) and any_set(clipped, low + 1, low + 4)):
            return at + step * max(envelope[at] - level, 0.0) / (max(envelope[at], level) - beyond)
        at += step
    return -1.0


@leaf
def _pick(
    signal: Array,
    envelope: Array,
    clipped: Array,
    floor: Array,
    noise: Array,
    picks: Picks,
    first: int,
    stop: int,
    places: Array,
    scratch: Array,
) -> None:
    size, rate = envelope.shape[1], picks.rate
    heights, left, right = scratch[0], scratch[1], scratch[2]
    for trace in range(first, stop):
        row, cuts, found = envelope[trace], clipped[trace], 0
        for at in range(1, size - 1):
            if row[at] > floor[at] and row[at - 1] < row[at] >= row[at + 1]:
                for edges, step in ((left, -1), (right, 1)):
                    edges[found] = _flank(row, cuts, at, step)
                foot = row[at] < FOOT * row[at + argmax(row[at : at + int(FOOT_PERIODS * rate)])]
                if left[found] >= 0 and right[found] >= 0 and not foot:
                    places[found], heights[found] = at, row[at]
                    found += 1
        least = nth_largest(heights[:found], MOST + 1) if found > MOST else 0.0
        count = before = 0
        for index in range(found):
            if heights[index] <= least:
                continue
            at, width = places[index], (right[index] - left[index]) / (2 * rate)
            cut = any_set(cuts, int(left[index]), int(right[index]) + 2)
            centre = left[index] + rate * (min(width, RISE) if cut else width)
            value = signal[trace, round(centre)]
            picks.time[trace, count], picks.level[trace, count] = picks.start + centre / rate, np.log(row[at])
            picks.phase[trace, count] = (
                math.atan2(value.imag, value.real) + 2 * np.pi * (centre - round(centre)) / rate
            )
            picks.width[trace, count], picks.clipped[trace, count] = width, cut
            picks.error[trace, count] = (CLIPPED_JITTER if cut else JITTER) ** 2 + (
                2 * width * noise[at] / row[at]
            ) ** 2
            ratio = (row[at] / noise[at]) ** 2
            picks.chance[trace, count] = 2 * ratio * np.sqrt(ratio) * np.exp(-ratio / 1.3)
            if count:  # a ripple on the tail of the pick before has no deep dip between them
                dip = row[before + argmin(row[before:at])] / row[at] * (row[before] > row[at])
                picks.chance[trace, count] += RIPPLE_RATE * dip**3
            before = at
            count += 1
        picks.number[trace] = count
        times, levels = picks.time[trace, :count], picks.level[trace, :count]
        for index in range(count):
            crowd = 0
            for other in range(count):
                crowd += (
                    abs(times[other] - times[index]) < CROWD_PERIODS / 2
                    and abs(levels[other] - levels[index]) < 0.7
                )
            flaws = min(FLAW_RATE, STRONG_FLAW_RATE * np.exp(levels[argmax(levels)] - levels[index]))
            density = (
                picks.chance[trace, index] + flaws * rate / size + 0.2 * (crowd - 1) / (1.4 * CROWD_PERIODS)
            )
            picks.chance[trace, index] = np.log(density)


def find_picks(signal: Array, clipped: Array, period: float, start: float, ringing: Array) -> Picks:
    """Pick the analytic `signal` (trace, time), whose first sample is at `start` periods.

    `ringing` (time) is the least height of an echo while the transmitter rings.
    """
    envelope = np.abs(signal)
    noise = noise_level(envelope, period)
    floor, shape = np.maximum(ABOVE_NOISE * noise, ringing), (len(signal), MOST)
    time, level, phase, width, error, chance = np.zeros((6, *shape))
    number, cut = np.zeros(len(signal), np.int64), np.zeros(shape, bool)
    picks = Picks(number, time, level, phase, width, error, chance, cut, np.log(floor), start, period)

    def pick(part: slice) -> None:
        scratch = np.empty(len(floor), np.int64), np.empty((3, len(floor)))
        _pick(signal, envelope, clipped, floor, noise, picks, part.start, part.stop, *scratch)

    in_threads(pick, spans(len(signal), 1024))
    return picks


def of_traces(picks: Picks, traces: Array) -> Picks:
    return picks._replace(**{name: getattr(picks, name)[traces] for name in Picks._fields[:8]})
