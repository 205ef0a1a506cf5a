"""What in a section is not worth a spike: gaps, noise, and the clutter of unresolved reflectors."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from ..runtime import in_threads

# Levels are measured in tiles of this many traces and, at least, samples.
TILE_TRACES = 32
TILE_SAMPLES = 128
# With fewer live traces than this, coherence cannot tell noise from signal.
MIN_TRACES = 8
# Events fill few wavenumbers of a frequency, so this quantile of the power is still noise.
QUANTILE = 0.4
# No single wavelet on a time grid explains recorded data better than to about this share of
# their local level. Asking for more buys spikes that only patch the wavelet.
MODEL_ERROR = 0.25
# The lower quartile of the power of a real and of a complex Gaussian of unit variance.
QUARTILE = {"f": 0.1015, "c": 0.2877}
# Quiet samples must exceed the noise power by this factor before they count as clutter.
CLUTTER_MARGIN = 1.5
# A trace is balanced against its neighbours when its level differs by more than this factor.
IMBALANCE = 1.3
# Keeps weights finite in silent tiles, relative to the level of the whole section.
SILENCE = 1e-4


class Levels(NamedTuple):
    """Standard deviations at every sample, shape (trace, time)."""

    noise: Array  # of white noise that would disturb an amplitude as much as the actual noise does
    misfit: Array  # the same with the model error; infinite where not live
    clutter: Array  # of the coherent signal between the strong events


def live_samples(data: Array) -> Array:
    """False on dead (constant) traces, and in the runs of zeros that mutes leave at either end."""
    used = data != 0
    live = np.logical_or.accumulate(used, axis=1) & np.logical_or.accumulate(used[:, ::-1], axis=1)[:, ::-1]
    live[(data == data[:, :1]).all(axis=1)] = False
    return live


def _taper(size: int) -> Array:
    return np.hanning(size + 2)[1:-1]


def _floor(power: Array) -> Array:
    """The mean of exponentially distributed values along axis 1, from their lower part alone."""
    count = power.shape[1]
    rank = int(QUANTILE * count)
    return np.sort(power, axis=1)[:, rank] / np.sum(1 / np.arange(count - rank, count + 1))


def _tile_starts(size: int, length: int) -> Array:
    return np.linspace(0, size - length, -(-2 * (size - length) // length) + 1).round().astype(int)


def _spread(values: Array, centres: Array, size: int) -> Array:
    """Interpolate the rows of `values`, which belong to `centres`, onto ``range(size)``."""
    place = np.interp(np.arange(size), centres, np.arange(len(centres)))
    below = place.astype(int)
    share = (place - below)[:, None].astype(values.dtype)
    return values[below] * (1 - share) + values[np.minimum(below + 1, len(centres) - 1)] * share


def _trace_gains(traces: Array, live: Array) -> Array:
    level = np.linalg.norm(traces, axis=1) / np.sqrt(live.sum(axis=1)) + 1e-30
    gain = level / ndimage.median_filter(level, 9, mode="mirror")
    return np.where(np.abs(np.log(gain)) > np.log(IMBALANCE), gain, 1).astype(np.float32)[:, None]


def _measure(tiles: Array, inside: Array, response: Array, coherent: bool) -> Array:
    """Noise, total and clutter power, and the live share, of `tiles` (tile, trace, time)."""
    window = np.outer(_taper(tiles.shape[1]) ** 0.5, _taper(tiles.shape[2])).astype(np.float32)
    weight = inside.reshape(len(tiles), -1) @ np.ravel(window**2) + np.float32(1e-12)
    transform = fft.fft if tiles.dtype.kind == "c" else fft.rfft
    spectra = transform(tiles * window)
    spectrum = np.sum(squared(spectra), axis=1) / weight[:, None]
    if coherent:
        floors = _floor(squared(fft.fft(spectra, axis=1, overwrite_x=True))) / weight[:, None]
        noise, broadband = floors @ response[: floors.shape[1]], floors.mean(axis=1)
        noise /= response[: floors.shape[1]].sum()
    else:
        noise = broadband = _floor(spectrum)
    ordered = np.where(inside, np.abs(tiles) ** 2, np.inf).reshape(len(tiles), -1)
    ordered.sort(axis=1)
    counts = np.array([np.count_nonzero(tile) for tile in inside])
    quiet = np.where(counts > 0, ordered[np.arange(len(tiles)), counts // 4], 0) / QUARTILE[tiles.dtype.kind]
    # Sparse traces that have nothing in common are still quiet between their spikes.
    noise = np.minimum(noise, 2 * quiet * noise / np.maximum(broadband, 1e-30))
    clutter = np.maximum(quiet - CLUTTER_MARGIN * broadband, 0)
    return np.array([noise, spectrum.mean(axis=1), clutter, weight / np.sum(window**2)])


def estimate_levels(data: Array, live: Array, wavelets: Array) -> Levels:
    """Measure noise and clutter in overlapping tiles, and interpolate them to every sample.

    In each tile, the floor over wavenumbers gives the spectrum of whatever is not coherent from
    trace to trace, at any dip. It is averaged with the wavelet's power spectrum as the weight.
    With too few traces for that, the noise is taken as white, at the floor over frequencies.

    Parameters
    ----------
    data, live : arrays of shape (trace, time)
        `data` is scaled to about 1, and at least one sample is live.
    wavelets : array of shape (wavelet, tap)
    """
    alive = live.any(axis=1)
    traces, mask = data[alive].astype(np.complex64 if np.iscomplexobj(data) else np.float32), live[alive]
    gains = _trace_gains(traces, mask)
    traces /= gains
    count, samples = traces.shape
    width, length = min(TILE_TRACES, count), min(max(TILE_SAMPLES, 2 * wavelets.shape[1]), samples)
    lefts, tops = _tile_starts(count, width), _tile_starts(samples, length)
    folds = -(-wavelets.shape[1] // length)
    response = np.sum(np.abs(fft.fft(wavelets, folds * length)[:, ::folds]) ** 2, axis=0)
    response = response / max(response.max(), 1e-300) + 1e-12
    times = tops[:, None] + np.arange(length)

    def measure(left: int) -> Array:
        tiles, inside = (
            a[left : left + width].take(times, axis=1).transpose(1, 0, 2).copy() for a in (traces, mask)
        )
        return _measure(tiles, inside, response, count >= MIN_TRACES)

    measured = np.stack(in_threads(measure, lefts), axis=1)
    filled = measured[3]
    noise, total, clutter = ndimage.convolve1d(measured[:3] * filled, np.ones(3), axis=1)
    filled = ndimage.convolve1d(filled, np.ones(3), axis=0)

    def everywhere(power: Array, elsewhere: float, least: float = 0.0) -> Array:
        level = np.sqrt(power / filled + least).astype(np.float32)
        level = _spread(_spread(level.T, tops + (length - 1) / 2, samples).T, lefts + (width - 1) / 2, count)
        out = np.full(data.shape, elsewhere, np.float32)
        out[alive] = np.where(mask, level * gains, elsewhere)
        return out

    silence = SILENCE**2 * float(np.mean(np.abs(traces) ** 2))
    misfit = everywhere(noise + MODEL_ERROR**2 * total, np.inf, silence)
    return Levels(everywhere(noise, np.nan), misfit, everywhere(clutter, 0))
