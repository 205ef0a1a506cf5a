"""Each trace averaged with its neighbours along the dip, as far as the noise makes that worth while.

The signal is taken as a first-order process along the traces. Its Wiener filter is an exponential mean, which
is done here, times a gain.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from ..runtime import leaf
from .neighbours import RELATED, Neighbours, Windows

# Levels are means over three groups of so many traces.
GROUP = 11
# No wavelet is known better than to this share of the data's peak power.
FLOOR = 1e-3
# The band's edges begin at this share of the wavelet's peak power.
EDGE = 0.05
# The correlation of the signal in neighbouring traces is taken to lie in this range.
CONTINUITY, UNRELATED = (0.3, 0.985), 1e-3


class Stack(NamedTuple):
    """The means, and their levels for each `GROUP` of traces."""

    windows: Windows
    spectra: Array  # (trace, window, frequency)
    wavelet: Array  # (window, frequency)
    strength: Array  # (group, window, 1): the power of the reflectivity, which is white
    noise: Array  # (group, window, frequency): the power that the mean leaves
    gain: Array  # (group, window, frequency): what completes the Wiener filter


def band_weights(level: Array) -> Array:
    """Weights that whiten the band of a wavelet with the power `level`, and fall beyond its edges."""
    return level / (level + EDGE * level.max(axis=1, keepdims=True)) ** 2


def _around(values: Array, count: int) -> Array:
    """Sums over each group of `count` traces and the groups beside it."""
    sums = np.array([values[first : first + GROUP].sum(axis=0) for first in range(0, len(values), GROUP)])
    sums = ndimage.uniform_filter1d(sums, 3, axis=0, mode="constant") * 3
    return sums[np.minimum(np.arange(-(-count // GROUP)), len(sums) - 1)]


@leaf
def _exponential_means(
    values: Array, turns: Array, decay: Array, passes: Array, means: Array, totals: Array, later: Array
) -> None:
    """Weights fall by `decay` (group, window, frequency) times `passes` (pair, window) at each trace.

    `totals` (trace + 1, frequency) and `later` (frequency) are scratch.
    """
    count, windows, size = values.shape
    weight = totals[count]
    for window in range(windows):
        for f in range(size):
            means[0, window, f], totals[0, f] = values[0, window, f], 1
        for pair in range(count - 1):
            for f in range(size):
                kept = decay[pair // GROUP, window, f] * passes[pair, window]
                earlier = means[pair, window, f] * turns[pair, window, f]
                means[pair + 1, window, f] = values[pair + 1, window, f] + kept * earlier
                totals[pair + 1, f] = 1 + kept * totals[pair, f]
        for f in range(size):
            later[f], weight[f] = 0, 0
            means[count - 1, window, f] *= np.float32(1) / totals[count - 1, f]
        for pair in range(count - 2, -1, -1):
            for f in range(size):
                kept = decay[pair // GROUP, window, f] * passes[pair, window]
                later[f] = kept * (later[f] + values[pair + 1, window, f]) * np.conj(turns[pair, window, f])
                weight[f] = kept * (weight[f] + 1)
                means[pair, window, f] += later[f]
                means[pair, window, f] *= np.float32(1) / (totals[pair, f] + weight[f])


def _along_the_dip(neighbours: Neighbours, decay: Array) -> Array:
    # A pair that agrees far less than those around it has a fault between.
    usual = ndimage.median_filter(neighbours.agreement, (9, 1), mode="mirror")
    passes = np.clip(2 * neighbours.agreement / np.maximum(usual, 0.1) - 0.6, 0, 1) * neighbours.joined
    count, _, size = neighbours.spectra.shape
    means = np.empty_like(neighbours.spectra)
    scratch = np.empty((count + 1, size), np.float32), np.empty(size, np.complex64)
    weights = decay.astype(np.float32), passes.astype(np.float32)
    _exponential_means(neighbours.spectra, neighbours.turns, *weights, means, *scratch)
    return means


def _white(spectra: Array) -> Array:
    """The level of white noise under power `spectra` (..., frequency)."""
    return np.quantile(ndimage.uniform_filter1d(spectra, 9), 0.15, axis=-1, keepdims=True)


def _noise(neighbours: Neighbours, total: Array, level: Array) -> tuple[Array, Array]:
    """The noise in data whose power is `total`; and the signal's correlation from trace to trace.

    That is how much more neighbours share than traces two apart. It is near 0 where they are unrelated.
    """
    count, joined = len(neighbours.spectra), neighbours.joined[..., None]
    if count < 3:
        return _white(total), np.full((*total.shape[:2], 1), UNRELATED)
    pairs, triples = (_around(x, count) + 1e-9 for x in (joined, joined[1:] * joined[:-1]))
    near = _around(neighbours.own[0], count) / pairs
    far = _around(neighbours.shared(neighbours.spectra, 2), count) / triples
    sums = [np.sum(shared * level, axis=2, keepdims=True) for shared in (far, near)]
    continuity = np.clip(sums[0] / (np.abs(sums[1]) + 1e-30), *CONTINUITY)
    related = _around(neighbours.agreement[..., None], count) / pairs > RELATED
    apart, unshared = (ndimage.uniform_filter1d(total - near / c, 7) for c in (continuity, 1))
    noise = np.where(related, np.maximum(apart, 0.3 * unshared), _white(total))
    return np.maximum(noise, 0), np.where(related, continuity, UNRELATED)


def stack(neighbours: Neighbours, wavelets: Array) -> Stack:
    """For the data of `neighbours`, whose `wavelets` (window, tap) are of about unit size."""
    wavelet, count = neighbours.windows.response(wavelets), len(neighbours.spectra)
    level = squared(wavelet) + 1e-9
    total = _around(squared(neighbours.spectra), count) / _around(np.ones((count, 1, 1), np.float32), count)
    noise, continuity = _noise(neighbours, total, level)
    weights = band_weights(level)
    excess = np.sum(weights * (total - noise), axis=2, keepdims=True).clip(0)
    strength = excess / np.sum(weights * level, axis=1, keepdims=True)
    peak = total.sum(axis=2, keepdims=True) * (level.max(axis=1) / level.sum(axis=1))[:, None]
    ratio = strength / (noise + FLOOR * peak + 1e-30)
    middle = (1 + continuity**2 + ratio * level * (1 - continuity**2)) / (2 * continuity)
    decay = 1 / (middle + np.sqrt(middle**2 - 1))
    pooled = ratio * (1 + continuity) / (1 - continuity)
    return Stack(
        neighbours.windows,
        _along_the_dip(neighbours, decay),
        wavelet,
        strength,
        noise * (1 - decay) / (1 + decay),
        (pooled * wavelet.conj() / (1 + pooled * level)).astype(np.complex64),
    )
