"""`recover`, with its answer as a labelled dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.operators import as_operator
from sparsense.operators.base import energy
from sparsense.operators.checks import Array, InputError, as_array
from sparsense.recovery import Joint, Model, Result, recover, recover_image

from ..common.verdicts import judged

UNITS = {"units": "1"}


@judged
def solve(A: Any, y: Any, model: Model | Joint | int, method: str = "auto", **options: Any) -> xr.Dataset:
    """Run `sparsense.recovery.recover`, and return a dataset that can be saved and plotted.

    Returns
    -------
    xarray.Dataset
        `x` and `support` (index[, signal]), and `probability` and `deviation` if the solver gives them;
        `fit` and `residual` (measurement[, signal]). `outlier` marks what was set aside. With ``"bayes"``,
        the support is what is probably non-zero.

    Examples
    --------
    >>> from sparsense.recovery import Sparse
    >>> solve(np.eye(3), [0.0, 2.0, 0.1], Sparse(1)).x.values
    array([0., 2., 0.])
    """
    operator, data = as_operator(A), as_array(y, "y", ndim=(1, 2))
    found = recover(operator, data, model, method, **options)
    each, dims = found.info.get("signals", [found]), ("index", "signal")[: data.ndim]
    bars = {"probability": found.probability, "deviation": found.deviation}
    variables = {name: (dims, a, UNITS) for name, a in {"x": found.x, **bars}.items() if a is not None}
    support = (
        found.probability > 0.5 if found.method == "bayes" and found.probability is not None else found.x != 0
    )
    return _labelled(
        xr.Dataset({**variables, "support": (dims, support)}, {"index": np.arange(len(found.x))}),
        operator @ found.x,
        data,
        found,
        model=repr(found.info.get("model", model)),
        joint=isinstance(model, Joint),
        noise=float(np.median([one.info["noise"] for one in each])),
    )


@judged
def solve_image(A: Any, y: Any, shape: Sequence[int], **options: Any) -> xr.Dataset:
    """Run `sparsense.recovery.recover_image` for a 2-D `shape`. The dataset has `x` (row, column).

    Examples
    --------
    >>> solve_image(np.eye(4), [1.0, 1.0, 3.0, 3.0], (2, 2)).x.values.round(2)
    array([[1., 1.],
           [3., 3.]])
    """
    if np.shape(shape) != (2,):
        raise InputError(f"the image's shape is {shape}; pass its rows and columns, as 128x128")
    operator, data = as_operator(A), as_array(y, "y", ndim=1)
    found = recover_image(operator, data, shape, **options)
    about = {name: found.info.get(name) for name in ("threshold", "held_out_error")}
    image = xr.Dataset({"x": (("row", "column"), found.x, UNITS)})
    return _labelled(
        image, operator @ found.x.ravel(), data, found, model="image {} x {}".format(*shape), **about
    )


def _labelled(result: xr.Dataset, fit: Array, data: Array, found: Result, **about: Any) -> xr.Dataset:
    dims = ("measurement", "signal")[: data.ndim]
    fit = fit.astype(np.result_type(found.x, np.complex64 if np.iscomplexobj(fit) else np.float32))
    outlier = np.zeros((len(data), data[0].size), bool)
    for column, one in enumerate(each := found.info.get("signals", [found])):
        outlier[one.info.get("outliers", []), column if len(each) > 1 else slice(None)] = True
    return stamp(
        result.assign(
            fit=(dims, fit, UNITS),
            residual=(dims, data - fit, UNITS),
            outlier=(dims, outlier.reshape(data.shape)),
        ),
        "recover",
        method=found.method,
        check=found.check,
        iterations=found.iterations,
        converged=found.converged,
        stop_reason=found.stop_reason,
        relative_residual=found.residual_norm
        / (float(np.sqrt(energy(data[~outlier.reshape(data.shape)]))) or 1),
        **about,
    )
