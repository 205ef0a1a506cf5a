"""Forward selection of exponentials: add one where it explains most, move all, and count by the misfit.

Unlike `pursuit`, it needs no atom to stand out alone, and so suits few rows and atoms of like strength.
"""

from collections.abc import Callable

import numpy as np

from sparsense.operators.checks import Array

from .exponentials import Exponentials
from .fitting import RESOLUTION, Solution, refine, solve
from .pursuit import explained

# The first of several equal atoms explains little, so the search goes this far past the best count.
LOOK_AHEAD = 3
# Atoms are few if each has so many rows, and so stands out alone.
ROWS_EACH = 12


class GridSearch(Exponentials):
    """Exponentials whose next atom is sought on a grid. Each row of the data is seen `looks` times."""

    looks: float

    def best_addition(self, solution: Solution) -> Array:
        """The parameters (1, ...) of the grid point that would explain most of the residual."""
        raise NotImplementedError

    def gains(self, solution: Solution, beams: Array) -> Array:
        """What each of the conjugate atoms `beams` (..., point, row) would explain, up to a factor."""
        residual = self.residual(solution)
        residual = (residual / (np.abs(residual).max() or 1)).astype(beams.dtype)
        spanned = beams @ np.linalg.qr(self.atoms(solution.parameters))[0].astype(beams.dtype)
        left = np.maximum(self.rows - np.sum(np.abs(spanned) ** 2, axis=-1), 0.01 * self.rows)
        gain = np.sum(np.abs(beams @ residual) ** 2, axis=-1) / left
        return gain.reshape(-1, gain.shape[-1]).sum(axis=0)

    def residual_dof(self, count: int) -> float:
        """Complex degrees of freedom left in the residual of `count` atoms."""
        return (self.rows - count) * self.looks - count * self.dimensions / 2

    def misfit(self, solution: Solution) -> float:
        return max(solution.misfit, RESOLUTION * self.energy)

    def polish(self, parameters: Array, steps: int = 100, gain: float = 1e-3) -> Solution:
        """Move all atoms until a step gains under `gain` noise variances."""
        solution = solve(self, parameters)
        for _ in range(steps // 5):  # the noise estimate falls as the fit improves
            before, noise = solution.misfit, solution.misfit / max(self.residual_dof(len(parameters)), 1)
            solution = refine(self, solution, 5, gain * noise)
            if before - solution.misfit <= max(5 * gain * noise, RESOLUTION * self.energy):
                break
        return solution

    def without_weakest(self, solution: Solution) -> Solution:
        weakest = np.argmin(explained(solution))
        return self.polish(np.delete(solution.parameters, weakest, axis=0), 40, 0.1)


def grow(
    search: GridSearch,
    first: Array,
    count: int | None,
    needed: Callable[[int], float],
    ahead: int = LOOK_AHEAD,
    enough: float = 0.0,
) -> tuple[float, Solution]:
    """The best fit that starts from the atom `first`, with its penalised log misfit.

    Without a `count`, atom number k has to explain the share ``needed(k)`` of what the others leave.
    The search does not look `ahead` from few atoms that leave less than the share `enough` of the energy.
    """
    most = max(k for k in range(search.rows) if k == 0 or search.residual_dof(k) >= 0.5)
    fits, prices = [solve(search, first[:0])], [0.0]

    def best() -> int:
        return int(np.argmin(np.log([search.misfit(fit) for fit in fits]) + np.cumsum(prices)))

    def is_enough(size: int) -> bool:
        return ROWS_EACH * size <= search.rows and fits[size].misfit < enough * search.energy

    while len(fits) <= min(max(most, count or 0), (best() + ahead if count is None else count + 1)):
        if search.misfit(fits[-1]) <= 10 * RESOLUTION * search.energy and len(fits) > (count or 0):
            break
        if enough and count is None and best() < len(fits) - 1 and is_enough(best()):
            break
        prices.append(0.0 if count is not None else -np.log1p(-min(needed(len(fits)), 1 - 1e-15)))
        new = search.best_addition(fits[-1]) if len(fits) > 1 else first
        fits.append(search.polish(np.concatenate([fits[-1].parameters, new]), 25, 0.1))
    # An early atom can sit between two true ones, and be left over once both are found.
    for k in range(len(fits) - 2, 0, -1):
        fewer = search.without_weakest(fits[k + 1])
        if fewer.misfit < 0.999 * fits[k].misfit:
            fits[k] = fewer
        elif k < (best() if count is None else count):
            break
    size = best() if count is None else count
    fits[size] = search.polish(fits[size].parameters)
    while count is None and size > 1:  # with the fit converged, a helper may prove needless
        fewer = search.polish(search.without_weakest(fits[size]).parameters)
        if np.log(search.misfit(fewer) / search.misfit(fits[size])) > prices[size]:
            break
        size -= 1
        fits[size] = fewer
    return np.log(search.misfit(fits[size])) + sum(prices[: size + 1]), fits[size]
