"""The paper's functional (eq. 28) and its projected gradient descent (Algorithm 1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsense.operators import Operator
from sparsense.operators.checks import Array

from .similarity import Graph

# The projected gradient has vanished once it is this small beside the first one.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Penalty:
    """``lambda1 * C_1 + lambda2 * C_2`` in factored form. The graphs have no diagonal."""

    similar: Graph  # C_alpha - Id
    rivals: Graph  # C_alpha - Id, with the alpha of C_2
    measurements: Graph  # C_beta - Id
    lambda1: float
    lambda2: float

    def __call__(self, z: Array) -> Array:
        """Apply to `z` of shape (signs, atoms, measurements).

        Correlations are taken in magnitude, so an atom and its negative are similar to the same
        atoms, and to each other.
        """
        size = z.sum(axis=0)
        dissimilar = size.sum(axis=0) - size - self.similar @ size  # a column sum minus a band
        between = (self.measurements @ dissimilar.T).T
        return self.lambda1 * between + self.lambda2 * (self.rivals @ size + size - z)


def projected_gradient(
    A: Operator,
    Y: Array,
    weight: Array,
    allowed: Array,
    penalty: Penalty,
    nonnegative: bool,
    max_iterations: int,
    progress: Callable[[float], None],
) -> tuple[Array, int, bool]:
    """Minimise ``|A X - Y|^2 + R_C(|X|)`` over the sign-split X. Returns X, steps and convergence."""
    signs = np.array([1.0] if nonnegative else [1.0, -1.0])[:, None, None]
    z = np.zeros((len(signs), A.shape[1], Y.shape[1]))
    residual, pressure = -Y, np.zeros_like(z)  # A z - Y and C z
    first = None
    for iteration in range(max_iterations):
        progress(iteration / max_iterations)
        gradient = 2 * (signs * A.rmatmat(weight * residual) + pressure) * allowed
        gradient[(gradient > 0) & (z == 0)] = 0  # eq. 29
        slope = np.vdot(gradient, gradient)
        first = slope if first is None else first
        if slope <= TOLERANCE**2 * first:
            return (signs * z).sum(axis=0), iteration, True
        moved, pushed = A.matmat((signs * gradient).sum(axis=0)), penalty(gradient)
        curvature = np.vdot(moved, weight * moved) + np.vdot(gradient, pushed)
        room = np.divide(z, gradient, out=np.full_like(z, np.inf), where=gradient > 0)  # eq. 30
        step = min(room.min(), slope / (2 * curvature) if curvature > 0 else 1.0, 1.0)  # eq. 31, 32
        z = np.where(room <= step, 0, z - step * gradient)
        residual, pressure = residual - step * moved, pressure - step * pushed
    return (signs * z).sum(axis=0), max_iterations, False
