"""What ``"auto"`` does where the pursuits leave a residual: message passing, swaps, and the check."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from sparsense.operators.checks import Array

from ..bayes.posterior import Posterior
from ..models import Model, Sparse
from ..models.base import Counts
from ..result import Result
from .auto import search
from .check import could_be_chance, judge, own_error
from .fitting import Fit, Problem
from .greedy import EXACT, Outcome, Steps
from .neighbours import is_affordable, neighbours, polished, posterior_around, with_coherence
from .order import Search, Solver, choose_sparsity, description_length
from .plan import Plan
from .posterior import STEPS, counts_for, last_posterior, likely_energy, pass_over
from .signal import Signal

# A fit that is so many nats better than where message passing ended gets a posterior of its own.
ELSEWHERE = 10.0
# Message passing rests on large numbers, and is no check on fewer measurements than this.
FEW_ROWS = 20
# Trimming ends after so many entries without a shorter description.
TRIM_PATIENCE = 2
# A posterior whose expected error lies between these shares is shaken for so many steps, with a pursuit
# from it now and then, if A has at most so many entries.
NEAR_MISS, SHAKES, TRIED_EVERY, MAX_SHAKEN = (0.03, 0.5), 1201, 40, 1 << 20


def all_stages(signal: Signal, plan: Plan, quick: Solver, thorough: Solver, start: Fit) -> Search:
    problem, model, noise = signal.problem, plan.model, signal.noise(plan.noise)
    if None in model.counts:
        outcome, sized = yield from choose_sparsity(
            problem, model, quick, thorough, noise, partial(_hint, signal, plan)
        )
        return _trimmed(problem, model, sized, outcome, noise)
    outcome = yield from thorough(problem, model, start)
    if outcome.fit.misfit > problem.tolerance and (hinted := _hint(signal, plan)):
        other = yield from thorough(problem, model, problem.fit(model.select(hinted[1])))
        outcome = yield from _near_miss(signal, plan, min(outcome, other, key=_misfit))
    return _polished(problem, model, outcome), model


def _polished(problem: Problem, model: Model, outcome: Outcome) -> Outcome:
    fit = polished(problem, model, outcome.fit)
    return Outcome(fit, EXACT if outcome.fit.misfit > problem.tolerance >= fit.misfit else outcome.reason)


def _trimmed(
    problem: Problem, model: Model, sized: Model, outcome: Outcome, noise: float | None
) -> tuple[Outcome, Model]:
    """Among coherent columns, several entries may stand in for one. Swaps with fewer of them find that."""
    if outcome.fit.misfit <= problem.tolerance or not is_affordable(problem, outcome.fit.support):
        return outcome, sized
    best = outcome = _polished(problem, sized, outcome)
    shortest, smaller, waited = description_length(problem, sized, best.fit, noise), sized, 0
    while isinstance(model, Sparse) and len(outcome.fit.support) > 1 and waited < TRIM_PATIENCE:
        support = np.delete(outcome.fit.support, np.argmin(neighbours(problem, outcome.fit).dropped))
        smaller = Sparse(len(support))
        outcome, waited = _polished(problem, smaller, Outcome(problem.fit(support), best.reason)), waited + 1
        if (length := description_length(problem, smaller, outcome.fit, noise)) < shortest:
            best, shortest, sized, waited = outcome, length, smaller, 0
    return best, sized


def _misfit(outcome: Outcome) -> float:
    return outcome.fit.misfit


def _near_miss(signal: Signal, plan: Plan, best: Outcome) -> Steps:
    """Where message passing is stuck halfway, a prior that wanders at random can shake it free."""
    problem, model, stuck = signal.problem, plan.model, signal.posterior
    if stuck is None or plan.iterations or problem.system.rows * problem.system.size > MAX_SHAKEN:
        return best
    if best.fit.misfit <= problem.tolerance or not NEAR_MISS[0] < own_error(stuck) < NEAR_MISS[1]:
        return best
    shaken = pass_over(problem, model, signal.noise(plan.noise), shaken=True)
    for found in islice(shaken, TRIED_EVERY, SHAKES, TRIED_EVERY):
        other = yield from search(problem, model, problem.fit(model.select(likely_energy(found))), STEPS)
        if (best := min(best, other, key=_misfit)).fit.misfit <= problem.tolerance:
            break
    return best


def _hint(signal: Signal, plan: Plan) -> tuple[Counts, Array] | None:
    """Where message passing sees the signal. It gets nearer to the limit of recovery than any pursuit."""
    problem, model = signal.problem, plan.model
    if model.prior(problem.system.size, problem.system.rows) is not None:
        signal.posterior = last_posterior(problem, model, signal.noise(plan.noise), plan.iterations or STEPS)
    return signal.posterior and (counts_for(model, signal.posterior), likely_energy(signal.posterior))


def _length_of(problem: Problem, posterior: Posterior, noise: float | None) -> float:
    """The description length of what message passing found, as a support of any size."""
    order = np.argsort(-likely_energy(posterior))
    counts = np.unique(np.rint(np.sum(posterior.probability > 0.5) * np.array([0, 0.5, 0.75, 1, 1.3])))
    fits = (problem.fit(np.sort(order[: int(count)])) for count in counts if count < problem.system.rows)
    return min(description_length(problem, Sparse(), one, noise) for one in fits)


def checked(signal: Signal, plan: Plan, model: Model, fit: Fit, result: Result) -> Result:
    """The `result` of ``"auto"``, with its check and its error bars."""
    problem, posterior, noise = signal.problem, signal.posterior, signal.noise(plan.noise)
    if fit.misfit <= problem.tolerance:
        return judge(result, problem, model, fit, None)
    length = description_length(problem, model, fit, noise)
    if problem.system.rows < FEW_ROWS and is_affordable(problem, fit.support):
        posterior = None
    wider = posterior and with_coherence(problem, posterior)
    if could_be_chance(problem, model, fit):
        posterior = wider or posterior
    elif posterior is None or wider or length < _length_of(problem, posterior, noise) - ELSEWHERE:
        if is_affordable(problem, fit.support):
            posterior = posterior_around(problem, model, fit, noise)
        elif posterior := last_posterior(problem, plan.model, noise, STEPS, fit):
            posterior = with_coherence(problem, posterior) or posterior
    result = replace(result, info=result.info | {"description_length": signal.in_nats(length)})
    result = signal.with_error_bars(result, fit, posterior) if posterior else result
    return judge(result, problem, model, fit, posterior)
