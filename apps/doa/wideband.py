"""`locate_recording`: directions in a multichannel recording, read block by block."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sparsense.datasets.audio import Recording, as_recording
from sparsense.operators.checks import Array, InputError, as_choice, as_count, as_indices, as_positive
from sparsense.operators.notices import CONCERNS, held
from sparsense.operators.plane_wave import as_positions
from sparsense.recovery.runtime import one_blas_thread

from ..common.stacks import stackable
from ..common.verdicts import judged
from . import channels as wiring
from . import slowness
from .band import choose_band, choose_frame, doubt_band
from .broadband import MOST_SOURCES, ONSETS
from .directions import DirectionSpace
from .recording_check import Findings, check, settled_scale
from .report import as_result, live_sensors, sky_map
from .segment import Segment
from .spectra import Analysis, Moments, channel_levels, moments
from .steering import REACH, Wavefronts
from .tracks import with_tracks

Progress = Callable[[int], None]


class Setup(NamedTuple):
    """What all segments of a recording share."""

    analysis: Analysis
    waves: Wavefronts
    places: Array
    level: float  # of the loudest channel, which the samples are divided by
    speed: float
    free_speed: bool


def _chosen_channels(sound: Recording, places: Array, channels: Sequence[int] | None) -> tuple[Array, Array]:
    used = np.arange(sound.channels) if channels is None else as_indices(channels, "channels", sound.channels)
    if len(places) not in (len(used), sound.channels) or len(set(used)) < len(used):
        chosen = "" if channels is None else f", of which {list(channels)} are chosen"
        raise InputError(
            f"{sound.name} has {sound.channels} channels{chosen}, but the geometry has {len(places)} "
            "sensors; choose each once with --channels, or correct the geometry"
        )
    return used, places[used] if len(places) == sound.channels else places


def _wavefronts(
    analysis: Analysis, places: Array, speed: float, free_speed: bool, horizon: bool
) -> Wavefronts:
    spacing = 2 * np.pi * analysis.recording.rate / analysis.frame / speed
    if not free_speed:
        return Wavefronts(
            DirectionSpace(places, spacing * analysis.bins[-1], horizon), analysis.bins, spacing
        )
    space = DirectionSpace(slowness.as_level(places * [1, 1, not horizon]), spacing * analysis.bins[-1])
    return Wavefronts(space, analysis.bins, spacing, REACH if space.closed else slowness.REACH)


def _calibrated(analysis: Analysis, found: Moments, order: Array, gains: Array) -> tuple[Analysis, Moments]:
    changed = replace(analysis, channels=analysis.channels[order], gains=analysis.gains[order] * gains)
    block = None if found.block is None else found.block[:, order] * gains[:, None].astype(np.float32)
    return changed, found._replace(halves=wiring.rewired(found.halves, order, gains), block=block)


def _as_dataset(setup: Setup, findings: Findings, given: bool) -> xr.Dataset:
    space = setup.waves.space
    points, covariance = findings.with_model_errors()
    lengths = np.linalg.norm(points, axis=1, keepdims=True) if space.closed else np.ones((len(points), 1))
    tangents = space.tangents(points / lengths) / lengths[..., None]
    amplitude = setup.level * np.sqrt(findings.powers)
    result = as_result(space, points / lengths, tangents @ covariance @ tangents.mT, amplitude, setup.places)
    if setup.free_speed:
        basis = space.basis / setup.speed
        result = slowness.with_speeds(result, points @ basis, basis.T @ covariance @ basis, not space.closed)
    errors = result.direction_error.values
    if space.rank == 2 and not space.closed:  # a flat array's elevation is always vague near its plane
        sideways = points[:, ::-1] * [-1, 1] / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-30)
        across = np.sqrt(np.einsum("kp,kpq,kq->k", sideways, covariance, sideways))
        errors = np.degrees(across / np.linalg.norm(points, axis=1).clip(0.5))
    return result.assign_attrs(check=check(findings, errors, given))


def _locate_window(
    setup: Setup, span: tuple[int, int], count: int | None, scale: tuple[float, float], progress: Progress
) -> xr.Dataset:
    with held() as told:
        found = moments(setup.analysis, span, lambda done: None)
        segment = Segment(setup.analysis, setup.waves, span, found, progress)
        result = _as_dataset(setup, Findings(segment, *segment.sources(count), scale), count is not None)
    return result.assign_attrs(doubtful=bool(told[CONCERNS]))


def _with_windows(result: xr.Dataset, parts: list[xr.Dataset], times: Array) -> xr.Dataset:
    most = max(part.sizes["source"] for part in parts)
    for name in [name for name, values in result.items() if values.dims == ("source",)]:
        rows = [
            np.pad(part[name].values, (0, most - part.sizes["source"]), constant_values=np.nan)
            for part in parts
        ]
        result[f"window_{name}"] = (("time", "rank"), np.array(rows), result[name].attrs)
    result["window_doubtful"] = ("time", [part.doubtful for part in parts], {"units": "1"})
    return with_tracks(result.assign_coords(time=("time", times, {"units": "s"})))


@stackable(("recording",), 2)
@judged
def locate_recording(
    recording: Any,
    positions: Any,
    sample_rate: float | None = None,
    sources: int | None = None,
    *,
    band: Sequence[float] | None = None,
    speed: float | str = 343.0,
    channels: Sequence[int] | None = None,
    window: float | None = None,
    progress: Callable[[float], None] | None = None,
    horizon: bool = False,
) -> xr.Dataset:
    """Find the directions of wideband sources, such as talkers in a room.

    Parameters
    ----------
    recording : path of a WAV or FLAC file, or array of shape (sample, channel)
    positions : array of shape (sensor, 3)
        In metres: a row for each channel of the recording, or for each of `channels`.
    sample_rate : float, optional
        In Hz; needed for an array.
    sources : int, optional
        By default as many as stand out.
    band : (low, high), optional
        In Hz. By default up to 8 kHz, or to where the array is twelve wavelengths wide.
    speed : float or "auto"
        Of propagation, in m/s. With "auto", each source's `apparent_speed` and `back_azimuth` are measured.
    channels : sequence of int, optional
        Those to use, counted from 0.
    window : float, optional
        Also find directions in each segment of this many seconds.
    progress : callable, optional
        Called with the share of the work that is done.
    horizon : bool
        Take the sources to be level with the array.

    Returns
    -------
    xarray.Dataset
        As from `locate`, with the rms `amplitude` of the direct sound in the band. With `window`, also
        `window_azimuth` and so on (time, rank), padded with NaN, and each estimate's `window_track`.

    Examples
    --------
    >>> from sparsense.datasets import simulate_talkers
    >>> scene = simulate_talkers(azimuth=[120], elevation=[30], seconds=1, rng=0)
    >>> locate_recording(scene.sound, scene.position, 16000).azimuth.values.round(-1)
    array([120.])
    """
    sound = as_recording(recording, sample_rate)
    free_speed = isinstance(speed, str) and bool(as_choice(speed, "speed", ("auto",)))
    used, places = _chosen_channels(sound, as_positions(positions), channels)
    count = None if sources is None else as_count(sources, "sources")
    if count is not None and count > MOST_SOURCES:
        raise InputError(
            f"sources is {count}, but at most {MOST_SOURCES} are sought in a recording; lower it"
        )
    whole = 0, sound.frames
    length = (
        sound.frames
        if window is None
        else min(sound.frames, round(as_positive(window, "window") * sound.rate))
    )
    passes = iter(range(total := 2 + free_speed + (window is not None)))

    def next_pass() -> Progress:
        before = next(passes)
        return lambda done: progress((before + done / sound.frames) / total) if progress else None

    levels = channel_levels(sound, used)
    live = live_sensors(levels, sound.name, used)
    used, places = used[live], places[live]
    gains = np.full(len(used), 1 / levels.max())
    with one_blas_thread():
        if free_speed:
            speed = slowness.strongest_speed(sound, used, gains, slowness.as_level(places), band, next_pass())
        speed, space = as_positive(speed, "speed"), DirectionSpace(places, 0.0)
        limits = choose_band(band, space, speed, sound.rate)
        analysis = Analysis(
            sound, used, gains, *choose_frame(limits, 2 * space.radius / speed, sound.rate, length)
        )
        found = moments(analysis, whole, next_pass())
        hearing = np.flatnonzero(wiring.hearing(found.covariance, analysis.frames(whole), used))
        analysis, found = _calibrated(
            analysis, found, hearing, wiring.matched_gains(found.covariance, places)[hearing]
        )
        waves = _wavefronts(analysis, places[hearing], speed, free_speed, horizon)
        analysis, found = _calibrated(analysis, found, *wiring.find_wiring(waves, found, used[hearing]))
        setup = Setup(analysis, waves, places[hearing], float(levels.max()), speed, free_speed)

        segment = Segment(analysis, waves, whole, found, next_pass())
        located, powers = segment.sources(count)
        scale = (1.0, 0.0) if free_speed or waves.space.closed else settled_scale(segment, located)
        power, name = segment.sky(located)
        power = slowness.over_speeds(power) if free_speed and not waves.space.closed else power
        sky = sky_map(waves.space, lambda points: power(points * scale[0]), waves.cell)
        result = _as_dataset(setup, Findings(segment, located, powers, scale), count is not None)
        result["sky_map"] = sky.assign_attrs(long_name=name)
        if not located and band is None:
            doubt_band(limits, sound.rate, found.power.sum() / np.mean((levels[live] / levels.max()) ** 2))
        result.attrs |= {
            "method": ", ".join(dict.fromkeys(source.method for source in located)) or ONSETS,
            "duration": sound.frames / sound.rate,
            "band": list(limits),
            "speed": "auto" if free_speed else speed,
            "sample_rate": sound.rate,
            "channels": analysis.channels.tolist(),
            "horizon": int(horizon),
            "geometry_scale": scale[0],
        }
        if window is None:
            return result
        starts = range(0, sound.frames - max(analysis.frame, length // 2) + 1, length)
        spans = [(start, min(start + length, sound.frames)) for start in starts]
        report = next_pass()
        parts = [_locate_window(setup, span, count, scale, report) for span in spans]
    return _with_windows(result, parts, np.mean(spans, axis=1) / sound.rate)
