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
from sparsense.recovery.runtime import spans

from .network import Network, cover, group_means
from .sites import KM_H, LIGHT, Sites, block_of

# Velocities are tried at least this far apart.
FINEST = 4 * KM_H
# In an hour, rain changes as much as it does over one of these distances. The data choose.
EVOLUTIONS = (7 * KM_H, 14 * KM_H, 28 * KM_H)
# Up to so many sites see a line of rain but not the cells in it, and so not how fast these move along it.
# There, rain that is this elongated along one of so many axes is tried too.
FEW_SITES, ELONGATION, AXES = 50, 8.0, 8
# The sites that a prediction may draw on: those that fast rain comes from in a step, within these bounds.
CANDIDATES = (32, 256)
# The error of a gauge is like the change over this share of the spacing.
NUGGET = 0.8
# Predictions reach so many steps or seconds back, by when the pattern is another.
LAGS, MEMORY = 6, 7200.0
# Rain begins after so many dry seconds, and counts as new for so many. That weighs this much.
DRY_SPELL, ONSET, ONSET_WEIGHT = 1800.0, 900.0, 0.3
# Hills and a gauge's exposure make a pattern that does not move, and would slow the estimate. This share of
# a site's mean over so many seconds is put down to them.
IN_PLACE, LASTING = 0.6, 4 * 3600.0
# Two lines between sites fix a velocity, and a further site has to confirm it.
LEAST_SITES = 4
# Tiles last so many seconds.
WINDOW = 1800.0
# The log-likelihoods of all tiles may take so many entries of 4 bytes, and are pooled in parts of so many.
MOST_ENTRIES, PART_ENTRIES = 1 << 25, 1 << 20
# The metres and seconds over which the motion is about the same: closely, and roughly.
LOCAL, SYNOPTIC = (40e3, 3600.0), (150e3, 3 * 3600.0)
# From one of those scales to the next, the velocity changes by about this share, and by this much.
CHANGE = (0.1, 2 * KM_H)
# Each reading is predicted twice, and serves in the predictions of others, so it counts for less than one.
TEMPER = 0.5


class Evidence(NamedTuple):
    """What the readings say of each velocity, by tile: a few sites for a while."""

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

    def at(self, station: Array, step: Array) -> Array:
        return self.shift[self.region[station, step]]


