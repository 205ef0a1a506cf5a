"""Linking the directions of successive windows into tracks.

This is multiple hypothesis tracking (Reid, 1979) with N-scan pruning. A source stands, moves steadily or
manoeuvres, and may change from one to another, so a track has a Kalman filter for each of these modes.
Angles are in degrees, and time is counted in windows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array

# The angular speed of someone who walks past at 1 m/s and 2 m, in degrees a second.
ANGULAR_SPEED = 30.0
# A source that turns much further than this within a window has no one direction in it.
TURN_PER_WINDOW = 15.0
# For so many windows a source keeps its mode.
PERSISTENCE = 20
# The change of rate in a window, as a share of the usual speed: standing, moving steadily, manoeuvring.
ACCELERATION = np.array([0.0, 0.02, 0.4])
MODES = len(ACCELERATION)
# The scatter of a standing source beyond its stated error: a head sways by 5 cm at 2 m.
SWAY = 1.5
# The errors in azimuth and elevation where none are stated, as of a small flat array in a room.
USUAL_ERRORS = np.array([5.0, 15.0])
# New sources and strays come from anywhere in these spans of azimuth and elevation.
SPANS = np.array([360.0, 90.0])
# Echoes give each angle's error long tails: those of Student's t with so many degrees of freedom.
TAIL_DOF = 4
# A track is confirmed once it is a hundred times as likely as strays in its place.
CONFIRMED = np.log(100)
# Bounds on the search: the hypotheses, the tracks in each, and the estimates that wait for a decision.
HYPOTHESES, OPEN_TRACKS, DEPTH = 30, 24, 20
# An error in degrees that leaves an angle open.
UNMEASURED = 1e4


class Estimate(NamedTuple):
    window: int
    angles: Array  # azimuth and elevation
    variance: Array  # of each
    stretch: Array  # the change of each for a degree of arc
    log_birth: float  # the density of new sources and strays at this place


@dataclass(frozen=True, eq=False)
class Track:
    first: int  # its first estimate, which names it
    window: int  # of its last estimate
    score: float  # the log likelihood ratio against strays
    confirmed: bool
    log_mode: Array  # the probability of each mode
    mean: Array  # (mode, angle, 2): the angle and its rate
    covariance: Array  # (mode, angle, 2, 2)

    def rarity(self, window: int) -> int:
        """One over the chance of being seen again just then. Pauses have no scale; strays end sooner."""
        gap = max(window - self.window, 1)
        return gap if self.confirmed else gap**2


class Hypothesis(NamedTuple):
    score: float
    tracks: tuple[Track, ...]
    pending: tuple[Track, ...]  # the track that each undecided estimate has started or extended


def _birth_rate(seen: Array, angles: Array, variance: Array, speed: float) -> float:
    """New sources and strays in a window, from the estimates that have none near them just before or after.

    Near is within three standard errors and the usual motion. The prior is one in `PERSISTENCE` windows.
    """
    place, spread = np.full((2, *seen.shape, 2), np.nan)
    place[seen] = angles
    spread[seen] = variance
    alone = seen.copy()
    for gap in (1, 2):
        apart = np.abs((place[gap:, :, None] - place[:-gap, None] + 180) % 360 - 180)
        gate = 3 * np.sqrt(spread[gap:, :, None] + spread[:-gap, None]) + speed
        near = (apart < gate).all(axis=-1)
        alone[gap:] &= ~near.any(axis=2)
        alone[:-gap] &= ~near.any(axis=1)
    return max(float(alone.sum() + 1) / (len(seen) + PERSISTENCE), 1 / PERSISTENCE)


def _estimates(result: xr.Dataset, seen: Array, speed: float) -> list[Estimate]:
    def column(name: str) -> Array:
        values = result.get(f"window_{name}")
        return np.full(seen.sum(), np.nan) if values is None else values.values[seen].astype(float)

    windows = np.nonzero(seen)[0]
    angles = np.c_[column("azimuth"), column("elevation")]
    errors = np.c_[column("azimuth_error"), column("elevation_error")]
    errors = np.where(np.isnan(errors), USUAL_ERRORS, errors)
    # Where all sources are level by rule, their equal elevations are no evidence of a link.
    unmeasured = np.isnan(angles[:, 1]) | np.allclose(angles[:, 1], 0)
    errors[unmeasured, 1] = UNMEASURED
    angles[unmeasured, 1] = 0
    stretch = np.ones_like(angles)
    stretch[:, 0] = 1 / np.maximum(np.cos(np.radians(angles[:, 1])), np.radians(SWAY))
    variance = np.minimum(errors, UNMEASURED) ** 2 + (SWAY * stretch) ** 2
    rate = np.full(len(seen), _birth_rate(seen, angles, variance, speed))
    if "window_doubtful" in result:
        rate += result.window_doubtful.values.astype(bool)  # such a window is expected to hold a stray
    log_birth = np.log(rate[windows]) - np.log(SPANS**2 + 2 * np.pi * variance).sum(axis=1) / 2
    return list(map(Estimate, windows.tolist(), angles, variance, stretch, log_birth))


def _start(index: int, estimate: Estimate, speed: float) -> Track:
    mean = np.zeros((MODES, 2, 2))
    covariance = np.zeros((MODES, 2, 2, 2))
    mean[..., 0] = estimate.angles
    covariance[..., 0, 0] = estimate.variance
    covariance[..., 1, 1] = (speed * estimate.stretch) ** 2
    return Track(index, estimate.window, 0.0, False, np.full(MODES, -np.log(MODES)), mean, covariance)


def _motion(gaps: Array, speed: float) -> tuple[Array, Array]:
    """The transition matrix and the process noise (track, mode, 2, 2) over each track's gap."""
    transition = np.zeros((len(gaps), MODES, 2, 2))
    transition[..., 0, 0] = 1
    transition[:, 1:, 0, 1] = gaps[:, None]
    transition[:, 1:, 1, 1] = 1
    powers = np.array([[3, 2], [2, 1]])  # of white acceleration, integrated
    noise = (speed * ACCELERATION[:, None, None]) ** 2 * gaps[:, None, None, None] ** powers / powers
    noise[:, 0, 0, 0] = SWAY**2 / PERSISTENCE
    noise[:, 0, 1, 1] = speed**2  # the rate with which a standing source may set off
    return transition, noise


