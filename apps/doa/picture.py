"""The sky map of a direction finding, and its tracks over time."""

import textwrap
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from sparsense.operators.checks import Array

from ..common.plotting import LETTERS_PER_INCH, as_text, edges, new_figure
from ..common.sheets import draws_stacks
from .summary import direction_table, longest_tracks

RANGE_DB = 20
WIDTH = 13
AZIMUTH_TICKS = np.arange(0, 361, 45)
# Grey is kept for the estimates that belong to no track.
GREY = "tab:gray"
COLOURS = np.delete(colormaps["tab10"](range(10)), 7, axis=0)
# The panels over time, by the table's column: the label, the column of errors, and the height in inches.
SERIES = {
    "azimuth_deg": ("azimuth (degrees)", "azimuth_error_deg", 2.8),
    "elevation_deg": ("elevation (degrees)", "elevation_error_deg", 1.6),
    "apparent_speed_m_s": ("apparent speed (m/s)", "apparent_speed_error_m_s", 1.6),
}


def _map_label(result: xr.Dataset) -> str:
    released = "votes" if result.attrs["method"] == "sparse votes" else "beam power"
    name = as_text(str(result.sky_map.attrs.get("long_name", released)))
    return name if "dB" in name else f"{name} (dB)"


def _bars(errors: Array) -> Array:
    """Errors as they can be drawn: none where they are unknown or without bound."""
    return np.nan_to_num(errors, posinf=0)


def _number(
    axes: Axes, number: int, place: tuple[float, float], offset: tuple[int, int], **style: Any
) -> None:
    """A source's number, legible on any ground."""
    outline = [withStroke(linewidth=3, foreground="w")]
    style |= {"color": "darkred", "weight": "bold", "ha": "center", "va": "center", "path_effects": outline}
    axes.annotate(str(number), place, offset, textcoords="offset points", **style)


def _mark_sources(axes: Axes, result: xr.Dataset, is_curve: bool) -> None:
    """A ring with error bars for each; or a line, where there is no elevation to show."""
    errors = _bars(result.azimuth_error.values), _bars(result.elevation_error.values)
    sources = zip(result.azimuth.values, result.elevation.values, *errors, strict=True)
    for index, (azimuth, elevation, across, up) in enumerate(sources):
        if is_curve or np.isnan(elevation):
            axes.axvline(azimuth, color="r", linewidth=1, zorder=1)
            for centre in azimuth + np.array([-360, 0, 360]):
                axes.axvspan(centre - across, centre + across, color="r", alpha=0.15, linewidth=0)
            stepped = -12 * (1 + index % 8)  # so that the numbers of close sources stay apart
            _number(axes, index + 1, (azimuth, 1), (0, stepped), xycoords=axes.get_xaxis_transform())
        else:
            axes.errorbar(azimuth, elevation, up, across, "o", color="r", fillstyle="none", markersize=11)
            inwards = 12 if azimuth < 345 else -12, 12 if elevation < 75 else -12
            _number(axes, index + 1, (azimuth, elevation), inwards)


def _draw_sky(axes: Axes, result: xr.Dataset) -> None:
    """The map as an image, or as a curve where it says nothing of elevation."""
    power = np.nan_to_num(result.sky_map.values)
    level = 10 * np.log10(np.maximum(np.c_[power, power[:, 0]], 1e-10))  # closed at 360 degrees
    azimuths = np.r_[result.map_azimuth.values, result.map_azimuth.values[0] + 360]
    is_curve = bool(result.attrs.get("horizon")) or bool((level == level[0]).all())
    if is_curve:
        level = level[np.abs(result.map_elevation.values).argmin()]
    lowest = min(-1.0, max(-RANGE_DB, level.min()))
    if is_curve:
        axes.plot(azimuths, level)
        axes.set(ylabel=_map_label(result), ylim=(1.05 * lowest, -0.1 * lowest))
        axes.grid(alpha=0.3)
    else:
        extent = (*edges(azimuths), *edges(result.map_elevation.values))
        image = axes.imshow(
            level, origin="lower", extent=extent, vmin=lowest, vmax=0, aspect="auto", interpolation="bilinear"
        )
        axes.figure.colorbar(image, cax=axes.inset_axes((1.015, 0, 0.02, 1)), label=_map_label(result))
        axes.set(ylabel="elevation (degrees)", ylim=(-90, 90), yticks=range(-90, 91, 30))
    _mark_sources(axes, result, is_curve)
    axes.set(xlabel="azimuth (degrees)", xlim=(0, 360), xticks=AZIMUTH_TICKS)
    if (rule := result.attrs["ambiguity"]) != "none":
        wrapped = textwrap.fill(rule[:1].upper() + rule[1:], WIDTH * LETTERS_PER_INCH, max_lines=3)
        axes.set_title(as_text(wrapped), fontsize="small")


def _draw_array(axes: Axes, result: xr.Dataset) -> None:
    x, y, z = result.position.values.T
    axes.scatter(x, y, 18, z)
    length = 1.3 * max(np.ptp(x), np.ptp(y), np.ptp(z)) / 2
    for number, angle in enumerate(np.radians(result.azimuth.values), 1):
        tip = x.mean() + length * np.cos(angle), y.mean() + length * np.sin(angle)
        axes.plot([x.mean(), tip[0]], [y.mean(), tip[1]], "r", linewidth=1)
        _number(axes, number, tip, (0, 0))
    axes.set(title="The array from above", xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.1)
    axes.locator_params(nbins=5)


