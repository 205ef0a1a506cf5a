"""The errors of the directions in a recording, their check, and the reasons to doubt them."""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern, note
from sparsense.operators.plane_wave import angles

from .manifold import SCALE_ERROR
from .segment import Segment
from .sources import LINES, ONSETS, PLANE_WAVES, STEADY, Source

# What no scatter of the data shows. Sensors a little out of place turn a direction by so many radians.
MISPLACED = 0.005
# Early echoes as strong as a source bend it by this share of half a beam: sideways, and up or down as a
# floor's echo does. Both were set so that two errors cover the true one in simulated rooms.
SIDEWAYS, UPWARDS = 0.04, 0.13
# An answer is doubtful if two standard errors of a bearing, or the halves of the data, span so many degrees.
TOLERANCE = 10.0
# With less evidence than this in a cell, most simulated rooms had a source that was missed.
FAINT_EVIDENCE = 0.25
# A narrow sound that no source explains casts doubt with this share of the power.
UNEXPLAINED = 0.05
# A source needs this margin to be beyond doubt.
CLEAR = 1.15
# Another direction is an alias if it has this share of a source's steered response.
ALIAS = 0.9


class Findings(NamedTuple):
    """A segment's sources, strongest first."""

    segment: Segment
    sources: list[Source]
    powers: Array  # of their direct sound
    scale: tuple[float, float]  # of the geometry, and its standard error

    def shares(self) -> Array:
        return self.powers / max(self.segment.moments.power.sum(), self.powers.sum(), 1e-30)

    def with_model_errors(self) -> tuple[Array, Array]:
        """The points (source, rank) for the true size of the array, and their covariance."""
        waves, shares = self.segment.waves, self.shares()
        rank = waves.space.rank
        scale, error = self.scale
        points = np.reshape([source.point for source in self.sources], (-1, rank)) / scale
        scatter = np.reshape([source.covariance[:-1, :-1] for source in self.sources], (-1, rank, rank))
        outward = points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-30)
        up = np.broadcast_to([0, 0, 1], points.shape) if rank == 3 else outward
        broadband = np.array([source.method != LINES for source in self.sources])
        echoes = broadband * waves.cell**2 * np.clip(1 - shares.sum(), 0, 1) / (shares + 0.02)
        bent = SIDEWAYS**2 * np.eye(rank) + UPWARDS**2 * up[:, :, None] * up[:, None]
        stretched = error**2 * points[:, :, None] * points[:, None]
        return points, scatter / scale**2 + stretched + echoes[:, None, None] * bent + MISPLACED**2 * np.eye(
            rank
        )


def settled_scale(segment: Segment, sources: list[Source]) -> tuple[float, float]:
    """The factor that the geometry is taken to be off by, and its standard error."""
    scale, error = segment.scale(sources) if sources else (1.0, np.inf)
    weight = SCALE_ERROR**2 / (SCALE_ERROR**2 + error**2)
    left = SCALE_ERROR * np.sqrt(1 - weight)
    if abs(scale - 1) < 2.5 * error:
        return 1.0, float(np.hypot(left, weight * (scale - 1)))
    scale = 1 + weight * (scale - 1)
    note(f"delays are {scale:.2f} times what the geometry and the speed give; directions allow for that")
    return scale, float(left)


def _place(findings: Findings, point: Array) -> str:
    azimuth, elevation = angles(findings.segment.waves.space.directions(point[None] / findings.scale[0]))
    return f"azimuth {azimuth[0]:.0f}, elevation {elevation[0]:.0f}"


