"""The most probable reading of the tones: which hold junk, and where the phase steps."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wiener.solve import Wiener, blind_wiener

from .guards import WIDEST_GUARD, Band
from .junk import find_junk, quiet_runs, silences, suspects
from .steps import STEP, commonest_rows, next_steps, phase_turns

ROUNDS = 8
# With fewer pilots nothing can be told from the channel.
FEWEST = 8
# An estimate is behind another if its error is larger by this factor, 1 dB.
BEHIND = 10**0.1
# A reading is unsure if it is behind the true one with more than this probability.
UNSURE = 0.05


class Screened(NamedTuple):
    aside: Array  # (tone,) true where there is no channel
    steps: dict[int, float]  # the phase that is added from each of these tones on
    turns: Array  # (tone,) their product, which is 1 at tone 0
    fit: Wiener  # of the other tones, without the steps
    unsure: bool = False  # whether other tones may well be the junk, and that matters


class _Pilots:
    """`values` (row, tone), which count where `mask` is true. Junk is listed for the `seen` tones."""

    def __init__(self, tones: Array, values: Array, mask: Array, earliest: float | None) -> None:
        self.tones, self.values, self.mask, self.earliest = tones, values, mask, earliest
        self.seen = np.flatnonzero(mask.any(axis=0))
        self.band = Band(tones[self.seen], np.ptp(tones) + 1, mask[:, self.seen])
        self.rows = self.band.mask.sum(axis=0)
        self.power = squared(values[:, self.seen] * self.band.mask).sum(axis=0) / self.rows

    def read(self, junk: Array, steps: dict[int, float]) -> Screened:
        aside = np.zeros(len(self.tones), bool)
        aside[self.seen] = junk
        turns = phase_turns(self.tones, steps)
        turned = self.values / turns if steps else self.values
        fit = blind_wiener(self.tones, turned, self.mask & ~aside, self.earliest)
        return Screened(aside, steps, turns, fit)

    def turned(self, reading: Screened) -> Array:
        """The values at the tones that are seen, without the phase steps."""
        return self.values[:, self.seen] / reading.turns[self.seen]

    def log_probability(self, reading: Screened) -> float:
        steps = len(reading.steps) * (np.log(len(self.seen)) + STEP)
        return self.band.log_probability(self.turned(reading), reading.aside[self.seen], reading.fit) - steps


def _without_misfits(pilots: _Pilots, junk: Array) -> Screened:
    """From a guess of the `junk`, set aside what contradicts the latest fit and fit phase steps, in turns."""
    seen, known, power = pilots.seen, pilots.band.mask, pilots.power
    steps: dict[int, float] = {}
    tried: list[bytes] = []
    for attempt in range(ROUNDS):
        if (~junk).sum() < FEWEST / 2 or not power[~junk].any():
            junk = np.zeros(len(seen), bool)
        reading = pilots.read(junk, steps)
        turned, fit = pilots.turned(reading), reading.fit
        found, misfit = find_junk(turned, known, junk, fit.mean[:, seen], fit.variance[:, seen], fit.noise)
        commonest = commonest_rows(pilots.tones[seen], turned, known & ~junk)
        steps, changed = next_steps(*commonest, fit, steps, misfit[~junk].max())
        if changed:
            continue
        if not tried:
            found |= quiet_runs(power, pilots.rows, fit)
        if found.tobytes() in tried or attempt >= ROUNDS - 2:  # going round in circles: add no more
            found &= junk
        if (found == junk).all():
            break
        tried.append(junk.tobytes())
        junk = found
    return reading


def _is_behind(reading: Screened, truth: Screened, rows: Array) -> bool:
    """Whether `reading` is `BEHIND` in the `rows` with pilots, if the other one is the `truth`."""
    real = np.ix_(rows, ~truth.aside & ~reading.aside)
    distance = squared((truth.fit.mean - reading.fit.mean)[real]).sum()
    return bool(distance > (BEHIND - 1) * truth.fit.variance[real].sum())


def _with_likeliest_guards(pilots: _Pilots, first: Screened) -> Screened:
    """The most probable of the `first` reading and those with other guards, each with a fit of its own.

    Junk that is about as strong as the channel raises the noise of a fit, and then does not contradict it.
    """
    seen, values = pilots.seen, pilots.turned(first)
    best, readings = first, [first]
    probabilities: list[float] = []
    for _ in range(ROUNDS):
        rivals = pilots.band.rivals(values, best.aside[seen], best.fit)
        new = [junk for junk in rivals if all((junk != old.aside[seen]).any() for old in readings)]
        if not new or (~new[0]).sum() < FEWEST / 2:
            break
        readings.append(pilots.read(new[0], first.steps))
        probabilities += map(pilots.log_probability, readings[len(probabilities) :])
        best = readings[int(np.argmax(probabilities))]
    if len(readings) == 1:
        return first
    rows = np.flatnonzero(pilots.mask.any(axis=1))
    behind = [_is_behind(best, other, rows) for other in readings]
    return best._replace(unsure=bool(softmax(probabilities) @ behind > UNSURE))


def screen(tones: Array, values: Array, mask: Array, earliest: float | None) -> Screened:
    """Find the junk and the phase steps in `values` (row, tone), which count where `mask` is true."""
    pilots = _Pilots(tones, values, mask, earliest)
    if mask.sum(axis=1).max() < FEWEST:
        return pilots.read(np.zeros(len(pilots.seen), bool), {})
    reading = _without_misfits(pilots, suspects(pilots.power))
    # A wide empty sub-band spoils the first fit, so that one has to start without it.
    length = max(int(WIDEST_GUARD * len(pilots.seen)), FEWEST)
    silent = silences(pilots.power, length)
    if (silent & ~reading.aside[pilots.seen]).sum() > length:
        other = _without_misfits(pilots, suspects(pilots.power) | silent)
        reading = max(reading, other, key=pilots.log_probability)
    return _with_likeliest_guards(pilots, reading)
