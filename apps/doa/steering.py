"""Waves from sources at any distance, as an array that is not quite as drawn hears them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from sparsense.operators.base import squared
from sparsense.operators.checks import Array, InputError
from sparsense.recovery.wideband.atoms import Allowed, Shortlist
from sparsense.recovery.wideband.kernels import whitened_waves
from sparsense.recovery.wideband.steered import steered_response
from sparsense.recovery.wideband.whitening import Whitener, diffuse_coherence, real_product, sandwich

from .directions import DirectionSpace
from .fitting import unit_phasors

# Waves are sought up to so many times slower than stated, which is four times the usual error of scale.
REACH = 1.2
# No source is nearer than so many radii of the array, or so many metres.
NEAREST_RADII, NEAREST = 1.8, 0.5
# An array with a radius of more metres stands outdoors, where sources are far and each site has a delay of
# its own. It needs so many more sensors than dimensions to tell a curvature from those.
INDOORS, SPARE = 2.0, 6
# The mean and deviation of the prior on the curvature, as a share of the largest.
CURVATURE = 0.2, 0.3
# Where directions are whole, the deviation of the prior on their length, which stands for the array's scale.
LENGTH = 0.06
# The grid's step in radians, if the beam is wide, and the phase between its layers at the array's edge.
STEP, LAYER = 0.1, 2.0
# A grid of so many points is searched whole. Of a larger one, so many of the best by steered response are.
WHOLE_GRID, SHORTLIST = 700, 60
# They are compared at so many frequencies, or up to twice as many.
SEARCHED_BINS = 48
# For each so many sensors, the steered response skips one more frequency in turn.
MANY_SENSORS = 36
# Points of the grid times sensors.
MAX_GRID_ENTRIES = 1 << 25


class Wavefronts:
    """The parameters of a wave are a point of `space`, no further out than `reach`, and its curvature.

    The wavenumbers are ``bins * spacing``.
    """

    def __init__(self, space: DirectionSpace, bins: Array, spacing: float, reach: float = REACH) -> None:
        self.space = space
        self.bins = bins
        self.spacing = spacing
        self.reach = reach
        self.wavenumbers = (bins * spacing).astype(np.float32)
        self.cell = space.cell(bins.max() * spacing)
        self.size = space.rank + 1
        curved = len(space.local) >= (3 if space.radius < INDOORS else SPARE + space.rank)
        self.curvature = curved / max(NEAREST_RADII * space.radius, NEAREST)
        self.squares = np.sum(space.local**2, axis=1)

    def at_bins(self, bins: Array) -> "Wavefronts":
        """The same waves at other frequencies, which need not be whole bins."""
        return Wavefronts(self.space, bins, self.spacing, self.reach)

    def phases_apart(self) -> Array:
        """The distances (frequency, sensor, sensor) in radians of a wave."""
        local = self.space.local
        return self.wavenumbers[:, None, None] * np.linalg.norm(local[:, None] - local, axis=2)

    @cached_property
    def diffuse(self) -> Array:
        """The coherence (frequency, sensor, sensor) of diffuse sound."""
        return diffuse_coherence(self.phases_apart()).astype(np.float32)

    def _distances(self, parameters: Array) -> tuple[Array, Array]:
        """How much nearer than the centre each sensor is, and its distance over the centre's."""
        along = parameters[:, :-1] @ self.space.local.T
        curvature = parameters[:, -1:] * self.curvature
        ratio = np.sqrt(np.maximum(1 - 2 * curvature * along + curvature**2 * self.squares, 0.01))
        return (2 * along - curvature * self.squares) / (1 + ratio), ratio

    def paths(self, parameters: Array) -> Array:
        return self._distances(parameters)[0]

    def responses(self, parameters: Array, some: slice = slice(None)) -> Array:
        """(frequency, sensor, wave)."""
        return unit_phasors(self.wavenumbers[some, None, None] * self.paths(parameters).T.astype(np.float32))

    def with_slopes(self, parameters: Array) -> Array:
        """The paths and then their derivatives, (wave, 1 + parameter, sensor)."""
        paths, ratio = self._distances(parameters)
        terms = np.empty((len(paths), 1 + self.size, len(self.squares)))
        terms[:, 0] = paths
        terms[:, 1:-1] = self.space.local.T / ratio[:, None]
        terms[:, -1] = self.curvature * (paths**2 - self.squares) / (2 * ratio)
        return terms

    def grid(self, fineness: float = 1.0) -> Array:
        """Parameters that come within a fraction of a beam of every wave."""
        space = self.space
        step = min(STEP * (1.5 if space.rank == 3 else 1), 0.6 * self.cell) / fineness
        step /= 3 if space.dimensions == 1 else 1
        across = self.wavenumbers[-1] * space.radius
        layers = 1 + int(across * space.radius * self.curvature / 2 / LAYER)
        if space.grid_size(step / self.reach) * layers * len(space.local) > MAX_GRID_ENTRIES * fineness**2:
            raise InputError(
                f"the array is {across / np.pi:.0f} wavelengths wide, too many directions to search; check "
                "that positions are in metres, or lower the band"
            )
        points = space.grid(step, self.reach)
        if space.closed and 2 * LENGTH * across > LAYER:
            points = np.vstack([points * length for length in (1 - 1.5 * LENGTH, 1, 1 + 1.5 * LENGTH)])
        curvatures = (np.arange(layers) + CURVATURE[0]) / layers
        return np.c_[np.tile(points, (layers, 1)), curvatures.repeat(len(points))]

    @cached_property
    def search(self) -> tuple[Array, Array]:
        """The grid, and its paths."""
        grid = self.grid()
        return grid, np.asfortranarray(self.paths(grid), np.float32)

    def steered(self, matrices: Array, some: slice = slice(None)) -> Array:
        """The `steered_response` on the grid."""
        return steered_response(matrices, self.bins[some], self.spacing, self.search[1])


