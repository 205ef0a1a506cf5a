"""Simulated ultrasonic rasters and matrix captures of a steel block with point reflectors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, as_count, as_positive, as_shape

from .plates import CONTACT_ECHO, MATERIALS

SPEED, FREQUENCY = MATERIALS["steel"][0], 5e6


def _echo(time: Array, arrival: Any, height: Any) -> Array:
    lag = ((time - np.asarray(arrival)[..., None]) * FREQUENCY).astype(np.float32)
    return (
        np.asarray(height, np.float32)[..., None] * np.exp(-2 * lag**2) * np.cos(np.float32(2 * np.pi) * lag)
    )


def _clock(thickness: float, samples: int) -> Array:
    """Up to beyond the back wall's second echo."""
    return np.linspace(0, 4.6 * as_positive(thickness, "thickness") / SPEED, as_count(samples, "samples"))


def simulate_raster(
    shape: Sequence[int] = (40, 30),
    thickness: float = 0.012,
    *,
    samples: int = 564,
    flaws: Sequence[Sequence[float]] = (),
    pits: Sequence[Sequence[float]] = (),
    noise: float = 0.005,
    rng: Any = None,
) -> xr.DataArray:
    """A contact scan (x, y, time) in steps of 1 mm, at 5 MHz. The back wall's echo has the height 1.

    `flaws` are (x, y, depth, height) and `pits` are (x, y, radius, wall that is left), in metres.

    Examples
    --------
    >>> simulate_raster((8, 6), flaws=[(0.004, 0.003, 0.006, 0.2)], rng=0).shape
    (8, 6, 564)
    """
    x, y = (np.arange(size) * 1e-3 for size in as_shape(shape, "shape"))
    time, wall = _clock(thickness, samples), np.full((len(x), len(y)), thickness)
    for at_x, at_y, radius, left in pits:
        wall[np.hypot(x[:, None] - at_x, y - at_y) <= radius] = left
    data = noise * np.random.default_rng(rng).standard_normal((*wall.shape, len(time)), np.float32)
    for trip in range(1, int(time[-1] * SPEED / (2 * wall.min())) + 1):
        data += _echo(time, 2 * trip * wall / SPEED, CONTACT_ECHO ** (trip - 1))
    for at_x, at_y, depth, height in flaws:
        aside = np.hypot(x[:, None] - at_x, y - at_y)
        beam = np.exp(-0.5 * (aside / (0.002 + 0.2 * depth)) ** 2)
        data += _echo(time, 2 * np.hypot(aside, depth) / SPEED, height * beam)
    coords = {
        "x": ("x", x, {"units": "m"}),
        "y": ("y", y, {"units": "m"}),
        "time": ("time", time, {"units": "s"}),
    }
    return xr.DataArray(data, coords, ("x", "y", "time"), attrs={"velocity": SPEED})


def simulate_capture(
    elements: int = 32,
    thickness: float = 0.03,
    *,
    samples: int = 1000,
    flaws: Sequence[Sequence[float]] = (),
    noise: float = 0.02,
    rng: Any = None,
) -> xr.DataArray:
    """The full matrix capture (pair, time) of a 5 MHz contact array, with elements 0.6 mm apart.

    `flaws` are (x, depth, height), in metres and against the back wall's echo.

    Examples
    --------
    >>> simulate_capture(4, flaws=[(0.001, 0.015, 0.2)], rng=0).shape
    (16, 1000)
    """
    x, time = np.arange(as_count(elements, "elements")) * 6e-4, _clock(thickness, samples)
    tx, rx = np.divmod(np.arange(elements**2), elements)
    data = noise * np.random.default_rng(rng).standard_normal((len(tx), len(time)), np.float32)
    for trip in (1, 2):
        data += _echo(time, np.hypot(x[tx] - x[rx], 2 * trip * thickness) / SPEED, CONTACT_ECHO ** (trip - 1))
    for at, depth, height in flaws:
        way = np.hypot(x - at, depth)
        data += _echo(time, (way[tx] + way[rx]) / SPEED, height * depth**2 / (way[tx] * way[rx]))
    coords = {
        "tx": ("pair", tx),
        "rx": ("pair", rx),
        "position": ("pair", x[tx], {"units": "m"}),
        "time": ("time", time, {"units": "s"}),
    }
    return xr.DataArray(data, coords, ("pair", "time"), attrs={"velocity": SPEED})
