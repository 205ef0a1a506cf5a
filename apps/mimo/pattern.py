"""Where the pilots are, and which delays, beams and Doppler shifts they can tell apart."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wiener.comb import FINER, OVERSAMPLING, Comb
from sparsense.recovery.wiener.likelihood import powers

# Doppler bins beyond the two for each cell. Two symbols have few cells, and shifts far smaller than those.
SPARE_DOPPLERS = 4


@dataclass(frozen=True)
class Pattern:
    """The observed part of a (port, symbol, antenna, subcarrier) grid.

    A path has a gain at each port, and its parameters are phase steps in radians: from one subcarrier to the
    next (negated, so that they grow with delay); from one symbol to the next, if several have pilots; and
    from one antenna to the next along each axis of the array.
    """

    observed: Array
    array_shape: tuple[int, ...]
    offsets: Array  # each subcarrier's number, counted from the middle one
    times: Array  # each symbol's number, counted from the first

    def without_array(self) -> "Pattern":
        """The pattern in which each antenna is a port of its own, whose gains are free."""
        return replace(self, observed=antennas_as_ports(self.observed), array_shape=())

    def has_pilots(self, *axes: int) -> Array:
        """`observed`, reduced to those `axes`."""
        return np.asarray(self.observed.any(axis=tuple({0, 1, 2, 3} - set(axes))))

    @cached_property
    def used(self) -> tuple[Array, ...]:
        """Along each axis, the indices that have any pilot."""
        return tuple(np.flatnonzero(self.has_pilots(axis)) for axis in range(4))

    def at_pilots(self, values: Array) -> Array:
        """`values` on the `used` part of the grid, and zero where there is no pilot."""
        return np.where(self.mask, self._used_part(values), 0)

    def _used_part(self, values: Array) -> Array:
        for axis, index in reversed(list(enumerate(self.used))):
            values = values if len(index) == values.shape[axis] else values.take(index, axis)
        return values

    @cached_property
    def mask(self) -> Array:
        return self._used_part(self.observed)

    @property
    def antennas(self) -> Array:
        return self.used[2]

    @property
    def moving(self) -> bool:
        return len(self.used[1]) > 1

    @cached_property
    def comb(self) -> Comb:
        return Comb(self.offsets[self.used[3]])

    @cached_property
    def places(self) -> Array:
        """What a path's other parameters than the delay are multiplied with: (symbol, antenna, parameter)."""
        symbols, antennas = self.observed.shape[1:3]
        index = np.indices((symbols, *self.array_shape)).reshape(-1, symbols, antennas)
        index[0] = self.times[:, None]
        return np.moveaxis(index[0 if self.moving else 1 :], 0, -1)

    @cached_property
    def beams(self) -> tuple[int, ...]:
        return tuple(fft.next_fast_len(OVERSAMPLING * size) for size in self.array_shape)

    @cached_property
    def dopplers(self) -> Array:
        """The grid of Doppler shifts up to those that the usual gap between pilots confuses, in FFT order."""
        if not self.moving:
            return np.zeros(1)
        gaps = np.diff(self.times[self.used[1]])
        gap = np.quantile(gaps, 0.75, method="higher")
        count = OVERSAMPLING * round(gaps.sum() / gap + 1) + SPARE_DOPPLERS
        return 2 * np.pi * fft.fftfreq(count, gap)

    def delay_window(self, values: Array, earliest: float | None) -> Array:
        """The bins of the comb to search, for `values` at the pilots."""
        mask, comb = self.mask, self.comb
        if not self.array_shape or (mask == mask[:, :, :1]).all():
            return comb.window(values, comb.lobes(mask.reshape(-1, mask.shape[-1])), earliest)
        # Combs that are staggered across the array repeat a delay only in another direction.
        spread = np.zeros((self.observed.shape[2], FINER * comb.length), np.float32)
        spread[np.ix_(self.antennas, comb.teeth)] = mask[0].any(axis=0)
        lobes = squared(fft.fftn(spread.reshape(*self.array_shape, -1))).reshape(spread.shape).max(axis=0)
        return comb.window(values, np.sqrt(lobes / lobes[0]), earliest)

    def synthesise(self, parameters: Array, gains: Array) -> Array:
        """The channel on the whole grid of paths with `gains` (port, path)."""
        across = np.exp(1j * (self.places @ parameters[:, 1:].T)) * gains[:, None, None]
        channel = across.reshape(np.prod(across.shape[:3]), -1) @ powers(-parameters[:, 0], self.offsets).T
        return channel.reshape(*across.shape[:3], -1)


