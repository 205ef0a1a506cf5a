"""Multichannel recordings, read a stretch at a time."""

import io
import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_positive

from .formats.files import PathLike, reading, writing

# The bytes of a FLAC file that end with its number of samples, in 36 bits; 0 is unknown.
FLAC_LENGTH = slice(21, 26)


@dataclass(frozen=True)
class Recording:
    """``read(start, stop)`` returns those samples as (sample, channel)."""

    name: str
    rate: float
    frames: int
    channels: int
    read: Callable[[int, int], Array]


class _WithLength(io.FileIO):
    """A FLAC file whose header leaves the number of samples open, as if it said `frames`."""

    def __init__(self, file: Path, frames: int) -> None:
        super().__init__(file)
        head = bytearray(super().read(FLAC_LENGTH.stop))
        head[FLAC_LENGTH] = (int.from_bytes(head[FLAC_LENGTH]) | frames).to_bytes(5)
        self.head = bytes(head)
        self.seek(0)

    def readinto(self, buffer: Any) -> int:
        patch, count = self.head[self.tell() :], super().readinto(buffer) or 0
        buffer[: min(count, len(patch))] = patch[:count]
        return count


def _count_frames(file: Path) -> int:
    import soundfile

    class Stream(soundfile.SoundFile):
        def seekable(self) -> bool:  # soundfile seeks after each read, which fails at an unknown end
            return False

    with Stream(file) as stream:
        return sum(iter(lambda: len(stream.read(1 << 16, "int16")), 0))


def _check_length(file: Path, log: str) -> None:
    """Refuse a file that is shorter than its header says. `log` is what libsndfile made of that."""
    with file.open("rb") as stream:
        head = stream.read(28)
    if head[:4] in (b"RF64", b"BW64", b"riff"):  # the last is W64; these count in 64 bits
        claimed = int.from_bytes(head[16:24] if head[:4] == b"riff" else head[20:28], "little")
        found, open_ended = file.stat().st_size + 8, 2**62
    elif claim := re.search(r"^ *(?:data|SSND) : (\d+) \(should be (\d+)\)", log, re.M):
        claimed, found, open_ended = int(claim[1]), int(claim[2]), 2**31 - 2**20
    else:
        return
    # Recorders that stream leave the length at its largest value, which is no damage.
    if found < claimed < open_ended:
        raise InputError(f"is truncated: it holds about {found} of {claimed} bytes; copy it again")


def open_recording(path: PathLike) -> Recording:
    """Open a WAV or FLAC file, or another that libsndfile reads, without loading it."""
    import soundfile

    with reading(path, "a WAV or FLAC recording") as file:
        info = soundfile.info(file)
        _check_length(file, info.extra_info)
        streamed = info.format == "FLAC" and not 0 < info.frames < 2**36
        frames = _count_frames(file) if streamed else info.frames
        if frames == 0:
            raise InputError("holds no samples; pass a recording")

    def read(start: int, stop: int) -> Array:
        with (
            reading(path, "a WAV or FLAC recording"),
            _WithLength(file, frames) if streamed else nullcontext(file) as source,
        ):
            samples = soundfile.read(source, start=start, stop=stop, dtype="float32", always_2d=True)[0]
            if len(samples) < stop - start:
                raise InputError(f"is truncated at sample {start + len(samples)}; copy it again")
            return as_array(samples, f"the sound from sample {start} on")

    return Recording(str(file), float(info.samplerate), frames, info.channels, read)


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
