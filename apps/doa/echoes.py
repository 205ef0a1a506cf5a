"""What tells a reflection from a source of its own."""

import numpy as np
from scipy import fft

from sparsense.operators.checks import Array
from sparsense.recovery.wideband.covariance import CovarianceFit, CovarianceModel

from .directions import DirectionSpace

# Delays are sought between these shares of a frame: shorter ones are an error of direction, and the window
# hides longer ones.
DELAYS = 0.01, 0.45
# A wave of under a third of another's power may be that one's distortion. Their correlation without a delay
# counts by this much.
PROMPT = 0.5


def echo_correlations(model: CovarianceModel, fit: CovarianceFit, bins: Array) -> Array:
    """How well each wave correlates with an earlier one of at least half its power.

    What it shows at negative delays, where no echo can be, is chance and is taken off.
    """
    count = fft.next_fast_len(4 * len(bins))
    delay = np.arange(count) / count
    sought = np.flatnonzero((delay >= DELAYS[0]) & (delay < DELAYS[1]))
    turn = 2 * np.pi * delay[sought, None, None]
    window = (
        (1 - turn / (2 * np.pi)) * (2 + np.cos(turn)) + 1.5 / np.pi * np.sin(turn)
    ) / 3  # Hann's overlap
    correlation, share = model.correlations(fit, bins, count), fit.mean_shares()
    excess = (
        np.max(correlation[sought] / window.clip(0.5), axis=0) ** 2 - correlation[-sought].max(axis=0) ** 2
    )
    prompt = correlation[np.minimum(delay, 1 - delay) < DELAYS[0]].max(axis=0)
    echo = np.sqrt(excess.clip(0)) * (2 * share >= share[:, None])
    return np.maximum(echo, PROMPT * prompt * (share >= 3 * share[:, None])).max(axis=1)


def same_azimuth(space: DirectionSpace, first: Array, second: Array, within: float) -> Array:
    """Which pairs of points share an azimuth, as a source and its echo from a floor, table or ceiling do."""
    if space.dimensions < 2 or (not space.closed and abs(space.side[2]) < 0.9):
        return np.zeros((len(first), len(second)), bool)  # the array does not see whole azimuths
    one, other = (points @ space.basis[:, :2] @ [1, 1j] for points in (first, second))
    return np.abs(np.angle(one[:, None] * other.conj())) < within
