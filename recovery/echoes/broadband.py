"""Dense reflectivity: spikes as far as they predict left-out data, and a Wiener filter for the rest."""

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from ..runtime import spans
from .segments import lasso, sample, segments
from .stacking import GROUP, Stack

# The share of the band, from below, whose spikes must predict the rest of it.
KEPT = 0.6
# Spikes with less weight than this are not worth finding. Chance gives it to dense reflectivity.
SLIGHT = 0.3


def spike_weights(stacked: Stack) -> Array:
    """From 0 to 1 for each window: the regression of the top of the band on what spikes predict of it."""
    given = sample(stacked)
    known = np.cumsum(given.known, axis=1)
    kept = known < KEPT * known[:, -1:]
    predicted = lasso(given._replace(snr=given.snr * kept))[0]
    product, power = (
        ndimage.gaussian_filter1d(np.bincount(given.window, np.sum(x * given.known * ~kept, axis=1)), 1.5)
        for x in ((given.spectra * predicted.conj()).real, squared(predicted))
    )
    slope = product / (power + 1e-30)
    return np.where(slope > SLIGHT, np.minimum(slope, 1), 0).astype(np.float32)


def broadband(stacked: Stack) -> Array:
    """The best estimate (trace, time) of the reflectivity."""
    weights = spike_weights(stacked)

    def solve(rows: slice) -> Array:
        numbers = np.arange(rows.start, rows.stop)
        spectra = stacked.spectra[rows] * stacked.gain[numbers // GROUP] * (1 - weights[:, None])
        row, window = np.nonzero(np.broadcast_to(weights, spectra.shape[:2]))
        given = segments(stacked, numbers[row], window)
        spikes = lasso(given)[0] * (given.scale * weights[window, None])
        spectra[row, window, : spikes.shape[1]] += spikes
        return stacked.windows.traces(spectra)

    return np.concatenate([solve(rows) for rows in spans(len(stacked.spectra), 32)])


def relative_impedance(reflectivity: Array, lowest: float) -> Array:
    """Twice the integral of `reflectivity`, without the frequencies under `lowest` cycles for each sample."""
    size = fft.next_fast_len(reflectivity.shape[1] + min(round(2 / lowest), reflectivity.shape[1]), real=True)
    f = fft.rfftfreq(size)
    response = 2 * f**3 / (2j * np.pi * (f**4 + lowest**4))
    return fft.irfft(fft.rfft(reflectivity, size) * response.astype(np.complex64), size)[
        :, : reflectivity.shape[1]
    ]
