"""The labelled result that all ways of finding directions share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import note
from sparsense.operators.plane_wave import unit_vectors

from .directions import DirectionSpace

# A sensor whose rms is under this share of the median one's is dead.
DEAD = 3e-3
MAP_STEP = 3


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


def sky_map(space: DirectionSpace, power: Callable[[Array], Array]) -> xr.DataArray:
    """`power` of the points of `space`, on a grid of angles and scaled to a peak of 1."""
    azimuth, elevation = np.arange(0.0, 360, MAP_STEP), np.arange(-90.0, 91, MAP_STEP)
    points = unit_vectors(azimuth, elevation[:, None]).reshape(-1, 3) @ space.basis.T
    values = power(points).reshape(len(elevation), -1)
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