def _extend(tracks: Sequence[Track], estimate: Estimate, speed: float) -> dict[Track, Track]:
    """Each track with `estimate` added. The arrays are (track, old mode, new mode, angle, ...)."""
    gaps = np.array([estimate.window - track.window for track in tracks], float)
    transition, noise = (matrix[:, None, :, None] for matrix in _motion(gaps, speed))
    mean = (transition @ np.array([track.mean for track in tracks])[:, :, None, ..., None])[..., 0]
    covariance = transition @ np.array([track.covariance for track in tracks])[:, :, None] @ transition.mT
    covariance += noise * estimate.stretch[:, None, None] ** 2

    innovation = (estimate.angles - mean[..., 0] + 180) % 360 - 180
    variance = covariance[..., 0, 0] + estimate.variance
    gain = covariance[..., 0] / variance[..., None]
    mean += gain * innovation[..., None]
    covariance -= gain[..., None] * covariance[..., :1, :]

    misfit = (TAIL_DOF + 1) * np.log1p(innovation**2 / variance / TAIL_DOF)
    evidence = -np.sum(misfit + np.log(2 * np.pi * variance), axis=-1) / 2 - estimate.log_birth
    evidence += np.log(np.where(np.eye(MODES), 1 - 1 / PERSISTENCE, 1 / PERSISTENCE / (MODES - 1)))
    evidence += np.array([track.log_mode for track in tracks])[..., None]
    by_mode = np.logaddexp.reduce(evidence, axis=1)
    total = np.logaddexp.reduce(by_mode, axis=1)
    # Each new mode goes on from the likelier old one.
    likelier = np.arange(len(tracks))[:, None], evidence.argmax(axis=1), np.arange(MODES)
    states = zip(by_mode - total[:, None], mean[likelier], covariance[likelier], strict=True)
    extended = {}
    for track, log_ratio, state in zip(tracks, total.tolist(), states, strict=True):
        score = track.score + log_ratio - np.log(track.rarity(estimate.window))
        extended[track] = Track(
            track.first, estimate.window, score, track.confirmed or score > CONFIRMED, *state
        )
    return extended


def _branch(
    hypotheses: Sequence[Hypothesis], index: int, estimate: Estimate, speed: float
) -> list[Hypothesis]:
    """The best hypotheses, best first, in which `estimate` starts a track or extends one."""
    free = {track: None for one in hypotheses for track in one.tracks if track.window < estimate.window}
    extended = _extend(list(free), estimate, speed) if free else {}
    born = _start(index, estimate, speed)
    choices = [(one.score, one, born, born) for one in hypotheses]
    for one in hypotheses:
        links = ((old, extended[old]) for old in one.tracks if old in extended)
        choices += [(one.score + new.score - old.score, one, old, new) for old, new in links]
    choices.sort(key=lambda choice: -choice[0])
    branches = []
    for score, parent, old, new in choices[:HYPOTHESES]:
        tracks = [new, *(track for track in parent.tracks if track is not old)]
        if len(tracks) > OPEN_TRACKS:
            tracks.remove(max(tracks, key=lambda track: track.rarity(estimate.window)))
        branches.append(Hypothesis(score, tuple(tracks), (*parent.pending, new)))
    return branches


def _link(estimates: Sequence[Estimate], speed: float) -> list[int]:
    """The number of each estimate's track, from 1 in the order of their starts, or 0."""
    hypotheses = [Hypothesis(0.0, (), ())]
    decided: list[Track] = []
    for index, estimate in enumerate(estimates):
        hypotheses = _branch(hypotheses, index, estimate, speed)
        if len(hypotheses[0].pending) > DEPTH:
            decided.append(hypotheses[0].pending[0])
            agreeing = (one for one in hypotheses if one.pending[0] is decided[-1])
            hypotheses = [one._replace(pending=one.pending[1:]) for one in agreeing]
    decided += hypotheses[0].pending
    confirmed = sorted({track.first for track in decided if track.confirmed})
    numbers = {first: number for number, first in enumerate(confirmed, 1)}
    return [numbers.get(track.first, 0) for track in decided]


def with_tracks(result: xr.Dataset) -> xr.Dataset:
    """`result` with `window_track` (time, rank), if it has windows.

    Tracks are numbered from 1 as they start. An estimate that belongs to none has 0, and so has the padding.
    """
    if "window_azimuth" not in result:
        return result
    seen = np.isfinite(result.window_azimuth.values)
    numbers = np.zeros(seen.shape, np.int32)
    if len(seen) > 1 and seen.any():
        speed = min(ANGULAR_SPEED * float(np.median(np.diff(result.time.values))), TURN_PER_WINDOW)
        numbers[seen] = _link(_estimates(result, seen, speed), speed)
    about = {"units": "1", "long_name": "track, from 1; 0 is none"}
    return result.assign(window_track=(result.window_azimuth.dims, numbers, about))
