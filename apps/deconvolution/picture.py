"""The picture of a deconvolved section."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from sparsense.operators.checks import Array

from ..common.plotting import clip_level, new_figure, show_section

# More events than this hide the reflectivity under them.
DRAWN_EVENTS = 40


def draw_events(axes: Axes, event: Array, strength: Array, across: Array, down: Array) -> int:
    """Trace the events with the most energy, each in a colour. Returns how many were drawn."""
    trace, sample = np.nonzero(event)
    label = event[trace, sample]
    total = np.bincount(label, (np.abs(strength[trace, sample]) / clip_level(strength)) ** 2, minlength=1)
    chosen = np.sort(np.argsort(-total)[: min(DRAWN_EVENTS, np.count_nonzero(total))])
    paths = [np.c_[across[trace[label == e]], down[sample[label == e]]] for e in chosen]
    colours = colormaps["Dark2"](np.arange(len(paths)) % 7)
    axes.add_collection(
        LineCollection(paths, colors=colours, linewidths=5, alpha=0.3, zorder=-1), autolim=False
    )
    return len(paths)


def _middle_line(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    if result.event.ndim == 3:
        middle = result.event.shape[0] // 2
        return result.isel({result.event.dims[0]: middle}), f" (line {middle + 1} of {result.event.shape[0]})"
    if "line" in result.coords and result.line.ndim == 1:
        name = result.line.values[result.line.size // 2]
        return result.isel({result.line.dims[0]: result.line.values == name}), f" (line {name})"
    return result, ""


def plot(result: xr.Dataset, title: str = "Deconvolution") -> Figure:
    """Draw data, reflectivity with events, residual and wavelet; of a cube, its middle line.

    Examples
    --------
    >>> from sparsense.apps.deconvolution import deconvolve
    >>> from sparsense.datasets import simulate_seismic
    >>> figure = plot(deconvolve(simulate_seismic(40, 150, reflectors=3, rng=0).data))
    """
    result, where = _middle_line(result)
    fit, residual, spikes, event = (
        np.atleast_2d(result[name].values.real) for name in ("fit", "residual", "reflectivity", "event")
    )
    data, time, traces = fit + residual, result.time.values, np.arange(len(fit))
    figure = new_figure(result, title + where, 17, 10)
    panels = figure.subplot_mosaic("abcw;abcs", width_ratios=[3, 3, 3, 1.6])
    limit, spike_limit = clip_level(data), clip_level(spikes, 0.95)
    grey = {"cmap": "gray_r", "vmin": -limit, "vmax": limit}
    image = show_section(panels["a"], data, traces, time, "Data", **grey)
    figure.colorbar(image, ax=panels["a"], location="bottom", label="amplitude", pad=0.01)
    image = show_section(
        panels["b"],
        np.ma.masked_equal(spikes, 0),
        traces,
        time,
        "",
        cmap="RdBu_r",
        vmin=-spike_limit,
        vmax=spike_limit,
    )
    figure.colorbar(image, ax=panels["b"], location="bottom", label="reflectivity", pad=0.01)
    drawn, events = draw_events(panels["b"], event, spikes, traces, time), len(np.unique(event[event > 0]))
    traced = f"the {drawn} strongest of {events} events" if drawn < events else f"{events} events"
    panels["b"].set_title(f"Reflectivity, and {traced}")
    name = f"Residual ({result.attrs['relative_residual']:.0%} of the data)"
    image = show_section(panels["c"], residual, traces, time, name, **grey)
    figure.colorbar(image, ax=panels["c"], location="bottom", label="amplitude", pad=0.01)
    for key in "abc":
        panels[key].set_xlabel("trace")
        panels[key].locator_params(axis="x", integer=True, min_n_ticks=1)
    panels["a"].set_ylabel("time (s)")

    wavelets = np.atleast_2d(result.wavelet.values.real)
    panels["w"].plot(result.lag.values * 1e3, wavelets.T)
    panels["w"].set(title="Wavelet", xlabel="lag (ms)")
    size = max(len(time), wavelets.shape[1])
    frequency = np.fft.rfftfreq(size, result.attrs["dt"])
    spectra = [np.abs(np.fft.rfft(a.astype(float), size)).mean(axis=0) for a in (data, residual, wavelets)]
    for spectrum, peak, name, colour in zip(
        spectra,
        (spectra[0], spectra[0], spectra[2]),
        ("data", "residual", "wavelet"),
        ("0.3", "C1", "C0"),
        strict=True,
    ):
        panels["s"].plot(frequency, spectrum / (peak.max() or 1), colour, label=name, linewidth=1)
    panels["s"].set(title="Amplitude spectra", xlabel="frequency (Hz)")
    panels["s"].legend()
    return figure
