"""Ordinary kriging of a drifting field from scattered sites, at this step and the steps before.

Distances are taken in the frame that moves with the field, as in Taylor's hypothesis. A reading that is
`lag` steps old lies a further ``evolution * lag`` away, on an axis of its own. The variogram is linear in
that distance, with a nugget, so the field has no length scale to be estimated.
"""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from .runtime import kernel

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


@kernel
def _nearest(offsets: Array, east: float, north: float, lead: float, model: Variogram, found: Array) -> int:
    """Fill `found` with the readings nearest in the moving frame, and return how many.

    Its rows are the squared distance, the site, the lag and three coordinates.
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
        found[5, at] = model.evolution * age
    return count


@kernel
def stencils(offsets: Array, velocities: Array, leads: Array, model: Variogram) -> tuple[Array, Array, Array]:
    """The sites, lags and weights (velocity, STENCIL) that predict the field at the origin.

    `offsets` (site, 2) are where the sites lie. Each of `velocities` (velocity, 2) is a shift in a step, and
    has its own of `leads`: the steps from the newest reading to the prediction. Both are made `isotropic`.
    """
    count, size = len(velocities), 0
    found, points = np.zeros((6, STENCIL)), np.zeros((6, STENCIL, count))
    for v in range(count):
        size = _nearest(offsets, velocities[v, 0], velocities[v, 1], leads[v], model, found)
        for row in range(6):
            for a in range(size):
                points[row, a, v] = found[row, a]
    # The covariance of the readings' differences from the origin, solved against ones by Gaussian
    # elimination. The velocities are innermost, so that they vectorise.
    matrix, weights = np.empty((size, size, count)), np.ones((size, count))
    reach = np.sqrt(points[0])
    for a in range(size):
        for b in range(a + 1):
            own = model.nugget if a == b else 0.0
            for v in range(count):
                x, y = points[3, a, v] - points[3, b, v], points[4, a, v] - points[4, b, v]
                z = points[5, a, v] - points[5, b, v]
                matrix[a, b, v] = reach[a, v] + reach[b, v] - np.sqrt(x * x + y * y + z * z) + own
    ratio = np.empty(count)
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
    sites, lags = np.zeros((count, STENCIL), np.int64), np.zeros((count, STENCIL), np.int64)
    shares = np.zeros((count, STENCIL), np.float32)
    for v in range(count):
        total = 0.0
        for a in range(size):
            total += weights[a, v]
        for a in range(size):
            sites[v, a], lags[v, a], shares[v, a] = points[1, a, v], points[2, a, v], weights[a, v] / total
    return sites, lags, shares


@kernel
def predict(series: Array, steps: Array, sites: Array, lags: Array, weights: Array) -> Array:
    """Apply `stencils` to `series` (site, time) at each of `steps`. Returns (step, velocity)."""
    flat, where = series.ravel(), sites * series.shape[1] - lags
    found = np.empty((len(steps), len(where)), np.float32)
    for row in range(len(steps)):
        for v in range(len(where)):
            total = np.float32(0)
            for a in range(STENCIL):
                total += weights[v, a] * flat[np.uint64(where[v, a] + steps[row])]
            found[row, v] = total
    return found
