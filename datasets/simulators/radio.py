"""Simulated MIMO channels."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, as_count, as_finite, as_indices, as_positive, as_shape

from ..dmrs import SYMBOL_LENGTH
from .noise import add_noise, complex_normal

# Diffuse scattering is so many rays for each resolution cell of its delays, and for each antenna.
SCATTERERS = 4


def _scatterers(rng: np.random.Generator, count: int, spread: float) -> Array:
    """Delays with an exponential profile, in periods of the comb; angles; and elevations."""
    delay = -spread / 6 * np.log1p(-rng.random(count) * -np.expm1(-6))
    return np.array([delay, rng.uniform(-80, 80, count), rng.uniform(-40, 40, count)])


def _receiver(tones: Array, roll_off: float, phase_step: float) -> Array:
    """A low-pass filter that is `roll_off` dB down at the band's edges, and the lowest quarter turned."""
    x = tones / (len(tones) / 2)
    response = np.exp(-roll_off / 8.686 * (x**6 - 1j * x**5))
    return response * np.exp(1j * np.radians(phase_step) * (x < -0.5))


def _junk(rng: np.random.Generator, shape: tuple[int, ...], noise: float, size: float) -> Array:
    """What a card leaves on empty tones: noise, and on about a third of them values up to `size`."""
    spurs = size ** rng.random(shape[-1]) * (rng.random(shape[-1]) < 1 / 3)
    return complex_normal(rng, *shape) * np.hypot(noise, spurs)


