"""`retrieve_phase`: checks and scales the arguments, and runs a method to its end."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsense.operators.checks import InputError, answer_type, as_array, as_choice, as_count

from ..models import Model
from ..models.base import as_model
from ..pursuit.fitting import norm
from ..pursuit.greedy import EXACT, STALLED, energy
from ..pursuit.system import System
from ..result import Result, announced, with_convergence
from . import methods
from .methods import Magnitudes
from .reflections import is_fourier
from .search import AMBIGUOUS, PATIENCE, Run, automatic, finish, growing, relative_distance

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
UNCONFIRMED = "the starts end at different answers"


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
    return relative_distance(x, reference)


def _search_sparsity(
    problem: Magnitudes, model: Model, solve: Callable[[Model, bool], Run], or_dense: bool
) -> tuple[Run, Model]:
    """Double the open counts, and keep the shortest description of the magnitudes.

    With `or_dense`, Fourier magnitudes are last tried as those of a dense object. Only that call of
    ``solve(model, thorough)`` is thorough.
    """
    rows, size = problem.system.rows, problem.system.size

    def attempt(count: int, thorough: bool) -> tuple[float, Run, Model]:
        limits = zip(model.counts, model.limits(size), strict=True)
        sized = model.with_counts(tuple(min(count, top) if given is None else given for given, top in limits))
        run = solve(sized, thorough)
        entries = len(run.best.support)
        length = rows * math.log(max(run.misfit, problem.tolerance)) + entries * math.log(rows) / 2
        return length + sized.log_supports(size, run.best.support), run, sized

    tried = []
    for count in 2 ** np.arange(size.bit_length() + 1):
        tried.append(attempt(int(count), False))
        run = tried[-1][1]
        if run.reason == EXACT or 8 * len(run.best.support) > rows:
            break
    if or_dense and run.reason != EXACT and rows > 2 * size and is_fourier(problem):
        tried.append(attempt(size, True))
    return min(tried, key=lambda item: item[0])[1:]


def _judged(result: Result, run: Run, rows: int) -> Result:
    """`result` with the default's check. A stall leaves another misfit from each start; noise does not."""
    if run.starts == 1 and not run.confirmed:
        return with_convergence(result)
    check = (
        f"the answer leaves {run.misfit:.2%} of the magnitudes unexplained, and {run.agreeing} of "
        f"{run.starts} start(s) ended there"
    )
    if run.doubt or 2 * len(result.support) > rows + 1:  # m >= 2k - 1 is the least that can be unique
        return replace(result, check=check, concerns=(run.doubt or AMBIGUOUS,))
    if run.confirmed:
        return with_convergence(replace(result, check=check))
    doubt = (
        f"{check}, so the search did not converge or the noise is too strong; raise restarts or "
        "max_iterations, check the model, or measure more"
    )
    return replace(result, converged=False, stop_reason=UNCONFIRMED, check=check, concerns=(doubt,))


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
        nothing from the model. ``"auto"`` turns to hybrid input-output for the oversampled Fourier
        magnitudes of a dense object, which it finds up to a shift and its twin.
    x0 : array of shape (n,), optional
        A start, in place of the spectral one.
    max_iterations : int, optional
        For each start. One of hybrid input-output is 20 of its steps.
    restarts : int
        The most starts that ``"auto"`` tries.
    rng : seed or Generator, optional
        For random starts, and the spectral estimates of large operators. The default is a fixed seed.

    Returns
    -------
    Result
        See `phase_error` for comparing `x` with a truth. The answer of ``"auto"`` is doubtful unless it
        fits exactly or several starts agree on it.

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

    def solve(sized: Model, thorough: bool = True) -> Run:
        if name == "auto":
            return (automatic if thorough else growing)(problem, sized, start, limit, restarts)
        return finish(
            problem,
            PUBLISHED[name][0](problem, sized, start),
            limit,
            3 * PATIENCE if name != "copram" else PATIENCE,
        )

    searched = None in model.counts and name not in ("thwf", "altmin")
    run, model = (
        _search_sparsity(problem, model, solve, name == "auto") if searched else (solve(model), model)
    )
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
    return announced(_judged(result, run, system.rows))
