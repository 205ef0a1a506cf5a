"""Maximum-likelihood directions: add a source where it explains most, then move all of them."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial

import numpy as np
from scipy.special import betainccinv

from sparsense.operators.checks import Array, InputError
from sparsense.recovery.offgrid.fitting import Solution, cramer_rao, refine, solve
from sparsense.recovery.offgrid.forward import GridSearch, grow

from .directions import OVERSHOOT, DirectionSpace

# The chance that noise alone adds a source.
FALSE_SOURCE = 0.003
# On a small array, side lobes of two sources can add up to the highest peak. So the search starts
# again from each peak that reaches RIVAL of it.
SMALL_ARRAY, STARTS, RIVAL = 32, 4, 0.6
# Responses to the search grid, in entries of 8 bytes.
MAX_GRID_ENTRIES = 1 << 27


def unit_phasors(phase: Array) -> Array:
    """``exp(1j * phase)`` in single precision."""
    values = np.empty(phase.shape, np.complex64)
    np.cos(phase, out=values.real)
    np.sin(phase, out=values.imag)
    return values


class PlaneWaveDictionary(GridSearch):
    """Plane waves in `data` (frequency, sensor, column). The columns may be a factor of more `snapshots`."""

    def __init__(
        self,
        space: DirectionSpace,
        wavenumbers: Array,
        data: Array,
        snapshots: float,
        energy: float | None = None,
    ) -> None:
        super().__init__(wavenumbers[:, None, None] * space.local, data, space.cell(wavenumbers.max()))
        self.space, self.dimensions, self.looks = space, space.dimensions, snapshots * len(data)
        self.wavenumbers = wavenumbers
        self.energy = energy or self.energy
        self.step = min(0.2, 0.6 * self.cell)
        # Past the horizon lies the opposite one's alias, if the sensors are half a wavelength apart.
        self.reach = 1.0 if space.rank == 1 else OVERSHOOT
        if space.grid_size(self.step) * len(data) * self.rows > MAX_GRID_ENTRIES:
            raise InputError(
                f"the array is {wavenumbers.max() * space.radius / np.pi:.0f} wavelengths wide, too "
                "many directions to "
                "search; check that positions are in metres, or lower the frequency"
            )

    def with_data(self, data: Array, snapshots: float) -> "PlaneWaveDictionary":
        """The same array and search grid for other `data`."""
        other = copy(self)
        other.search = self.search
        other.data, other.snapshots, other.looks = data, data.shape[-1], snapshots * len(data)
        other.energy = float(np.vdot(data, data).real)
        return other

    def turns(self, parameters: Array) -> Array:
        return self.cell * np.einsum("fmr,kdr->fmdk", self.positions, self.space.tangents(parameters))

    def move(self, parameters: Array, step: Array) -> Array:
        return self.space.move(parameters, self.cell * step, self.reach)

    def beams(self, points: Array) -> Array:
        """Conjugate responses (frequency, point, sensor) in single precision."""
        phase = points.astype(np.float32) @ self.positions.mT.astype(np.float32)
        return unit_phasors(-phase)

    @cached_property
    def search(self) -> tuple[Array, Array]:
        points = self.space.grid(self.step)
        return points, self.beams(points)

    def candidates(self, solution: Solution, most: int = 1) -> Array:
        """The grid point that would explain most of the residual, and rivals elsewhere that come close."""
        points, beams = self.search
        gain = self.gains(solution, beams)
        chosen, least = [np.argmax(gain)], RIVAL * gain.max()
        while len(chosen) < most:
            gain[np.linalg.norm(points - points[chosen[-1]], axis=1) < 1.5 * self.cell] = 0
            if gain.max() <= least:
                break
            chosen.append(np.argmax(gain))
        return points[chosen]

    def best_addition(self, solution: Solution) -> Array:
        return self.candidates(solution)

    def covariance(self, solution: Solution, noise: float) -> Array:
        """The Cramer-Rao bound on each source's step, (source, d, d), in radians squared."""
        return cramer_rao(self, solution, noise) * self.cell**2


Needed = Callable[[PlaneWaveDictionary, int], float]


def chance_share(waves: PlaneWaveDictionary, count: int) -> float:
    """The share of the residual that source number `count` would explain if there were only noise."""
    directions = 2 * len(waves.search[0])
    return float(betainccinv(waves.looks, waves.residual_dof(count), FALSE_SOURCE / directions))


def find_sources(
    waves: PlaneWaveDictionary, count: int | None, needed: Needed = chance_share, enough: float = 0.0
) -> Solution:
    """The best fit with `count` sources, or with as many as explain the share `needed` of what is left."""
    nothing = solve(waves, np.zeros((0, waves.space.rank)))
    firsts = waves.candidates(nothing, STARTS if waves.rows <= SMALL_ARRAY else 1)
    fits = [grow(waves, first[None], count, partial(needed, waves), enough=enough) for first in firsts]
    return refine(waves, min(fits, key=lambda fit: fit[0])[1], 2)