def antennas_as_ports(values: Array) -> Array:
    return values.swapaxes(1, 2).reshape(-1, values.shape[1], 1, values.shape[3])


def ports_as_antennas(values: Array, antennas: int) -> Array:
    """The inverse of `antennas_as_ports`."""
    return values.reshape(-1, antennas, values.shape[1], values.shape[3]).swapaxes(1, 2)


class Grid:
    """Plane waves on a grid (port, Doppler, *beams, delay) whose delays are the bins `window` of the comb."""

    def __init__(self, pattern: Pattern, window: Array) -> None:
        self.pattern, self.window = pattern, window
        self.shape = (len(pattern.dopplers), *pattern.beams, len(window))
        self.axes = tuple(range(2, 2 + len(pattern.beams)))
        self.turns = np.exp(1j * np.outer(pattern.times, pattern.dopplers)).astype(np.complex64)
        doppler = pattern.dopplers[1] if pattern.moving else 1
        self.step = np.array([doppler, *(2 * np.pi / size for size in pattern.beams), pattern.comb.step])
        self.first = 0 if pattern.moving else 1  # the first axis that a parameter stands for

    def position(self, parameters: Array) -> Array:
        """Where paths lie, in grid points and up to whole periods: (path, axis)."""
        index = np.zeros((len(parameters), len(self.shape)))
        index[:, self.first :] = np.roll(parameters, -1, axis=1) / self.step[self.first :]
        index[:, -1] -= self.window[0]
        return index

    def parameters(self, index: Array) -> Array:
        """The inverse of `position`, at grid points."""
        values = index * self.step
        values[:, 0] = self.pattern.dopplers[index[:, 0]]
        values[:, -1] += self.window[0] * self.step[-1]
        return np.roll(values[:, self.first :], 1, axis=1)

    def analyse(self, values: Array) -> Array:
        """The correlations of the waves with `values` at the pilots."""
        pattern = self.pattern
        x = pattern.comb.spectrum(values.astype(np.complex64), self.window)
        if pattern.moving:
            x = (self.turns[pattern.used[1]].conj().T @ x.reshape(*x.shape[:2], -1)).reshape(
                len(x), -1, *x.shape[2:]
            )
        if len(pattern.antennas) < pattern.observed.shape[2]:
            seen, x = x, np.zeros((*x.shape[:2], pattern.observed.shape[2], x.shape[3]), x.dtype)
            x[:, :, pattern.antennas] = seen
        x = x.reshape(*x.shape[:2], *pattern.array_shape, -1)
        return fft.fftn(x, pattern.beams, self.axes, overwrite_x=True) if self.axes else x

    def synthesise(self, gains: Array, everywhere: bool = False) -> Array:
        """The adjoint of `analyse`; or the same waves at all symbols, antennas and subcarriers."""
        pattern = self.pattern
        x = fft.ifftn(gains, axes=self.axes, norm="forward") if self.axes else gains
        x = x[(slice(None), slice(None), *map(slice, pattern.array_shape))]
        x = x.reshape(*x.shape[:2], -1, x.shape[-1])
        x = x if everywhere else x[:, :, pattern.antennas]
        if len(turns := self.turns if everywhere else self.turns[pattern.used[1]]) > 1:
            x = (turns @ x.reshape(*x.shape[:2], -1)).reshape(len(x), -1, *x.shape[2:])
        if everywhere:
            return pattern.comb.response(x, self.window, pattern.offsets)
        return pattern.comb.response(x, self.window) * pattern.mask
