"""Message passing for groups of unequal power, of which few are active and each is sparse."""

import math
from collections import deque
from itertools import islice

import numpy as np

from sparsense.operators import Operator
from sparsense.operators.checks import Array

from ..loops import argmax
from ..runtime import kernel
from .linear import LinearStep
from .priors import VISIBLE
from .vamp import MAX_ITERATIONS, vamp

DAMPING = 0.7
# Groups may have any of these powers, relative to the data's; how many have which is learned.
LEVELS = 4.0 ** np.arange(-8, 2)


@kernel
def hierarchical_posterior(
    energy: Array, signals: int, snr: Array, log_prior: Array, share: float
) -> tuple[Array, Array, Array, float]:
    """Posterior under: a group is idle (level 0) or has a level, and then each entry is on by `share`.

    Returns the shrinkage of each entry and its mean square, the count at each level, and the entries on.
    """
    groups, entries = energy.shape
    first, second = np.zeros((groups, entries)), np.zeros((groups, entries))
    counts, on, odds, lit = np.zeros(len(snr)), 0.0, np.empty(len(snr)), np.empty((len(snr), entries))
    wiener, offset = snr / (1 + snr), np.log(share / (1 - share)) - signals * np.log1p(snr)
    for g in range(groups):
        odds[0] = log_prior[0]
        for level in range(1, len(snr)):
            total = log_prior[level] + entries * np.log(1 - share)
            for e in range(entries):
                logit = offset[level] + wiener[level] * energy[g, e]
                small = np.exp(-abs(logit))
                total += max(logit, 0.0) + np.log1p(small)
                lit[level, e] = (1.0 if logit > 0 else small) / (1 + small)
            odds[level] = total
        top, total = odds[argmax(odds)], 0.0
        for level in range(len(snr)):
            odds[level] = np.exp(odds[level] - top)
            total += odds[level]
        for level in range(len(snr)):
            odds[level] /= total
            counts[level] += odds[level]
        for level in range(1, len(snr)):
            for e in range(entries):
                chance = odds[level] * lit[level, e]
                first[g, e] += chance * wiener[level]
                second[g, e] += chance * wiener[level] ** 2
                on += chance
    return first, second, counts, on


class GroupDenoiser:
    """A `Denoiser` for `hierarchical_posterior`. `active` is the number of active groups, if known."""

    def __init__(self, rows: int, size: int, groups: int, active: int | None) -> None:
        self.groups, self.entries, self.counted = groups, size // groups, active is not None
        self.share = 1 - 1e-9 if self.entries == 1 else min(0.5, 3 / self.entries)
        self.busy = (
            min(0.5, rows / (4 * self.share * size)) if active is None else min(active / groups, 1 - 1e-9)
        )
        self.powers = np.append(0, LEVELS * rows / max(1.0, self.busy * self.share * size))
        self.mix = np.where((LEVELS > 0.1) & (LEVELS < 2), 1.0, 0.02)

    def denoise(self, seen: Array, variance: float) -> tuple[Array, float]:
        signals = seen.shape[1]
        self.energy = np.sum(np.abs(seen) ** 2, axis=1).reshape(self.groups, -1) / variance
        prior = np.append(1 - self.busy, self.busy * self.mix / self.mix.sum())
        first, second, self.counts, self.on = hierarchical_posterior(
            self.energy, signals, self.powers / variance, np.log(prior + 1e-300), self.share
        )
        self.visible = self.powers[1:] * math.sqrt(signals) > VISIBLE * variance
        return first.reshape(-1, 1) * seen, float(
            np.mean(first + (second - first**2) * self.energy / signals)
        )

    def learn(self) -> None:
        self.mix = (self.counts[1:] + 0.05) * self.visible + 1e-12
        if not self.counted:
            self.busy = min(max(self.counts[1:] @ self.visible, 0.5) / self.groups, 0.9)
        if self.share < 0.999:
            self.share = (self.on + 3) / (self.entries * (self.counts[1:].sum() + 1) + 3)


def group_powers(A: Operator, Y: Array, groups: int, outer: Array | None, active: int | None) -> Array:
    """The power of each entry over the noise's, by VAMP for `A` with unit columns and `Y` of unit power.

    `outer` is ``A A^H`` where that is affordable.
    """
    (rows, size), signals = A.shape, Y.shape[1]
    step = LinearStep(A, np.full(rows, size / rows)) if outer is None else LinearStep.from_outer(A, outer)
    denoiser = GroupDenoiser(rows, size, groups, active)
    (last,) = deque(islice(vamp(step, Y, denoiser, DAMPING), MAX_ITERATIONS), 1)
    return np.sum(np.abs(last.x) ** 2, axis=1) / (signals * last.message.noise)
