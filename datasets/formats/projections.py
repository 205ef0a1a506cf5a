"""Projected coordinates, such as UTM or a national grid, as longitude and latitude."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import assume, concern

from .units import factor

X_NAMES = (
    "projection_x_coordinate",
    "easting",
    "x",
    "east",
    "utm_x",
    "x_utm",
    "utm_e",
    "rechtswert",
    "x_coord",
)
Y_NAMES = (
    "projection_y_coordinate",
    "northing",
    "y",
    "north",
    "utm_y",
    "y_utm",
    "utm_n",
    "hochwert",
    "y_coord",
)
CRS_NAMES = (
    "crs",
    "epsg",
    "epsg_code",
    "srs",
    "srid",
    "crs_wkt",
    "spatial_ref",
    "proj4",
    "proj_string",
    "projection",
)
# In degrees: grids are used this far beyond the area of their definition, as UTM 32 in all Germany.
MARGIN = 6.0


def _system(crs: str | Mapping[str, Any]) -> Any:
    try:
        import pyproj
    except ImportError:
        raise InputError("projected coordinates need pyproj: pip install 'sparsense[projections]'") from None
    try:
        if isinstance(crs, Mapping):
            return pyproj.CRS.from_cf(dict(crs))
        return pyproj.CRS.from_user_input(f"EPSG:{crs}" if crs.strip().isdecimal() else crs.strip())
    except (pyproj.exceptions.CRSError, KeyError):
        called = crs.get("grid_mapping_name") if isinstance(crs, Mapping) else crs[:60]
        raise InputError(
            f"the coordinate system {called!r} is unknown; pass --crs, such as EPSG:25832"
        ) from None


def unproject(x: Array, y: Array, units: tuple[str, str], crs: str | Mapping[str, Any] | None) -> Array:
    """Eastings and northings as (place, 2) in degrees of WGS 84.

    `crs` is an EPSG code, a PROJ string, WKT, or the attributes of a CF grid mapping. An empty unit is that
    of the system.
    """
    if not crs:
        raise InputError(
            "the stations have x and y, but no coordinate system; pass --crs, such as EPSG:25832, or for a "
            "local grid '+proj=aeqd +lon_0=LON +lat_0=LAT' with its origin"
        )
    system = _system(crs)
    import pyproj

    if system.is_projected:
        own = system.axis_info[0].unit_conversion_factor
        x, y = (v * factor(u, "m", "x or y") / own if u else v for v, u in zip((x, y), units, strict=True))
    known, places = ~np.isnan(x + y), np.full((len(x), 2), np.nan)
    transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    places[known] = np.transpose(transformer.transform(x[known].tolist(), y[known].tolist()))
    if not np.isfinite(places[known]).all():
        raise InputError(f"some x and y lie outside of {system.name}; check --crs and their unit")
    assume(f"x and y are easting and northing in {system.name}")
    if (area := system.area_of_use) is not None:
        lon, lat = places[known].T
        width = (area.east - area.west) % 360 or 360
        outside = ((lon - area.west + MARGIN) % 360 > width + 2 * MARGIN) | (lat < area.south - MARGIN)
        if (outside := outside | (lat > area.north + MARGIN)).any():
            concern(
                f"{outside.sum()} station(s) lie far outside the area of {system.name}, as at lon "
                f"{lon[outside][0]:.1f}, lat {lat[outside][0]:.1f}; check --crs, the unit, and "
                "that x is the easting"
            )
    return places
