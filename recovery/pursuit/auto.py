"""The default method: HTP first, and a wider search only where that leaves a residual."""

import numpy as np

from ..models import Model
from .fitting import Fit, Problem
from .greedy import EXACT, EXHAUSTED, STALLED, Outcome, Steps, better, energy, htp, omp, proxy

# The share of past gradients that the search remembers. Near the phase transition, 0.5 does
# little more than HTP, and 0.9 wanders.
MOMENTUM = 0.8
# The search ends after this many steps without a gain of GAIN in the residual norm.
PATIENCE, GAIN = 60, 0.02
# With the support this far below the number of rows, HTP is reliable and the search is brief.
COMFORTABLE, BRIEF = 10, 10
# A start from OMP costs a product for each entry, so it is tried only on small supports.
MAX_OMP_ENTRIES = 100


def explore(problem: Problem, model: Model, fit: Fit, iterations: int, patience: int) -> Steps:
    """HTP on a running sum of gradients, so that a lasting pull on an entry ends by admitting it."""
    best, waited, pull = fit, 0, np.zeros(1, problem.system.dtype)
    for _ in range(iterations):
        pull = MOMENTUM * pull + (yield problem, fit)
        support = model.select(energy(proxy(fit, pull)))
        if not np.array_equal(support, fit.support):
            fit = problem.fit(support)
        waited = 0 if fit.misfit < (1 - GAIN) * best.misfit else waited + 1
        best = better(best, fit)
        if fit.misfit <= problem.tolerance or waited == patience:
            return Outcome(best, EXACT if fit.misfit <= problem.tolerance else STALLED)
    return Outcome(best, EXHAUSTED)


def auto(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    """HTP; then `explore` on whitened rows; then OMP, which suits coherent columns. The best one wins."""
    best, reason = yield from htp(problem, model, fit, min(iterations, 30))
    if reason == EXACT:
        return Outcome(best, reason)
    patience = BRIEF if COMFORTABLE * len(best.support) < problem.system.rows else PATIENCE
    searched, start = problem, best
    if (whitened := problem.system.whitened) is not None:
        data = np.ascontiguousarray(whitened[0].matmat(problem.data.T).T, problem.data.dtype)
        share = problem.tolerance / problem.nothing.misfit
        searched = Problem(whitened[1], data, share * float(np.linalg.norm(data)))
        start = searched.fit(best.support)
    found, reason = yield from explore(searched, model, start, iterations, patience)
    best = better(best, problem.fit(found.support))
    if best.misfit > problem.tolerance and len(best.support) <= MAX_OMP_ENTRIES:
        found, _ = yield from omp(problem, model, problem.nothing, MAX_OMP_ENTRIES)
        if found.misfit > problem.tolerance:
            found, _ = yield from explore(problem, model, found, iterations, BRIEF)
        best = better(best, found)
    return Outcome(
        best, EXACT if best.misfit <= problem.tolerance else STALLED if reason == EXACT else reason
    )
