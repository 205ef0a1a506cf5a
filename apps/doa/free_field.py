"""Plane waves with free amplitudes at each frequency, for a sphere of many sensors in an anechoic room.

Such sensors are directional or sit on a body, and with no echoes to hide it, that is the largest error.
This fit bears it best, and resolves coherent sources too.
"""

import numpy as np

from sparsense.operators.checks import Array
from sparsense.recovery.offgrid.fitting import Solution
from sparsense.recovery.offgrid.pursuit import explained
from sparsense.recovery.wideband.atoms import scatter
from sparsense.recovery.wideband.covariance import CovarianceModel

from .fitting import PlaneWaveDictionary, chance_share, find_sources
from .sources import PLANE_WAVES, Source
from .spectra import Moments
from .steering import Wavefronts

# From so many sensors on, the array separates sources by itself.
MANY_SENSORS = 12
# The share of the power that is not the sources', where there are no echoes.
ANECHOIC = 0.02
# So many frequencies are fitted, each by so many eigenvectors, up to this multiple of spatial aliasing.
FITTED_BINS, RANK, PAST_ALIASING = 40, 12, 4 / 3
# A source explains this share of what the others leave, which the sensors' errors do not.
MISMATCH = 0.08
# Eigenvalues under this share of the largest are not counted as signals.
FAINTEST = 0.05


def in_free_field(waves: Wavefronts, found: Moments) -> bool:
    """Whether the array is such a sphere, and a few signals are all of the sound at high frequencies."""
    sensors = len(waves.space.local)
    if sensors < MANY_SENSORS or waves.space.rank < 3 or waves.wavenumbers[-1] * waves.space.radius < 3:
        return False
    values = np.linalg.eigvalsh(found.covariance[len(waves.bins) // 2 :: 8])
    return bool(
        np.median(values[:, : -min(RANK, sensors // 4)].sum(axis=1) / (values.sum(axis=1) + 1e-30)) < ANECHOIC
    )


def _dictionary(waves: Wavefronts, found: Moments, frames: int, reach: float) -> PlaneWaveDictionary:
    """The loudest frequency of each part of the band up to `reach` times aliasing, scaled by its noise."""
    usable = max(
        int(np.sum(waves.wavenumbers * waves.space.spacing() < reach * np.pi)), len(waves.bins) // 8, 1
    )
    first = min(int(np.sum(8 * waves.bins < waves.bins[usable - 1])), usable - 1)  # three octaves
    parts = np.array_split(np.arange(first, usable), min(usable - first, FITTED_BINS))
    chosen = np.array([part[found.power[part].argmax()] for part in parts])
    values, vectors = np.linalg.eigh(found.covariance[chosen].astype(complex))
    total = values.sum(axis=1) + 1e-6 * values.max() + 1e-30
    values = values.clip(0) / (1.1 * total - values[:, -1])[:, None]
    factor = vectors[:, :, -RANK:] * np.sqrt(values[:, None, -RANK:])
    wavenumbers = waves.wavenumbers[chosen].astype(float)
    return PlaneWaveDictionary(
        waves.space, wavenumbers, factor, max(1.0, frames / 2), float(values.sum()) + 1e-30
    )


def _needed(dictionary: PlaneWaveDictionary, count: int) -> float:
    return max(chance_share(dictionary, count), MISMATCH, min(4 / (dictionary.rows - count + 4), 0.4))


def _fit(dictionary: PlaneWaveDictionary, count: int | None) -> Solution:
    """Without a `count`, no more sources than independent signals: the sensors' errors repeat a signal."""
    found = find_sources(dictionary, count, _needed)
    strengths: Array = np.sum(np.abs(dictionary.data) ** 2, axis=1)
    signals = max(1, int(np.median(np.sum(strengths > FAINTEST * strengths[:, -1:], axis=1))))
    exact = found.misfit < ANECHOIC * dictionary.energy * (1 - signals / dictionary.rows) ** 2
    if count is not None or len(found.parameters) <= signals or exact:
        return found
    return find_sources(dictionary, signals)


def plane_waves(
    waves: Wavefronts, found: Moments, frames: int, model: CovarianceModel, count: int | None
) -> list[Source]:
    """The sources. Their errors are the scatter in the covariance `model`, and how far it would move them."""
    dictionary = _dictionary(waves, found, frames, PAST_ALIASING)
    fit = _fit(dictionary, count)
    points = fit.parameters
    if len(points) == 0:
        return []
    if len(points) == 1:  # with nothing to resolve, the lower frequencies are truer
        points = _dictionary(waves, found, frames, 1.0).polish(points).parameters
    parameters = np.c_[points, np.zeros(len(points))]
    influence = model.influence(model.at(parameters))
    covariance, halves = scatter(influence)
    shift = influence.sum(axis=(0, 1))
    covariance = covariance + shift[:, :, None] * shift[:, None]
    own = explained(fit)
    margins = np.sqrt(own / (own + max(fit.misfit, ANECHOIC * dictionary.energy)) / MISMATCH)
    parts = zip(parameters, covariance, halves.swapaxes(0, 1), margins.tolist(), strict=True)
    return [Source(*part, PLANE_WAVES) for part in parts]
