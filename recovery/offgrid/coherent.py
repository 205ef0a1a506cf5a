"""Sources of any coherence at an imperfect array, by stochastic maximum likelihood.

The sources' covariance is eliminated in closed form, at the rank that the data support. Gauss-Newton steps
move the directions, the sensors' gains and the shapes of the wavefronts. No step forms a matrix of sensors
by sensors, unless the noise is diffuse.
"""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from .background import Background
from .calibration import Calibration, Errors, Linearised
from .evidence import (
    CONVERGED,
    MAX_STEPS,
    MISMATCH,
    PATIENCE,
    STEP_LENGTHS,
    Fit,
    Manifold,
    Snapshots,
    Start,
    is_hopeless,
    location_cost,
    rank_costs,
    source_blocks,
    subspace_costs,
)
from .fitting import RESOLUTION

# A signal that is asked for, but lies under the noise, keeps this share of its eigenvalue.
FAINT = 1e-3
# The weights of a step hold if the variance of the noise changes by less than this share.
SETTLED = 0.1


class Projection(NamedTuple):
    """The data within the span of the atoms, for the variance `noise`."""

    parameters: Array
    gains: Array
    noise: float
    atoms: Array  # with the gains, in units of each sensor's deviation
    basis: Array  # of the whitened atoms
    triangle: Array  # from amplitudes to coordinates in that basis
    values: Array  # the eigenvalues of the covariance there
    vectors: Array
    waveforms: Array  # (eigenvector, column)
    rest: float  # the energy outside

    def signal_shares(self, rank: int) -> Array:
        return np.maximum(1 - self.noise / self.values[:rank], FAINT)


