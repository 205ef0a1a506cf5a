"""Multichannel recordings, read a stretch at a time."""

import io
import os
import re
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_positive
from sparsense.operators.notices import Notices, concern, held, retell

from .formats.arrays import is_array_file
from .formats.channel_files import common_length, group_name, ordered
from .formats.files import PathLike, reading, writing
from .formats.sigmf import SIGMF, open_sigmf
from .formats.sigmf_array import KIND, SigmfArray, is_sigmf, open_sigmf_array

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
    notices: Notices = field(default_factory=dict, compare=False)  # what was told on opening it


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


def _open_sound(path: Path) -> Recording:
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


def sigmf_recording(array: SigmfArray) -> Recording:
    """Real samples as a recording."""
    if array.is_complex:
        raise InputError("holds complex samples; read them with read_iq, and use locate for phasors")
    if array.rate is None:
        raise InputError("has no core:sample_rate; add it")
    if centre := array.frequency():
        concern(
            f"the real samples are taken as the wave itself, though core:frequency is {centre:.10g} Hz; if "
            "they were mixed down from there, save them as complex samples"
        )

    def read(start: int, stop: int) -> Array:
        return as_array(array.samples(start, stop), f"{array.name}: the signal from sample {start} on")

    return Recording(array.name, array.rate, array.frames, array.channels, read)


def _join(files: Sequence[Path]) -> Recording:
    """Files of one channel each as one recording."""
    members = [_open([file]) for file in files]
    for member in members:
        if member.channels > 1:
            raise InputError(
                f"{member.name}: has {member.channels} channels; pass it alone, or a mono file for each"
            )
    frames = common_length(files, [member.rate for member in members], [member.frames for member in members])

    def read(start: int, stop: int) -> Array:
        return np.hstack([member.read(start, stop) for member in members])

    return Recording(group_name(files), members[0].rate, frames, len(members), read)


def _open(files: Sequence[Path]) -> Recording:
    if all(map(is_sigmf, files)):
        array = open_sigmf_array(files)
        with reading(files[0], KIND):
            return sigmf_recording(array)
    return _open_sound(files[0]) if len(files) == 1 else _join(ordered(files))


def open_recording(path: PathLike | Sequence[PathLike]) -> Recording:
    """Open a recording without loading it: WAV, FLAC, another that libsndfile reads, or real SigMF.

    Several paths are the mono files of its channels, in order. If they are sorted as a shell does it, as in
    ch1, ch10, ch2, they are taken in the order of their numbers.
    """
    files = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    if not files:
        raise InputError("path is an empty list; pass a file, or one for each channel")
    with held() as notices:
        recording = _open(files)
    retell(notices)
    return replace(recording, notices=notices)


def _channel_count(file: Path) -> int | None:
    """By the header of a sound file or a SigMF recording. None for any other file, and for a damaged one."""
    import soundfile

    with suppress(InputError), reading(file, "a recording"):
        if file.suffix.lower() in SIGMF:
            return int(open_sigmf(file).raw.shape[1])
        return int(soundfile.info(file).channels)
    return None


def are_channel_files(files: Sequence[Path]) -> bool:
    """Whether these are the mono files of one recording. One that is damaged is reported on reading it."""
    if len(files) < 2:
        return False
    mono = False
    for file in files:
        count = _channel_count(file)
        with suppress(InputError):
            if count != 1 and (count or is_array_file(file)):
                return False
        mono |= count == 1
    return mono


def as_recording(sound: Any, sample_rate: float | None) -> Recording:
    """A path, a path for each channel, a `Recording`, or an array (sample, channel) with `sample_rate`."""
    if isinstance(sound, Recording):
        retell(sound.notices)
        return sound
    paths = sound if isinstance(sound, list | tuple) else [sound]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return open_recording(paths)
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
