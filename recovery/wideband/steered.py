"""The steered response of wideband covariances, looked up in the cross-correlations of pairs of sensors."""

from functools import cache

import numpy as np
from scipy import fft

from sparsense.operators.checks import Array

from ..runtime import leaf

# Samples of a cross-correlation in a period of the highest frequency.
OVERSAMPLING = 12
# More pairs than those of 32 sensors add time, and nothing that a search needs.
PAIRS = 496


@leaf
def _look_up(correlations: Array, first: Array, second: Array, lags: Array, total: Array) -> None:
    middle = np.float32(correlations.shape[1] // 2 + 0.5)
    for pair in range(len(first)):
        correlation, early, late = correlations[pair], lags[first[pair]], lags[second[pair]]
        for point in range(len(total)):
            total[point] += correlation[np.uint32(late[point] - early[point] + middle)]


@cache
def _pairs(sensors: int) -> Array:
    pairs = np.array(np.triu_indices(sensors, 1))
    return np.ascontiguousarray(pairs[:, np.random.default_rng(0).permutation(pairs.shape[1])[:PAIRS]])


def steered_response(matrices: Array, bins: Array, spacing: float, paths: Array) -> Array:
    """The sum of ``a^H Q a`` without its diagonal, for ``a = exp(1j * wavenumber * path)``.

    The `matrices` (bin, sensor, sensor) belong to the wavenumbers ``bins * spacing``, and the `paths` are
    (point, sensor).
    """
    sensors = paths.shape[1]
    first, second = _pairs(sensors)
    length = fft.next_fast_len(OVERSAMPLING * int(bins[-1]), real=True)
    lags = np.multiply(paths.T, spacing * length / (2 * np.pi), dtype=np.float32, order="C")
    reach = int(np.ptp(lags, axis=0).max()) + 2
    spectra = np.zeros((len(first), length // 2 + 1), np.complex64)
    spectra[:, bins] = matrices[:, first, second].T
    correlations = fft.irfft(spectra, length, norm="forward").take(
        np.arange(-reach, reach + 1), 1, mode="wrap"
    )
    total = np.zeros(len(paths), np.float32)
    _look_up(correlations, first, second, lags, total)
    return total * (sensors * (sensors - 1) / 2 / len(first))
