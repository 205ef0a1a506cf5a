"""Simulated storms over a network of gauges."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, as_count, as_positive

# The area for each station, in km^2: that of 932 stations in Germany.
AREA = 383.0
KM_PER_DEGREE, CENTRE = 111.195, (10.0, 51.0)


def on_the_map(place: Array, steps: int, seconds: float) -> dict[str, Any]:
    """The coordinates of gauges at `place`, in km east and north, that are read every so many `seconds`."""
    lat = CENTRE[1] + place[:, 1] / KM_PER_DEGREE
    lon = CENTRE[0] + place[:, 0] / KM_PER_DEGREE / np.cos(np.radians(lat))
    step = np.timedelta64(round(seconds * 1e9), "ns")
    return {
        "station": [f"S{number:04d}" for number in range(len(place))],
        "time": np.datetime64("2024-06-01T00:00", "ns") + np.arange(1, steps + 1) * step,
        "lon": ("station", lon, {"units": "degrees_east"}),
        "lat": ("station", lat, {"units": "degrees_north"}),
    }


def simulate_rain(
    stations: int = 932,
    hours: int = 96,
    *,
    storms: int = 8,
    false: float = 0.05,
    missing: float = 0.1,
    collide: bool = False,
    rng: Any = None,
) -> xr.Dataset:
    """Round storms of radius 45 to 75 km that cross a network at 20 to 55 km/h, some at the same time.

    Parameters
    ----------
    stations, hours, storms : int
    false, missing : float
        The shares of readings that show rain where there is none, and that are unknown.
    collide : bool
        Let storms overlap. Otherwise they may at most touch.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `rainfall_amount` and `true_area` (station, time), and `true_speed` and `true_heading` (storm).

    Examples
    --------
    >>> simulate_rain(50, 12, storms=1, rng=0).rainfall_amount.shape
    (50, 12)
    """
    rng, side = np.random.default_rng(rng), np.sqrt(as_count(stations, "stations") * AREA)
    place, hours = rng.uniform(-side / 2, side / 2, (stations, 2)), as_count(hours, "hours")
    rain, area = np.zeros((stations, hours)), np.zeros((stations, hours), np.int32)
    speed, heading = rng.uniform(20, 55, as_count(storms, "storms", 0)), rng.normal(80, 45, storms) % 360
    placed = np.full((storms, hours, 3), np.nan)  # x, y and radius
    for number, (pace, angle) in enumerate(zip(speed, np.radians(heading), strict=True), 1):
        life, radius = min(hours, int(rng.integers(8, 15))), rng.uniform(45, 75)
        for _ in range(1000):
            steps = rng.integers(hours - life + 1) + np.arange(life)
            travelled = np.outer(steps - steps.mean(), pace * np.array([np.sin(angle), np.cos(angle)]))
            path = rng.uniform(-0.3, 0.3, 2) * side + travelled
            others = np.concatenate([placed[:, (steps + lag).clip(0, hours - 1)] for lag in (-1, 0, 1)])
            if (
                collide
                or not (np.linalg.norm(others[..., :2] - path, axis=2) < others[..., 2] + radius).any()
            ):
                break
        placed[number - 1, steps] = np.c_[path, np.full(life, radius)]
        inside = np.linalg.norm(place[:, None] - path, axis=2) / radius
        amount = np.where(inside < 1, 0.3 + rng.uniform(3, 10) * (1 - inside**2), 0) * rng.lognormal(
            0, 0.3, inside.shape
        )
        area[:, steps] = np.where(amount > rain[:, steps], number, area[:, steps])
        rain[:, steps] += amount
    spurious = (rng.random(rain.shape) < as_positive(false, "false", or_zero=True)) & (area == 0)
    rain[spurious] = 0.1 + rng.exponential(1.0, spurious.sum())
    rain[rng.random(rain.shape) < as_positive(missing, "missing", or_zero=True)] = np.nan
    return xr.Dataset(
        {
            "rainfall_amount": (("station", "time"), rain.round(1), {"units": "mm"}),
            "true_area": (("station", "time"), area),
            "true_speed": ("storm", speed / 3.6, {"units": "m s-1"}),
            "true_heading": ("storm", heading, {"units": "degree"}),
        },
        on_the_map(place, hours, 3600),
    )
