"""Spike-and-slab denoisers. A support prior says which entries are on; those follow a scale mixture."""

import math
from typing import Protocol

import numpy as np

from sparsense.operators.checks import Array

from ..loops import argmax
from ..runtime import inner, leaf

# The variances of the mixture, as shares of all of the signal's energy.
POWERS = 4.0 ** np.arange(-19, 2)
# A variance under this many times the noise's cannot be told from zero, and would take up noise.
VISIBLE = 2.0
# Entries that each variance of the mixture is taken to have, however the data speak.
UNSEEN = 0.02
# A class of entries leans on the mixture of all, as much as on so many of its own.
POOLED = 2.0


class Support(Protocol):
    expected: float  # entries that are on, at the start

    def classes(self, seen: Array, variance: float) -> Array:
        """A number for each entry. Entries with one number share the law of their amplitudes."""

    def posterior(self, evidence: Array) -> Array:
        """The chance that each entry is on, from the log-likelihood ratio of each."""

    def learn(self) -> None: ...


@inner
def _truncated(score: float) -> tuple[float, float]:
    """Of a unit Gaussian at `score`: the log of its mass above zero, and its density at zero over that."""
    if score < -20:
        return -score * score / 2 - math.log(-score * math.sqrt(2 * math.pi)), -score - 1 / score
    mass = math.erfc(-score / math.sqrt(2)) / 2
    return math.log(mass), math.exp(-score * score / 2) / (math.sqrt(2 * math.pi) * mass)


@leaf
def _weigh_slabs(
    seen: Array,
    snr: Array,
    log_weights: Array,
    classes: Array,
    half: float,
    positive: bool,
    scratch: Array,
    found: tuple[Array, ...],
) -> None:
    size, signals = seen.shape
    evidence, mean, square, shares = found
    odds, wiener, cost = scratch[0], scratch[1], scratch[2]
    for c in range(len(snr)):
        wiener[c], cost[c] = snr[c] / (1 + snr[c]), half * signals * math.log1p(snr[c])
    for j in range(size):
        power = 0.0
        for s in range(signals):
            power += seen[j, s].real ** 2 + seen[j, s].imag ** 2
        for c in range(len(snr)):
            odds[c] = log_weights[classes[j], c] + half * wiener[c] * power - cost[c]
            for s in range(signals * positive):
                odds[c] += math.log(2) + _truncated(math.sqrt(wiener[c]) * seen[j, s].real)[0]
        top, total = odds[argmax(odds)], 0.0
        for c in range(len(snr)):
            odds[c] = math.exp(odds[c] - top)
            total += odds[c]
        evidence[j] = top + math.log(total)
        for c in range(len(snr)):
            shares[j, c] = share = odds[c] / total
            for s in range(signals):
                centre, width = wiener[c] * seen[j, s], math.sqrt(wiener[c])
                shift = width * _truncated(centre.real / width)[1] if positive else 0.0
                mean[j, s] += share * (centre + shift)
                square[j, s] += share * (centre.real * (centre.real + shift) + centre.imag**2 + wiener[c])


def slab_posterior(
    seen: Array, snr: Array, log_weights: Array, classes: Array, half: float, positive: bool
) -> tuple[Array, Array, Array, Array]:
    """For entries that are on, `seen` in unit noise: the log-likelihood ratio against zero, the mean, the
    mean square, and the chance of each variance `snr`. `half` is 1/2 for real entries, and 1 for complex.
    """
    shares = np.empty((len(seen), len(snr)), np.float32)
    found = np.empty(len(seen)), np.zeros(seen.shape, seen.dtype), np.zeros(seen.shape), shares
    _weigh_slabs(seen, snr, log_weights, classes, half, positive, np.empty((3, len(snr))), found)
    return found


class SpikeAndSlab:
    """A `Denoiser` for a signal of about this `energy` in each column. The columns share their support.

    After each call, `probability` (entries) and `variance` (entries, signals) describe the posterior.
    """

    def __init__(self, support: Support, energy: float, positive: bool = False) -> None:
        self.support, self.powers, self.positive = support, energy * POWERS, positive
        steps = np.log(POWERS * max(support.expected, 1)) / np.log(4)
        self.counts = max(support.expected, 1) * np.exp(-(steps**2))[None]

    def denoise(self, seen: Array, variance: float) -> tuple[Array, float]:
        self.classes = self.support.classes(seen, variance)
        self.visible = self.powers * math.sqrt(seen.shape[1]) > VISIBLE * variance
        self.visible[-1] = True
        counts = self.counts[:, self.visible]
        pooled = counts.sum(axis=0) + UNSEEN
        weights = np.tile(pooled, (self.classes.max() + 1, 1))
        if len(counts) == len(weights) > 1:
            weights = counts + POOLED * weights / pooled.sum()
        log_weights = np.log(weights / weights.sum(axis=1, keepdims=True))
        half, unit = 1.0 if np.iscomplexobj(seen) else 0.5, math.sqrt(variance)
        evidence, mean, square, self.shares = slab_posterior(
            seen / unit, self.powers[self.visible] / variance, log_weights, self.classes, half, self.positive
        )
        self.probability = on = self.support.posterior(evidence)
        size = np.abs(mean) ** 2
        self.variance = variance * on[:, None] * (np.maximum(square - size, 0) + (1 - on[:, None]) * size)
        return unit * on[:, None] * mean, float(self.variance.mean()) / variance

    def learn(self) -> None:
        self.counts = np.zeros((self.classes.max() + 1, len(POWERS)))
        self.counts[:, self.visible] = np.transpose(
            [np.bincount(self.classes, self.probability * share) for share in self.shares.T]
        )
        self.support.learn()
