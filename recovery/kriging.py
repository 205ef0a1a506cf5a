"""Ordinary kriging of a drifting field from scattered sites, at this step and the steps before.

Distances are taken in the frame that moves with the field, as in Taylor's hypothesis. A reading that is
`lag` steps old lies a further ``evolution * lag`` away, on an axis of its own. The variogram is linear in
that distance, with a nugget, so the field has no length scale to be estimated.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from .runtime import inner, leaf

# Readings that a prediction is made from. The nearest screen off the others.
STENCIL = 10


class Variogram(NamedTuple):
    evolution: float  # the distance that changes the field as much as one step does
    nugget: float  # the distance that changes it as much as a site's own error
    lags: int  # the oldest reading that is used
    elongation: float = 1.0  # the field changes so many times more slowly along its axis than across it
    axis: float = 0.0  # in radians


def isotropic(vectors: Array, model: Variogram) -> Array:
    """Offsets or velocities (..., 2) in the coordinates in which the field is alike in all directions."""
    along = np.array([np.cos(model.axis), np.sin(model.axis)])
    return vectors - (1 - 1 / model.elongation) * (vectors @ along)[..., None] * along


@inner
def _nearest(offsets: Array, east: float, north: float, lead: float, model: Variogram, found: Array) -> int:
    """Fill `found` with the readings nearest in the moving frame, and return how many.

    Its rows are the distance, the site, the lag and three coordinates.
    """
    count, pace = 0, east**2 + north**2 + model.evolution**2
    for site in range(len(offsets)):
        x, y = offsets[site, 0] + east * lead, offsets[site, 1] + north * lead
        closest = -(x * east + y * north + model.evolution**2 * lead) / pace
        first = int(max(0.0, min(closest, model.lags - 1.0)))
        for lag in range(first, min(first + 1, model.lags) + 1):
            a, b, c = x + east * lag, y + north * lag, model.evolution * (lag + lead)
            square = a * a + b * b + c * c
            if count == STENCIL and square >= found[0, count - 1]:
                continue
            count = min(count + 1, STENCIL)
            at = count - 1
            while at > 0 and found[0, at - 1] > square:
                found[0, at], found[1, at], found[2, at] = (
                    found[0, at - 1],
                    found[1, at - 1],
                    found[2, at - 1],
                )
                at -= 1
            found[0, at], found[1, at], found[2, at] = square, site, lag
    for at in range(count):
        site, age = int(found[1, at]), found[2, at] + lead
        found[3, at], found[4, at] = offsets[site, 0] + east * age, offsets[site, 1] + north * age
        found[0, at], found[5, at] = math.sqrt(found[0, at]), model.evolution * age
    return count


@leaf
def _choose(
    offsets: Array, velocities: Array, leads: Array, model: Variogram, found: Array, points: Array
) -> int:
    """The `_nearest` for each velocity, into `points` (row, reading, velocity). Returns how many each has."""
    size = 0
    for v in range(len(velocities)):
        size = _nearest(offsets, velocities[v, 0], velocities[v, 1], leads[v], model, found)
        for row in range(len(found)):
            for a in range(size):
                points[row, a, v] = found[row, a]
    return size


@leaf
def _weigh(points: Array, nugget: float, matrix: Array, ratio: Array, weights: Array) -> None:
    """Solve the covariance of the readings' differences from the origin against `weights`, in place.

    By Gaussian elimination, with the velocities innermost so that they vectorise.
    """
    size, count = weights.shape
    for a in range(size):
        for b in range(a + 1):
            own = nugget if a == b else 0.0
            for v in range(count):
                x, y = points[3, a, v] - points[3, b, v], points[4, a, v] - points[4, b, v]
                z = points[5, a, v] - points[5, b, v]
                matrix[a, b, v] = points[0, a, v] + points[0, b, v] - math.sqrt(x * x + y * y + z * z) + own
    for pivot in range(size):
        for a in range(pivot + 1, size):
            for v in range(count):
                ratio[v] = matrix[a, pivot, v] / matrix[pivot, pivot, v]
                weights[a, v] -= ratio[v] * weights[pivot, v]
            for b in range(pivot + 1, a + 1):
                for v in range(count):
                    matrix[a, b, v] -= ratio[v] * matrix[b, pivot, v]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            for v in range(count):
                weights[a, v] -= matrix[b, a, v] * weights[b, v]
        for v in range(count):
            weights[a, v] /= matrix[a, a, v]


def stencils(offsets: Array, velocities: Array, leads: Array, model: Variogram) -> tuple[Array, Array, Array]:
    """The sites, lags and weights (velocity, STENCIL) that predict the field at the origin.

    `offsets` (site, 2) are where the sites lie. Each of `velocities` (velocity, 2) is a shift in a step, and
    has its own of `leads`: the steps from the newest reading to the prediction. Both are made `isotropic`.
    """
    count = len(velocities)
    points, shares = np.zeros((6, STENCIL, count)), np.zeros((count, STENCIL), np.float32)
    size = _choose(offsets, velocities, leads, model, np.empty((6, STENCIL)), points)
    weights = np.ones((size, count))
    _weigh(points, float(model.nugget), np.empty((size, size, count)), np.empty(count), weights)
    shares[:, :size] = (weights / weights.sum(axis=0)).T
    return points[1].T.astype(np.int64, order="C"), points[2].T.astype(np.int64, order="C"), shares


@leaf
def _predict(flat: Array, steps: Array, where: Array, weights: Array, found: Array) -> None:
    for row in range(len(steps)):
        for v in range(len(where)):
            total = np.float32(0)
            for a in range(STENCIL):
                total += weights[v, a] * flat[np.uint64(where[v, a] + steps[row])]
            found[row, v] = total


def predict(series: Array, steps: Array, sites: Array, lags: Array, weights: Array) -> Array:
    """Apply `stencils` to `series` (site, time) at each of `steps`. Returns (step, velocity)."""
    found = np.empty((len(steps), len(sites)), np.float32)
    _predict(series.ravel(), steps, sites * series.shape[1] - lags, weights, found)
    return found
