"""Independent sources, fitted to the sample covariance by Fisher scoring on its likelihood.

The covariance is ``G (A P A^H + diffuse) G^H + noise``, with diagonal gains G, powers P and noise.
Since P is diagonal, a sparse array can resolve more sources than it has sensors.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sparsense.operators.checks import Array

from .evidence import (
    CONVERGED,
    LEVEL_RANGE,
    MAX_STEPS,
    MISMATCH,
    PATIENCE,
    POWER_RANGE,
    STEP_LENGTHS,
    UNBOUNDED,
    Fit,
    Manifold,
    Snapshots,
    Start,
    is_hopeless,
    level_cost,
    location_cost,
    marginal,
    source_blocks,
    subspace_costs,
)

# Added to the covariance, whose inverse squared must survive double precision.
LOADING = 1e-7
# The largest rms of the logarithms of the sensors' noise levels: 9 dB.
NOISE_SPREAD = 2.0
# The variances that are tried for an error, over the square of its largest rms. The first stands for none.
LOG_STEP = 0.125
LEVELS = np.exp(np.append(-22, np.arange(-16, 2.5, LOG_STEP)))
# Steps for the powers on a grid, and the coherence above which two of its points share a source.
GRID_STEPS, NEIGHBOURS = 60, 0.8
# The share of a source's power that the nearest point of the grid misses. It starts out as noise.
OFF_GRID = 0.07


class State(NamedTuple):
    parameters: Array
    power: Array
    backgrounds: Array  # the power of the sensors' noise, and of the diffuse noise if there is any
    levels: Array  # the logarithms of each sensor's noise over the common one
    gains: Array


class Posterior(NamedTuple):
    step: Array
    precision: Array  # of each parameter's prior; 0 for those that are no errors
    expected: Array  # the same, for the mean variance of each error instead of the likeliest
    occam: float


class Likelihood(NamedTuple):
    cost: float  # its negative logarithm
    whitener: Array  # of the space that the free signals leave
    free: Array  # their eigenvalues


class Iterate(NamedTuple):
    state: State
    cost: float
    matrix: Array  # Fisher's
    posterior: Posterior


def most_independent(manifold: Manifold) -> int:
    """How many sources the distinct entries of the covariance can determine."""
    return 2 * manifold.lags // (manifold.dimensions + 1)


def _error_level(
    matrix: Array, gradient: Array, group: slice, largest: float, present: float
) -> tuple[float, float, float]:
    """The likeliest and the mean variance of the errors `group`, and the cost of not knowing it.

    The first is kept within reach of their `present` mean square, which the linearisation is about.
    """
    rest = np.delete(np.arange(len(matrix)), group)
    coupling = np.linalg.solve(matrix[np.ix_(rest, rest)], matrix[rest, group])
    values, vectors = np.linalg.eigh(matrix[group, group] - matrix[group, rest] @ coupling)
    seen = (vectors.T @ (gradient[group] - coupling.T @ gradient[rest])) ** 2
    variances = LEVELS * largest**2
    spread = 1 + variances[:, None] * values.clip(0)
    costs = np.sum(np.log(spread) - seen * variances[:, None] / spread, axis=1) / 2
    priors = np.append(np.log(2), level_cost(variances[1:], largest) - np.log(LOG_STEP))
    total, chances = marginal(costs + priors)
    chosen = 0 if chances[0] > 0.5 else 1 + int(np.argmax(chances[1:]))
    best = max(chosen, int(np.searchsorted(variances[:-1], present / LEVEL_RANGE**2)))
    return float(variances[best]), float(chances @ variances), total - float(costs[best])


class IndependentSources:
    """The model for `data`, with diffuse noise of the `coherence` (row, row) if that is given.

    With a `rank`, so many signals of any form are fitted besides, as in factor analysis.
    """

    def __init__(
        self, manifold: Manifold, data: Snapshots, coherence: Array | None = None, rank: int = 0
    ) -> None:
        self.manifold, self.snapshots, self.coherence, self.rank = manifold, data.number, coherence, rank
        self.sample = data.factor @ data.factor.conj().T / data.number + LOADING * np.eye(manifold.rows)
        self.most = most_independent(manifold)

    def with_data(self, data: Snapshots) -> "IndependentSources":
        return IndependentSources(self.manifold, data, self.coherence, self.rank)

    def atoms(self, state: State) -> Array:
        return np.exp(state.gains)[:, None] * self.manifold.atoms(state.parameters)

    def backgrounds(self, state: State) -> list[Array]:
        """The covariances of the sensors' own noise, and of the diffuse noise."""
        parts = [np.diag(state.backgrounds[0] * np.exp(state.levels))]
        if self.coherence is not None:
            gains = np.exp(state.gains)
            parts.append(state.backgrounds[1] * np.outer(gains, gains.conj()) * self.coherence)
        return parts

    def likelihood(self, state: State) -> Likelihood:
        atoms = self.atoms(state)
        model = (atoms * state.power) @ atoms.conj().T + sum(self.backgrounds(state))
        root = np.linalg.cholesky(model + LOADING / 2 * np.eye(len(model)))
        whitener = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        white, free = whitener @ self.sample @ whitener.conj().T, np.zeros(0)
        cost = 2 * np.log(root.diagonal().real).sum() + white.trace().real
        if self.rank:
            values, vectors = np.linalg.eigh(white)
            free = np.maximum(values[: -self.rank - 1 : -1], 1)
            cost -= np.sum(free - 1 - np.log(free))
            whitener = vectors[:, : -self.rank].conj().T @ whitener
        return Likelihood(self.snapshots * float(cost), whitener, free)

    def information(self, state: State, whitener: Array) -> tuple[Array, Array]:
        """Fisher's matrix and the score: of steps, powers, noise levels, gains and backgrounds in turn.

        All but the last change the covariance by ``x y^H + y x^H``.
        """
        atoms, backgrounds = self.atoms(state), self.backgrounds(state)
        turns, sensors = self.manifold.slopes(state.parameters), np.eye(len(atoms))
        loaded = atoms * state.power
        x = [(turns * atoms[:, None]).reshape(len(atoms), -1), atoms, sensors]
        y = [np.tile(loaded, turns.shape[1]), loaded / 2, backgrounds[0] / 2]
        if self.has_gains(state):
            x += [sensors, 1j * sensors]
            y += [loaded @ atoms.conj().T + sum(backgrounds[1:])] * 2
        left, right = whitener @ np.hstack(x), whitener @ np.hstack(y)
        excess = whitener @ self.sample @ whitener.conj().T - np.eye(len(whitener))
        dense = np.array([*(whitener @ part @ whitener.conj().T for part in backgrounds), excess])
        mixed = right.conj().T @ left
        pairs = 2 * ((left.conj().T @ left) * (right.T @ right.conj()) + mixed * mixed.T).real
        cross = 2 * np.sum(right.conj() * (dense @ left), axis=1).real
        flat = dense.reshape(len(dense), -1)
        last = np.hstack([cross, (flat @ flat[:-1].conj().T).real])
        matrix = np.vstack([np.hstack([pairs, cross[:-1].T]), last[:-1]])
        return self.snapshots * matrix, self.snapshots * last[-1]

    def has_gains(self, state: State) -> bool:
        return len(state.power) > 0 or self.coherence is not None

    def errors(self, state: State) -> tuple[Array, list[tuple[slice, float]]]:
        """The value of each parameter that is an error, and their groups, each with its largest rms."""
        count, rows, shapes = len(state.power), self.manifold.rows, self.manifold.shapes
        first = count * self.manifold.dimensions
        levels = first + count * (shapes + 1)
        values = [np.zeros(first), state.parameters[:, -shapes:].T.ravel(), np.zeros(count), state.levels]
        groups = [(slice(levels, levels + rows), NOISE_SPREAD)]
        if count:
            groups.append((slice(first, levels - count), 1.0))
        if self.has_gains(state):
            values += [state.gains.real, state.gains.imag]
            groups.append((slice(levels + rows, levels + 3 * rows), MISMATCH / np.sqrt(2)))
        return np.concatenate([*values, np.zeros(len(state.backgrounds))]), groups

    def posterior(self, state: State, matrix: Array, score: Array, precision: Array | None) -> Posterior:
        """The level of each group of errors in turn, in the linearised model, and the step for them."""
        values, groups = self.errors(state)
        total, occam = score + matrix @ values, 0.0
        if precision is None:
            precision = np.zeros(len(values))
            for group, largest in groups:
                precision[group] = (4 / largest) ** 2
        precision, expected, damping = precision.copy(), precision.copy(), precision == 0
        for group, largest in groups:
            precision[group] = 0
            damped, present = matrix + np.diag(precision + damping), float(np.mean(values[group] ** 2))
            likeliest, mean, cost = _error_level(damped, total, group, largest, present)
            precision[group] = 1 / likeliest
            expected[group] = 1 / mean
            occam += cost
        scale = 1 / np.sqrt(precision + damping)
        scaled = matrix * np.outer(scale, scale) + np.eye(len(scale))
        step = scale * np.linalg.solve(scaled, scale * total) - values
        return Posterior(step, precision, expected, occam + np.linalg.slogdet(scaled)[1] / 2)

    def move(self, state: State, step: Array) -> State:
        count, rows = len(state.power), self.manifold.rows
        steps = self.manifold.dimensions + self.manifold.shapes
        sizes = count * steps, count, rows, 2 * rows * self.has_gains(state)
        turn, power, levels, gains, backgrounds = np.split(step, np.cumsum(sizes))
        return State(
            self.manifold.move(state.parameters, turn.reshape(steps, count).T),
            np.minimum(state.power * np.maximum(1 + power, 0.1), rows),
            np.minimum(state.backgrounds * np.maximum(1 + backgrounds, 0.1), rows),
            state.levels + levels,
            state.gains + (gains[:rows] + 1j * gains[rows:] if len(gains) else 0),
        )

    def penalty(self, state: State, found: Posterior, step: Array | float = 0.0) -> float:
        """The cost of the errors under their priors, after `step`."""
        return float(found.precision @ (self.errors(state)[0] + step) ** 2 / 2)

    def descend(self, state: State, fitted: Likelihood, found: Posterior) -> tuple[State, Likelihood]:
        """As much of the step as helps. No error changes by more than 1 at once."""
        before = fitted.cost + self.penalty(state, found)
        for length in STEP_LENGTHS / max(1, np.abs(found.step[found.precision > 0]).max()):
            trial = self.move(state, length * found.step)
            reached = self.likelihood(trial)
            if reached.cost + self.penalty(trial, found) < before:
                return trial, reached
        return state, fitted

    def occam(self, state: State, fitted: Likelihood) -> float:
        """The Occam factors that Fisher's matrix lacks. The level of the noise is free in every model."""
        count, rows = len(state.power), self.manifold.rows
        free = subspace_costs(fitted.free, np.ones(self.rank + 1), self.snapshots, rows)[-1]
        powers = (count + len(state.backgrounds) - 1) * np.log(POWER_RANGE)
        return float(free + powers + location_cost(self.manifold, count) - np.log(self.snapshots * rows) / 2)

    def converge(self, state: State, bound: float = np.inf) -> Iterate:
        """The likeliest state near `state`. It gives up early on a cost far above `bound`."""
        fitted, precision = self.likelihood(state), None
        iterates: list[Iterate] = []
        for steps in range(MAX_STEPS):
            matrix, score = self.information(state, fitted.whitener)
            found = self.posterior(state, matrix, score, precision)
            penalty = self.penalty(state, found)
            cost = fitted.cost + penalty + found.occam + self.occam(state, fitted)
            iterates.append(Iterate(state, cost, matrix, found))
            gain = (
                (score - matrix @ found.step / 2) @ found.step
                + penalty
                - self.penalty(state, found, found.step)
            )
            best = int(np.argmin([iterate.cost for iterate in iterates]))
            if gain < CONVERGED or steps >= best + PATIENCE:
                break
            if steps and is_hopeless(cost, max(gain, iterates[-2].cost - cost), bound):
                break
            state, fitted = self.descend(state, fitted, found)
            precision = found.precision
        return iterates[best]

    def state(self, start: Start) -> State:
        kinds = 1 if self.coherence is None else 2
        even = np.full(kinds, (start.noise + LOADING) / kinds), np.zeros(self.manifold.rows)
        backgrounds, levels = start.colour or even
        # Steps in proportion to a power cannot bring one back that has all but vanished.
        backgrounds = np.maximum(backgrounds, np.linalg.eigvalsh(self.sample)[0] / 10)
        power = np.maximum(start.power, backgrounds.sum() / self.manifold.rows / np.sqrt(self.snapshots))
        return State(start.parameters, power, backgrounds, levels, start.gains)

    def fit(self, start: Start, bound: float = np.inf) -> Fit:
        """The likeliest sources near `start`. It gives up early on a cost far above `bound`."""
        count, dimensions = len(start.power), self.manifold.dimensions
        state, cost, matrix, found = self.converge(self.state(start), bound)
        scale = 1 / np.sqrt(found.expected + UNBOUNDED * (found.expected == 0))
        scale = np.outer(scale, scale)
        covariance = scale * np.linalg.inv(matrix * scale + np.eye(len(scale)))
        whitener = self.likelihood(state).whitener
        mismatch = np.sqrt(2 / found.expected[-len(state.backgrounds) - 1]) if count else 0.0
        noise = float(sum(part.diagonal().real.mean() for part in self.backgrounds(state)))
        return Fit(
            Start(state.parameters, state.power, state.gains, noise, (state.backgrounds, state.levels)),
            cost,
            source_blocks(covariance, count, dimensions),
            float(mismatch),
            (whitener @ self.atoms(state)).conj().T @ whitener,
            count,
            self.manifold.lags - count * (dimensions + 1) / 2,
        )

    def additions(self, fit: Fit) -> list[Start]:
        """`fit` with the source that would raise its likelihood most."""
        points, beams = self.manifold.grid
        whitener = self.likelihood(self.state(fit.sources)).whitener
        white = beams @ (whitener * np.exp(fit.sources.gains)).conj().T
        own = np.sum(np.abs(white) ** 2, axis=1)
        ratio = (
            np.sum((white @ (whitener @ self.sample @ whitener.conj().T)) * white.conj(), axis=1).real / own
        )
        best = int(np.argmax(ratio))
        return [fit.sources.with_source(points[best], (ratio[best] - 1) / own[best])]

    def gridded(self, count: int | None) -> Start:
        """The peaks of the likeliest powers on the whole grid, as in sparse Bayesian learning.

        Where sources crowd the array, none need stand out alone, and adding them in turn fails.
        """
        points, beams = self.manifold.grid
        rows = self.manifold.rows
        power, noise = np.full(len(points), 0.5 / len(points)), 0.5
        for _ in range(GRID_STEPS):
            inverse = np.linalg.inv((beams.conj().T * power) @ beams + (noise + LOADING) * np.eye(rows))
            weighted = beams @ inverse
            own = np.sum(weighted * beams.conj(), axis=1).real
            power *= np.sum((weighted @ self.sample) * weighted.conj(), axis=1).real / own
            noise *= np.vdot(inverse, inverse @ self.sample).real / inverse.trace().real
        peaks: list[int] = []
        powers = []
        while len(peaks) < (count or self.most) and (
            count or power.max() * rows > noise / np.sqrt(self.snapshots)
        ):
            peak = int(np.argmax(power))
            near = np.abs(beams @ beams[peak].conj()) > NEIGHBOURS * rows
            peaks.append(peak)
            powers.append(power[near].clip(0).sum())
            power[near] = -1
        return Start(points[peaks], np.array(powers), np.zeros(rows, complex), float(noise) + OFF_GRID)
