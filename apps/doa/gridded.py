"""The methods of Donato and Levinson: structured IHT on a grid, and on grids that it refines."""

from itertools import product

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import held
from sparsense.operators.plane_wave import angle_grid
from sparsense.recovery import Joint, Levels, recover

from .fitting import PlaneWaveDictionary

# Sets are where the least-squares image exceeds this many times its mean (section 4.3).
MASK = 7.5
# Each round makes the grid finer by this factor (alpha), for at most ROUNDS.
REFINEMENT, ROUNDS = 1.1, 130
# Sources under this share of the mean amplitude are dropped (c in eq. 57).
PRUNING = 0.25
IHT_STEPS = 30
# The paper leaves the start of IHT open. From the old points it would never move, since a neighbour has
# only the gradient to set against a whole amplitude. A least-squares image over the stencils, with this
# ridge times the squared step, leans towards the source.
RIDGE = 1e-3


def _start_grid(waves: PlaneWaveDictionary, least: int) -> tuple[Array, float]:
    """The paper's grid of angles, or a finer one for a larger array, and its step in radians."""
    rows = max(least, int(np.ceil(np.pi / (2 * waves.cell))))
    return angle_grid(2 * rows, rows) if waves.space.rank == 3 else waves.space.grid(
        np.pi / rows / 2
    ), np.pi / rows


def _iht(waves: PlaneWaveDictionary, points: Array, model: Levels, start: Array | None = None) -> Array:
    A = waves.atoms(points)[0]
    with held():  # the paper takes a fixed number of steps
        return recover(A, waves.data[0], Joint(model), "iht", x0=start, max_iterations=IHT_STEPS).x


def structured_iht(waves: PlaneWaveDictionary, count: int | None) -> Array:
    """Section 4.3: regions of a least-squares image are the sets, and share out the sources by weight."""
    points, step = _start_grid(waves, 20)
    area = np.hypot(*points.T[:2]) if waves.space.rank == 3 else np.ones(len(points))
    image = np.linalg.norm(_least_squares_image(waves, points, 1e-2, area), axis=1)
    # A small array's image is smooth, and may nowhere reach the paper's threshold.
    bright = np.flatnonzero(image > min(MASK * image.mean(), 0.4 * image.max()))
    tree = KDTree(points[bright])
    regions, label = connected_components(
        tree.sparse_distance_matrix(tree, 1.2 * step * (1 if waves.space.rank == 3 else 0.6))
    )
    weight, room = np.bincount(label, (image * area)[bright]), np.bincount(label)
    shares = np.ones(regions, int) if count is None else np.zeros(regions, int)
    for _ in range(count or 0):
        if not (shares < room).any():
            raise InputError(
                f"sources is {count}, but the image has room for {room.sum()}; use method='auto'"
            )
        shares[np.argmax(np.where(shares < room, weight / (shares + 0.5), 0))] += 1
    x = _iht(waves, points, Levels([bright[label == r] for r in range(regions)], shares.tolist()))
    return points[x.any(axis=1)]


def _least_squares_image(
    waves: PlaneWaveDictionary, points: Array, ridge: float, area: Array | float = 1.0
) -> Array:
    """The density of least norm on cells of `area`. `ridge` is relative to the mean eigenvalue of A A^H."""
    A = waves.atoms(points)[0]
    outer = (A * area) @ A.conj().T + ridge * len(points) * np.eye(len(A))
    return A.conj().T @ np.linalg.solve(outer, waves.data[0])


def _refine(waves: PlaneWaveDictionary, points: Array, step: float, floor: int | None) -> Array:
    """Algorithm 2: each source picks a point of the stencil around it. With `floor`, Algorithm 3."""
    stencil = np.array(list(product((0, -1, 1), repeat=waves.dimensions)), float)
    for _ in range(ROUNDS):
        step /= REFINEMENT
        trial = waves.space.move(
            np.repeat(points, len(stencil), axis=0), step * np.tile(stencil, (len(points), 1)), 1.0
        )
        sets = np.arange(len(trial)).reshape(len(points), -1)
        x = _iht(waves, trial, Levels(list(sets), 1), _least_squares_image(waves, trial, RIDGE * step**2))
        chosen = sets[np.arange(len(sets)), np.linalg.norm(x, axis=1)[sets].argmax(axis=1)]
        points, amplitudes = trial[chosen], x[chosen]
        if floor is not None:
            size = np.linalg.norm(amplitudes, axis=1)
            keep = np.argsort(-size)[: max(floor, int(np.sum(size > PRUNING * size.mean())))]
            points = _merge(points[keep], step, floor)
    return points


def _merge(points: Array, step: float, floor: int) -> Array:
    """Sets must be disjoint, so one that has run into a stronger one's stencil joins it."""
    keep = np.ones(len(points), bool)
    for strong, weak in sorted(KDTree(points).query_pairs(step)):
        if keep[strong] and keep[weak] and keep.sum() > floor:
            keep[weak] = False
    return points[keep]


def grid_refinement(waves: PlaneWaveDictionary, count: int | None) -> Array:
    """Algorithm 2, from the sources that `structured_iht` finds."""
    return _refine(waves, structured_iht(waves, count), _start_grid(waves, 20)[1], None)


def pruning(waves: PlaneWaveDictionary, count: int | None) -> Array:
    """Algorithm 3: every point of a coarse grid starts as a source."""
    return _refine(waves, *_start_grid(waves, 10), count or 1)[:count]
