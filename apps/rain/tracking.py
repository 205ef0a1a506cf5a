"""`track`: from gauge readings to rain areas and their paths."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.datasets.rain.gauges import as_gauges, cut_period, to_degrees
from sparsense.datasets.results import stamp
from sparsense.operators.checks import Array, InputError, as_positive

from ..common.stacks import stackable
from ..common.verdicts import judged
from .areas import fit_velocity, follow_areas, tidy_areas
from .network import Network
from .showers import find_rain

# The paper's 75 km/h, in m/s.
MAX_SPEED = 75 / 3.6
# Less than this many mm in a step is dew or drift; the finest common bucket tips at 0.1.
THRESHOLD = 0.05
# The paths are held as (track, time) arrays, in entries of 8 bytes.
MAX_PATH_ENTRIES = 1 << 28


def _paths(network: Network, area: Array, amount: Array, seconds: float) -> dict[str, Array]:
    """The centroid of each track at each step, weighted by rain, and what follows from it."""
    station, step = np.nonzero((area > 0) & (amount > 0))
    rain, tracks, steps = amount[station, step].astype(np.float64), int(area.max()), area.shape[1]
    if tracks * steps > MAX_PATH_ENTRIES:
        raise InputError(
            f"{tracks} tracks over {steps} steps are too many to hold; choose a shorter period, or resample"
        )
    rows = pd.DataFrame(network.points[station] * rain[:, None]).assign(
        track=area[station, step] - 1, step=step, rain=rain, size=1
    )
    sums = rows.groupby(["track", "step"]).sum()
    track, when = (sums.index.get_level_values(level).to_numpy() for level in (0, 1))
    centres, sizes = sums[[0, 1, 2]].to_numpy() / sums[["rain"]].to_numpy(), sums["size"].to_numpy()
    lon, lat = np.full((2, tracks, steps), np.nan, np.float32)
    lon[track, when], lat[track, when] = to_degrees(centres)
    speed, heading = np.full((2, tracks), np.nan)
    edges = np.searchsorted(track, np.arange(tracks + 1))
    for number in np.flatnonzero(np.diff(edges) > 1):
        part = slice(edges[number], edges[number + 1])
        velocity, up = (
            fit_velocity(when[part], centres[part], sizes[part]) / seconds,
            centres[part].mean(axis=0),
        )
        east = np.array([-up[1], up[0], 0]) / (np.hypot(up[0], up[1]) or 1)
        u, v = velocity @ east, velocity @ np.cross(up / np.linalg.norm(up), east)
        speed[number], heading[number] = np.hypot(u, v), np.degrees(np.arctan2(u, v)) % 360
    touched = np.unique((area[station, step] - 1).astype(np.int64) * len(area) + station) // len(area)
    stations = np.bincount(touched, minlength=tracks)
    speed[stations < 2] = heading[stations < 2] = np.nan
    return {
        "lon": lon,
        "lat": lat,
        "first": when[edges[:-1]],
        "last": when[edges[1:] - 1],
        "speed": speed,
        "heading": heading,
        "stations": stations,
        "rain": np.bincount(track, sums.rain, tracks),
    }


@stackable(("member",), 2)
@judged
def track(
    gauges: Any,
    *,
    start: Any = None,
    end: Any = None,
    resample: str | None = None,
    max_speed: float = MAX_SPEED,
    threshold: float = THRESHOLD,
    weighted: bool = False,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Find the rain areas in the readings of scattered gauges, and follow them.

    Parameters
    ----------
    gauges : xarray.Dataset or DataArray
        Rain (station, time), with longitude and latitude, under their usual names. NaN is unknown.
    start, end : time, optional
        The period to use, in UTC.
    resample : str, optional
        Sum the readings to a longer step, such as ``"1h"``.
    max_speed : float
        Of a rain area, in m/s.
    threshold : float
        The least mm in a step that are rain.
    weighted : bool
        Let heavy rain count more than light rain, in place of wet or dry.
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        `area` (station, time): the number of the track, from 1, or 0. `track_lon` and `track_lat`
        (track, time): its rain-weighted centroid. Along `track`: `start`, `duration`, `speed`,
        `heading` (towards, clockwise from north), `stations` and `total_rain` (summed over gauges).

    Examples
    --------
    >>> from sparsense.datasets import simulate_rain
    >>> track(simulate_rain(300, 24, storms=1, rng=0)).sizes["track"]
    1
    """
    rain = cut_period(as_gauges(gauges), start, end, resample)
    seconds, given = float(rain.attrs["step"]), rain.values
    travel, least = as_positive(max_speed, "max_speed") * seconds, as_positive(threshold, "threshold")
    # A fixed order makes the answer independent of the order of the stations.
    order = np.lexsort(
        (np.nansum(given, axis=1), rain.station.values.astype(str), rain.lat.values, rain.lon.values)
    )
    order = order[~np.isnan(given[order]).all(axis=1)]
    if len(order) == 0:
        raise InputError("every reading in the period is missing; choose another period")
    network, amount = Network(rain.lon.values[order], rain.lat.values[order]), given[order]
    wet, dry = amount >= least, amount < least
    found = np.zeros(amount.shape, np.int32)
    if wet.any():
        strength = np.minimum(np.sqrt(amount / np.median(amount[wet])), 2) if weighted else 1
        signal = np.where(np.isnan(amount), np.nan, wet * strength).astype(np.float32)
        showers = find_rain(network, signal, travel, progress or (lambda share: None))
        found = tidy_areas(network, follow_areas(network, showers, travel), wet, dry)
    paths, area = _paths(network, found, amount, seconds), np.zeros(given.shape, np.int32)
    area[order] = found
    result = xr.Dataset(
        {
            "area": (rain.dims, area, {"units": "1"}),
            "rain": (rain.dims, given, {"units": "mm"}),
            "track_lon": (("track", "time"), paths["lon"], {"units": "degrees_east"}),
            "track_lat": (("track", "time"), paths["lat"], {"units": "degrees_north"}),
            "start": ("track", rain.time.values[paths["first"]]),
            "duration": ("track", (paths["last"] - paths["first"] + 1) * seconds, {"units": "s"}),
            "speed": ("track", paths["speed"], {"units": "m s-1"}),
            "heading": ("track", paths["heading"], {"units": "degree"}),
            "stations": ("track", paths["stations"], {"units": "1"}),
            "total_rain": ("track", paths["rain"], {"units": "mm"}),
        },
        {**rain.coords, "track": np.arange(len(paths["speed"])) + 1},
    )
    for name in ("track_lon", "track_lat", "area"):
        result[name].encoding["zlib"] = True
    share = float(np.sum(amount[wet & (found > 0)], dtype=float) / (np.sum(amount[wet], dtype=float) or 1))
    return stamp(
        result,
        "rain",
        step=seconds,
        max_speed=max_speed,
        threshold=least,
        weighted=weighted,
        tracked_share=share,
    )
