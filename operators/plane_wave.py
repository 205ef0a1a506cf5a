"""Plane waves at an array of sensors, and grids of directions.

A direction is a unit vector towards the source. Azimuth runs counter-clockwise from +x, and
elevation up from the xy-plane, both in degrees.
"""

import numpy as np
from numpy.typing import ArrayLike

from .checks import Array, InputError, as_array, as_count, as_positive
from .matrix import Dense


def unit_vectors(azimuth: ArrayLike, elevation: ArrayLike) -> Array:
    """Directions of shape (..., 3)."""
    az, el = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
    return np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)], axis=-1)


def angles(directions: Array) -> tuple[Array, Array]:
    """Azimuth in [0, 360) and elevation in [-90, 90]."""
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.degrees(np.arctan2(y, x)).round(12) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def circle_grid(count: int) -> Array:
    """Evenly spaced horizontal directions, shape (count, 3).

    Examples
    --------
    >>> circle_grid(4)[1].round(9)
    array([0., 1., 0.])
    """
    return unit_vectors(np.arange(as_count(count, "count")) * 360 / count, 0)


def angle_grid(azimuths: int, elevations: int) -> Array:
    """Directions at evenly spaced angles, shape (elevations * azimuths, 3), clear of the poles.

    Examples
    --------
    >>> angle_grid(40, 20).shape
    (800, 3)
    """
    elevation = (np.arange(as_count(elevations, "elevations")) + 0.5) * 180 / elevations - 90
    return unit_vectors(
        np.arange(as_count(azimuths, "azimuths")) * 360 / azimuths, elevation[:, None]
    ).reshape(-1, 3)


def fibonacci_grid(count: int) -> Array:
    """Directions spread evenly over the sphere, shape (count, 3).

    Examples
    --------
    >>> bool(np.abs(fibonacci_grid(100).mean(axis=0)).max() < 0.01)
    True
    """
    index = np.arange(as_count(count, "count"))
    return unit_vectors(index * 180 * (3 - np.sqrt(5)), np.degrees(np.arcsin(1 - (2 * index + 1) / count)))


def as_positions(positions: ArrayLike) -> Array:
    """Sensor positions as (sensor, 3), from one, two or three coordinates each."""
    values = as_array(positions, "positions", ndim=(1, 2))
    values = values.reshape(len(values), -1)
    values = values.T if values.shape[1] > 3 >= len(values) else values
    if values.shape[1] > 3 or values.dtype.kind == "c":
        raise InputError(f"positions holds {values.dtype} in shape {values.shape}; pass real (sensor, 3)")
    return np.pad(values.astype(np.float64), ((0, 0), (0, 3 - values.shape[1])))


class PlaneWaves(Dense):
    """From amplitudes in `directions` u (count, 3) to ``exp(1j * wavenumber * p @ u)`` at `positions` p.

    Examples
    --------
    >>> PlaneWaves([[0, 0, 0], [0.5, 0, 0]], circle_grid(8), wavenumber=2 * np.pi).shape
    (2, 8)
    """

    def __init__(self, positions: ArrayLike, directions: ArrayLike, wavenumber: float) -> None:
        self.positions, self.directions = as_positions(positions), as_array(directions, "directions", ndim=2)
        if self.directions.shape[1] != 3:
            raise InputError(f"directions has shape {self.directions.shape}; pass unit vectors (count, 3)")
        super().__init__(
            np.exp(1j * as_positive(wavenumber, "wavenumber") * (self.positions @ self.directions.T))
        )
