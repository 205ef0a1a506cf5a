"""Dense reflectivity: the spikes as far as they hold, plus a Wiener filter on the rest."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from .neighbours import RELATED, Neighbours

# Levels are means over three groups of so many traces.
GROUP = 11
# No wavelet is known better than to this share of the data's peak power.
FLOOR = 1e-3
# The band's edges begin at this share of the wavelet's peak power.
EDGE = 0.05
# The correlation of the signal in neighbouring traces is taken to lie in this range.
CONTINUITY, UNRELATED = (0.3, 0.985), 1e-3
# Spikes count half where they leave this share of the signal at those edges.
HALF = 0.3


class Broadband(NamedTuple):
    reflectivity: Array  # (trace, time)
    coherent: (
        Array  # (trace, 2, window): the energy shared with the trace before, in the data and the residual
    )
    agreement: (
        Array  # (trace, 2): the product with the trace before, and the power, when each is filtered alone
    )


def _around(values: Array, count: int) -> Array:
    """Sums over each group of `count` traces and the groups beside it."""
    sums = np.add.reduceat(values, np.arange(0, len(values), GROUP), axis=0)
    sums = ndimage.uniform_filter1d(sums, 3, axis=0, mode="constant") * 3
    return sums[np.minimum(np.arange(-(-count // GROUP)), len(sums) - 1)]


def _spike_weight(data: Array, residual: Array, level: Array) -> Array:
    """How far the spikes hold in each window, from the signal's power in the `data` and in their `residual`.

    Both are (window, frequency). They are compared at the edges of the wavelet's band `level`, which had
    little say in placing the spikes and so test them.
    """
    level = level / level.max(axis=1, keepdims=True)
    edges, scale = level / (level + EDGE) ** 3, np.sum(np.abs(data) * level, axis=1) + 1e-30
    whole, left = (
        ndimage.gaussian_filter1d(np.sum(x * edges, axis=1) / scale, 1.5) for x in (data, residual)
    )
    ratio = np.clip(left / (HALF * np.abs(whole) + 1e-9), 0, 100)
    return (1 / (1 + ratio**3)).astype(np.float32)


def _along_the_dip(neighbours: Neighbours, values: Array, decay: Array) -> Array:
    """Means of `values` whose weights fall by `decay` (group, window, frequency) from trace to trace."""
    sums, totals = -values, np.full(values.shape, -1, np.float32)
    # A pair that agrees far less than those around it has a fault between.
    usual = ndimage.median_filter(neighbours.agreement, (9, 1), mode="mirror")
    open_ = np.clip(2 * neighbours.agreement / np.maximum(usual, 0.1) - 0.6, 0, 1) * neighbours.joined
    for order in (range(len(values)), range(len(values) - 1, -1, -1)):
        running, total = np.zeros_like(values[0]), np.zeros_like(totals[0])
        for trace in order:
            if trace != order[0]:
                pair = trace - (order.step > 0)
                kept, turns = decay[pair // GROUP] * open_[pair, :, None], neighbours.turns[pair]
                running *= kept * (turns if order.step > 0 else turns.conj())
                total *= kept
            running += values[trace]
            total += 1
            sums[trace] += running
            totals[trace] += total
    return sums / totals


def _agreement(neighbours: Neighbours, weights: Array) -> Array:
    """Of neighbours after a filter with the power `weights`, which takes no data from other traces."""
    sums = np.array([np.einsum("twf,wf->tw", part, weights) for part in neighbours.own])
    level = sums[1].sum(axis=0) / max(len(sums[1]), 1)
    return np.r_[np.zeros((1, 2)), (sums / (level + 1e-4 * level.max() + 1e-30)).sum(axis=2).T]


def _white(spectra: Array) -> Array:
    """The level of white noise under power `spectra` (..., frequency)."""
    return np.quantile(ndimage.uniform_filter1d(spectra, 9), 0.15, axis=-1, keepdims=True)


def _noise(neighbours: Neighbours, rest: Array, total: Array, level: Array) -> tuple[Array, Array]:
    """The noise in `rest`, whose power is `total`; and its signal's correlation from trace to trace.

    That is how much more neighbours share than traces two apart. It is near 0 where they are unrelated.
    """
    count, joined = len(rest), neighbours.joined[..., None]
    if count < 3:
        return _white(total), np.full((*total.shape[:2], 1), UNRELATED)
    pairs, triples = (_around(x, count) + 1e-9 for x in (joined, joined[1:] * joined[:-1]))
    near = _around(neighbours.shared(rest), count) / pairs
    far = _around(neighbours.shared(rest, 2), count) / triples
    sums = [np.sum(shared * level, axis=2, keepdims=True) for shared in (far, near)]
    continuity = np.clip(sums[0] / (np.abs(sums[1]) + 1e-30), *CONTINUITY)
    related = _around(neighbours.agreement[..., None], count) / pairs > RELATED
    apart, unshared = (ndimage.uniform_filter1d(total - near / c, 7) for c in (continuity, 1))
    noise = np.where(related, np.maximum(apart, 0.3 * unshared), _white(total))
    return np.maximum(noise, 0), np.where(related, continuity, UNRELATED)


def broadband(neighbours: Neighbours, fit: Array, spikes: Array, wavelets: Array) -> Broadband:
    """For the data of `neighbours`.

    `fit` is the echo of the `spikes`, and `wavelets` (window, tap) are those at the windows' centres.
    """
    windows, spectra, count = neighbours.windows, neighbours.spectra, len(fit)
    unit = np.abs(wavelets).max() or 1.0
    explained, wavelet = windows.spectra(fit), windows.response(wavelets / unit)
    level, residual, shared = squared(wavelet) + 1e-9, spectra - explained, neighbours.own[0]
    coherent, left = np.zeros((count, 2, len(level)), np.float32), neighbours.shared(residual)
    coherent[1:] = np.stack([shared.sum(axis=2), left.sum(axis=2)], axis=1)
    if shared.sum() > RELATED * neighbours.own[1].sum():
        weight = _spike_weight(shared.sum(axis=0), left.sum(axis=0), level)
    else:
        whole, left = (squared(part).sum(axis=0) for part in (spectra, residual))
        weight = _spike_weight(whole - _white(left), left - _white(left), level)
    rest = residual + (1 - weight[:, None]) * explained

    traces, peak = _around(np.ones((count, 1, 1), np.float32), count), level.max(axis=1, keepdims=True)
    total = _around(squared(rest), count) / traces
    noise, continuity = _noise(neighbours, rest, total, level)
    # The power of the rest's reflectivity, which is white, by least squares on what exceeds the noise.
    weights = level / (level + EDGE * peak) ** 2
    strength = np.sum(weights * (total - noise), axis=2).clip(0) / np.sum(weights * level, axis=1)
    energy = _around(squared(spectra).sum(axis=2, keepdims=True), count) / traces
    ratio = strength[..., None] / (noise + FLOOR * energy * peak / level.sum(axis=1, keepdims=True) + 1e-30)
    # The Wiener filter of a first-order process along the traces: an exponential mean, times a gain.
    if continuity.max() > UNRELATED:
        middle = (1 + continuity**2 + ratio * level * (1 - continuity**2)) / (2 * continuity)
        rest = _along_the_dip(neighbours, rest, (1 / (middle + np.sqrt(middle**2 - 1))).astype(np.float32))
    pooled = ratio * (1 + continuity) / (1 - continuity)
    rest *= (pooled * wavelet.conj() / (1 + pooled * level)).astype(np.complex64)[np.arange(count) // GROUP]
    share = np.interp(np.arange(fit.shape[1]), windows.centres, weight).astype(np.float32)
    return Broadband(windows.traces(rest) / unit + share * spikes, coherent, _agreement(neighbours, weights))


def relative_impedance(reflectivity: Array, lowest: float) -> Array:
    """Twice the integral of `reflectivity`, without the frequencies under `lowest` cycles for each sample."""
    size = fft.next_fast_len(reflectivity.shape[1] + min(round(2 / lowest), reflectivity.shape[1]), real=True)
    f = fft.rfftfreq(size)
    response = 2 * f**3 / (2j * np.pi * (f**4 + lowest**4))
    return fft.irfft(fft.rfft(reflectivity, size) * response.astype(np.complex64), size)[
        :, : reflectivity.shape[1]
    ]
