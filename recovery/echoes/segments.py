"""The lasso on windows of stacked traces, in which convolution is a product of spectra.

It is quick enough to be run many times: under each phase that the wavelet may have, and without a part of the
band.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from .neighbours import sine_taper
from .stacking import GROUP, Stack

# The weight of the l1 norm, where the reflectivity has unit power at each frequency; and the error of the
# wavelet and the windows, as a share of the peak power. Half or twice either does about as well.
PENALTY, MODEL_ERROR = 26.0, 3e-3
# ADMM with over-relaxation, and its penalty parameter in the root of the peak SNR.
# More iterations change the result little.
ITERATIONS, RELAXATION, STEP = 12, 1.6, 0.3
# Spectra end at so many times the mean frequency, so that fine sampling costs nothing.
HIGHEST = 6
# So many segments stand for a section, unless it has more windows.
SAMPLE = 32


class Segments(NamedTuple):
    """Windows of single traces, over their wavelets and their `scale`."""

    window: Array  # (segment,)
    spectra: Array  # (..., segment, frequency)
    snr: Array  # (segment, frequency)
    scale: Array  # (segment, 1)

    @property
    def known(self) -> Array:
        """From 0 to 1: how far the data, rather than the prior, decide each frequency."""
        return self.snr / (self.snr + 1)


def segments(stacked: Stack, trace: Array, window: Array) -> Segments:
    band = slice(int(HIGHEST * 2 * stacked.windows.hop / stacked.windows.period) + 1)
    wavelet = stacked.wavelet[window, band]
    level = squared(wavelet) + 1e-9
    # A window of sparse reflectivity holds too few echoes to tell how strong they are.
    strength = ndimage.gaussian_filter1d(stacked.strength, 1.5, axis=1)[trace // GROUP, window] + 1e-20
    noise = stacked.noise[trace // GROUP, window, band] / strength
    snr = level / (noise + MODEL_ERROR * level.max(axis=1, keepdims=True))
    scale = np.sqrt(strength).astype(np.float32)
    spectra = stacked.spectra[trace, window, band] * (wavelet.conj() / (level * scale))
    return Segments(window, spectra, snr.astype(np.float32), scale)


def sample(stacked: Stack) -> Segments:
    """The same number of segments from every window, spread over the traces."""
    traces, windows = stacked.spectra.shape[:2]
    count = windows * min(max(SAMPLE // windows, 1), traces)
    places = (0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1
    return segments(stacked, (places * traces).astype(int), np.arange(count) % windows)


def lasso(given: Segments, tapered: bool = True) -> tuple[Array, Array]:
    """The spectra of the spikiest reflectivity that explains the segments, and its cost.

    With `tapered`, the penalty follows the window, as the reflectivity under it does.
    """
    size = 2 * (given.spectra.shape[-1] - 1)
    step = STEP * np.sqrt(given.snr.max(axis=1, keepdims=True)) + 1e-12
    threshold = 2 * PENALTY / size / step * (sine_taper(size) if tapered else 1)
    free = step / (given.snr + step)
    measured = given.spectra * (1 - free)
    spectra = measured
    spikes = dual = np.zeros(1, np.float32)
    for _ in range(ITERATIONS):
        moved = RELAXATION * fft.irfft(spectra, size) + (1 - RELAXATION) * spikes + dual
        dual = np.maximum(np.minimum(moved, threshold), -threshold)
        spikes = moved - dual
        spectra = measured + free * fft.rfft(spikes - dual)
    misfit = np.sum(given.snr * squared(given.spectra - spectra), axis=-1) / 2
    return spectra, misfit + PENALTY * np.abs(fft.irfft(spectra, size)).sum(axis=-1)
