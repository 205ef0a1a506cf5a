"""Two descriptions of a channel, as dictionaries for the off-grid engine."""

from collections.abc import Iterator
from functools import reduce
from itertools import product

import numpy as np
from scipy import fft, ndimage
from scipy.special import gammaincinv

from sparsense.operators.checks import Array
from sparsense.recovery.offgrid.exponentials import Exponentials
from sparsense.recovery.offgrid.fitting import RESOLUTION, Solution
from sparsense.recovery.offgrid.pursuit import significant

from .pattern import OVERSAMPLING, Pattern, powers

# The chance that noise alone adds a path to a channel.
FALSE_PATH = 0.05
# Peaks weaker than this share of the strongest may be its side lobes, and wait for a later round.
SIDE_LOBE = 0.05
# Beside a known path, within a cluster's width, this many noise variances are enough for another.
NEAR = 4.5
# The width of a cluster to either side, in beams.
CLUSTER = 3
# New atoms in one round.
BATCH = 60
# Smoothed residual power above this many noise variances is diffuse signal.
DIFFUSE = 1.3


def _peaks(power: Array, least: Array | float, most: int) -> Array:
    """Indices (peak, axis) of the highest local maxima above `least`, on a periodic grid."""
    above = power > least
    if not above.any():
        return np.zeros((0, power.ndim), int)
    index = np.argwhere(above & (power > SIDE_LOBE * power[above].max()))
    height = power[tuple(index.T)]
    around = (index[:, None] + np.array(list(product((-1, 0, 1), repeat=power.ndim)))) % power.shape
    top = height >= power[tuple(around.T)].max(axis=0)
    return index[top][np.argsort(-height[top], kind="stable")[:most]]


class Paths:
    """Paths with a delay, a direction and one gain each. `values` are zero where not observed."""

    snapshots = 1

    def __init__(self, pattern: Pattern, values: Array, window: Array) -> None:
        self.pattern, self.values, self.window = pattern, values, window
        self.energy, self.rows = float(np.vdot(values, values).real), int(pattern.mask.sum())
        self.dimensions = 1 + len(pattern.array_shape)
        self.places = pattern.places[pattern.antennas]
        self.offsets = pattern.offsets[pattern.tones]
        self.cell = np.pi / np.array([np.ptp(self.offsets) + pattern.comb, *pattern.array_shape])
        self.beams = tuple(fft.next_fast_len(OVERSAMPLING * size) for size in pattern.array_shape)
        self.grid_step = np.array([*(2 * np.pi / np.array(self.beams)), pattern.delay_step])

    def factors(self, parameters: Array) -> tuple[Array, Array]:
        """Responses (antenna, path) and (tone, path) at the pilots."""
        across = powers(parameters[:, 1], np.arange(self.pattern.array_shape[0]))[self.places[:, 0]]
        if self.dimensions == 3:
            across = (
                across * powers(parameters[:, 2], np.arange(self.pattern.array_shape[1]))[self.places[:, 1]]
            )
        start = np.exp(-1j * self.offsets[0] * parameters[:, 0])
        return across, powers(-self.pattern.comb * parameters[:, 0], self.pattern.teeth) * start

    def _grams(self, across: Array, along: Array) -> Iterator[tuple[Array, Array]]:
        for antennas, tones in self.pattern.rectangles:
            yield across[antennas].conj().T @ across[antennas], along[tones].conj().T @ along[tones]

    def _correlate(self, across: Array, along: Array) -> Array:
        return np.einsum("ak,ak->k", across.conj(), self.values @ along.conj())[:, None]

    def moments(self, parameters: Array) -> tuple[Array, Array]:
        across, along = self.factors(parameters)
        return reduce(np.add, (a * t for a, t in self._grams(across, along))), self._correlate(across, along)

    def slopes(self, parameters: Array) -> tuple[Array, Array, Array]:
        across, along = self.factors(parameters)
        count, dimensions = len(parameters), self.dimensions
        # Derivatives are taken about the middle of the pilots, where they are orthogonal to their atom.
        turns = 1j * self.cell[1:] * (self.places - self.places.mean(axis=0))
        acrosses = [across, *(turn[:, None] * across for turn in turns.T)]
        alongs = [along, -1j * self.cell[0] * (self.offsets - self.offsets.mean())[:, None] * along]
        cross = np.zeros((dimensions, count, count), complex)
        second = np.zeros((dimensions, count, dimensions, count), complex)
        for a, t in self._grams(np.hstack(acrosses), np.hstack(alongs)):
            a, t = a.reshape(dimensions, count, dimensions, count), t.reshape(2, count, 2, count)
            for i in range(dimensions):  # parameter i has antenna block i; only the delay has tone block 1
                cross[i] += a[i, :, 0] * t[int(i == 0), :, 0]
                for j in range(dimensions):
                    second[i, :, j] += a[i, :, j] * t[int(i == 0), :, int(j == 0)]
        correlation = np.vstack([self._correlate(acrosses[i], alongs[i == 0]) for i in range(dimensions)])
        return cross.reshape(-1, count), second.reshape(dimensions * count, -1), correlation

    def move(self, parameters: Array, step: Array) -> Array:
        return parameters + step * self.cell

    def residual(self, solution: Solution) -> Array:
        across, along = self.factors(solution.parameters)
        return (self.values - (across * solution.amplitudes.T) @ along.T) * self.pattern.mask

    def spectrum(self, residual: Array) -> Array:
        """Correlations with the grid of (*beams, delays)."""
        spread = np.zeros((len(self.pattern.observed), len(self.window)), np.complex64)
        spread[self.pattern.antennas] = self.pattern.delay_spectrum(
            residual.astype(np.complex64), self.window
        )
        return fft.fftn(spread.reshape(*self.pattern.array_shape, -1), self.beams, range(len(self.beams)))

    def candidates(self, solution: Solution, noise: float) -> Array:
        power = np.abs(self.spectrum(self.residual(solution) / np.sqrt(self.rows * noise))) ** 2
        least = np.full(power.shape, significant(1, FALSE_PATH / power.size), np.float32)
        known = np.rint(np.roll(solution.parameters, -1, axis=1) / self.grid_step).astype(int)
        known[:, -1] -= self.window[0]
        reach = range(-int(CLUSTER * OVERSAMPLING), int(CLUSTER * OVERSAMPLING) + 1)
        beside = np.array([(*beam, 0) for beam in product(reach, repeat=len(self.beams))])
        least[tuple(((known[:, None] + beside) % power.shape).T)] = NEAR + np.log(len(beside) / len(reach))
        index = _peaks(power, least, BATCH)
        index[:, -1] += self.window[0]
        return np.roll(index * self.grid_step, 1, axis=1)

    def channel(self, solution: Solution, noise: float) -> Array:
        """The paths on the whole grid, and a Wiener estimate of the diffuse power that they leave."""
        pattern = self.pattern
        channel = pattern.synthesise(solution.parameters, solution.amplitudes[:, 0])
        if len(pattern.antennas) < 4 * CLUSTER or pattern.mask.all(axis=1).sum() < len(channel):
            return channel  # too few beams to average over, or ones that leak
        spectrum = self.spectrum(self.residual(solution) / np.sqrt(self.rows * noise))
        width = [CLUSTER * OVERSAMPLING] * len(self.beams) + [0.5]
        level = ndimage.gaussian_filter(np.abs(spectrum) ** 2, width, mode="wrap", truncate=2.5)
        spectrum *= np.maximum(0, 1 - DIFFUSE / np.maximum(level, 1e-9))
        beams = fft.ifftn(spectrum, axes=range(len(self.beams)))[tuple(map(slice, pattern.array_shape))]
        spread = np.zeros((len(channel), pattern.comb * pattern.length), np.complex64)
        spread[:, self.window] = beams.reshape(len(channel), -1)
        diffuse = fft.fft(spread).take(np.arange(channel.shape[1]) - pattern.tones[0], axis=1, mode="wrap")
        return channel + diffuse * (np.sqrt(self.rows * noise) / len(self.window))