def doubt_count(findings: Findings) -> None:
    """Raise the concerns about sources that may have been missed."""
    segment, sources = findings.segment, findings.sources
    if segment.lines and segment.lines[0].shared:
        concern("a sound at the strongest tone's frequency may be missed; pass a narrow --band around it")
    read = [source for source in sources if source.method in (ONSETS, STEADY)]
    onsets = segment.readings[0]
    if (
        read
        and sum(step.gain for step in onsets.steps[: len(read)])
        < FAINT_EVIDENCE * segment.mixture.heard.sum()
    ):
        concern(
            "echoes or noise nearly cover the direct sound, so a weaker source may be missed; move the array "
            "nearer, or give --sources"
        )
    if read and (rival := onsets.rival(sources)) is not None:
        concern(f"there may be another source at {_place(findings, rival)}, or else an echo; give --sources")
    if (
        read
        and abs(len(onsets.sources) - len(segment.readings[1].sources)) > 1
        and segment.readings[1].sources
    ):
        counts = " and ".join(str(len(reading.sources)) for reading in segment.readings)
        concern(f"the onsets and the steady sound show {counts} sources; give --sources")
    modelled = bool(sources) and all(source.method != PLANE_WAVES for source in sources)
    if modelled and (left := segment.unexplained(sources)).sum() > UNEXPLAINED * segment.moments.power.sum():
        hertz = segment.waves.bins[left.argmax()] * segment.resolution
        concern(f"a sound near {hertz:.4g} Hz comes from another direction; pass a --band around it")
    if not onsets.echoes and (len(read) > 1 or not sources):
        concern("the recording is too short to tell sources from echoes and noise; pass a longer one")
    if not sources and (hint := segment.readings[1].hint()) is not None:
        concern(f"a faint source may be at {_place(findings, hint)}; record for longer, or give --sources")


def _doubt_source(findings: Findings, number: int, error: float, given: bool) -> None:
    source, waves = findings.sources[number - 1], findings.segment.waves
    if given and source.margin < 1:
        concern(f"source {number} does not stand out from noise and echoes; leave out --sources")
    elif not given and source.margin < CLEAR:
        concern(
            f"source {number} barely stands out from noise and echoes; record for longer, or give --sources"
        )
    elif source.method == LINES and 2 * error > TOLERANCE:
        concern(
            f"source {number} is a tone, whose echoes or grating lobes leave its direction uncertain by "
            f"{error:.0f} degrees; use a broadband sound, or more sensors"
        )
    elif 2 * error > TOLERANCE:
        concern(
            f"the direction of source {number} is uncertain by {error:.0f} degrees; turn or widen the array"
        )
    length = np.linalg.norm(source.point)
    if source.method != LINES and (length > 0.999 * waves.reach or (waves.space.closed and length < 0.7)):
        concern(
            f"source {number} crosses the array at another speed than stated; check --speed and the geometry"
        )


def _doubt_aliases(findings: Findings) -> None:
    """In a narrow band, grating lobes add up."""
    segment, waves = findings.segment, findings.segment.waves
    for number, source in enumerate(findings.sources, 1):
        if source.method not in (ONSETS, STEADY):
            continue
        weight = segment.model.at(source.parameters[None]).evidence.clip(0) + 1e-30
        weight = (weight / weight.sum()).astype(np.float32)
        wave, sensors = waves.responses(source.parameters[None]), len(waves.squares)
        response = waves.steered(weight[:, None, None] * wave * wave.conj().mT) / (sensors**2 - sensors)
        points = waves.search[0][:, :-1]
        beam = np.pi / (weight @ waves.wavenumbers * waves.space.radius)
        response[np.linalg.norm(points - source.point, axis=1) < beam] = 0
        if response.max() > ALIAS:
            alias = _place(findings, points[response.argmax()])
            concern(f"grating lobes: source {number} may as well be at {alias}; widen the band")


def _halves(findings: Findings) -> str:
    apart = [np.linalg.norm(one.halves[:, :-1], axis=1) for one in findings.sources if one.method != LINES]
    if not apart:
        return ""
    band, time = np.degrees(np.max(apart, axis=0))
    if not findings.segment.readings[0].echoes:  # an impulse response has no halves in time
        time = np.nan
    if time > TOLERANCE:
        concern(
            f"a source moves by {time:.0f} degrees between the halves of the time; follow it with --window"
        )
    if band > TOLERANCE:
        concern(
            f"halves of the band differ by {band:.0f} degrees on a source, which may be two; give --sources"
        )
    line = f"; halves of the band agree to {band:.1f} degrees"
    return line if np.isnan(time) else f"{line}, and of the time to {time:.1f}"


def check(findings: Findings, errors: Array, given: bool) -> str:
    """Raise the concerns about sources whose bearings have these `errors`, and return the check's line."""
    for number, error in enumerate(errors, 1):
        _doubt_source(findings, number, error, given)
    _doubt_aliases(findings)
    if not findings.sources:
        return "no direction stands out from diffuse and white noise"
    share = findings.shares().sum()
    return f"{len(errors)} source(s) explain {share:.0%} of the sound in the band{_halves(findings)}"
