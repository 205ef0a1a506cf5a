"""Where the pilots are, and which delays and beams they can tell apart."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from sparsense.operators.checks import Array

# Peaks are sought on a grid this many times finer than the resolution.
OVERSAMPLING = 2
# A repeat of the pilot pattern's main lobe this strong cannot be told from it.
GRATING_LOBE = 0.6
# Shares of the unambiguous range: how early the strongest path may be, and how much earlier another.
EARLIEST, PRECURSOR = 0.3, 0.2


@dataclass(frozen=True)
class Pattern:
    """The observed part of an (antenna, subcarrier) grid.

    A path's parameters are its phase steps, in radians, from one subcarrier to the next (negated,
    so that they grow with delay) and from one antenna to the next along each axis of the array.
    """

    observed: Array  # bool (antenna, subcarrier)
    array_shape: tuple[int, ...]

    @cached_property
    def antennas(self) -> Array:
        return np.flatnonzero(self.observed.any(axis=1))

    @cached_property
    def tones(self) -> Array:
        return np.flatnonzero(self.observed.any(axis=0))

    @cached_property
    def mask(self) -> Array:
        """`observed` on the antennas and tones that have any pilot."""
        return self.observed[np.ix_(self.antennas, self.tones)]

    @cached_property
    def rectangles(self) -> list[tuple[Array, Array]]:
        """`mask` as groups of antennas, each with the tones that all of them observe."""
        groups: dict[bytes, list[int]] = {}
        for antenna, row in enumerate(self.mask):
            groups.setdefault(row.tobytes(), []).append(antenna)
        return [(np.array(members), np.flatnonzero(self.mask[members[0]])) for members in groups.values()]

    @cached_property
    def places(self) -> Array:
        """The index of every antenna along each axis of the array: (antenna, axis)."""
        return np.indices(self.array_shape).reshape(len(self.array_shape), -1).T

    @cached_property
    def offsets(self) -> Array:
        """Every subcarrier's number, counted from the middle one."""
        return np.arange(self.observed.shape[1]) - self.observed.shape[1] // 2

    @cached_property
    def comb(self) -> int:
        """The spacing of the coarsest comb that holds all pilots."""
        return int(np.gcd.reduce(self.tones - self.tones[0])) or self.observed.shape[1]

    @cached_property
    def teeth(self) -> Array:
        return (self.tones - self.tones[0]) // self.comb

    @cached_property
    def length(self) -> int:
        """Points of the delay grid in one period of the comb."""
        return fft.next_fast_len(OVERSAMPLING * (int(self.teeth[-1]) + 1))

    @cached_property
    def unambiguous(self) -> int:
        """Points of the delay grid up to the first grating lobe."""
        if self.mask.all():
            lobes = np.abs(fft.fft(np.bincount(self.teeth), 4 * self.length)) / len(self.teeth)
        else:  # staggered combs repeat a delay in another direction
            spread = np.zeros((len(self.observed), 4 * self.length), np.float32)
            spread[np.ix_(self.antennas, self.teeth)] = self.mask
            spectrum = np.abs(fft.fftn(spread.reshape(*self.array_shape, -1)))
            lobes = spectrum.reshape(spread.shape).max(axis=0) / self.mask.sum()
        beyond = np.logical_or.accumulate(lobes < GRATING_LOBE / 2) & (lobes > GRATING_LOBE)
        first = int(np.argmax(beyond))
        peak = first + int(np.argmax(np.diff(np.append(lobes[first:], 0)) < 0))
        return round(peak / 4) if beyond.any() and peak < 2 * self.length + 4 else self.length

    @property
    def delay_step(self) -> float:
        return 2 * np.pi / (self.comb * self.length)

    def delay_spectrum(self, values: Array, bins: Array) -> Array:
        """Correlations of `values` (..., tone) with the delays ``bins * delay_step``, up to a phase."""
        spread = np.zeros((*values.shape[:-1], self.length), values.dtype)
        spread[..., self.teeth] = values
        return fft.ifft(spread, norm="forward", overwrite_x=True).take(bins, axis=-1, mode="wrap")

    def delay_window(self, values: Array, earliest: float | None) -> Array:
        """The bins of the delay grid to search: from `earliest`, or from a little before the first path."""
        span = np.arange(self.unambiguous)
        if earliest is not None:
            return span + int(np.floor(earliest / self.delay_step))
        bins = span - int(EARLIEST * len(span))
        strongest = bins[np.argmax(np.sum(np.abs(self.delay_spectrum(values, bins)) ** 2, axis=0))]
        return span + min(strongest, 0) - int(PRECURSOR * len(span))

    def synthesise(self, parameters: Array, gains: Array) -> Array:
        """The channel (antenna, subcarrier) of paths."""
        across = np.exp(1j * self.places @ parameters[:, 1:].T)
        return (across * gains) @ powers(-parameters[:, 0], self.offsets).T


def powers(phases: Array, exponents: Array) -> Array:
    """``exp(1j * outer(exponents, phases))`` for whole, sorted exponents, from two small tables."""
    size = int(np.sqrt(exponents[-1] - exponents[0])) + 1
    coarse, fine = np.divmod(exponents - exponents[0], size)
    table = np.exp(
        1j * np.outer(np.append(np.arange(size), exponents[0] + size * np.arange(coarse[-1] + 1)), phases)
    )
    return table[fine] * table[size + coarse]
