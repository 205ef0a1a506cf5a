"""The likeliest reading of phasors: sources of any coherence or independent ones, in white or diffuse noise."""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array
from sparsense.recovery.offgrid.background import Background, Spectrum, coloured_spectrum, spectrum
from sparsense.recovery.offgrid.coherent import CoherentSources
from sparsense.recovery.offgrid.evidence import MISMATCH, Fit, Snapshots, Start
from sparsense.recovery.offgrid.independent import IndependentSources
from sparsense.recovery.offgrid.selection import SourceModel, best_of, priced, select

from .fitting import PlaneWaveDictionary, find_sources
from .manifold import ArrayManifold

# From this many snapshots on, each sensor's level and the covariance mean something.
MANY_SNAPSHOTS = 8
# A fit of the covariance costs the cube of the sensors. Up to the first number, it is always tried;
# up to the second, only for the noise and for sources that crowd the array.
FEW_SENSORS, MAX_SENSORS = 32, 128


class Reading(NamedTuple):
    manifold: ArrayManifold
    best: Fit
    fits: list[Fit]  # all that were tried
    model: SourceModel  # of the best
    spectrum: Spectrum
    signals: PlaneWaveDictionary

    @property
    def points(self) -> Array:
        return self.manifold.points(self.best.sources.parameters)


def has_covariance(sensors: int, snapshots: int) -> bool:
    return snapshots >= MANY_SNAPSHOTS and sensors <= MAX_SENSORS


def _signals(manifold: ArrayManifold, data: Snapshots, found: Spectrum) -> PlaneWaveDictionary:
    """The signals as in weighted subspace fitting, for typical errors of the gains; if none, all data."""
    if not len(found.values):
        return manifold.waves.with_data(manifold.undo(data.factor)[None], data.number)
    values, noise = found.values, found.noise
    scatter = noise * values / (data.number * (values - noise) ** 2) + (MISMATCH / 4) ** 2 / manifold.rows
    return manifold.waves.with_data(
        manifold.undo(found.signals / np.sqrt(values * scatter))[None], len(values)
    )


def _plane_start(manifold: ArrayManifold, points: Array, noise: float) -> Start:
    return Start(manifold.plane(points), np.zeros(len(points)), np.zeros(manifold.rows, complex), noise)


def read(manifold: ArrayManifold, data: Snapshots, count: int | None) -> Reading:
    """`data` has unit mean power."""
    found = spectrum(data, Background.white(manifold.rows))
    if has_covariance(manifold.rows, data.number):
        found = coloured_spectrum(manifold, data, manifold.coherence, found)
    signals, rank = _signals(manifold, data, found), len(found.values)
    model: SourceModel = CoherentSources(manifold, data, found.background)
    size = None if count is None else min(count, manifold.rows - 1)
    points = find_sources(signals, size).parameters
    if count is None and len(points) < min(rank, model.most):
        points = find_sources(signals, min(rank, model.most)).parameters
    fits = select(model, [_plane_start(manifold, points, found.noise)], size)
    best = best_of(fits, size)
    is_crowded = 2 * max(rank, count or 0) > manifold.rows
    if has_covariance(manifold.rows, data.number) and (manifold.rows <= FEW_SENSORS or is_crowded):
        for coherence in (None, manifold.coherence):
            independent = IndependentSources(manifold, data, coherence)
            starts = [best.sources._replace(colour=None)] if size == count else []
            if is_crowded:
                starts.append(independent.gridded(count))
            fits += select(independent, starts, count, priced(best) if size == count else np.inf)
            if best_of(fits, count) is not best:
                best, model = best_of(fits, count), independent
    return Reading(manifold, best, fits, model, found, signals)
