"""The posterior of x under a model's prior, in the units of the operator and the data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from .linear import LinearStep
from .priors import SpikeAndSlab, Support
from .supports import ShakenSupport
from .vamp import vamp

DAMPING, EASING = 0.5, 1.025


class Posterior(NamedTuple):
    """Arrays are (signals, entries)."""

    mean: Array
    variance: Array
    probability: Array  # (entries,), of being non-zero
    noise: float  # its variance
    settled: bool


def posteriors(
    step: LinearStep, data: Array, support: Support, noise: float | None, positive: bool, start: Array | None
) -> Iterator[Posterior]:
    """Ever better ones, for `data` (signals, rows) with the `noise` of this deviation, if that is known."""
    unit = float(np.sqrt(np.mean(np.abs(data) ** 2)))
    Y = data.T.astype(np.result_type(data, np.float64)) / unit
    denoiser = SpikeAndSlab(support, step.rows / step.strength(), positive)
    scale = unit * (1.0 if step.scale is None else step.scale)
    easing = 1.0 if isinstance(support, ShakenSupport) else EASING
    guess = None if start is None else (start / np.where(scale > 0, scale, np.inf)).T
    for x, message, settled in vamp(step, Y, denoiser, DAMPING, noise and (noise / unit) ** 2, guess, easing):
        variance = denoiser.variance.T * scale**2
        yield Posterior(x.T * scale, variance, denoiser.probability, message.noise * unit**2, settled)
