"""`recover_off_grid`: a few complex exponentials, with parameters that lie on no grid."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainccinv

from sparsense.operators.checks import Array, InputError, as_array, as_count, as_positive

from ..pursuit.greedy import EXACT
from ..result import Result, announced
from ..runtime import one_blas_thread
from .fitting import RESOLUTION, Solution, cramer_rao, refine, solve
from .forward import LOOK_AHEAD, GridSearch, grow

# Responses to the search grid, in entries of 16 bytes.
MAX_GRID_ENTRIES = 1 << 26
# Trial fits cost the cube of their size.
MAX_AHEAD = 30


class Bounded(GridSearch):
    """Exponentials with parameters from `low` to `high`, in units of half a resolution cell."""

    def __init__(self, positions: Array, data: Array, low: Array, high: Array) -> None:
        super().__init__(positions, data, 1.0)
        self.low, self.high, self.looks = low, high, self.snapshots
        counts = [2 * math.ceil(width) + 1 for width in high - low]  # four points in a resolution cell
        if math.prod(counts) * self.rows > MAX_GRID_ENTRIES:
            raise InputError(
                f"bounds span {math.prod(counts):.3g} search points at {self.rows} positions, above the "
                f"limit of {MAX_GRID_ENTRIES} for their product; narrow them, or check their units"
            )
        axes = [np.linspace(*ends) for ends in zip(low, high, counts, strict=True)]
        self.grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, self.dimensions)
        self.beams = self.atoms(self.grid).conj().T

    def move(self, parameters: Array, step: Array) -> Array:
        return np.clip(parameters + step, self.low, self.high)

    def best_addition(self, solution: Solution) -> Array:
        return self.grid[[np.argmax(self.gains(solution, self.beams))]]


def _as_problem(positions: Any, y: Any, bounds: Any) -> tuple[Array, Array, Array]:
    places, data = as_array(positions, "positions", ndim=(1, 2)), as_array(y, "y", ndim=(1, 2))
    places, limits = places.reshape(len(places), -1), np.atleast_2d(as_array(bounds, "bounds", ndim=(1, 2)))
    if len(data) != len(places):
        raise InputError(f"y has {len(data)} rows, but positions has {len(places)}; make them match")
    if np.iscomplexobj(places) or not np.ptp(places, axis=0).all():
        raise InputError(
            "positions is complex, or the same everywhere along an axis; pass real ones that vary"
        )
    if np.iscomplexobj(limits) or limits.shape != (places.shape[1], 2) or (np.diff(limits) <= 0).any():
        raise InputError(
            f"bounds is {bounds!r}; pass a rising (low, high) for each of {places.shape[1]} axes"
        )
    return places.astype(float), data, limits.astype(float)


def recover_off_grid(
    positions: ArrayLike,
    y: ArrayLike,
    bounds: ArrayLike,
    sparsity: int | None = None,
    *,
    false_alarm: float = 0.01,
) -> Result:
    """Find few parameters and amplitudes with ``y = exp(1j * positions @ parameters.T) @ x``.

    This is matching pursuit in which all atoms move after each addition, by Gauss-Newton steps on the
    parameters alone (variable projection). An F test on the residual counts the atoms.

    Parameters
    ----------
    positions : array of shape (m,) or (m, d)
        Where y was sampled, evenly or not. With times, the parameters are angular frequencies.
    y : array of shape (m,) or (m, snapshots)
        Snapshots share the parameters. A real tone is two atoms, of opposite frequencies.
    bounds : (low, high), or one such pair for each of the d axes
        Where the parameters lie. They should hold no two values that the positions cannot tell apart.
    sparsity : int, optional
        The number of atoms; by default as many as stand out from the noise.
    false_alarm : float
        The chance that white noise alone adds an atom, at most.

    Returns
    -------
    Result
        `x` (atom[, snapshot]) holds the amplitudes, strongest first. ``info["parameters"]`` (atom[, d]) goes
        with it, ``info["deviation"]`` is their Cramer-Rao bound, and ``info["noise"]`` a deviation too.

    Examples
    --------
    >>> time = np.sort(np.random.default_rng(0).uniform(0, 40, 30))
    >>> r = recover_off_grid(time, 2 * np.exp(0.7j * time) + np.exp(-1.234j * time), (-3, 3))
    >>> r.info["parameters"].round(6), abs(r.x).round(6)
    (array([ 0.7  , -1.234]), array([2., 1.]))
    """
    places, data, limits = _as_problem(positions, y, bounds)
    if as_positive(false_alarm, "false_alarm") > 0.5:
        raise InputError(f"false_alarm is {false_alarm:g}; pass a probability of at most 0.5")
    centre, cell = places.mean(axis=0), np.pi / np.ptp(places, axis=0)
    scale = float(np.abs(data).max()) or 1.0
    unit = data.reshape(len(data), -1).astype(complex) / scale
    dictionary = Bounded((places - centre) * cell, unit, *(limits.T / cell))
    count = None if sparsity is None else as_count(sparsity, "sparsity")
    if count is not None and dictionary.residual_dof(count) < 0.5:
        raise InputError(f"sparsity is {count}, which {len(data)} positions cannot determine; lower it")

    def chance_share(number: int) -> float:
        chance = false_alarm / (2 * len(dictionary.grid))  # the atom moves between the points, too
        return float(betainccinv(dictionary.snapshots, dictionary.residual_dof(number), chance))

    # One of k equal atoms stands out alone only among about 12 k rows. More pay off only together.
    ahead = LOOK_AHEAD + min(len(data) // 3, MAX_AHEAD)
    with one_blas_thread():
        found = solve(dictionary, np.zeros((0, dictionary.dimensions)))
        if data.any():
            _, found = grow(dictionary, dictionary.best_addition(found), count, chance_share, ahead)
            found = refine(dictionary, found, 20)
        atoms, misfit = len(found.parameters), float(np.linalg.norm(dictionary.residual(found)))
        noise = misfit / math.sqrt(dictionary.residual_dof(atoms))
        variance = cramer_rao(dictionary, found, noise**2).diagonal(axis1=1, axis2=2)
    order = np.argsort(-np.linalg.norm(found.amplitudes, axis=1), kind="stable")
    parameters = found.parameters[order] * cell
    x = found.amplitudes[order] * (scale * np.exp(-1j * parameters @ centre))[:, None]
    shape = (atoms, *np.shape(positions)[1:])
    info = {
        "parameters": parameters.reshape(shape),
        "deviation": (np.sqrt(np.abs(variance[order])) * cell).reshape(shape),
        "noise": noise * scale,
        "sparsity": atoms,
    }
    reason = EXACT if misfit**2 <= 10 * RESOLUTION * dictionary.energy else "no further atom"
    x = x.astype(np.result_type(data.dtype, np.complex64)).reshape(atoms, *data.shape[1:])
    at_bound = ((found.parameters == dictionary.low) | (found.parameters == dictionary.high)).any(axis=1)
    concerns = []
    if at_bound.any():
        concerns.append(
            f"{at_bound.sum()} atom(s) lie on the bounds, and may belong beyond them; widen those"
        )
    return announced(
        Result(x, misfit * scale, atoms, True, reason, "off-grid pursuit", info, tuple(concerns))
    )