class CoherentSources:
    """The model for `data` in noise that is a multiple of `background`."""

    def __init__(self, manifold: Manifold, data: Snapshots, background: Background) -> None:
        self.manifold, self.snapshots, self.background = manifold, data.number, background
        self.data = background.whiten(data.factor)
        self.energy = float(np.vdot(self.data, self.data).real)
        self.floor = 10 * RESOLUTION * self.energy
        self.most = max(k for k in range(manifold.rows) if k == 0 or self.dof(k, min(k, data.number)) >= 0.5)

    def with_data(self, data: Snapshots) -> "CoherentSources":
        return CoherentSources(self.manifold, data, self.background)

    def dof(self, count: int, rank: int) -> float:
        """Complex degrees of freedom in the residual."""
        left = self.snapshots * (self.manifold.rows - rank) - rank * (count - rank)
        return left - count * self.manifold.dimensions / 2

    def project(self, parameters: Array, gains: Array, noise: float) -> Projection:
        """A source's power has an exponential prior about the field's, so that twins cannot cancel."""
        atoms = (np.exp(gains) / self.background.deviation)[:, None] * self.manifold.atoms(parameters)
        ridge = np.sqrt(noise / self.snapshots) * np.eye(len(parameters))
        basis, triangle = np.linalg.qr(np.vstack([self.background.decorrelate(atoms), ridge]))
        basis = basis[: len(atoms)]
        vectors, sizes, waveforms = np.linalg.svd(basis.conj().T @ self.data, full_matrices=False)
        rest = max(self.energy - float(sizes @ sizes), 0) + self.floor
        values = (sizes**2 + RESOLUTION * self.floor) / self.snapshots
        return Projection(parameters, gains, noise, atoms, basis, triangle, values, vectors, waveforms, rest)

    def left(self, view: Projection, rank: int) -> float:
        """The energy that signals of this `rank` leave."""
        return view.rest + self.snapshots * float(view.values[rank:].sum())

    def signal_cost(self, view: Projection, rank: int) -> float:
        variances = np.maximum(view.values[:rank], view.noise)
        return self.snapshots * float(np.sum(np.log(variances) + view.values[:rank] / variances))

    def likeliest_rank(self, view: Projection) -> int:
        costs = rank_costs(view.values, view.rest, self.snapshots, len(view.parameters), self.manifold.rows)[
            0
        ]
        return 1 + int(np.argmin(costs[1:]))

    def errors(self, view: Projection) -> Errors:
        directions = np.zeros(len(view.parameters) * self.manifold.dimensions)
        shapes = np.append(directions, view.parameters[:, -self.manifold.shapes :].T)
        return Errors(view.gains, shapes, np.arange(len(shapes)) >= len(directions))

    def absorbed(self, view: Projection) -> Array:
        """V, such that ``I - V V^H`` weights what the atoms and the diffuse noise leave."""
        return np.hstack([self.background.absorbed, self.background.decorrelate(view.basis)])

    def linearise(self, view: Projection, rank: int) -> Linearised:
        """Fisher scoring, which is least squares on the data along the signals' waveforms."""
        rows, absorbed = self.manifold.rows, self.absorbed(view)
        coordinates = view.vectors[:, :rank] * np.sqrt(self.snapshots * view.values[:rank])
        residual = self.data @ view.waveforms[:rank].conj().T - view.basis @ coordinates
        residual = self.background.decorrelate(residual)
        amplitudes = np.linalg.solve(view.triangle, coordinates) * view.signal_shares(rank)
        field = view.atoms @ amplitudes
        slopes = (self.manifold.slopes(view.parameters) * view.atoms[:, None]).reshape(rows, -1)
        amplitudes = np.tile(amplitudes, (slopes.shape[1] // len(amplitudes), 1))
        outside = slopes - absorbed @ (absorbed.conj().T @ slopes)
        if absorbed.shape[1] * rank > rows:
            sizes, vectors = np.linalg.eigh((absorbed @ absorbed.conj().T) * (field.conj() @ field.T))
            spanned = vectors * np.sqrt(sizes.clip(0))
        else:
            spanned = (field.conj()[:, None] * absorbed[..., None]).reshape(rows, -1)
        return Linearised(
            np.sum(np.abs(field) ** 2, axis=1),
            spanned,
            outside * (field.conj() @ amplitudes.T),
            ((slopes.conj().T @ outside) * (amplitudes.conj() @ amplitudes.T)).real,
            np.sum(field.conj() * residual, axis=1),
            np.sum((slopes.conj().T @ residual) * amplitudes.conj(), axis=1).real,
            self.left(view, rank),
        )

    def cost(self, view: Projection, rank: int, found: Calibration) -> float:
        """The cost that the step of `found` is expected to reach."""
        count, rows = len(view.parameters), self.manifold.rows
        noise = self.snapshots * (rows - rank) * np.log(view.noise) + found.dof + self.background.cost
        noise += np.log(found.dof / (rows * self.snapshots)) / 2
        signals = subspace_costs(view.values[:rank], np.full(rank + 1, view.noise), self.snapshots, count)[-1]
        return (
            noise + self.signal_cost(view, rank) + signals + found.cost + location_cost(self.manifold, count)
        )

    def descend(self, view: Projection, rank: int, found: Calibration) -> tuple[Projection, float]:
        """As much of the step as helps, and the variance of the noise after it."""

        def misfit(at: Projection) -> float:
            return self.left(at, rank) + float(found.penalties(self.errors(at))[found.chosen])

        before = (misfit(view) + 1e-3 * self.floor) / view.noise + self.signal_cost(view, rank)
        step = found.step.reshape(-1, len(view.parameters)).T
        for length in STEP_LENGTHS / max(1, 2 * np.abs(found.gain_step).max()):
            parameters = self.manifold.move(view.parameters, length * step)
            trial = self.project(parameters, view.gains + length * found.gain_step, view.noise)
            if misfit(trial) / view.noise + self.signal_cost(trial, rank) <= before:
                return trial, min(misfit(trial), misfit(view), self.energy) / found.dof
        return view, min(misfit(view), self.energy) / found.dof

    def fit(self, start: Start, bound: float = np.inf) -> Fit:
        """The likeliest sources near `start`. It gives up early on a cost far above `bound`."""
        count = len(start.parameters)
        if count == 0:
            return self.nothing(start)
        view = self.project(start.parameters, start.gains, self.floor)
        rank = self.likeliest_rank(view)
        noise = self.left(view, rank) / max(self.dof(count, rank), 0.5)
        # In one snapshot, errors of the gains are noise like any other.
        variance = max(float(np.var(start.gains)), (MISMATCH / 8) ** 2) if self.snapshots > 1 else None
        costs: list[float] = []
        for steps in range(MAX_STEPS):
            view = self.project(view.parameters, view.gains, noise)
            rank = self.likeliest_rank(view)
            dof = max(self.dof(count, rank), 0.5)
            found = Calibration(self.linearise(view, rank), self.errors(view), dof, noise, variance)
            variance, expected = found.variance, self.cost(view, rank, found)
            costs.append(expected + found.unreached)
            progress = max(costs[-2] - costs[-1], found.unreached) if steps else 3 * found.unreached
            if is_hopeless(expected, progress, bound):
                break
            moved, noise = self.descend(view, rank, found)
            is_still = moved is view or found.unreached < CONVERGED or steps >= np.argmin(costs) + PATIENCE
            view = moved
            if is_still and abs(np.log(noise / view.noise)) < SETTLED:
                break
        return self.result(view, rank, found, costs[-1])

    def result(self, view: Projection, rank: int, found: Calibration, cost: float) -> Fit:
        count, dimensions = len(view.parameters), self.manifold.dimensions
        loadings = np.linalg.solve(view.triangle, view.vectors[:, :rank])
        shares = view.signal_shares(rank)
        filters = self.background.decorrelate(view.basis @ view.vectors[:, :rank]).conj().T
        return Fit(
            Start(
                view.parameters, np.abs(loadings) ** 2 @ (shares * view.values[:rank]), view.gains, view.noise
            ),
            float(cost),
            source_blocks(found.covariance(), count, dimensions),
            found.mismatch,
            (loadings * shares) @ filters / self.background.deviation,
            rank,
            (self.manifold.rows - count) * rank - count * dimensions / 2,
        )

    def nothing(self, start: Start) -> Fit:
        rows, dimensions = self.manifold.rows, self.manifold.dimensions
        noise = self.energy / (rows * self.snapshots)
        cost = rows * self.snapshots * (np.log(noise) + 1) + self.background.cost
        empty = Start(start.parameters, start.power, np.zeros(rows, complex), noise)
        return Fit(empty, cost, np.zeros((0, dimensions, dimensions)), 0.0, np.zeros((0, rows)), 0, rows)

    def _best_addition(self, view: Projection, data: Array) -> int:
        """The point of the grid that would explain most of what the atoms leave of `data`."""
        residual = self.background.decorrelate(data - view.basis @ (view.basis.conj().T @ data))
        weights = np.exp(view.gains.conj()) / self.background.deviation
        columns = weights[:, None] * np.hstack(
            [residual / (np.abs(residual).max() or 1), self.absorbed(view)]
        )
        beams = self.manifold.grid[1]
        seen, taken = np.split(np.abs(beams @ columns.astype(beams.dtype)) ** 2, [data.shape[1]], axis=1)
        whole = np.vdot(weights, weights).real - taken[:, : self.background.absorbed.shape[1]].sum(axis=1)
        own = np.vdot(weights, weights).real - taken.sum(axis=1)
        return int(np.argmax(seen.sum(axis=1) / np.maximum(own, 0.01 * whole)))

    def additions(self, fit: Fit) -> list[Start]:
        """`fit` with one more source: any, or a coherent one that the gains may have stood in for."""
        start, points = fit.sources, self.manifold.grid[0]
        best = self._best_addition(self.project(start.parameters, start.gains, start.noise), self.data)
        starts = [start.with_source(points[best], 0.0)]
        if self.snapshots > 1 and fit.size:
            start = start._replace(gains=np.zeros_like(start.gains))
            view = self.project(start.parameters, start.gains, start.noise)
            other = self._best_addition(view, self.data @ view.waveforms[: fit.rank].conj().T)
            if other != best:
                starts.append(start.with_source(points[other], 0.0))
        return starts
