"""Runs the method of a `Plan` on some signals."""

import math
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from sparsense.operators.checks import (
    Array,
)

from ..bayes.posterior import Posterior
from ..models import Model, Sparse
from ..models.base import Counts
from ..result import Result, with_convergence
from . import baselines, greedy
from .auto import search
from .check import could_be_chance, judge, own_error
from .driver import drive
from .fitting import Fit, Problem
from .greedy import EXACT, EXHAUSTED, Outcome, Steps, energy
from .neighbours import is_affordable, neighbours, polished, posterior_around, with_coherence
from .order import Search, Solver, allowed_part, choose_sparsity, description_length
from .plan import CONVEX, GREEDY, Plan
from .posterior import STEPS, counts_for, last_posterior, likely_energy, pass_over
from .signal import STOPPED, Signal

BASELINE_ITERATIONS, BAYES_ITERATIONS = 5000, 500
STEADY = "posterior settled"
# A fit that is so many nats better than where message passing ended gets a posterior of its own.
ELSEWHERE = 10.0
# Trimming ends after so many entries without a shorter description.
TRIM_PATIENCE = 2
# A posterior whose expected error lies between these shares is shaken for so many steps, with a pursuit
# from it now and then, if A has at most so many entries.
NEAR_MISS, SHAKES, TRIED_EVERY, MAX_SHAKEN = (0.03, 0.5), 1201, 40, 1 << 20


def solve_signals(signals: list[Signal], plan: Plan, callback: Any, first: int | None) -> list[Result]:
    if plan.method == "bayes":
        return [
            _bayes(signal, plan, callback, {} if first is None else {"signal": first + index})
            for index, signal in enumerate(signals)
        ]
    stopped: dict[int, Fit] = {}

    def watch(index: int, iteration: int, problem: Problem, fit: Fit) -> bool:
        signal = signals[index]
        if problem is not signal.problem:  # an estimate from the whitened system
            fit = signal.problem.fit(fit.support)
        info = {} if first is None else {"signal": first + index}
        if callback(signal.result(fit, iteration, STOPPED, plan.method, info)):
            stopped[index] = fit
        return index in stopped

    results = []
    ends = drive([_run(signal, plan) for signal in signals], watch if callback else None)
    for index, (value, iterations) in enumerate(ends):
        (fit, reason), model = value or (Outcome(stopped[index], STOPPED), plan.model)
        result = signals[index].result(fit, iterations, reason, plan.method, {"model": model})
        if reason != STOPPED:  # a callback has its own rule
            result = with_convergence(result)
            result = _checked(signals[index], plan, model, fit, result) if plan.method == "auto" else result
        results.append(result)
    return results


def _run(signal: Signal, plan: Plan) -> Search:
    problem, model = signal.problem, plan.model
    if problem.nothing.misfit == 0:
        return Outcome(problem.nothing, EXACT), model
    noise = signal.noise(plan.noise)
    start = problem.nothing
    quick: Solver
    thorough: Solver
    if signal.start is not None and signal.start.any() and None not in model.counts:
        support = allowed_part(model, signal.start)
        start = problem.estimate(support, signal.start.take(support, axis=1))
        if start.misfit <= problem.tolerance and plan.weights is None:
            return Outcome(start, EXACT), model
    if plan.method in GREEDY:
        function, limit = GREEDY[plan.method]
        if plan.step is not None:
            function = partial(greedy.fixed_step_iht, step=plan.step)
        quick = thorough = partial(function, iterations=plan.iterations or limit)
        if plan.method == "omp" and model.counts.count(None) > 1:
            quick = thorough = partial(_afresh, quick)
        if plan.method == "auto":
            quick = partial(greedy.htp, iterations=min(plan.iterations or limit, 20))
    else:
        estimate = yield from _baseline(signal, plan, start, noise)
        if plan.weights is not None:
            return estimate, model
        quick = thorough = partial(_project, estimate)
    hint = partial(_hint, signal, plan) if plan.method == "auto" else None
    if None in model.counts:
        outcome, sized = yield from choose_sparsity(problem, model, quick, thorough, noise, hint)
        return _trimmed(problem, model, sized, outcome, noise) if hint else (outcome, sized)
    outcome = yield from thorough(problem, model, start)
    if hint and outcome.fit.misfit > problem.tolerance and (hinted := hint()):
        other = yield from thorough(problem, model, problem.fit(model.select(hinted[1])))
        outcome = yield from _near_miss(
            signal, plan, partial(search, iterations=limit), min(outcome, other, key=_misfit)
        )
    return _polished(problem, model, outcome) if hint else outcome, model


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


def _near_miss(signal: Signal, plan: Plan, solver: Solver, best: Outcome) -> Steps:
    """Where message passing is stuck halfway, a prior that wanders at random can shake it free."""
    problem, model, stuck = signal.problem, plan.model, signal.posterior
    if stuck is None or plan.iterations or problem.system.rows * problem.system.size > MAX_SHAKEN:
        return best
    if best.fit.misfit <= problem.tolerance or not NEAR_MISS[0] < own_error(stuck) < NEAR_MISS[1]:
        return best
    shaken = pass_over(problem, model, signal.noise(plan.noise), shaken=True)
    for found in islice(shaken, TRIED_EVERY, SHAKES, TRIED_EVERY):
        other = yield from solver(problem, model, problem.fit(model.select(likely_energy(found))))
        if (best := min(best, other, key=_misfit)).fit.misfit <= problem.tolerance:
            break
    return best


