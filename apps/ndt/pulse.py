"""The pulse of an inspection, from a reference echo. Pulses are analytic, with their peak in the middle."""

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.checks import Array, InputError

# How far a pulse may reach before and after its peak, in periods.
BEFORE, AFTER = 6, 12
# A pulse ends where its envelope has fallen to this share.
TAIL = 0.05
REFERENCE_TRACES = 256


def _strongest_echoes(signal: Array, usable: Array, period: float) -> tuple[Array, Array]:
    envelope = ndimage.uniform_filter1d(np.abs(signal), max(1, round(period / 2)), axis=1)
    # The ringing after a clipped echo is no reference, so a peak must top its whole surroundings.
    top = envelope == ndimage.maximum_filter1d(envelope, 2 * round(BEFORE * period) + 1, axis=1)
    height = envelope * (top & usable)
    time, best = height.argmax(axis=1), height.max(axis=1)
    rows = np.argsort(-best, kind="stable")[:REFERENCE_TRACES]
    rows = rows[best[rows] > 0.4 * best.max()]
    return rows, time[rows]


def has_echo(signal: Array, window: Array, period: float) -> bool:
    return len(_strongest_echoes(signal[:: 1 + len(signal) // REFERENCE_TRACES], window, period)[0]) > 0


def reference_pulse(signal: Array, window: Array, clipped: Array, period: float) -> Array:
    """The stack of the strongest echoes that peak within `window` (time), unclipped ones if possible."""
    clean = window & ~ndimage.maximum_filter1d(clipped, 2 * round(3 * period) + 1, axis=1)
    rows, times = _strongest_echoes(signal, clean, period)
    anywhere = _strongest_echoes(signal, np.broadcast_to(window, signal.shape), period)
    if len(anywhere[0]) == 0:
        raise InputError("no echo peaks within the gate; widen it, or check that it is in seconds")
    if len(rows) == 0 or np.abs(signal[rows, times]).max() < 0.2 * np.abs(signal[anywhere]).max():
        rows, times = anywhere
    half = round(AFTER * period)
    lag = np.arange(-half, half + 1)
    padded = np.pad(signal[rows], ((0, 0), (half, half)))
    spectra = fft.fft(np.take_along_axis(padded, times[:, None] + half + lag, axis=1))
    pulse = spectra[0]
    shifts = np.linspace(-period, period, 41)
    ramps = np.exp(2j * np.pi * np.outer(shifts, np.arange(len(lag)) / len(lag)))
    for _ in range(3):  # align each echo with the stack, in time and in phase
        core = fft.fft(fft.ifft(pulse) * np.exp(-0.5 * (lag / (3 * period)) ** 2))
        match = (spectra * core.conj()) @ ramps.T
        best = np.abs(match).argmax(axis=1)
        pulse = match[np.arange(len(rows)), best].conj() @ (spectra * ramps[best])
        pulse /= np.linalg.norm(pulse)
    return trimmed(fft.ifft(pulse), period)


def trimmed(pulse: Array, period: float) -> Array:
    """`pulse` about its peak, which becomes 1, faded out where it has died away."""
    pulse = np.pad(pulse, len(pulse))
    size, peak = np.abs(pulse), int(np.abs(pulse).argmax())
    level = ndimage.maximum_filter1d(size, max(1, round(period / 2))) / size[peak]
    before, after = (int(np.argmax(side < TAIL)) for side in (level[peak::-1], level[peak:]))
    fade = max(1, round(period / 2))
    half = min(max(before, after) + fade, peak, len(pulse) - 1 - peak)
    lag = np.arange(-half, half + 1)
    taper = np.interp(lag, [-before - fade - 1, -before, after, after + fade + 1], [0, 1, 1, 0])
    return pulse[peak + lag] * taper / pulse[peak]


def gaussian_like(pulse: Array, period: float) -> Array:
    """The Gaussian-modulated pulse with the centre frequency and the bandwidth of `pulse`."""
    power = np.abs(fft.fft(pulse, 16 * len(pulse))) ** 2
    frequency = np.arange(len(power)) / len(power)
    centre = power @ frequency / power.sum()
    width = 1 / (2 * np.sqrt(2) * np.pi * np.sqrt(power @ (frequency - centre) ** 2 / power.sum()))
    lag = np.arange(-int(4 * width) - 1, int(4 * width) + 2)
    return trimmed(np.exp(-0.5 * (lag / width) ** 2 + 2j * np.pi * centre * lag), period)
