"""What a section says of its wavelet: the spectrum, the period and the phase."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.checks import Array
from sparsense.operators.convolution import MAX_TAPS

# A statistical wavelet reaches this many mean periods to either side. A longer one would take
# up the spacing of the reflectors.
PERIODS = 2.0
# Traces enough for a smooth spectrum; more only cost time.
SPECTRUM_TRACES = 512


def mean_period(wavelets: Array) -> float:
    """The period, in samples, at the centroid of the power spectrum of `wavelets` (wavelet, tap)."""
    power = np.sum(np.abs(fft.fft(wavelets, 4 * wavelets.shape[1])) ** 2, axis=0)
    return _centroid_period(power)


def _centroid_period(power: Array) -> float:
    return float(power.sum() / max(power @ np.abs(fft.fftfreq(len(power))), power.sum() / len(power)))


def _balanced(data: Array) -> Array:
    """Some of the live traces, with their mean and their slow changes of level removed."""
    traces = data[:: -(-len(data) // SPECTRUM_TRACES)]
    used = traces != 0
    traces = (traces - traces.sum(axis=1, keepdims=True) / used.sum(axis=1, keepdims=True)) * used
    traces /= np.linalg.norm(traces, axis=1, keepdims=True) + 1e-30
    power = ndimage.gaussian_filter1d(np.mean(np.abs(traces) ** 2, axis=0), traces.shape[1] / 8)
    return traces / np.sqrt(power + 1e-4 * power.max() + 1e-300)


def _signal_spectrum(traces: Array) -> Array:
    """The smoothed power spectrum of `traces`, less its white floor."""
    size = fft.next_fast_len(2 * traces.shape[1])
    power = np.mean(np.abs(fft.fft(traces, size)) ** 2, axis=0) + 1e-300
    floor = np.quantile(ndimage.uniform_filter1d(power, max(1, size // 32), mode="wrap"), 0.15)
    period = _centroid_period(np.maximum(power - floor, 0) ** 2 + 1e-6 * floor**2 + 1e-300)
    power = ndimage.gaussian_filter1d(power, size / (4 * np.pi * PERIODS * period), mode="wrap")
    signal = np.maximum(power - floor, 0) * np.maximum(1 - floor / power, 0)
    return signal if signal.sum() > 0.02 * power.sum() else power  # white data: nothing stands out


def statistical_wavelet(data: Array) -> Array:
    """The zero-phase wavelet of unit norm with the spectrum of the live traces `data`."""
    power = _signal_spectrum(_balanced(data))
    half = int(min(np.ceil(PERIODS * _centroid_period(power)), (data.shape[1] - 1) // 2, MAX_TAPS // 2))
    lag = np.arange(-half, half + 1)
    wavelet = fft.ifft(np.sqrt(power))[lag]
    return tapered(wavelet if np.iscomplexobj(data) else wavelet.real)


def tapered(wavelets: Array) -> Array:
    """`wavelets` (..., tap) faded over the outer half of each side, and of unit norm."""
    half = wavelets.shape[-1] // 2
    ramp = np.minimum(1, 2 * (1 - np.abs(np.arange(-half, half + 1)) / (half + 1)))
    wavelets = wavelets * np.sin(np.pi / 2 * ramp) ** 2
    return wavelets / np.linalg.norm(wavelets, axis=-1, keepdims=True)


def turned(wavelets: Array, degrees: float) -> Array:
    return (analytic(wavelets) * np.exp(1j * np.radians(degrees))).real if degrees else wavelets


def with_phase(wavelets: Array, phase: Callable[[Array], Array]) -> Array:
    """`wavelets` (..., tap) with the radians added that `phase` gives for cycles per sample."""
    size = fft.next_fast_len(4 * wavelets.shape[-1], real=True)
    spectra = fft.rfft(wavelets, size) * np.exp(1j * phase(fft.rfftfreq(size)))
    return fft.irfft(spectra, size)[..., : wavelets.shape[-1]]


def ricker_frequency(data: Array) -> float:
    """The peak frequency, per sample, of the Ricker wavelet whose spectrum best matches that of `data`."""
    amplitude = np.sqrt(_signal_spectrum(_balanced(data)))
    peaks = np.geomspace(min(3 / data.shape[1], 0.25), 0.25, 400)
    ratio = (fft.fftfreq(len(amplitude)) / peaks[:, None]) ** 2
    shapes = ratio * np.exp(-ratio)
    return float(peaks[np.argmax(shapes @ amplitude / np.linalg.norm(shapes, axis=1))])


def analytic(signals: Array) -> Array:
    """The analytic signal along the last axis, padded so that the ends do not meet."""
    size = fft.next_fast_len(2 * signals.shape[-1], real=True)
    spectrum = fft.rfft(signals, size)
    spectrum[..., 1 : (size + 1) // 2] *= 2
    return fft.ifft(spectrum, size)[..., : signals.shape[-1]]
