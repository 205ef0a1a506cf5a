"""The velocity of a field that drifts over scattered sites, from how well it predicts each site from others.

Each reading is left out and kriged from other sites, once from the past and once from the future, for every
velocity on a grid. The errors of a tile of readings give its log-likelihood over that grid, a composite
likelihood. Those of any tiles add up, so a velocity can be had for a region or for a single object.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from sparsense.operators.checks import Array

from .kriging import Variogram, isotropic, predict, stencils
from .runtime import in_threads, spans

# Rings of the grid lie this share of their speed apart, well within the 30% that count as right.
RING = 0.25
# A tile's mean squared error counts as at least this share of the usual one, so that an almost empty tile
# cannot outweigh the others.
ERROR_FLOOR = 0.02
# A tile's variance has an inverse-gamma prior that is worth so many readings, which steadies small tiles.
PRIOR_READINGS = 4
# What other steps add to the prediction from the same step is taken in full, and in part. Otherwise, where
# they say little, a velocity that carries them out of reach would beat the true one.
TRUSTS = (1.0, 0.4)
# In nats: see `posterior`.
MOST_EVIDENCE = 20.0
SITES_IN_A_TASK = 16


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

    `values` (site, time) are float32. `tiles` (site, time) numbers each reading's tile among `count`, in runs
    of steps, or is negative where it is not to be predicted. `velocities` are shifts in a step.
    """
    errors = np.zeros((count, len(models), len(TRUSTS), len(velocities)), np.float32)
    counts, now = np.zeros(count), np.zeros(len(velocities))
    shifts = [isotropic(velocities, model) for model in models]
    lags = max(model.lags for model in models)

    def left_out(site: int, sense: int) -> Iterator[tuple[Array, Array, Array]]:
        """The site's tiles, with their errors and counts, as time runs forwards or backwards."""
        labels, offsets = tiles[site, ::sense], around.offsets[site]
        steps = lags + np.flatnonzero(labels[lags:] >= 0)
        if len(steps) == 0:
            return
        others, target = values[around.sites[site], ::sense].copy(), values[site, ::sense][steps, None]
        starts = np.flatnonzero(np.diff(labels[steps], prepend=-1))
        members = csr_array(
            (np.ones(len(steps), np.float32), np.arange(len(steps)), np.r_[starts, len(steps)])
        )
        sums = np.empty((len(starts), *errors.shape[1:]), np.float32)
        for index, (model, shift) in enumerate(zip(models, shifts, strict=True)):
            places = isotropic(offsets, model)
            at_once = predict(others, steps, *stencils(places, shift[:1], now, model._replace(lags=0)))
            change = predict(others, steps, *stencils(places, sense * shift, now, model)) - at_once
            for column, trust in enumerate(TRUSTS):
                sums[:, index, column] = members @ (target - at_once - trust * change) ** 2
        yield labels[steps[starts]], sums, np.diff(members.indptr)

    active = np.flatnonzero((tiles >= 0).any(axis=1))
    for part in spans(len(active), SITES_IN_A_TASK):
        for both in in_threads(lambda site: [*left_out(site, 1), *left_out(site, -1)], active[part]):
            for own, sums, made in both:
                errors[own] += sums
                counts[own] += made
        progress(part.stop / max(1, len(active)))
    return errors.reshape(count, len(models) * len(TRUSTS), len(velocities)), counts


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
    return (chance / chance.sum(axis=1, keepdims=True)).astype(np.float32)
