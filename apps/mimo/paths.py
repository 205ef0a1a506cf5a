"""Paths with a delay, a direction and a Doppler shift, as a dictionary for the off-grid engine."""

from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.offgrid.fitting import Solution, solve
from sparsense.recovery.offgrid.pursuit import explained, pursue, significant
from sparsense.recovery.wiener.likelihood import powers, rectangles

from .pattern import Grid, Pattern

# The chance that noise alone adds a path to a channel.
FALSE_PATH = 0.05
# Peaks weaker than this share of the strongest may be its side lobes, and wait for a later round.
SIDE_LOBE = 0.05
# New atoms in one round.
BATCH = 60
# A path stays while noise would explain as much with this chance.
KEEP = 10 * FALSE_PATH
# The cost of a fit grows with the cube of the number of atoms.
MAX_ATOMS = 256
# The steps of more atoms than this are found in single precision, which is exact enough to -80 dB.
SINGLE = 32


def _peaks(power: Array, least: float, most: int) -> Array:
    """Indices (peak, axis) of the highest local maxima above `least`, on a periodic grid."""
    above = power > least
    if not above.any():
        return np.zeros((0, power.ndim), int)
    index = np.argwhere(above & (power > SIDE_LOBE * power[above].max()))
    steps = np.array(list(product(*((-1, 0, 1) if size > 1 else (0,) for size in power.shape))))
    height = power[tuple(index.T)]
    top = height >= power[tuple(((index[:, None] + steps) % power.shape).T)].max(axis=0)
    return index[top][np.argsort(-height[top], kind="stable")[:most]]


