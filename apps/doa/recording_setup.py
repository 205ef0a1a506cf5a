"""From a recording and a geometry to what all its segments share: frames, mended channels and waves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsense.datasets.audio import Recording
from sparsense.operators.checks import Array, InputError, as_indices

from . import slowness
from .band import choose_frame
from .channels import find_wiring, hearing, matched_gains, rewired
from .directions import DirectionSpace
from .report import live_sensors
from .spectra import Analysis, Moments, Progress, channel_levels, moments
from .steering import REACH, Wavefronts


class Sensors(NamedTuple):
    """The channels of a recording that are used."""

    sound: Recording
    channels: Array
    places: Array
    level: float  # the rms of the loudest, which the samples are divided by

    def analysis(self, frame: int, bins: Array) -> Analysis:
        return Analysis(self.sound, self.channels, np.full(len(self.channels), 1 / self.level), frame, bins)


class Medium(NamedTuple):
    speed: float
    free_speed: bool  # each source has its own, near that
    horizon: bool


class Setup(NamedTuple):
    sensors: Sensors
    medium: Medium
    band: tuple[float, float]
    analysis: Analysis
    waves: Wavefronts
    moments: Moments  # of the whole recording


def choose_sensors(sound: Recording, places: Array, channels: Sequence[int] | None) -> Sensors:
    used = np.arange(sound.channels) if channels is None else as_indices(channels, "channels", sound.channels)
    if len(places) not in (len(used), sound.channels) or len(set(used)) < len(used):
        chosen = "" if channels is None else f", of which {list(channels)} are chosen"
        raise InputError(
            f"{sound.name} has {sound.channels} channels{chosen}, but the geometry has {len(places)} "
            "sensors; choose each once with --channels, or correct the geometry"
        )
    places = places[used] if len(places) == sound.channels else places
    levels = channel_levels(sound, used)
    live = live_sensors(levels, sound.name, used)
    return Sensors(sound, used[live], places[live], float(levels.max()))


def _wavefronts(analysis: Analysis, places: Array, medium: Medium) -> Wavefronts:
    spacing = 2 * np.pi * analysis.recording.rate / analysis.frame / medium.speed
    highest = spacing * analysis.bins[-1]
    if not medium.free_speed:
        return Wavefronts(DirectionSpace(places, highest, medium.horizon), analysis.bins, spacing)
    space = DirectionSpace(slowness.as_level(places * [1, 1, not medium.horizon]), highest)
    return Wavefronts(space, analysis.bins, spacing, REACH if space.closed else slowness.REACH)


def _mended(analysis: Analysis, found: Moments, order: Array, gains: Array) -> tuple[Analysis, Moments]:
    changed = replace(analysis, channels=analysis.channels[order], gains=analysis.gains[order] * gains)
    block = None if found.block is None else found.block[:, order] * gains[:, None].astype(np.float32)
    return changed, found._replace(halves=rewired(found.halves, order, gains), block=block)


def set_up(
    sensors: Sensors, medium: Medium, band: tuple[float, float], shortest: int, progress: Progress
) -> Setup:
    """For segments of at least `shortest` samples. It reads the recording once."""
    transit = 2 * DirectionSpace(sensors.places, 0.0).radius / medium.speed
    analysis = sensors.analysis(*choose_frame(band, transit, sensors.sound.rate, shortest))
    whole = 0, sensors.sound.frames
    found = moments(analysis, whole, progress)
    kept = np.flatnonzero(hearing(found.covariance, analysis.frames(whole), sensors.channels))
    analysis, found = _mended(analysis, found, kept, matched_gains(found.covariance, sensors.places)[kept])
    sensors = sensors._replace(channels=analysis.channels, places=sensors.places[kept])
    waves = _wavefronts(analysis, sensors.places, medium)
    analysis, found = _mended(analysis, found, *find_wiring(waves, found, sensors.channels))
    return Setup(sensors, medium, band, analysis, waves, found)
