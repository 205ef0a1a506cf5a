"""Maximum-likelihood directions: add a source where it explains most, then move all of them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import betainccinv

from sparsense.operators.checks import Array, InputError
from sparsense.recovery.offgrid.exponentials import Exponentials
from sparsense.recovery.offgrid.fitting import RESOLUTION, Solution, information, refine, solve

from .directions import OVERSHOOT, DirectionSpace

# The chance that noise alone adds a source.
FALSE_SOURCE = 0.003
# The first of several equal sources explains little, so the search goes this far past the best count.
LOOK_AHEAD = 3
# On a small array, side lobes of two sources can add up to the highest peak. So the search starts
# again from each peak that reaches RIVAL of it.
SMALL_ARRAY, STARTS, RIVAL = 32, 4, 0.6
# Responses to the search grid, in entries of 8 bytes.
MAX_GRID_ENTRIES = 1 << 27


class PlaneWaveDictionary(Exponentials):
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

    def turns(self, parameters: Array) -> Array:
        return self.cell * np.einsum("fmr,kdr->fmdk", self.positions, self.space.tangents(parameters))

    def move(self, parameters: Array, step: Array) -> Array:
        return self.space.move(parameters, self.cell * step, self.reach)

    def beams(self, points: Array) -> Array:
        """Conjugate responses (frequency, point, sensor) in single precision."""
        phase = points.astype(np.float32) @ self.positions.mT.astype(np.float32)
        beams = np.empty(phase.shape, np.complex64)
        np.cos(phase, out=beams.real)
        np.sin(-phase, out=beams.imag)
        return beams

    @cached_property
    def search(self) -> tuple[Array, Array]:
        points = self.space.grid(self.step)
        return points, self.beams(points)

    def candidates(self, solution: Solution, most: int = 1) -> Array:
        """The grid point that would explain most of the residual, and rivals elsewhere that come close."""
        points, beams = self.search
        residual = self.residual(solution)
        residual = (residual / (np.abs(residual).max() or 1)).astype(np.complex64)
        spanned = beams @ np.linalg.qr(self.atoms(solution.parameters))[0].astype(np.complex64)
        left = np.maximum(self.rows - np.sum(np.abs(spanned) ** 2, axis=2), 0.01 * self.rows)
        gain = np.sum(np.sum(np.abs(beams @ residual) ** 2, axis=2) / left, axis=0)
        chosen, least = [np.argmax(gain)], RIVAL * gain.max()
        while len(chosen) < most:
            gain[np.linalg.norm(points - points[chosen[-1]], axis=1) < 1.5 * self.cell] = 0
            if gain.max() <= least:
                break
            chosen.append(np.argmax(gain))
        return points[chosen]

    def residual_dof(self, count: int) -> float:
        """Complex degrees of freedom left in the residual of `count` sources."""
        return (self.rows - count) * self.looks - count * self.dimensions / 2

    def misfit(self, solution: Solution) -> float:
        return max(solution.misfit, RESOLUTION * self.energy)

    def polish(self, points: Array, steps: int = 100, gain: float = 1e-3) -> Solution:
        """Move all sources until a step gains under `gain` noise variances."""
        solution = solve(self, points)
        for _ in range(steps // 5):  # the noise estimate falls as the fit improves
            before, noise = solution.misfit, solution.misfit / max(self.residual_dof(len(points)), 1)
            solution = refine(self, solution, 5, gain * noise)
            if before - solution.misfit <= max(5 * gain * noise, RESOLUTION * self.energy):
                break
        return solution

    def covariance(self, solution: Solution, noise: float) -> Array:
        """The Cramer-Rao bound on each source's step, (source, d, d), in radians squared."""
        count = len(solution.parameters)
        if count == 0:
            return np.zeros((0, self.dimensions, self.dimensions))
        matrix = information(self, solution)[0]
        bound = np.linalg.inv(matrix + (1e-14 * matrix.max() + 1e-200) * np.eye(len(matrix)))
        return (
            np.einsum("akbk->kab", bound.reshape(self.dimensions, count, self.dimensions, count))
            * noise
            / 2
            * self.cell**2
        )


Needed = Callable[[PlaneWaveDictionary, int], float]


def chance_share(waves: PlaneWaveDictionary, count: int) -> float:
    """The share of the residual that source number `count` would explain if there were only noise."""
    directions = 2 * len(waves.search[0])
    return float(betainccinv(waves.looks, waves.residual_dof(count), FALSE_SOURCE / directions))


def _without_weakest(waves: PlaneWaveDictionary, solution: Solution) -> Solution:
    weakest = np.argmin(solution.evidence()[0].sum(axis=0))
    return waves.polish(np.delete(solution.parameters, weakest, axis=0), 40, 0.1)


def _grow(
    waves: PlaneWaveDictionary, first: Array, count: int | None, needed: Needed
) -> tuple[float, Solution]:
    """The best fit that starts from the source `first`, with its penalised log misfit."""
    most = max(k for k in range(waves.rows) if k == 0 or waves.residual_dof(k) >= 0.5)
    fits = [solve(waves, np.zeros((0, waves.space.rank)))]
    prices = [0.0]

    def best() -> int:
        return int(np.argmin(np.log([waves.misfit(fit) for fit in fits]) + np.cumsum(prices)))

    while len(fits) <= min(max(most, count or 0), (best() + LOOK_AHEAD if count is None else count + 1)):
        if waves.misfit(fits[-1]) <= 10 * RESOLUTION * waves.energy and len(fits) > (count or 0):
            break
        prices.append(0.0 if count is not None else -np.log1p(-min(needed(waves, len(fits)), 1 - 1e-15)))
        new = waves.candidates(fits[-1]) if len(fits) > 1 else first[None]
        fits.append(waves.polish(np.concatenate([fits[-1].parameters, new]), 25, 0.1))
    # An early source can sit between two true ones, and be left over once both are found.
    for k in range(len(fits) - 2, 0, -1):
        fewer = _without_weakest(waves, fits[k + 1])
        if fewer.misfit < 0.999 * fits[k].misfit:
            fits[k] = fewer
        elif k < (best() if count is None else count):
            break
    size = best() if count is None else count
    fits[size] = waves.polish(fits[size].parameters)
    while count is None and size > 1:  # with the fit converged, a helper may prove needless
        fewer = waves.polish(_without_weakest(waves, fits[size]).parameters)
        if np.log(waves.misfit(fewer) / waves.misfit(fits[size])) > prices[size]:
            break
        size -= 1
        fits[size] = fewer
    return np.log(waves.misfit(fits[size])) + sum(prices[: size + 1]), fits[size]


def find_sources(waves: PlaneWaveDictionary, count: int | None, needed: Needed = chance_share) -> Solution:
    """The best fit with `count` sources, or with as many as explain the share `needed` of what is left."""
    nothing = solve(waves, np.zeros((0, waves.space.rank)))
    firsts = waves.candidates(nothing, STARTS if waves.rows <= SMALL_ARRAY else 1)
    return refine(
        waves, min((_grow(waves, first, count, needed) for first in firsts), key=lambda fit: fit[0])[1], 2
    )
