"""Choosing the sparsity from the data, as the shortest description of them."""

import math
from collections.abc import Callable, Generator, Iterable

import numpy as np

from sparsense.operators.checks import Array

from ..models import Model
from ..models.base import Counts
from .fitting import Fit, Problem
from .greedy import EXACT, SETTLED, Outcome, Steps, energy

Solver = Callable[[Problem, Model, Fit], Steps]
Hint = Callable[[], tuple[Counts, Array] | None]
Search = Generator[tuple[Problem, Fit], Array, tuple[Outcome, Model]]

GROWTH = 1.3
# Signals with equal entries show no gain until the model is nearly large enough, so the search
# goes on to this size, or to PATIENCE times the best one, before it gives up.
ALWAYS_TRIED, PATIENCE = 400, 3
# Nats that each entry must gain beyond its share, which keeps chance fits out in 19 of 20 cases.
MARGIN = 0.5


def description_length(problem: Problem, model: Model, fit: Fit, noise: float | None) -> float:
    """Nats for the support, the amplitudes and the residual, under Gaussian laws of fitted size."""
    rows, entries, signals = problem.system.rows, len(fit.support), len(problem.data)
    half = signals * (1.0 if problem.data.dtype.kind == "c" else 0.5)
    left = max(fit.misfit, problem.tolerance) ** 2 / signals
    if noise is None:
        if entries >= rows:
            return math.inf
        variance = left / (rows - entries)
        length = half * rows * math.log(variance)
    else:
        variance = noise**2
        length = half * (left / variance + entries)
    if entries:
        explained = max(problem.nothing.misfit**2 / signals - left, 0) / entries
        length += half * entries * math.log(max(explained / variance, 1)) + MARGIN * entries + 1
        length += model.log_supports(problem.system.size, fit.support)
    return length


def allowed_part(model: Model, x: Array) -> Array:
    """The non-zeros of `x` (signals, entries) that its projection on `model` keeps."""
    return np.intersect1d(model.select(energy(x)), np.flatnonzero(x.any(axis=0)))


def _replaced(counts: Counts, place: int, value: int) -> Counts:
    return (*counts[:place], value, *counts[place + 1 :])


def choose_sparsity(
    problem: Problem,
    model: Model,
    quick: Solver,
    thorough: Solver,
    noise: float | None,
    hint: Hint | None = None,
) -> Search:
    """Grow the open counts of `model` in steps, then search around the best ones.

    `quick` solves the trials; `thorough` has the last word where they leave a residual, and then so has
    the `hint`, which gives counts and the energy of each entry.
    """
    size, rows = problem.system.size, problem.system.rows
    limits, places = model.limits(size), [i for i, count in enumerate(model.counts) if count is None]
    tried: dict[Counts, tuple[float, Outcome]] = {}

    def attempt(counts: Counts, start: Fit, solver: Solver) -> Generator[tuple[Problem, Fit], Array, None]:
        sized = model.with_counts(counts)
        if counts in tried and solver is quick:
            return
        start = problem.fit(allowed_part(sized, start.spread(size)))
        outcome = Outcome(start, EXACT)
        if start.misfit > problem.tolerance:
            outcome = yield from solver(problem, sized, start)
        length = description_length(problem, sized, outcome.fit, noise)
        if counts not in tried or length < tried[counts][0]:
            tried[counts] = length, outcome

    def shortest(among: Iterable[Counts] = tried) -> Counts:
        return min(among, key=lambda counts: tried[counts][0])

    def fit_of(counts: Counts) -> Fit:
        return tried[counts][1].fit

    empty = tuple(count or 0 for count in model.counts)
    tried[empty] = (
        description_length(problem, model, problem.nothing, noise),
        Outcome(problem.nothing, "no signal found"),
    )
    counts = tuple(1 if count is None else count for count in model.counts)
    yield from attempt(counts, problem.nothing, quick)
    largest = size if rows >= 2 * size else max(1, int(rows * (0.5 if noise is None else 0.7)))
    while (fit := fit_of(counts)).misfit > problem.tolerance:
        worthwhile = min(largest, max(ALWAYS_TRIED, PATIENCE * len(fit_of(shortest()).support)))
        grown = [
            _replaced(counts, i, min(limits[i], math.ceil(GROWTH * counts[i])))
            for i in places
            if counts[i] < limits[i]
        ]
        if len(fit.support) >= worthwhile or not grown:
            break
        for option in grown:
            yield from attempt(option, fit, quick)
        counts = shortest(grown)
    if thorough is not quick and fit_of(shortest()).misfit > problem.tolerance:
        # Near the phase transition only the thorough solver finds the signal, and only with room for it.
        roomy = min(
            tried, key=lambda counts: abs(len(fit_of(counts).support) - min(0.4 * rows, ALWAYS_TRIED))
        )
        for counts in {shortest(), roomy} - {empty}:
            yield from attempt(counts, fit_of(counts), thorough)
    if hint and fit_of(shortest()).misfit > problem.tolerance and (hinted := hint()):
        sized = model.with_counts(counts := hinted[0])
        start = problem.fit(sized.select(hinted[1]))
        rival = (
            description_length(problem, sized, start, noise),
            Outcome(start, SETTLED if start.misfit > problem.tolerance else EXACT),
        )
        tried[counts] = min(rival, tried.get(counts, rival), key=lambda one: one[0])
        if start.misfit > problem.tolerance:
            yield from attempt(counts, start, thorough)
    for i in places * (1 if len(places) == 1 else 2):
        stride = max(1, shortest()[i] // 4)
        while stride:
            counts = shortest()
            for value in (counts[i] - stride, counts[i] + stride):
                if 0 < value <= limits[i] and counts != empty and shortest() == counts:
                    yield from attempt(_replaced(counts, i, value), fit_of(counts), quick)
            stride //= 2 if shortest() == counts else 1
    return tried[shortest()][1], model.with_counts(shortest())
