"""Which groups of entries are active, where every group is sparse and several signals share the support.

Both estimators, `group_evidence` and `fit_covariance`, see ``Y = A X + noise`` with X of shape (groups,
entries, signals). They return, for each entry, the energy that it shows when all others are accounted for.
For an idle entry that is a Gamma(signals) variable, which `score` and `idle_law` turn into a test with a
known level.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from sparsense.operators.checks import Array


class Evidence(NamedTuple):
    energy: Array  # (groups, entries), in units of the interference and noise
    x: Array  # (groups, entries, signals), the posterior mean
    noise: float  # variance
    share: float  # of the entries of an active group that are non-zero
    iterations: int
    converged: bool


def _entry_score(energy: Array, signals: int, share: float) -> Array:
    # The test is tuned to an entry at the edge of detection; stronger ones are found anyway.
    snr = 6 / signals**0.7
    return np.logaddexp(
        math.log(max(1 - share, 1e-9)), math.log(share) + energy * snr / (1 + snr) - signals * math.log1p(snr)
    )


def score(energy: Array, signals: int, share: float) -> Array:
    """The log-likelihood ratio of each group, between weakly active and idle."""
    return _entry_score(energy, signals, share).sum(axis=1)


def idle_law(entries: int, signals: int, share: float) -> tuple[Array, Array]:
    """Rising values of `score`, and the chance that an idle group reaches each; by convolution."""
    edges = np.linspace(
        max(0, signals - 8 * math.sqrt(signals)), signals + 10 * math.sqrt(signals) + 40, 20_001
    )
    mass, values = (
        -np.diff(gammaincc(signals, edges)),
        _entry_score((edges[1:] + edges[:-1]) / 2, signals, share),
    )
    step = np.ptp(values) / 2000
    below, beyond = np.divmod((values - values[0]) / step, 1)
    law = np.bincount(below.astype(int), mass * (1 - beyond), 2002) + np.bincount(
        below.astype(int) + 1, mass * beyond, 2002
    )
    total = np.fft.irfft(np.fft.rfft(law, 2048 * entries) ** entries)
    tail = np.maximum.accumulate(np.cumsum(total[::-1]))[::-1].clip(1e-12, 1)
    return entries * values[0] + step * np.arange(len(tail)), tail
