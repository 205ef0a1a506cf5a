"""Wavelets: estimated from a section, built by name, or taken from the caller."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from sparsense.datasets import ricker
from sparsense.datasets.formats.units import seconds
from sparsense.operators.checks import Array, InputError, as_array, as_finite, as_positive

# A statistical wavelet reaches this many mean periods to either side. A longer one would take
# up the spacing of the reflectors.
PERIODS = 2.0
# Traces enough for a smooth spectrum; more only cost time.
SPECTRUM_TRACES = 512
# A wavelet is refused beyond this many taps, where the kernels would take hours.
MAX_TAPS = 4001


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
    wavelet = wavelet if np.iscomplexobj(data) else wavelet.real
    wavelet *= np.sin(np.pi / 2 * np.minimum(1, 2 * (1 - np.abs(lag) / (half + 1)))) ** 2
    return wavelet / np.linalg.norm(wavelet)


def ricker_frequency(data: Array, dt: float) -> float:
    """The peak frequency of the Ricker wavelet whose spectrum best matches that of `data`."""
    amplitude = np.sqrt(_signal_spectrum(_balanced(data)))
    peaks = np.geomspace(min(3 / data.shape[1], 0.25), 0.25, 400)
    ratio = (fft.fftfreq(len(amplitude)) / peaks[:, None]) ** 2
    shapes = ratio * np.exp(-ratio)
    return float(peaks[np.argmax(shapes @ amplitude / np.linalg.norm(shapes, axis=1))] / dt)


def analytic(signals: Array) -> Array:
    """The analytic signal along the last axis, padded so that the ends do not meet."""
    size = fft.next_fast_len(2 * signals.shape[-1], real=True)
    spectrum = fft.rfft(signals, size)
    spectrum[..., 1 : (size + 1) // 2] *= 2
    return fft.ifft(spectrum, size)[..., : signals.shape[-1]]


def constant_phase(data: Array, wavelet: Array) -> float:
    """The phase in degrees, -90 to 90, whose removal makes the filtered traces most spiky (kurtosis)."""
    signal = analytic(ndimage.convolve1d(_balanced(data), wavelet, axis=1, mode="constant"))
    angles = np.arange(-90, 90)
    turn = np.exp(-2j * np.radians(angles))
    fourth_moment = 4 * turn * np.sum(signal**2 * np.abs(signal) ** 2) + turn**2 * np.sum(signal**4)
    return float(angles[np.argmax(fourth_moment.real)])


def centred(wavelet: Any, dt: float) -> Array:
    """A caller's wavelet with time zero at its middle tap, resampled if it has a time axis."""
    values = as_array(wavelet, "wavelet", ndim=1)
    if not values.any():
        raise InputError("wavelet is zero everywhere; pass the source pulse, or None to estimate it")
    if not (isinstance(wavelet, xr.DataArray) and wavelet.dims[0] in wavelet.coords and len(values) > 1):
        return values if len(values) % 2 else np.append(values, 0)
    lag = seconds(wavelet[wavelet.dims[0]])
    step = (lag[-1] - lag[0]) / (len(lag) - 1)
    if step <= 0 or np.abs(np.diff(lag) - step).max() > 0.05 * step:
        raise InputError("the wavelet's times are not evenly spaced and rising; give one time per tap")
    half = int(np.ceil(np.abs(lag).max() / dt - 1e-6))
    if step > 16 * dt or 2 * half >= MAX_TAPS:
        raise InputError(
            f"the wavelet runs from {lag[0]:g} to {lag[-1]:g} s in steps of {step:g} s, but the data's "
            f"interval is {dt:g} s; give its times in seconds around 0, or name their unit"
        )
    coarser = max(step, dt)
    taps = np.sinc((np.arange(-half, half + 1)[:, None] * dt - lag) / coarser) @ values * (step / coarser)
    return np.where(np.abs(taps) > 1e-12 * np.abs(taps).max(), taps, 0)


def _build(spec: Any, data: Array, dt: float) -> tuple[Array, str]:
    word = "statistical" if spec is None else spec.strip().lower() if isinstance(spec, str) else ""
    if word == "statistical":
        return statistical_wavelet(data), "statistical"
    if not word and not isinstance(spec, str):
        return centred(spec, dt), "given"
    name, _, number = word.partition(":")
    try:
        if name != "ricker":
            raise ValueError
        frequency = float(number.removesuffix("hz")) if number else ricker_frequency(data, dt)
    except ValueError:
        raise InputError(f"wavelet is {spec!r}; pass 'statistical', 'ricker', 'ricker:HZ' or taps") from None
    if not 3 / MAX_TAPS < as_positive(frequency, "the Ricker frequency") * dt < 0.5:
        raise InputError(
            f"a {frequency:g} Hz Ricker wavelet does not fit an interval of {dt:g} s; pass "
            f"{3 / MAX_TAPS / dt:.3g} to {0.5 / dt:.3g} Hz, or correct dt"
        )
    return ricker(frequency, dt), f"Ricker {frequency:.4g} Hz"


def resolve_wavelets(spec: Any, phase: float | str, data: Array, dt: float) -> tuple[Array, str, float]:
    """Turn the `wavelet` and `phase` arguments of `deconvolve` into taps.

    Returns the wavelets (wavelet, tap) with time zero in the middle, their names, and the phase.
    """
    listed = isinstance(spec, list | tuple) and len(spec) > 0 and not isinstance(spec[0], Real | complex)
    specs = list(spec) if listed or (getattr(spec, "ndim", 0) == 2 and len(spec) > 0) else [spec]
    built = [_build(one, data, dt) for one in specs]
    taps = max(len(wavelet) for wavelet, _ in built)
    if taps > MAX_TAPS or len(built) > 16:
        raise InputError(
            f"wavelet holds {len(built)} wavelet(s) of up to {taps} taps; the limits are 16 and {MAX_TAPS}, "
            "with one wavelet in each row"
        )
    wavelets = np.array([np.pad(wavelet, (taps - len(wavelet)) // 2) for wavelet, _ in built])
    if phase != 0 and (np.iscomplexobj(wavelets) or np.iscomplexobj(data)):
        raise InputError(f"phase is {phase!r}, but complex amplitudes carry their own phase; pass 0")
    angle = constant_phase(data, wavelets[0]) if phase == "auto" else as_finite(phase, "phase")
    if angle:
        wavelets = (analytic(wavelets) * np.exp(1j * np.radians(angle))).real
    return wavelets.astype(np.result_type(wavelets, np.float64)), ", ".join(name for _, name in built), angle
