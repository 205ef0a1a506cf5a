"""The likeliest reading of phasors: sources of any coherence, or independent ones."""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array
from sparsense.recovery.offgrid.background import Background, Spectrum, coloured_spectrum, spectrum
from sparsense.recovery.offgrid.coherent import CoherentSources
from sparsense.recovery.offgrid.evidence import MISMATCH, Fit, Snapshots, Start
from sparsense.recovery.offgrid.fitting import solve
from sparsense.recovery.offgrid.independent import IndependentSources
from sparsense.recovery.offgrid.selection import SourceModel, best_of, priced, select

from .fitting import SMALL_ARRAY, PlaneWaveDictionary, find_sources
from .manifold import ArrayManifold

# From this many snapshots on, each sensor's level and the covariance mean something.
MANY_SNAPSHOTS = 8
# A fit of the covariance costs the cube of the sensors. Up to the first number, it is always tried;
# up to the second, only for the noise and for sources that crowd the array.
FEW_SENSORS, MAX_SENSORS = 48, 128
# A near source spreads over up to so many points of the search grid, each way.
FAN = 24
# A flat array cannot see an error of its scale. It is taken to be this share of the gains' error, which makes
# 0.7% for 1 dB and 5 degrees.
HIDDEN_SCALE = 0.05
# The search for a start takes the gains' errors for noise of this rms.
TYPICAL_MISMATCH = MISMATCH / 4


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

    @property
    def atoms(self) -> Array:
        sources = self.best.sources
        return np.exp(sources.gains)[:, None] * self.manifold.atoms(sources.parameters)

    @property
    def covariance(self) -> Array:
        """Of each point, in radians squared."""
        covariance = self.best.covariance * self.manifold.waves.cell**2
        if self.manifold.space.closed:
            return covariance
        stretch = HIDDEN_SCALE * self.best.mismatch * self.points
        return covariance + stretch[:, :, None] * stretch[:, None]

    def amplitudes(self, data: Array) -> Array:
        """Each source's signal, scaled to its fitted power. Least squares would add the noise's to that."""
        signals = self.best.estimator @ data
        rms = np.sqrt(np.mean(np.abs(signals) ** 2, axis=1))
        return signals * (np.sqrt(self.best.sources.power) / np.where(rms > 0, rms, 1))[:, None]


def has_covariance(sensors: int, snapshots: int) -> bool:
    return snapshots >= MANY_SNAPSHOTS and sensors <= MAX_SENSORS


def _signals(manifold: ArrayManifold, data: Snapshots, found: Spectrum) -> PlaneWaveDictionary:
    """The signals as in weighted subspace fitting, for typical errors of the gains; if none, all data."""
    if len(found.values) in (0, data.number - 1):  # the last eigenvalue may be a signal's too
        return manifold.waves.with_data(manifold.undo(data.factor)[None], data.number)
    values, noise = found.values, found.noise
    scatter = noise * values / (data.number * (values - noise) ** 2) + TYPICAL_MISMATCH**2 / manifold.rows
    return manifold.waves.with_data(
        manifold.undo(found.signals / np.sqrt(values * scatter))[None], len(values)
    )


def _near_sources(manifold: ArrayManifold, signals: PlaneWaveDictionary, points: Array) -> Array:
    """Curved waves by matching pursuit, from the fans of plane waves that near sources look like."""
    if len(manifold.curvatures) == 1:
        return manifold.plane(points[:0])
    grid, beams = signals.search
    brightest = np.argsort(-signals.gains(solve(signals, points[:0]), beams))[: 2 * FAN * manifold.dimensions]
    most = max(len(points) - 1, 2)
    points = np.vstack([points, grid[brightest]])
    candidates = manifold.curved(points)
    atoms = manifold.atoms(candidates)
    atoms /= np.linalg.norm(atoms, axis=0)
    residual = signals.data[0]
    chosen: list[int] = []
    while len(chosen) < most:
        best = int(np.argmax(np.linalg.norm(atoms.conj().T @ residual, axis=1)))
        if best < len(points):  # a plane wave
            break
        chosen.append(best)
        residual = residual - np.outer(atoms[:, best], atoms[:, best].conj() @ residual)
    return candidates[chosen]


def _starts(
    manifold: ArrayManifold, signals: PlaneWaveDictionary, found: Spectrum, count: int | None, most: int
) -> list[Start]:
    """From a search for plane waves in the `signals`, which takes the errors of the array for noise."""
    if count is None and found.is_coloured_noise:
        points = signals.search[0][:0]
    else:
        points = find_sources(signals, count, enough=TYPICAL_MISMATCH**2).parameters
    least = min(len(found.values), most)
    if count is None and len(points) < least:
        points = find_sources(signals, least).parameters
    proposals = [manifold.plane(points)]
    if count is None and len(near := _near_sources(manifold, signals, points)):
        proposals.insert(0, near)
    if count is None and signals.looks < MANY_SNAPSHOTS and manifold.rows <= SMALL_ARRAY:
        # With so few data, sources of like strength may pay off only together.
        sizes = range(len(points) + 1, min(len(points) + 2, most) + 1)
        proposals += [manifold.plane(find_sources(signals, size).parameters) for size in sizes]
    return [
        Start(some, np.zeros(len(some)), np.zeros(manifold.rows, complex), found.noise) for some in proposals
    ]


def read(manifold: ArrayManifold, data: Snapshots, count: int | None) -> Reading:
    """`data` has unit mean power."""
    found = spectrum(data, Background.white(manifold.rows))
    if has_covariance(manifold.rows, data.number):
        found = coloured_spectrum(manifold, data, manifold.coherence, found)
    signals = _signals(manifold, data, found)
    model: SourceModel = CoherentSources(manifold, data, found.background)
    size = None if count is None else min(count, manifold.rows - 1)
    fits = select(model, _starts(manifold, signals, found, size, model.most), size)
    best = best_of(fits, size)
    is_crowded = 2 * max(len(found.values), count or 0) > manifold.rows
    if has_covariance(manifold.rows, data.number) and (manifold.rows <= FEW_SENSORS or is_crowded):
        for coherence in (None, manifold.coherence):
            independent = IndependentSources(manifold, data, coherence)
            if count in (None, best.size):
                fits += select(independent, [best.sources._replace(colour=None)], count, priced(best))
            if is_crowded and coherence is None:
                fits += select(independent, [independent.gridded(count)], count)
            if best_of(fits, count) is not best:
                best, model = best_of(fits, count), independent
    return Reading(manifold, best, fits, model, found, signals)
