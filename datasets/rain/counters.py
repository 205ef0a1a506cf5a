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
    """Each gauge's log-likelihood ratio of a counter from its changes, that from plateaus, and its rises."""
    count = len(runs.values)
    before = np.where(runs.follows, np.roll(runs.value, 1), 0)
    wavers = (np.abs(runs.value - before) < WAVER) & (before > 20 * WAVER)
    changed = (before > 0) & ~wavers
    kind = np.select([runs.value > before, runs.value < before / 2], [0, 1], 2)[changed]
    changes = np.bincount(runs.station[changed], np.log(COUNTER_CHANGES / RAIN_CHANGES)[kind], count)
    # One plateau alone is no proof, since a stuck gauge has one too.
    plateaus = np.bincount(runs.station, np.minimum(runs.surprise(neighbours, alike=True), EVIDENCE), count)
    return changes, plateaus, np.bincount(runs.station[(before > 0) & (runs.value > before)], minlength=count)


def _stands_out(values: Array, neighbours: Array, sound: Array) -> Array:
    """Which gauges show far more rain than most of their neighbours, and than the `sound` ones among them."""
    totals = np.nansum(values, axis=1)
    beside = np.ma.array(totals[neighbours], mask=~sound[neighbours])
    usual = np.ma.median(beside, axis=1).filled(np.median(totals[sound]))
    return totals > APART * np.maximum(usual, np.median(totals[neighbours], axis=1))


def find_counters(runs: Runs, neighbours: Array) -> Array:
    """Which gauges are counters, by the likelihood ratio of how their readings rise, stay and fall.

    Rain falls off as often as it rises, and seldom repeats a reading. A counter stays up when the rain ends.
    """
    changes, plateaus, rises = _evidence(runs, neighbours)
    evidence = changes + plateaus
    likely, sound = (rises > 0) & (evidence > 0), evidence < 0
    if sound.sum() > likely.sum() / 10:
        proven = likely & (plateaus > EVIDENCE / 2) & (evidence > EVIDENCE)
        suspect = proven | (likely & (changes * runs.weight + plateaus > EVIDENCE / 2))
        if proven.sum() > sound.sum() / 5 or not suspect.any():  # common enough to trust a suspicion
            return suspect
        return proven | (suspect & _stands_out(runs.values, neighbours, sound))
    wet = (runs.values > 0).any(axis=1)
    if evidence[likely].sum() < 2 * EVIDENCE:
        if (idle := (rises == 0) & (plateaus >= EVIDENCE)).sum() > max(2, wet.sum() / 4):
            concern(
                f"{idle.sum()} gauges each keep one reading, as running totals do in dry weather, and may "
                "be taken for steady rain; pass a period in which the rain begins or ends"
            )
        return np.zeros_like(likely)
    # In a network of counters, those that saw too little rain to tell are counters too.
    counters = ~sound & wet
    if plateaus[likely].sum() > max(EVIDENCE, changes[likely].sum() / 5):
        return counters
    lasting = np.median(changes[likely]) * runs.weight > EVIDENCE
    concern(
        "the readings hardly ever fall, which fits running totals but also rain that sets in; they were "
        f"taken as {'running totals' if lasting else 'the rain of each step'}; pass a period in which "
        "the rain ends"
    )
    return counters & lasting


def _glitches(total: Array) -> Array:
    """Single readings that are out of line, after which the counter goes on where it was."""
    before, middle, after = total[:-2], total[1:-1], total[2:]
    goes_on = (before <= after) & (after - before < before / APART)
    odd = np.zeros(len(total), bool)
    odd[1:-1] = goes_on & ((middle < before - WAVER) | (middle > after + WAVER))
    return odd


def _falls(total: Array) -> Array:
    drop = -np.diff(total, prepend=total[0])
    return (drop > WAVER) | ((drop > 0) & (total <= drop))


def _timed_resets(total: Array, seconds: Array) -> Array | None:
    """The first readings of each day or hour, if it falls only there. Heavy rain can hide a fall."""
    last = np.roll(seconds, 1)[_falls(total)]
    for period in (DAY, HOUR):
        if len(last) >= 3 and len(np.unique(last % period)) == 1:
            return np.diff((seconds - last[0] - 1) // period, prepend=0) != 0
    return None


def increments(total: Array, seconds: Array) -> tuple[Array, Array]:
    """Which of a counter's known readings `total` at `seconds` are in line, and the rain up to each of those.

    That is NaN for the first, unless it is zero, and after a reset to a level above zero.
    """
    level = total.astype(np.float64).round(4)
    sound, resets = np.ones(len(level), bool), _timed_resets(level, seconds)
    if resets is None:
        sound = ~_glitches(level)
        level = level[sound]
        resets = _falls(level)
    resets[0] = True
    stretches = np.split(level, np.flatnonzero(resets)[1:])
    gained = np.diff(np.concatenate([np.maximum.accumulate(one) for one in stretches]), prepend=0).round(4)
    from_zero = level <= APART * gained[~resets].max(initial=0)
    from_zero[0] = level[0] == 0
    return sound, np.where(resets, np.where(from_zero, level, np.nan), gained)


def tell_counters(names: Sequence[str]) -> None:
    if names:
        note(f"{len(names)} gauge(s) report a running total, which was differenced: {listed(sorted(names))}")
