"""What the maps of rain share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from sparsense.datasets.rain.gauges import EARTH_RADIUS
from sparsense.operators.checks import Array

KM_PER_DEGREE = np.radians(EARTH_RADIUS) / 1e3


def unwrapped(result: xr.Dataset, lon: Array) -> Array:
    """Longitudes that keep a network across the date line in one piece."""
    first = result.lon.values[0]
    return (lon - first + 180) % 360 - 180 + first


def as_map(axes: Axes, result: xr.Dataset) -> None:
    """Give `axes` the extent of the network, equal scales, and a scale bar below the stations."""
    lon, lat = unwrapped(result, result.lon.values), result.lat.values
    narrowing = max(0.1, np.cos(np.radians(lat.mean())))
    size = max(np.ptp(lon) * narrowing, np.ptp(lat), 0.01)  # in degrees of latitude
    wanted = size * KM_PER_DEGREE / 4
    km = max(n for n in np.array([1, 2, 5]) * 10 ** np.floor(np.log10(wanted)) if n <= 1.001 * wanted)
    ends, below = lon.min() + np.array([0, km / KM_PER_DEGREE / narrowing]), lat.min() - 0.07 * size
    axes.plot(ends, [below, below], "k|-", linewidth=2)
    axes.annotate(f"{km:g} km", (ends.mean(), below), (0, 4), textcoords="offset points", ha="center")
    axes.update_datalim(np.c_[lon, lat])
    axes.set(xlabel="longitude (degrees)", ylabel="latitude (degrees)")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{round((x + 180) % 360 - 180, 6):g}"))
    axes.set_aspect(1 / narrowing, "datalim")


def motion_arrows(
    axes: Axes, result: xr.Dataset, tracks: Array, lon: Array, lat: Array, colours: Array
) -> None:
    """An arrow at each place for the motion of the track with that index, where it has one."""
    speed, heading = result.speed.values[tracks] * 3.6, np.radians(result.heading.values[tracks])
    if (known := np.isfinite(heading)).any():
        east, north = speed * np.sin(heading), speed * np.cos(heading)
        style: dict[str, Any] = {
            "scale": 60,
            "scale_units": "inches",
            "units": "inches",
            "width": 0.04,
            "zorder": 4,
        }
        arrows = (values[known] for values in (lon, lat, east, north))
        axes.quiver(*arrows, color=colours[known], edgecolor="k", linewidth=0.6, **style)


def minute(time: np.datetime64) -> str:
    return np.datetime_as_string(time, "m").replace("T", " ")
