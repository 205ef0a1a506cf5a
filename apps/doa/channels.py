"""Channels of a recording that hear nothing, are inverted, or are plugged into each other's sockets."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.operators.notices import concern, note
from sparsense.recovery.wideband.atoms import significance

from .directions import DirectionSpace
from .spectra import Moments, coherence
from .steering import Wavefronts
from .tones import find_lines

# A channel hears nothing if it has under this share of the median one's squared coherence with the others.
DEAF = 0.05
# No fault is sought if the geometry explains this share of each channel's squared coherence.
SOUND = 0.75
# Student's t for another wiring.
REWIRED = 3.5
# A mended channel agrees with the geometry at least this well, beside the median one. One that faces
# away from the source may fit another position better, but fits none well.
FITTING = 0.75
# Mending gains at least this share of the agreement of the channels involved.
MENDED = 0.3
# A swap that changes no distance by this share only mirrors the array, which no sound can show.
MIRRORED = 0.05
# With so few sensors a fault moves the strongest direction, so every fault is tried.
FEW = 5
# So many channels are each other's neighbours.
AROUND = 9

Wiring = tuple[Array, Array]  # the channel at each position, and its sign


def hearing(covariance: Array, frames: int, numbers: Array) -> Array:
    """Which channels share sound with the others. Tells of the rest by their `numbers`."""
    chance = len(covariance) * (len(numbers) - 1) / frames
    shared = squared(coherence(covariance)).sum(axis=(0, 2)) - chance
    deaf = (shared < DEAF * np.median(shared)) & (np.median(shared) > 5 * chance)
    if deaf.any():
        named = ", ".join(map(str, numbers[deaf]))
        note(f"left out dead channel(s) {named} (counted from 0): they hold only noise")
    return ~deaf


def matched_gains(covariance: Array, positions: Array) -> Array:
    """What makes each channel as loud as the others, at the median frequency.

    An array that is not flat may sit on a body, whose shadow is no fault. There, only neighbours are matched.
    """
    power = np.linalg.diagonal(covariance).real.astype(float) + 1e-30
    if DirectionSpace(positions, 0.0).rank < 3:
        return np.median(power / np.median(power, axis=1, keepdims=True), axis=0) ** -0.5
    near = KDTree(positions).query(positions, min(AROUND, len(positions)))[1]
    return np.median(power / np.median(power[:, near], axis=2), axis=0) ** -0.5


def rewired(covariance: Array, order: Array, gains: Array) -> Array:
    """The covariance (..., sensor, sensor) of the channels in another `order`, then multiplied by `gains`."""
    return covariance[..., order[:, None], order] * np.outer(gains, gains).astype(np.float32)


def _expected(waves: Wavefronts, measured: Array) -> Array:
    """The mixture of the strongest wave and of diffuse sound that is nearest to the `measured` coherence."""
    wave = waves.responses(waves.search[0][[waves.steered(measured).argmax()]])
    parts = np.array([wave @ wave.conj().mT, waves.diffuse]) * ~np.eye(measured.shape[1], dtype=bool)
    flat = parts.reshape(2, -1)
    normal = (flat.conj() @ flat.T).real
    weights = np.linalg.solve(normal * (1 + 0.05 * np.eye(2)), (flat.conj() @ measured.ravel()).real).clip(0)
    return (weights @ flat).reshape(measured.shape)


def _agreement(waves: Wavefronts, measured: Array) -> Array:
    """The squared coherence (frequency, channel) that the geometry explains."""
    expected = _expected(waves, measured)
    return np.vecdot(expected, 2 * measured - expected).real


def _suspects(waves: Wavefronts, measured: Array) -> list[tuple[int, ...]]:
    """Channels that may be inverted, and pairs that may be swapped."""
    sensors = measured.shape[1]
    if sensors <= FEW:
        return [*((one,) for one in reversed(range(sensors))), *combinations(range(sensors), 2)]
    expected = _expected(waves, measured)
    fit = np.tensordot(measured, expected.conj(), ((0, 2), (0, 2))).real  # of each channel at each position
    gain = fit - fit.diagonal()[:, None] + np.sum(measured * expected, axis=0).real
    gain = gain + gain.T
    np.fill_diagonal(gain, -np.inf)
    return [(int(fit.diagonal().argmin()),), divmod(int(gain.argmax()), sensors)]


def _mirrors(positions: Array, fault: tuple[int, ...]) -> bool:
    apart = np.linalg.norm(positions[list(fault), None] - np.delete(positions, fault, axis=0), axis=2)
    return len(fault) == 2 and np.allclose(apart[0], apart[1], rtol=MIRRORED)


def _mended(wiring: Wiring, fault: tuple[int, ...]) -> Wiring:
    order, signs = wiring[0].copy(), wiring[1].copy()
    if len(fault) == 1:
        signs[fault] *= -1
    else:
        order[list(fault)] = order[list(fault[::-1])]
        signs[list(fault)] = signs[list(fault[::-1])]
    return order, signs


def find_wiring(waves: Wavefronts, found: Moments, numbers: Array) -> Wiring:
    """The wiring under which the sound best fits the geometry. Tells of changes by their `numbers`."""
    given = coherence(found.covariance) * find_lines(found, waves.bins)[1][:, None, None]  # without tones
    wiring: Wiring = np.arange(len(numbers)), np.ones(len(numbers))
    for _ in range(len(numbers) // 2):
        measured = rewired(given, *wiring)
        before = _agreement(waves, measured)
        if (before.sum(axis=0) > SOUND * squared(measured).sum(axis=(0, 2))).all():
            break
        faults = [fault for fault in _suspects(waves, measured) if not _mirrors(waves.space.local, fault)]
        trials = [_agreement(waves, rewired(given, *_mended(wiring, fault))) for fault in faults]
        best = int(np.argmax(np.sum(trials, axis=(1, 2))))
        involved = list(faults[best])
        gain, mended = (trials[best] - before).sum(axis=1), trials[best].sum(axis=0)
        fitting = mended[involved].min() > FITTING * np.median(mended)
        if not fitting or significance(gain) < REWIRED or gain.sum() < MENDED * mended[involved].sum():
            break
        named = sorted(numbers[wiring[0][list(faults[best])]])
        if len(named) == 1:
            note(f"channel {named[0]} (counted from 0) is inverted, and was turned over")
        else:
            concern(
                f"channels {named[0]} and {named[1]} (counted from 0) seem to be swapped, and were swapped "
                "back; check the wiring against the geometry"
            )
        wiring = _mended(wiring, faults[best])
    return wiring
