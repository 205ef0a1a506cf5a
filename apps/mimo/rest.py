"""Paths and the rest together: the posterior mean of a Gaussian process over delay, direction and Doppler.

The pursuit leaves out what lies under its threshold, and takes what lies just above for exact. Here the weak
part of each path is spread over its neighbourhood, the profile that the residual shows is added, and the
amplitudes of paths and rest are solved for jointly.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.offgrid.fitting import Solution, solve
from sparsense.recovery.wiener.comb import OVERSAMPLING

from .paths import Paths

# The width of a cluster to either side, in beams.
CLUSTER = 3
# Up to so many noise variances of a path's energy belong to the rest. Half or twice as many make little
# difference.
WEAK = 50.0
# That part is blurred by so many beams, and paths too weak to find are expected within a cluster's width.
BLUR, UNSEEN = 0.7, 2.0
# The residual's periodogram is smoothed over so many independent numbers, and counts from so many of their
# standard deviations above the noise.
LOOKS, SIGNIFICANT = 24.0, 2.2
# Its blur along the delays is at least this many cells wide.
NARROWEST = 0.25
# What the paths miss is looked for in a spectrum blurred by this share of the period; the rest takes up about
# the second share of it.
COARSE, TAKEN_UP = 0.05, 0.5
# Conjugate gradients end when a step changes the fit by this many noise variances for each path.
TOLERANCE, STEPS = 0.03, 50


class WithRest(NamedTuple):
    channel: Array  # at the ports with pilots
    dof: float  # of the rest
    error: float  # what the rest, and what it misses, add to the squared error at the pilots
    power: float  # of the rest


def _deposit(position: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    """`weights` shared out among the nearest points of a periodic grid."""
    total, low = np.zeros(shape, np.float32), np.floor(position).astype(int)
    for corner in product(*((0, 1) if size > 1 else (0,) for size in shape)):
        share = np.prod(np.abs(1 - np.array(corner) - (position - low)), axis=1)
        np.add.at(total, tuple(((low + corner) % shape).T), weights * share)
    return total


def _blur(values: Array, beams: float, delays: float = 0.0, dopplers: float = 0.0) -> Array:
    """A Gaussian blur, whose widths are in resolution cells."""
    widths = OVERSAMPLING * np.array([dopplers, *[beams] * (values.ndim - 2), delays])
    return ndimage.gaussian_filter(values, widths * (np.array(values.shape) > 1), mode="wrap", truncate=2.5)


def _seen_in_residual(paths: Paths, residual: Array, noise: float) -> Array:
    """The smooth profile above the noise that is likeliest by Whittle's likelihood, in noise variances."""
    area, pattern = np.sqrt(4 * np.pi), paths.pattern  # cells that a blur of unit width averages
    beams = 2 * CLUSTER / len(pattern.array_shape or "1") ** 2
    looks = paths.ports * np.prod([min(size, area * beams) for size in pattern.array_shape])
    looks *= len(pattern.antennas) / pattern.observed.shape[2]
    delays = max(LOOKS / looks / area, NARROWEST)
    level = _blur(paths.power(residual, noise) / paths.ports, beams, delays)
    return np.maximum(level - 1 - SIGNIFICANT / np.sqrt(looks * np.hypot(1, area * delays)), 0)


def _within(profile: Array, snr: Array) -> Array:
    """`profile` (..., delay), cut down to the `snr` that the whole channel has at each delay."""
    mean = profile.reshape(-1, len(snr)).mean(axis=0)
    return profile * np.minimum(snr / (mean + 1e-30), 1).astype(np.float32)


def _missed(paths: Paths, residual: Array, dof: float, snr: Array) -> float:
    """The energy that paths with `dof` degrees of freedom leave in the `residual`, less one standard error.

    Noise fills all delays, and the channel only those where its spectrum has an `snr`.
    """
    comb, count = paths.pattern.comb, paths.rows * paths.snapshots
    level = squared(comb.spectrum(residual, np.arange(comb.length))).sum(axis=(0, 1, 2)) / count
    # The spectrum was fitted to the same noise, whose peaks it must not follow.
    quiet = ndimage.gaussian_filter1d(1 / (1 + snr), COARSE * len(snr), mode="wrap")
    noise = np.average(level, weights=quiet)
    error = np.sqrt(count) * quiet.std() / quiet.mean()
    return max(float(level.mean() * count - noise * (count - dof + error)), 0)


