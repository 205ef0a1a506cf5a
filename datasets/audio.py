"""Multichannel recordings, read a stretch at a time."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_positive

from .formats.files import PathLike, reading, writing


@dataclass(frozen=True)
class Recording:
    """``read(start, stop)`` returns those samples as (sample, channel)."""

    name: str
    rate: float
    frames: int
    channels: int
    read: Callable[[int, int], Array]


def open_recording(path: PathLike) -> Recording:
    """Open a WAV or FLAC file, or another that libsndfile reads, without loading it."""
    import soundfile

    with reading(path, "a WAV or FLAC recording") as file:
        info = soundfile.info(file)
        claim = re.search(r"^data : (\d+) \(should be (\d+)\)", info.extra_info, re.M)
        # Recorders that stream leave the length at its largest value, which is no damage.
        if claim and int(claim[2]) < int(claim[1]) < 2**31 - 2**20:
            raise InputError(f"is truncated: it holds {claim[2]} of {claim[1]} bytes of sound; copy it again")
        if info.frames == 0:
            raise InputError("holds no samples; pass a recording")

    def read(start: int, stop: int) -> Array:
        with reading(path, "a WAV or FLAC recording"):
            samples = soundfile.read(file, start=start, stop=stop, dtype="float32", always_2d=True)[0]
            if len(samples) < stop - start:
                raise InputError(f"is truncated at sample {start + len(samples)}; copy it again")
            return as_array(samples, f"the sound from sample {start} on")

    return Recording(str(file), float(info.samplerate), info.frames, info.channels, read)


def as_recording(sound: Any, sample_rate: float | None) -> Recording:
    """A path, a `Recording`, or an array (sample, channel) with its `sample_rate`."""
    if isinstance(sound, Recording):
        return sound
    if isinstance(sound, str | os.PathLike):
        return open_recording(sound)
    if isinstance(sound, xr.DataArray):
        sample_rate = sample_rate or sound.attrs.get("sample_rate")
        sound = sound.transpose(..., "channel") if "channel" in sound.dims else sound
    if sample_rate is None:
        raise InputError("sample_rate is missing; pass it in Hz with an array")
    samples = as_array(sound, "recording", ndim=2)
    if np.iscomplexobj(samples):
        raise InputError("recording is complex; pass real samples, or use locate for phasors")
    samples = samples.T if samples.shape[1] > len(samples) else samples
    rate = as_positive(sample_rate, "sample_rate")
    return Recording(
        "recording", rate, len(samples), samples.shape[1], lambda start, stop: samples[start:stop]
    )


def write_recording(samples: Array, rate: int, path: PathLike) -> None:
    """Write (sample, channel) as 24-bit WAV or FLAC, scaled to half of full range."""
    import soundfile

    with writing(path) as temporary:
        soundfile.write(temporary, samples / (2 * np.abs(samples).max()), rate, "PCM_24")
