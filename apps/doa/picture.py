"""The sky map of a direction finding."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..common.plotting import edges, new_figure

RANGE_DB = 20


def plot(result: xr.Dataset, title: str = "Directions") -> Figure:
    """Draw the sources on the sky map, the array, and the directions over time if there are any.

    Examples
    --------
    >>> from sparsense.apps.doa import locate
    >>> figure = plot(locate([1, 1j, -1, -1j], [0.0, 0.25, 0.5, 0.75], wavenumber=2 * np.pi))
    """
    timed = "window_azimuth" in result
    figure = new_figure(
        result,
        f"{title}: {result.sizes['source']} source(s), {result.attrs['method']}",
        13,
        8 if timed else 5.5,
    )
    panels = figure.subplot_mosaic("sa;tt" if timed else "sa", width_ratios=[3, 1])
    sky, level = panels["s"], 10 * np.log10(np.maximum(result.sky_map.values, 1e-10))
    extent = (*edges(result.map_azimuth.values), *edges(result.map_elevation.values))
    lowest = min(-1.0, max(-RANGE_DB, level.min()))
    image = sky.imshow(
        level, origin="lower", extent=extent, vmin=lowest, vmax=0, aspect="auto", interpolation="bilinear"
    )
    figure.colorbar(
        image, label="votes (dB)" if result.attrs["method"] == "sparse votes" else "beam power (dB)"
    )
    azimuth, elevation = result.azimuth.values, result.elevation.values
    sky.errorbar(
        azimuth,
        elevation,
        result.elevation_error,
        result.azimuth_error,
        "o",
        color="r",
        fillstyle="none",
        markersize=11,
    )
    for number, place in enumerate(zip(azimuth, elevation, strict=True), 1):
        sky.annotate(str(number), place, (9, 9), textcoords="offset points", color="w", weight="bold")
    sky.set(xlabel="azimuth (degrees)", ylabel="elevation (degrees)", xlim=(0, 360), ylim=(-90, 90))
    sky.set(xticks=range(0, 361, 45), yticks=range(-90, 91, 30))
    if result.attrs["ambiguity"] != "none":
        sky.set_title(result.attrs["ambiguity"].capitalize(), fontsize="small")

    x, y, z = result.position.values.T
    panels["a"].scatter(x, y, 18, z)
    length = 1.3 * max(np.ptp(x), np.ptp(y), np.ptp(z)) / 2
    for number, angle in enumerate(np.radians(azimuth), 1):
        tip = x.mean() + length * np.cos(angle), y.mean() + length * np.sin(angle)
        panels["a"].plot([x.mean(), tip[0]], [y.mean(), tip[1]], "r", linewidth=1)
        panels["a"].annotate(str(number), tip)
    panels["a"].set(title="The array from above", xlabel="x (m)", ylabel="y (m)")
    panels["a"].set_aspect("equal", "datalim")
    if timed:
        time = np.broadcast_to(result.time.values[:, None], result.window_azimuth.shape)
        dots = panels["t"].scatter(
            time, result.window_azimuth, 20, result.window_elevation, vmin=-90, vmax=90
        )
        figure.colorbar(dots, label="elevation (degrees)")
        panels["t"].set(xlabel="time (s)", ylabel="azimuth (degrees)", ylim=(0, 360))
    return figure
