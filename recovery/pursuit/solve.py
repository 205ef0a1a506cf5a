"""`recover`: checks and scales the arguments, runs a method, and scales the answer back."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsense.operators import Operator
from sparsense.operators.checks import (
    Array,
    InputError,
    answer_type,
    as_array,
    as_positive,
)

from ..arguments import as_plain
from ..models import Joint, Model
from ..models.base import as_model
from ..models.paired import Paired
from ..result import Result, announced
from ..runtime import in_threads, one_blas_thread, spans
from .outliers import tell_outliers, without_outliers
from .plan import Plan, as_plan
from .run import solve_signals
from .signal import Signal
from .system import System

# Signals in flight at a time: enough for an efficient GEMM, within a bound on memory.
BATCH, BATCH_ENTRIES = 128, 1 << 22
THREADED = 32


def recover(
    A: Any,
    y: ArrayLike,
    model: Model | Joint | int,
    method: str = "auto",
    *,
    x0: ArrayLike | None = None,
    noise: float | None = None,
    penalty: float | tuple[float, float] | None = None,
    step: float | None = None,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    callback: Callable[[Result], bool | None] | None = None,
    rng: Any = None,
    nonnegative: bool = False,
    real: bool = False,
) -> Result:
    """Find the x that `model` allows and that best explains ``y = A x``.

    Parameters
    ----------
    A : array, sparse matrix or operator of shape (m, n)
        Its columns are normalised internally, and may have any norms.
    y : array of shape (m,) or (m, signals)
        Columns are solved independently, as a batch, unless `model` is `Joint`. For a PyLops operator it
        may have the shape `dimsd`; x then has `dims`.
    model : Model, Joint or int
        A sparsity that it leaves open is chosen from the data. An integer k means ``Sparse(k)``.
    method : str
        ``"auto"``; ``"bayes"``, whose x is the posterior mean and has no exact zeros; the pursuits
        ``"htp"``, ``"iht"``, ``"cosamp"``, ``"sp"``, ``"omp"``; or the baselines
        ``"lasso"``, ``"group-lasso"``, ``"hilasso"``, ``"fista"`` (whichever of those suits the
        model) and ``"sbl"``, whose estimates are projected on the model and refitted.
    x0 : array shaped like the answer, optional
        A warm start.
    noise : float, optional
        The standard deviation of the noise in each entry of `y`, for a sparsity, a penalty or a posterior.
    penalty : float or (float, float), optional
        For the lassos: the weight on unit-norm columns, for HiLasso on entries and on groups.
        With it, the minimiser itself is returned.
    step : float, optional
        For ``"iht"``: a fixed step on unit-norm columns (1 in the papers) in place of the safeguarded one.
    max_iterations : int, optional
        The limit for each run of the method. ``"auto"`` and a search for the sparsity make several.
    tolerance : float, optional
        Stop at this residual norm relative to `y`; by default near the precision of the data.
    callback : callable, optional
        Called with a `Result` after each iteration; returning True stops. In a batch,
        ``info["signal"]`` says whose it is.
    rng : seed or Generator, optional
        For estimating the column norms of a large matrix-free operator. The default is a fixed seed.
    nonnegative, real : bool
        What x is known to be, whatever A and y are.

    Returns
    -------
    Result
        ``info["model"]`` has the sparsity that was used, and ``info["noise"]`` is estimated from
        the residual. ``info["outliers"]`` lists rows of y that were set aside, if any. In a batch,
        ``info["signals"]`` holds the `Result` of each column.

    Examples
    --------
    >>> from sparsense.recovery import Sparse
    >>> A = np.random.default_rng(0).standard_normal((40, 100))
    >>> r = recover(A, 2 * A[:, 7] - A[:, 30], Sparse())
    >>> r.support, r.x[r.support].round(6)
    (array([ 7, 30]), array([ 2., -1.]))
    """
    plain = as_plain(A, y, real or nonnegative)
    inner = model.model if isinstance(model, Joint) else as_model(model)
    inner.check(plain.size)
    noise = None if noise is None else plain.noise(as_positive(noise, "noise", or_zero=True))
    inner = Paired(inner) if plain.paired_in else inner
    plan = as_plan(
        inner, method, plain.operator.shape[1], max_iterations, noise, penalty, step, bool(nonnegative)
    )
    start = None if x0 is None else plain.flat(as_array(x0, "x0"))
    watch = callback and (lambda result: callback(plain.restored(result)))
    solve = partial(_solve_columns, plan=plan, tolerance=tolerance, callback=watch, rng=rng)
    batch = plain.data.ndim == 2 and not isinstance(model, Joint)
    each = solve(plain.operator, plain.data, start, not batch)
    if plan.method in ("auto", "bayes") and callback is None:
        columns = plain.data.T if batch else [plain.data]
        each = [
            without_outliers(lambda part, kept: solve(part, kept, None, True)[0], plain.operator, data, one)
            for data, one in zip(columns, each, strict=True)
        ]
    each = [plain.restored(one) for one in each]
    for number, one in enumerate(each):
        tell_outliers(one.info.get("outliers", ()), f" of signal {number}" * batch)
    return announced(_as_batch(each) if batch else each[0])


def _solve_columns(
    operator: Operator,
    data: Array,
    start: Array | None,
    joint: bool,
    plan: Plan,
    tolerance: Any,
    callback: Any,
    rng: Any,
) -> list[Result]:
    system = System(operator, data.real.dtype, rng)
    shape, dtype = (system.size, *data.shape[1:]), answer_type(system.dtype, data.dtype)
    if start is not None and (start.shape != shape or (start.dtype.kind, dtype.kind) == ("c", "f")):
        raise InputError(
            f"x0 is {start.dtype} of shape {start.shape}; the answer is {dtype} of shape {shape}"
        )
    if tolerance is None:
        coarsest = max(np.finfo(data.dtype).eps, np.finfo(system.dtype).eps)
        tolerance = 1e-10 if coarsest < 1e-10 else 2e-6
    tolerance = max(as_positive(tolerance, "tolerance", or_zero=True), 1e-30)

    def signal(columns: Any) -> Signal:
        own = None if start is None else start[columns].astype(dtype)
        return Signal(system, data[columns], own, dtype, tolerance, plan.nonnegative)

    if joint or data.ndim == 1:
        return solve_signals([signal(...)], plan, callback, None)

    def solve_part(part: slice) -> list[Result]:
        signals = [signal((slice(None), column)) for column in range(part.start, part.stop)]
        return solve_signals(signals, plan, callback, part.start)

    parts = spans(data.shape[1], max(1, min(BATCH, BATCH_ENTRIES // system.size)), even=True)
    if data.shape[1] >= THREADED and system.matrix is not None and callback is None:
        parts = parts if len(parts) > 1 else spans(data.shape[1], -(-data.shape[1] // 2))
        system.keep_columns_together()
        with one_blas_thread():
            return list(chain.from_iterable(in_threads(solve_part, parts)))
    # A caller's operator or callback need not be safe in threads.
    return list(chain.from_iterable(map(solve_part, parts)))


def _as_batch(results: list[Result]) -> Result:
    worst = next((result for result in results if not result.converged), results[0])
    counts = Counter(line for result in results for line in result.concerns)
    bars: list[Any] = [None, None]
    if any(result.deviation is not None for result in results):  # the others are exact
        chance = [one.x != 0 if one.probability is None else one.probability for one in results]
        deviation = [0 * one.x.real if one.deviation is None else one.deviation for one in results]
        bars = [np.stack(values).T for values in (chance, deviation)]
    checked = all(result.check for result in results)
    return Result(
        np.stack([result.x for result in results]).T,
        math.hypot(*(result.residual_norm for result in results)),
        max(result.iterations for result in results),
        worst.converged,
        worst.stop_reason,
        worst.method,
        {"signals": results},
        tuple(f"{count} of {len(results)} signals: {line}" for line, count in counts.items()),
        f"{sum(not one.concerns for one in results)} of {len(results)} signals pass their checks" * checked,
        *bars,
    )
