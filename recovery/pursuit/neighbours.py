"""The supports one step from a fit: with an entry swapped, added or dropped, all by exact least squares.

Message passing takes the columns for equally unlike each other. Among coherent ones, this guides better.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..bayes.posterior import Posterior
from ..models import Model
from .fitting import Fit, Problem
from .greedy import energy

# The entries of a support, and those times the unknowns, up to which its neighbours are looked at.
MOST_ENTRIES, MOST_PAIRS = 500, 1 << 22
# Swaps are sought so many times at most, and each time so many of the best are tried.
ROUNDS, TRIED = 10, 30
# Message passing is not believed where the Gram matrix makes its variance this many times as large.
OVERCONFIDENT = 3.0


class Neighbours(NamedTuple):
    """Energies over all signals. Arrays (entry, column) are for that entry swapped for that column."""

    inverse: Array  # (entry,): the diagonal of the inverse Gram matrix
    dropped: Array  # (entry,): by which the residual grows
    swapped: Array  # the same
    length: Array  # the squared length of what is new in the column
    added: Array  # (column,): by which the residual shrinks
    new: Array  # (column,): the squared length of what is new in it


def is_affordable(problem: Problem, support: Array) -> bool:
    system, count = problem.system, len(support)
    return (
        count <= MOST_ENTRIES
        and count < system.rows
        and count * max(system.operator.shape) * len(problem.data) <= MOST_PAIRS
    )


def _inverse(gram: Array, floor: Array | float) -> Array:
    return np.linalg.inv(gram.astype(np.result_type(gram, np.float64)) + floor * np.eye(len(gram)))


def neighbours(problem: Problem, fit: Fit) -> Neighbours:
    """`fit` is the least-squares one on its support."""
    system, support = problem.system, fit.support
    inner = (
        system.correlate(problem.unit_columns(support)).conj() if len(support) else np.zeros((0, system.size))
    )
    inverse = _inverse(inner[:, support], problem.negligible)
    within, own, gradient = inverse @ inner, inverse.diagonal().real[:, None], system.correlate(fit.residual)
    new = np.maximum(1 - np.sum(inner.conj() * within, axis=0).real, problem.negligible)
    length = new + np.abs(within) ** 2 / own
    seen = sum(
        np.abs(g + x[:, None] * within.conj() / own) ** 2 for g, x in zip(gradient, fit.values, strict=True)
    )
    dropped, added = energy(fit.values) / own[:, 0], energy(gradient) / new
    swapped = dropped[:, None] - seen / length
    barred = np.union1d(support, np.flatnonzero(system.scale == 0))
    swapped[:, barred], added[barred] = np.inf, 0
    return Neighbours(own[:, 0], dropped, swapped, length, added, new)


def allows(model: Model, support: Array, size: int) -> bool:
    return bool(np.isin(support, model.select(np.bincount(support, minlength=size).astype(float))).all())


def polished(problem: Problem, model: Model, fit: Fit) -> Fit:
    """`fit`, after the swaps that lower its residual."""
    for _ in range(ROUNDS * (len(fit.support) > 0 and is_affordable(problem, fit.support))):
        if fit.misfit <= problem.tolerance:
            break
        before, change = fit, neighbours(problem, fit).swapped
        best, gain = change.argmin(axis=1), -change.min(axis=1)
        for entry in np.argsort(-gain)[: min(TRIED, np.count_nonzero(gain > 0))]:
            support = np.union1d(fit.support[fit.support != before.support[entry]], best[entry])
            allowed = len(support) == len(fit.support) and allows(model, support, problem.system.size)
            if allowed and (trial := problem.fit(support)).misfit < (1 - 1e-6) * fit.misfit:
                fit = trial
        if fit is before:
            break
    return fit


def posterior_around(problem: Problem, model: Model, fit: Fit, noise: float | None) -> Posterior:
    """Each entry of `fit` stays, moves or goes, and each other one may come, as if the rest stayed."""
    (signals, rows), size, count = problem.data.shape, problem.system.size, len(fit.support)
    half, near = 1.0 if np.iscomplexobj(problem.data) else 0.5, neighbours(problem, fit)
    variance = noise**2 if noise else max(fit.misfit, problem.tolerance) ** 2 / (signals * (rows - count))
    power = max(float(energy(fit.values).mean()) / signals if count else 0.0, 10 * variance)
    cost = max(model.log_supports(size, fit.support) / count, 1.0) if count else math.log(size)

    def odds(gain: Array, length: Array) -> Array:
        """Of one more entry that explains this `gain` by a column of this squared `length`."""
        snr = power * length / variance
        return half * (gain / variance * snr / (1 + snr) - signals * np.log1p(snr)) - cost

    def amplitude(gain: Array, length: Array) -> Array:
        return np.minimum((gain / signals + variance) / length, gain / (signals * length) + power)

    gains = np.maximum(near.dropped[:, None] - near.swapped, 0)
    moves = np.where(np.isfinite(near.swapped), odds(gains, near.length), -np.inf)
    idle = np.where(near.added > 0, odds(near.added, near.new), -np.inf)
    moves[:, :] = np.where(gains > 2 * near.added, moves, -np.inf)  # otherwise it is counted as added
    options = np.column_stack([odds(near.dropped, 1 / near.inverse), np.zeros(count), moves])
    weights = np.exp(options - options.max(axis=1, keepdims=True, initial=0))
    weights /= weights.sum(axis=1, keepdims=True)
    comes, stays, moves = np.exp(idle - np.logaddexp(0, idle)), weights[:, 0], weights[:, 2:]
    chance = np.minimum(comes + moves.sum(axis=0), 1)
    square = comes * amplitude(near.added, near.new) + np.sum(moves * amplitude(gains, near.length), axis=0)
    mean, spread = fit.spread(size), np.tile(square, (signals, 1))
    chance[fit.support], mean[:, fit.support] = stays, stays * fit.values
    spread[:, fit.support] = stays * (variance * near.inverse + (1 - stays) * np.abs(fit.values) ** 2)
    return Posterior(mean, spread, chance, variance, True)


def with_coherence(problem: Problem, posterior: Posterior) -> Posterior | None:
    """`posterior` with the variances that the Gram matrix of its likely entries leaves, if far larger."""
    system = problem.system
    likely = np.flatnonzero((posterior.probability > 0.5) & (system.scale > 0))
    if not 0 < len(likely) <= 2 * MOST_ENTRIES or len(likely) * max(system.operator.shape) > 4 * MOST_PAIRS:
        return None
    gram = system.gram(likely)
    power = np.mean(np.abs(posterior.mean[:, likely]) ** 2 + posterior.variance[:, likely], axis=0)
    floor = np.maximum(posterior.noise / power, problem.negligible)
    variance = posterior.variance.copy()
    variance[:, likely] = np.maximum(
        variance[:, likely], floor * power * _inverse(gram, floor).diagonal().real
    )
    return (
        posterior._replace(variance=variance)
        if variance.sum() > OVERCONFIDENT * posterior.variance.sum()
        else None
    )
