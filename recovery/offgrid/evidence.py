"""What the fits of sources to an imperfect array share: the array, the priors, and a fit with its evidence.

A cost is the negative logarithm of a marginal likelihood, by Laplace's approximation. Data have unit
mean power.
"""

from typing import NamedTuple, Protocol

import numpy as np

from sparsense.operators.checks import Array

# The rms error of the sensors' complex gains. Half of all arrays have none, and the others a level that is
# log-uniform over the two decades below this one, which is 1.2 dB with 8 degrees.
MISMATCH = 0.2
LEVEL_RANGE = 100
# A power is log-uniform over 60 dB; this is that range over the width of a unit Gaussian.
POWER_RANGE = np.log(1e6) / np.sqrt(2 * np.pi)
# A fit has converged when a step would lower its cost by less than this.
CONVERGED, MAX_STEPS = 0.02, 40
# The likeliest level of an error can alternate. A fit ends so many steps after its best.
PATIENCE = 5
# The shares of a step that are tried in turn.
STEP_LENGTHS = 0.3 ** np.arange(5)
# Steps are damped by a prior of unit width. Error bars keep this share of it, so that they stay finite.
UNBOUNDED = 0.05
# A fit that trails the best by this much has no weight, and need not converge.
HOPELESS = 10.0


class Manifold(Protocol):
    """An array's responses to sources, each a row of parameters.

    The row ends with `shapes` numbers that distort the response, and have a standard normal prior.
    Steps have `dimensions` entries in units of half a resolution cell, and then one for each of those.
    """

    rows: int
    dimensions: int
    shapes: int
    volume: float  # of the space of sources, in steps

    @property
    def lags(self) -> int:
        """How many distinct differences the sensors' positions have, up to sign."""

    @property
    def grid(self) -> tuple[Array, Array]:
        """Parameters (point, ...) that cover the space, and their conjugate responses (point, row)."""

    def atoms(self, parameters: Array) -> Array:
        """Responses (row, source)."""

    def slopes(self, parameters: Array) -> Array:
        """What a unit step adds to the logarithm of a response: (row, step, source)."""

    def move(self, parameters: Array, step: Array) -> Array:
        """The parameters after `step` (source, step)."""


class Snapshots(NamedTuple):
    factor: Array  # (row, column), with the same outer product as the snapshots
    number: int

    @classmethod
    def of(cls, data: Array) -> "Snapshots":
        if data.shape[1] <= len(data):
            return cls(data, data.shape[1])
        return cls(np.asarray(np.linalg.qr(data.conj().T, "r")).conj().T, data.shape[1])


class Start(NamedTuple):
    """Sources, and the array and noise that they are seen through."""

    parameters: Array  # (source, ...)
    power: Array  # (source,)
    gains: Array  # (row,), the logarithms of the sensors' complex gains
    noise: float  # the mean variance at a sensor
    colour: tuple[Array, Array] | None = None  # its parts and each sensor's level, where they are fitted

    def with_source(self, parameters: Array, power: float) -> "Start":
        return self._replace(
            parameters=np.vstack([self.parameters, parameters]), power=np.append(self.power, power)
        )


class Fit(NamedTuple):
    sources: Start
    cost: float
    covariance: Array  # of each source's step, (source, dimensions, dimensions)
    mismatch: float  # the rms error of the gains
    estimator: Array  # (source, row): from snapshots to the sources' signals, up to a factor each
    rank: int  # the number of independent signals
    dof: float  # complex degrees of freedom that are left to test the fit with

    @property
    def size(self) -> int:
        return len(self.sources.power)


def level_cost(variance: Array, largest: float) -> Array:
    """The negative log density of the log `variance` of an error, which may have the rms `largest`."""
    relative = variance / largest**2
    return relative + np.log1p(1 / (relative * LEVEL_RANGE**2)) + np.log(4 * np.log(LEVEL_RANGE))


def marginal(costs: Array) -> tuple[float, Array]:
    """The cost of several alternatives together, and the probability of each."""
    weights = np.exp(costs.min() - costs)
    return float(costs.min() - np.log(weights.sum())), weights / weights.sum()


def location_cost(manifold: Manifold, count: int) -> float:
    """The cost of confining `count` sources to a unit step each. Their number has a Poisson prior."""
    return count * float(np.log1p(manifold.volume / (2 * np.pi) ** (manifold.dimensions / 2)))


def subspace_costs(values: Array, noise: Array, snapshots: int, span: int) -> Array:
    """Occam factors of signals of rank 0, 1, ... in `span` dimensions, after Minka's Bayesian PCA.

    `values` are the falling eigenvalues of the covariance, and `noise` has a variance for each rank.
    """

    def turning(high: Array, low: Array) -> Array:
        return np.log1p(np.e * snapshots / span * (high - low) ** 2 / (high * low))

    ranks = np.arange(len(values) + 1)
    among = np.cumsum(np.triu(turning(values[:, None], values), 1).sum(axis=0))
    above = np.maximum(values, noise[:, None])
    each = (span - ranks[:, None]) * turning(above, noise[:, None])
    each += np.log1p(POWER_RANGE * np.sqrt(snapshots) * (1 - noise[:, None] / above))
    return np.append(0, among) + np.tril(each, -1).sum(axis=1)


def rank_costs(values: Array, rest: float, snapshots: int, span: int, rows: int) -> tuple[Array, Array]:
    """The cost and the variance of white noise for signals of rank 0, 1, ...

    `values` are the eigenvalues within the `span`, and `rest` is the energy outside it.
    """
    ranks = np.arange(len(values) + 1)
    left = rest + snapshots * np.append(np.cumsum(values[::-1])[::-1], 0)
    dof = snapshots * (rows - ranks) - ranks * (span - ranks)
    noise = left / np.maximum(dof, 0.5)
    signals = snapshots * np.append(0, np.cumsum(np.log(values) + 1))
    costs = signals + snapshots * (rows - ranks) * np.log(noise) + dof
    costs += subspace_costs(values, noise, snapshots, span)
    return np.where((dof > 0) & (np.append(np.inf, values) > noise), costs, np.inf), noise


def is_hopeless(cost: float, progress: float, bound: float) -> bool:
    """Whether a fit stays far above `bound`, even if three more steps gain as much as the last."""
    return cost - 3 * abs(progress) > bound + HOPELESS


def source_blocks(covariance: Array, count: int, dimensions: int) -> Array:
    """Each source's (dimensions, dimensions) block of a covariance that is ordered step by step."""
    size = count * dimensions
    return np.einsum("akbk->kab", covariance[:size, :size].reshape(dimensions, count, dimensions, count))