def _clustered(paths: Paths, parameters: Array, energy: Array) -> Array:
    """The chance that each path stands for a cluster: 1 beside another, else as often as the others do."""
    axes = len(paths.pattern.array_shape)
    if not axes or not len(energy):
        return np.zeros(len(energy))
    beside = paths.crowded(parameters, np.r_[0.5, [np.inf] * paths.pattern.moving, [CLUSTER] * axes])
    return np.maximum(beside, np.average(beside, weights=np.log1p(energy) + 1e-9))


def paths_and_rest(paths: Paths, found: Solution, noise: float, spectrum: Array) -> WithRest:
    """`spectrum` is that of the whole channel, in the bins of the comb."""
    unexplained = paths.residual(found)
    grid, pattern, unit = paths.grid, paths.pattern, noise / paths.pilots
    energy = squared(paths.by_port(found.amplitudes)).mean(axis=0) / unit
    weak = energy * WEAK / (energy + WEAK) * _clustered(paths, found.parameters, energy)
    points = _deposit(grid.position(found.parameters), weak, grid.shape)
    density = (
        np.prod(grid.shape) / paths.pilots * pattern.comb.length / len(grid.window)
    )  # points for each cell
    seen = _seen_in_residual(paths, unexplained, noise)
    unseen = _blur(points, CLUSTER) * np.float32(density * UNSEEN / WEAK)
    profile = _blur(points, BLUR) + (unseen + seen) / density
    prior = (profile / paths.pilots).astype(np.float32)

    strong = solve(paths, found.parameters, paths.pilots / (energy - weak + 1e-9))
    across, along = paths.factors(found.parameters)
    single = across.astype(np.complex64), along.astype(np.complex64)

    def without_paths(values: Array) -> Array:
        amplitudes = strong.inverse @ paths.correlate(*single, values)
        return values - paths.at_pilots(*single, amplitudes.astype(np.complex64))

    # Conjugate gradients on (paths' covariance + rest's + noise) q = y, preconditioned with all but the rest.
    start = paths.residual(strong).astype(np.complex64) / np.float32(np.sqrt(noise))
    gains = prior * grid.analyse(start)
    fitted = grid.synthesise(gains)
    residual, direction, coloured, size = -fitted, 0 * start, 0 * start, 1.0
    for _ in range(STEPS):
        white = without_paths(residual)
        old, size = size, float(np.vdot(residual, white).real)
        if size < TOLERANCE * (1 + len(energy)) * paths.ports:
            break
        direction, coloured = white + size / old * direction, residual + size / old * coloured
        more = prior * grid.analyse(direction)
        image = grid.synthesise(more)
        step = size / float(np.vdot(direction, coloured + image).real)
        gains += step * more
        fitted += step * image
        residual = residual - step * (coloured + image)
    root = np.sqrt(noise)
    amplitudes = strong.amplitudes - root * strong.inverse @ paths.correlate(across, along, fitted)
    channel = pattern.synthesise(found.parameters, paths.by_port(amplitudes))
    channel += root * grid.synthesise(gains, everywhere=True)

    def dof(level: Array) -> float:
        return paths.ports * float(np.sum(level / (1 + level))) / density

    # Beyond the channel's own spectrum the profile is chance, and little of the noise passes there.
    real = _within(seen, spectrum.take(grid.window, mode="wrap") / noise)
    missed = _missed(paths, unexplained, found.degrees_of_freedom(paths), spectrum / noise)
    error = noise * dof(unseen + real) + (1 - TAKEN_UP) * missed
    return WithRest(channel, dof(unseen + seen), error, noise * float(prior.sum()))
