"""The summary of a recovered signal, or of a phase transition."""

import numpy as np
import xarray as xr

from ..common.summaries import Lines, Summary, summarises


def summary(result: xr.Dataset) -> Summary:
    """What `sparsense recover` prints of a result of `solve`, by label; or the same of a `phase_transition`.

    Examples
    --------
    >>> from sparsense.apps.linear import solve
    >>> from sparsense.recovery import Sparse
    >>> summary(solve(np.eye(3), [0.0, 2.0, 0.1], Sparse(1)))["found"]
    '1 non-zeros'
    """
    if "success" in result:
        return _of_transition(result)
    return _of_image(result) if "row" in result.dims else _of_signal(result)


@summarises("x")
def _of_image(result: xr.Dataset) -> Lines:
    about = result.attrs
    return {
        "data": f"{result.sizes['measurement']} measurements of {result.x.size} pixels",
        "model": f"{about['model']}; details under {about['threshold']:.3g} count as noise",
        "residual": f"{about['relative_residual']:.3g} of the data's norm",
        "solver": f"{about['iterations']} iterations, to the {about['stop_reason']}",
    }


def _undecided(result: xr.Dataset) -> str:
    if "probability" not in result:
        return ""
    count = np.count_nonzero(np.abs(result.probability - 0.5) < 0.4)
    return f"; undecided, at a probability of 10 to 90%: {count}" * bool(count)


@summarises("x")
def _of_signal(result: xr.Dataset) -> Lines:
    about, sizes = result.attrs, result.sizes
    return {
        "data": f"{sizes['measurement']} measurements of {sizes['index']} unknowns, "
        f"{sizes.get('signal', 1)} signal(s)",
        "model": about["model"] + ", joint" * about["joint"],
        "noise": f"{about['noise']:.3g} (deviation, from the data)",
        "found": f"{np.count_nonzero(result.support)} non-zeros" + _undecided(result),
        "residual": f"{about['relative_residual']:.3g} of the data's norm",
        "solver": f"{about['method']}, {about['iterations']} iterations, {about['stop_reason']}",
    }


@summarises("success")
def _of_transition(result: xr.Dataset) -> Lines:
    sizes = result.sizes
    lines = {
        "data": f"{sizes['model']} model(s) of {result.attrs['size']} unknowns at {sizes['measurements']} "
        f"number(s) of measurements, {sizes['trial']} trial(s) each"
    }
    return lines | {str(shares.solver.item()): f"{shares.mean():.0%} recovered" for shares in result.success}
