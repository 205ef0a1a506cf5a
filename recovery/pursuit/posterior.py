"""Message passing on a pursuit's `Problem`, and what its posterior adds to ``"auto"``."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from sparsense.operators.checks import Array

from ..bayes.posterior import Posterior, posteriors
from ..bayes.supports import ShakenSupport
from ..models import Model, Sparse
from ..models.base import Counts
from .fitting import Fit, Problem
from .greedy import energy
from .neighbours import allows

# As a stage, message passing takes so many steps, on at most so many unknowns.
STEPS, MOST_UNKNOWNS = 150, 1 << 18


def pass_over(
    problem: Problem, model: Model, noise: float | None, start: Array | None = None, shaken: bool = False
) -> Iterator[Posterior]:
    """The posteriors for the unit columns of the problem's system. A model without a prior is `Sparse`."""
    system = problem.system
    prior = model.prior(system.size, system.rows) or Sparse().prior(system.size, system.rows)
    prior = ShakenSupport(prior) if shaken else prior
    length = np.where(system.scale > 0, 1 / np.where(system.scale > 0, system.scale, 1), 0)
    start = None if start is None else start * system.scale
    for found in posteriors(system.linear_step, problem.data, prior, noise, problem.nonnegative, start):
        yield found._replace(mean=found.mean * length, variance=found.variance * length**2)


def last_posterior(
    problem: Problem, model: Model, noise: float | None, iterations: int, start: Fit | None = None
) -> Posterior | None:
    """None where it would cost too much, as it does by conjugate gradients."""
    system = problem.system
    if (
        system.size * len(problem.data) > 8 * MOST_UNKNOWNS
        or system.size > MOST_UNKNOWNS
        or not system.scale.any()
    ):
        return None
    if not system.linear_step.direct:
        return None
    steps = min(iterations, STEPS)
    return deque(islice(pass_over(problem, model, noise, start and start.spread(system.size)), steps), 1)[0]


def likely_energy(posterior: Posterior) -> Array:
    return energy(posterior.mean) * posterior.probability


def counts_for(model: Model, posterior: Posterior) -> Counts:
    """The least open counts with which `model` holds the entries that are probably not zero."""
    likely = np.flatnonzero(posterior.probability > 0.5)
    size = len(posterior.probability)
    counts = [
        limit if count is None else count
        for count, limit in zip(model.counts, model.limits(size), strict=True)
    ]
    for place in (place for place, count in enumerate(model.counts) if count is None):
        low, high = 1, min(counts[place], max(1, 2 * len(likely)))
        while low < high:
            counts[place] = (low + high) // 2
            holds = allows(model.with_counts(counts), likely, size)
            low, high = (low, counts[place]) if holds else (counts[place] + 1, high)
        counts[place] = high
    return tuple(counts)
