"""The dictionary of complex exponentials: tones, plane waves and delays."""

import numpy as np

from sparsense.operators.checks import Array

from .fitting import Solution


class Exponentials:
    """The dictionary of atoms ``exp(1j * positions @ parameters)``, for positions (rows, dimensions)."""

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
