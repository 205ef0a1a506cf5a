"""`retrieve_phase`: checks and scales the arguments, and runs a method to its end."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsense.operators.checks import InputError, answer_type, as_array, as_choice, as_count

from ..models import Model
from ..models.base import as_model
from ..pursuit.fitting import norm
from ..pursuit.greedy import DIVERGED, EXACT, EXHAUSTED, STALLED, energy
from ..pursuit.system import System
from ..result import Result, announced, with_convergence
from . import methods
from .methods import Estimate, Magnitudes

# Each published method, with its default limit on iterations; CoPRAM's is the paper's.
PUBLISHED = {
    "copram": (methods.copram, 30),
    "sparta": (methods.sparta, 300),
    "thwf": (methods.thresholded_flow, 1000),
    "altmin": (methods.alternate, 100),
}
ALIASES = {"block-copram": "copram", "thresholded-wirtinger-flow": "thwf", "twf": "thwf"}
# The default's limits: on iterations from one start, and on starts.
ITERATIONS, RESTARTS = 100, 40
# A run ends after so many iterations without this relative gain.
PATIENCE, GAIN = 6, 1e-3
# Two starts that end this close have found the signal, and what is left is noise.
AGREEMENT = 0.1


class Run(NamedTuple):
    best: Estimate
    misfit: float
    iterations: int
    reason: str


def phase_error(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The relative error of `estimate` at its best global phase, or sign.

    Examples
    --------
    >>> round(phase_error([1j, -2j], [1.0, -2.0]), 9)
    0.0
    """
    x, reference = as_array(estimate, "estimate").astype(complex), as_array(truth, "truth").astype(complex)
    if x.shape != reference.shape or not reference.any():
        raise InputError(
            f"estimate has shape {x.shape} and truth {reference.shape}; pass a non-zero truth of that shape"
        )
    return norm(x * np.exp(1j * np.angle(np.vdot(x, reference))) - reference) / norm(reference)


def _finish(problem: Magnitudes, steps: Iterator[Estimate], limit: int, patience: int) -> Run:
    empty = problem.linear.nothing
    best, least, waited, count = Estimate(empty.support, empty.values, 0 * empty.residual), math.inf, 0, 0
    for count, estimate in enumerate(islice(steps, limit), 1):
        misfit = problem.misfit(estimate)
        if not misfit < 1e3:
            return Run(best, problem.misfit(best), count, DIVERGED)
        waited = 0 if misfit < (1 - GAIN) * least else waited + 1
        best, least = (estimate, misfit) if misfit < least else (best, least)
        if least <= problem.tolerance or waited == patience:
            return Run(best, least, count, EXACT if least <= problem.tolerance else STALLED)
    return Run(best, least, count, EXHAUSTED)


def _auto(problem: Magnitudes, model: Model, start: Estimate | None, limit: int, restarts: int) -> Run:
    runs: list[Run] = []
    for seed in [start] if start else islice(methods.seeds(problem, model), restarts):
        runs.append(new := _finish(problem, methods.grow(problem, model, seed), limit, PATIENCE))
        best, *others = sorted(runs, key=lambda run: run.misfit)
        close = others and best.misfit < 1 and phase_error(others[0].best.waves, best.best.waves) < AGREEMENT
        if new.reason == EXACT or close:
            break
    return best._replace(iterations=sum(run.iterations for run in runs))


def _search_sparsity(problem: Magnitudes, model: Model, solve: Any) -> tuple[Run, Model]:
    """Double the open counts, and keep the shortest description of the magnitudes."""
    rows, size, tried = problem.system.rows, problem.system.size, []
    for count in 2 ** np.arange(size.bit_length() + 1):
        limits = zip(model.counts, model.limits(size), strict=True)
        sized = model.with_counts(
            tuple(min(int(count), top) if given is None else given for given, top in limits)
        )
        run = solve(sized)
        entries = len(run.best.support)
        length = rows * math.log(max(run.misfit, problem.tolerance)) + entries * math.log(rows) / 2
        tried.append((length + sized.log_supports(size, run.best.support), run, sized))
        if run.reason == EXACT or 8 * entries > rows:
            break
    return min(tried, key=lambda item: item[0])[1:]


