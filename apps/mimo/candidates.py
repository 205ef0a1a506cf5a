"""Three descriptions of a channel: a Gaussian process, plane waves, and delays that the antennas share."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.offgrid.fitting import Solution
from sparsense.recovery.offgrid.pursuit import explained
from sparsense.recovery.wiener.solve import Wiener

from .calibration import STRONGEST, gain_errors
from .gaps import across_the_array
from .paths import Paths, find_paths
from .pattern import Pattern, antennas_as_ports, ports_as_antennas
from .rest import paths_and_rest
from .symbols import across_symbols

CALIBRATIONS = 4
# An array whose phases are off by more radians than this has no directions that could be trusted.
CROOKED = np.radians(40)
# Plane waves, one for so many antennas at each delay, describe an array if they explain the second figure.
ANTENNAS_PER_WAVE, PLANE = 8, 0.85
# Of the paths that barely pass their test, about this share are noise.
SELECT = 0.3
# A path is alone if no other lies within so many resolution cells.
LONE = 1.2


class Candidate(NamedTuple):
    channel: Array  # (port, symbol, antenna, subcarrier)
    variance: Array  # of its error
    noise: float
    dof: float  # complex degrees of freedom, with those that choosing the paths has used
    leverage: Array  # at the pilots: the share of each that goes into its own estimate


class Found(NamedTuple):
    paths: Paths
    solution: Solution
    antenna_gains: Array | None = (
        None  # (port, antenna with pilots), already divided out of the paths' values
    )

    @property
    def dof(self) -> float:
        gains = 0 if self.antenna_gains is None else self.antenna_gains.size
        return self.solution.degrees_of_freedom(self.paths) + gains


def by_wiener(pattern: Pattern, fit: Wiener) -> Candidate:
    """From the `fit` along frequency of all rows."""
    shape = pattern.observed.shape
    mean, variance = fit.mean.reshape(shape), fit.variance.reshape(shape)
    if shape[1] > 1:
        mean, variance = across_symbols(pattern, mean, variance, fit.passed.reshape(shape[:3]))
    leverage = pattern.at_pilots(variance) / fit.noise
    return Candidate(mean, variance + fit.scatter.reshape(shape), fit.noise, float(leverage.sum()), leverage)


def _akaike(found: Found) -> float:
    dof = found.dof
    return float(np.log(found.solution.noise(found.paths)) + dof / found.paths.pattern.mask.sum())


def plane_waves(pattern: Pattern, values: Array, earliest: float | None, most: int) -> Found:
    """Paths for `values` at the pilots, with each antenna's error learned."""
    window = pattern.delay_window(values, earliest)
    paths = Paths(pattern, values, window)
    plain = Found(paths, find_paths(paths, most))
    solution, gains = plain.solution, np.ones((len(values), len(pattern.antennas)), complex)
    for _ in range(CALIBRATIONS):
        if (errors := gain_errors(paths, solution)) is None:
            break
        gains *= errors
        if np.sqrt(np.mean(squared(np.log(gains + 1e-9)))) > np.sqrt(2) * CROOKED:
            return plain
        paths = Paths(pattern, values / gains[:, None, :, None], window)
        solution = find_paths(paths, min(most, 2 * STRONGEST))
    if paths is plain.paths:
        return plain
    solution = find_paths(paths, most) if len(solution.ridge) > STRONGEST else solution
    return min(plain, Found(paths, solution, gains), key=_akaike)


def shared_delays(
    pattern: Pattern, values: Array, earliest: float | None, ceiling: float, most: int
) -> Found:
    """Delays with a free gain at each antenna. The noise's `ceiling` lets many like ones stand out."""
    free = pattern.without_array()
    grid = np.zeros((*pattern.observed.shape[:3], values.shape[3]), complex)
    grid[np.ix_(*pattern.used[:3])] = values
    values = antennas_as_ports(grid)[np.ix_(*free.used[:2])]
    paths = Paths(free, values, free.delay_window(values, earliest))
    return Found(paths, find_paths(paths, most, ceiling))


def gains_by_antenna(pattern: Pattern, shared: Found) -> Array:
    """The gains (port, antenna, delay) of `shared_delays`; zero at antennas without pilots."""
    gains = np.zeros((len(shared.paths.pattern.observed), len(shared.solution.ridge)), complex)
    gains[shared.paths.pattern.used[0]] = shared.paths.by_port(shared.solution.amplitudes)
    return gains.reshape(len(pattern.observed), pattern.observed.shape[2], -1)


