"""Simulated rain as radar shows it, caught by tipping buckets.

The log of the rain rate is a Gaussian field with a power-law spectrum that drifts with the wind. Small
features change faster than large ones. It is a sum of random waves, so it needs no grid.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from sparsense.operators.checks import Array, InputError, as_count, as_positive

from .storms import on_the_map

# For each kind of rain: the share of the area that is wet, and the standard deviation of the log rate.
KINDS = {"shield": (0.8, 0.7), "bands": (0.45, 0.8), "line": (0.3, 0.9), "showers": (0.2, 1.1)}
WAVES = 600
# Wavelengths in km: of the cells and the texture, and of the pattern that says where it rains.
TEXTURE, SYSTEM = (3.0, 120.0), (80.0, 600.0)
# Hours in which a wave of 30 km loses all but 1/e of its correlation. That grows as wavelength^(2/3).
LIFETIME = 1.0
FAULTS = ("counter", "stuck", "zeros", "absurd", "late")


def _waves(
    rng: np.random.Generator, span: tuple[float, float], place: Array, path: Array, hours: Array, life: float
) -> Array:
    """A field (station, time) of unit variance, with a spectrum of k^-2.7, that is carried along `path`."""
    length = np.exp(rng.uniform(np.log(span[0]), np.log(span[1]), WAVES))
    angle, amplitude = rng.uniform(0, 2 * np.pi, WAVES), length**0.35
    wavevector = 2 * np.pi / length * np.array([np.cos(angle), np.sin(angle)])
    # Cauchy frequencies make the correlation fall exponentially.
    frequency = rng.standard_cauchy(WAVES) / (life * (length / 30) ** (2 / 3))
    in_space = (place @ wavevector + rng.uniform(0, 2 * np.pi, WAVES)).astype(np.float32)
    in_time = (path @ wavevector + np.outer(hours, frequency)).astype(np.float32)
    amplitude = (amplitude / np.sqrt(np.sum(amplitude**2) / 2)).astype(np.float32)
    return (np.cos(in_space) * amplitude) @ np.cos(in_time).T + (np.sin(in_space) * amplitude) @ np.sin(
        in_time
    ).T


def _rate(
    rng: np.random.Generator, kind: str, place: Array, path: Array, hours: Array, heading: float
) -> Array:
    """mm/h (station, time). Places and the `path` of the wind are in km."""
    wet, spread = KINDS[kind]
    life = LIFETIME * rng.uniform(0.6, 1.6)
    texture = _waves(rng, TEXTURE, place, path, hours, life)
    # A system grows on one flank, so its outline does not quite move as its cells do.
    outline = path @ (np.eye(2) + rng.normal(0, 0.1, (2, 2)))
    angle = heading + rng.uniform(-1, 1)  # bands and lines lie askew
    axes = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]]).T
    stretch = axes * [2.0, 0.4] if kind == "bands" else axes
    system = _waves(rng, SYSTEM, place @ stretch, outline @ stretch, hours, life)
    if kind == "line":  # a sharp front with lighter rain behind it
        behind = (outline - outline[len(hours) // 2]) @ axes[:, 0] - (place @ axes[:, 0])[:, None]
        width = rng.uniform(8, 20)
        trail = 2.2 * np.exp(-((behind / width - 3) ** 2) / 8)
        system = 0.4 * system - 1.2 + 3.5 * np.exp(-((behind / width) ** 2)) + trail
    share = 0.75 if kind == "showers" else 0.4  # of the variance, in the texture
    excess = np.sqrt(share) * texture + np.sqrt(1 - share) * system + ndtri(wet)
    return rng.uniform(0.7, 3) * np.expm1(spread * np.maximum(excess, 0))


def _spoil(rng: np.random.Generator, readings: Array, fault: str, bucket: float) -> Array:
    """One gauge's `readings` with a `fault`."""
    steps = len(readings)
    if fault == "counter":
        return readings.cumsum() + bucket * rng.integers(3000)
    if fault == "late":  # a clock that is wrong
        return np.roll(readings, rng.integers(1, max(2, steps // 4)))
    if fault == "absurd":
        return np.where(np.arange(steps) == rng.integers(steps), rng.uniform(400, 5000), readings)
    value = bucket * rng.integers(1, 10) if fault == "stuck" else 0.0
    return np.where(np.arange(steps) >= rng.integers(1 + steps // 2), value, readings)


def simulate_rain_field(
    stations: int = 300,
    steps: int = 36,
    *,
    kind: str = "shield",
    side: float = 150e3,
    step: float = 600.0,
    speed: float = 14.0,
    heading: float = 70.0,
    veer: float = 0.0,
    bucket: float = 0.1,
    clustered: float = 0.0,
    bias: float = 0.0,
    faulty: float = 0.0,
    missing: float = 0.0,
    rng: Any = None,
) -> xr.Dataset:
    """Drifting, evolving, lognormal rain over a square network of tipping buckets.

    Parameters
    ----------
    stations, steps : int
    kind : {"shield", "bands", "line", "showers"}
    side, step, speed : float
        Of the network in m, of the readings in s, and of the rain in m/s.
    heading, veer : float
        Degrees clockwise from north that the rain moves towards, and by which it turns over the period.
    bucket : float
        mm in a tip.
    clustered : float
        The share of the gauges that stand in a few towns.
    bias : float
        The standard deviation of the log of a gauge's catch, from hills and from its exposure.
    faulty, missing : float
        The shares of the gauges that misbehave, and of the readings that are unknown.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `rainfall_amount` and `true_amount` (station, time), `true_fault` (station), and the rain's
        velocity `true_east` and `true_north` (time).

    Examples
    --------
    >>> simulate_rain_field(50, 12, kind="line", rng=0).rainfall_amount.shape
    (50, 12)
    """
    if kind not in KINDS:
        raise InputError(f"kind is {kind!r}; choose from {', '.join(KINDS)}")
    rng, km = np.random.default_rng(rng), as_positive(side, "side") / 1e3
    place = rng.uniform(-km / 2, km / 2, (as_count(stations, "stations"), 2))
    in_town = rng.random(stations) < as_positive(clustered, "clustered", or_zero=True)
    towns = rng.uniform(-0.4 * km, 0.4 * km, (4, 2))
    place[in_town] = rng.normal(towns[rng.integers(4, size=in_town.sum())], km / 20)

    parts = int(np.ceil(as_positive(step, "step") / 60))  # the rate is sampled each minute
    hours = np.arange(as_count(steps, "steps") * parts) * step / parts / 3600
    towards = np.radians(heading + veer * np.linspace(-0.5, 0.5, len(hours)))
    velocity = as_positive(speed, "speed", or_zero=True) * np.c_[np.sin(towards), np.cos(towards)]
    path = velocity.cumsum(axis=0) * step / parts / 1e3
    rate = _rate(rng, kind, place, path, hours, np.radians(heading))
    hills = _waves(rng, TEXTURE, place, np.zeros((1, 2)), np.zeros(1), 1.0)
    catch = np.exp(as_positive(bias, "bias", or_zero=True) * (hills + rng.normal(size=hills.shape)) / 2**0.5)
    fallen = (catch * rate).reshape(stations, steps, parts).mean(axis=2) * step / 3600
    tips = np.floor(rng.random((stations, 1)) + fallen.cumsum(axis=1) / as_positive(bucket, "bucket"))
    true = bucket * np.diff(tips, axis=1, prepend=0)

    spoilt = rng.random(stations) < as_positive(faulty, "faulty", or_zero=True)
    faults, readings = np.where(spoilt, rng.choice(FAULTS, stations), ""), true.copy()
    for station in np.flatnonzero(spoilt):
        readings[station] = _spoil(rng, true[station], faults[station], bucket)
    readings[rng.random(readings.shape) < as_positive(missing, "missing", or_zero=True)] = np.nan
    east, north = velocity.reshape(steps, parts, 2).mean(axis=1).T
    return xr.Dataset(
        {
            "rainfall_amount": (("station", "time"), readings.round(6), {"units": "mm"}),
            "true_amount": (("station", "time"), true.round(6), {"units": "mm"}),
            "true_fault": ("station", faults),
            "true_east": ("time", east, {"units": "m s-1"}),
            "true_north": ("time", north, {"units": "m s-1"}),
        },
        on_the_map(place, steps, step),
    )
