"""The velocity of a field that drifts over scattered sites, from how well it predicts each site from others.

Each reading is left out and kriged from other sites, once from the past and once from the future, for every
velocity on a grid. The errors of a tile of readings give its log-likelihood over that grid, a composite
likelihood. Those of any tiles add up, so a velocity can be had for a region or for a single object.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from sparsense.operators.checks import Array

from .kriging import Variogram, add_errors, stencils
from .runtime import in_threads, spans

# Rings of the grid lie this share of their speed apart, well within the 30% that count as right.
RING = 0.25
# A tile's mean squared error counts as at least this share of the usual one, so that an almost empty tile
# cannot outweigh the others.
ERROR_FLOOR = 0.02
# A tile's variance has an inverse-gamma prior that is worth so many readings, which steadies small tiles.
PRIOR_READINGS = 4
# In nats: see `posterior`.
MOST_EVIDENCE = 20.0
SITES_IN_A_TASK = 64


class Neighbourhoods(NamedTuple):
    sites: Array  # (site, neighbour): the others that each is predicted from
    offsets: Array  # (site, neighbour, 2): where they lie from it


def velocity_grid(finest: float, fastest: float) -> Array:
    """Velocities (count, 2) on rings up to `fastest`, at least `finest` apart. The first is zero."""
    speeds = [fastest]
    while (slower := speeds[-1] - max(finest, speeds[-1] * RING / (1 + RING))) > finest / 2:
        speeds.append(slower)
    rings = [np.zeros((1, 2))]
    for number, speed in enumerate(reversed(speeds)):
        count = max(6, round(2 * np.pi * speed / max(finest, 1.15 * RING * speed)))
        angle = 2 * np.pi * (np.arange(count) + number % 2 / 2) / count
        rings.append(speed * np.c_[np.sin(angle), np.cos(angle)])
    return np.concatenate(rings)


def left_out_errors(
    values: Array,
    tiles: Array,
    count: int,
    around: Neighbourhoods,
    velocities: Array,
    models: Sequence[Variogram],
    progress: Callable[[float], None],
) -> tuple[Array, Array]:
    """Squared errors (tile, model, velocity), and the number of predictions in each tile.

    `values` (site, time) are float32. `tiles` (site, time) numbers
    each reading's tile among `count`, or is negative where it is not to be predicted. `velocities` are shifts in a step.
    """
    errors = np.zeros((count, len(models), len(velocities)), np.float32)
    counts, now = np.zeros(len(errors)), np.zeros(len(velocities))
    lags = max(model.lags for model in models)

    def predict(site: int) -> tuple[Array, Array, Array]:
        own, local = np.unique(tiles[site], return_inverse=True)
        local[tiles[site] < 0] = -1
        sums, made = np.zeros((len(models), len(own), len(velocities)), np.float32), np.zeros(len(own))
        for sense in (1, -1):
            wanted = local[::sense].copy()
            wanted[:lags] = -1
            made += np.bincount(wanted[wanted >= 0], minlength=len(own))
            others, target = values[around.sites[site], ::sense].copy(), values[site, ::sense].copy()
            for model, total in zip(models, sums, strict=True):
                stencil = stencils(around.offsets[site], sense * velocities, now, model)
                add_errors(others, target, wanted, *stencil, total)
        return own[own >= 0], sums.swapaxes(0, 1)[own >= 0], made[own >= 0]

    active = np.flatnonzero((tiles >= 0).any(axis=1))
    for part in spans(len(active), SITES_IN_A_TASK):
        for own, sums, made in in_threads(predict, active[part]):
            errors[own] += sums
            counts[own] += made
        progress(part.stop / max(1, len(active)))
    return errors, counts


def log_likelihoods(errors: Array, counts: Array) -> Array:
    """Of Gaussian errors whose variance is each tile's own. The result takes the memory of `errors`."""
    usual = errors[:, :, 0].mean(axis=1).sum() / max(1, counts.sum())
    own = errors.mean(axis=(1, 2)) / np.maximum(counts, 1)
    errors += (ERROR_FLOOR * usual * counts + PRIOR_READINGS * own + 1e-30)[:, None, None]
    errors /= errors.min(axis=(1, 2), keepdims=True)
    np.log(errors, out=errors)
    errors *= -(counts + PRIOR_READINGS)[:, None, None] / 2
    return errors


def posterior(log_likelihood: Array, prior: Array) -> Array:
    """Probabilities (..., velocity) from (..., model, velocity). The models are equally likely.

    More readings average out noise, but not the error of the model. So the likelihood is tempered until the
    best velocity is at most `MOST_EVIDENCE` ahead of a typical one, and a broad peak stays broad.
    """
    profile = log_likelihood.max(axis=-2, keepdims=True)
    lead = profile.max(axis=-1, keepdims=True) - np.median(profile, axis=-1, keepdims=True)
    return softmax(
        log_likelihood / np.hypot(1, lead / MOST_EVIDENCE) + np.log(prior)[..., None, :], axis=(-2, -1)
    ).sum(axis=-2)


def spread(velocities: Array, share: float, least: float) -> Array:
    """The chance (velocity, velocity) that one turns into another, by about `share` of itself and `least`.

    A Student distribution, whose tails let strong evidence overrule it.
    """
    scale = np.hypot(share * np.linalg.norm(velocities, axis=1), least)
    distance = np.linalg.norm(velocities[:, None] - velocities, axis=2)
    cell = np.sort(distance, axis=1)[:, 1:5].mean(axis=1) ** 2
    chance = cell * (1 + (distance / scale[:, None]) ** 2 / 4) ** -3
    return chance / chance.sum(axis=1, keepdims=True)