def looks_plane(pattern: Pattern, shared: Found) -> bool:
    """Whether a few plane waves explain the gains at each shared delay, so that directions mean something."""
    gains = gains_by_antenna(pattern, shared).mT
    left, seen = gains.reshape(-1, *pattern.array_shape), np.abs(gains.reshape(-1, *pattern.array_shape)) > 0
    axes, size = tuple(range(1, left.ndim)), [4 * beams for beams in pattern.beams]
    for _ in range(-(-len(pattern.antennas) // ANTENNAS_PER_WAVE) if len(left) else 0):
        beams = fft.fftn(left, size, axes)
        beams *= squared(beams) == squared(beams).max(axis=axes, keepdims=True)
        wave = fft.ifftn(beams, axes=axes, norm="forward")[(slice(None), *map(slice, pattern.array_shape))]
        left = left - wave * seen / len(pattern.antennas)
    return bool(squared(left).sum() <= (1 - PLANE) * squared(gains).sum())


def _selection(paths: Paths, solution: Solution, noise: float) -> float:
    """Degrees of freedom in the choice of paths: one that barely passed its test may be all noise."""
    energy = explained(solution) / noise
    chance = np.exp(-np.maximum(energy - paths.threshold, 0) / np.sqrt(2 * paths.ports))
    return float(np.sum(np.maximum(energy - paths.ports, 0) * chance))


def _growth(places: Array, known: Array) -> Array:
    """The variance at `places` that a path's phase step adds, over that of its gain."""
    return (places - known.mean()) ** 2 / (2 * known.var()) if known.var() else np.zeros(len(places))


def _between_symbols(found: Found, channel: Array, variance: Array) -> tuple[Array, Array]:
    """`channel` and its `variance`, in which only lone paths carry on by their own Doppler shift.

    The shifts of paths that fade together only fit the pilots, so these are filtered along time with the
    rest.
    """
    paths, solution, pattern = found.paths, found.solution, found.paths.pattern
    lone, steady = ~paths.crowded(solution.parameters, LONE), np.zeros_like(channel)
    gains = paths.by_port(solution.amplitudes)
    steady[pattern.used[0]] = pattern.synthesise(solution.parameters[lone], gains[:, lone])
    error = np.full(channel.shape[:3], pattern.at_pilots(variance).sum() / pattern.mask.sum())
    error *= max(1 - lone.mean(), 0.1) if len(lone) else 1
    rest, more = across_symbols(
        pattern, channel - steady, np.broadcast_to(error[..., None], channel.shape), error
    )
    known = pattern.has_pilots(1)[:, None, None]
    return np.where(known, channel, steady + rest), variance + ~known * np.maximum(more - error[..., None], 0)


def _filled(pattern: Pattern, found: Found, noise: float) -> tuple[Array, Array]:
    """Of `shared_delays`: the channel as the array predicts it, and the variance (port, antenna)."""
    solution, gains = found.solution, gains_by_antenna(pattern, found)
    ports, antennas, count = gains.shape
    error = (noise + 1e-10) * np.atleast_2d(np.linalg.diagonal(solution.inverse).real).mean(axis=0)
    filled, variance = across_the_array(pattern, gains.mT.reshape(-1, antennas), np.tile(error, ports))
    filled = filled.reshape(ports, count, antennas).mT.reshape(-1, count)
    channel = ports_as_antennas(found.paths.pattern.synthesise(solution.parameters, filled), antennas)
    return channel, variance.reshape(ports, count, antennas).sum(axis=1)


def by_paths(pattern: Pattern, found: Found, wiener: Candidate, fit: Wiener) -> Candidate:
    """The paths of `found` with their rest. `wiener` is the candidate of the `fit`."""
    paths, solution = found.paths, found.solution
    own, noise = paths.pattern, solution.noise(paths)
    channel = np.zeros(own.observed.shape, complex)
    rest = paths_and_rest(paths, solution, noise, fit.spectrum(pattern.comb))
    channel[own.used[0]] = rest.channel
    dof = found.dof + rest.dof + SELECT * _selection(paths, solution, noise)
    growth = _growth(own.offsets, own.comb.tones)
    if own.moving:
        growth = growth + _growth(own.times, own.times[own.used[1]])[:, None, None]
    shape = np.broadcast_to(1 + growth / paths.ports, channel.shape)
    variance = shape * ((noise * found.dof + rest.error) / own.at_pilots(shape).sum())
    if own.moving and len(own.used[1]) < len(own.times):
        channel, variance = _between_symbols(found, channel, variance)
    if found.antenna_gains is not None:
        channel[:, :, pattern.antennas] *= found.antenna_gains[:, None, :, None]
    absent = ~pattern.has_pilots(2)
    if own.array_shape:
        variance[:, :, absent] += rest.power
    else:
        channel, variance = (ports_as_antennas(part, len(absent)) for part in (channel, variance))
        if absent.any() and len(solution.ridge):
            filled, error = _filled(pattern, found, noise)
            channel[:, :, absent] = filled[:, :, absent]
            variance[:, :, absent] += error[:, None, absent, None] + rest.power
    # Crowded paths say no more about the tones beyond the pilots than the Wiener filter knows.
    if len(solution.ridge) and paths.crowded(solution.parameters, LONE).any():
        first, last = pattern.used[3][[0, -1]]
        for beyond, edge in ((np.s_[..., :first], [first]), (np.s_[..., last + 1 :], [last])):
            more = wiener.variance[beyond] - wiener.variance[..., edge]
            variance[beyond] += more.clip(0) * min(dof / wiener.dof, 1)
    shares = pattern.at_pilots(variance)
    return Candidate(channel, variance, noise, dof, shares * (dof / (shares.sum() + 1e-300)))
