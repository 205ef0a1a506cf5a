"""Spikes linked into events, and the table that describes them."""

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import Array
from sparsense.recovery.linking import link

# Crossing events share a spike, or cancel, for a few traces.
MAX_GAP = 6


def label_events(reflectivity: Array, alive: Array, line: Array, reach: int, unit: float) -> Array:
    """Number the events from 1 in order of their mean time; 0 where there is no spike.

    `alive` marks the live traces, `line` numbers the lines, which no event leaves, and `reach`
    and `unit` are the greatest dip and the resolution in samples.
    """
    trace, time = np.nonzero(reflectivity)
    value = reflectivity[trace, time]
    # Setting the lines far apart in time keeps their events apart.
    position = time + line[trace] * (reflectivity.shape[1] + 4.0 * (reach + unit) * len(alive))
    track = link(
        (np.cumsum(alive) - 1)[trace],
        position,
        np.abs(value) if np.iscomplexobj(value) else value,
        np.flatnonzero(alive),
        reach=reach,
        tolerance=2 * unit,
        max_gap=MAX_GAP,
    )
    order = np.argsort(np.bincount(track, position) / np.bincount(track), kind="stable")
    event = np.zeros(reflectivity.shape, np.int32)
    event[trace, time] = np.argsort(order)[track] + 1
    return event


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
    event = result.event.values.reshape(-1, result.sizes["time"])
    trace, sample = np.nonzero(event)
    amplitude = result.reflectivity.values.reshape(event.shape)[trace, sample]
    spikes = pd.DataFrame(
        {
            "event": event[trace, sample],
            "trace": trace,
            "time": result.time.values[sample],
            "amplitude": np.abs(amplitude) if np.iscomplexobj(amplitude) else amplitude,
        }
    )
    table = spikes.groupby("event").agg(
        first_trace=("trace", "first"),
        last_trace=("trace", "last"),
        spikes=("trace", "size"),
        start_time_s=("time", "first"),
        end_time_s=("time", "last"),
        mean_time_s=("time", "mean"),
        amplitude=("amplitude", "mean"),
    )
    dip = (table.end_time_s - table.start_time_s) / (table.last_trace - table.first_trace)
    table.insert(6, "dip_s_per_trace", dip)
    return table.reset_index()
