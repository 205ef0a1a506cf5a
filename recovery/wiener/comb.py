"""The tones that carry pilots, and the delays that they can tell apart."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from .likelihood import rectangles

# Peaks are sought on a grid this many times finer than the resolution.
OVERSAMPLING = 2
# A repeat of the pilot pattern's main lobe this strong cannot be told from it.
GRATING_LOBE = 0.6
# The pattern's own spectrum is looked at on a grid this many times finer still.
FINER = 4
# Shares of the unambiguous range: how early the strongest path may be, and how much earlier another.
EARLIEST, PRECURSOR = 0.3, 0.2
# The flank of a path in resolution cells, and at most as a share of the range.
FLANK, WIDEST = 6, 0.4


@dataclass(frozen=True)
class Comb:
    """Whole, rising tone numbers. Delays are in radians for each tone, or in bins of `step`."""

    tones: Array
    finer: int = 1  # than the usual grid

    @cached_property
    def spacing(self) -> int:
        """That of the coarsest comb that holds all tones."""
        return int(np.gcd.reduce(self.tones - self.tones[0])) or 1

    @cached_property
    def teeth(self) -> Array:
        return (self.tones - self.tones[0]) // self.spacing

    @cached_property
    def length(self) -> int:
        """Bins in one period of the comb."""
        return fft.next_fast_len(self.finer * OVERSAMPLING * (int(self.teeth[-1]) + 1))

    @property
    def step(self) -> float:
        return 2 * np.pi / (self.spacing * self.length)

    def spectrum(self, values: Array, bins: Array) -> Array:
        """Correlations of `values` (..., tone) with the delays of `bins`, from the first tone on."""
        spread = np.zeros((*values.shape[:-1], self.length), values.dtype)
        spread[..., self.teeth] = values
        return fft.ifft(spread, norm="forward", overwrite_x=True).take(bins, axis=-1, mode="wrap")

    def response(self, gains: Array, bins: Array, tones: Array | None = None) -> Array:
        """The adjoint of `spectrum`; or the same sum at other `tones`."""
        length = self.length * (1 if tones is None else self.spacing)
        spread = np.zeros((*gains.shape[:-1], length), gains.dtype)
        spread[..., bins % length] = gains
        places = self.teeth if tones is None else tones - self.tones[0]
        return fft.fft(spread, overwrite_x=True).take(places, axis=-1, mode="wrap")

    def lobes(self, mask: Array) -> Array:
        """How alike two delays look to the rows of `mask` (row, tone), each on its own, by their distance."""
        power = np.zeros(FINER * self.length)
        for rows, tones in rectangles(mask):
            power += len(rows) * squared(fft.fft(np.bincount(self.teeth[tones]), len(power)))
        return np.sqrt(power / power[0])

    def window(self, values: Array, lobes: Array, earliest: float | None) -> Array:
        """The bins up to the first grating lobe: from `earliest`, or from a little before the first path."""
        beyond = np.logical_or.accumulate(lobes < GRATING_LOBE / 2) & (lobes > GRATING_LOBE)
        first = int(np.argmax(beyond))
        peak = first + int(np.argmax(np.diff(np.append(lobes[first:], 0)) < 0))
        repeats = beyond.any() and peak < FINER * (self.length / 2 + 1)
        span = np.arange(round(peak / FINER) if repeats else self.length)
        if earliest is not None:
            return span + int(np.floor(earliest / self.step))
        bins = span - int(EARLIEST * len(span))
        power = squared(self.spectrum(values.reshape(-1, len(self.tones)), bins)).sum(axis=0)
        strongest = bins[np.argmax(power)]
        start = min(strongest, 0) - int(PRECURSOR * len(span))
        # A short period is widened for the flank of the strongest path, which the filters have broadened.
        return span + min(start, strongest - min(FLANK * OVERSAMPLING, int(WIDEST * len(span))))
