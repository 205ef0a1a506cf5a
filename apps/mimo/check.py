"""The check of a channel estimate: its error on left-out pilots, beside that of linear interpolation."""

from collections.abc import Sequence

import numpy as np

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.operators.notices import concern, note
from sparsense.recovery.wiener.comb import GRATING_LOBE
from sparsense.recovery.wiener.solve import RIPPLE, Wiener

from .estimate import Estimate
from .pattern import Pattern
from .screening import BEHIND, FEWEST

# We are behind linear interpolation by so many standard errors, or not at all.
SURE = 2.0
# An estimate whose error has more than this share of the channel's power is of little use.
USELESS = 0.6
# Tones that were not used may be predicted so many times worse than expected.
SURPRISE = 10.0
# Runs of tones that a line lists.
LISTED = 6


def left_out_figures(values: Array, ours: Array, linear: Array) -> Array:
    """Both methods' squared errors over the pilots' power, and the standard error of `BEHIND`'s margin."""
    ours, linear = (squared(errors).sum(axis=(0, 1, 2)) / squared(values).sum() for errors in (ours, linear))
    if len(ours) < FEWEST / 2:
        return np.full(3, np.nan)
    return np.array([ours.sum(), linear.sum(), np.std(ours - BEHIND * linear) * np.sqrt(len(ours))])


def is_late(pattern: Pattern, fit: Wiener) -> bool:
    """Whether the strongest path lies over half the pilots' period late, with little power well before it."""
    gap = np.median(np.diff(pattern.comb.tones)) if len(pattern.comb.tones) > 1 else 1
    periods = fit.delays * gap / (2 * np.pi)
    late = periods[np.argmax(fit.power)] > 0.5 and fit.power[periods < 0.25].sum() < 0.1 * fit.power.sum()
    repeats = np.abs(np.mean(np.exp(2j * np.pi * pattern.comb.tones / gap))) > GRATING_LOBE
    return bool(gap > 1 and repeats and np.diff(pattern.offsets).min() < gap and late)


def behind_linear(figures: Array) -> bool:
    return bool(figures[0] > BEHIND * figures[1] + SURE * figures[2] + 1e-6)


def _share(count: int, total: int) -> str:
    return "" if total == 1 else f"in {count} of {total} channels, "


def _spans(numbers: Array, chosen: Array) -> str:
    """The `chosen` among rising tone `numbers`, with neighbours joined."""
    edges = np.flatnonzero(np.diff(np.r_[0, chosen, 0])).reshape(-1, 2)
    words = [f"{numbers[a]}" if b == a + 1 else f"{numbers[a]} to {numbers[b - 1]}" for a, b in edges]
    return ", ".join(words[:LISTED]) + (", ..." if len(words) > LISTED else "")


def _is_useless(estimate: Estimate, symbols: slice, tones: Array) -> bool:
    assert estimate.variance is not None and estimate.repairs is not None
    real = tones[~estimate.repairs.aside[tones]]
    error, known = (
        estimate.variance[:, symbols, :, real].mean(),
        squared(estimate.channel[:, symbols, :, real]).mean(),
    )
    return bool(error > USELESS * (error + known))


def judge(estimates: Sequence[Estimate], observed: Array, offsets: Array) -> str:
    """Tell of repairs and doubts, and return the check. `observed` is (symbol, subcarrier)."""
    checked, total = [e.repairs for e in estimates if e.repairs is not None], len(estimates)
    if not checked:
        return ""
    tones, symbols = np.flatnonzero(observed.any(axis=0)), np.flatnonzero(observed.any(axis=1))
    tones = tones[np.argsort(offsets[tones])]
    aside = np.array([e.aside for e in checked])[:, tones]
    if aside.any():
        usual = aside.sum(axis=0) >= aside.sum(axis=0).max() / 2
        note(
            f"{_share(aside.any(axis=1).sum(), total)}tones that hold no channel were set aside: "
            f"{_spans(offsets[tones], usual)}, counted from the middle one (see set_aside)"
        )
    if stepped := [e.steps for e in checked if e.steps]:
        steps = ", ".join(f"{np.degrees(angle):.0f} degrees at tone {tone}" for tone, angle in stepped[0])
        note(
            f"{_share(len(stepped), total)}the phase steps between sub-bands, as by {steps}; that was fitted"
        )
    if behind := sum(behind_linear(e.left_out) for e in checked):
        concern(
            f"{_share(behind, total)}linear interpolation predicts left-out pilots better, so the channel is "
            "not what the model expects; check the order of the tones, or use --method linear"
        )
    if unsure := sum(e.unsure for e in checked):
        concern(
            f"{_share(unsure, total)}some tones may hold junk, but the others cannot tell; mark guard and DC "
            "tones with NaN, or in a variable mask"
        )
    if late := sum(e.late for e in checked):
        concern(
            f"{_share(late, total)}the paths lie over half of the pilots' period late, and could as well be "
            "early, which changes the channel between the pilots; pass --min-delay"
        )
    if useless := sum(_is_useless(e, slice(symbols[0], symbols[-1] + 1), tones) for e in estimates):
        concern(
            f"{_share(useless, total)}the pilots tell less than half of the channel: they are too weak, "
            "or too "
            "far apart for it; use more pilots, or check the order of the axes and tones"
        )
    figures = np.array([e.left_out for e in checked])
    if np.isnan(figures[:, 0]).all():
        return ""
    ours, linear = 10 * np.log10(np.nanmean(figures[:, :2], axis=0) + 1e-30)
    return f"left-out pilots are predicted to {ours:.1f} dB, and by linear interpolation to {linear:.1f} dB"


def judge_held_out(error: Array, expected: Array) -> None:
    """Both are shares of the power of the pilots that were not used, for each channel."""
    if wrong := int(np.sum(error > SURPRISE * (expected + RIPPLE))):
        concern(
            f"{_share(wrong, error.size)}the tones that were not used are far from their estimate, so the "
            "others are too far apart for these delays; lower --every, or pass --min-delay"
        )
