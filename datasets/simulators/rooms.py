"""Sources of sound in a room, as a real array records them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from sparsense.operators.checks import Array, InputError, as_choice, as_count, as_positive
from sparsense.operators.plane_wave import as_positions, unit_vectors

from .noise import add_noise

SPEED = 343.0
KINDS = ("speech", "noise", "tone")
# Reflections up to this many seconds are mirror images. Later ones are a diffuse tail of the same energy.
EARLY = 0.06
# Half the length of the pulse that places an arrival between samples.
TAPS = 16
# No source or sensor is nearer to a wall, in metres.
CLEARANCE = 0.4


def _syllable(length: int, rate: float, pitch: float, rng: np.random.Generator) -> Array:
    """A vowel with three formants on gliding harmonics, or one time in five a fricative."""
    frequency, time = fft.rfftfreq(length, 1 / rate), np.arange(length) / rate
    breath = rng.standard_normal(length)
    if rng.random() < 0.2:
        source, shape = breath, 0.3 / (1 + (rng.uniform(2000, 5000) / (frequency + 1)) ** 2)
    else:
        cycles = np.cumsum(pitch * rng.uniform(0.85, 1.2) * (1 + rng.uniform(-1, 1) * time)) / rate
        source = np.diff(np.floor(cycles), prepend=0) * np.sqrt(rate / pitch) + 0.1 * breath
        formants = rng.uniform([300, 900, 2300], [800, 2200, 3300])
        peaks = np.sum(1 / np.hypot(1, (frequency[:, None] - formants) / [60, 90, 130]), axis=1)
        shape = 4 * (peaks + 0.05) / np.hypot(1, frequency / 700) * (frequency > 70)
    envelope = np.minimum(1, np.minimum(time / rng.uniform(0.01, 0.05), time[::-1] / 0.06)) ** 2
    return fft.irfft(fft.rfft(source) * shape, length) * envelope * 10 ** rng.uniform(-0.5, 0)


def _speech(samples: int, rate: float, rng: np.random.Generator) -> Array:
    signal, pitch = np.zeros(samples + round(rate)), rng.uniform(95, 240)
    start = round(rng.uniform(0, 0.3) * min(rate, samples))
    while start < samples:
        length = round(rng.uniform(0.1, 0.3) * rate)
        signal[start : start + length] = _syllable(length, rate, pitch, rng)
        start += length + round(rng.exponential(0.3 if rng.random() < 0.15 else 0.03) * rate)
    return signal[:samples]


def _coloured(samples: int, rate: float, rng: np.random.Generator) -> Array:
    """A spectrum of unit mean power, from white to brown above 500 Hz."""
    shape = np.hypot(1, fft.rfftfreq(samples, 1 / rate) / 500) ** -rng.uniform(0, 1)
    return shape / np.sqrt(np.mean(shape**2))


def _signal(kind: str, samples: int, rate: float, rng: np.random.Generator) -> tuple[Array, float]:
    """A signal of unit power, and its frequency if it is a tone."""
    pitch = np.nan
    if kind == "speech":
        signal = _speech(samples, rate, rng)
    elif kind == "noise":
        signal = fft.irfft(fft.rfft(rng.standard_normal(samples)) * _coloured(samples, rate, rng), samples)
    else:
        pitch = rng.uniform(400, min(3500, 0.42 * rate))
        signal = np.sin(2 * np.pi * (pitch * np.arange(samples) / rate + rng.random()))
    return signal / signal.std(), pitch


def diffuse_noise(positions: Array, samples: int, rate: float, rng: np.random.Generator) -> Array:
    """White noise (sample, sensor) that comes from all directions alike."""
    apart = np.linalg.norm(positions[:, None] - positions, axis=2)
    spectrum = fft.rfft(rng.standard_normal((samples, len(positions))), axis=0)
    frequency = fft.rfftfreq(samples, 1 / rate)
    for part in np.array_split(np.arange(len(frequency)), min(len(frequency), 1024)):
        coherence = np.sinc(2 * frequency[part].mean() * apart / SPEED) + 1e-9 * np.eye(len(apart))
        spectrum[part] = spectrum[part] @ np.linalg.cholesky(coherence).T
    return fft.irfft(spectrum, samples, axis=0)


def _response(
    source: Array, sensors: Array, size: Array, rt60: float, rate: float, rng: np.random.Generator
) -> Array:
    """(tap, sensor) in a box with a corner at the origin, by Allen and Berkley's images and Eyring's law."""
    centre, volume = sensors.mean(axis=0), np.prod(size)
    direct = np.linalg.norm(source - centre)
    reach = max(EARLY * SPEED, 2 * direct)
    span = np.arange(-int(reach / size.min()) - 1, int(reach / size.min()) + 2) if rt60 else np.zeros(1)
    index = np.stack(np.meshgrid(span, span, span), -1).reshape(-1, 3)
    images = index * size + np.where(index % 2, size - source, source)
    near = np.linalg.norm(images - centre, axis=1) < reach
    reflection = np.exp(-0.0805 / (2 * np.sum(1 / size) * rt60)) if rt60 else 0.0
    gains = reflection ** np.abs(index[near]).sum(axis=1, keepdims=True)
    time = np.arange(round((reach / SPEED + 0.02 + 0.6 * rt60) * rate) + 4 * TAPS) / rate
    response = np.zeros((len(time), len(sensors)))
    for channel, place in enumerate(sensors):
        distance = np.linalg.norm(images[near] - place, axis=1, keepdims=True)
        delay = distance / SPEED * rate + TAPS
        taps = np.round(delay).astype(int) + np.arange(-TAPS, TAPS + 1)
        pulse = np.sinc(taps - delay) * np.cos(np.pi * (taps - delay) / (2 * TAPS + 2)) ** 2
        response[:, channel] = np.bincount(taps.ravel(), (gains / distance * pulse).ravel(), len(time))
    if rt60:
        decay = np.sqrt(4 * np.pi * SPEED / volume / rate) * 10 ** (-3 * time / rt60) * (time > reach / SPEED)
        response += decay[:, None] * diffuse_noise(sensors, len(time), rate, rng)
    return response * direct


def simulate_room(
    positions: Any,
    azimuth: Sequence[float] = (60,),
    elevation: Any = 0.0,
    *,
    kind: str | Sequence[str] = "speech",
    distance: Any = 1.5,
    level: Any = 0.0,
    rt60: float = 0.0,
    seconds: float = 3.0,
    sample_rate: int = 16000,
    snr: float = 30.0,
    diffuse_snr: float = np.inf,
    scale: float = 1.0,
    misplacement: float = 0.0,
    gain_error: float = 0.0,
    rng: Any = None,
) -> xr.Dataset:
    """Record sources in a room of random size, with an array that is not quite as drawn.

    Parameters
    ----------
    positions : array of shape (sensor, 3)
        As drawn, in metres.
    azimuth, elevation, kind, distance, level : one for each source; the last four may be one for all
        In degrees; "speech", "noise" or "tone"; in metres; and of the direct sound, in dB.
    rt60 : float
        The reverberation time in seconds; 0 is a free field.
    seconds, sample_rate : float
    snr, diffuse_snr : float
        Of the direct sound of a source at 0 dB, over the sensors' own noise and over that of the room.
    scale, misplacement, gain_error : float
        The true size of the array over the drawn one, and the deviations of a sensor in metres and dB.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `sound` (sample, channel), `position`, `true_azimuth`, `true_elevation`, and tones' `true_frequency`.

    Examples
    --------
    >>> simulate_room([-0.1, 0.1], [60, 110], rt60=0.3, seconds=0.5, rng=0).sound.shape
    (8000, 2)
    """
    rng, drawn = np.random.default_rng(rng), as_positions(positions)
    rate, rt60 = as_positive(sample_rate, "sample_rate"), as_positive(rt60, "rt60", or_zero=True)
    samples = as_count(round(seconds * rate), "seconds times sample_rate", 2)
    try:
        azimuths, elevations, kinds, distances, levels = (
            np.broadcast_to(value, len(azimuth)) for value in (azimuth, elevation, kind, distance, level)
        )
    except ValueError:
        raise InputError(f"there are {len(azimuth)} azimuths; describe as many sources") from None
    sources = distances[:, None] * unit_vectors(azimuths, elevations).reshape(-1, 3)
    sensors = scale * (drawn - drawn.mean(axis=0)) + misplacement * rng.standard_normal(drawn.shape)
    everything = np.vstack([sources, sensors, [0, 0, -0.4]])  # the array stands at least on a table
    needed = np.ptp(everything, axis=0) + 2 * CLEARANCE
    size = np.maximum(rng.uniform([4, 4, 2.5], [9, 8, 3.5]), needed)
    middle = CLEARANCE - everything.min(axis=0) + rng.uniform(0.2, 0.8, 3) * (size - needed)
    sound, pitches = np.zeros((samples, len(sensors))), []
    for source, name, decibels in zip(sources, kinds, levels, strict=True):
        response = _response(middle + source, middle + sensors, size, rt60, rate, rng)
        length = fft.next_fast_len(samples + len(response), real=True)
        signal, pitch = _signal(as_choice(str(name), "kind", KINDS), length, rate, rng)
        heard = fft.irfft(fft.rfft(signal)[:, None] * fft.rfft(response, length, axis=0), length, axis=0)
        sound += 10 ** (decibels / 20) * heard[-samples:]
        pitches.append(pitch)
    if np.isfinite(diffuse_snr):
        hum = fft.rfft(diffuse_noise(sensors, samples, rate, rng), axis=0)
        sound += 10 ** (-diffuse_snr / 20) * fft.irfft(hum.T * _coloured(samples, rate, rng), samples).T
    sound += add_noise(np.ones_like(sound), snr, rng)[0] - 1
    sound *= 10 ** (gain_error * rng.standard_normal(len(sensors)) / 20)
    return xr.Dataset(
        {
            "sound": (("sample", "channel"), sound, {"sample_rate": sample_rate}),
            "position": (("channel", "axis"), drawn, {"units": "m"}),
            "true_azimuth": ("source", azimuths % 360.0, {"units": "degree"}),
            "true_elevation": ("source", elevations * 1.0, {"units": "degree"}),
            "true_frequency": ("source", np.array(pitches, float), {"units": "Hz"}),
        }
    )
