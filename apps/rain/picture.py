"""Tracks on the station map, with a timeline and the nowcast."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from sparsense.operators.checks import Array

from ..common.plotting import new_figure
from ..common.sheets import draws_stacks
from .maps import as_map, minute, motion_arrows, unwrapped
from .tables import path_of

DRAWN, PARTS = 10, 5


def _stations(figure: Figure, chart: Axes, result: xr.Dataset) -> None:
    lon, lat, rain = unwrapped(result, result.lon.values), result.lat.values, result.rain.values
    empty = np.isnan(rain).all(axis=1)
    totals = np.nansum(rain[~empty], axis=1)
    style = {"cmap": "Blues", "vmin": 0, "vmax": max(totals.max(), 1), "edgecolors": "0.7", "linewidths": 0.4}
    figure.colorbar(
        chart.scatter(lon[~empty], lat[~empty], 22, totals, **style), label="rain in the period (mm)"
    )
    if empty.any():
        chart.plot(lon[empty], lat[empty], "x", color="0.7", markersize=4, label="no readings")
    if "fault" in result and (faulty := result.fault.values != "").any():
        chart.plot(lon[faulty], lat[faulty], "s", color="darkred", fillstyle="none", label="faulty gauge")


def _path(chart: Axes, result: xr.Dataset, index: int, colour: Array) -> tuple[float, float]:
    """Draw a track's centroid, and return the middle of its path."""
    _, x, y = path_of(result, index)
    # The centroid of a few wet gauges jumps about, so the map shows its mean over parts of the track's life.
    parts = np.array_split(np.c_[unwrapped(result, x), y], min(len(x), PARTS))
    x, y = np.transpose([part.mean(axis=0) for part in parts])
    number, speed = int(result.track[index]), float(result.speed[index]) * 3.6
    motion = f"{speed:.0f} km/h" if np.isfinite(speed) else "no speed"
    chart.plot(x, y, "-", color=colour, label=f"{number}: {minute(result.start.values[index])}, {motion}")
    chart.plot(x[0], y[0], "o", color=colour, markersize=4)
    style: dict[str, Any] = {"textcoords": "offset points", "color": colour, "ha": "right", "weight": "bold"}
    chart.annotate(str(number), (x[0], y[0]), (-4, 4), **style)
    return x[len(x) // 2], y[len(y) // 2]


def _timeline(timeline: Axes, result: xr.Dataset, drawn: Array, colours: Array) -> None:
    area, time = result.area.values, result.time.values
    edges = np.r_[time[0] - np.timedelta64(round(result.step), "s"), time]
    timeline.fill_between(edges, np.r_[0, (area > 0).sum(axis=0)], step="pre", color="0.8", linewidth=0)
    below = np.zeros(len(edges))
    for index, colour in zip(drawn, colours, strict=True):
        above = below + np.r_[0, (area == index + 1).sum(axis=0)]
        timeline.fill_between(edges, below, above, step="pre", color=colour, linewidth=0)
        below = above
    timeline.set(xlabel="time (UTC)", ylabel="stations in a track", ylim=(0, None))
    timeline.xaxis.set_major_locator(locator := AutoDateLocator())
    timeline.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _nowcast(figure: Figure, chart: Axes, result: xr.Dataset) -> None:
    lon, lat, amount = unwrapped(result, result.lon.values), result.lat.values, result.nowcast_amount.values
    wait = (result.arrival.values - result.time.values[-1]) / np.timedelta64(1, "m")
    length, wet = float(result.lead[-1]) / 60, np.isfinite(wait)
    chart.plot(lon[~wet], lat[~wet], ".", color="0.8", markersize=4)
    most = max(amount.max(), 0.1)
    sizes = 12 + 150 * amount[wet] / most
    dots = chart.scatter(lon[wet], lat[wet], sizes, wait[wet], cmap="plasma", vmin=0, vmax=length, zorder=3)
    figure.colorbar(dots, label="minutes until it rains")
    chart.set_title(f"Nowcast for {length:g} min; the largest dot is {most:.2g} mm", size="medium")
    as_map(chart, result)


@draws_stacks("area", 2)
def plot(result: xr.Dataset, title: str = "Rain tracks") -> Figure:
    """Draw the rainiest tracks on the map of the stations, all of them on a timeline, and any nowcast.

    A line is the path of a track's centroid, and an arrow the motion of its rain.

    Examples
    --------
    >>> from sparsense.apps.rain import track
    >>> from sparsense.datasets import simulate_rain
    >>> figure = plot(track(simulate_rain(300, 24, storms=2, rng=0)))
    """
    count, maps = result.sizes["track"], ["tracks", "nowcast"] if "nowcast" in result else ["tracks"]
    heading = f"{title}: {count} track(s)" + f", the {DRAWN} rainiest in colour" * (count > DRAWN)
    figure = new_figure(result, heading, 8 + 5 * len(maps), 10)
    layout: Any = [maps, ["timeline"] * len(maps)]
    axes = figure.subplot_mosaic(layout, height_ratios=[3, 1])
    chart, drawn = axes["tracks"], np.argsort(-result.total_rain.values)[:DRAWN]
    colours = colormaps["tab10"](np.arange(len(drawn)))
    _stations(figure, chart, result)
    middles = [_path(chart, result, index, colour) for index, colour in zip(drawn, colours, strict=True)]
    lon, lat = np.reshape(middles, (-1, 2)).T
    motion_arrows(chart, result, drawn, lon, lat, colours)
    chart.set_title("Lines: centroids, from the number on. Arrows: the rain's motion", size="medium")
    as_map(chart, result)
    if chart.get_legend_handles_labels()[0]:
        figure.legend(*chart.get_legend_handles_labels(), loc="outside right center", fontsize="small")
    _timeline(axes["timeline"], result, drawn, colours)
    if "nowcast" in result:
        _nowcast(figure, axes["nowcast"], result)
    return figure
