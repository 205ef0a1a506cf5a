"""Simulated mMTC frames, with what receivers really see."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from sparsense.operators.checks import Array, InputError, as_choice, as_count

from .noise import complex_normal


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


def _shifted(symbols: Array, subcarriers: Array, fft_size: int, offset: float) -> Array:
    """What the FFT makes of `symbols` (subcarrier, antenna) that arrive `offset` subcarriers high."""
    band = np.zeros((fft_size, symbols.shape[1]), complex)
    band[subcarriers] = symbols
    turn = np.exp(2j * np.pi * offset * np.arange(fft_size) / fft_size)
    return fft.fft(fft.ifft(band, axis=0) * turn[:, None], axis=0)[subcarriers]


def _noise(rng: Any, length: int, antennas: int, correlation: float, spur: float, interferer: float) -> Array:
    noise = complex_normal(rng, length, antennas)
    for antenna in range(1, antennas):
        noise[:, antenna] = (
            correlation * noise[:, antenna - 1] + np.sqrt(1 - correlation**2) * noise[:, antenna]
        )
    if spur > -np.inf:
        noise[rng.integers(length)] += 10 ** (spur / 20) * np.exp(2j * np.pi * rng.random(antennas))
    if interferer > -np.inf:
        steering = np.exp(2j * np.pi * rng.random() * np.arange(antennas))
        noise += 10 ** (interferer / 20) * complex_normal(rng, length, 1) * steering
    return noise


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
    band: int | None = None,
    off_grid: bool = False,
    timing_offset: float = 0.0,
    frequency_offset: float = 0.0,
    spread: float = 0.0,
    fading: bool = False,
    spur: float = -np.inf,
    interferer: float = -np.inf,
    correlation: float = 0.0,
    rng: Any = None,
) -> xr.Dataset:
    """One frame in which a few of many users send their pilots on the same random subcarriers.

    Parameters
    ----------
    users, active : int
    length, fft_size : int
        The number of pilot subcarriers, and of all.
    taps, paths : int
        The length of an impulse response, and its Gaussian non-zeros.
    antennas : int
    snr : float
        In dB: of all users together, or with `snr_per_user` of one, over the noise on a subcarrier.
    pilots : {"random", "zadoff-chu"}
    band : int, optional
        The pilots lie within the first so many subcarriers.
    off_grid : bool
        Whether paths lie between the taps.
    timing_offset, frequency_offset : float
        Each user is early or late by up to so many taps, and high or low by up to so many subcarriers.
    spread : float
        Each user is stronger than `snr` says by up to so many dB.
    fading : bool
        Otherwise a user's gains are scaled to have just its power.
    spur, interferer : float
        In dB over the noise: on one subcarrier; and from one direction, on all.
    correlation : float
        Of the noise between neighbouring antennas.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `received`, `pilots`, `subcarriers`, `fft_size`, `taps`, `true_active`, `true_impulse_response` (at
        the nearest taps), and each user's `true_power`, `true_timing_advance` (of its first path) and
        `true_frequency_offset`.

    Examples
    --------
    >>> int(simulate_mmtc(50, 4, rng=0).true_active.sum())
    4
    """
    rng = np.random.default_rng(rng)
    codes = make_pilots(length, users, pilots, rng)
    band = fft_size if band is None else as_count(band, "band")
    if as_count(active, "active", 0) > users or not length <= band <= fft_size:
        raise InputError("active exceeds users, or length exceeds band or fft_size; lower it")
    if not 1 <= paths <= as_count(taps, "taps") or not 0 <= correlation < 1:
        raise InputError("paths must be from 1 to taps, and correlation from 0 to below 1; correct it")
    subcarriers = np.sort(rng.choice(band, length, replace=False))
    response = np.zeros((users, taps, as_count(antennas, "antennas")), complex)
    clean, truth = np.zeros((length, antennas), complex), np.full((3, users), np.nan)

    def up_to(limit: float) -> float:
        return rng.uniform(-limit, limit) if limit else 0.0

    for user in rng.choice(users, active, replace=False):
        gains = complex_normal(rng, paths, antennas)
        gains *= paths**-0.5 if fading else np.sqrt(antennas) / np.linalg.norm(gains)
        gains *= 10 ** ((spread / 2 + up_to(spread / 2)) / 20)
        delays = rng.uniform(0, taps - 1, paths) if off_grid else rng.choice(taps, paths, replace=False)
        np.add.at(response[user], np.rint(delays).astype(int), gains)
        delays, offset = delays + up_to(timing_offset), up_to(frequency_offset)
        sent = codes[:, user, None] * (np.exp(-2j * np.pi * np.outer(subcarriers, delays) / fft_size) @ gains)
        clean += _shifted(sent, subcarriers, fft_size, offset) if offset else sent
        truth[:, user] = np.mean(np.abs(sent) ** 2), delays.min(), offset
    variance = (1 if snr_per_user else max(active, 1)) * 10 ** (-snr / 10)
    noise = np.sqrt(variance) * _noise(rng, length, antennas, correlation, spur, interferer)
    scene = xr.Dataset(
        {
            "received": (("subcarrier", "antenna"), clean + noise),
            "pilots": (("subcarrier", "user"), codes),
            "subcarriers": ("subcarrier", subcarriers),
            "fft_size": fft_size,
            "taps": taps,
            "true_active": ("user", response.any(axis=(1, 2))),
            "true_impulse_response": (("user", "tap", "antenna"), response),
            "true_power": ("user", truth[0]),
            "true_timing_advance": ("user", truth[1]),
            "true_frequency_offset": ("user", truth[2]),
        },
        attrs={"noise_variance": variance},
    )
    return scene.squeeze("antenna") if antennas == 1 else scene
