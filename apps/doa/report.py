"""The labelled result that all ways of finding directions share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d

from sparsense.datasets.results import stamp
from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import note
from sparsense.operators.plane_wave import unit_vectors

from .directions import DirectionSpace

# A sensor whose rms is under this share of the median one's is dead.
DEAD = 3e-3
# The map's step in degrees is divided by up to MAP_DIVISIONS for a narrow beam, which makes 1.8 MB.
MAP_STEP, MAP_DIVISIONS = 3, 8


def live_sensors(level: Array, name: str, numbers: Array) -> Array:
    """Which sensors work, from their rms `level`. Warns of the others by their `numbers`."""
    if not level.any():
        raise InputError(f"{name} is silent; pass one that holds a signal")
    live = level > DEAD * np.median(level[level > 0])
    if live.sum() < 2:
        raise InputError(f"{name} has a signal on one channel only; pass at least two")
    if not live.all():
        note(f"left out dead channel(s) {', '.join(map(str, numbers[~live]))} (counted from 0)")
    return live


def _along_line(power: Callable[[Array], Array], points: Array, cell: float, pixel: float) -> Array:
    """`power` at the `points` of a linear array, from one cut. A beam under a `pixel` wide keeps its peak."""
    cut = np.linspace(-1, 1, 2 * int(np.ceil(4 / cell)) + 1)
    values = power(cut[:, None])
    if pixel > cell:
        values = maximum_filter1d(values, 2 * int(pixel / 2 / (cut[1] - cut[0])) + 1)
    return np.interp(points[:, 0], cut, values)


def sky_map(
    space: DirectionSpace, power: Callable[[Array], Array], cell: float | None = None
) -> xr.DataArray:
    """`power` of the points of `space`, on a grid of angles and scaled to a peak of 1.

    With `cell`, half a beam in radians, the grid is as fine as that.
    """
    divisions = 1 if cell is None else min(int(np.ceil(MAP_STEP / np.degrees(cell))), MAP_DIVISIONS)
    azimuth = np.linspace(0, 360, 360 // MAP_STEP * divisions, endpoint=False)
    elevation = np.linspace(-90, 90, 180 // MAP_STEP * divisions + 1)
    points = unit_vectors(azimuth, elevation[:, None]).reshape(-1, 3) @ space.basis.T
    if cell is not None and divisions > 1 and space.rank == 1:
        values = _along_line(power, points, cell, np.radians(MAP_STEP / divisions))
    else:
        values = power(points)
    values = values.reshape(len(elevation), -1)
    coords = {
        name: (name, a, {"units": "degree"})
        for name, a in (("map_elevation", elevation), ("map_azimuth", azimuth))
    }
    return xr.DataArray(
        (values / (values.max() or 1)).astype(np.float32), coords, list(coords), attrs={"units": "1"}
    )


def as_result(
    space: DirectionSpace, points: Array, covariance: Array, amplitude: Array, positions: Array, **about: Any
) -> xr.Dataset:
    """Sources, strongest first. `amplitude` is (source[, snapshot])."""
    order = np.argsort(-np.sum(np.abs(amplitude) ** 2, axis=tuple(range(1, amplitude.ndim))), kind="stable")
    found = space.describe(points[order], covariance[order])
    variables: dict[str, Any] = {
        name: ("source", values, {"units": "degree"}) for name, values in found.items()
    }
    variables["amplitude"] = (("source", "snapshot")[: amplitude.ndim], amplitude[order], {"units": "1"})
    variables["position"] = (("sensor", "xyz"), positions, {"units": "m"})
    return stamp(xr.Dataset(variables), "doa", ambiguity=space.rule, **about)
