"""The directions that an array can tell apart, and coordinates on them that have no pole or seam."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from sparsense.operators.checks import Array, InputError
from sparsense.operators.plane_wave import angles, circle_grid, fibonacci_grid

# An array counts as flat along an axis where it is this thin beside its width, and where the
# phase across that thickness stays under FLAT_PHASE radians.
FLAT, FLAT_PHASE = 0.02, 0.1
# Noise carries a direction in the array's plane beyond the horizon. Following it a little way
# keeps the fit smooth there.
OVERSHOOT = 1.15


def _upright(vector: Array) -> Array:
    """The one of +-`vector` that points up; if level, to +y; else to +x."""
    return vector * np.sign(vector[np.flatnonzero(np.abs(vector) > 0.02)[-1]])


class DirectionSpace:
    """A point is the part of a direction that lies in the span of the array: 1, 2 or 3 numbers.

    With `horizon`, sources are level, so that the array counts as its shadow on the xy-plane.
    """

    def __init__(self, positions: Array, wavenumber: float, horizon: bool = False) -> None:
        centred = positions - positions.mean(axis=0)
        if len(positions) < 2 or not centred.any():
            raise InputError("positions holds fewer than two distinct sensors; pass an array")
        if horizon:
            if np.ptp(centred[:, :2], axis=0).max() <= 1e-9 * np.ptp(centred[:, 2]):
                raise InputError("a vertical line of sensors measures no azimuth; leave out --horizon")
            centred = centred * [1, 1, 0]
        spread, axes = np.linalg.eigh(centred.T @ centred / len(centred))
        spread, axes = np.sqrt(np.abs(spread[::-1])), axes.T[::-1]
        self.rank = 1 + int(np.sum((spread[1:] > FLAT * spread[0]) | (spread[1:] * wavenumber > FLAT_PHASE)))
        # Points are whole directions, on a sphere or a circle. Otherwise they fill a disc or an interval.
        self.closed = self.rank == (2 if horizon else 3)
        self.dimensions = self.rank - self.closed
        self.basis = np.eye(3)[: self.rank] if self.closed else axes[: self.rank]
        self.local = centred @ self.basis.T
        self.radius = float(np.linalg.norm(self.local, axis=1).max())
        self.side, self.rule = np.zeros(3), "none"
        if self.closed:
            return
        if self.rank == 2:
            self.side, shape = (
                _upright(axes[2]),
                "a planar array cannot tell its two sides apart; reported on the side of",
            )
        else:
            level = np.cross([0, 0, 1], axes[0])
            level = level if np.linalg.norm(level) > 0.02 else np.eye(3)[0] - axes[0, 0] * axes[0]
            self.side = _upright(level / np.linalg.norm(level))
            shape = "a linear array fixes only a cone about its axis; reported in the half-plane towards"
        self.rule = f"{shape} ({', '.join(f'{value:.2g}' for value in self.side.round(2) + 0)})"

    def spacing(self) -> float:
        """The typical distance from a sensor to its nearest neighbour."""
        distinct = np.unique(self.local.round(9), axis=0)
        return float(np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]))

    def cell(self, wavenumber: float) -> float:
        """Half the width of a beam, in radians."""
        return min(0.5, np.pi / (2 * wavenumber * self.radius))

    def grid_size(self, step: float) -> int:
        if self.closed and self.rank == 2:
            return int(np.ceil(2 * np.pi / step))
        return int(np.ceil((2 / step, np.pi / step**2, 4 * np.pi / step**2)[self.rank - 1]))

    def grid(self, step: float, reach: float = 1.0) -> Array:
        """Points about `step` apart, up to `reach` from the origin."""
        if self.rank == 3:
            return fibonacci_grid(self.grid_size(step))
        if self.closed:
            return circle_grid(self.grid_size(step))[:, :2]
        line = np.linspace(-reach, reach, 2 * int(np.ceil(reach / step)) + 1)
        points = np.stack(np.meshgrid(*[line] * self.rank), axis=-1).reshape(-1, self.rank)
        return self.limit(points[np.linalg.norm(points, axis=1) <= reach + step / 2], reach)

    def limit(self, points: Array, reach: float = OVERSHOOT) -> Array:
        length = np.linalg.norm(points, axis=-1, keepdims=True)
        return points / (length if self.closed else np.maximum(length / reach, 1))

    def tangents(self, points: Array) -> Array:
        """Unit steps at each point: (point, dimensions, rank)."""
        if not self.closed:
            return np.broadcast_to(np.eye(self.rank), (len(points), self.rank, self.rank))
        if self.rank == 2:
            return (points[:, ::-1] * [-1, 1])[:, None]
        x, y, z = points.T
        sign = np.where(z < 0, -1.0, 1.0)  # a Householder frame, regular everywhere
        a = -1 / (sign + z)
        frame = [[1 + sign * x * x * a, sign * x * y * a, -sign * x], [x * y * a, sign + y * y * a, -y]]
        return np.moveaxis(np.array(frame), -1, 0)

    def move(self, points: Array, step: Array, reach: float = OVERSHOOT) -> Array:
        return self.limit(points + np.einsum("kd,kdr->kr", step, self.tangents(points)), reach)

    def directions(self, points: Array) -> Array:
        """Unit vectors (point, 3), by the stated rule where the array leaves them open."""
        points = self.limit(points, 1.0)
        height = np.sqrt(np.maximum(0, 1 - np.sum(points**2, axis=1, keepdims=True)))
        return points @ self.basis + height * self.side

    def describe(self, points: Array, covariance: Array) -> dict[str, Array]:
        """Angles and their standard errors in degrees, from the `covariance` (point, d, d) of the steps."""
        directions = self.directions(points)
        azimuth, elevation = angles(directions)
        variance, axes = np.linalg.eigh(covariance)
        errors = np.zeros((3, len(points)))
        # Stepping one deviation each way stays finite at a pole, and at an array's horizon.
        for step in np.moveaxis(axes * np.sqrt(variance.clip(0, 1))[:, None], -1, 0):
            ahead, behind = (
                self.directions(self.move(self.limit(points, 1.0), sign * step)) for sign in (1, -1)
            )
            (az1, el1), (az2, el2) = angles(ahead), angles(behind)
            apart = np.degrees(2 * np.arcsin(np.minimum(np.linalg.norm(ahead - behind, axis=1) / 2, 1)))
            errors += np.array([(az1 - az2 + 180) % 360 - 180, el1 - el2, apart]) ** 2 / 4
        names = "azimuth_error", "elevation_error", "direction_error"
        return {"azimuth": azimuth, "elevation": elevation, **dict(zip(names, np.sqrt(errors), strict=True))}


def interpolator(space: DirectionSpace, points: Array, values: Array) -> Callable[[Array], Array]:
    """A function on `space` that has `values` at the `points` of a grid."""
    tree = KDTree(points)

    def nearby(wanted: Array) -> Array:
        apart, near = tree.query(wanted, 2 * space.rank)
        weight = (1.001 * apart[:, -1:] - apart) ** 2 + 1e-30
        return np.sum(weight * values[near], axis=1) / weight.sum(axis=1)

    if space.closed or space.rank == 1:
        return nearby
    reach, count = np.abs(points).max(), 2 * round(np.sqrt(len(points) / np.pi)) + 1
    line = np.linspace(-reach, reach, count)
    lattice = nearby(np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)).reshape(
        count, -1
    )
    return lambda wanted: map_coordinates(
        lattice, (wanted.T + reach) / (line[1] - line[0]), order=1, mode="nearest"
    )
