"""Whether an answer can be trusted: by its posterior, or by what a chance fit would achieve."""

import math
from dataclasses import replace

import numpy as np

from ..bayes.posterior import Posterior
from ..models import Model
from ..models.paired import Paired
from ..result import Result
from .fitting import Fit, Problem, norm

# Expected errors, as shares of the energy of x: one that is too large, and one that does not matter.
LARGE_ERROR, SMALL_ERROR = 0.1, 0.005
# In between, the error may be nearly 6 dB above what it would be with the support known.
UNCERTAIN_SUPPORT = 3.5
# A fit has to be this many nats likelier than the best of all supports would be on noise.
BEYOND_CHANCE = 3.0
MAX_INVERTED = 500
ADVICE = "take more measurements, or use a model that says more of x"


def could_be_chance(problem: Problem, model: Model, fit: Fit) -> bool:
    """Each spare measurement that is explained counts for the fit, and each other support against."""
    used = fit.support[np.abs(fit.values).max(axis=0, initial=0) > problem.tolerance]
    rows, parts = problem.system.rows, len(problem.data) * (1 + np.iscomplexobj(problem.data))
    if len(used) >= rows:
        return rows < problem.system.size
    left = (
        max(fit.misfit, problem.tolerance, 1e-15)
        / problem.nothing.misfit
        * math.sqrt(rows / (rows - len(used)))
    )
    lead = -(rows - len(used)) * parts * math.log(left) - model.log_supports(problem.system.size, used)
    return lead < BEYOND_CHANCE and rows < problem.system.size


def _error_with_the_support_known(problem: Problem, posterior: Posterior) -> float:
    system, count = problem.system, float(posterior.probability.sum())
    likely = np.flatnonzero((posterior.probability > 0.5) & (system.scale > 0))
    inflation = 1 / max(1 - count / system.rows, 0.1)
    if 0 < len(likely) <= min(MAX_INVERTED, 0.9 * system.rows):
        gram = system.gram(likely)
        inflation = float(np.mean(1 / np.maximum(np.linalg.eigvalsh(gram), 1e-6)))
    return count * inflation * posterior.noise * len(problem.data)


def _error(posterior: Posterior, fit: Fit) -> float:
    return float(posterior.variance.sum()) + norm(posterior.mean - fit.spread(posterior.mean.shape[1])) ** 2


def _energy(posterior: Posterior) -> float:
    return norm(posterior.mean) ** 2 + float(posterior.variance.sum()) or 1.0


def own_error(posterior: Posterior) -> float:
    """The expected energy of the error of its mean, as a share of that of x."""
    return float(posterior.variance.sum()) / _energy(posterior)


def judge(result: Result, problem: Problem, model: Model, fit: Fit, posterior: Posterior | None) -> Result:
    """`result`, with the check and the concerns of its `fit`."""
    rows, count = problem.system.rows, result.info["sparsity"]
    check = concern = ""
    if problem.nothing.misfit == 0 or (posterior is not None and not posterior.probability.any()):
        return result
    if posterior is not None:
        share = _error(posterior, fit) / _energy(posterior)
        check = f"the posterior expects an error of {math.sqrt(share):.1%} of x"
        if share > LARGE_ERROR >= own_error(posterior):
            concern = (
                f"{count} non-zeros do not describe x: {check}; allow more, or leave the count to the data"
            )
        elif share > LARGE_ERROR:
            concern = f"the {rows} measurements do not determine x: {check}; {ADVICE}"
        elif (
            share > SMALL_ERROR
            and result.method != "bayes"
            and _error(posterior, fit) > UNCERTAIN_SUPPORT * _error_with_the_support_known(problem, posterior)
        ):
            concern = f"which entries are non-zero is uncertain, and {check}; "
            concern += "see the probability of each, or use method 'bayes'"
    elif could_be_chance(problem, model, fit):
        concern = f"{count} non-zeros would fit any {rows} measurements about as well; {ADVICE}"
    elif fit.misfit <= problem.tolerance and rows > count:
        check = f"the fit meets the tolerance, with {rows - count} measurements to spare"
    concerns = [*result.concerns, concern]
    if unseen := np.count_nonzero(
        problem.system.scale.reshape(-1, 1 + isinstance(model, Paired)).max(axis=1) == 0
    ):
        concerns.append(
            f"{unseen} column(s) of A are zero, so nothing is known of those entries; leave them out"
        )
    return replace(result, check=check, concerns=tuple(filter(None, concerns)))