class Delays(Exponentials):
    """Delays that all antennas share, with a free gain at each antenna. `values` have no gaps."""

    def __init__(self, pattern: Pattern, values: Array, window: Array) -> None:
        offsets = pattern.offsets[pattern.tones]
        super().__init__(-offsets[:, None], values.T, np.pi / (np.ptp(offsets) + pattern.comb))
        self.pattern, self.window = pattern, window

    def power(self, values: Array) -> Array:
        """The delay profile of `values` (tone, antenna), summed over the antennas."""
        return np.sum(np.abs(self.pattern.delay_spectrum(values.T, self.window)) ** 2, axis=0) / self.rows

    def least(self) -> float:
        return significant(self.snapshots, FALSE_PATH / len(self.window))

    def noise_ceiling(self) -> float:
        """From the quiet quarter of the delay profile, since many like paths leave no peak to start on."""
        taper = np.kaiser(self.pattern.teeth[-1] + 1, 5)[self.pattern.teeth, None]
        quiet = np.quantile(self.power(self.data * taper), 0.25) / np.mean(taper**2)
        scatter = 1 + 8 / np.sqrt(self.rows * self.snapshots)
        return (
            float(scatter * quiet / gammaincinv(self.snapshots, 0.25))
            + RESOLUTION * self.energy / self.data.size
        )

    def candidates(self, solution: Solution, noise: float) -> Array:
        # Beside a known delay, only the part of a new atom that is not yet spanned explains anything.
        spanned = self.pattern.delay_spectrum(self.atoms(solution.parameters).T, self.window)
        left = 1 - np.sum(spanned * (solution.inverse.T @ spanned).conj(), axis=0).real / self.rows
        gain = self.power(self.residual(solution)) / np.maximum(left, 1e-3)
        return (_peaks(gain, self.least() * noise, BATCH) + self.window[0]) * self.pattern.delay_step
