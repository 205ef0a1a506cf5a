"""Least squares on atoms with continuous parameters, by variable projection (Golub and Pereyra).

Amplitudes are eliminated, so Gauss-Newton steps move the parameters alone.
Only inner products enter, and a dictionary with structure can supply those cheaply.
Data may have a leading axis of problems that share the parameters, such as frequencies.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dposv, zpotrf, zpotri

from sparsense.operators.checks import Array

# Misfits are differences of energies, and mean nothing below this share of the data's.
RESOLUTION = 1e-13
# Keeps coinciding atoms solvable, relative to their energy.
JITTER = 1e-12


class Dictionary(Protocol):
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

    def degrees_of_freedom(self, dictionary: Dictionary) -> float:
        """Complex degrees of freedom that the fit has used."""
        kept = np.atleast_2d(1 - self.ridge * np.linalg.diagonal(self.inverse).real)
        return float(kept.sum() * (dictionary.snapshots + dictionary.dimensions / 2 / len(kept)))

    def noise(self, dictionary: Dictionary) -> float:
        """The variance of the noise, if the residual is nothing else."""
        size = dictionary.rows * dictionary.snapshots
        return max(self.misfit, RESOLUTION * dictionary.energy) / max(
            size - self.degrees_of_freedom(dictionary), 0.5
        )


def _inverse(matrix: Array) -> Array:
    """Of Hermitian matrices; by Cholesky's factor where that is worth its overhead."""
    if matrix.ndim == 2 and len(matrix) > 32 and np.iscomplexobj(matrix):
        factor, failed = zpotrf(matrix, lower=True)
        if not failed:
            half = zpotri(factor, lower=True, overwrite_c=True)[0]
            return half + np.tril(half, -1).conj().T
    return np.linalg.inv(matrix)


def _solved(matrix: Array, vector: Array) -> Array:
    """For a symmetric `matrix`; by Cholesky's factor if it is large, and rounding has left it definite."""
    if len(matrix) > 64:
        _, solution, failed = dposv(matrix.T, vector)
        if not failed:
            return solution
    return np.linalg.solve(matrix, vector)


def solve(dictionary: Dictionary, parameters: Array, ridge: Array | None = None) -> Solution:
    """The amplitudes for fixed `parameters`."""
    ridge = np.zeros(len(parameters)) if ridge is None else ridge
    gram, correlation = dictionary.moments(parameters)
    gram = gram + np.diag(ridge)
    inverse = _inverse(gram + JITTER * gram * np.eye(len(ridge)))
    amplitudes = inverse @ correlation
    amplitudes += inverse @ (correlation - gram @ amplitudes)
    cost = dictionary.energy - float(np.vdot(correlation, amplitudes).real)
    return Solution(parameters, ridge, inverse, amplitudes, cost)


def information(dictionary: Dictionary, solution: Solution) -> tuple[Array, Array]:
    """The Gauss-Newton matrix and the descent direction, parameter by parameter."""
    cross, second, correlation = dictionary.slopes(solution.parameters)
    x, blocks = solution.amplitudes.astype(cross.dtype), (dictionary.dimensions, len(solution.parameters))
    projected = second - cross @ solution.inverse.astype(cross.dtype) @ cross.conj().mT
    weight = (x.conj() @ x.mT).reshape(-1, 1, blocks[1], 1, blocks[1])
    matrix = (projected.reshape(-1, *blocks, *blocks) * weight).real.sum(axis=0, dtype=float)
    gradient = x.conj()[..., None, :, :] * (correlation - cross @ x).reshape(*x.shape[:-2], *blocks, -1)
    return matrix.reshape(cross.shape[-2], -1), gradient.real.sum(axis=-1).reshape(-1, cross.shape[-2]).sum(
        axis=0
    )


def cramer_rao(dictionary: Dictionary, solution: Solution, noise: float) -> Array:
    """The bound on the covariance of each atom's step, (atom, d, d), for the variance `noise`."""
    count, d = len(solution.parameters), dictionary.dimensions
    if count == 0:
        return np.zeros((0, d, d))
    matrix = information(dictionary, solution)[0]
    bound = np.linalg.inv(matrix + (1e-14 * matrix.max() + 1e-200) * np.eye(len(matrix)))
    return np.einsum("akbk->kab", bound.reshape(d, count, d, count)) * noise / 2


def refine(
    dictionary: Dictionary, solution: Solution, steps: int, tolerance: float = 0.0, stiffness: float = 0.0
) -> Solution:
    """Levenberg-Marquardt steps on all parameters, until one gains less than `tolerance` in energy.

    `stiffness`, an energy, holds back the atoms that explain little more than it.
    """
    damping, slack = 1e-6, 1e-2 * RESOLUTION * dictionary.energy
    for _ in range(steps if len(solution.parameters) else 0):
        matrix, gradient = information(dictionary, solution)
        scale = matrix.diagonal() + JITTER * matrix.diagonal().max() + 1e-300
        for _ in range(6):
            step = _solved(matrix + np.diag(damping * scale + stiffness), gradient)
            step = step.reshape(dictionary.dimensions, -1).T
            length = np.linalg.norm(step, axis=1, keepdims=True)
            trial = solve(
                dictionary, dictionary.move(solution.parameters, step / np.maximum(length, 1)), solution.ridge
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
