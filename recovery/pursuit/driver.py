"""Runs solvers side by side, so that their products A^H r become one matrix product."""

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from sparsense.operators.checks import Array

from .fitting import Fit, Problem
from .system import System

Run = Generator[tuple[Problem, Fit], Array, Any]


def drive(
    runs: Sequence[Run], watch: Callable[[int, int, Problem, Fit], bool] | None = None
) -> list[tuple[Any, int]]:
    """Step all `runs` to their end. Returns the value of each, and the products that it took.

    ``watch(run, iteration, problem, fit)`` sees every estimate, and ends a run by returning true,
    which leaves None as its value.
    """
    values: list[Any] = [None] * len(runs)
    products = [0] * len(runs)
    replies: dict[int, Any] = dict.fromkeys(range(len(runs)))
    while replies:
        waiting: dict[System, dict[int, tuple[Problem, Fit]]] = defaultdict(dict)
        for index, reply in replies.items():
            try:
                problem, fit = runs[index].send(reply)
            except StopIteration as end:
                values[index] = end.value
                continue
            if not (watch and products[index] and watch(index, products[index], problem, fit)):
                waiting[problem.system][index] = problem, fit
                products[index] += 1
        replies = {}
        for system, asked in waiting.items():
            gradients = system.correlate(np.concatenate([fit.residual for _, fit in asked.values()]))
            for (index, (problem, fit)), gradient in zip(
                asked.items(), gradients.reshape(len(asked), -1, system.size), strict=True
            ):
                replies[index] = problem.feasible(fit, gradient)
    return list(zip(values, products, strict=True))
