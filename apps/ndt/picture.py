"""The picture of an inspection."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from sparsense.operators.checks import Array
from sparsense.recovery.echoes.wavelets import analytic

from ..common.plotting import clip_level, decibels, edges, new_figure, show_section
from ..common.sheets import draws_stacks

COLOURS = {
    "indication": "C3",
    "surface": "C2",
    "surface repeat": "C8",
    "back wall": "C0",
    "back-wall repeat": "C9",
    "mode-converted": "C4",
    "below threshold": "C1",
    "before surface": "C5",
    "beyond back wall": "0.55",
}
NUMBERED = 25


def _across(places: xr.DataArray, name: str = "position") -> tuple[Array, float, str]:
    """The positions as they are drawn, their factor, and the axis's label."""
    metric = places.attrs["units"] == "m"
    unit, label = (
        (1e3, f"{name} (mm)") if metric else (1, "trace" if name == "position" else f"{name} (traces)")
    )
    return places.values * unit, unit, label


def _number(axes: Axes, result: xr.Dataset, x: Array, y: Array, colour: str) -> None:
    flaws = np.flatnonzero(result.kind.values == "indication")
    for i in flaws[np.argsort(-result.amplitude.values[flaws])[:NUMBERED]]:
        name = str(result.indication.values[i])
        edge = withStroke(linewidth=2.5, foreground="k" if colour == "w" else "w")
        style: dict[str, Any] = {"ha": "center", "color": colour, "path_effects": [edge]}
        axes.annotate(name, (x[i], y[i]), (0, 7), textcoords="offset points", **style)


def _b_scan(axes: Axes, line: xr.Dataset, places: xr.DataArray, title: str) -> None:
    across, _, label = _across(places, str(places.name))
    data = (line.fit + line.residual).values
    limit = clip_level(data[:, round(line.attrs["ring_down"] / line.attrs["dt"]) :], 0.98)
    image = show_section(
        axes, data, across, line.time.values * 1e6, title, cmap="gray", vmin=-limit, vmax=limit
    )
    axes.figure.colorbar(image, location="bottom", label="amplitude", pad=0.01)
    axes.set(xlabel=label, ylabel="time of flight (\u00b5s)")


def _echoes(axes: Axes, result: xr.Dataset) -> None:
    (across, unit, label), time, event = (
        _across(result.position),
        result.time.values * 1e6,
        result.event.values,
    )
    trace, sample = np.nonzero(event)
    level = decibels(result.reflectivity.values[trace, sample])
    kinds = result.kind.sel(indication=event[trace, sample]).values
    size = 2 + 0.5 * np.clip(level - level.max(initial=-np.inf) + 45, 0, None)
    for kind, colour in COLOURS.items():
        if (mine := kinds == kind).any():
            axes.scatter(
                across[trace[mine]], time[sample[mine]], size[mine], colour, linewidths=0, label=kind
            )
    if ringing := result.attrs["ring_down"] * 1e6:
        axes.axhspan(time[0], time[0] + ringing, color="0.9", zorder=0, label="ring-down")
    _number(axes, result, result.indication_position.values * unit, result.time_of_flight.values * 1e6, "k")
    axes.set(title="Echoes, sized by amplitude", xlabel=label, xlim=edges(across), ylim=edges(time)[::-1])
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=2)


def _levels(result: xr.Dataset) -> dict[str, Any]:
    """Colours from the grain to the strongest indication."""
    low = result.attrs["grain"] if np.isfinite(result.attrs["grain"]) else -60
    high = result.amplitude.values[result.kind.values == "indication"].max(initial=low + 25)
    return {"cmap": "magma", "vmin": max(low, high - 45), "vmax": high}


def _image(axes: Axes, result: xr.Dataset, image: Array, places: xr.DataArray, title: str) -> None:
    (across, unit, label), deep = _across(places, str(places.name)), "velocity" in result.attrs
    given = result.image_depth.values * 1e3 if deep else result.image_time.values * 1e6
    down = np.linspace(0, given[-1], len(given))  # TOFD depths are unevenly spaced
    level = decibels(np.nan_to_num(image)) + 0 * image
    shown = np.ma.masked_invalid(level[:, np.rint(np.interp(down, given, np.arange(len(given)))).astype(int)])
    drawn = show_section(axes, shown, across, down, title, **_levels(result))
    axes.figure.colorbar(drawn, location="bottom", label=f"dB of the {result.amplitude_reference}", pad=0.01)
    axes.set(xlabel=label, ylabel="depth (mm)" if deep else "time after the surface (\u00b5s)")
    depth = (
        result.depth.values * 1e3 if deep else (result.time_of_flight.values - result.attrs["delay"]) * 1e6
    )
    _number(axes, result, result.indication_position.values * unit, depth, "w")


