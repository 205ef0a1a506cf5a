"""Tones. However long one lasts, it is a single snapshot: its direct sound, and a fixed sum of its echoes."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.special import logsumexp, softmax

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wideband.mixture import Mixture, log_ratio
from sparsense.recovery.wideband.whitening import diffuse_whitener

from .sources import LINES, Source
from .spectra import Moments
from .steering import Wavefronts, WhitenedWavefronts

# A line stands so many times above the median of so many bins, and keeps this much of its phase for a frame.
PROMINENCE, AROUND, STEADINESS = 5.0, 17, 0.6
# It also keeps its phase for longer, or else its level to this share, as the harmonic of a voice does not.
SWING = 0.7
# Only so many of the strongest are located.
MOST = 24
# A second signal shares a line if it has this much of its power.
SECOND = 0.15
# The direct sound over the echoes: equally likely from a far corner of a hall to the open air.
DIRECT = np.array([0.15, 0.5, 2, 10, 100], np.float32)
# The odds with which a line is given to a source that is already known.
SAME = 3.0
# Up to this many points, the grid is made twice as fine.
COARSE = 4000


class Line(NamedTuple):
    bin: float
    vector: Array  # (sensor,), of unit length
    power: float
    shared: bool  # with another sound


def find_lines(found: Moments, bins: Array) -> tuple[list[Line], Array]:
    """The lines, strongest first, and which bins are free of their leakage."""
    power = found.power
    peaks = np.flatnonzero(
        (power == maximum_filter1d(power, 3))
        & (power > PROMINENCE * median_filter(power, AROUND, mode="mirror"))
        & (np.abs(found.next_frame) > STEADINESS)
        & ((np.abs(found.much_later) > STEADINESS) | (found.swing < SWING))
    )
    offsets = np.angle(found.next_frame[peaks]) / (2 * np.pi)
    apart = np.maximum(np.abs(np.arange(len(bins))[:, None] - peaks - offsets), 1.5)
    leakage = power[peaks] / (np.pi * apart * (apart**2 - 1)) ** 2  # the envelope of Hann's side lobes
    free = (leakage.sum(axis=1) < 0.05 * power) & (apart.min(axis=1, initial=np.inf) > 2)
    values, vectors = np.linalg.eigh(found.covariance[peaks])
    shared = values[:, -2] > SECOND * values[:, -1]
    powers = [power[max(peak - 1, 0) : peak + 2].sum() for peak in peaks]
    lines = list(map(Line, bins[peaks] + offsets, vectors[..., -1], powers, shared))
    return sorted(lines, key=lambda line: -line.power)[:MOST], free


def _snapshots(waves: Wavefronts, lines: list[Line]) -> tuple[WhitenedWavefronts, Mixture]:
    own = waves.at_bins(np.array([line.bin for line in lines]))
    whiten = diffuse_whitener(own.phases_apart())
    cells = np.array([[line.vector] for line in lines], np.complex64) @ whiten.matrix.mT
    atoms = WhitenedWavefronts(own, whiten)
    return atoms, Mixture(atoms, cells, whiten.rows, np.zeros((len(lines), 1)))


def _log_likelihood(waves: Wavefronts, line: Line, parameters: Array) -> Array:
    atoms, one = _snapshots(waves, [line])
    match = squared(one.cells.conj() @ atoms.listed(parameters).atoms)
    return logsumexp(log_ratio(match[0], one.rows, DIRECT[:, None] * one.rows), axis=0)


def _located(waves: Wavefronts, lines: list[Line], grid: Array, posterior: Array) -> Source:
    """The mode of the posterior off the grid, with the posterior's second moment about it."""
    snapshots = _snapshots(waves, lines)[1]
    start = snapshots.started(snapshots.nothing(waves.size), grid[posterior.argmax()])
    parameters = snapshots.refined(start, 12).parameters[0]
    offsets = grid - parameters
    return Source(
        parameters, (offsets.T * posterior) @ offsets, np.full((2, waves.size), np.nan), np.inf, LINES
    )


def direct_power(waves: Wavefronts, lines: list[Line], parameters: Array) -> float:
    """What a beam towards a source takes of its lines."""
    responses = waves.at_bins(np.array([line.bin for line in lines])).responses(parameters[None])[..., 0]
    match = squared(np.vecdot(responses, [line.vector for line in lines])) / responses.shape[1]
    return float(match @ [line.power for line in lines])


def locate_lines(
    waves: Wavefronts, lines: list[Line], known: list[Source]
) -> list[tuple[Source, list[Line]]]:
    """The `known` sources and then new ones, each with its lines."""
    grid = waves.grid(2) if lines and len(waves.search[0]) <= COARSE else waves.search[0]
    places = np.vstack([grid, *(source.parameters for source in known)])
    owned: list[list[Line]] = [[] for _ in known]
    posteriors: list[Array] = []
    for line in lines:
        on_grid, at_known = np.split(_log_likelihood(waves, line, places), [len(grid)])
        at_new = [logsumexp(on_grid + posterior) - logsumexp(posterior) for posterior in posteriors]
        odds = np.r_[at_known, at_new] - logsumexp(on_grid) + np.log(len(grid))
        if odds.max(initial=0) < np.log(SAME):
            owned.append([line])
            posteriors.append(on_grid)
            continue
        owned[odds.argmax()].append(line)
        if odds.argmax() >= len(known):
            posteriors[odds.argmax() - len(known)] += on_grid
    groups = zip(owned[len(known) :], posteriors, strict=True)
    new = [_located(waves, group, grid, softmax(posterior)) for group, posterior in groups]
    return list(zip(known + new, owned, strict=True))
