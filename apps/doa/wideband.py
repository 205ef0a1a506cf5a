"""`locate_recording`: directions in a multichannel recording, read block by block."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.audio import as_recording
from sparsense.operators.checks import Array, InputError, as_choice, as_count, as_positive
from sparsense.operators.notices import CONCERNS, assume, held, retell
from sparsense.operators.plane_wave import as_positions
from sparsense.recovery.runtime import one_blas_thread

from ..common.stacks import stackable
from ..common.verdicts import judged
from . import slowness
from .band import choose_band, loud_band
from .broadband import MOST_SOURCES
from .directions import DirectionSpace
from .recording_check import Findings, check, doubt_count, settled_scale
from .recording_setup import Medium, Setup, choose_sensors, set_up
from .report import as_result, sky_map
from .segment import Segment
from .sources import ONSETS
from .spectra import Progress, moments, unreported
from .tracks import with_tracks


def _passes(progress: Callable[[float], None] | None, total: int, samples: int) -> Iterator[Progress]:
    """For each of so many passes over the samples, what reports its share of the work."""
    for before in range(total):

        def report(done: int, before: int = before) -> None:
            if progress:
                progress((before + done / samples) / total)

        yield report


def _find(setup: Setup, count: int | None, progress: Progress) -> Findings:
    whole = 0, setup.sensors.sound.frames
    segment = Segment(setup.analysis, setup.waves, whole, setup.moments, progress)
    sources, powers = segment.sources(count)
    fixed = setup.medium.free_speed or setup.waves.space.closed  # the scale is then in each source's point
    return Findings(segment, sources, powers, (1.0, 0.0) if fixed else settled_scale(segment, sources))


def _stand_out(findings: Findings) -> bool:
    return any(source.margin >= 1 for source in findings.sources)


def _in_loud_band(setup: Setup, count: int | None, shortest: int) -> tuple[Setup, Findings] | None:
    """A second try, for a sound that is too narrow for the default band or lies outside it."""
    band = loud_band(
        setup.sensors.sound, setup.analysis.channels, setup.waves.space, setup.medium.speed, shortest
    )
    if band is None:
        return None
    with held() as told:
        narrow = set_up(setup.sensors, setup.medium, band, shortest, unreported)
        findings = _find(narrow, count, unreported)
    if not _stand_out(findings):
        return None
    retell(told)
    assume(f"the band is {band[0]:.4g} to {band[1]:.4g} Hz, which holds nearly all of the sound")
    return narrow, findings


def _as_dataset(setup: Setup, findings: Findings, given: bool) -> xr.Dataset:
    space = setup.waves.space
    points, covariance = findings.with_model_errors()
    lengths = np.linalg.norm(points, axis=1, keepdims=True) if space.closed else np.ones((len(points), 1))
    tangents = space.tangents(points / lengths) / lengths[..., None]
    amplitude = setup.sensors.level * np.sqrt(findings.powers)
    result = as_result(
        space, points / lengths, tangents @ covariance @ tangents.mT, amplitude, setup.sensors.places
    )
    if setup.medium.free_speed:
        basis = space.basis / setup.medium.speed
        result = slowness.with_speeds(result, points @ basis, basis.T @ covariance @ basis, not space.closed)
    errors = result.direction_error.values
    if space.rank == 2 and not space.closed:  # a flat array's elevation is always vague near its plane
        sideways = points[:, ::-1] * [-1, 1] / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-30)
        across = np.sqrt(np.einsum("kp,kpq,kq->k", sideways, covariance, sideways))
        errors = np.degrees(across / np.linalg.norm(points, axis=1).clip(0.5))
    return result.assign_attrs(check=check(findings, errors, given))


def _sky(setup: Setup, findings: Findings) -> xr.DataArray:
    power, name = findings.segment.sky(findings.sources)
    if setup.medium.free_speed and not setup.waves.space.closed:
        power = slowness.over_speeds(power)
    sky = sky_map(setup.waves.space, lambda points: power(points * findings.scale[0]), setup.waves.cell)
    return sky.assign_attrs(long_name=name)


def _locate_window(
    setup: Setup, span: tuple[int, int], count: int | None, scale: tuple[float, float], progress: Progress
) -> xr.Dataset:
    with held() as told:
        segment = Segment(
            setup.analysis, setup.waves, span, moments(setup.analysis, span, unreported), progress
        )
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
    count = None if sources is None else as_count(sources, "sources")
    if count is not None and count > MOST_SOURCES:
        raise InputError(f"sources is {count}, but at most {MOST_SOURCES} are sought; lower it")
    length = sound.frames if window is None else round(as_positive(window, "window") * sound.rate)
    length = min(length, sound.frames)
    sensors = choose_sensors(sound, as_positions(positions), channels)
    passes = _passes(progress, 2 + free_speed + (window is not None), sound.frames)
    with one_blas_thread():
        if free_speed:
            speed = slowness.strongest_speed(sound, sensors.analysis, sensors.places, band, next(passes))
        medium = Medium(as_positive(speed, "speed"), free_speed, bool(horizon))
        limits = choose_band(band, DirectionSpace(sensors.places, 0.0), medium.speed, sound.rate)
        setup = set_up(sensors, medium, limits, length, next(passes))
        findings = _find(setup, count, next(passes))
        if band is None and not _stand_out(findings):
            setup, findings = _in_loud_band(setup, count, length) or (setup, findings)
        if count is None:
            doubt_count(findings)
        result = _as_dataset(setup, findings, count is not None).assign(sky_map=_sky(setup, findings))
        result.attrs |= {
            "method": ", ".join(dict.fromkeys(source.method for source in findings.sources)) or ONSETS,
            "duration": sound.frames / sound.rate,
            "band": list(setup.band),
            "speed": "auto" if free_speed else medium.speed,
            "sample_rate": sound.rate,
            "channels": setup.analysis.channels.tolist(),
            "horizon": int(medium.horizon),
            "geometry_scale": findings.scale[0],
        }
        if window is None:
            return result
        starts = range(0, sound.frames - max(setup.analysis.frame, length // 2) + 1, length)
        spans = [(start, min(start + length, sound.frames)) for start in starts]
        report = next(passes)
        parts = [_locate_window(setup, span, count, findings.scale, report) for span in spans]
    return _with_windows(result, parts, np.mean(spans, axis=1) / sound.rate)