class WhitenedWavefronts:
    """`Wavefronts` as the atoms of the wideband fits."""

    def __init__(self, waves: Wavefronts, whiten: Whitener) -> None:
        self.waves = waves
        self.whiten = whiten
        self.wavenumbers = waves.bins * waves.spacing
        self.prior = np.r_[np.ones(waves.size - 1), CURVATURE[1] ** -2]
        self.searched = slice(None, None, max(1, len(waves.bins) // SEARCHED_BINS))

    def at(self, parameters: Array) -> tuple[Array, Array]:
        return whitened_waves(self.wavenumbers, self.waves.with_slopes(parameters), self.whiten.matrix)

    def listed(self, parameters: Array) -> Shortlist:
        atoms = real_product(
            self.whiten.matrix[self.searched], self.waves.responses(parameters, self.searched)
        )
        energies = squared(atoms).sum(axis=1) + 1e-20
        atoms *= 1 / np.sqrt(energies)[:, None]
        return Shortlist(parameters, self.searched, atoms, energies)

    @cached_property
    def whole(self) -> Shortlist | None:
        """The whole grid, if it is small."""
        grid = self.waves.search[0]
        return self.listed(grid) if len(grid) <= WHOLE_GRID else None

    def shortlist(self, matrices: Callable[[slice], Array], allowed: Allowed) -> Shortlist:
        if self.whole is not None:
            return self.whole
        some = slice(None, None, 1 + len(self.waves.squares) // MANY_SENSORS)
        matrix = self.whiten.matrix[some]
        unit = matrix / np.sqrt(np.sum(matrix**2, axis=(1, 2), keepdims=True) + 1e-20)
        response = self.waves.steered(sandwich(unit.mT, matrices(some)), some)
        response[~allowed(self.waves.search[0])] = -np.inf
        return self.listed(self.waves.search[0][np.argpartition(-response, SHORTLIST)[:SHORTLIST]])

    def precision(self, count: int) -> Array:
        return np.diag(np.tile(self.prior, count))

    def step(self, parameters: Array, gradient: Array, information: Array) -> Array:
        count, size = parameters.shape
        prior, pull = self.precision(count), np.zeros_like(parameters)
        pull[:, -1] = (CURVATURE[0] - parameters[:, -1]) * self.prior[-1]
        if self.waves.space.closed:
            length = _lengths(parameters)
            outward = np.c_[parameters[:, :-1] / length, np.zeros(count)]
            pull += outward * (1 - length) / LENGTH**2
            prior += block_diag(*(outward[:, :, None] * outward[:, None] / LENGTH**2))
        step = np.linalg.solve(information + prior, (gradient + pull).ravel()).reshape(count, size)
        moved = parameters + step / np.maximum(1, _lengths(step) / (self.waves.cell / 2))
        moved[:, :-1] /= np.maximum(1, _lengths(moved) / self.waves.reach)
        moved[:, -1] = np.minimum(np.maximum(moved[:, -1], 0), 1)
        return moved


def _lengths(parameters: Array) -> Array:
    return np.sqrt(np.vecdot(parameters[:, :-1], parameters[:, :-1]))[:, None]
