"""Tracks as a table and as GeoJSON, and the nowcast as a table."""

import json
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import Array, InputError


def path_of(result: xr.Dataset, index: int) -> tuple[Any, Any, Any]:
    """Times, longitudes and latitudes of the track at place `index`, where it is seen."""
    lon, lat = result.track_lon.values[index], result.track_lat.values[index]
    seen = np.isfinite(lon)
    return result.time.values[seen], lon[seen].astype(float), lat[seen].astype(float)


def _in_utc(times: Array) -> Array:
    return np.where(np.isnat(times), "", np.datetime_as_string(times, "s", "UTC"))


def _errors_and_links(result: xr.Dataset) -> dict[str, Any]:
    """The columns that results without errors, merges and splits lack."""
    if "merged_into" not in result:
        return {}
    end = result.start.values + np.rint(result.duration.values).astype("timedelta64[s]")
    return {
        "speed_error_km_h": result.speed_error.values * 3.6,
        "heading_error_deg": result.heading_error.values,
        "motion_reason": result.motion_reason.values.astype(str),
        "end": _in_utc(end),
        "split_from": result.split_from.values,
        "merged_into": result.merged_into.values,
    }


def track_table(result: xr.Dataset) -> pd.DataFrame:
    """One row for each track in the result of `track`.

    Examples
    --------
    >>> from sparsense.apps.rain import track
    >>> from sparsense.datasets import simulate_rain
    >>> list(track_table(track(simulate_rain(300, 24, storms=1, rng=0))))[:5]
    ['track', 'start', 'duration_h', 'speed_km_h', 'heading_deg']
    """
    paths = [path_of(result, index) for index in range(result.sizes["track"])]
    ends = {
        f"{end}_{name}": [round(path[axis][place], 5) for path in paths]
        for end, place in (("start", 0), ("end", -1))
        for name, axis in (("lon", 1), ("lat", 2))
    }
    return pd.DataFrame(
        {
            "track": result.track.values,
            "start": _in_utc(result.start.values),
            "duration_h": result.duration.values / 3600,
            "speed_km_h": result.speed.values * 3.6,
            "heading_deg": result.heading.values,
            "stations": result.stations.values,
            "total_rain_mm": result.total_rain.values,
            **ends,
            **_errors_and_links(result),
        }
    )


def nowcast_table(result: xr.Dataset) -> pd.DataFrame:
    """One row for each gauge in a result of `track` with a nowcast. `arrival` is empty if no rain is due.

    Examples
    --------
    >>> from sparsense.apps.rain import track
    >>> from sparsense.datasets import simulate_rain
    >>> list(nowcast_table(track(simulate_rain(200, 6, storms=1, rng=0), nowcast="1h")))
    ['station', 'lon', 'lat', 'arrival', 'amount_mm', 'horizon_min']
    """
    if "nowcast" not in result:
        raise InputError("result has no nowcast; pass nowcast='1h' to track, or --nowcast 1h")
    return pd.DataFrame(
        {
            **{name: result[name].values for name in ("station", "lon", "lat")},
            "arrival": _in_utc(result.arrival.values),
            "amount_mm": result.nowcast_amount.values.round(2),
            "horizon_min": result.horizon.values / 60,
        }
    )


def _cut_at_date_line(times: Array, lon: Array, lat: Array) -> list[tuple[Array, Array]]:
    """The times and points of each part of a line, as RFC 7946, 3.1.9 has it. A cut is in both its parts."""
    rows = np.c_[lon, lat, times.astype("datetime64[s]").astype(float)]
    parts = [[rows[0]]]
    for before, row in pairwise(rows):
        if abs(row[0] - before[0]) > 180:
            edge = np.copysign(180, before[0])
            move = row - before + [2 * edge, 0, 0]
            _, *crossing = before + move * (edge - before[0]) / (move[0] or 1)
            parts[-1].append([edge, *crossing])
            parts.append([[-edge, *crossing]])
        parts[-1].append(row)
    return [(part[:, 2].astype("datetime64[s]"), part[:, :2].round(5)) for part in map(np.array, parts)]


def track_geojson(result: xr.Dataset) -> dict[str, Any]:
    """A GeoJSON feature for each track: a line, or a point if it is seen once, with its row and its times.

    A line that crosses the date line is a MultiLineString, and has a list of times for each part.

    Examples
    --------
    >>> from sparsense.apps.rain import track
    >>> from sparsense.datasets import simulate_rain
    >>> track_geojson(track(simulate_rain(300, 24, storms=1, rng=0)))["features"][0]["geometry"]["type"]
    'LineString'
    """
    features = []
    for index, row in enumerate(json.loads(track_table(result).to_json(orient="records"))):
        parts = _cut_at_date_line(*path_of(result, index))
        times, lines = [_in_utc(part[0]).tolist() for part in parts], [part[1].tolist() for part in parts]
        if len(lines) > 1:
            geometry = {"type": "MultiLineString", "coordinates": lines}
        elif len(lines[0]) > 1:
            geometry = {"type": "LineString", "coordinates": lines[0]}
        else:
            geometry = {"type": "Point", "coordinates": lines[0][0]}
        row["times"] = times if len(lines) > 1 else times[0]
        features.append({"type": "Feature", "geometry": geometry, "properties": row})
    return {"type": "FeatureCollection", "features": features}
