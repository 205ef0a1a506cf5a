"""Tones as cards save them: with junk, with phase steps between sub-bands, and in FFT order."""

from typing import NamedTuple

import numpy as np

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wiener.likelihood import rectangles
from sparsense.recovery.wiener.solve import Wiener, blind_wiener

from .junk import find_junk, other_guard, quiet_runs, suspects

ROUNDS = 8
# Tones that are let back in may raise the noise estimate by this factor.
UNSURE = 1.8
# With fewer pilots nothing can be told from the channel.
FEWEST = 8
# Pilots to either side of a cut that tell whether the band runs on across it.
REACH = 12
# In log likelihood, beside the choice of its place: what a phase step costs.
STEP = 8.0
# Smaller steps, in radians, are left to the filter.
SMALLEST = np.radians(8)
# The tones in a 20 MHz sub-band of 802.11. A step between two pilots lies at such a border, if one is there.
SUB_BAND = 64


class Screened(NamedTuple):
    aside: Array  # (tone,) true where there is no channel
    steps: dict[int, float]  # the phase that is added from each of these tones on
    turns: Array  # (tone,) their product, which is 1 at tone 0
    fit: Wiener  # of the other tones, without the steps
    unsure: bool = False  # whether tones were let back in that raise the noise markedly


def _turns(tones: Array, steps: dict[int, float]) -> Array:
    phases = np.zeros(len(tones))
    for tone, angle in steps.items():
        phases += angle * ((tones >= tone) * 1.0 - (tone <= 0))
    return np.exp(1j * phases)


def _precision(tones: Array, fit: Wiener) -> Array:
    """The inverse covariance at `tones` (..., tone)."""
    lags = tones[..., :, None] - tones[..., None, :]
    return np.linalg.inv(fit.covariance(lags) + fit.noise * np.eye(tones.shape[-1]))


def _commonest(tones: Array, values: Array, mask: Array) -> tuple[Array, Array]:
    """The tones and values of the largest group of rows with the same pilots."""
    rows, columns = max(rectangles(mask), key=lambda block: len(block[0]) * len(block[1]))
    return tones[columns], values[np.ix_(rows, columns)]


def _couplings(tones: Array, values: Array, fit: Wiener) -> Array:
    """For the cut after each pilot, minus the term of the misfit that joins its two sides.

    Its angle is the likeliest phase step there.
    """
    size = min(3 * REACH, len(tones))
    starts = np.unique(np.minimum(np.arange(0, len(tones), REACH), len(tones) - size))
    index = starts[:, None] + np.arange(size)
    windows = values.T[index]
    terms = _precision(tones[index], fit) * (windows.conj() @ windows.mT)
    across = np.cumsum(np.cumsum(terms, axis=1)[..., ::-1], axis=2)[..., ::-1].diagonal(1, 1, 2)
    cuts = np.arange(len(tones) - 1)
    nearest = np.abs(cuts[:, None] + 1 - (starts + size / 2)).argmin(axis=1)
    return -across[nearest, cuts - starts[nearest]]


