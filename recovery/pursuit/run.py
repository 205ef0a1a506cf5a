"""Runs the method of a `Plan` on some signals."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from ..models import Model
from ..result import Result, with_convergence
from . import baselines, greedy
from .driver import drive
from .fitting import Fit, Problem
from .greedy import EXACT, Outcome, Steps, energy
from .order import Search, Solver, allowed_part, choose_sparsity
from .plan import CONVEX, GREEDY, Plan
from .posterior_mean import posterior_mean
from .signal import STOPPED, Signal
from .stages import all_stages, checked

BASELINE_ITERATIONS = 5000


def solve_signals(signals: list[Signal], plan: Plan, callback: Any, first: int | None) -> list[Result]:
    if plan.method == "bayes":
        return [
            posterior_mean(
                signal,
                plan,
                _run(signal, replace(plan, method="auto")),
                callback,
                {} if first is None else {"signal": first + index},
            )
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
            result = checked(signals[index], plan, model, fit, result) if plan.method == "auto" else result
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
    if plan.method == "auto":
        return (yield from all_stages(signal, plan, quick, thorough, start))
    if None in model.counts:
        return (yield from choose_sparsity(problem, model, quick, thorough, noise))
    return (yield from thorough(problem, model, start)), model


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
