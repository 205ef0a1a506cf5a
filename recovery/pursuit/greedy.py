"""The thresholding and greedy algorithms.

Each is a generator for one problem. ``gradient = yield problem, fit`` reports an estimate and
receives A^H times its residual, which lets `driver.drive` serve many problems with one product.
It returns an `Outcome`.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..models import Model
from ..runtime import leaf
from .fitting import Fit, Problem, norm

# A step of IHT this small beside the estimate ends it.
STALL = 1e-5
# CoSaMP need not descend at every step; it stops after this many without a better estimate.
PATIENCE = 10

EXACT, SETTLED, STALLED = "residual below tolerance", "support settled", "no further descent"
CYCLING, EXHAUSTED, DIVERGED = "support cycles", "reached max_iterations", "diverged; lower the step"


class Outcome(NamedTuple):
    fit: Fit
    reason: str


Steps = Generator[tuple[Problem, Fit], Array, Outcome]


def energy(values: Array) -> Array:
    """The squared magnitude of each entry, summed over the signals."""
    if values.dtype.kind == "c":
        return energy(values.real) + energy(values.imag)
    squares = np.square(values, dtype=np.float64)
    return squares[0] if len(squares) == 1 else squares.sum(axis=0)


def proxy(fit: Fit, step: Array) -> Array:
    """``x + step``."""
    total = step.copy()
    total[:, fit.support] += fit.values
    return total


@leaf
def _add_energy(step: Array, support: Array, values: Array, total: Array) -> None:
    for row in range(len(step)):
        for j in range(step.shape[1]):
            total[j] += step[row, j].real ** 2 + step[row, j].imag ** 2
    for i, j in enumerate(support):
        total[j] = 0
        for row in range(len(step)):
            entry = step[row, j] + values[row, i]
            total[j] += entry.real**2 + entry.imag**2


def proxy_energy(step: Array, support: Array, values: Array) -> Array:
    """``energy(x + step)`` in one pass, for the x that has `values` on `support`."""
    total = np.zeros(step.shape[1])
    _add_energy(step, support, values, total)
    return total


def better(a: Fit, b: Fit) -> Fit:
    return b if b.misfit < a.misfit else a


def htp(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    """Hard thresholding pursuit; with a hierarchical model, HiHTP."""
    seen, best = set(), problem.nothing
    for _ in range(iterations):
        gradient = yield problem, fit
        support = model.select(proxy_energy(gradient, fit.support, fit.values))
        if (key := support.tobytes()) in seen:
            return Outcome(best, SETTLED if key == fit.support.tobytes() else CYCLING)
        seen.add(key)
        fit = problem.fit(support)
        best = better(best, fit)
        if fit.misfit <= problem.tolerance:
            return Outcome(fit, EXACT)
    return Outcome(best, EXHAUSTED)


def iht(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    """Iterative hard thresholding, with the step that is best on the support, halved until it descends."""
    for _ in range(iterations):
        gradient = yield problem, fit
        within = fit.support if norm(gradient[:, fit.support]) > 1e-6 * norm(gradient) else None
        within = model.select(energy(gradient)) if within is None else within
        bend = norm(problem.system.apply(gradient[:, within], within))
        step = (norm(gradient[:, within]) / bend) ** 2 if bend > 0 else 1.0
        for _ in range(40):
            moved = proxy(fit, step * gradient)
            support = model.select(energy(moved))
            trial = problem.estimate(support, moved.take(support, axis=1))
            if trial.misfit < fit.misfit:
                break
            step /= 2
        else:
            return Outcome(fit, STALLED)
        change, fit = norm(trial.residual - fit.residual), trial
        if fit.misfit <= problem.tolerance or change <= STALL * fit.misfit:
            return Outcome(fit, EXACT if fit.misfit <= problem.tolerance else STALLED)
    return Outcome(fit, EXHAUSTED)


def fixed_step_iht(problem: Problem, model: Model, fit: Fit, iterations: int, step: float) -> Steps:
    """Iterative hard thresholding as the papers print it, which can diverge on coherent columns."""
    best = fit
    for _ in range(iterations):
        moved = proxy(fit, step * (yield problem, fit))
        support = model.select(energy(moved))
        before, fit = fit, problem.estimate(support, moved.take(support, axis=1))
        best = better(best, fit)
        if not fit.misfit < 1e3 * problem.nothing.misfit:
            return Outcome(best, DIVERGED)
        if fit.misfit <= problem.tolerance or norm(fit.residual - before.residual) <= STALL * fit.misfit:
            return Outcome(best, EXACT if fit.misfit <= problem.tolerance else STALLED)
    return Outcome(best, EXHAUSTED)


def cosamp(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    """Model-based CoSaMP."""
    best, waited = problem.nothing, 0
    for _ in range(iterations):
        gradient = yield problem, fit
        merged = np.union1d(fit.support, model.select_double(energy(gradient)))
        wide = problem.fit(merged).spread(problem.system.size)
        support = model.select(energy(wide))
        fit = problem.estimate(support, wide.take(support, axis=1))
        if fit.misfit <= problem.tolerance:
            return Outcome(fit, EXACT)
        waited = 0 if fit.misfit < (1 - STALL) * best.misfit else waited + 1
        best = better(best, fit)
        if waited == PATIENCE:
            return Outcome(best, STALLED)
    return Outcome(best, EXHAUSTED)


def subspace_pursuit(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    """Subspace pursuit."""
    for _ in range(iterations):
        gradient = yield problem, fit
        merged = np.union1d(fit.support, model.select(energy(gradient)))
        trial = problem.fit(model.select(energy(problem.fit(merged).spread(problem.system.size))))
        if trial.misfit >= (1 - STALL) * fit.misfit:
            return Outcome(better(fit, trial), STALLED)
        fit = trial
        if fit.misfit <= problem.tolerance:
            return Outcome(fit, EXACT)
    return Outcome(fit, EXHAUSTED)


def omp(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    """Orthogonal matching pursuit: add the best entry, or group, with which the support stays allowed."""
    for _ in range(iterations):
        score = energy((yield problem, fit))
        score[fit.support] = 2 * score.sum() + 1e-300  # outweighs all else, so the support is kept
        open_entries = np.setdiff1d(model.select(score), fit.support, assume_unique=True)
        if len(open_entries) == 0:
            return Outcome(fit, SETTLED)
        chosen = model.companions(open_entries[np.argmax(score[open_entries])])
        fit = problem.fit(np.union1d(fit.support, chosen))
        if fit.misfit <= problem.tolerance:
            return Outcome(fit, EXACT)
    return Outcome(fit, EXHAUSTED)
