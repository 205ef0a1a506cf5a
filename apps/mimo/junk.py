"""Tones that carry no channel: guards and DC that hold noise, and spurs.

Each tone is compared with what the others predict for it, and runs of tones are labelled by the Viterbi
algorithm. Powers alone only propose tones, so that junk does not spoil the first predictions.
"""

import numpy as np
from scipy import ndimage

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wiener.solve import Wiener

# A tone is suspect when its power is so many times above or below its neighbours', or above most of the band.
APART = 8.0
# In log likelihood: what a spur's own power costs, and what a run costs beside the choice of its place.
SPUR, RUN = 2.0, 5.0
# Predictions are taken for so many times as uncertain as the filter says, whose profile is only an estimate.
CAUTION = 2.0


def _runs(scores: Array, cost: float) -> Array:
    """The labels with the highest sum of `scores`, where a run costs `cost`, or half at an end."""
    lead, leads = 0.0, []
    for score in scores.tolist():
        lead = min(max(lead, -cost / 2), cost / 2) + score
        leads.append(lead)
    labels, state = [], lead > 0
    for lead in reversed(leads):
        state = lead > 0 if abs(lead) > cost / 2 else state
        labels.append(state)
    return np.array(labels[::-1])


def run_cost(count: int) -> float:
    return np.log(count) + RUN


def suspects(power: Array) -> Array:
    """By the `power` of each tone alone."""
    around = ndimage.median_filter(power, 5, mode="mirror")
    return (power > APART * np.minimum(around, np.quantile(power, 0.8))) | (power * APART < around)


def silences(power: Array, length: int) -> Array:
    """Stretches of at least about that `length` whose `power` lies far below that of the band's best part."""
    around = ndimage.median_filter(power, 2 * length + 1, mode="mirror")
    return around * APART < np.quantile(around, 0.8)


def _quietness(power: Array, fit: Wiener) -> Array:
    """How much likelier each `power` is for noise than for the channel, in log likelihood for one row."""
    total = fit.noise + fit.power.sum()
    return np.maximum(np.log(total / fit.noise) - power / fit.noise + power / total, -SPUR)


def quiet_runs(power: Array, rows: Array, fit: Wiener) -> Array:
    """Tones whose `power`, a mean over so many `rows`, is that of the noise rather than of the channel."""
    return _runs(np.sqrt(rows) * _quietness(power, fit), run_cost(len(power)) / 2)


def left_out(residual: Array, variance: Array, noise: float) -> tuple[Array, Array]:
    """The residual that a pilot would have if it had been left out, and the variance of that fit."""
    kept = np.maximum(1 - variance / noise, 1e-6)
    return residual / kept, variance / kept


def find_junk(
    values: Array, mask: Array, aside: Array, mean: Array, variance: Array, noise: float
) -> tuple[Array, Array]:
    """The tones to set aside, given a fit without those that are `aside` now; and each tone's misfit.

    All arrays are (row, tone), on the tones that have a value in any row.
    """
    rows, cost = mask.sum(axis=0), run_cost(len(aside))
    leverage = float(np.mean(variance[:, ~aside][mask[:, ~aside]])) / noise
    residual, alone = left_out(values - mean, variance, noise)
    errors, variance = squared(np.where(aside, values - mean, residual)), np.where(aside, variance, alone)
    errors, variance, power = (np.sum(x * mask, axis=0) / rows for x in (errors, variance, squared(values)))
    total = noise + CAUTION * variance
    empty = errors / total + np.log(total / noise) / 2 - power / noise
    spur = errors / total + np.log(total / np.maximum(power, noise)) - 1 - SPUR / rows
    junk = _runs(rows * np.maximum(empty, spur), cost)
    # A fade looks empty too. A run has to contradict the prediction, whose errors are alike along the run.
    labels = ndimage.label(junk)[0]
    for (run,) in ndimage.find_objects(labels):
        if aside[run].all():
            alike = min(run.stop - run.start, 1 / max(leverage, 1e-9))
            weights = rows[run] / (noise + CAUTION * alike * variance[run])
            expected = noise + variance[run]
            scatter = np.sqrt(np.sum((weights * expected) ** 2 / rows[run]))
            junk[run] = np.sum(weights * (errors[run] - expected)) > cost / 2 + 3 * scatter
    return junk, rows * errors / (noise + variance)
