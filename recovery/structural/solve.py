"""`ssr`: checks the arguments, chooses what was left open, and runs a method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsense.operators import Operator, as_operator
from sparsense.operators.base import Band
from sparsense.operators.checks import (
    Array,
    InputError,
    answer_type,
    as_array,
    as_choice,
    as_count,
    as_positive,
)

from ..pursuit.greedy import EXHAUSTED
from ..result import Result, announced, with_convergence
from . import columns, similarity
from .gradient import Penalty, projected_gradient
from .local import build_prior, follow_structures
from .similarity import Graph

# Iteration limits: sweeps over the section, gradient steps, and sweeps over one measurement.
METHODS = {"auto": 20, "projected-gradient": 20_000, "lasso": 2_000}
# Just below the paper's 0.7313, at which its atoms one sample apart are similar.
ALPHA = 0.7
# The lasso's weight in standard errors, between its best for detection and for amplitudes.
LASSO_THRESHOLD = 2.0
# A noise estimate stops falling here, relative to the data, so that exact data stay well posed.
NOISE_FLOOR = 1e-4


@dataclass
class Problem:
    """Checked arguments, with Y scaled to a peak of 1 and transposed to a row per measurement."""

    A: Operator
    data: Array
    least: Array
    nonnegative: bool
    alpha: float
    rival_alpha: float
    beta: float | None
    atom_similarity: Graph | None
    measurement_similarity: Graph | None
    position: Array | None

    @cached_property
    def band(self) -> Band:
        return self.A.band()

    @cached_property
    def rivals(self) -> Graph:
        return similarity.atom_correlations(self.band, self.A.shape[0], self.rival_alpha)

    @cached_property
    def similar(self) -> Graph:
        if self.atom_similarity is not None:
            return self.atom_similarity
        return abs(similarity.atom_correlations(self.band, self.A.shape[0], self.alpha))

    def measurements(self, weight: Array, keep: int | None = None) -> Graph:
        if self.measurement_similarity is not None:
            return self.measurement_similarity
        beta = self.beta
        if beta is None:
            snr = max(0.0, float(np.sum(np.abs(self.data) ** 2 * weight)) / np.count_nonzero(weight) - 1)
            beta = similarity.beta_for_alpha(self.alpha, snr=snr)
        return similarity.measurement_correlations(self.data, beta, keep)


def ssr(
    A: Any,
    Y: ArrayLike,
    *,
    method: str = "auto",
    noise: ArrayLike | None = None,
    nonnegative: bool = False,
    min_amplitude: ArrayLike = 0.0,
    alpha: float = ALPHA,
    beta: float | None = None,
    rival_alpha: float = ALPHA,
    atom_similarity: Any = None,
    measurement_similarity: Any = None,
    atom_position: ArrayLike | None = None,
    lambda1: float | None = None,
    lambda2: float | None = None,
    threshold: float | None = None,
    max_iterations: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Solve ``A X = Y`` for a sparse X in which similar measurements use similar atoms.

    Parameters
    ----------
    A : array, sparse matrix or operator of shape (m, N)
        Its columns are the atoms.
    Y : array of shape (m, L) or (m,)
        Its columns are the measurements.
    method : {"auto", "projected-gradient", "lasso"}
        ``"auto"`` follows structures from measurement to measurement and refits the amplitudes.
        ``"projected-gradient"`` is Algorithm 1 of Bossmann et al., for small real problems.
        ``"lasso"`` treats each measurement alone.
    noise : float or array that broadcasts to Y, optional
        Standard deviation of the noise; ``inf`` marks a sample as not observed. By default one
        level is estimated from the residual.
    nonnegative : bool
        Restrict X to be non-negative, in place of splitting signs.
    min_amplitude : float or array that broadcasts to X
        ``"auto"`` leaves out structures weaker than this. ``inf`` bars an entry in every method.
    alpha, beta : float
        Atoms, and measurements, whose correlation exceeds these are similar. See
        `alpha_for_shift`. By default beta follows from `beta_for_alpha` and the noise.
    rival_alpha : float
        The alpha of C_2: atoms more correlated than this compete within one measurement.
    atom_similarity, measurement_similarity : matrices of shape (N, N) and (L, L), optional
        Positive for similar pairs, dense or sparse. They replace `alpha` and `beta`.
        See `within_shift`.
    atom_position : array of shape (N,), optional
        Where each atom lies, in grid steps. With it ``"auto"`` prefers smooth structures.
    lambda1, lambda2 : float, optional
        Weights of C_1 and C_2 in ``"projected-gradient"``. By default they follow from the noise.
    threshold : float, optional
        The weight of ``"lasso"``, in standard errors of an amplitude; 2 by default.
    max_iterations : int, optional
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    Result
        `x` has shape (N, L) or (N,), and ``info["noise"]`` is the noise level used.

    Examples
    --------
    >>> from sparsense.operators import Convolution
    >>> A = Convolution([0.2, 0.7, 1.0, 0.7, 0.2], 12)
    >>> X = np.eye(12)[:, 2:10]
    >>> bool(np.allclose(ssr(A, A @ X).x, X))
    True
    """
    method = as_choice(method, "method", METHODS)
    operator, given = as_operator(A), as_array(Y, "Y", ndim=(1, 2))
    rows, atoms = operator.shape
    if len(given) != rows:
        raise InputError(f"Y has {len(given)} rows but A has {rows}; put one measurement in each column")
    dtype = answer_type(operator.dtype, given.dtype)
    if dtype.kind == "c" and (nonnegative or method == "projected-gradient"):
        raise InputError("A or Y is complex, but nonnegative and 'projected-gradient' need real values")
    for name, value, owner in (
        ("lambda1", lambda1, "projected-gradient"),
        ("lambda2", lambda2, "projected-gradient"),
        ("threshold", threshold, "lasso"),
    ):
        if value is not None and as_positive(value, name, or_zero=True) >= 0 and method != owner:
            raise InputError(f"{name} belongs to method={owner!r}, but method is {method!r}")
    limit = METHODS[method] if max_iterations is None else as_count(max_iterations, "max_iterations")
    shape = (atoms, *given.shape[1:])
    scale = float(np.abs(given).max()) or 1.0
    data = np.array(given.reshape(rows, -1).T, np.result_type(dtype, np.float64), order="C")
    data /= scale
    problem = Problem(
        operator,
        data,
        _by_measurement(_as_least(min_amplitude) / scale, "min_amplitude", shape),
        bool(nonnegative),
        _as_correlation(alpha, "alpha"),
        _as_correlation(rival_alpha, "rival_alpha"),
        None if beta is None else _as_correlation(beta, "beta"),
        _as_graph(atom_similarity, "atom_similarity", atoms),
        _as_graph(measurement_similarity, "measurement_similarity", len(data)),
        None if atom_position is None else _as_positions(atom_position, atoms),
    )
    level = _estimate_noise(problem) * scale if noise is None else _as_noise(noise)
    weight = _by_measurement((scale / np.asarray(level, np.float64)) ** 2, "noise", given.shape)
    if not weight.any():
        raise InputError("noise is infinite everywhere, so nothing is observed; pass a finite level")
    report = progress or (lambda share: None)
    if method == "auto":
        x, iterations, converged = _follow(problem, weight, limit, report)
    elif method == "lasso":
        x, iterations, converged = _lasso(problem, weight, threshold, limit)
    else:
        x, iterations, converged = _descend(problem, weight, lambda1, lambda2, limit, report)
    report(1.0)
    misfit = np.linalg.norm((operator.matmat(x.T).T - data)[weight > 0]) * scale
    reason = "converged" if converged else EXHAUSTED
    x *= scale
    result = Result(
        x.T.reshape(shape).astype(dtype),
        float(misfit),
        iterations,
        converged,
        reason,
        method,
        {"noise": level},
    )
    return announced(with_convergence(result))


