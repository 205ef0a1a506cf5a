"""The default method: HTP first, and a wider search only where that leaves a residual."""

import numpy as np

from ..models import Model, Sparse
from .fitting import Fit, Problem, norm
from .greedy import EXACT, EXHAUSTED, STALLED, Outcome, Steps, better, cosamp, energy, htp, omp, proxy_energy

# The share of past gradients that the search remembers. Near the phase transition, 0.5 does
# little more than HTP, and 0.9 wanders.
MOMENTUM = 0.8
# The search ends after this many steps without a gain of GAIN in the residual norm.
PATIENCE, GAIN = 60, 0.02
# With the support this far below the number of rows, HTP is reliable and the search is brief.
COMFORTABLE, BRIEF = 10, 10
# A start from OMP costs a product for each entry, so it is tried only on small supports.
MAX_OMP_ENTRIES = 100
# A start from CoSaMP is tried where its merged support stays within this size.
MAX_COSAMP_ENTRIES = 600
# HTP that has not settled after this many steps is cycling.
HTP_STEPS = 30
# A trial support takes at most this share of the rows, so that its fit stays well conditioned.
FILL = 0.75
EXCHANGE_PATIENCE = 3


def explore(problem: Problem, model: Model, fit: Fit, iterations: int, patience: int) -> Steps:
    """HTP on a running sum of gradients, which admits an entry whose gradient keeps its sign."""
    best, waited, momentum = fit, 0, np.zeros(1, problem.system.dtype)
    for _ in range(iterations):
        momentum = MOMENTUM * momentum + (yield problem, fit)
        support = model.select(proxy_energy(momentum, fit.support, fit.values))
        if not np.array_equal(support, fit.support):
            fit = problem.fit(support)
        waited = 0 if fit.misfit < (1 - GAIN) * best.misfit else waited + 1
        best = better(best, fit)
        if fit.misfit <= problem.tolerance or waited == patience:
            return Outcome(best, EXACT if fit.misfit <= problem.tolerance else STALLED)
    return Outcome(best, EXHAUSTED)


def exchange(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    """Subspace pursuit that lets in any entries on trial. It undoes wrong picks among coherent columns."""
    best, waited = fit, 0
    for _ in range(iterations):
        room = min(2 * len(fit.support), int(FILL * problem.system.rows) - len(fit.support))
        if room < 1 or waited == EXCHANGE_PATIENCE:
            break
        trial = Sparse(min(room, problem.system.size)).select(energy((yield problem, fit)))
        wide = problem.fit(np.union1d(fit.support, trial))
        support = model.select(energy(wide.spread(problem.system.size)))
        if np.array_equal(support, fit.support):
            break
        fit = problem.fit(support)
        waited = 0 if fit.misfit < (1 - GAIN) * best.misfit else waited + 1
        best = better(best, fit)
        if fit.misfit <= problem.tolerance:
            break
    return Outcome(best, STALLED)


def _explore_whitened(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    patience = BRIEF if COMFORTABLE * len(fit.support) < problem.system.rows else PATIENCE
    if (whitened := problem.system.whitened) is None:
        return (yield from explore(problem, model, fit, iterations, patience))
    data = np.ascontiguousarray(whitened[0].matmat(problem.data.T).T, problem.data.dtype)
    white = Problem(
        whitened[1], data, problem.tolerance / problem.nothing.misfit * norm(data), problem.nonnegative
    )
    found, reason = yield from explore(white, model, white.fit(fit.support), iterations, patience)
    return Outcome(problem.fit(found.support), reason)


def _restart_from_omp(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    if len(fit.support) > MAX_OMP_ENTRIES:
        return Outcome(fit, STALLED)
    found, _ = yield from omp(problem, model, problem.nothing, MAX_OMP_ENTRIES)
    if found.misfit <= problem.tolerance:
        return Outcome(found, EXACT)
    return (yield from explore(problem, model, found, iterations, BRIEF))


def _restart_from_cosamp(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    if 3 * len(fit.support) > min(problem.system.rows, MAX_COSAMP_ENTRIES):
        return Outcome(fit, STALLED)
    # Tight quotas can trap a search that plain sparsity, which lends entries freely, gets through.
    for searched in [model] if isinstance(model, Sparse) else [model, Sparse(len(fit.support))]:
        found, _ = yield from cosamp(problem, searched, problem.nothing, min(iterations, HTP_STEPS))
        fit = better(fit, problem.fit(model.select(energy(found.spread(problem.system.size)))))
        if fit.misfit <= problem.tolerance:
            break
    return Outcome(fit, STALLED)


def search(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    """A brief search around a good start."""
    found, _ = yield from exchange(problem, model, fit, iterations)
    if found.misfit > problem.tolerance:
        found, _ = yield from explore(problem, model, found, iterations, BRIEF)
    return Outcome(found, EXACT if found.misfit <= problem.tolerance else STALLED)


def auto(problem: Problem, model: Model, fit: Fit, iterations: int) -> Steps:
    """Ever wider searches, each from the best estimate so far, until one leaves no residual."""
    best, _ = yield from htp(problem, model, fit, min(iterations, HTP_STEPS))
    ending = STALLED
    for stage in (_explore_whitened, _restart_from_cosamp, exchange, _restart_from_omp):
        if best.misfit <= problem.tolerance:
            break
        found, reason = yield from stage(problem, model, best, iterations)
        best, ending = better(best, found), reason if reason == EXHAUSTED else ending
    return Outcome(best, EXACT if best.misfit <= problem.tolerance else ending)
