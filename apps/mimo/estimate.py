"""What every estimator returns for the ports and symbols that it takes together."""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from .pattern import Pattern


class Repairs(NamedTuple):
    """What the default method has learned about the receiver, and its check."""

    aside: Array  # (subcarrier,) true for junk
    steps: tuple[tuple[int, float], ...]  # from which tone on the phase is turned, and by how many radians
    antenna_gains: Array  # (port, antenna); NaN where no error was seen
    left_out: Array  # see `left_out_figures`
    late: bool = False  # whether the delays would lie nearer to zero a period earlier
    unsure: bool = False  # whether junk may be left


class Estimate(NamedTuple):
    channel: Array  # (port, symbol, antenna, subcarrier)
    noise: float  # variance
    parameters: Array  # (path, ...) as in a `Pattern` that is moving; NaN for what is not known
    gains: Array  # (port, path), in the first symbol
    by_paths: bool = True  # False where only delays are shared
    variance: Array | None = None  # of the channel's error
    repairs: Repairs | None = None

    def restored(self, scale: float, order: Array | slice) -> "Estimate":
        """For data that are `scale` times as large, with their tones in that `order`."""
        return self._replace(
            channel=self.channel[..., order] * scale,
            noise=self.noise * scale**2,
            gains=self.gains * scale,
            variance=None if self.variance is None else self.variance[..., order] * scale**2,
            repairs=self.repairs and self.repairs._replace(aside=self.repairs.aside[order]),
        )


def without_paths(pattern: Pattern, channel: Array, noise: float) -> Estimate:
    return Estimate(channel, noise, np.zeros((0, 2 + len(pattern.array_shape))), np.zeros((len(channel), 0)))


def nothing(pattern: Pattern) -> Estimate:
    """The default method's answer to pilots that are all zero."""
    zeros = np.zeros(pattern.observed.shape)
    repairs = Repairs(zeros[0, 0, 0] > 0, (), zeros[:, 0, :, 0] * np.nan, np.full(3, np.nan))
    return without_paths(pattern, zeros, 0.0)._replace(variance=zeros, repairs=repairs)