def retrieve_phase(
    A: Any,
    magnitudes: ArrayLike,
    model: Model,
    method: str = "auto",
    *,
    x0: ArrayLike | None = None,
    max_iterations: int | None = None,
    restarts: int = RESTARTS,
    rng: Any = None,
) -> Result:
    """Find the x that `model` allows from ``magnitudes = |A x|``, up to a global phase.

    Parameters
    ----------
    A : array, sparse matrix or operator of shape (m, n)
        x is real if A is, and complex otherwise.
    magnitudes : array of shape (m,)
        Not intensities.
    model : Model
        A sparsity that it leaves open is chosen from the data, to within a factor of two.
    method : {"auto", "copram", "sparta", "thwf", "altmin"}
        The last two are thresholded Wirtinger flow and plain alternating minimisation, which take
        nothing from the model.
    x0 : array of shape (n,), optional
        A start, in place of the spectral one.
    max_iterations : int, optional
        For each start.
    restarts : int
        The most starts that ``"auto"`` tries.
    rng : seed or Generator, optional
        For the spectral estimates of large operators. The default is a fixed seed.

    Returns
    -------
    Result
        See `phase_error` for comparing `x` with a truth.

    Examples
    --------
    >>> from sparsense.recovery import Sparse
    >>> A = np.random.default_rng(0).standard_normal((80, 100))
    >>> retrieve_phase(A, np.abs(2 * A[:, 7] - A[:, 30]), Sparse(2)).support
    array([ 7, 30])
    """
    name = as_choice(method, "method", ("auto", *PUBLISHED, *ALIASES))
    name, model, y = ALIASES.get(name, name), as_model(model), as_array(magnitudes, "magnitudes", ndim=1)
    if np.iscomplexobj(y) or (y < 0).any():
        raise InputError("magnitudes holds negative or complex values; pass |A x|, with noise clipped at 0")
    system = System.of(A, y.dtype, rng)
    if len(y) != system.rows:
        raise InputError(
            f"magnitudes has shape {y.shape}, but A has shape {system.operator.shape}; their rows must match"
        )
    model.check(system.size)
    limit = (
        PUBLISHED.get(name, (None, ITERATIONS))[1]
        if max_iterations is None
        else as_count(max_iterations, "max_iterations")
    )
    restarts, x = as_count(restarts, "restarts"), np.zeros(system.size, answer_type(system.dtype, y.dtype))
    peak = float(y.max())
    if peak == 0 or not system.scale.any() or 0 in model.counts:
        return Result(x, norm(y), 0, True, EXACT if peak == 0 else STALLED, name, {"model": model})
    unit = peak * norm(y / peak)
    tolerance = 1e-10 if min(y.itemsize, system.scale.itemsize) == 8 else 3e-6
    problem = Magnitudes(
        system, (y / unit).astype(system.scale.dtype)[None], tolerance, np.random.default_rng(rng or 0)
    )
    start = None
    if x0 is not None:
        guess = as_array(x0, "x0")
        if guess.shape != x.shape or not guess.any() or (guess.dtype.kind, x.dtype.kind) == ("c", "f"):
            raise InputError(
                f"x0 is {guess.dtype} of shape {guess.shape}; pass a non-zero {x.dtype} of shape {x.shape}"
            )
        support = np.flatnonzero((guess != 0) & (system.scale > 0))
        start = problem.estimate(
            support, (guess[support] / system.scale[support] / unit).astype(system.dtype)[None]
        )

    def solve(sized: Model) -> Run:
        if name == "auto":
            return _auto(problem, sized, start, limit, restarts)
        return _finish(
            problem,
            PUBLISHED[name][0](problem, sized, start),
            limit,
            3 * PATIENCE if name != "copram" else PATIENCE,
        )

    searched = None in model.counts and name not in ("thwf", "altmin")
    run, model = _search_sparsity(problem, model, solve) if searched else (solve(model), model)
    support, values, _ = run.best
    keep = energy(values) > (tolerance**2 if run.reason == EXACT else 0)
    x[support[keep]] = values[0, keep] * system.scale[support[keep]] * unit
    result = Result(
        x,
        run.misfit * unit,
        run.iterations,
        run.reason in (EXACT, STALLED),
        run.reason,
        name,
        {"model": model},
    )
    return announced(with_convergence(result))
