"""What the strong echoes say of their wavelet: its phase, and its side lobes.

Dense reflectivity is nearly Gaussian and hides both. So stretches of time vote, and a change counts only as
far as they agree by more than chance.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from sparsense.operators import Convolution, VaryingConvolution
from sparsense.operators.checks import Array

from .wavelets import analytic, tapered

# A stretch is so many periods long, and so many traces wide.
STRETCH, WIDTH = 3.5, 16
# A turn needs this evidence, and so many degrees.
EVIDENCE, SMALLEST = 2.2, 10.0
# An echo is strong with so many times the mean power around it.
STRONG = 8.0
# Such echoes tell the wavelet's shape if they hold this share of the energy.
SPARSE = 0.3
# A first arrival has so many times the power of all before it, and correlates with the wavelet by this much.
FIRST, ALIKE = 100.0, 0.8


class Vote(NamedTuple):
    angle: float  # degrees, -90 to 90, by which the wavelet should be turned
    evidence: float  # like Rayleigh's statistic: chance gives more than z with a probability of about exp(-z)

    def is_clear(self) -> bool:
        """Whether the turn is beyond chance, and large enough to matter."""
        error = np.degrees(0.35 / np.sqrt(self.evidence + 1e-9))
        return bool(self.evidence > EVIDENCE and abs(self.angle) > max(2 * error, SMALLEST))


def _mean_over(values: Array, length: float) -> Array:
    return ndimage.uniform_filter1d(values, round(length) | 1, mode="constant")


def _peaks(energy: Array, period: float) -> tuple[Array, ...]:
    return np.nonzero((energy == ndimage.maximum_filter1d(energy, round(1.5 * period) | 1)) & (energy > 0))


def vote(A: Convolution, traces: Array, period: float) -> Vote:
    """The turn that makes `traces` most spiky (by their kurtosis) after a matched filter for `A`."""
    # A little whitening sharpens the echoes, where the matched filter has blurred them.
    size = fft.next_fast_len(traces.shape[1], real=True)
    spectra = fft.rfft(A.rmatmat(traces.T.astype(np.float32)).T, size)
    level = ndimage.gaussian_filter1d(np.mean(np.abs(spectra) ** 2, axis=0), size / period / 6) + 1e-30
    z = analytic(fft.irfft(spectra / np.sqrt(level + 0.02 * level.max()), size)[:, : traces.shape[1]]) * (
        traces != 0
    )
    energy = z.real**2 + z.imag**2
    trace, sample = _peaks(energy, period)
    if len(trace) == 0:
        return Vote(0.0, 0.0)
    around = _mean_over(energy, 3 * STRETCH * period)[trace, sample].astype(float) + 1e-3 * energy.mean()
    stretches = int(traces.shape[1] / (STRETCH * period)) + 1
    votes = np.zeros((-(-len(traces) // WIDTH), stretches), complex)
    own = (
        _mean_over(z**2 * energy, 1.5 * period)[trace, sample] / around**2
    )  # kurtosis peaks at half its angle
    np.add.at(votes, (trace // WIDTH, (sample / (STRETCH * period)).astype(int)), own)
    votes /= np.sqrt(np.abs(votes) + 1e-300)  # so that no single echo decides
    angle = np.angle(votes.sum())
    votes *= np.exp(-1j * angle)
    # Groups of traces see the same reflectors, and so do not add to each other's evidence.
    scatter = np.sum(2 * votes.imag**2 + 0.3 * votes.real**2, axis=1).mean() + 1e-300
    return Vote(float(np.degrees(angle / 2)), float(votes.real.sum(axis=1).mean() ** 2 / scatter))


class Echoes(NamedTuple):
    sample: Array
    amplitude: Array
    shapes: Array  # (echo, tap): the traces around each, on its own time and over its amplitude
    first: Array  # whether nothing comes before it


def _strong_echoes(A: VaryingConvolution, traces: Array, period: float) -> Echoes:
    filtered, taps = A.rmatmat(traces.T).T, A.shapes.shape[1]
    energy, power = filtered**2, traces**2
    trace, sample = _peaks(energy, 2 * period)
    wide, narrow = (round(periods * period) | 1 for periods in (2 * STRETCH, 2))
    around = (wide * _mean_over(energy, wide) - narrow * _mean_over(energy, narrow))[trace, sample] / (
        wide - narrow
    )
    inside = (sample > period) & (sample < traces.shape[1] - period - 1)
    trace, sample = (index[inside & (energy[trace, sample] > STRONG * around)] for index in (trace, sample))
    before, peak, after = (filtered[trace, sample + i] for i in (-1, 0, 1))
    shift = (after - before) / (2 * (2 * peak - before - after) + 1e-300)
    padded = np.pad(traces, ((0, 0), (taps, taps)))
    spectra = fft.rfft(padded[trace[:, None], sample[:, None] + np.arange(2 * taps + 1)])
    shapes = fft.irfft(
        spectra * np.exp(2j * np.pi * np.outer(shift, fft.rfftfreq(2 * taps + 1))), 2 * taps + 1
    )
    shapes = shapes[:, taps - A.origin : 2 * taps - A.origin]
    amplitude = np.sum(shapes * A.shapes[sample // A.STEP], axis=1)
    earlier = np.maximum.accumulate(_mean_over(power, period), axis=1)[
        trace, np.maximum(sample - round(2 * period), 0)
    ]
    first = (power[trace, sample] > FIRST * earlier) & (sample > 2 * period)
    return Echoes(sample, amplitude, shapes / (amplitude[:, None] + 1e-300), first)


def _common_change(A: VaryingConvolution, echoes: Echoes, period: float) -> Array:
    """What the echoes of all stretches differ by from their wavelets, shrunk by their scatter."""
    changes, stretch = (
        echoes.shapes - A.shapes[echoes.sample // A.STEP],
        (echoes.sample / (STRETCH * period)).astype(int),
    )
    weights = (stretch == np.unique(stretch)[:, None]) * echoes.amplitude**2
    means = weights @ changes / (weights.sum(axis=1, keepdims=True) + 1e-300)
    trust = np.count_nonzero(weights, axis=1) / (np.sum(means**2, axis=1) + 0.02)
    if len(trust) < 4 or (count := trust.sum() ** 2 / np.sum(trust**2)) < 3:
        return np.zeros(changes.shape[1])
    mean = np.average(means, axis=0, weights=trust)
    error = np.average((means - mean) ** 2, axis=0, weights=trust) / (count - 1)
    error, size = (_mean_over(values, 2 * period) for values in (error, mean**2))
    return mean * np.maximum(1 - 3 * error / (size + 1e-300), 0)


def refitted(A: VaryingConvolution, traces: Array, period: float) -> tuple[Array, Array]:
    """The wavelets (knot, tap) and knots of `A`, refitted to the strong echoes of `traces`.

    A first arrival, such as the sea floor, has no reflector to blur its early lobes. So where it has most of
    the energy, the wavelet is its own shape.
    """
    echoes, size = _strong_echoes(A, traces, period), traces.shape[1]
    wavelets, knots = A.local.copy(), A.knots
    # Among dense reflectors, a peak is a chance pile of echoes, and its shape is not the wavelet's.
    if np.sum(echoes.amplitude**2) > SPARSE * np.sum(traces**2):
        wavelets += _common_change(A, echoes, period)
    first = echoes.first & (
        np.sum(tapered(echoes.shapes + 1e-30) * A.shapes[echoes.sample // A.STEP], axis=1) > ALIKE
    )
    if first.sum() >= max(len(traces) / 4, 3):
        near = np.unique(np.rint(echoes.sample[first] / period)[:, None] + np.arange(-2, 3)) * period
        near = near[(near >= 0) & (near < size)]
        knots = np.unique(np.rint(np.r_[knots, near]))
        wavelets = VaryingConvolution(wavelets, A.knots, size).at(knots)
        weights = np.exp(-0.5 * ((knots[:, None] - np.arange(size)) / period) ** 2)
        own = weights[:, echoes.sample[first]] * echoes.amplitude[first] ** 2
        share = own.sum(axis=1) / (weights @ np.sum(traces**2, axis=0) + 1e-300)
        shapes = tapered(own @ echoes.shapes[first] + 1e-30)
        wavelets += np.clip(2 * share - 0.4, 0, 1)[:, None] * (shapes - wavelets)
    return wavelets / np.linalg.norm(wavelets, axis=1, keepdims=True), knots
