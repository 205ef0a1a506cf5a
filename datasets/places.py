"""Places on the Earth: their columns in a table, and metres on the ground."""

import re

import numpy as np

from sparsense.operators.checks import Array, InputError

from .formats.tables import Table
from .formats.units import split_brackets

LON_NAMES = (
    "lon",
    "longitude",
    "long",
    "lng",
    "lon_deg",
    "longitude_deg",
    "geogr.laenge",
    "geolaenge",
    "station_coordinates_wgs84_lon",
)
LAT_NAMES = (
    "lat",
    "latitude",
    "lat_deg",
    "latitude_deg",
    "geogr.breite",
    "geobreite",
    "station_coordinates_wgs84_lat",
)
EARTH_RADIUS = 6_371_000.0
# Of the WGS 84 ellipsoid.
EQUATORIAL_RADIUS, ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3


def degrees_in(unit: str, name: str) -> float:
    """Degrees east or north in one `unit` of a longitude or latitude."""
    word = re.sub(r"[\s_]", "", unit.lower())
    if re.fullmatch(r"rad(ians?)?", word):
        return 180 / np.pi
    if re.fullmatch(r"(\u00b0|deg(rees?)?)?(w(est)?|s(outh)?)", word):
        return -1.0
    if re.search(r"^([en]|east|north|dd|1|-|)$|deg|\u00b0|grad$|wgs|decimal|4326", word):
        return 1.0
    raise InputError(f"{name} has the unit {unit!r}; give it in degrees")


def check_degrees(lon: Array, lat: Array) -> None:
    if (np.abs(lat) > 90).any() or (np.abs(lon) > 360).any():
        raise InputError(
            f"coordinates reach lon {np.nanmax(np.abs(lon)):g} and lat {np.nanmax(np.abs(lat)):g}; "
            "give them in degrees"
        )


def degrees(table: Table, lon: int, lat: int, *, allow_missing: bool = False) -> Array:
    """Two columns as (row, 2) in degrees east and north."""
    sizes = [
        degrees_in(split_brackets(table.heading(c))[1], f"the column {table.label(c)}") for c in (lon, lat)
    ]
    values = table.numbers([lon, lat], allow_missing=allow_missing)
    values *= sizes
    return values


def local_metres(lon: Array, lat: Array) -> Array:
    """Metres (place, 2) east and north of the places' middle, on the ellipsoid's tangent plane."""
    check_degrees(lon, lat)
    lon, lat = np.radians(lon), np.radians(lat)
    normals = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    radius = EQUATORIAL_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    points = radius[:, None] * normals * [1, 1, 1 - ECCENTRICITY_SQUARED]
    up = normals.sum(axis=0) / np.linalg.norm(normals.sum(axis=0))
    meridian = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(meridian), np.cos(meridian), 0])
    return (points - points.mean(axis=0)) @ np.c_[east, np.cross(up, east)]
