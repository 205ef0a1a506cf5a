"""Tracks on the station map, with a timeline."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ..common.plotting import new_figure
from .tables import path_of

DRAWN = 10


def plot(result: xr.Dataset, title: str = "Rain tracks") -> Figure:
    """Draw the rainiest tracks on the map of the stations, and all of them on a timeline.

    Examples
    --------
    >>> from sparsense.apps.rain import track
    >>> from sparsense.datasets import simulate_rain
    >>> figure = plot(track(simulate_rain(300, 24, storms=2, rng=0)))
    """
    count = result.sizes["track"]
    figure = new_figure(
        result, f"{title}: {count} track(s)" + f", the {DRAWN} rainiest in colour" * (count > DRAWN), 13, 10
    )
    chart, timeline = figure.subplots(2, height_ratios=[3, 1])
    rain, area, time, lat = result.rain.values, result.area.values, result.time.values, result.lat.values

    def unwrap(lon: np.ndarray) -> np.ndarray:  # keeps a network across the date line in one piece
        return (lon - result.lon.values[0] + 180) % 360 - 180 + result.lon.values[0]

    lon, empty = unwrap(result.lon.values), np.isnan(rain).all(axis=1)
    totals = np.nansum(rain[~empty], axis=1)
    dots = chart.scatter(
        lon[~empty], lat[~empty], 22, totals, cmap="Blues", vmin=0, edgecolors="0.7", linewidths=0.4
    )
    figure.colorbar(dots, label="rain in the period (mm)")
    if empty.any():
        chart.plot(lon[empty], lat[empty], "x", color="0.7", markersize=4, label="no readings")
    timeline.fill_between(time, (area > 0).sum(axis=0), step="mid", color="0.8", label="all tracks")
    for colour, index in zip(
        colormaps["tab10"](np.arange(DRAWN)), np.argsort(-result.total_rain.values), strict=False
    ):
        times, x, y = path_of(result, index)
        number, speed, x = int(result.track[index]), float(result.speed[index]) * 3.6, unwrap(x)
        # The centroid of a few wet gauges jumps about, so the map shows a running mean.
        width = 1 + 2 * (len(x) // 12)
        x, y = (np.convolve(np.pad(a, width // 2, "edge"), np.ones(width) / width, "valid") for a in (x, y))
        name = f"{number}: {str(times[0])[:16].replace('T', ' ')}" + f", {speed:.0f} km/h" * bool(
            np.isfinite(speed)
        )
        chart.plot(x, y, ".-", color=colour, label=name, markersize=4)
        if len(x) > 1:
            arrow = {"arrowstyle": "-|>", "color": colour, "mutation_scale": 20}
            chart.annotate("", (x[-1], y[-1]), (x[-2], y[-2]), arrowprops=arrow)
        chart.annotate(
            str(number),
            (x[0], y[0]),
            (-4, 4),
            textcoords="offset points",
            color=colour,
            ha="right",
            weight="bold",
        )
        timeline.fill_between(
            time, (area == number).sum(axis=0), step="mid", color=colour, alpha=0.7, linewidth=0
        )
    chart.set(xlabel="longitude (degrees)", ylabel="latitude (degrees)")
    chart.set_aspect(1 / max(0.1, np.cos(np.radians(lat.mean()))), "datalim")
    if chart.get_legend_handles_labels()[0]:
        figure.legend(*chart.get_legend_handles_labels(), loc="outside right upper", fontsize="small")
    timeline.set(xlabel="time (UTC)", ylabel="stations in a track", ylim=(0, None))
    timeline.xaxis.set_major_locator(locator := AutoDateLocator())
    timeline.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return figure
