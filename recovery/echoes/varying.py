"""The amplitude spectrum of a wavelet that changes with time, from what neighbouring traces share.

The spectrum in a window is a common one times ``exp(a + b f + c f^2)``: attenuation is the linear term, and a
change of bandwidth the other. The windows' terms are drawn together as far as their geology makes them
uncertain.
"""

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.operators.convolution import minimum_phase

from .neighbours import RELATED, Neighbours
from .wavelets import PERIODS, tapered

# Fewer pairs of neighbours do not tell noise from signal.
PAIRS = 3
# The deviation of b and c from one window to the next, for f in mean frequencies, and that of their trend.
WANDER, TREND = 0.08, 0.3
# A spectrum is known down to this share of its peak.
DYNAMIC = 1e-4


def signal_and_noise(neighbours: Neighbours) -> tuple[Array, Array]:
    """Power spectra (window, frequency): all of it, and the noise in it."""
    total = squared(neighbours.spectra).mean(axis=0, dtype=float) + 1e-300
    smooth = ndimage.uniform_filter1d(total, 5, axis=1)
    shared, paired = (part.sum(axis=0, dtype=float) for part in neighbours.own)
    if neighbours.joined.sum() < PAIRS or shared.sum() < RELATED * paired.sum():
        white = np.quantile(ndimage.uniform_filter1d(total.sum(axis=0), 5), 0.15) / total.sum()
        share = white * total.sum(axis=1, keepdims=True) / smooth * (white * total.shape[1] < 0.8)
        return total, np.minimum(share, 1) * smooth
    apart = ndimage.uniform_filter1d(np.maximum(paired - shared, 0), 5, axis=1)
    return total, apart * (total.sum(axis=1) / (paired.sum(axis=1) + 1e-300))[:, None]


def _smoothed(spectrum: Array, width: float) -> Array:
    """A Gaussian blur, and the same blur of the ratio to it, which gives the flanks their slope back."""
    once = ndimage.gaussian_filter1d(spectrum, width, mode="mirror") + 1e-300
    return once * ndimage.gaussian_filter1d(spectrum / once, width, mode="mirror")


def _drawn_together(estimates: Array, precisions: Array) -> Array:
    """The terms (window, 2) under a random walk with a trend, whose rare large steps are cheap."""
    count = len(estimates)
    steps, weights = np.diff(np.eye(count), axis=0), np.ones(count - 1)
    data = np.einsum("ij,iab->iajb", np.eye(count), precisions).reshape(2 * count, 2 * count)
    for _ in range(6):
        prior = steps.T @ np.linalg.inv(np.diag(WANDER**2 / weights) + TREND**2) @ steps
        system = data + 1e-6 * np.eye(2 * count)
        system[::2, ::2] += prior
        system[1::2, 1::2] += prior
        terms = np.linalg.solve(system, data @ estimates.ravel()).reshape(-1, 2)
        change = np.diff(terms, axis=0)
        weights = 4 / (3 + np.sum((change - np.median(change, axis=0)) ** 2, axis=1) / WANDER**2)
    return terms


def local_spectra(total: Array, noise: Array, frequencies: Array, period: float) -> Array:
    """The signal's power spectra (window, frequency), each with a peak of 1."""
    width = 2 * (len(frequencies) - 1) / (4 * np.pi * PERIODS * period) * 1.3
    f = np.minimum(frequencies * period, 4) - 1
    basis, terms = np.array([np.ones(len(f)), f, f**2 / 2]), np.zeros((len(total), 3))
    signal = np.maximum(total - noise, 0)
    scale = signal.sum(axis=1, keepdims=True) + 1e-9 * signal.sum() + 1e-300
    total, noise = total / scale, noise / scale + DYNAMIC * (signal / scale).max() / 10
    common = np.ones(len(f)) / len(f)

    def model() -> Array:
        return common * np.exp((terms @ basis).clip(-40, 40))

    for step in range(6):
        # Weighted least squares with the weights of Whittle's likelihood.
        gains = np.exp((terms @ basis).clip(-40, 40))
        weights = (gains / (model() + noise)) ** 2
        common = np.sum(weights * (total - noise) / gains, axis=0) / weights.sum(axis=0)
        chance = 0.1 / np.sqrt(weights.sum(axis=0) / len(total))  # what an error of the noise would leave
        common = _smoothed(np.maximum(common - chance**2 / np.maximum(common, chance), 1e-300), width)
        common = np.maximum(common, 1e-9 * common.max())
        if len(total) < 3 or step == 5:
            continue
        for _ in range(2):
            share = model() / (model() + noise)
            errors = (total / (model() + noise) - 1).clip(None, 4)
            curvature = (basis * share[:, None] ** 2) @ basis.T + 1e-3 * np.eye(3)
            change = np.linalg.solve(curvature, (basis @ (share * errors).T).T[..., None])[..., 0]
            change /= np.maximum(np.abs(change).max(axis=1, keepdims=True), 1)
            # Dense geology scatters a spectrum by its own size, in pairs of bins. A single event does not.
            left = errors - share * (change @ basis)
            scatter = 2 * np.sum((share * left) ** 2, axis=1) / (np.sum(share**2, axis=1) + 1e-9) + 0.02
            covariance = np.linalg.inv(curvature) * scatter[:, None, None]
            wanted = terms + change
            terms[:, 1:] = _drawn_together(wanted[:, 1:], np.linalg.inv(covariance[:, 1:, 1:]))
            terms[:, 0] = (
                wanted[:, 0]
                - np.sum(curvature[:, 0, 1:] * (terms - wanted)[:, 1:], axis=1) / curvature[:, 0, 0]
            )
    spectra = model()
    return spectra / spectra.max(axis=1, keepdims=True)


def _with_skirts(amplitude: Array, order: int) -> Array:
    """`amplitude` going to zero as the `order`-th power of the frequency, and falling on past its noise."""
    amplitude, bins = amplitude / amplitude.max(), np.arange(len(amplitude))
    corner = max(int(np.argmax(amplitude > 0.5)), 1)
    amplitude = np.where(bins < corner, amplitude[corner] * ((bins + 0.2) / corner) ** order, amplitude)
    knee, end = (int(np.flatnonzero(amplitude > level)[-1]) for level in (0.3, 0.03))
    beyond = 0.03 * 10 ** np.maximum((end - bins) / max(end - knee, 1), -4).clip(None, 0)
    return np.where(bins > end, beyond, np.maximum(amplitude, 1e-12))


def wavelets_of(spectra: Array, half: int, order: int | None = None) -> Array:
    """Wavelets (window, tap) of unit norm with these power `spectra`, at zero phase or else at minimum phase.

    The latter depends on the spectrum far below the noise, which is taken to have a low cut of this `order`.
    """
    size = fft.next_fast_len(max(8 * half, 2 * spectra.shape[1]), real=True) * 2
    places = np.linspace(0, 1, size // 2 + 1), np.linspace(0, 1, spectra.shape[1])
    amplitude = np.array([np.interp(*places, row) for row in np.sqrt(spectra)])
    if order is not None:
        amplitude = np.array([_with_skirts(row, order) for row in amplitude])
        amplitude = amplitude * minimum_phase(amplitude)
    return tapered(fft.irfft(amplitude)[:, np.arange(-half, half + 1)])
