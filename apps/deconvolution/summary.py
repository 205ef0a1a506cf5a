"""The summary of a deconvolved section."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from sparsense.recovery.echoes.wavelets import mean_period

from ..common.summaries import Lines, summarises


class Totals(NamedTuple):
    traces: int
    spikes: int
    events: int
    horizons: int | None  # None in a result of a version without them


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
    horizons = int(result.horizon.max()) if "horizon" in result else None
    return _describe(
        result, Totals(event.size // event.shape[-1], int(np.count_nonzero(event)), event.max(), horizons)
    )


@summarises("event")
def survey_summary(middle: xr.Dataset, totals: Totals, pieces: int, earlier: int) -> Lines:
    """The summary of a streamed survey, from its `middle` piece and the `totals` of the whole."""
    done = f"{pieces}, of which {earlier} were already done; noise and picture are of the middle one"
    return _describe(middle, totals) | {"pieces": done}


def _describe(result: xr.Dataset, totals: Totals) -> Lines:
    traces, spikes, events, horizons = totals
    about, samples, noise = result.attrs, result.sizes["time"], result.noise.values
    level = f"{np.nanmedian(noise):.3g} (median deviation)" if np.isfinite(noise).any() else "not measured"
    unit = result.time.attrs.get("units", "s")
    scale, step, per = (1, "m", "cycles/m") if unit == "m" else (1e3, "ms", "Hz")
    frequency = f"{about['mean_frequency']:.3g} {per}"
    if "local_wavelet" in result:
        top, bottom = (1 / (mean_period(w[None]) * about["dt"]) for w in result.local_wavelet.values[[0, -1]])
        frequency += f" ({top:.3g} at the top, {bottom:.3g} at the bottom)"
    lines = {
        "data": f"{traces} traces ({about['dead_traces']} dead) x {samples} samples "
        f"at {about['dt'] * scale:g} {step}, from {float(result.time[0]):g} {unit}"
        + " of depth"
        * (unit == "m"),
        "wavelet": f"{about['wavelet_source']}; mean frequency {frequency}, "
        f"phase {about['phase']:g} degrees, {result.sizes['lag']} taps",
        "noise": level,
        "max dip": f"{about['max_dip'] * scale:g} {step} per trace",
        "found": f"{spikes} spikes ({spikes / (traces * samples):.1%} of samples) in {events} events"
        + ("" if horizons is None else f" and {horizons} horizons"),
        "residual": f"{about['relative_residual']:.3f} of the data's norm",
        "solver": f"{about['method']}, {about['iterations']} iterations, {about['stop_reason']}",
    }
    if "tie_correlation" in about:
        lines["well tie"] = (
            f"correlation {about['tie_correlation']:.2f} at trace {about['tie_trace']}, with the log's "
            "top at "
            f"{about['tie_shift']:.4g} {unit} and the wavelet turned by {about['tie_phase']:.0f} degrees"
        )
    return lines
