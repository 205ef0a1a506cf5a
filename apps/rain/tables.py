"""Tracks as a table and as GeoJSON."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def path_of(result: xr.Dataset, index: int) -> tuple[Any, Any, Any]:
    """Times, longitudes and latitudes of the track at place `index`, where it is seen."""
    lon, lat = result.track_lon.values[index], result.track_lat.values[index]
    seen = np.isfinite(lon)
    return result.time.values[seen], lon[seen].astype(float), lat[seen].astype(float)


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
            "start": np.datetime_as_string(result.start.values.astype("datetime64[s]"), timezone="UTC"),
            "duration_h": result.duration.values / 3600,
            "speed_km_h": result.speed.values * 3.6,
            "heading_deg": result.heading.values,
            "stations": result.stations.values,
            "total_rain_mm": result.total_rain.values,
            **ends,
        }
    )


def track_geojson(result: xr.Dataset) -> dict[str, Any]:
    """A GeoJSON feature for each track: a line, or a point if it is seen once, with its row and its times.

    Examples
    --------
    >>> from sparsense.apps.rain import track
    >>> from sparsense.datasets import simulate_rain
    >>> track_geojson(track(simulate_rain(300, 24, storms=1, rng=0)))["features"][0]["geometry"]["type"]
    'LineString'
    """
    features = []
    for index, row in enumerate(json.loads(track_table(result).to_json(orient="records"))):
        times, lon, lat = path_of(result, index)
        points = np.c_[lon, lat].round(5).tolist()
        geometry = (
            {"type": "LineString", "coordinates": points}
            if len(points) > 1
            else {"type": "Point", "coordinates": points[0]}
        )
        row["times"] = np.datetime_as_string(times, "s", "UTC").tolist()
        features.append({"type": "Feature", "geometry": geometry, "properties": row})
    return {"type": "FeatureCollection", "features": features}
