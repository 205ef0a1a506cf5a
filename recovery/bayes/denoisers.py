"""Posterior means of entries that are seen in Gaussian noise."""

import numpy as np

from sparsense.operators.checks import Array

from ..runtime import kernel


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
        weights = np.exp(odds - odds.max())
        weights /= weights.sum()
        counts += weights
        for level in range(1, len(snr)):
            for e in range(entries):
                chance = weights[level] * lit[level, e]
                first[g, e] += chance * wiener[level]
                second[g, e] += chance * wiener[level] ** 2
                on += chance
    return first, second, counts, on
