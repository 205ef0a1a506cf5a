"""The wavelet's phase: that under which the reflectivity is spikiest, if it is so by more than chance.

The evidence for a phase is the likelihood of the lasso's solution under a Laplace prior of unknown scale.
Dense reflectivity does not follow that prior, and would favour some phase by chance. So the evidence counts
only as far as the spikes predict left-out data.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from ..runtime import in_threads
from .broadband import spike_weights
from .segments import MODEL_ERROR, lasso, sample
from .stacking import Stack

# The constant phases that are tried, in degrees. The best is interpolated between them.
ANGLES = np.arange(-90, 90, 15)
# Evidence is clear from this Bayes factor on, which is the usual 5% level.
ODDS = 20.0
# The attenuations that are tried, in that which the spectra show. They understate it where noise hides the
# high frequencies.
ATTENUATIONS = 0.0, 1.0, 1.5


class Turn(NamedTuple):
    """The likeliest of some candidates for the wavelet, and its likeliest constant phase."""

    candidate: int
    angle: float  # degrees, from -90 to 90
    evidence: float  # the logarithm of the mean likelihood of all those tried


def likelihoods(stacked: Stack, factors: Array, angles: Array = ANGLES) -> Array:
    """Logarithms (candidate, angle) for the wavelet times `factors` (candidate, window, frequency), turned.

    They are relative to that of the first candidate at no angle.
    """
    given = sample(stacked)
    known, turns = given.known, np.exp(-1j * np.radians(angles)).astype(np.complex64)[:, None, None]

    def costs(factor: Array) -> Array:
        factor = factor[given.window, : known.shape[1]] + 1e-6
        # At one geometric mean, all candidates have the same Jacobian.
        mean = np.exp(np.average(np.log(np.abs(factor)), axis=1, weights=known + 1e-30, keepdims=True))
        spectra = (given.spectra * mean / factor).astype(np.complex64)
        return lasso(given._replace(spectra=spectra * turns), tapered=False)[1]

    cost = np.array(in_threads(costs, factors), float)
    # The traces of a window see the same reflectors, and so count as one.
    share = stacked.windows.filled / np.bincount(given.window)
    table = -np.log(cost + 0.1 * cost.mean() + 1e-300) @ (known.sum(axis=1) * share[given.window])
    return table - table[0, np.argmin(np.abs(angles))]


def is_clear(evidence: float, stacked: Stack) -> bool:
    """Whether this logarithm of a Bayes factor for the wavelet of `stacked` is beyond chance."""
    if evidence <= np.log(ODDS):
        return False
    return bool(evidence * np.average(spike_weights(stacked), weights=stacked.windows.filled) > np.log(ODDS))


def likeliest_wavelet(stacked: Stack, others: Array) -> int | None:
    """Which of the `others` (candidate, window, frequency) is clearly likelier than the stack's wavelet."""
    level = squared(stacked.wavelet)
    floor = MODEL_ERROR * level.max(axis=1, keepdims=True) + 1e-30
    factors = (others * stacked.wavelet.conj() + floor) / (level + floor)
    table = likelihoods(stacked, np.r_[np.ones_like(factors[:1]), factors], np.zeros(1))[1:, 0]
    best = int(np.argmax(table))
    return best if is_clear(table[best], stacked._replace(wavelet=others[best])) else None


def likeliest(table: Array) -> Turn:
    """Of some rows of the `likelihoods`."""
    row, column = divmod(int(np.argmax(table)), len(ANGLES))
    before, peak, after = table[row].take([column - 1, column, column + 1], mode="wrap")
    fraction = (after - before) / (2 * (2 * peak - before - after) + 1e-300)
    angle = ANGLES[column] + fraction * (ANGLES[1] - ANGLES[0]) if np.ptp(table) else 0.0
    return Turn(row, float(round(angle + 90) % 180 - 90), float(logsumexp(table) - np.log(table.size)))


class Dispersion(NamedTuple):
    """The phase of a causal pulse in Kolsky's model of attenuation, without a constant or a delay.

    The source's own high cut counts as one more radian of loss at the `reference` frequency.
    """

    attenuation: float  # 1 / Q
    reference: float  # in cycles for each sample; this frequency keeps its time

    def phase(self, times: Array, frequencies: Array) -> Array:
        """In radians (time, frequency), for echoes from those samples."""
        x = np.maximum(frequencies / self.reference, 1e-9)
        return (1 + 2 * self.attenuation * self.reference * times[:, None]) * x * np.log(x) - x + 1


def dispersions(stacked: Stack) -> list[Dispersion]:
    """Those that go with the loss of high frequencies from window to window, by spectral ratios."""
    f, level = stacked.windows.frequencies, squared(stacked.wavelet).astype(float) + 1e-9
    signal = (stacked.strength * level).mean(axis=0)
    known = (
        signal / (signal + stacked.noise.mean(axis=0) + 1e-3 * signal.max(axis=1)[:, None] + 1e-300)
    ) ** 2
    weights = known[1:] * known[:-1] + 1e-12
    centred = f - (weights @ f / weights.sum(axis=1))[:, None]
    slopes = np.sum(weights * centred * np.diff(np.log(level), axis=0), axis=1) / np.sum(
        weights * centred**2, axis=1
    )
    attenuation = max(-slopes.mean() / (2 * np.pi * stacked.windows.hop), 0)
    peak = level[0] ** 3 @ f / np.sum(level[0] ** 3)
    return [Dispersion(share * attenuation, max(peak, f[1])) for share in ATTENUATIONS]
