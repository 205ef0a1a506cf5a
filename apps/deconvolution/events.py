"""The table that describes a section's events."""

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import Array

TOTALS = {
    "first_trace": "first",
    "last_trace": "last",
    "spikes": "sum",
    "start_time_s": "first",
    "end_time_s": "last",
    "mean_time_s": "sum",
    "amplitude": "sum",
}


def event_table(result: xr.Dataset) -> pd.DataFrame:
    """One row for each event in the result of `deconvolve`.

    Returns
    -------
    pandas.DataFrame
        `event`, `first_trace` and `last_trace` (counted from 0), `spikes`, `start_time_s`,
        `end_time_s`, `mean_time_s`, `dip_s_per_trace`, and the mean `amplitude`.

    Examples
    --------
    >>> from sparsense.apps.deconvolution import deconvolve
    >>> from sparsense.datasets import simulate_seismic
    >>> scene = simulate_seismic(30, 80, reflectors=1, rng=0)
    >>> int(event_table(deconvolve(scene.data, wavelet=scene.wavelet)).spikes.sum())
    30
    """
    event, values = (
        result[name].values.reshape(-1, result.sizes["time"]) for name in ("event", "reflectivity")
    )
    return in_units_of(result, describe_events([spike_table(event, values, result.time.values)]))


def in_units_of(section: xr.DataArray | xr.Dataset, table: pd.DataFrame) -> pd.DataFrame:
    """`table`, whose columns speak of depth if the `section` runs in metres."""
    if section.time.attrs.get("units") != "m":
        return table
    return table.rename(columns=lambda name: name.replace("time_s", "depth_m").replace("dip_s", "dip_m"))


def spike_table(event: Array, reflectivity: Array, time: Array, first_trace: int = 0) -> pd.DataFrame:
    """The ends of the events in some traces, and sums over their spikes."""
    trace, sample = np.nonzero(event)
    amplitude = reflectivity[trace, sample]
    spikes = pd.DataFrame(
        {
            "event": event[trace, sample],
            **dict.fromkeys(("first_trace", "last_trace"), trace + first_trace),
            "spikes": 1,
            **dict.fromkeys(("start_time_s", "end_time_s", "mean_time_s"), time[sample]),
            "amplitude": np.abs(amplitude) if np.iscomplexobj(amplitude) else amplitude,
        }
    )
    return spikes.groupby("event").agg(TOTALS)


def describe_events(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The table of events, from the `spike_table` of consecutive pieces."""
    table = pd.concat(parts).groupby("event").agg(TOTALS)
    for name in ("mean_time_s", "amplitude"):
        table[name] = (table[name] / table.spikes).astype(table[name].dtype)
    dip = (table.end_time_s - table.start_time_s) / (table.last_trace - table.first_trace)
    table.insert(6, "dip_s_per_trace", dip)
    return table.reset_index()
