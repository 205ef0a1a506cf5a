"""Gauges that report a running total: telling them from the others, and differencing them."""

from collections.abc import Sequence

import numpy as np

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern, note

from ..formats.cells import listed
from ..formats.missing import APART
from .runs import EVIDENCE, FINEST_TIP, Runs

# Of the changes of a wet reading, the shares that are a rise, a fall to under half, and a lesser fall.
# Those of rain are of the gauges of Emilia-Romagna. A counter falls when it is reset, and hardly otherwise.
RAIN_CHANGES = np.array([0.28, 0.57, 0.15])
COUNTER_CHANGES = np.array([0.9, 0.1, 0.001])
# In mm: a weighing gauge's total wavers by this much with wind and warmth.
WAVER = 2.5 * FINEST_TIP
# What a counter gains in a gap of up to this many steps is shared among them; in a longer one it is lost.
BRIDGED = 3
HOUR, DAY = 3600, 86_400
COUNTER = "counter"


def _evidence(runs: Runs, neighbours: Array) -> tuple[Array, Array, Array]:
    """For each gauge, the log-likelihood ratios of a counter from its changes and its plateaus; and its rises."""
    count = len(runs.values)
    before = np.where(runs.follows, np.roll(runs.value, 1), 0)
    wavers = (np.abs(runs.value - before) < WAVER) & (before > 20 * WAVER)
    changed = (before > 0) & ~wavers
    kind = np.select([runs.value > before, runs.value < before / 2], [0, 1], 2)[changed]
    changes = np.bincount(runs.station[changed], np.log(COUNTER_CHANGES / RAIN_CHANGES)[kind], count)
    # One plateau alone is no proof, since a stuck gauge has one too.
    plateaus = np.bincount(runs.station, np.minimum(runs.surprise(neighbours, alike=True), EVIDENCE), count)
    return changes, plateaus, np.bincount(runs.station[(before > 0) & (runs.value > before)], minlength=count)


def find_counters(runs: Runs, neighbours: Array) -> Array:
    """Which gauges are counters, by the likelihood ratio of how their readings rise, stay and fall.

    Rain falls off as often as it rises, and seldom repeats a reading. A counter stays up when the rain ends.
    """
    changes, plateaus, rises = _evidence(runs, neighbours)
    evidence, totals = changes + plateaus, np.nansum(runs.values, axis=1)
    likely, sound = (rises > 0) & (evidence > 0), evidence < 0
    if sound.sum() > likely.sum() / 10:
        # Among sound gauges, a counter also shows far more rain than they do.
        if not (likely := likely & (evidence > EVIDENCE / 2)).any():
            return likely
        beside = np.ma.median(np.ma.array(totals[neighbours], mask=~sound[neighbours]), axis=1)
        return likely & (totals > APART * beside.filled(np.median(totals[sound])))
    # In a network of counters, those that saw too little rain to tell are counters too.
    counters = ~sound & (totals > 0) & (evidence[likely].sum() > EVIDENCE * np.sqrt(1 + likely.sum()))
    if counters.any() and plateaus[likely].sum() < changes[likely].sum() / 2:
        lasting = np.median(changes[likely]) > EVIDENCE
        concern(
            "the readings rise and hardly ever fall, as running totals do, but also rain that sets in; they were "
            f"taken as {'running totals' if lasting else 'the rain of each step'}; pass a period in which the rain ends"
        )
        return counters & lasting
    return counters


def _glitches(total: Array) -> Array:
    """Single readings that are out of line, after which the counter goes on where it was."""
    before, middle, after = total[:-2], total[1:-1], total[2:]
    goes_on = (before <= after) & (after - before < before / APART)
    odd = np.zeros(len(total), bool)
    odd[1:-1] = goes_on & ((middle < before - WAVER) | (middle > after + WAVER))
    return odd


def _resets(total: Array, seconds: Array) -> Array:
    """Which readings are the first after a reset. One that comes by the clock may hide in heavy rain."""
    drop = -np.diff(total, prepend=total[0])
    falls = (drop > WAVER) | ((drop > 0) & (total <= drop))
    for period in (DAY, HOUR):
        phases = np.unique(np.roll(seconds, 1)[falls] % period)
        if falls.sum() >= 3 and len(phases) == 1:
            return np.diff((seconds - phases[0] - 1) // period, prepend=0) != 0
    return falls


def increments(total: Array, seconds: Array) -> Array:
    """The rain between a counter's readings `total`, which are known and were taken at `seconds`.

    The first is unknown unless it is zero. So is a reading that is out of line; the next one has its rain.
    """
    rain, sound = np.full(len(total), np.nan), ~_glitches(total)
    level = total[sound].astype(np.float64).round(4)
    resets = _resets(level, seconds[sound])
    resets[0] = True
    highest = np.concatenate(
        [np.maximum.accumulate(part) for part in np.split(level, np.flatnonzero(resets)[1:])]
    )
    gained = np.diff(highest, prepend=0).round(4)
    # After a reset the reading is the rain since, unless the gauge was not emptied to zero.
    from_zero = level <= APART * gained[~resets].max(initial=0)
    from_zero[0] = level[0] == 0
    rain[sound] = np.where(resets, np.where(from_zero, level, np.nan), gained)
    return rain


def tell_counters(names: Sequence[str]) -> None:
    if names:
        note(f"{len(names)} gauge(s) report a running total, which was differenced: {listed(sorted(names))}")