class Paths:
    """The atoms of a `Pattern`, and the `values` at its pilots.

    Ports with the same pilots are the engine's snapshots. Otherwise each is a problem of its own.
    """

    def __init__(self, pattern: Pattern, values: Array, window: Array) -> None:
        self.pattern, self.values, self.grid = pattern, values, Grid(pattern, window)
        self.ports, mask = len(values), pattern.mask.reshape(len(values), -1, values.shape[-1])
        self.alike = bool((mask == mask[0]).all())
        self.snapshots = self.ports if self.alike else 1
        self.rectangles = [rectangles(one) for one in mask[: self.ports // self.snapshots]]
        self.energy, self.rows = float(np.vdot(values, values).real), int(mask.sum()) // self.snapshots
        self.pilots = mask.sum() / self.ports  # at each port
        places = pattern.places[np.ix_(*pattern.used[1:3])]
        self.places = places.reshape(mask.shape[1], places.shape[-1])
        self.latest: tuple[Any, Any] = None, None  # parameters and their factors
        self.latest_moments: tuple[Any, Any] = None, None
        self.dimensions, self.offsets = 1 + places.shape[-1], pattern.comb.tones
        times = (
            [np.ptp(self.places[:, 0]) * (1 + 1 / (mask.shape[1] / len(pattern.antennas) - 1))]
            if pattern.moving
            else []
        )
        self.cell = np.pi / np.array(
            [np.ptp(self.offsets) + pattern.comb.spacing, *times, *pattern.array_shape]
        )

    def factors(self, parameters: Array) -> tuple[Array, Array]:
        """Responses (symbol x antenna, path) and (tone, path) at the pilots."""
        if parameters is not self.latest[0]:
            self.latest = parameters, self._factors(parameters)
        return self.latest[1]

    def _factors(self, parameters: Array) -> tuple[Array, Array]:
        across = np.ones((len(self.places), len(parameters)), complex)
        for place, phases in zip(self.places.T, parameters.T[1:], strict=True):
            across *= powers(phases, place)
        comb = self.pattern.comb
        start = np.exp(-1j * self.offsets[0] * parameters[:, 0])
        return across, powers(-comb.spacing * parameters[:, 0], comb.teeth) * start

    def by_port(self, amplitudes: Array) -> Array:
        """The engine's amplitudes as (port, path)."""
        return amplitudes.T if self.alike else amplitudes[..., 0]

    def correlate(self, across: Array, along: Array, values: Array) -> Array:
        """Of the atoms with `values` at the pilots, in the shape of the engine's amplitudes."""
        partial = (values.reshape(-1, len(along)) @ along.conj()).reshape(self.ports, *across.shape)
        correlation = np.einsum("pak,ak->pk", partial, across.conj())
        return correlation.T if self.alike else correlation[..., None]

    def at_pilots(self, across: Array, along: Array, amplitudes: Array) -> Array:
        weighted = (across * self.by_port(amplitudes)[:, None]).reshape(self.ports * len(across), -1)
        return (weighted @ along.T).reshape(self.values.shape) * self.pattern.mask

    def _products(self, across: Array, along: Array, combine: Callable[[Array, Array], Array]) -> Array:
        """The sum of `combine` of the two factors' Gram matrices over the pilots, for each problem."""
        sums = [
            reduce(np.add, (combine(_gram(across[rows]), _gram(along[tones])) for rows, tones in problem))
            for problem in self.rectangles
        ]
        return sums[0] if self.alike else np.array(sums)

    def moments(self, parameters: Array) -> tuple[Array, Array]:
        if parameters is not self.latest_moments[0]:
            across, along = self.factors(parameters)
            gram = self._products(across, along, np.multiply)
            self.latest_moments = parameters, (gram, self.correlate(across, along, self.values))
        return self.latest_moments[1]

    def slopes(self, parameters: Array) -> tuple[Array, Array, Array]:
        count, dimensions = len(parameters), self.dimensions
        kind = np.complex64 if count > SINGLE else np.complex128
        across, along = (factor.astype(kind) for factor in self.factors(parameters))
        # Derivatives are taken about the middle of the pilots, where they are orthogonal to their atom.
        turns = (1j * self.cell[1:] * (self.places - self.places.mean(axis=0))).astype(kind)
        acrosses = [across, *(turn[:, None] * across for turn in turns.T)]
        alongs = [
            along,
            (-1j * self.cell[0] * (self.offsets - self.offsets.mean())).astype(kind)[:, None] * along,
        ]

        def combine(a: Array, t: Array) -> Array:
            """Parameter i has block i of the first factor; only the delay has block 1 of the second."""
            a, t = a.reshape(dimensions, count, dimensions, count), t.reshape(2, count, 2, count)
            both = np.empty((dimensions, count, dimensions + 1, count), kind)
            for i, j in product(range(dimensions), range(dimensions + 1)):
                np.multiply(a[i, :, j % dimensions], t[int(i == 0), :, int(j == 0)], out=both[i, :, j])
            return both.reshape(dimensions * count, -1)

        both = self._products(np.hstack(acrosses), np.hstack(alongs), combine)
        values = self.values.astype(kind)
        correlations = [self.correlate(acrosses[i], alongs[i == 0], values) for i in range(dimensions)]
        return both[..., -count:], both[..., :-count], np.concatenate(correlations, axis=-2)

    def move(self, parameters: Array, step: Array) -> Array:
        return parameters + step * self.cell

    def crowded(self, parameters: Array, cells: Array | float) -> Array:
        """The paths that have another within so many resolution `cells`, in all their parameters at once."""
        near = np.ones((len(parameters),) * 2, bool)
        for phases, reach in zip(parameters.T % (2 * np.pi), 2 * self.cell * cells, strict=True):
            distance = np.abs(phases[:, None] - phases)
            near &= (distance < reach) | (distance > 2 * np.pi - reach)
        return near.sum(axis=1) > 1

    def residual(self, solution: Solution) -> Array:
        return self.values - self.at_pilots(*self.factors(solution.parameters), solution.amplitudes)

    def power(self, values: Array, noise: float) -> Array:
        """The periodogram of `values` in noise variances, summed over the ports."""
        return squared(self.grid.analyse(values / np.sqrt(self.pilots * noise))).sum(axis=0)

    @property
    def threshold(self) -> float:
        """What a new path must explain, in noise variances."""
        return significant(self.ports, FALSE_PATH / np.prod(self.grid.shape))

    def candidates(self, solution: Solution, noise: float) -> Array:
        power, grid = self.power(self.residual(solution), noise), self.grid
        if self.dimensions == 1 and self.alike:
            # Beside a known delay, only the part of a new atom that is not yet spanned explains anything.
            spanned = self.pattern.comb.spectrum(self.factors(solution.parameters)[1].T, grid.window)
            left = 1 - np.sum(spanned * (solution.inverse.T @ spanned).conj(), axis=0).real / self.rows
            power = power / np.maximum(left, 1e-3)
        return grid.parameters(_peaks(power, self.threshold, BATCH))


def _gram(atoms: Array) -> Array:
    if atoms.shape[1] <= SINGLE:
        return atoms.conj().T @ atoms
    half = get_blas_funcs("herk", (atoms,))(1, atoms.T).T  # the lower triangle, for half the work
    gram = half + half.conj().T
    np.fill_diagonal(gram, half.diagonal())
    return gram


def _with_likely_dopplers(paths: Paths, found: Solution) -> Solution:
    """Draw each Doppler shift towards the others', as far as it is uncertain (empirical Bayes)."""
    period = len(paths.pattern.dopplers) * paths.pattern.dopplers[1]
    shift = found.parameters[:, 1]
    if np.gcd.reduce(np.diff(np.unique(paths.places[:, 0]))) * period > np.pi * 1.99:
        shift = (shift + period / 2) % period - period / 2
    error = found.noise(paths) / (2 * explained(found) * paths.places[:, 0].var() + 1e-300)
    spreads = np.geomspace(error.min() / 100, period**2, 40)[:, None]
    weights = 1 / (spreads + error)
    means = np.sum(weights * shift, axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    best = np.argmax(np.sum(np.log(weights) - weights * (shift - means) ** 2, axis=1))
    parameters = found.parameters.copy()
    parameters[:, 1] = means[best] + (shift - means[best]) * spreads[best] * weights[best]
    return solve(paths, parameters, found.ridge)


def find_paths(paths: Paths, most: int, ceiling: float = np.inf) -> Solution:
    """The pursuit of at `most` so many paths, for a noise variance that is known not to exceed `ceiling`."""
    room = paths.pilots * (0.7 if paths.dimensions == 1 else 0.25)
    keep = significant(paths.ports, KEEP / np.prod(paths.grid.shape))
    found = pursue(paths, keep, max(1, min(most, int(room))), ceiling)
    return _with_likely_dopplers(paths, found) if paths.pattern.moving and len(found.ridge) else found