def _border(before: int, after: int) -> int:
    border = after // SUB_BAND * SUB_BAND
    return int(border if border > before else (before + after + 1) // 2)


def _next_steps(
    tones: Array, values: Array, fit: Wiener, steps: dict[int, float], outlier: float
) -> tuple[dict[int, float], bool]:
    """The `steps` corrected for what `values` still show, and one more if it explains more than an `outlier`.

    Also whether that changes the fit.
    """
    coupling = _couplings(tones, values, fit)
    gains, angles = 2 * (np.abs(coupling) - coupling.real), np.angle(coupling)
    # Rows that are alike count as one. By chance, the median gain is that of half a chi-square.
    scatter = max(1.0, float(np.median(gains)) / 0.23)
    corrected, changed = {}, False
    for tone, angle in steps.items():
        cut = int(np.searchsorted(tones, tone)) - 1
        if 0 <= cut < len(gains) and abs(total := np.angle(np.exp(1j * (angle + angles[cut])))) > SMALLEST:
            corrected[tone] = float(total)
            changed |= bool(gains[cut] > 0.5)
        else:
            changed = True
    inner = np.where(np.abs(angles) > SMALLEST, gains, 0)[
        2:-2
    ]  # a step beside an end cannot be told from junk
    if not changed and inner.max(initial=0) > max(scatter * (np.log(len(tones)) + STEP), outlier):
        cut = 2 + int(np.argmax(inner))
        return corrected | {_border(*tones[cut : cut + 2]): float(angles[cut])}, True
    return corrected if changed else steps, changed


def screen(tones: Array, values: Array, mask: Array, earliest: float | None) -> Screened:
    """Find the junk and the phase steps in `values` (row, tone), which count where `mask` is true."""
    seen, steps = np.flatnonzero(mask.any(axis=0)), dict[int, float]()
    known, aside = mask[:, seen], np.zeros(len(tones), bool)
    if known.sum(axis=1).max() < FEWEST:
        return Screened(aside, steps, _turns(tones, steps), blind_wiener(tones, values, mask, earliest))
    rows = known.sum(axis=0)
    power = squared(values[:, seen] * known).sum(axis=0) / rows
    junk, tried, least = suspects(power), list[bytes](), np.inf
    for attempt in range(ROUNDS):
        if (~junk).sum() < FEWEST / 2 or not power[~junk].any():
            junk = np.zeros(len(seen), bool)
        aside[seen], turns = junk, _turns(tones, steps)
        turned = values / turns if steps else values
        fit = blind_wiener(tones, turned, mask & ~aside, earliest)
        found, misfit = find_junk(
            turned[:, seen], known, junk, fit.mean[:, seen], fit.variance[:, seen], fit.noise
        )
        least = min(least, fit.noise) if tried else np.inf
        result = Screened(aside.copy(), steps, turns, fit, bool(fit.noise > UNSURE * least))
        steps, changed = _next_steps(
            *_commonest(tones, turned, mask & ~aside), fit, steps, misfit[~junk].max()
        )
        if changed:
            continue
        if not tried:
            found |= quiet_runs(power, rows, fit)
        found |= other_guard(tones[seen], found, power, fit)
        tried.append(junk.tobytes())
        if found.tobytes() in tried[:-1] or attempt >= ROUNDS - 2:  # going round in circles: add no more
            found &= junk
        if (found == junk).all():
            break
        junk = found
    return result


def _continuity(tones: Array, values: Array, cut: int, fit: Wiener) -> tuple[float, float]:
    """How much likelier the pilots around `cut` are as one band than as two; and with a phase step there."""
    start, likelihoods = max(cut - REACH, 0), []
    for part in (slice(start, cut), slice(cut, cut + REACH), slice(start, cut + REACH)):
        precision = _precision(tones[part], fit)
        terms = precision * (values[:, part].conj().T @ values[:, part])
        likelihoods.append(len(values) * np.linalg.slogdet(precision)[1] - terms.sum().real)
    coupling = -terms[: cut - start, cut - start :].sum()
    joined = likelihoods[2] - likelihoods[1] - likelihoods[0]
    return joined, joined + 2 * (abs(coupling) - coupling.real)


def in_fft_order(tones: Array, values: Array, mask: Array, screened: Screened) -> bool:
    """Whether the band runs on from its last tone to its first, and has its edges in the middle."""
    size, (tones, values) = len(tones), _commonest(tones, values, mask & ~screened.aside)
    lower = int(np.sum(tones < size % 2))
    if min(lower, len(tones) - lower) < FEWEST / 2:
        return False
    middle, stepped = _continuity(tones, values, lower, screened.fit)
    wider = tones[lower] - tones[lower - 1] - (tones[0] + size - tones[-1])
    guarded = wider > max(np.median(np.diff(tones)), size / SUB_BAND)  # there are guard tones in the middle
    if not guarded and middle > -STEP:
        return False
    shifted = np.r_[tones[lower:] - size, tones[:lower]]
    ends = _continuity(shifted, np.roll(values, -lower, axis=1), len(tones) - lower, screened.fit)[0]
    return bool(ends > (max(stepped - STEP, 0) if guarded else max(stepped, 0) + STEP))