def simulate_mimo(
    antennas: int | tuple[int, int] = 64,
    subcarriers: int = 512,
    *,
    pilot_step: int = 8,
    clusters: int = 6,
    rays: int = 8,
    snr: float = 10.0,
    subcarrier_spacing: float = 30e3,
    delay_spread: float = 0.4,
    diffuse: float = 0.0,
    timing_offset: float = 0.0,
    roll_off: float = 0.0,
    phase_step: float = 0.0,
    array_error: float = 0.0,
    guard: int | None = None,
    holes: float = 0.0,
    junk: float | None = None,
    ports: int | None = None,
    symbols: int | None = None,
    pilot_symbols: Any = (2, 11),
    doppler: float = 0.0,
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
    delay_spread, timing_offset : float
        The range of the delays and its start, as shares of the comb's period.
    diffuse : float
        The share of the power that is scattered, from all sides and with an exponential delay profile.
    roll_off : float
        The loss of the receiver's filter at the band's edges, in dB.
    phase_step : float
        Turns the lowest quarter of the band by so many degrees.
    array_error : float
        The rms phase error of the antennas in degrees, with a gain error of the same size.
    guard : int, optional
        So many tones at each edge carry no pilot, and neither does the middle one.
    holes : float
        The share of the other pilots that are missing.
    junk : float, optional
        The empty tones are saved with noise, some with values up to so many dB above the channel.
    ports : int, optional
        Adds an axis `port`, along which the rays have other phases.
    symbols, pilot_symbols, doppler
        Add an axis `symbol` with pilots in those, and give rays Doppler shifts up to so many Hz.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `pilots` and `true_channel` (antenna, subcarrier); `true_delay`, `true_angle`,
        `true_elevation` and `true_gain` (ray), without the scattered ones; and `true_empty` (subcarrier).

    Examples
    --------
    >>> int(simulate_mimo(4, 32, rng=0).pilots.notnull().sum())
    16
    """
    rng, shape = np.random.default_rng(rng), as_shape(antennas, "antennas")
    size = as_count(clusters, "clusters"), as_count(rays, "rays")
    period = 1 / (as_count(pilot_step, "pilot_step") * as_positive(subcarrier_spacing, "subcarrier_spacing"))
    tones = np.arange(as_count(subcarriers, "subcarriers")) - subcarriers // 2
    delay = np.repeat(np.sort(rng.uniform(0, as_positive(delay_spread, "delay_spread"), clusters)), rays)
    angle, elevation = (
        (rng.uniform(-w, w, (clusters, 1)) + rng.normal(0, 2, size)).ravel() for w in (55, 25)
    )
    gain = np.exp(2j * np.pi * rng.random(delay.size) - 1.6 * delay / delay_spread)
    gain *= np.sqrt(1 - as_finite(diffuse, "diffuse")) / np.linalg.norm(gain)
    if diffuse:
        count = SCATTERERS * round(delay_spread * subcarriers / pilot_step + 4 * np.prod(shape) + 8)
        delay, angle, elevation = np.c_[[delay, angle, elevation], _scatterers(rng, count, delay_spread)]
        gain = np.append(gain, complex_normal(rng, count) * np.sqrt(diffuse / count))
    delay = (delay + as_finite(timing_offset, "timing_offset")) * period
    elevation *= len(shape) - 1
    cosines = np.array(
        [np.sin(np.radians(elevation)), np.cos(np.radians(elevation)) * np.sin(np.radians(angle))]
    )
    across = np.exp(1j * np.pi * np.indices(shape).reshape(len(shape), -1).T @ cosines[-len(shape) :]) * gain
    if array_error:
        across *= np.exp(np.radians(array_error) * np.sqrt(2) * complex_normal(rng, len(across), 1))
    grid: tuple[str, ...] = ("antenna", "subcarrier")
    if ports is not None:
        across = across * np.exp(2j * np.pi * rng.random((as_count(ports, "ports"), 1, len(gain))))
        grid = ("port", *grid)
    if symbols is not None:
        shifts = as_finite(doppler, "doppler") * np.cos(rng.uniform(0, np.pi, len(gain)))
        time = np.arange(as_count(symbols, "symbols")) * SYMBOL_LENGTH / subcarrier_spacing
        turns = np.exp(2j * np.pi * np.outer(time, shifts))
        across, grid = across * turns.reshape(symbols, *(1,) * (across.ndim - 1), -1), ("symbol", *grid)
    channel = across @ np.exp(-2j * np.pi * np.outer(delay, tones * subcarrier_spacing))
    channel *= _receiver(tones, as_finite(roll_off, "roll_off"), as_finite(phase_step, "phase_step"))

    pilots = np.full(channel.shape, np.nan, complex)
    pilots[..., ::pilot_step], level = add_noise(channel[..., ::pilot_step], snr, rng)
    empty = np.zeros(subcarriers, bool)
    if guard is not None:
        empty[:guard] = empty[subcarriers - guard :] = empty[subcarriers // 2] = True
        left = np.nan if junk is None else _junk(rng, pilots[..., empty].shape, level, 10 ** (junk / 20))
        pilots[..., empty] = 0 * pilots[..., empty] + left
    if holes:
        pilots[..., rng.random(subcarriers) < holes] = np.nan
    if symbols is not None:
        pilots[np.setdiff1d(np.arange(symbols), as_indices(pilot_symbols, "pilot_symbols", symbols))] = np.nan
    about = {"subcarrier_spacing": subcarrier_spacing, "array_shape": list(shape)}
    listed = slice(clusters * rays)
    return xr.Dataset(
        {
            "pilots": (grid, pilots, about),
            "true_channel": (grid, channel),
            "true_empty": ("subcarrier", empty),
            "true_delay": ("ray", delay[listed], {"units": "s"}),
            "true_angle": ("ray", angle[listed], {"units": "degree"}),
            "true_elevation": ("ray", elevation[listed], {"units": "degree"}),
            "true_gain": ("ray", gain[listed]),
            **({} if symbols is None else {"true_doppler": ("ray", shifts[listed], {"units": "Hz"})}),
        },
        attrs={"noise_variance": level**2, **about},
    )


def delay_matrix(subcarriers: Array, fft_size: int, taps: int) -> Array:
    """The response (subcarrier, tap) of each delay."""
    return np.exp(-2j * np.pi * np.outer(subcarriers, np.arange(taps)) / fft_size)
