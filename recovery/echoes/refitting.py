"""The wavelet's shape, refitted to the strong echoes.

Dense reflectivity is nearly Gaussian and hides it. So stretches of time vote, and a change counts only as far
as they agree by more than chance.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from sparsense.operators import VaryingConvolution
from sparsense.operators.checks import Array

from .wavelets import tapered

# A stretch is so many periods long.
STRETCH = 3.5
# An echo is strong with so many times the mean power around it.
STRONG = 8.0
# A first arrival has so many times the power of all before it, and correlates with the wavelet by this much.
FIRST, ALIKE = 100.0, 0.8


def _mean_over(values: Array, length: float) -> Array:
    return ndimage.uniform_filter1d(values, round(length) | 1, mode="constant")


def _peaks(energy: Array, period: float) -> tuple[Array, ...]:
    return np.nonzero((energy == ndimage.maximum_filter1d(energy, round(1.5 * period) | 1)) & (energy > 0))


class Echoes(NamedTuple):
    sample: Array
    amplitude: Array
    shapes: Array  # (echo, tap): the traces around each, on its own time and over its amplitude
    first: Array  # whether nothing comes before it


def strong_echoes(A: VaryingConvolution, traces: Array, period: float) -> Echoes:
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


def common_change(A: VaryingConvolution, echoes: Echoes, period: float) -> Array:
    """What the echoes of all stretches differ by from their wavelets, shrunk by their scatter."""
    changes = echoes.shapes - A.shapes[echoes.sample // A.STEP]
    stretch = (echoes.sample / (STRETCH * period)).astype(int)
    weights = (stretch == np.unique(stretch)[:, None]) * echoes.amplitude**2
    means = weights @ changes / (weights.sum(axis=1, keepdims=True) + 1e-300)
    trust = np.count_nonzero(weights, axis=1) / (np.sum(means**2, axis=1) + 0.02)
    if len(trust) < 4 or (count := trust.sum() ** 2 / np.sum(trust**2)) < 3:
        return np.zeros(changes.shape[1])
    mean = np.average(means, axis=0, weights=trust)
    error = np.average((means - mean) ** 2, axis=0, weights=trust) / (count - 1)
    error, size = (_mean_over(values, 2 * period) for values in (error, mean**2))
    return mean * np.maximum(1 - 3 * error / (size + 1e-300), 0)


def change_elsewhere(A: VaryingConvolution, echoes: Echoes, period: float) -> Array:
    """For each knot, the `common_change` in the other half of the traces' length: one that it can test."""
    middle = A.shape[0] / 2
    above, below = (
        common_change(A, Echoes(*(field[half] for field in echoes)), period)
        for half in (echoes.sample < middle, echoes.sample >= middle)
    )
    return np.where(A.knots[:, None] < middle, below, above)


def with_first_arrival(
    A: VaryingConvolution, echoes: Echoes, traces: Array, period: float
) -> tuple[Array, Array]:
    """The wavelets (knot, tap) and knots of `A`, refitted to the first of the `echoes` in `traces`.

    A first arrival, such as the sea floor, has no reflector to blur its early lobes. So where it has most of
    the energy, the wavelet is its own shape.
    """
    wavelets, knots, size = A.local, A.knots, traces.shape[1]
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
