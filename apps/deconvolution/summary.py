"""The summary of a deconvolved section."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..common.summaries import Lines, summarises


class Totals(NamedTuple):
    traces: int
    spikes: int
    events: int


@summarises("event")
def summary(result: xr.Dataset) -> Lines:
    """What `sparsense seismic` prints of a result of `deconvolve`, by label.

    Examples
    --------
    >>> from sparsense.apps.deconvolution import deconvolve
    >>> from sparsense.datasets import simulate_seismic
    >>> summary(deconvolve(simulate_seismic(40, 150, reflectors=3, rng=0).data))["data"]
    '40 traces (0 dead) x 150 samples at 4 ms, from 0 s'
    """
    event = result.event.values
    return _describe(result, Totals(event.size // event.shape[-1], int(np.count_nonzero(event)), event.max()))


@summarises("event")
def survey_summary(middle: xr.Dataset, totals: Totals, pieces: int, earlier: int) -> Lines:
    """The summary of a streamed survey, from its `middle` piece and the `totals` of the whole."""
    done = f"{pieces}, of which {earlier} were already done; noise and picture are of the middle one"
    return _describe(middle, totals) | {"pieces": done}


def _describe(result: xr.Dataset, totals: Totals) -> Lines:
    traces, spikes, events = totals
    about, samples, noise = result.attrs, result.sizes["time"], result.noise.values
    level = f"{np.nanmedian(noise):.3g} (median deviation)" if np.isfinite(noise).any() else "not measured"
    return {
        "data": f"{traces} traces ({about['dead_traces']} dead) x {samples} samples "
        f"at {about['dt'] * 1e3:g} ms, from {float(result.time[0]):g} s",
        "wavelet": f"{about['wavelet_source']}; mean frequency {about['mean_frequency']:.3g} Hz, "
        f"phase {about['phase']:g} degrees, {result.sizes['lag']} taps",
        "noise": level,
        "max dip": f"{about['max_dip'] * 1e3:g} ms per trace",
        "found": f"{spikes} spikes ({spikes / (traces * samples):.1%} of samples) in {events} events",
        "residual": f"{about['relative_residual']:.3f} of the data's norm",
        "solver": f"{about['method']}, {about['iterations']} iterations, {about['stop_reason']}",
    }
