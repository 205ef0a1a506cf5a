"""The indications of a result as a table, in the inspector's units."""

import pandas as pd
import xarray as xr


def indication_table(result: xr.Dataset) -> pd.DataFrame:
    """One row for each event in the result of `inspect`, in the inspector's units.

    Returns
    -------
    pandas.DataFrame
        `event`, `kind`, `position_mm` (or `position_trace`), `time_of_flight_us`, `depth_mm`,
        `length_mm` (or `length_traces`), `amplitude_db` and `clipped`. In a raster, position and length are
        along x, and `y_mm` and `width_mm` follow.

    Examples
    --------
    >>> from sparsense.apps.ndt import inspect
    >>> from sparsense.datasets import simulate_weld
    >>> indication_table(inspect(simulate_weld(40, pores=0, lack_of_fusion=0, rng=0).data)).kind.tolist()
    ['surface', 'back wall']
    """
    metric = result.indication_position.attrs["units"] == "m"
    names = ("y_mm", "width_mm") if metric else ("y_trace", "width_traces")
    pairs = zip(names, ("indication_y", "width"), strict=True)
    across = {name: result[key].values * (1e3 if metric else 1) for name, key in pairs if key in result}
    return pd.DataFrame(
        {
            "event": result.indication.values,
            "kind": result.kind.values.astype(str),
            "position_mm" if metric else "position_trace": result.indication_position.values
            * (1e3 if metric else 1),
            "time_of_flight_us": result.time_of_flight.values * 1e6,
            "depth_mm": result.depth.values * 1e3,
            "length_mm" if metric else "length_traces": result.length.values * (1e3 if metric else 1),
            "amplitude_db": result.amplitude.values,
            "clipped": result.clipped.values,
            **across,
        }
    )
