"""What the wideband fits share: their atoms, and statistics that take their scatter from the frequencies."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sparsense.operators.checks import Array

# Frequencies this near share their data through the window, and so count as one observation.
NEIGHBOURS = 4
# An early echo bends a whole stretch of the band one way, so errors come from the scatter of so few parts.
PARTS = 12


# Which of some parameters (atom, parameter) a new atom may start from.
Allowed = Callable[[Array], Array]


def anywhere(parameters: Array) -> Array:
    return np.ones(len(parameters), bool)


class Shortlist(NamedTuple):
    """Atoms that are worth trying, at enough of the frequencies to choose among them."""

    parameters: Array
    frequencies: slice
    atoms: Array  # (frequency, row, atom), of unit length
    energies: Array  # (frequency, atom), before that


class Atoms(Protocol):
    """An atom for each frequency, in whitened noise, that is smooth in parameters (atom, parameter)."""

    def at(self, parameters: Array) -> tuple[Array, Array]:
        """Atoms with their derivatives, and their energies, as from `kernels.whitened_waves`."""

    def shortlist(self, matrices: Callable[[slice], Array], allowed: Allowed) -> Shortlist:
        """Where ``a^H Q a`` is high, for the `matrices` (frequency, row, row) at some frequencies.

        It is the same object each time if it does not depend on them.
        """

    def precision(self, count: int) -> Array:
        """Of the prior on `count` atoms, (atom x parameter, atom x parameter)."""

    def step(self, parameters: Array, gradient: Array, information: Array) -> Array:
        """The parameters after a Newton step on a log likelihood and the prior."""


def in_parts(values: Array, parts: int) -> Array:
    """The sums over at most so many equal stretches of the first axis."""
    parts = min(max(parts, 1), len(values))
    return np.add.reduceat(values, np.arange(parts) * len(values) // parts)


def significance(gains: Array) -> float:
    """Student's t for the mean of `gains` (frequency,): no single stretch of the band can make it high."""
    sums = in_parts(gains.astype(float), max(len(gains) // NEIGHBOURS, PARTS))
    return float(sums.mean() * np.sqrt(len(sums) - 1) / (sums.std() + 1e-300))


def scatter(influence: Array) -> tuple[Array, Array]:
    """The sandwich covariance (atom, parameter, parameter), and how far two halves of the data differ.

    `influence` (frequency, half of the time, atom, parameter) is the shift that each part of the data asks
    for. The differences (2, atom, parameter) are between the halves of the band, and of the time.
    """
    parts = in_parts(influence.sum(axis=1), PARTS)
    parts = parts - parts.mean(axis=0)
    covariance = np.einsum("fkp,fkq->kpq", parts, parts) * len(parts) / max(len(parts) - 3, 1)
    lower = parts[: len(parts) // 2].sum(axis=0)
    early, late = influence.sum(axis=0)
    return covariance, np.array([4 * lower, 2 * (early - late)])
