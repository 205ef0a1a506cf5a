"""Off-grid matching pursuit, which finds the number of atoms by a test with a stated error rate."""

from typing import Protocol

import numpy as np
from scipy.special import gammainccinv

from sparsense.operators.checks import Array

from .fitting import Dictionary, Solution, refine, solve

# The pursuit ends with a round that lowers the noise estimate by less than this share.
MAX_ROUNDS, PROGRESS = 60, 0.08
# A new atom's first ridge, as a share of its energy: it keeps one that lands beside another tame.
NEWCOMER = 0.02
# In noise variances; see `refine`.
STIFFNESS = 2.0
# Further steps are cheap up to this many atoms, and worth it below this share of residual energy.
FEW, CLEAN = 12, 1e-3


class Searchable(Dictionary, Protocol):
    def candidates(self, solution: Solution, noise: float) -> Array:
        """Parameters of new atoms that stand out in the residual, best first."""


def significant(snapshots: int, chance: float) -> float:
    """The energy, in noise variances, that one atom takes from pure noise with probability `chance`."""
    return float(gammainccinv(snapshots, chance))


def explained(solution: Solution) -> Array:
    """The energy that each atom alone explains, in all problems together."""
    return np.atleast_2d(solution.evidence()[0]).sum(axis=0)


def prune(solution: Solution, least: float) -> Solution:
    """Drop, weakest first, atoms that explain less than the energy `least`."""
    while len(solution.parameters):
        weakest = int(np.argmin(energies := explained(solution)))
        if energies[weakest] >= least:
            break
        parameters, ridge, inverse, x, cost = solution
        rest = np.delete(np.arange(len(ridge)), weakest)
        row, dropped = inverse[..., weakest, None, :], x[..., weakest, None, :]
        pivot = row[..., weakest, None].real
        share = row[..., rest].conj().mT / pivot
        cost += float(np.sum(np.abs(dropped) ** 2 / pivot))
        inverse = inverse.take(rest, axis=-2).take(rest, axis=-1) - share * row[..., rest]
        solution = Solution(parameters[rest], ridge[rest], inverse, x[..., rest, :] - share * dropped, cost)
    return solution


def likeliest_ridge(solution: Solution, noise: float) -> Array:
    """The priors under which the data are likeliest (sparse Bayesian learning). They shrink weak atoms."""
    energy, own = (np.atleast_2d(part).mean(axis=0) for part in solution.evidence())
    chance = noise * solution.amplitudes.shape[-1]
    return own * chance / np.maximum(energy - chance, 1e-3 * chance)


def pursue(dictionary: Searchable, keep: float, most: int, ceiling: float = np.inf) -> Solution:
    """Add atoms a few at a time, moving and shrinking all of them, until little is left to add.

    Parameters
    ----------
    keep : float
        An atom stays while it explains this many noise variances.
    most : int
        The limit on atoms.
    ceiling : float
        What the noise variance is known not to exceed.
    """
    solution = solve(dictionary, np.zeros((0, dictionary.dimensions)))

    def thorough() -> bool:
        return len(solution.parameters) <= FEW or solution.misfit < CLEAN * dictionary.energy

    for _ in range(MAX_ROUNDS):
        noise, before = min(solution.noise(dictionary), ceiling), solution.noise(dictionary)
        new = dictionary.candidates(solution, noise)[: most - len(solution.parameters)]
        if len(new) == 0:
            break
        ridge = np.append(likeliest_ridge(solution, noise), np.full(len(new), NEWCOMER * dictionary.rows))
        solution = solve(dictionary, np.concatenate([solution.parameters, new]), ridge)
        solution = refine(dictionary, solution, 3 if thorough() else 1, noise, STIFFNESS * noise)
        solution = prune(solution, keep * min(solution.noise(dictionary), ceiling))
        if (1 - PROGRESS) * before < solution.noise(dictionary) <= ceiling:
            break
    for _ in range(3 if thorough() else 1):
        noise = min(solution.noise(dictionary), ceiling)
        solution = solve(dictionary, solution.parameters, likeliest_ridge(solution, noise))
        if thorough():
            solution = prune(refine(dictionary, solution, 10, 0.1 * noise, STIFFNESS * noise), keep * noise)
    return solution