def _links(time: Array, values: Array, circular: bool) -> Array:
    """Lines (line, 2, 2) between successive estimates. One that crosses the seam is drawn from both ends."""
    points = np.c_[time, values]
    lines = np.stack([points[:-1], points[1:]], axis=1)
    if not circular:
        return lines
    turn = 360 * np.round(np.diff(values) / 360)
    lines[:, 1, 1] -= turn
    arriving = lines[turn != 0]
    arriving[..., 1] += turn[turn != 0, None]
    return np.concatenate([lines, arriving])


def _draw_series(axes: Axes, table: pd.DataFrame, column: str, step: float) -> None:
    """One quantity of all estimates. A track's line is dotted across its pauses."""
    label, errors, _ = SERIES[column]
    named = longest_tracks(table)
    others = sorted(set(table.track.dropna()) - set(named))
    for number, colour in zip(named + others, cycle(COLOURS)):
        rows = table[table.track == number]
        time, values = rows.time_s.to_numpy(), rows[column].to_numpy()
        lines = _links(time, values, column == "azimuth_deg")
        paused = np.ptp(lines[..., 0], axis=1) > 1.5 * step
        for part, style in ((lines[~paused], "-"), (lines[paused], ":")):
            axes.add_collection(LineCollection(list(part), color=colour, linestyle=style, linewidth=1))
        axes.plot(time, values, ".", color=colour, label=f"track {number}" if number in named else None)
        if errors in rows:
            bars = _bars(rows[errors].to_numpy())
            axes.vlines(time, values - bars, values + bars, color=colour, alpha=0.3)
    if len(strays := table[table.track.isna()]):
        axes.plot(strays.time_s, strays[column], "x", color=GREY, markersize=4, label="no track")
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)


def _draw_tracks(panels: dict[str, Axes], result: xr.Dataset, table: pd.DataFrame) -> None:
    time = result.time.values
    step = float(np.median(np.diff(time))) if len(time) > 1 else 2 * float(time[0])
    doubtful = time[result.window_doubtful.values.astype(bool)] if "window_doubtful" in result else []
    for column, axes in panels.items():
        _draw_series(axes, table, column, step)
        if len(doubtful):
            spans = [(middle - step / 2, step) for middle in doubtful]
            across = axes.get_xaxis_transform()
            axes.broken_barh(
                spans, (0, 1), transform=across, facecolor="mistyrose", zorder=0, label="doubtful"
            )
        axes.set_xlim(time[0] - step / 2, time[-1] + step / 2)
    *upper, lowest = panels.values()
    lowest.set_xlabel("time (s)")
    for axes in upper:
        axes.tick_params(labelbottom=False)
    azimuth = panels["azimuth_deg"]
    azimuth.set(ylim=(0, 360), yticks=AZIMUTH_TICKS)
    if labels := azimuth.get_legend_handles_labels()[1]:
        azimuth.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=len(labels), fontsize="small", frameon=False
        )
    if "back_azimuth_deg" in table:
        compass = azimuth.secondary_yaxis("right")
        compass.set_yticks(AZIMUTH_TICKS, (90 - AZIMUTH_TICKS) % 360)
        compass.set_ylabel("back azimuth (degrees)")
    if "elevation_deg" in panels:
        panels["elevation_deg"].set_ylim(-90 if table.elevation_deg.min() < 0 else -5, 90)
    if "apparent_speed_m_s" in panels:
        _limit_speeds(panels["apparent_speed_m_s"], table.apparent_speed_m_s.to_numpy())


def _limit_speeds(axes: Axes, speeds: Array) -> None:
    """A wave from overhead is infinitely fast along the ground, so the fastest must not set the scale."""
    speeds = speeds[np.isfinite(speeds)]
    axes.set_ylim(0.8 * speeds.min(), 1.2 * min(speeds.max(), 3 * np.median(speeds)))


def _series(table: pd.DataFrame) -> list[str]:
    """The columns to draw over time: azimuth, and those that were measured."""
    if "time_s" not in table:
        return []
    first, *others = (column for column in SERIES if column in table)
    return [first, *(one for one in others if np.nan_to_num(table[one], posinf=0).round(6).any())]


@draws_stacks("azimuth", 1)
def plot(result: xr.Dataset, title: str = "Directions") -> Figure:
    """Draw the sources on the sky map, the array, and the tracks over time if there are windows.

    Examples
    --------
    >>> from sparsense.apps.doa import locate
    >>> figure = plot(locate([1, 1j, -1, -1j], [0.0, 0.25, 0.5, 0.75], wavenumber=2 * np.pi))
    """
    table = direction_table(result)
    series = _series(table)
    heights = [3.6 if series else 4.5, *(SERIES[column][2] for column in series)]
    heading = f"{title}: {result.sizes['source']} source(s), {result.attrs['method']}"
    figure = new_figure(result, heading, WIDTH, sum(heights) + 1 + bool(series))
    layout: Any = [["sky", "array"], *([column] * 2 for column in series)]
    panels = figure.subplot_mosaic(layout, width_ratios=[3, 1], height_ratios=heights)
    _draw_sky(panels["sky"], result)
    _draw_array(panels["array"], result)
    if series:
        _draw_tracks({column: panels[column] for column in series}, result, table)
    return figure
