"""Atoms with continuous parameters: joint refinement, and a pursuit that finds how many there are.

Amplitudes are eliminated (variable projection), so Gauss-Newton steps move the parameters alone.
Only inner products enter, and a family with structure can supply those cheaply.
Up to `refine`, data may have a leading axis of problems that share the parameters, such as frequencies.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import gammainccinv

from sparsense.operators.checks import Array

# Misfits are differences of energies, and mean nothing below this share of the data's.
RESOLUTION = 1e-13
# Keeps coinciding atoms solvable, relative to their energy.
JITTER = 1e-12
# The pursuit ends with a round that lowers the noise estimate by less than this share.
MAX_ROUNDS, PROGRESS = 60, 0.08
# A new atom's first ridge, as a share of its energy: it keeps one that lands beside another tame.
NEWCOMER = 1e-3
# In noise variances; see `refine`.
STIFFNESS = 2.0
# Further steps are cheap up to this many atoms, and worth it below this share of residual energy.
FEW, CLEAN = 12, 1e-3


class Family(Protocol):
    """Data of shape (rows, snapshots), and atoms that depend smoothly on `dimensions` parameters."""

    energy: float  # of the data
    rows: int
    snapshots: int
    dimensions: int

    def moments(self, parameters: Array) -> tuple[Array, Array]:
        """``A^H A`` and ``A^H data`` for the atoms A."""

    def slopes(self, parameters: Array) -> tuple[Array, Array, Array]:
        """``D^H A``, ``D^H D`` and ``D^H data``, where D holds the derivatives by each parameter in turn."""

    def move(self, parameters: Array, step: Array) -> Array:
        """The parameters after `step` (atoms, dimensions), whose unit is half a resolution cell."""


class Searchable(Family, Protocol):
    def candidates(self, solution: "Solution", noise: float) -> Array:
        """Parameters of new atoms that stand out in the residual, best first."""


class Solution(NamedTuple):
    parameters: Array  # (atoms, ...)
    ridge: Array  # noise variance over the prior variance of each amplitude; 0 for least squares
    inverse: Array  # of the atoms' Gram matrix with the ridge
    amplitudes: Array  # (atoms, snapshots)
    cost: float  # the misfit with the ridge's penalty

    @property
    def misfit(self) -> float:
        """The energy of the residual."""
        return max(0.0, self.cost - float(np.sum(self.ridge[:, None] * np.abs(self.amplitudes) ** 2)))

    def evidence(self) -> tuple[Array, Array]:
        """For each atom: the energy that it alone explains, and the part of its own that is left to it."""
        variance = np.linalg.diagonal(self.inverse).real
        own = np.maximum(1 / variance - self.ridge, JITTER / variance)
        return np.sum(np.abs(self.amplitudes) ** 2, axis=-1) / variance**2 / own, own

    def freedom(self, family: Family) -> float:
        """Complex degrees of freedom that the fit has used."""
        kept = np.sum(1 - self.ridge * np.linalg.diagonal(self.inverse).real)
        return float(kept * (family.snapshots + family.dimensions / 2))

    def noise(self, family: Family) -> float:
        """The variance of the noise, if the residual is nothing else."""
        size = family.rows * family.snapshots
        return max(self.misfit, RESOLUTION * family.energy) / max(size - self.freedom(family), 0.5)


class Exponentials:
    """The family of atoms ``exp(1j * positions @ parameters)``, for positions (rows, dimensions)."""

    def __init__(self, positions: Array, data: Array, cell: float) -> None:
        self.positions, self.data, self.cell = positions, data, cell
        self.energy = float(np.vdot(data, data).real)
        self.rows, self.snapshots = data.shape[-2:]
        self.dimensions = positions.shape[-1]

    def atoms(self, parameters: Array) -> Array:
        return np.exp(1j * (self.positions @ parameters.T))

    def turns(self, parameters: Array) -> Array:
        """The phase that a unit step adds to each row: (rows, dimensions, atoms or 1)."""
        return self.cell * (self.positions - self.positions.mean(axis=-2, keepdims=True))[..., None]

    def moments(self, parameters: Array) -> tuple[Array, Array]:
        atoms = self.atoms(parameters)
        return atoms.conj().mT @ atoms, atoms.conj().mT @ self.data

    def slopes(self, parameters: Array) -> tuple[Array, Array, Array]:
        atoms = self.atoms(parameters)
        slopes = (1j * self.turns(parameters) * atoms[..., None, :]).reshape(*atoms.shape[:-1], -1)
        adjoint = slopes.conj().mT
        return adjoint @ atoms, adjoint @ slopes, adjoint @ self.data

    def move(self, parameters: Array, step: Array) -> Array:
        return parameters + self.cell * step

    def residual(self, solution: Solution) -> Array:
        return self.data - self.atoms(solution.parameters) @ solution.amplitudes


def solve(family: Family, parameters: Array, ridge: Array | None = None) -> Solution:
    """The amplitudes for fixed `parameters`."""
    ridge = np.zeros(len(parameters)) if ridge is None else ridge
    gram, correlation = family.moments(parameters)
    gram = gram + np.diag(ridge)
    inverse = np.linalg.inv(gram + JITTER * gram * np.eye(len(ridge)))
    amplitudes = inverse @ correlation
    amplitudes += inverse @ (correlation - gram @ amplitudes)
    cost = family.energy - float(np.vdot(correlation, amplitudes).real)
    return Solution(parameters, ridge, inverse, amplitudes, cost)


def information(family: Family, solution: Solution) -> tuple[Array, Array]:
    """The Gauss-Newton matrix and the descent direction, parameter by parameter.

    The Cramer-Rao bound is the inverse of the matrix times half the noise variance.
    """
    cross, second, correlation = family.slopes(solution.parameters)
    x, blocks = solution.amplitudes, (family.dimensions, len(solution.parameters))
    projected = second - cross @ solution.inverse @ cross.conj().mT
    weight = (x.conj() @ x.mT).reshape(-1, 1, blocks[1], 1, blocks[1])
    matrix = (projected.reshape(-1, *blocks, *blocks) * weight).real.sum(axis=0)
    pull = x.conj()[..., None, :, :] * (correlation - cross @ x).reshape(*x.shape[:-2], *blocks, -1)
    return matrix.reshape(cross.shape[-2], -1), pull.real.sum(axis=-1).reshape(-1, cross.shape[-2]).sum(
        axis=0
    )


def refine(
    family: Family, solution: Solution, steps: int, tolerance: float = 0.0, stiffness: float = 0.0
) -> Solution:
    """Levenberg-Marquardt steps on all parameters, until one gains less than `tolerance` in energy.

    `stiffness`, an energy, holds back the atoms that explain little more than it.
    """
    damping, slack = 1e-6, 1e-2 * RESOLUTION * family.energy
    for _ in range(steps if len(solution.parameters) else 0):
        matrix, pull = information(family, solution)
        scale = matrix.diagonal() + JITTER * matrix.diagonal().max() + 1e-300
        for _ in range(6):
            step = np.linalg.solve(matrix + np.diag(damping * scale + stiffness), pull)
            step = step.reshape(family.dimensions, -1).T
            length = np.linalg.norm(step, axis=1, keepdims=True)
            trial = solve(
                family, family.move(solution.parameters, step / np.maximum(length, 1)), solution.ridge
            )
            if trial.cost <= solution.cost + slack:
                break
            damping = max(30 * damping, 0.03)
        else:
            break
        gain, solution, damping = solution.cost - trial.cost, trial, damping / 10
        if length.max() < 1e-10 or (tolerance > slack and gain < tolerance):
            break
    return solution


def significant(snapshots: int, chance: float) -> float:
    """The energy, in noise variances, that one atom takes from pure noise with probability `chance`."""
    return float(gammainccinv(snapshots, chance))


def prune(solution: Solution, least: float) -> Solution:
    """Drop, weakest first, atoms that explain less than the energy `least`."""
    while len(solution.parameters):
        weakest = int(np.argmin(explained := solution.evidence()[0]))
        if explained[weakest] >= least:
            break
        parameters, ridge, inverse, x, cost = solution
        rest = np.delete(np.arange(len(ridge)), weakest)
        share = inverse[rest, weakest, None] / inverse[weakest, weakest]
        cost += float(np.sum(np.abs(x[weakest]) ** 2) / inverse[weakest, weakest].real)
        inverse = inverse[rest].take(rest, axis=1) - share * inverse[weakest, rest]
        solution = Solution(parameters[rest], ridge[rest], inverse, x[rest] - share * x[weakest], cost)
    return solution


def likeliest_ridge(solution: Solution, noise: float) -> Array:
    """The priors under which the data are likeliest (sparse Bayesian learning). They shrink weak atoms."""
    explained, own = solution.evidence()
    chance = noise * solution.amplitudes.shape[1]
    return own * chance / np.maximum(explained - chance, 1e-3 * chance)


def pursue(family: Searchable, keep: float, most: int, ceiling: float = np.inf) -> Solution:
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
    solution = solve(family, np.zeros((0, family.dimensions)))

    def thorough() -> bool:
        return len(solution.parameters) <= FEW or solution.misfit < CLEAN * family.energy

    for _ in range(MAX_ROUNDS):
        noise, before = min(solution.noise(family), ceiling), solution.noise(family)
        new = family.candidates(solution, noise)[: most - len(solution.parameters)]
        if len(new) == 0:
            break
        ridge = np.append(likeliest_ridge(solution, noise), np.full(len(new), NEWCOMER * family.rows))
        solution = solve(family, np.concatenate([solution.parameters, new]), ridge)
        solution = refine(family, solution, 3 if thorough() else 1, noise, STIFFNESS * noise)
        solution = prune(solution, keep * min(solution.noise(family), ceiling))
        if (1 - PROGRESS) * before < solution.noise(family) <= ceiling:
            break
    for _ in range(3 if thorough() else 1):
        noise = min(solution.noise(family), ceiling)
        solution = solve(family, solution.parameters, likeliest_ridge(solution, noise))
        if thorough():
            solution = prune(refine(family, solution, 10, 0.1 * noise, STIFFNESS * noise), keep * noise)
    return solution
