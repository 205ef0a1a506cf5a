"""`recover`: checks and scales the arguments, runs a method, and scales the answer back."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsense.operators.checks import (
    Array,
    InputError,
    answer_type,
    as_array,
    as_choice,
    as_count,
    as_positive,
)

from ..models import Hierarchical, Joint, Model
from ..models.base import as_model
from ..models.nested import RootedTree
from ..result import Result, announced, with_convergence
from ..runtime import in_threads, one_blas_thread, spans
from . import baselines, greedy
from .auto import auto
from .driver import drive
from .fitting import Fit, Problem, norm
from .greedy import CYCLING, DIVERGED, EXACT, EXHAUSTED, Outcome, Steps, energy
from .order import Search, Solver, allowed_part, choose_sparsity
from .system import System

# Each method that works on supports, with its default limit on iterations.
GREEDY: dict[str, tuple[Any, int]] = {
    "auto": (auto, 500),
    "htp": (greedy.htp, 200),
    "iht": (greedy.iht, 3000),
    "cosamp": (greedy.cosamp, 100),
    "sp": (greedy.subspace_pursuit, 100),
    "omp": (greedy.omp, 1_000_000),
}
# The weights of each convex method on entries and on groups, as shares of `penalty`.
CONVEX = {"lasso": (1.0, 0.0), "group-lasso": (0.0, 1.0), "hilasso": (1.0, 1.25)}
ALIASES = {"hihtp": "htp", "hiiht": "iht", "structured-iht": "iht", "subspace-pursuit": "sp"}
METHODS = (*GREEDY, *CONVEX, "fista", "sbl", *ALIASES)
BASELINE_ITERATIONS = 5000
# Signals in flight at a time: enough for an efficient GEMM, within a bound on memory.
BATCH, BATCH_ENTRIES = 128, 1 << 22
THREADED = 32
STOPPED = "stopped by callback"


@dataclass(frozen=True)
class Plan:
    """The checked options of a call."""

    model: Model
    method: str
    iterations: int | None
    noise: float | None
    weights: tuple[float, float] | None
    step: float | None


def recover(
    A: Any,
    y: ArrayLike,
    model: Model | Joint,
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
) -> Result:
    """Find the x that `model` allows and that best explains ``y = A x``.

    Parameters
    ----------
    A : array, sparse matrix or operator of shape (m, n)
        Its columns are normalised internally, and may have any norms.
    y : array of shape (m,) or (m, signals)
        Columns are solved independently, as a batch, unless `model` is `Joint`.
    model : Model or Joint
        A sparsity that it leaves open is chosen from the data.
    method : str
        ``"auto"``, ``"htp"``, ``"iht"``, ``"cosamp"``, ``"sp"``, ``"omp"``; or the baselines
        ``"lasso"``, ``"group-lasso"``, ``"hilasso"``, ``"fista"`` (whichever of those suits the
        model) and ``"sbl"``, whose estimates are projected on the model and refitted.
    x0 : array shaped like the answer, optional
        A warm start.
    noise : float, optional
        The standard deviation of the noise in each entry of `y`, for choosing a sparsity or a penalty.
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

    Returns
    -------
    Result
        ``info["model"]`` has the sparsity that was used, and ``info["noise"]`` is estimated from
        the residual. In a batch, ``info["signals"]`` holds the `Result` of each column.

    Examples
    --------
    >>> from sparsense.recovery import Sparse
    >>> A = np.random.default_rng(0).standard_normal((40, 100))
    >>> r = recover(A, 2 * A[:, 7] - A[:, 30], Sparse())
    >>> r.support, r.x[r.support].round(6)
    (array([ 7, 30]), array([ 2., -1.]))
    """
    joint = isinstance(model, Joint)
    inner = model.model if isinstance(model, Joint) else as_model(model)
    data = as_array(y, "y", ndim=(1, 2))
    system = System.of(A, data.real.dtype, rng)
    if len(data) != system.rows:
        raise InputError(
            f"y has shape {data.shape}, but A has shape {system.operator.shape}; their rows must match"
        )
    inner.check(system.size)
    plan = _plan(inner, method, system.size, max_iterations, noise, penalty, step)
    shape = (system.size, *data.shape[1:])
    dtype = answer_type(system.dtype, data.dtype)
    start = None if x0 is None else as_array(x0, "x0")
    if start is not None and (start.shape != shape or (start.dtype.kind, dtype.kind) == ("c", "f")):
        raise InputError(
            f"x0 is {start.dtype} of shape {start.shape}; the answer is {dtype} of shape {shape}"
        )
    if tolerance is None:
        coarsest = max(np.finfo(data.dtype).eps, np.finfo(system.dtype).eps)
        tolerance = 1e-10 if coarsest < 1e-10 else 2e-6
    tolerance = max(as_positive(tolerance, "tolerance", or_zero=True), 1e-30)

    def signal(columns: Any) -> Signal:
        return Signal(
            system, data[columns], None if start is None else start[columns].astype(dtype), dtype, tolerance
        )

    if joint or data.ndim == 1:
        return announced(_solve([signal(...)], plan, callback, None)[0])

    def solve_part(part: slice) -> list[Result]:
        signals = [signal((slice(None), column)) for column in range(part.start, part.stop)]
        return _solve(signals, plan, callback, part.start)

    parts = spans(data.shape[1], max(1, min(BATCH, BATCH_ENTRIES // system.size)), even=True)
    if data.shape[1] >= THREADED and system.matrix is not None and callback is None:
        parts = parts if len(parts) > 1 else spans(data.shape[1], -(-data.shape[1] // 2))
        system.keep_columns_together()
        with one_blas_thread():
            results = list(chain.from_iterable(in_threads(solve_part, parts)))
    else:  # a caller's operator or callback need not be safe in threads
        results = list(chain.from_iterable(map(solve_part, parts)))
    return announced(_as_batch(results))


def _as_batch(results: list[Result]) -> Result:
    worst = next((result for result in results if not result.converged), results[0])
    counts = Counter(line for result in results for line in result.concerns)
    return Result(
        np.stack([result.x for result in results]).T,
        math.hypot(*(result.residual_norm for result in results)),
        max(result.iterations for result in results),
        worst.converged,
        worst.stop_reason,
        worst.method,
        {"signals": results},
        tuple(f"{count} of {len(results)} signals: {line}" for line, count in counts.items()),
    )


def _plan(model: Model, method: str, size: int, iterations: Any, noise: Any, penalty: Any, step: Any) -> Plan:
    name = as_choice(method, "method", METHODS)
    name = ALIASES.get(name, name)
    if name == "fista":
        nested = isinstance(model, Hierarchical | RootedTree)
        name = "hilasso" if nested else "lasso" if model.groups(size) is None else "group-lasso"
    if CONVEX.get(name, (0, 0))[1] and model.groups(size) is None:
        raise InputError(
            f"method {name!r} needs groups, which {model!r} has not; use Block, Hierarchical or 'lasso'"
        )
    if step is not None and name != "iht":
        raise InputError(f"step belongs to method='iht', but method is {name!r}")
    weights = None
    if penalty is not None:
        if name not in CONVEX or np.shape(penalty) not in ((), (2,) if name == "hilasso" else ()):
            raise InputError(
                f"penalty is {penalty!r} with method {name!r}; the lassos take one, 'hilasso' one or two"
            )
        entry, group = (
            penalty
            if np.ndim(penalty)
            else (share * as_positive(penalty, "penalty") for share in CONVEX[name])
        )
        weights = as_positive(entry, "penalty", or_zero=True), as_positive(group, "penalty", or_zero=True)
    return Plan(
        model,
        name,
        None if iterations is None else as_count(iterations, "max_iterations"),
        None if noise is None else as_positive(noise, "noise", or_zero=True) or None,
        weights,
        None if step is None else as_positive(step, "step"),
    )


class Signal:
    """One problem, with its data at unit norm. For a real A, complex data count as two real signals."""

    def __init__(
        self, system: System, data: Array, start: Array | None, dtype: np.dtype, tolerance: float
    ) -> None:
        self.dtype, self.shape = dtype, (system.size, *data.shape[1:])
        self.split = dtype.kind == "c" and system.dtype.kind != "c"
        peak = float(np.abs(data).max()) or 1.0
        rows = self._as_rows(data / peak, system.dtype)
        length = norm(rows) or 1.0
        self.unit, self.problem = peak * length, Problem(system, rows / length, tolerance)
        self.start = None
        if start is not None:
            self.start = self._as_rows(start / self.unit, system.dtype) / np.where(
                system.scale > 0, system.scale, np.inf
            )

    def _as_rows(self, values: Array, dtype: np.dtype) -> Array:
        rows = values.reshape(len(values), -1).T
        return np.ascontiguousarray(np.concatenate([rows.real, rows.imag]) if self.split else rows, dtype)

    def result(self, fit: Fit, iterations: int, reason: str, method: str, info: dict[str, Any]) -> Result:
        system = self.problem.system
        values = fit.values * (system.scale[fit.support].astype(np.float64) * self.unit)
        if reason == EXACT:  # a model with room to spare has filled it with round-off
            values[:, energy(fit.values) < self.problem.tolerance**2] = 0
        if self.split:
            values = values[: len(values) // 2] + 1j * values[len(values) // 2 :]
        x = np.zeros((system.size, len(values)), self.dtype)
        x[fit.support] = values.T
        misfit, spare = fit.misfit * self.unit, (system.rows - len(fit.support)) * len(values)
        info = {
            **info,
            "sparsity": len(fit.support),
            "noise": misfit / math.sqrt(spare) if spare > 0 else 0.0,
        }
        return Result(
            x.reshape(self.shape),
            misfit,
            iterations,
            reason not in (EXHAUSTED, CYCLING, DIVERGED, STOPPED),
            reason,
            method,
            info,
        )


def _solve(signals: list[Signal], plan: Plan, callback: Any, first: int | None) -> list[Result]:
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
        results.append(
            result if reason == STOPPED else with_convergence(result)
        )  # a callback has its own rule
    return results


def _run(signal: Signal, plan: Plan) -> Search:
    problem, model = signal.problem, plan.model
    if problem.nothing.misfit == 0:
        return Outcome(problem.nothing, EXACT), model
    noise = None if plan.noise is None else plan.noise / signal.unit / (math.sqrt(2) if signal.split else 1)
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
