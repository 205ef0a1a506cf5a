"""The default's search: runs from many starts, until one fits exactly or several end at the same answer."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..models import Model
from ..pursuit.fitting import norm
from ..pursuit.greedy import DIVERGED, EXACT, EXHAUSTED, STALLED
from . import methods, reflections
from .methods import Estimate, Magnitudes

# A run ends after so many iterations without this relative gain.
PATIENCE, GAIN = 6, 1e-3
# Two starts that end this close have found the signal, and what is left is noise.
AGREEMENT = 0.1
# HIO wanders before it finds the basin, so it waits longer. L-BFGS may take so many steps for each of HIO's.
HIO_PATIENCE, POLISH_STEPS = 50, 10
# From this misfit down, L-BFGS is the faster. Under the second, an answer fits as if there were no noise.
IN_BASIN, NOISE_FREE = 1e-4, 1e-5
# Of HIO's runs, so many must agree: on a small object, two often end in the same wrong minimum.
QUORUM = 3
# Above this misfit, the best fit to a nearly real object often mixes it with its twin. All starts agree on
# that mixture, so only the misfit can warn of it.
NOISY = 0.04
# An answer that only one start found counts, if it is sparse and all others have over twice its misfit.
CLEAR_LEAD, ROWS_PER_ENTRY = 2, 4
AMBIGUOUS = "other signals may fit the magnitudes as well; measure more of them, or pass a narrower model"


class Run(NamedTuple):
    best: Estimate
    misfit: float
    iterations: int
    reason: str
    starts: int = 1  # that were tried
    agreeing: int = 1  # of those, the ones that ended at this answer
    confirmed: bool = False  # it fits exactly, or enough starts agree, or it is far ahead of them
    doubt: str = ""  # why it may be wrong even so


def relative_distance(x: Array, reference: Array) -> float:
    """At the best global phase."""
    return norm(x * np.exp(1j * np.angle(np.vdot(x, reference))) - reference) / norm(reference)


def finish(problem: Magnitudes, steps: Iterator[Estimate], limit: int, patience: int, goal: float = 0) -> Run:
    """The best of up to `limit` steps. They end early at the misfit `goal`, or when they stall."""
    empty = problem.linear.nothing
    best, least, waited, count = Estimate(empty.support, empty.values, 0 * empty.residual), math.inf, 0, 0
    for count, estimate in enumerate(islice(steps, limit), 1):
        misfit = problem.misfit(estimate)
        if not misfit < 1e3:
            return Run(best, problem.misfit(best), count, DIVERGED)
        waited = 0 if misfit < (1 - GAIN) * least else waited + 1
        best, least = (estimate, misfit) if misfit < least else (best, least)
        if least <= max(goal, problem.tolerance) or waited == patience:
            return Run(best, least, count, EXACT if least <= problem.tolerance else STALLED)
    return Run(best, least, count, EXHAUSTED)


def _of_all(best: Run, runs: list[Run]) -> Run:
    return best._replace(
        iterations=sum(run.iterations for run in runs), starts=sum(run.starts for run in runs)
    )


def growing(problem: Magnitudes, model: Model, start: Estimate | None, limit: int, restarts: int) -> Run:
    """Restart `methods.grow`, which suits sparse signals and random measurements."""
    runs: list[Run] = []
    for seed in [start] if start else islice(methods.seeds(problem, model), restarts):
        runs.append(new := finish(problem, methods.grow(problem, model, seed), limit, PATIENCE))
        best, *others = sorted(runs, key=lambda run: run.misfit)
        if new.reason == EXACT:
            return _of_all(best, runs)._replace(confirmed=True)
        if (
            others
            and best.misfit < 1
            and relative_distance(others[0].best.waves, best.best.waves) < AGREEMENT
        ):
            return _of_all(best, runs)._replace(confirmed=True, agreeing=2)
    sparse = ROWS_PER_ENTRY * len(best.best.support) < problem.system.rows
    leads = bool(others) and CLEAR_LEAD * best.misfit < others[0].misfit
    return _of_all(best, runs)._replace(confirmed=sparse and leads)


def _polished(problem: Magnitudes, run: Run, limit: int) -> Run:
    best = reflections.polish(problem, run.best, POLISH_STEPS * limit) if run.reason != EXACT else run.best
    misfit = problem.misfit(best)
    return Run(best, misfit, run.iterations, EXACT if misfit <= problem.tolerance else STALLED)


def _hio_runs(problem: Magnitudes, model: Model, start: Estimate | None, limit: int) -> Iterator[Run]:
    inverse = reflections.left_inverse(problem)
    waves = start.waves if start else reflections.random_waves(problem)
    while True:
        steps = reflections.hybrid_input_output(problem, model, inverse, waves)
        yield _polished(problem, finish(problem, steps, limit, HIO_PATIENCE, IN_BASIN), limit)
        waves = reflections.random_waves(problem)


def reflecting(problem: Magnitudes, model: Model, start: Estimate | None, limit: int, restarts: int) -> Run:
    """Restart HIO. Even an exact fit is sought twice, since Fourier magnitudes may allow several."""

    def signal(run: Run) -> Array:
        return np.asarray(problem.spread(run.best)[0] * problem.system.scale)

    runs: list[Run] = []
    for new in islice(_hio_runs(problem, model, start, limit), restarts):
        runs.append(new)
        least = max(min(run.misfit for run in runs) * (1 + GAIN), NOISE_FREE)
        equals = [run for run in runs if run.misfit <= least]
        best = equals[0]  # so that a start of the user's is not given up for its twin
        agreeing = sum(reflections.ambiguous_distance(signal(best), signal(run)) < AGREEMENT for run in runs)
        fits = best.misfit <= NOISE_FREE
        if (fits and len(equals) > 1) or agreeing >= QUORUM:
            break
    doubt = ""
    if fits and agreeing < len(equals):
        doubt = AMBIGUOUS
    elif agreeing >= QUORUM and best.misfit > NOISY:
        doubt = (
            f"the best fit leaves {best.misfit:.0%} of the magnitudes unexplained, and the object's error "
            "may be several times that; check that A covers the whole object, or measure with less noise"
        )
    return _of_all(best, runs)._replace(agreeing=agreeing, confirmed=fits or agreeing >= QUORUM, doubt=doubt)


def automatic(problem: Magnitudes, model: Model, start: Estimate | None, limit: int, restarts: int) -> Run:
    """HIO for dense Fourier problems, and else `growing`; then HIO if that failed where HIO may not."""
    system = problem.system
    if system.rows < system.size or system.dtype.kind != "c":
        return growing(problem, model, start, limit, restarts)
    dense = 2 * reflections.allowed_count(model, system.size) > system.size
    if dense and reflections.is_fourier(problem):
        return reflecting(problem, model, start, limit, restarts)
    first = growing(problem, model, start, limit, restarts)
    settled = first.reason == EXACT or first.agreeing > 1
    if settled or start or not (dense or reflections.is_fourier(problem)):
        return first
    runs = [first, reflecting(problem, model, None, limit, restarts)]
    return _of_all(min(runs, key=lambda run: run.misfit), runs)
