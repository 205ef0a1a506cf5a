"""Simulated MIMO channels and mMTC frames."""

import math
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators import KhatriRao
from sparsense.operators.checks import Array, InputError, as_choice, as_count, as_positive, as_shape

from .noise import add_noise, complex_normal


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


def make_pilots(length: int, users: int, kind: str = "random", rng: Any = None) -> Array:
    """Unit-modulus pilots of shape (length, users).

    Parameters
    ----------
    length, users : int
    kind : {"random", "zadoff-chu"}
        Random phases; or Zadoff-Chu sequences of the next prime length, cut to `length`. Users get
        different roots, and once those are used up, cyclic shifts of them.
    rng : seed or Generator, optional

    Examples
    --------
    >>> pilots = make_pilots(7, 3, "zadoff-chu")
    >>> float(np.abs(pilots[:, 0].conj() @ pilots[:, 1]).round(6)) == round(7**0.5, 6)
    True
    """
    size = as_count(length, "length"), as_count(users, "users")
    if as_choice(kind, "kind", ("random", "zadoff-chu")) == "random":
        pilots = 2j * np.pi * np.random.default_rng(rng).random(size)
        return np.exp(pilots, out=pilots)
    prime = next(
        n for n in range(max(3, length), 2 * length + 3) if all(n % d for d in range(2, math.isqrt(n) + 1))
    )
    if users > prime * (prime - 1):
        raise InputError(
            f"users is {users}, but length {length} has {prime * (prime - 1)} Zadoff-Chu sequences"
        )
    turn, root = np.divmod(np.arange(users), prime - 1)
    n = np.arange(length)[:, None] + turn * (prime // (turn[-1] + 1))
    return np.exp(-2j * np.pi * ((root + 1) * (n * (n + 1) // 2) % prime) / prime)


def delay_matrix(subcarriers: Array, fft_size: int, taps: int) -> Array:
    """The response (subcarrier, tap) of each delay."""
    return np.exp(-2j * np.pi * np.outer(subcarriers, np.arange(taps)) / fft_size)


def simulate_mmtc(
    users: int = 200,
    active: int = 8,
    *,
    length: int = 128,
    fft_size: int = 1024,
    taps: int = 16,
    paths: int = 3,
    antennas: int = 1,
    snr: float = 10.0,
    snr_per_user: bool = False,
    pilots: str = "random",
    rng: Any = None,
) -> xr.Dataset:
    """One frame in which a few of many users send their pilots on the same random subcarriers.

    Parameters
    ----------
    users, active : int
    length, fft_size : int
        The number of pilot subcarriers, and of all.
    taps, paths : int
        The length of an impulse response, and its Gaussian non-zeros. Every active user has the same power.
    antennas : int
    snr : float
        In dB: of all users together, or with `snr_per_user` of one, over the noise on a subcarrier.
    pilots : {"random", "zadoff-chu"}
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `received`, `pilots`, `subcarriers`, `fft_size`, `taps`, `true_active` and `true_impulse_response`.

    Examples
    --------
    >>> int(simulate_mmtc(50, 4, rng=0).true_active.sum())
    4
    """
    rng = np.random.default_rng(rng)
    codes = make_pilots(length, users, pilots, rng)
    if as_count(active, "active", 0) > users or length > fft_size or not 1 <= paths <= as_count(taps, "taps"):
        raise InputError("active, length or paths exceeds users, fft_size or taps; lower it")
    subcarriers = np.sort(rng.choice(fft_size, length, replace=False))
    response = np.zeros((users, taps, as_count(antennas, "antennas")), complex)
    for user in rng.choice(users, active, replace=False):
        gains = complex_normal(rng, paths, antennas)
        response[user, rng.choice(taps, paths, replace=False)] = (
            gains * np.sqrt(antennas) / np.linalg.norm(gains)
        )
    clean = KhatriRao(codes, delay_matrix(subcarriers, fft_size, taps)).matmat(response.reshape(-1, antennas))
    variance = (1 if snr_per_user else max(active, 1)) * 10 ** (-snr / 10)
    scene = xr.Dataset(
        {
            "received": (
                ("subcarrier", "antenna"),
                clean + np.sqrt(variance) * complex_normal(rng, *clean.shape),
            ),
            "pilots": (("subcarrier", "user"), codes),
            "subcarriers": ("subcarrier", subcarriers),
            "fft_size": fft_size,
            "taps": taps,
            "true_active": ("user", response.any(axis=(1, 2))),
            "true_impulse_response": (("user", "tap", "antenna"), response),
        },
        attrs={"noise_variance": variance},
    )
    return scene.squeeze("antenna") if antennas == 1 else scene
