"""The speed and heading of each track, with their errors, or the reason why there are none."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sparsense.operators.checks import Array
from sparsense.recovery import advection

from .motion import CHANGE, FINEST, Evidence, Flow, pooled

# A motion is right within this share of the speed, and so many degrees.
SPEED_TOLERANCE, HEADING_TOLERANCE = 0.3, 30.0
# It is given if it is right with at least this probability.
SURE = 0.6
# No motion is given unless it beats its opposite at left-out gauges by so many standard errors.
SIGNIFICANT = 2.0

FEW_GAUGES = "too few gauges or steps"
LONG_STEP = "the step is too long for the network"
TOO_FAST = "at the speed limit"
STANDING = "no motion shows"
UNCONFIRMED = "left-out gauges do not confirm it"
UNCLEAR = "no one motion fits the gauges"


class Motion(NamedTuple):
    """By track. What is not measured is NaN, and has a `reason`."""

    speed: Array
    heading: Array
    speed_error: Array
    heading_error: Array
    probability: Array  # that the likeliest motion is right
    reason: Array


def polar(velocity: Array) -> tuple[Array, Array]:
    """Speed, and heading in degrees clockwise from north."""
    east, north = np.moveaxis(velocity, -1, 0)
    return np.hypot(east, north), np.degrees(np.arctan2(east, north)) % 360


def _turn(heading: Array, other: Array) -> Array:
    return (heading - other + 180) % 360 - 180


def agree(estimates: Array, truths: Array) -> Array:
    """(estimate, truth): whether the one velocity is right if the other is true."""
    (speed, heading), (true_speed, true_heading) = polar(estimates[:, None]), polar(truths)
    aligned = np.abs(_turn(heading, true_heading)) < HEADING_TOLERANCE
    return aligned & (np.abs(speed - true_speed) < SPEED_TOLERANCE * true_speed)


def rain_by(labels: Array, count: int, area: Array, amount: Array) -> csr_array:
    """The rain (track, label) of each track in `count` tiles or regions. A label of -1 is the last."""
    inside = (area > 0) & (amount > 0)
    return csr_array((amount[inside], (area[inside] - 1, labels[inside] % count)), (int(area.max()), count))


def tile_shares(evidence: Evidence, area: Array, amount: Array) -> csr_array:
    """(track, tile): the share of the tile's tracked rain that is the track's."""
    rain = rain_by(evidence.tile, len(evidence.time) + 1, area, amount)[:, :-1]
    return csr_array(rain / np.maximum(rain.sum(axis=0), 1e-30))


def track_chances(evidence: Evidence, flow: Flow, area: Array, amount: Array) -> Array:
    """The probability (track, velocity) of each velocity."""
    rain = rain_by(flow.region, len(flow.chances), area, amount)
    regional = rain @ flow.chances / rain.sum(axis=1)[:, None]
    own = pooled(tile_shares(evidence, area, amount), evidence)
    return advection.posterior(own, regional @ advection.spread(evidence.velocities, *CHANGE))


def likeliest(chances: Array, velocities: Array) -> Array:
    """The mean (..., 2) of the velocities around the one that is most likely right."""
    speed = np.linalg.norm(velocities, axis=1)
    apart = np.linalg.norm(velocities[:, None] - velocities, axis=2)
    close = apart <= np.maximum(1.5 * SPEED_TOLERANCE * speed[:, None], 1.5 * speed[1])
    around = chances * close[(chances @ (agree(velocities, velocities) | (apart == 0)).T).argmax(axis=1)]
    return around @ velocities / around.sum(axis=1, keepdims=True)


def measure(
    chances: Array, velocities: Array, supported: Array, crossing: float, significance: float
) -> Motion:
    """The tracks' motions. Rain at the speed `crossing` passes the network in a step.

    A track is `supported` if any of its readings was predicted. `significance` is that of the check.
    """
    estimate, (speeds, headings) = likeliest(chances, velocities), polar(velocities)
    speed, heading = polar(estimate)
    probability = np.sum(chances * agree(estimate, velocities), axis=1)
    # However sharp the likelihood, a velocity is known no better than the grid and its own wander allow.
    least = np.maximum(advection.RING * speed, FINEST) / 2
    speed_error = np.sqrt(np.sum(chances * (speeds - speed[:, None]) ** 2, axis=1) + least**2)
    turned = np.sum(chances * _turn(headings, heading[:, None]) ** 2, axis=1)
    heading_error = np.sqrt(turned + np.degrees(np.arctan2(least, speed)) ** 2)
    reasons = {
        FEW_GAUGES: ~supported,
        TOO_FAST: chances @ (speeds > 0.99 * speeds.max()) > 0.5,
        STANDING: chances @ (speeds < 1.5 * speeds[1]) >= SURE,
        LONG_STEP: (chances @ (speeds > crossing) > 1 - SURE),
        UNCLEAR: probability < SURE,
        UNCONFIRMED: np.full(len(speed), significance < SIGNIFICANT),
    }
    reason = np.select(list(reasons.values()), list(reasons), "")
    moving = np.where(reason == "", 1, np.nan)
    return Motion(
        speed * moving, heading * moving, speed_error * moving, heading_error * moving, probability, reason
    )