def _as_correlation(value: float, name: str) -> float:
    if as_positive(value, name, or_zero=True) > 1:
        raise InputError(f"{name} is {value}; pass a correlation between 0 and 1")
    return float(value)


def _as_graph(value: Any, name: str, size: int) -> Graph | None:
    return None if value is None else similarity.as_similarity(value, name, size)


def _as_positions(value: ArrayLike, atoms: int) -> Array:
    position = as_array(value, "atom_position", ndim=1)
    if len(position) != atoms or position.dtype.kind == "c":
        raise InputError(f"atom_position has {len(position)} {position.dtype} values; pass {atoms} real ones")
    return position


def _as_noise(value: ArrayLike) -> Any:
    level = np.asarray(value)
    if level.dtype.kind not in "iuf" or not (level > 0).all():
        raise InputError("noise holds values that are not above 0; pass standard deviations, inf for gaps")
    return level if level.ndim else float(level)


def _as_least(value: ArrayLike) -> Array:
    least = np.asarray(value)
    if least.dtype.kind not in "iuf" or not (least >= 0).all():
        raise InputError("min_amplitude holds negative or non-numeric values; pass magnitudes")
    return least


def _by_measurement(values: Array, name: str, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(values, shape).reshape(shape[0], -1).T
    except ValueError:
        raise InputError(f"{name} has shape {values.shape}; pass one that broadcasts to {shape}") from None


def _follow(
    problem: Problem, weight: Array, limit: int, progress: Callable[[float], None]
) -> tuple[Array, int, bool]:
    order, joined = similarity.chains(problem.measurements(weight, keep=8))
    rows = slice(None) if (np.diff(order) == 1).all() else order  # a section is in order: no copies
    band, state = columns.prepare(problem.band, problem.data[rows], weight[rows], problem.least[rows])
    prior = build_prior(state, problem.similar, problem.rivals, problem.position, joined, problem.nonnegative)
    iterations, converged = follow_structures(band, state, prior, limit, progress)
    x = np.empty_like(state.amplitude)
    x[rows] = state.amplitude * state.error
    return x, iterations, converged


def _lasso(problem: Problem, weight: Array, threshold: float | None, limit: int) -> tuple[Array, int, bool]:
    band, state = columns.prepare(problem.band, problem.data, weight, problem.least)
    level = LASSO_THRESHOLD if threshold is None else float(threshold)
    sweeps = max(columns.in_blocks(columns.lasso, state, band, level, 0.0, problem.nonnegative, 1e-4, limit))
    return state.amplitude * state.error, min(sweeps, limit), sweeps <= limit


def _descend(
    problem: Problem,
    weight: Array,
    lambda1: float | None,
    lambda2: float | None,
    limit: int,
    progress: Callable[[float], None],
) -> tuple[Array, int, bool]:
    similar, rivals, measurements = (
        Graph(abs(graph) > 0, dtype=float)
        for graph in (problem.similar, problem.rivals, problem.measurements(weight))
    )
    typical = float(np.median(weight[weight > 0]))
    atom_energy = float(np.mean(problem.A.column_norms() ** 2))
    if lambda1 is None:
        # C_1 presses on a stray atom with about lambda1 times the l1 norm of all similar
        # measurements. This makes that pressure the weight of the lasso.
        pressure = float(np.mean(measurements @ np.abs(_lasso(problem, weight, None, 100)[0]).sum(axis=1)))
        lambda1 = LASSO_THRESHOLD * np.sqrt(atom_energy / typical) / pressure if pressure > 0 else 0.0
    if lambda2 is None:
        lambda2 = atom_energy / 10
    penalty = Penalty(similar, rivals, measurements, lambda1, lambda2)
    allowed = np.isfinite(problem.least.T)
    x, iterations, converged = projected_gradient(
        problem.A, problem.data.T, weight.T / typical, allowed, penalty, problem.nonnegative, limit, progress
    )
    return x.T, iterations, converged


def _estimate_noise(problem: Problem) -> float:
    """Lower the level from that of the data until the default solver's residual agrees with it."""
    size = float(np.sqrt(np.mean(np.abs(problem.data) ** 2)))
    if size == 0:
        return 1.0
    level = size / 2
    for _ in range(20):
        x = _follow(problem, np.broadcast_to(level**-2, problem.data.shape), 4, lambda share: None)[0]
        left = np.linalg.norm(problem.A.matmat(x.T).T - problem.data)
        # Each atom takes up one degree of freedom by its amplitude, and about one by being chosen.
        residual_dof = max(problem.data.size - 2 * int(np.count_nonzero(x)), problem.data.size / 10)
        previous, level = level, max(float(left / np.sqrt(residual_dof)), NOISE_FLOOR * size)
        if level > 0.95 * previous:
            break
    return level
