"""The paths of a channel estimate as a table."""

import numpy as np
import pandas as pd
import xarray as xr


def _heading(values: xr.DataArray) -> str:
    units = values.attrs.get("units", "1")
    return str(values.name) if units == "1" else f"{values.name} ({units})"


def path_table(result: xr.Dataset) -> pd.DataFrame:
    """One row for each path of each channel, with its gain as a power and a phase."""
    names = [name for name in result.data_vars if "path" in result[name].dims]
    paths = result[names].reset_coords(drop=True).to_dataframe(result.gain.dims).dropna(subset="gain")
    gain = paths.pop("gain").to_numpy()
    table = paths.rename(columns=lambda name: _heading(result[name])).reset_index()
    return table.assign(
        **{"power (dB)": 20 * np.log10(np.abs(gain) + 1e-300), "phase (degree)": np.angle(gain, deg=True)}
    )