def variograms(sites: Sites) -> list[Variogram]:
    lags = int(max(1, min(LAGS, sites.rate.shape[1] // 2, MEMORY // sites.seconds)))
    models = [Variogram(speed * sites.seconds, NUGGET * sites.network.spacing, lags) for speed in EVOLUTIONS]
    axes = np.arange(AXES if len(sites.rate) <= FEW_SITES else 0) * np.pi / AXES
    return models + [models[1]._replace(elongation=ELONGATION, axis=float(axis)) for axis in axes]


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


def _tiles(sites: Sites, site: Array, step: Array, most: int) -> tuple[Array, Array]:
    """Each tile's group of sites, and each reading's tile. Tiles grow until there are at `most` so many."""
    points, steps = sites.network.points, sites.rate.shape[1]
    widest = float(np.linalg.norm(points.std(axis=0))) / 4  # so that a small network has several groups
    radius, length = 1.3 * sites.network.spacing, max(1, int(WINDOW // sites.seconds))
    while True:
        group = cover(points, min(radius, widest))
        keys, tile = np.unique(group[site] * steps + block_of(steps, length)[step], return_inverse=True)
        if len(keys) <= most:
            return keys // steps, tile
        radius, length = 1.3 * radius, length + 1 + length // 2


def weigh_velocities(
    sites: Sites, rain: Array, max_speed: float, progress: Callable[[float], None]
) -> Evidence:
    """Try each velocity up to `max_speed` on the readings in and beside `rain` (station, time)."""
    network, (count, steps) = sites.network, sites.rate.shape
    block, wanted = block_of(rain.shape[1], sites.joined), np.zeros((count, steps), bool)
    station, step = np.nonzero(rain)
    wanted[sites.of_station[station], block[step]] = count >= LEAST_SITES and steps > 1
    wanted |= wanted[network.neighbours[:, :4]].any(axis=1)
    velocities, models = advection.velocity_grid(min(FINEST, max_speed / 4), max_speed), variograms(sites)
    site, step = np.nonzero(wanted)
    most = MOST_ENTRIES // (len(velocities) * len(models) * len(advection.TRUSTS))
    groups, tile = _tiles(sites, site, step, most)
    tiles = np.full((count, steps), -1, np.int32)
    tiles[site, step] = tile
    reached = network.tree.query_ball_point(
        network.points, 0.8 * max_speed * sites.seconds, return_length=True
    )
    others = Network(network.points, int(np.clip(np.quantile(reached, 0.75), *CANDIDATES))).neighbours
    around = advection.Neighbourhoods(others, network.offsets(np.arange(count), others))
    errors, counts = advection.left_out_errors(
        _pattern(sites),
        np.where(sites.known, tiles, -1),
        len(groups),
        around,
        velocities * sites.seconds,
        models,
        progress,
    )
    centres = group_means(tile, np.c_[network.points[site], step * sites.seconds])
    return Evidence(
        velocities,
        advection.log_likelihoods(errors, counts),
        tiles[sites.of_station][:, block],
        centres[:, :3],
        centres[:, 3],
        groups,
        counts,
        np.ones(len(counts)),
    )


def _kernel(place: Array, time: Array, scale: tuple[float, float]) -> csr_array:
    """Gaussian weights between points in space and time, cut at two standard deviations."""
    tree = KDTree(np.c_[place / scale[0], time / scale[1]])
    pairs = tree.sparse_distance_matrix(tree, 2.0, output_type="ndarray")
    return csr_array((np.exp(-(pairs["v"] ** 2) / 2).astype(np.float32), (pairs["i"], pairs["j"])))


def summed(weights: csr_array, log_likelihood: Array) -> Array:
    count, models, velocities = log_likelihood.shape
    sums = weights.astype(np.float32) @ log_likelihood.reshape(count, models * velocities)
    return sums.reshape(-1, models, velocities)


def pooled(weights: csr_array, evidence: Evidence) -> Array:
    """The log-likelihoods (pool, model, velocity) of pools of tiles, with `weights` (pool, tile)."""
    return summed(csr_array(weights * (TEMPER * evidence.weight)), evidence.log_likelihood)


def _regional(
    evidence: Evidence, scale: tuple[float, float], prior: Array, of_tile: Array
) -> tuple[Array, Array]:
    """The probabilities (region, velocity) from the tiles within `scale`, and the region of each tile.

    Regions are half as large as the scale. `of_tile` is each tile's row of the `prior`.
    """
    district = cover(group_means(evidence.group, evidence.place), scale[0] / 2)[evidence.group]
    region = np.unique(np.c_[district, evidence.time // (scale[1] / 2)], axis=0, return_inverse=True)[
        1
    ].ravel()
    members = csr_array((np.ones(len(region), np.float32), (region, np.arange(len(region)))))
    centres, sums = group_means(region, np.c_[evidence.place, evidence.time]), pooled(members, evidence)
    weights = _kernel(centres[:, :3], centres[:, 3], scale)
    mixed = csr_array((np.ones(len(region), np.float32), (region, of_tile))) @ prior
    for part in spans(len(sums), max(1, PART_ENTRIES // sums[0].size)):
        mixed[part] = advection.posterior(summed(weights[part], sums), mixed[part])
    return mixed, region


def regional_flow(evidence: Evidence, seconds: float) -> Flow:
    """The motion near each reading, with that of the wider region as its prior. A step has `seconds`."""
    velocities, region = evidence.velocities, np.zeros(len(evidence.time), int)
    chances = unknown = np.full((1, len(velocities)), 1 / len(velocities), np.float32)
    if len(region):
        wide, region = _regional(evidence, SYNOPTIC, unknown, region)
        local, region = _regional(evidence, LOCAL, wide @ advection.spread(velocities, *CHANGE), region)
        chances = np.r_[local, unknown]
    return Flow(
        np.append(region, -1).astype(np.int32)[evidence.tile], chances, chances @ velocities * seconds
    )
