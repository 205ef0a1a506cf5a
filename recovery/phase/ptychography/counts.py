"""The statistics of the frames: the gain, the Poisson deviance and the background.

Amplitudes are (frame, ...), and negative where they are masked.
"""

import numpy as np
from scipy import fft, ndimage, special

from sparsense.operators.checks import Array

from .kernels import DAMPING

# The gain is measured on so many frames.
SAMPLED = 32
# A count that the model does not expect costs as if it had expected this share of one.
LEAST = 0.01


def photon_value(amplitudes: Array) -> float:
    """The intensity that one photon gives.

    In counts, that is the step between the lowest values. Otherwise it is the variance over the mean, from
    the far corner of each frame's autocorrelation, which a probe smaller than its window leaves to the noise.
    """
    some = amplitudes[:: 1 + len(amplitudes) // SAMPLED]
    values = np.maximum(some, 0).astype(float) ** 2
    if not values.any():
        return 0.0
    step = values[values > 0].min()
    low = values[(values > 0) & (values < 50.5 * step)] / step
    mean = values.mean(axis=0)
    # Of a camera's numbers, the darkest scatter by many steps.
    scatter = np.quantile(values.var(axis=0)[mean > 0] / mean[mean > 0], 0.1)
    if len(low) > values.size / 1000 and np.abs(low - np.rint(low)).max() < 0.01 and scatter < 3 * step:
        return float(step)
    values = np.where(some < 0, ndimage.uniform_filter(values, (1, 3, 3), mode="wrap") * 9 / 8, values)
    corner = np.outer(*(np.abs(fft.fftfreq(n)) > 0.4 for n in values.shape[1:]))
    noise, total = np.mean(np.abs(fft.fft2(values)[:, corner]) ** 2, axis=1), values.sum(axis=(1, 2))
    return float(np.median(noise[total > 0] / total[total > 0]))


def deviance(amplitudes: Array, model: Array, photon: float) -> float:
    """The Poisson deviance of the intensities `model`, for each pixel."""
    good = amplitudes >= 0
    counts = amplitudes[good].astype(float) ** 2 / photon
    expected = np.broadcast_to(model, good.shape)[good].astype(float) / photon + LEAST
    return float(2 * np.sum(special.kl_div(counts, expected)) / max(len(counts), 1))


def expected_deviance(amplitudes: Array, model: Array, photon: float) -> float:
    """The `deviance` that counting noise alone would give, were the `model` true."""
    means, counts = np.geomspace(1e-4, 30, 60), np.arange(100)[:, None]
    chance = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
    table = 2 * np.sum(chance * special.kl_div(counts, means + LEAST), axis=0)
    return float(np.mean(np.interp(model[amplitudes >= 0] / photon, means, table)))


def darkest(mean: Array) -> float:
    """The level of the darkest part of the `mean` frame, which no flat background exceeds."""
    return max(0.0, float(ndimage.uniform_filter(mean, max(3, min(mean.shape) // 8), mode="wrap").min()))


def better_background(amplitudes: Array, model: Array, background: float, photon: float) -> float:
    """A step of Fisher scoring on the flat `background` that `model` includes."""
    good = amplitudes >= 0
    weight = 1 / (model[good].astype(float) + DAMPING * photon)
    return max(0.0, background + float(weight @ (amplitudes[good] ** 2 - model[good]) / weight.sum()))
