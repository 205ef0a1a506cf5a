"""The method ``"bayes"``."""

import math
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ..bayes.posterior import Posterior
from ..models import Sparse
from ..result import Result, with_convergence
from .check import could_be_chance, judge
from .driver import drive
from .fitting import Fit
from .greedy import EXHAUSTED
from .neighbours import is_affordable, posterior_around, with_coherence
from .order import Search, description_length
from .plan import Plan
from .posterior import pass_over
from .signal import STOPPED, Signal

BAYES_ITERATIONS = 500
STEADY = "posterior settled"


def posterior_mean(
    signal: Signal, plan: Plan, pursuit: Search, callback: Any, about: dict[str, Any]
) -> Result:
    """The `pursuit` is run only if message passing fails."""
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
        (best, _), sized = drive([pursuit])[0][0]
        usable = is_affordable(problem, best.support) and not could_be_chance(problem, sized, best)
        posterior = (
            posterior_around(problem, sized, best, signal.noise(plan.noise)) if usable else wider or posterior
        )
    result, fit = answer(posterior, iteration, STEADY if posterior.settled else EXHAUSTED)
    likely = problem.fit(np.flatnonzero(posterior.probability > 0.5))
    length = signal.in_nats(description_length(problem, Sparse(), likely, signal.noise(plan.noise)))
    result = replace(result, info=result.info | {"description_length": length})
    return judge(with_convergence(result), problem, plan.model, fit, posterior)
