"""Grating lobes: other directions whose field the data cannot tell from a source's."""

import numpy as np

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern
from sparsense.operators.plane_wave import angles

from .directions import OVERSHOOT
from .fitting import PlaneWaveDictionary

# A lobe is followed to its top if the search grid shows this coherence with the source. Between the grid's
# points, a full one keeps more than that.
HIGH_LOBE = 0.7
MAX_LOBES = 2000
# A lobe is an alias if it would cost the fit less than this, which is odds of 20 to 1.
PLAUSIBLE = 3.0
# Coherences are exact to this.
ROUNDING = 1e-9


def _lobes(waves: PlaneWaveDictionary, point: Array) -> tuple[Array, Array]:
    """The tops of the high lobes of a wave from `point`, and the share of its energy that each leaves."""
    grid, beams = waves.search
    atom = waves.atoms(point[None])[0]
    high = np.abs(beams[0] @ atom[:, 0].astype(beams.dtype)) > HIGH_LOBE * waves.rows
    tops = grid[high & (np.linalg.norm(grid - point, axis=1) > 2 * waves.cell)]
    tops = tops[np.argsort(np.linalg.norm(tops, axis=1), kind="stable")][:: 1 + len(tops) // MAX_LOBES]
    if not len(tops):
        return tops, np.zeros(0)
    for _ in range(6):  # Gauss-Newton steps on the phases
        products = waves.atoms(tops)[0].conj() * atom
        phases, turns = np.angle(products * products.sum(axis=0).conj()), waves.turns(tops)[0]
        matrix = np.einsum("mak,mbk->kab", turns, turns) + ROUNDING * np.eye(waves.dimensions)
        step = np.linalg.solve(matrix, np.einsum("mak,mk->ka", turns, np.sin(phases))[..., None])[..., 0]
        tops = waves.space.move(tops, waves.cell * step.clip(-1, 1), OVERSHOOT)
    left = 1 - np.abs(np.mean(waves.atoms(tops)[0].conj() * atom, axis=0)) ** 2
    distinct = np.unique((tops / waves.cell).round(1) + 0, axis=0, return_index=True)[1]
    distinct = distinct[np.linalg.norm(tops[distinct] - point, axis=1) > waves.cell]
    return tops[distinct], left[distinct]


def aliases(waves: PlaneWaveDictionary, point: Array, covariance: Array) -> Array:
    """`point` and its aliases, as far as they are real directions; the one to report comes first.

    `covariance` is the point's, in radians squared. It tells how well the wave is known.
    """
    tops, left = _lobes(waves, point)
    if not len(tops):
        return point[None]
    turns = waves.turns(point[None])[0, ..., 0] / waves.cell
    # The share of the wave that an error of one standard deviation leaves costs the fit a half.
    unit = 2 * np.mean(np.sum(turns @ covariance * turns, axis=1)) / waves.dimensions
    plausible = left < PLAUSIBLE * unit + ROUNDING
    found, exact = np.vstack([point, tops[plausible]]), np.append(True, left[plausible] < ROUNDING)
    lengths = np.linalg.norm(found, axis=1).round(9)
    real = lengths <= max(1 + np.sqrt(np.trace(covariance)), lengths.min())
    # Among equals, the nearest to broadside is reported.
    order = np.lexsort((lengths, ~exact))
    return found[order[real[order]]]


def with_aliases(waves: PlaneWaveDictionary, points: Array, covariance: Array) -> tuple[Array, Array, str]:
    """The points to report, their covariance widened to their aliases, and the attribute `ambiguity`."""
    points, covariance, space = points.copy(), covariance.copy(), waves.space
    ambiguous = []
    for source, point in enumerate(points):
        found = aliases(waves, point, covariance[source])
        points[source] = found[0]
        spread = np.mean(np.sum((found - found[0]) ** 2, axis=1))
        covariance[source] += spread / waves.dimensions * np.eye(waves.dimensions)
        if len(found) > 1:
            ambiguous.append(found)
    if not ambiguous:
        return points, covariance, space.rule
    pair = zip(*angles(space.directions(ambiguous[0][:2])), strict=True)
    first, second = (f"azimuth {azimuth:.1f}, elevation {round(elevation)}" for azimuth, elevation in pair)
    concern(
        f"grating lobes: {first} looks like {second}{' and others' * (len(ambiguous[0]) > 2)}; check that "
        "positions are in metres, or bring sensors within half a wavelength"
    )
    rule = "" if space.rule == "none" else f"; {space.rule}"
    return points, covariance, f"grating lobes give {len(ambiguous)} source(s) aliases{rule}"