def _pulse(axes: Axes, result: xr.Dataset) -> None:
    lag = result.lag.values * 1e6
    axes.plot(lag, result.wavelet)
    axes.plot(lag, np.abs(analytic(result.wavelet.values)), "0.6", linewidth=1)
    axes.set(title=f"Pulse ({result.attrs['wavelet_source']})", xlabel="lag (\u00b5s)")


def _say_why_empty(axes: Axes, result: xr.Dataset, otherwise: str) -> None:
    reason = otherwise if "velocity" in result.attrs else "needs the velocity"
    axes.text(0.5, 0.5, reason, ha="center", transform=axes.transAxes)


def _thickness(axes: Axes, result: xr.Dataset) -> None:
    (across, _, label), thickness = _across(result.position), result.thickness.values * 1e3
    axes.plot(across, thickness, ".-")
    axes.set(title="Wall thickness", xlabel=label, ylabel="mm", xlim=edges(across))
    if np.isfinite(thickness).any():
        axes.set_ylim(np.nanmin(thickness) - 1, np.nanmax(thickness) + 1)
    else:
        _say_why_empty(axes, result, "no back wall found")


def _c_scans(panels: dict[Any, Axes], result: xr.Dataset) -> None:
    (x, unit, x_label), (y, _, y_label) = _across(result.x, "x"), _across(result.y, "y")
    maps: dict[str, tuple[str, xr.DataArray, str, dict[str, Any]]] = {
        "t": ("Wall thickness", result.thickness * 1e3, "mm", {"cmap": "viridis"}),
        "w": (
            "Back-wall amplitude",
            result.wall_amplitude,
            "dB",
            {"cmap": "cividis", "vmin": -20, "vmax": 3},
        ),
        "m": ("Strongest echo within the wall", result.amplitude_map, "dB", _levels(result)),
        "d": ("Depth of the indications", result.depth_map * 1e3, "mm", {"cmap": "viridis"}),
    }
    for key, (title, values, label, style) in maps.items():
        drawn = show_section(panels[key], np.ma.masked_invalid(values.values), x, y, title, **style)
        panels[key].set(xlabel=x_label, ylabel=y_label)
        if np.isfinite(values).any():
            panels[key].figure.colorbar(drawn, label=label)
        else:
            _say_why_empty(panels[key], result, "none found")
    for key in "tm":
        _number(
            panels[key],
            result,
            result.indication_position.values * unit,
            result.indication_y.values * unit,
            "w",
        )
    line = int(np.argmax(result.amplitude_map.fillna(-np.inf).max("x").values))
    _b_scan(panels["a"], result.isel(y=line), result.x, f"B-scan at y = {y[line]:g}")
    _image(
        panels["i"], result, np.fmax.reduce(result.image.values, axis=1), result.x, "Image, strongest along y"
    )


@draws_stacks("thickness", 1, own=("x", "y"))
def plot(result: xr.Dataset, title: str = "Ultrasonic inspection") -> Figure:
    """Draw the B-scan, its echoes by kind, the focused image and the wall; of a raster, its C-scans.

    Examples
    --------
    >>> from sparsense.apps.ndt import inspect
    >>> from sparsense.datasets import simulate_weld
    >>> figure = plot(inspect(simulate_weld(100, rng=0).data))
    """
    figure = new_figure(result, f"{title} ({result.attrs['mode']})", 17, 9)
    if "indication_y" in result:
        _c_scans(figure.subplot_mosaic("twa;mdi"), result)
        return figure
    if "image" in result:
        panels = figure.subplot_mosaic("abip;abit", width_ratios=[3, 3, 3, 2])
        method = "not focused" if result.focusing == "none" else result.focusing.split()[0]
        _image(panels["i"], result, result.image.values, result.position, f"Within the wall ({method})")
    else:
        panels = figure.subplot_mosaic("abp;abt", width_ratios=[3, 3, 2])
    _b_scan(panels["a"], result, result.position, "B-scan")
    _echoes(panels["b"], result)
    _pulse(panels["p"], result)
    _thickness(panels["t"], result)
    return figure
