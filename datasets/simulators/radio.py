"""Simulated MIMO channels."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, as_count, as_positive, as_shape

from .noise import add_noise


def simulate_mimo(
    antennas: int | tuple[int, int] = 64,
    subcarriers: int = 512,
    *,
    pilot_step: int = 8,
    clusters: int = 6,
    rays: int = 8,
    snr: float = 10.0,
    subcarrier_spacing: float = 30e3,
    rng: Any = None,
) -> xr.Dataset:
    """Clusters of rays at a half-wavelength array, with noisy pilots on a comb.

    Parameters
    ----------
    antennas : int or (rows, columns)
    subcarriers, pilot_step, clusters : int
    rays : int
        In each cluster, at one delay and spread over a few degrees.
    snr : float
        In dB, on a pilot.
    subcarrier_spacing : float
        In Hz.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `pilots` and `true_channel` (antenna, subcarrier); `true_delay`, `true_angle`,
        `true_elevation` and `true_gain` (ray).

    Examples
    --------
    >>> int(simulate_mimo(4, 32, rng=0).pilots.notnull().sum())
    16
    """
    rng, shape = np.random.default_rng(rng), as_shape(antennas, "antennas")
    size = as_count(clusters, "clusters"), as_count(rays, "rays")
    period = 1 / (as_count(pilot_step, "pilot_step") * as_positive(subcarrier_spacing, "subcarrier_spacing"))
    delay = np.repeat(np.sort(rng.uniform(0, 0.4, clusters)), rays) * period
    angle, elevation = (
        (rng.uniform(-w, w, (clusters, 1)) + rng.normal(0, 2, size)).ravel() for w in (55, 25)
    )
    elevation *= len(shape) - 1
    gain = np.exp(2j * np.pi * rng.random(delay.size) - 4 * delay / period)
    gain /= np.linalg.norm(gain)
    cosines = np.array(
        [np.sin(np.radians(elevation)), np.cos(np.radians(elevation)) * np.sin(np.radians(angle))]
    )
    across = np.exp(1j * np.pi * np.indices(shape).reshape(len(shape), -1).T @ cosines[-len(shape) :])
    frequency = (np.arange(as_count(subcarriers, "subcarriers")) - subcarriers // 2) * subcarrier_spacing
    channel = across * gain @ np.exp(-2j * np.pi * np.outer(delay, frequency))
    pilots = np.full(channel.shape, np.nan, complex)
    pilots[:, ::pilot_step], level = add_noise(channel[:, ::pilot_step], snr, rng)
    grid, about = (
        ("antenna", "subcarrier"),
        {"subcarrier_spacing": subcarrier_spacing, "array_shape": list(shape)},
    )
    return xr.Dataset(
        {
            "pilots": (grid, pilots, about),
            "true_channel": (grid, channel),
            "true_delay": ("ray", delay, {"units": "s"}),
            "true_angle": ("ray", angle, {"units": "degree"}),
            "true_elevation": ("ray", elevation, {"units": "degree"}),
            "true_gain": ("ray", gain),
        },
        attrs={"noise_variance": level**2, **about},
    )


def delay_matrix(subcarriers: Array, fft_size: int, taps: int) -> Array:
    """The response (subcarrier, tap) of each delay."""
    return np.exp(-2j * np.pi * np.outer(subcarriers, np.arange(taps)) / fft_size)
