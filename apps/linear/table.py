"""The non-zeros of a recovered signal as a table."""

import pandas as pd
import xarray as xr


def support_table(result: xr.Dataset) -> pd.DataFrame | None:
    """One row for each entry in the support, with its error bar. An image has none."""
    if "support" not in result:
        return None
    table = result[[name for name in result.data_vars if result[name].dims == result.x.dims]].to_dataframe()
    return table[table.pop("support")].reset_index()
