"""Arrays of sensors, plane-wave fields, and talkers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_choice, as_count, as_finite, as_positive
from sparsense.operators.plane_wave import (
    PlaneWaves,
    angles,
    as_positions,
    circle_grid,
    fibonacci_grid,
    unit_vectors,
)

from .noise import add_noise, complex_normal


def make_array(kind: str, sensors: int, size: float) -> Array:
    """Positions (sensor, 3) about the origin.

    Parameters
    ----------
    kind : {"sphere", "circular", "linear", "planar"}
        A Fibonacci sphere, a horizontal circle, a line along x, or a horizontal square grid.
    sensors : int
    size : float
        The radius of the first two, and the spacing of the others.

    Examples
    --------
    >>> make_array("linear", 3, 0.5)[:, 0]
    array([-0.5,  0. ,  0.5])
    """
    kind, size = (
        as_choice(kind, "kind", ("sphere", "circular", "linear", "planar")),
        as_positive(size, "size"),
    )
    if kind in ("sphere", "circular"):
        return size * (fibonacci_grid if kind == "sphere" else circle_grid)(sensors)
    across = (
        as_count(sensors, "sensors")
        if kind == "linear"
        else int(np.ceil(np.sqrt(as_count(sensors, "sensors"))))
    )
    positions = size * np.stack(
        [np.arange(sensors) % across, np.arange(sensors) // across, np.zeros(sensors)], axis=1
    )
    return positions - positions.mean(axis=0)


def _truth(directions: Array) -> dict[str, Any]:
    names = "true_azimuth", "true_elevation"
    return {
        name: ("source", values, {"units": "degree"})
        for name, values in zip(names, angles(directions), strict=True)
    }


def _separated(sources: int, separation: float, rng: np.random.Generator) -> Array:
    directions = np.zeros((0, 3))
    for vector in rng.standard_normal((200 * sources, 3)):
        unit = vector / np.linalg.norm(vector)
        if len(directions) < sources and (np.linalg.norm(directions - unit, axis=1) >= separation).all():
            directions = np.vstack([directions, unit])
    if len(directions) < sources:
        raise InputError(f"{sources} sources do not fit {separation} apart; lower either")
    return directions


def _share(value: Any, name: str) -> float:
    if not 0 <= as_finite(value, name) <= 1:
        raise InputError(f"{name} is {value:g}; pass a number from 0 to 1")
    return float(value)


def _responses(places: Array, directions: Array, wavenumber: float, distance: float) -> Array:
    """(sensor, source), for sources at `distance` from the origin."""
    if distance == np.inf:
        return np.exp(1j * wavenumber * (places @ directions.T))
    paths = np.linalg.norm(as_positive(distance, "distance") * directions - places[:, None], axis=2)
    return np.exp(1j * wavenumber * (distance - paths)) * distance / paths


def _diffuse_noise(places: Array, wavenumber: float, snapshots: int, rng: np.random.Generator) -> Array:
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    values, vectors = np.linalg.eigh(np.sinc(wavenumber * apart / np.pi))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return root @ complex_normal(rng, len(places), snapshots)


def simulate_doa(
    sources: int = 6,
    positions: Any = None,
    *,
    wavenumber: float = 4.0,
    snapshots: int = 1,
    snr: float = 40.0,
    separation: float = 0.3,
    directions: Any = None,
    spread: float = 0.0,
    correlation: float = 0.0,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    scale_error: float = 0.0,
    distance: float = np.inf,
    noise_spread: float = 0.0,
    diffuse: float = 0.0,
    rng: Any = None,
) -> xr.Dataset:
    """Plane waves from random directions; by default the scene of Donato and Levinson, section 5.2.

    Parameters
    ----------
    sources : int
        With none, the field is noise of unit power.
    positions : array of shape (sensor, 3), optional
        By default 100 points on the unit sphere.
    wavenumber : float
    snapshots : int
        One has real amplitudes N(1, 0.2); several have independent Gaussian ones.
    snr : float
        In dB at a sensor; 40 is 1% noise.
    separation : float
        The least distance between two unit directions.
    directions : array of shape (source, 3), optional
        Unit vectors towards the sources, in place of `sources` random ones.
    spread : float
        In dB from the first source down to the last.
    correlation : float
        Between any two sources, at a random phase; 1 makes them coherent.
    gain_error, phase_error : float
        The standard deviations among the sensors, in dB and degrees.
    scale_error : float
        The array is larger than `positions` says by this share.
    distance : float
        Of the sources from the origin, in metres.
    noise_spread : float
        The standard deviation of the sensors' noise levels, in dB.
    diffuse : float
        The share of the noise that comes evenly from all directions.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `field`, `positions`, `wavenumber`, `true_azimuth`, `true_elevation` and `true_amplitude`.

    Examples
    --------
    >>> simulate_doa(rng=0).field.shape
    (100,)
    """
    rng = np.random.default_rng(rng)
    places = fibonacci_grid(100) if positions is None else as_positions(positions)
    if directions is None:
        directions = _separated(as_count(sources, "sources", 0), separation, rng)
    elif np.size(directions):
        directions = PlaneWaves(places, directions, wavenumber).directions
    directions = np.reshape(directions, (-1, 3))
    count, single = len(directions), as_count(snapshots, "snapshots") == 1
    amplitude = rng.normal(1, 0.2, (count, 1)) if single else complex_normal(rng, count, snapshots)
    if _share(correlation, "correlation"):
        if not single:
            common = complex_normal(rng, snapshots)
            amplitude = np.sqrt(1 - correlation) * amplitude + np.sqrt(correlation) * common
        amplitude = amplitude * np.exp(2j * np.pi * rng.random((count, 1)))
    amplitude = amplitude * 10 ** (np.linspace(0, -as_finite(spread, "spread"), count)[:, None] / 20)
    actual = places * (1 + as_finite(scale_error, "scale_error"))
    clean = _responses(actual, directions, as_positive(wavenumber, "wavenumber"), distance) @ amplitude
    level = float(count == 0)
    if count and snr != np.inf:
        level = float(np.sqrt(np.mean(np.abs(clean) ** 2))) * 10 ** (-as_finite(snr, "snr") / 20)
    noise = level * np.sqrt(1 - _share(diffuse, "diffuse")) * complex_normal(rng, *clean.shape)
    if as_finite(noise_spread, "noise_spread"):
        noise *= 10 ** (noise_spread * rng.standard_normal((len(places), 1)) / 20)
    if diffuse:
        clean = clean + level * np.sqrt(diffuse) * _diffuse_noise(actual, wavenumber, snapshots, rng)
    if as_finite(gain_error, "gain_error") or as_finite(phase_error, "phase_error"):
        gain, phase = rng.standard_normal((2, len(places), 1))
        clean = clean * 10 ** (gain_error * gain / 20) * np.exp(1j * np.radians(phase_error) * phase)
    field = clean + noise
    if single:
        field, amplitude = field[:, 0], amplitude[:, 0]
    extra = ("snapshot",) * (not single)
    return xr.Dataset(
        {
            "field": (("sensor", *extra), field),
            "positions": (("sensor", "axis"), places, {"units": "m"}),
            "wavenumber": wavenumber,
            "true_amplitude": (("source", *extra), amplitude),
            **_truth(directions),
        },
        attrs={"noise_variance": level**2},
    )


def _speech_like(samples: int, rate: float, rng: np.random.Generator) -> Array:
    """Syllables of gliding harmonics with pauses between them."""
    time = np.arange(samples) / rate
    pitch = rng.uniform(100, 240) * (
        1 + 0.15 * np.sin(2 * np.pi * (rng.uniform(0.7, 2) * time + rng.random()))
    )
    phase = 2 * np.pi * np.cumsum(pitch) / rate
    voice = sum(
        np.cos(n * phase + rng.uniform(0, 7)) / np.sqrt(n) for n in range(1, int(rate / 2 / pitch.max()))
    )
    syllable = time * rng.uniform(3, 5) + rng.random()
    loudness = rng.uniform(0.3, 1, int(syllable[-1]) + 1)[syllable.astype(int)]
    return (
        (voice + 0.3 * rng.standard_normal(samples))
        * loudness
        * np.clip(4 * np.sin(2 * np.pi * syllable), 0, 1)
    )


def simulate_talkers(
    azimuth: Sequence[float] = (60, 130, 250),
    elevation: Sequence[float] = (15, 40, 25),
    positions: Any = None,
    *,
    seconds: float = 4.0,
    sample_rate: int = 16000,
    echoes: float = 0.3,
    snr: float = 25.0,
    rng: Any = None,
) -> xr.Dataset:
    """Speech-like sources in air, each with 40 echoes from random directions.

    Parameters
    ----------
    azimuth, elevation : sequences of degrees
    positions : array of shape (sensor, 3), optional
        By default four microphones on a circle of radius 32 mm.
    seconds, sample_rate : float
    echoes : float
        Their energy over that of the direct sound.
    snr : float
        In dB.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `sound` (sample, channel), `position`, `true_azimuth` and `true_elevation`.

    Examples
    --------
    >>> simulate_talkers(seconds=0.5, rng=0).sound.shape
    (8000, 4)
    """
    rng, directions = np.random.default_rng(rng), unit_vectors(azimuth, elevation)
    places = make_array("circular", 4, 0.032) if positions is None else as_positions(positions)
    samples = as_count(round(seconds * sample_rate), "seconds times sample_rate", 2)
    frequency = np.fft.rfftfreq(samples, 1 / sample_rate)
    spectrum = np.zeros((len(frequency), len(places)), complex)
    for direction in directions:
        delay = np.append(0, rng.uniform(0.005, 0.15, 40))
        gain = np.append(1, rng.choice([-1, 1], 40) * np.exp(-delay[1:] / 0.06))
        gain[1:] *= np.sqrt(echoes) / np.linalg.norm(gain[1:])
        arrivals = np.vstack([direction, rng.permutation(fibonacci_grid(40))])
        voice = np.fft.rfft(_speech_like(samples, sample_rate, rng))[:, None]
        for g, late in zip(gain, delay[:, None] - arrivals @ places.T / 343, strict=True):
            spectrum += g * voice * np.exp(-2j * np.pi * frequency[:, None] * late)
    sound = add_noise(np.fft.irfft(spectrum, samples, axis=0), snr, rng)[0]
    return xr.Dataset(
        {
            "sound": (("sample", "channel"), sound, {"sample_rate": sample_rate}),
            "position": (("channel", "axis"), places, {"units": "m"}),
            **_truth(directions),
        }
    )
