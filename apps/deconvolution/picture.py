"""The picture of a deconvolved section."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from scipy import fft

from sparsense.operators.checks import Array

from ..common.plotting import clip_level, new_figure, show_section
from .horizons import horizon_table, places_across

# More events than this hide the reflectivity under them.
DRAWN_EVENTS = 40
# Horizons of a cube that get a map.
MAPPED = 4


def draw_events(axes: Axes, event: Array, strength: Array, across: Array, down: Array) -> int:
    """Trace the events with the greatest summed amplitude, each in a colour. Returns how many were drawn."""
    trace, sample = np.nonzero(event)
    label = event[trace, sample]
    total = np.bincount(label, np.abs(strength[trace, sample]), minlength=1)
    chosen = np.sort(np.argsort(-total)[: min(DRAWN_EVENTS, np.count_nonzero(total))])
    paths = [np.c_[across[trace[label == e]], down[sample[label == e]]] for e in chosen]
    colours = colormaps["Dark2"](np.arange(len(paths)) % 7)
    axes.add_collection(LineCollection(paths, colors=colours, linewidths=5, alpha=0.25), autolim=False)
    return len(paths)


def _middle_line(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    if result.event.ndim == 3:
        middle = result.event.shape[0] // 2
        return result.isel({result.event.dims[0]: middle}), f" (line {middle + 1} of {result.event.shape[0]})"
    if "line" in result.coords and result.line.ndim == 1:
        name = result.line.values[result.line.size // 2]
        return result.isel({result.line.dims[0]: result.line.values == name}), f" (line {name})"
    return result, ""


def _strongest_picks(result: xr.Dataset) -> pd.DataFrame | None:
    if "horizon" not in result or places_across(result.horizon) is None:
        return None
    picks = horizon_table(result)
    strengths = picks.amplitude.abs().groupby(picks.horizon).sum()
    return picks[picks.horizon.isin(strengths.nlargest(MAPPED).index)]


def _draw_map(axes: Axes, picks: pd.DataFrame, mapped: pd.DataFrame) -> None:
    """One horizon over the inlines and crosslines of all that are `mapped`."""
    vertical = "time_s" if "time_s" in picks else "depth_m"
    inline, crossline = (np.unique(mapped[name].fillna(0)) for name in ("inline", "crossline"))
    row, column = (
        np.searchsorted(inline, picks.inline.fillna(0)),
        np.searchsorted(crossline, picks.crossline.fillna(0)),
    )
    grid = np.full((len(inline), len(crossline)), np.nan)
    grid[row, column] = picks[vertical]
    image = axes.pcolormesh(crossline, inline, grid, cmap="viridis_r", rasterized=True)
    axes.figure.colorbar(
        image, location="bottom", label=vertical.replace("_", " (") + ")", ticks=MaxNLocator(4)
    )
    axes.set(title=f"Horizon {picks.horizon.iloc[0]}", xlabel="crossline", ylabel="inline")
    axes.locator_params(integer=True, nbins=6, min_n_ticks=1)


def _draw_tie(axes: Axes, wavelet_axes: Axes, result: xr.Dataset) -> None:
    used = result.tie_synthetic.notnull().values
    axes.plot(result.time[used], result.tie_data[used], "0.2", label=f"trace {result.attrs['tie_trace']}")
    axes.plot(result.time[used], result.tie_synthetic[used], "C3", label="synthetic from the log")
    axes.set(title=f"Well tie: correlation {result.attrs['tie_correlation']:.2f}", xlabel=_label(result))
    axes.legend(ncols=2)
    wavelet_axes.plot(result.lag, result.tie_wavelet, "C3", label="from the log")
    wavelet_axes.plot(result.lag, np.atleast_2d(result.wavelet.real)[0], "C0", label="in use")
    wavelet_axes.set(title="Wavelet at the well", xlabel=f"lag ({result.time.units})")
    wavelet_axes.legend()


def _scale(image: AxesImage, label: str) -> None:
    image.axes.figure.colorbar(image, location="bottom", label=label, pad=0.01, ticks=MaxNLocator(4))


def _label(result: xr.Dataset) -> str:
    return "depth (m)" if result.time.attrs.get("units") == "m" else "time (s)"


def _draw_wavelets(axes: Axes, spectra_axes: Axes, result: xr.Dataset, data: Array, residual: Array) -> None:
    wavelets, depth = np.atleast_2d(result.wavelet.values.real), result.time.attrs.get("units") == "m"
    lag = result.lag.values * (1 if depth else 1e3)
    if "local_wavelet" in result:
        times = result.wavelet_time.sel(
            wavelet_time=np.quantile(result.time, [0.1, 0.5, 0.9]), method="nearest"
        )
        for time in np.unique(times):
            wavelet = result.local_wavelet.sel(wavelet_time=time)
            axes.plot(
                lag, wavelet, label=f"{float(wavelet.wavelet_time):.3g} {result.time.units}", linewidth=1
            )
        axes.legend(loc="upper right", fontsize="small", handlelength=1)
    else:
        axes.plot(lag, wavelets.T)
    axes.set(title="Wavelet", xlabel="lag (m)" if depth else "lag (ms)")
    size = fft.next_fast_len(max(data.shape[1], wavelets.shape[1]), real=True)
    frequency = fft.rfftfreq(size, result.attrs["dt"])
    spectra = [np.abs(fft.rfft(a.astype(float), size)).mean(axis=0) for a in (data, residual, wavelets)]
    styles = zip((0, 0, 2), ("data", "residual", "wavelet"), ("0.3", "C1", "C0"), strict=True)
    for spectrum, (scale, name, colour) in zip(spectra, styles, strict=True):
        spectra_axes.plot(frequency, spectrum / (spectra[scale].max() or 1), colour, label=name, linewidth=1)
    spectra_axes.set(title="Amplitude spectra", xlabel="wavenumber (1/m)" if depth else "frequency (Hz)")
    spectra_axes.legend(loc="upper right")


def plot(result: xr.Dataset, title: str = "Deconvolution", picks: pd.DataFrame | None = None) -> Figure:
    """Draw data, spikes with events, impedance, residual and wavelet, and a well tie if there is one.

    Of a cube, that is its middle line, and maps of its strongest horizons or of the `picks` from
    `horizon_table`.

    Examples
    --------
    >>> from sparsense.apps.deconvolution import deconvolve
    >>> from sparsense.datasets import simulate_seismic
    >>> figure = plot(deconvolve(simulate_seismic(40, 150, reflectors=3, rng=0).data))
    """
    picks = _strongest_picks(result) if picks is None else picks
    maps = [] if picks is None else [one for _, one in picks.groupby("horizon")][:MAPPED]
    result, where = _middle_line(result)
    fit, residual, spikes, event = (
        np.atleast_2d(result[name].values.real) for name in ("fit", "residual", "reflectivity", "event")
    )
    data, time, traces = fit + residual, result.time.values, np.arange(len(fit))
    sections = "abic" if "impedance" in result else "abc"
    rows = [sections + "w", sections + "s"]
    rows += ["".join(str(i) if i < len(maps) else "." for i in range(len(sections))) + "."] * bool(maps)
    rows += ["t" * len(sections) + "u"] * ("tie_synthetic" in result)
    figure = new_figure(result, title + where, 18, 10 + 3 * (len(rows) - 2))
    panels = figure.subplot_mosaic(
        ";".join(rows), width_ratios=[3] * len(sections) + [2], height_ratios=[5] * 2 + [3] * (len(rows) - 2)
    )
    limit, spike_limit = clip_level(data), clip_level(spikes, 0.95)
    grey = {"cmap": "gray_r", "vmin": -limit, "vmax": limit}
    image = show_section(panels["a"], data, traces, time, "Data", **grey)
    _scale(image, "amplitude")
    image = show_section(
        panels["b"],
        spikes,
        traces,
        time,
        "",
        cmap="seismic",
        vmin=-spike_limit,
        vmax=spike_limit,
    )
    _scale(image, "reflectivity")
    drawn, events = draw_events(panels["b"], event, spikes, traces, time), len(np.unique(event[event > 0]))
    traced = f"the {drawn} strongest of {events} events" if drawn < events else f"{events} events"
    panels["b"].set_title(f"Spikes, and {traced}")
    name = f"Residual ({result.attrs['relative_residual']:.0%} of the data)"
    image = show_section(panels["c"], residual, traces, time, name, **grey)
    _scale(image, "amplitude")
    if "impedance" in result:
        impedance = np.atleast_2d(result.impedance.values.real)
        limit = clip_level(impedance)
        image = show_section(
            panels["i"], impedance, traces, time, "Relative impedance", cmap="PuOr_r", vmin=-limit, vmax=limit
        )
        _scale(image, "impedance")
    for key in sections:
        panels[key].set_xlabel("trace")
        panels[key].locator_params(axis="x", integer=True, min_n_ticks=1, nbins=4)
        panels[key].tick_params(labelleft=key == "a")
    panels["a"].set_ylabel(_label(result))
    _draw_wavelets(panels["w"], panels["s"], result, data, residual)
    for index, one in enumerate(maps):
        _draw_map(panels[str(index)], one, pd.concat(maps))
    if "tie_synthetic" in result:
        _draw_tie(panels["t"], panels["u"], result)
    return figure
