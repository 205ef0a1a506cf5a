"""The posterior of an array's errors in a linearised fit: the sensors' gains, and the wavefronts' shapes.

Both are Gaussian. They are integrated out, and so is their level, with the noise at its likeliest for each.
"""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from .evidence import MISMATCH, UNBOUNDED, level_cost, marginal
from .fitting import RESOLUTION

# The integral over the log variance of the gains has these nodes about the likeliest one.
NODES = np.array([-8, -5, -3, -1.7, -0.9, -0.4, -0.15, 0, 0.15, 0.4, 0.9, 1.7, 3, 5, 8])
# A variance that stands for no error at all.
NONE = 1e-20
# The shapes have none, or their manifold's standard prior, with these chances.
SHAPE_VARIANCES, SHAPE_CHANCES = np.array([NONE, 1.0]), np.array([0.8, 0.2])


class Linearised(NamedTuple):
    """Normal equations for complex gains and real steps, with the `energy` of the residual.

    The gains' matrix is ``diag(diagonal) - spanned @ spanned^H``.
    """

    diagonal: Array
    spanned: Array
    cross: Array  # (row, step)
    matrix: Array  # (step, step)
    gain_score: Array
    score: Array
    energy: float

    def without(self, gains: Array, steps: Array) -> "Linearised":
        """The equations at the point from which `gains` and `steps` lead here."""
        gain_shift = (
            self.diagonal * gains - self.spanned @ (self.spanned.conj().T @ gains) + self.cross @ steps
        )
        shift = (self.cross.conj().T @ gains).real + self.matrix @ steps
        more = np.vdot(gains, 2 * self.gain_score + gain_shift).real + steps @ (2 * self.score + shift)
        return self._replace(
            gain_score=self.gain_score + gain_shift, score=self.score + shift, energy=self.energy + more
        )

    def eliminate_gains(self, ratios: Array) -> tuple[Array, Array, Array]:
        """By Woodbury's identity, for each of the `ratios` of the gains' variance to the noise's.

        Returns the gains that fit each step and the residual, what they take from the normal equations
        of those, and their Occam factor.
        """
        size = self.spanned.shape[1]
        columns = np.column_stack([self.spanned, self.cross, self.gain_score])
        spread = 1 + ratios[:, None] * self.diagonal
        scaled = (ratios[:, None] / spread)[..., None] * columns
        products = columns.conj().T @ scaled
        core = np.eye(size) * (1 + RESOLUTION) - products[:, :size, :size]
        through = np.linalg.solve(core, products[:, :size, size:])
        gains = scaled[..., size:] + scaled[..., :size] @ through
        taken = (products[:, size:, size:] + products[:, size:, :size] @ through).real
        return gains, taken, np.log(spread).sum(axis=1) + np.linalg.slogdet(core)[1]


class Errors(NamedTuple):
    gains: Array
    shapes: Array  # as a step from none
    is_shape: Array  # which entries of a step those are


class Calibration:
    """The posterior for a `system` with `dof` degrees of freedom, about `errors` and the variance `noise`.

    `variance` is a guess of the gains'; with None they have no error. Tables run over that variance,
    and then over the shapes'. A step's other entries are damped by a prior of unit width.
    """

    def __init__(
        self, system: Linearised, errors: Errors, dof: float, noise: float, variance: float | None
    ) -> None:
        self.errors, self.dof = errors, dof
        nodes = np.zeros(0) if variance is None else variance * np.exp(NODES)
        self.ratios = np.append(NONE, nodes) / noise
        self.precisions = noise / 2 / np.where(errors.is_shape, SHAPE_VARIANCES[:, None], 1)
        origin = system.without(errors.gains, errors.shapes)
        gains, taken, occam = origin.eliminate_gains(self.ratios)
        priors = self.precisions[:, None] * np.eye(len(origin.score))
        self.matrix = (origin.matrix - taken[:, :-1, :-1])[:, None] + priors
        score = (origin.score - taken[:, :-1, -1])[:, None]
        self.steps = np.linalg.solve(self.matrix, score[..., None])[..., 0]
        left = origin.energy - taken[:, -1, -1, None] - np.sum(score * self.steps, axis=-1)
        self.noises = np.maximum(left, 10 * RESOLUTION * abs(origin.energy) + 1e-6 * system.energy) / dof
        self.variances = self.ratios[:, None] * self.noises

        volumes = np.linalg.slogdet(self.matrix)[1] - np.log(self.precisions).sum(axis=1)
        occam = occam[:, None] + volumes / 2 - np.log(SHAPE_CHANCES)
        log_widths = np.zeros((len(self.ratios), 1))
        if variance is not None:
            occam[0] += np.log(2)
            occam[1:] += level_cost(self.variances[1:], MISMATCH)
            log_widths[1:, 0] = np.log(np.gradient(NODES))
        costs = dof * np.log(self.noises / noise) + occam
        self.cost, self.chances = marginal(costs - log_widths)
        present = dof * np.log((system.energy + self.penalties(errors)) / (dof * noise)) + occam
        self.unreached = max(float(present.min() - costs.min()), 0.0)

        shape, level = int(np.argmax(self.chances.sum(axis=0))), 0
        self.variance = variance
        if variance is not None:
            likeliest = 1 + int(np.argmin(costs[1:, shape]))
            self.variance = float(self.variances[likeliest, shape])
            if self.chances[1:, shape].sum() > self.chances[0, shape]:
                level = likeliest
        self.chosen = level, shape
        self.step = self.steps[self.chosen] - errors.shapes
        self.gain_step = gains[level] @ np.append(-self.steps[self.chosen], 1) - errors.gains

    def penalties(self, errors: Errors) -> Array:
        """What the priors add to the residual's energy."""
        return (
            np.vdot(errors.gains, errors.gains).real / self.ratios[:, None]
            + self.precisions @ errors.shapes**2
        )

    @property
    def mismatch(self) -> float:
        """The rms error of the gains."""
        return float(np.sqrt(np.sum(self.chances * self.variances)))

    def covariance(self) -> Array:
        """Of the step, over all levels of error. The noise is uncertain too, as in Student's t."""
        likely = self.chances > 1e-3 * self.chances.max()
        damping = np.diag(self.precisions[0] * ~self.errors.is_shape * (1 - UNBOUNDED))
        weights = self.chances * self.noises * self.dof / max(self.dof - 1, self.dof / 2)
        within = np.tensordot(weights[likely] / 2, np.linalg.inv(self.matrix[likely] - damping), 1)
        apart = (self.steps - self.steps[self.chosen])[likely]
        return within + (apart.T * self.chances[likely]) @ apart
