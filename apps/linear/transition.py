"""How the success of recovery depends on the number of measurements and on the model."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.datasets.simulators.noise import add_noise
from sparsense.operators import as_operator
from sparsense.operators.checks import Array, InputError, as_count, as_positive, as_shape
from sparsense.operators.notices import held
from sparsense.recovery import Model, recover
from sparsense.recovery.models.base import as_model

from ..common.parallel import compute_all, has_client, is_lazy
from ..common.verdicts import judged


def gaussian(rows: int, size: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((rows, size)) / np.sqrt(rows)


def _errors(
    size: int,
    operator: Callable[..., Any],
    methods: list[str],
    trials: int,
    snr: float,
    model: Model,
    rows: int,
    seed: int,
) -> Array:
    """Relative errors (method, trial) at one point of the sweep."""
    rng, errors = np.random.default_rng(seed), np.empty((len(methods), trials))
    for trial in range(trials):
        A = as_operator(operator(rows, size, rng))
        support, x = model.select(rng.random(size)), np.zeros(size, np.result_type(A.dtype, np.float64))
        x[support] = rng.standard_normal(len(support) * x.itemsize // 8).view(x.dtype)
        y = add_noise(A @ x, snr, rng)[0]
        for i, method in enumerate(methods):
            with held():  # failures are what a sweep counts
                found = recover(A, y, model, method)
            errors[i, trial] = np.linalg.norm(found.x - x) / (np.linalg.norm(x) or 1)
    return errors


@judged
def phase_transition(
    size: int,
    measurements: Sequence[int],
    models: Model | Sequence[Model] | Mapping[Any, Model],
    methods: str | Sequence[str] = "auto",
    *,
    trials: int = 20,
    operator: Callable[[int, int, np.random.Generator], Any] = gaussian,
    snr: float = np.inf,
    tolerance: float = 1e-4,
    rng: Any = None,
) -> xr.Dataset:
    """Recover random signals of each model from each number of measurements, with each method.

    The sweep runs on Dask if a `distributed.Client` is open, or if Dask holds `measurements`.

    Parameters
    ----------
    size : int
        The length of the signal.
    measurements : sequence of int
    models : Model, sequence of them, or mapping from labels to them
        Signals have a random support of the model and Gaussian entries. Numbers as labels, such
        as ``{k: Sparse(k) for k in ...}``, make `plot` draw a phase diagram.
    methods : str or sequence of str
    trials : int
    operator : callable
        ``operator(rows, size, rng)`` draws a measurement operator; Gaussian by default.
    snr : float
        In dB.
    tolerance : float
        The relative error up to which a trial succeeds.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `success` (solver, model, measurements), and `error` with a further dimension `trial`.

    Examples
    --------
    >>> from sparsense.recovery import Sparse
    >>> phase_transition(100, [8, 60], Sparse(6), "htp", trials=5, rng=0).success.values.ravel()
    array([0., 1.])
    """
    if not isinstance(models, Mapping):
        models = {repr(model): model for model in (models if isinstance(models, Sequence) else [models])}
    names, rows = (
        [methods] if isinstance(methods, str) else list(methods),
        as_shape(
            np.asarray(measurements).tolist() if is_lazy(measurements) else measurements, "measurements"
        ),
    )
    if not models or not names:
        raise InputError("models or methods is empty; pass at least one of each")
    for model in models.values():
        as_model(model).project(np.ones(as_count(size, "size")))  # refuses an open or ill-fitting one
    limit = as_positive(tolerance, "tolerance")
    seeds = iter(np.random.default_rng(rng).integers(2**63, size=len(models) * len(rows)).tolist())
    cells = [(model, count, next(seeds)) for model, count in product(models.values(), rows)]
    run = partial(_errors, size, operator, names, as_count(trials, "trials"), snr)
    errors = compute_all(run, cells, is_lazy(measurements) or has_client())
    error = xr.DataArray(
        np.reshape(errors, (len(models), len(rows), len(names), trials)),
        {"model": list(models), "measurements": list(rows), "solver": names},
        ("model", "measurements", "solver", "trial"),
        attrs={"units": "1"},
    ).transpose("solver", ...)
    result = xr.Dataset({"success": (error <= limit).mean("trial").assign_attrs(units="1"), "error": error})
    return stamp(result, "phase_transition", size=size, snr=snr, tolerance=limit)
