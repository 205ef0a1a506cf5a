"""The papers' baselines, which estimate every entry: FISTA and sparse Bayesian learning."""

import numpy as np

from sparsense.operators.checks import Array, InputError

from .fitting import Fit, Problem, norm
from .greedy import EXHAUSTED, Outcome, Steps, energy, proxy

# Without a penalty or a noise level, the weight is this share of the one that gives zero.
SMALL_WEIGHT = 1e-4
# The weight falls to its final value by this factor a step, which speeds the early steps greatly.
CONTINUATION = 0.95
CONVERGED = "converged"
# SBL factorises an m x m matrix, and holds A, in every step.
MAX_SBL_ENTRIES = 1 << 26


def shrink(x: Array, entry_weight: float, group_weight: float, groups: Array | None) -> Array:
    """The proximal step of ``entry_weight * l1 + group_weight * l2/l1`` on (signals, entries)."""
    size = np.sqrt(energy(x))
    kept = np.maximum(size - entry_weight, 0)
    if groups is not None and group_weight > 0:
        length = np.sqrt(np.bincount(groups, kept**2))
        kept *= (np.maximum(length - group_weight, 0) / np.where(length > 0, length, 1))[groups]
    return x * (kept / np.where(size > 0, size, 1)).astype(x.real.dtype)


def _as_fit(x: Array, residual: Array) -> Fit:
    support = np.flatnonzero(x.any(axis=0))
    return Fit(support, x.take(support, axis=1), residual, norm(residual))


def fista(
    problem: Problem, fit: Fit, iterations: int, weights: tuple[float, float], groups: Array | None
) -> Steps:
    """FISTA with backtracking and restarts, on ``|y - A x|^2 / 2`` plus the penalty of `shrink`."""
    ahead, inertia, lipschitz, boost = fit, 1.0, 1.0, None
    size = problem.system.size
    for _ in range(iterations):
        gradient = yield problem, ahead
        if boost is None:
            boost = np.sqrt(energy(gradient).max()) / sum(weights) if sum(weights) > 0 else 1.0
        boost = max(1.0, boost * CONTINUATION)
        while True:
            entry, group = (weight * boost / lipschitz for weight in weights)
            moved = proxy(ahead, gradient / lipschitz)
            x = shrink(np.maximum(moved, 0) if problem.nonnegative else moved, entry, group, groups)
            step = x - ahead.spread(size)
            residual = problem.data - problem.system.apply(x)
            if norm(residual - ahead.residual) <= np.sqrt(lipschitz) * norm(step) + problem.negligible:
                break
            lipschitz *= 1.5
        if boost == 1 and lipschitz * norm(step) <= max(1e-5 * sum(weights), problem.negligible):
            return Outcome(_as_fit(x, residual), CONVERGED)
        travel = x - fit.spread(size)
        inertia = 1.0 if np.vdot(step, travel).real < 0 else inertia
        following = (1 + (1 + 4 * inertia**2) ** 0.5) / 2
        push, inertia = (inertia - 1) / following, following
        ahead = _as_fit(x + push * travel, residual + push * (residual - fit.residual))
        fit = _as_fit(x, residual)
    return Outcome(fit, EXHAUSTED)


def sbl(problem: Problem, fit: Fit, iterations: int, noise: float | None) -> Steps:
    """Sparse Bayesian learning for signals that share a support (Wipf and Rao), by MacKay's updates."""
    system, data = problem.system, problem.data
    if system.rows * max(system.rows, system.size) > MAX_SBL_ENTRIES:
        raise InputError(f"A of shape {system.operator.shape} is too large for 'sbl'; use method='auto'")
    active = np.flatnonzero(system.scale)
    columns = system.operator.columns(active) * system.scale[active]
    power = fit.misfit**2 / data.size if len(fit.support) == 0 else norm(data) ** 2 / data.size
    prior, variance = np.full(len(active), power), 0.01 * power if noise is None else noise**2
    for _ in range(iterations):
        yield problem, fit
        if len(active) == 0:
            return Outcome(problem.nothing, CONVERGED)
        covariance = (columns * prior) @ columns.conj().T + max(variance, 1e-10 * power) * np.eye(system.rows)
        solved = np.linalg.solve(covariance, columns).conj()
        mean = data @ solved * prior
        determined = np.maximum(prior * np.sum(solved * columns, axis=0).real, 1e-300)
        residual = data - mean @ columns.T
        fit = Fit(active, mean.astype(system.dtype), residual.astype(system.dtype), norm(residual))
        updated = energy(mean) / len(data) / determined
        if noise is None:
            variance = fit.misfit**2 / len(data) / max(system.rows - determined.sum(), 1e-3)
        if np.abs(updated - prior).max() <= 1e-5 * prior.max():
            return Outcome(fit, CONVERGED)
        keep = updated > 1e-9 * updated.max()
        active, columns, prior = active[keep], columns[:, keep], updated[keep]
    return Outcome(fit, EXHAUSTED)
