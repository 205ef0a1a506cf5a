"""`recover`, with its answer as a labelled dataset."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.operators import as_operator
from sparsense.operators.base import energy
from sparsense.operators.checks import as_array
from sparsense.recovery import Joint, Model, recover

from ..common.verdicts import judged


@judged
def solve(A: Any, y: Any, model: Model | Joint, method: str = "auto", **options: Any) -> xr.Dataset:
    """Run `sparsense.recovery.recover`, and return a dataset that can be saved and plotted.

    Returns
    -------
    xarray.Dataset
        `x` and `support` (index[, signal]), `fit` and `residual` (measurement[, signal]).

    Examples
    --------
    >>> from sparsense.recovery import Sparse
    >>> solve(np.eye(3), [0.0, 2.0, 0.1], Sparse(1)).x.values
    array([0., 2., 0.])
    """
    operator, data = as_operator(A), as_array(y, "y", ndim=(1, 2))
    found = recover(operator, data, model, method, **options)
    fit = (operator @ found.x).astype(found.x.dtype)
    each = found.info.get("signals", [found])
    signals, units = ("signal",) * (data.ndim - 1), {"units": "1"}
    result = xr.Dataset(
        {
            "x": (("index", *signals), found.x, units),
            "support": (("index", *signals), found.x != 0),
            "fit": (("measurement", *signals), fit, units),
            "residual": (("measurement", *signals), data - fit, units),
        },
        {"index": np.arange(len(found.x))},
    )
    return stamp(
        result,
        "recover",
        model=repr(found.info.get("model", model)),
        joint=isinstance(model, Joint),
        method=found.method,
        check=found.check,
        iterations=found.iterations,
        converged=found.converged,
        stop_reason=found.stop_reason,
        noise=float(np.median([one.info["noise"] for one in each])),
        relative_residual=found.residual_norm / (float(np.sqrt(energy(data))) or 1),
    )
