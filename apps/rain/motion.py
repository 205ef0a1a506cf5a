"""How the rain moves: in each region and hour, and in each track.

A track's own readings give the likelihood of each velocity, and the region around it gives the prior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from sparsense.operators.checks import Array
from sparsense.recovery import advection
from sparsense.recovery.kriging import Variogram

from .network import cover, group_means
from .sites import KM_H, LIGHT, Sites, block_of

# Velocities are tried at least this far apart.
FINEST = 4 * KM_H
# In an hour, rain changes as much as it does over one of these distances. The data choose.
EVOLUTIONS = (7 * KM_H, 14 * KM_H, 28 * KM_H)
# The error of a gauge is like the change over this share of the spacing.
NUGGET = 0.5
# Predictions reach so many steps or seconds back, by when the pattern is another.
LAGS, MEMORY = 6, 7200.0
# Rain begins after so many dry seconds, and counts as new for so many. That weighs this much.
DRY_SPELL, ONSET, ONSET_WEIGHT = 1800.0, 900.0, 0.3
# Hills and a gauge's exposure make a pattern that does not move, and would slow the estimate. This share of
# a site's mean over so many seconds is put down to them.
IN_PLACE, LASTING = 0.6, 4 * 3600.0
# Two lines between sites fix a velocity, and a further site has to confirm it.
LEAST_SITES = 4
# Tiles last so many seconds. Regions are tiles within so many metres.
WINDOW, REGION = 1800.0, 25e3
# The metres and seconds over which the motion is about the same: closely, and roughly.
LOCAL, SYNOPTIC = (40e3, 3600.0), (150e3, 3 * 3600.0)
# From one of those scales to the next, the velocity changes by about this share, and by this much.
CHANGE = (0.1, 2 * KM_H)
# Each reading is predicted twice, and serves in the predictions of others, so it counts for less than one.
TEMPER = 0.5


class Evidence(NamedTuple):
    """What the readings say of each velocity, by tile: a few sites for an hour."""

    velocities: Array  # m/s east and north
    log_likelihood: Array  # (tile, model, velocity)
    tile: Array  # (station, time), or -1
    place: Array  # of each tile, in metres from the Earth's centre
    time: Array  # of each tile, in seconds
    group: Array  # of each tile, the sites that it covers
    readings: Array  # in each tile
    weight: Array  # of each tile: 1, or 0 to leave it out


class Flow(NamedTuple):
    """The regional motion. The last region is for readings that have none."""

    region: Array  # (station, time)
    chances: Array  # (region, velocity)
    shift: Array  # (region, 2): metres east and north in a step
    slack: Array  # (region): the standard error of that

    def at(self, station: Array, step: Array | int) -> tuple[Array, Array]:
        region = self.region[station, step]
        return self.shift[region], self.slack[region]


def variograms(sites: Sites) -> list[Variogram]:
    lags = int(max(1, min(LAGS, sites.rate.shape[1] // 2, MEMORY // sites.seconds)))
    return [Variogram(speed * sites.seconds, NUGGET * sites.network.spacing, lags) for speed in EVOLUTIONS]


def _onsets(wet: Array, seconds: float) -> Array:
    """One where rain begins at a site, and fading after that."""
    step = np.arange(wet.shape[1], dtype=np.float32)
    last_wet = np.maximum.accumulate(np.where(wet, step, -1), axis=1)
    begins = wet[:, 1:] & ((step[:-1] - last_wet[:, :-1]) * seconds >= DRY_SPELL)
    began = np.maximum.accumulate(np.where(np.pad(begins, ((0, 0), (1, 0))), step, -np.inf), axis=1)
    return np.exp((began - step) * np.float32(seconds / ONSET))


def _pattern(sites: Sites) -> Array:
    """What is matched from site to site: the log of the rate and the onsets, less what stays in place."""
    values = np.log1p(sites.rate / LIGHT) + ONSET_WEIGHT * _onsets(sites.rate > 0, sites.seconds)
    width = max(3, int(LASTING / sites.seconds) | 1)
    return values - IN_PLACE * uniform_filter1d(values, width, axis=1, mode="constant")


def weigh_velocities(
    sites: Sites, rain: Array, max_speed: float, progress: Callable[[float], None]
) -> Evidence:
    """Try each velocity up to `max_speed` on the readings in and beside `rain` (station, time)."""
    network, (count, steps) = sites.network, sites.rate.shape
    block, wanted = block_of(rain.shape[1], sites.joined), np.zeros((count, steps), bool)
    station, step = np.nonzero(rain)
    wanted[sites.of_station[station], block[step]] = count >= LEAST_SITES and steps > 1
    wanted |= wanted[network.neighbours[:, :4]].any(axis=1)
    site, step = np.nonzero(wanted)
    width = float(np.linalg.norm(network.points.std(axis=0)))
    group = cover(network.points, min(1.3 * network.spacing, width / 4))
    window = block_of(steps, max(1, int(WINDOW // sites.seconds)))
    keys, tile = np.unique(group[site] * steps + window[step], return_inverse=True)
    tiles = np.full((count, steps), -1, np.int32)
    tiles[site, step] = tile

    velocities = advection.velocity_grid(min(FINEST, max_speed / 4), max_speed)
    around = advection.Neighbourhoods(
        network.neighbours, network.offsets(np.arange(count), network.neighbours)
    )
    errors, counts = advection.left_out_errors(
        _pattern(sites),
        np.where(sites.known, tiles, -1),
        len(keys),
        around,
        velocities * sites.seconds,
        variograms(sites),
        progress,
    )
    centres = group_means(tile, np.c_[network.points[site], step * sites.seconds])
    return Evidence(
        velocities,
        advection.log_likelihoods(errors, counts),
        tiles[sites.of_station][:, block],
        centres[:, :3],
        centres[:, 3],
        keys // steps,
        counts,
        np.ones(len(counts)),
    )


def _kernel(place: Array, time: Array, scale: tuple[float, float]) -> csr_array:
    """Gaussian weights between points in space and time, cut at two standard deviations."""
    tree = KDTree(np.c_[place / scale[0], time / scale[1]])
    pairs = tree.sparse_distance_matrix(tree, 2.0, output_type="ndarray")
    return csr_array((np.exp(-(pairs["v"] ** 2) / 2).astype(np.float32), (pairs["i"], pairs["j"])))


def _summed(weights: csr_array, log_likelihood: Array) -> Array:
    count, models, velocities = log_likelihood.shape
    sums = weights.astype(np.float32) @ log_likelihood.reshape(count, models * velocities)
    return sums.reshape(-1, models, velocities)


def pooled(weights: csr_array, evidence: Evidence) -> Array:
    """The log-likelihoods (pool, model, velocity) of pools of tiles, with `weights` (pool, tile)."""
    return _summed(csr_array(weights * (TEMPER * evidence.weight)), evidence.log_likelihood)


def regional_flow(evidence: Evidence, seconds: float) -> Flow:
    """The motion near each reading, with that of the wider region as its prior. A step has `seconds`."""
    velocities, tiles = evidence.velocities, len(evidence.time)
    chances = np.full((1, len(velocities)), 1 / len(velocities))
    region = np.zeros(0, int)
    if tiles:
        district = cover(group_means(evidence.group, evidence.place), REGION)[evidence.group]
        region = np.unique(np.c_[district, evidence.time // WINDOW], axis=0, return_inverse=True)[1].ravel()
        centres = group_means(region, np.c_[evidence.place, evidence.time])
        sums = pooled(csr_array((np.ones(tiles), (region, np.arange(tiles)))), evidence)
        prior, change = chances, advection.spread(velocities, *CHANGE)
        for scale in (SYNOPTIC, LOCAL):
            found = advection.posterior(_summed(_kernel(centres[:, :3], centres[:, 3], scale), sums), prior)
            prior = found @ change
        chances = np.r_[found, chances]
    mean = chances @ velocities
    error = np.sqrt(np.maximum(chances @ (velocities**2).sum(axis=1) - (mean**2).sum(axis=1), 0))
    return Flow(
        np.append(region, -1).astype(np.int32)[evidence.tile], chances, mean * seconds, error * seconds
    )