def _hint(signal: Signal, plan: Plan) -> tuple[Counts, Array] | None:
    """Where message passing sees the signal. It gets nearer to the limit of recovery than any pursuit."""
    problem, model = signal.problem, plan.model
    if model.prior(problem.system.size, problem.system.rows) is not None:
        signal.posterior = last_posterior(problem, model, signal.noise(plan.noise), plan.iterations or STEPS)
    return signal.posterior and (counts_for(model, signal.posterior), likely_energy(signal.posterior))


def _checked(signal: Signal, plan: Plan, model: Model, fit: Fit, result: Result) -> Result:
    """The `result` of ``"auto"``, with its check and its error bars."""
    problem, posterior, noise = signal.problem, signal.posterior, signal.noise(plan.noise)
    if fit.misfit <= problem.tolerance:
        return judge(result, problem, model, fit, None)
    length = description_length(problem, model, fit, noise)
    if posterior is not None:
        # What message passing found, as a support of any size.
        order = np.argsort(-likely_energy(posterior))
        counts = np.unique(np.rint(np.sum(posterior.probability > 0.5) * np.array([0, 0.5, 0.75, 1, 1.3])))
        fits = (problem.fit(np.sort(order[: int(count)])) for count in counts if count < problem.system.rows)
        rival = min(description_length(problem, Sparse(), one, noise) for one in fits)
    wider = posterior and with_coherence(problem, posterior)
    if could_be_chance(problem, model, fit):
        posterior = wider or posterior
    elif posterior is None or wider or length < rival - ELSEWHERE:
        if is_affordable(problem, fit.support):
            posterior = posterior_around(problem, model, fit, noise)
        elif posterior := last_posterior(problem, plan.model, noise, STEPS, fit):
            posterior = with_coherence(problem, posterior) or posterior
    result = replace(result, info=result.info | {"description_length": signal.in_nats(length)})
    return judge(
        signal.with_error_bars(result, fit, posterior) if posterior else result,
        problem,
        model,
        fit,
        posterior,
    )


def _bayes(signal: Signal, plan: Plan, callback: Any, about: dict[str, Any]) -> Result:
    problem, size, limit = signal.problem, signal.problem.system.size, plan.iterations or BAYES_ITERATIONS
    if problem.nothing.misfit == 0 or not problem.system.scale.any():
        zeros = np.zeros((len(problem.data), size))
        result = signal.result(problem.nothing, 0, STEADY, "bayes", {"model": plan.model})
        return signal.with_error_bars(result, problem.nothing, Posterior(zeros, zeros, zeros[0], 0.0, True))

    def answer(posterior: Posterior, iteration: int, reason: str) -> tuple[Result, Fit]:
        fit = problem.estimate(np.arange(size), posterior.mean.astype(problem.system.dtype))
        result = signal.result(fit, iteration, reason, "bayes", about)
        noise = math.sqrt(posterior.noise * (1 + signal.split)) * signal.unit
        info = {
            **about,
            "model": plan.model,
            "sparsity": int(np.sum(posterior.probability > 0.5)),
            "noise": noise,
        }
        return signal.with_error_bars(replace(result, info=info), fit, posterior), fit

    steps = islice(pass_over(problem, plan.model, signal.noise(plan.noise), signal.start), limit)
    for iteration, posterior in enumerate(steps, 1):
        if callback and callback(result := answer(posterior, iteration, STOPPED)[0]):
            return result
    if plan.iterations is None and ((wider := with_coherence(problem, posterior)) or not posterior.settled):
        # The columns are too coherent for message passing, so the posterior is that around the best pursuit.
        (((best, _), sized), _), noise = (
            drive([_run(signal, replace(plan, method="auto"))])[0],
            signal.noise(plan.noise),
        )
        usable = is_affordable(problem, best.support) and not could_be_chance(problem, sized, best)
        posterior = posterior_around(problem, sized, best, noise) if usable else wider or posterior
    result, fit = answer(posterior, iteration, STEADY if posterior.settled else EXHAUSTED)
    likely = problem.fit(np.flatnonzero(posterior.probability > 0.5))
    length = signal.in_nats(description_length(problem, Sparse(), likely, signal.noise(plan.noise)))
    result = replace(result, info=result.info | {"description_length": length})
    return judge(with_convergence(result), problem, plan.model, fit, posterior)


def _baseline(signal: Signal, plan: Plan, start: Fit, noise: float | None) -> Steps:
    problem, iterations = signal.problem, plan.iterations or BASELINE_ITERATIONS
    if plan.method == "sbl":
        return (yield from baselines.sbl(problem, start, iterations, noise))
    groups = plan.model.groups(problem.system.size)
    if plan.weights is not None:
        entry, group = (weight / signal.unit for weight in plan.weights)
    else:
        largest = math.sqrt(energy(problem.system.correlate(problem.data)).max())
        level = max(baselines.SMALL_WEIGHT * largest, (noise or 0) * math.sqrt(len(problem.data)))
        entry, group = (share * level for share in CONVEX[plan.method])
    return (yield from baselines.fista(problem, start, iterations, (entry, group), groups))


def _afresh(solver: Solver, problem: Problem, model: Model, start: Fit) -> Steps:
    """OMP never drops an entry, so it must not inherit those that another shape of model forced on it."""
    return solver(problem, model, problem.nothing)


def _project(estimate: Outcome, problem: Problem, model: Model, start: Fit) -> Steps:
    """Refit a baseline's estimate on the part of it that `model` allows."""
    yield from ()
    fit = problem.fit(model.select(energy(estimate.fit.spread(problem.system.size))))
    return Outcome(fit, EXACT if fit.misfit <= problem.tolerance else estimate.reason)
