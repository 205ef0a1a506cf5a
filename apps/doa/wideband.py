"""`locate_recording`: directions in a multichannel recording, read block by block."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from sparsense.datasets.audio import Recording, as_recording
from sparsense.operators.checks import Array, InputError, as_count, as_indices, as_positive
from sparsense.operators.plane_wave import as_positions
from sparsense.recovery.runtime import one_blas_thread

from ..common.stacks import stackable
from ..common.verdicts import judged
from .directions import DirectionSpace
from .histogram import DoaHistogram
from .report import as_result, live_sensors, sky_map
from .segment import BINS, BLOCK, MIN_BINS, Analysis, locate_segment

# From this many sensors on, the array separates sources by itself, and needs no DOA histogram.
MANY_SENSORS = 12
# Their grating lobes differ from frequency to frequency, so the band may run past aliasing for resolution.
PAST_ALIASING = 4 / 3
# With neighbours further apart than sound travels in this many seconds, the default band would end
# under 100 Hz. In a recording at an audio rate, the unit is then wrong.
LONGEST_TRANSIT = 0.005


def _channel_levels(recording: Recording, channels: Array) -> Array:
    length, total = max(1, BLOCK // recording.channels), np.zeros(len(channels))
    for first in range(0, recording.frames, length):
        block = recording.read(first, min(first + length, recording.frames))[:, channels].astype(np.float64)
        total += np.var(block - block[0], axis=0) * len(block)
    return np.sqrt(total / recording.frames)


def _choose_band(
    band: Sequence[float] | None, spacing: float, speed: float, rate: float, reach: float
) -> tuple[float, float]:
    """The caller's band, or three octaves up to `reach` times the frequency of spatial aliasing."""
    if band is None:
        if spacing > LONGEST_TRANSIT * speed and rate > 4000:
            raise InputError(
                f"neighbouring sensors are {spacing:.3g} m apart, so the geometry is evidently in "
                "millimetres or "
                "centimetres; pass its --units, or a band if it is right"
            )
        high = min(reach * speed / (2 * spacing), 0.45 * rate)
        return high / 8, high
    if (
        len(band) != 2
        or not as_positive(band[0], "band", or_zero=True) < as_positive(band[1], "band") <= rate / 2
    ):
        raise InputError(f"band is {tuple(band)}; pass (low, high) in Hz, rising and at most {rate / 2:g}")
    if spacing * max(band[0], band[1] / 8) / speed > 10:
        raise InputError(
            f"neighbouring sensors are {spacing:.3g} m apart, over ten wavelengths; the geometry may "
            "be in millimetres, so give it in metres"
        )
    return float(band[0]), float(band[1])


@stackable(("recording",), 2)
@judged
def locate_recording(
    recording: Any,
    positions: Any,
    sample_rate: float | None = None,
    sources: int | None = None,
    *,
    band: Sequence[float] | None = None,
    speed: float = 343.0,
    channels: Sequence[int] | None = None,
    window: float | None = None,
    progress: Callable[[float], None] | None = None,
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
        In Hz. By default three octaves, up to about where the array starts to alias.
    speed : float
        Of propagation, in m/s.
    channels : sequence of int, optional
        Those to use, counted from 0.
    window : float, optional
        Also find directions in each segment of this many seconds.
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        As from `locate`, with the rms `amplitude` in the band. With `window`, also
        `window_azimuth`, `window_elevation` and `window_amplitude` (time, rank), padded with NaN.

    Examples
    --------
    >>> from sparsense.datasets import simulate_talkers
    >>> scene = simulate_talkers(azimuth=[120], elevation=[30], seconds=1, rng=0)
    >>> locate_recording(scene.sound, scene.position, 16000).azimuth.values.round(-1)
    array([120.])
    """
    sound, places, speed = (
        as_recording(recording, sample_rate),
        as_positions(positions),
        as_positive(speed, "speed"),
    )
    used = np.arange(sound.channels) if channels is None else as_indices(channels, "channels", sound.channels)
    if len(places) not in (len(used), sound.channels) or len(set(used)) < len(used):
        raise InputError(
            f"{sound.name} has {sound.channels} "
            f"channels{'' if channels is None else f', of which {list(channels)} are chosen'}, "
            f"but the geometry has {len(places)} sensors; choose each once with --channels, or "
            "correct the geometry"
        )
    places = places[used] if len(places) == sound.channels else places
    levels = _channel_levels(sound, used)
    live = live_sensors(levels, sound.name, used)
    count = None if sources is None else as_count(sources, "sources")
    spacing = DirectionSpace(places, 0.0).spacing()
    low, high = _choose_band(
        band, spacing, speed, sound.rate, 1 if live.sum() < MANY_SENSORS else PAST_ALIASING
    )
    space = DirectionSpace(places[live], 2 * np.pi * high / speed)
    wanted = max(
        BINS * sound.rate / high, 4 * sound.rate / (high - low), 16 * space.radius * sound.rate / speed
    )
    length = (
        sound.frames
        if window is None
        else min(sound.frames, round(as_positive(window, "window") * sound.rate))
    )
    frame = 2 ** min(round(np.log2(wanted)), int(np.log2(max(length, 2))))
    frequency = fft.rfftfreq(frame, 1 / sound.rate)
    bins = np.flatnonzero((frequency >= max(low, 1e-9)) & (frequency <= high))
    if len(bins) == 0 or frame < 16:
        raise InputError(
            f"{length} samples are too few for the band {low:g} to {high:g} Hz; pass a longer segment"
        )
    wavenumbers = 2 * np.pi * frequency[bins] / speed
    safe = int(np.sum(wavenumbers * spacing <= 1.02 * np.pi))
    analysis = Analysis(sound, used[live], frame, bins, wavenumbers, safe, float(levels.max()))
    histogram = (
        DoaHistogram(space, wavenumbers[:safe]) if live.sum() < MANY_SENSORS and safe >= MIN_BINS else None
    )
    passes = 1 if window is None else 2

    def reporter(before: int) -> Callable[[int], None]:
        return lambda done: progress((before + done / sound.frames) / passes) if progress else None

    with one_blas_thread():
        points, errors, amplitude, method, power = locate_segment(
            analysis, space, histogram, (0, sound.frames), count, reporter(0)
        )
        about = {
            "band": [low, high],
            "speed": speed,
            "sample_rate": sound.rate,
            "channels": used[live].tolist(),
        }
        result = as_result(
            space,
            points,
            errors,
            amplitude,
            places[live],
            method=method,
            duration=sound.frames / sound.rate,
            **about,
        )
        result["sky_map"] = sky_map(space, power)
        if window is None:
            return result
        starts = range(0, sound.frames - max(frame, length // 2) + 1, length)
        spans = [(start, min(start + length, sound.frames)) for start in starts]
        parts = [
            as_result(
                space, *locate_segment(analysis, space, histogram, span, count, reporter(1))[:3], places
            )
            for span in spans
        ]
    most = max(part.sizes["source"] for part in parts)
    for name in ("azimuth", "elevation", "amplitude"):
        rows = [
            np.pad(part[name].values, (0, most - part.sizes["source"]), constant_values=np.nan)
            for part in parts
        ]
        result[f"window_{name}"] = (("time", "rank"), np.array(rows), result[name].attrs)
    return result.assign_coords(time=("time", np.mean(spans, axis=1) / sound.rate, {"units": "s"}))
