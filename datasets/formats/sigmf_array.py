"""An array's channels in SigMF: interleaved, in a recording each, or in a collection of recordings.

Positions, phase offsets and calibration segments are those of the extension `spatial`.
"""

import json
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsense.operators.checks import Array, InputError, as_array, as_positive
from sparsense.operators.notices import assume, concern, note

from .cells import listed
from .channel_files import SHOWN, common_length, group_name, ordered, short_names
from .files import reading
from .sigmf import META, SIGMF, Recording, open_sigmf, sigmf_files
from .units import factor

COLLECTION = ".sigmf-collection"
KIND = "a SigMF recording"
GEOMETRY = "spatial:element_geometry"


class Segment(NamedTuple):
    """Samples over which no recording starts a new capture."""

    start: int
    stop: int
    captures: list[dict[str, Any]]  # of each recording


@dataclass(frozen=True)
class SigmfArray:
    name: str
    recordings: list[Recording]
    segments: list[Segment]  # without those for calibration
    rate: float | None
    geometry: Any  # of the collection, as it is written there

    @property
    def is_complex(self) -> bool:
        return bool(self.recordings[0].raw.shape[2] == 2)

    @property
    def channels(self) -> int:
        return sum(recording.raw.shape[1] for recording in self.recordings)

    @property
    def frames(self) -> int:
        return sum(segment.stop - segment.start for segment in self.segments)

    def stated(self, key: str) -> list[Any]:
        """The distinct values that the captures have for `key`."""
        values = (capture.get(key) for segment in self.segments for capture in segment.captures)
        return list({repr(value): value for value in values if value is not None}.values())

    def samples(self, start: int, stop: int) -> Array:
        """(sample, channel), counted through the segments, with the phase offsets taken out."""
        pieces = []
        for segment in self.segments:
            length = segment.stop - segment.start
            if start < length and stop > 0:
                part = slice(segment.start + max(start, 0), segment.start + min(stop, length))
                pairs = zip(self.recordings, segment.captures, strict=True)
                pieces.append(np.hstack([_aligned(one.samples(part), capture) for one, capture in pairs]))
            start -= length
            stop -= length
        return np.vstack(pieces)

    def frequency(self) -> float | None:
        """The centre frequency in Hz, which all channels must keep throughout."""
        stated = {as_positive(one, "core:frequency", or_zero=True) for one in self.stated("core:frequency")}
        if len(stated) > 1:
            raise InputError(
                f"its captures are tuned to {listed([f'{one / 1e6:.10g}' for one in sorted(stated)])} MHz; "
                "save those of one frequency by themselves"
            )
        return max(stated, default=0) or None

    def positions(self, units: str | None = None) -> Array | None:
        """(sensor, 3) in metres and in the array's own frame, or None unless all are stated.

        The extension prescribes metres, which `units` overrides.
        """
        first, *later = (self._points(segment) for segment in self.segments)
        if any(points and points != first for points in later):
            raise InputError(
                f"{GEOMETRY} changes between its captures; save one by itself, or pass --geometry"
            )
        if not first:
            return None
        positions = as_array(first, GEOMETRY, ndim=2).astype(float)
        if positions.shape[1] != 3:
            raise InputError(f"{GEOMETRY} has points of {positions.shape[1]} numbers; give x, y and z")
        bearings = [bearing.get("azimuth") for bearing in self.stated("spatial:aperture_bearing")]
        headings = {
            float(one) for one in self.stated("spatial:aperture_azimuth") + bearings if one is not None
        }
        if len(headings) == 1:
            assume(
                "azimuth counts anticlockwise from the array's boresight, +x, which points "
                f"{min(headings):g} degrees east of north"
            )
        elif headings:
            concern(
                f"the array's boresight turns between its captures, to {listed(sorted(headings))} degrees, "
                "which smears the directions; save one capture by itself"
            )
        return positions * factor(units or "m", "m", "--units")

    def _points(self, segment: Segment) -> list[Any]:
        """A point for each channel, or none. A list of points is that of the array or of one recording."""
        points: list[Any] = []
        for recording, capture in zip(self.recordings, segment.captures, strict=True):
            elements = capture.get(GEOMETRY) or self.geometry or []
            count = recording.raw.shape[1]
            first = (
                0 if len(elements) == count else recording.fields.get("spatial:channel_index", len(points))
            )
            if elements and not 0 <= first <= len(elements) - count:
                raise InputError(
                    f"{GEOMETRY} has {len(elements)} point(s), but the channels are {first} to "
                    f"{first + count - 1}; correct it, or pass --geometry"
                )
            points += [one.get("point") if isinstance(one, dict) else one for one in elements[first:][:count]]
        return points if len(points) == self.channels and None not in points else []


def _aligned(samples: Array, capture: dict[str, Any]) -> Array:
    if np.iscomplexobj(samples) and (offset := capture.get("spatial:phase_offset")):
        samples *= np.exp(-1j * np.radians(offset))
    return samples


def is_sigmf(file: Path) -> bool:
    return file.suffix.lower() in (*SIGMF, COLLECTION)


def _collection(file: Path) -> tuple[list[Path], Any]:
    """The metadata files of a collection's recordings, and its geometry."""
    about = json.loads(file.read_bytes()).get("collection", {})
    # A stream is an object with a name, or in earlier versions a pair of name and hash.
    names = [one["name"] if isinstance(one, dict) else one[0] for one in about.get("core:streams", [])]
    if not names:
        raise InputError("lists no recordings in core:streams; pass their files instead")
    return [file.with_name(Path(name).name.removesuffix(META) + META) for name in names], about.get(GEOMETRY)


def files_read(file: Path) -> list[Path]:
    """Every file that is read for this one, whether it is there or not. The one that leads comes first."""
    if file.suffix.lower() in SIGMF:
        return sigmf_files(file)
    if file.suffix.lower() == COLLECTION:
        with suppress(InputError), reading(file, "a SigMF collection"):  # `open_sigmf_array` tells of a fault
            return [file, *(part for member in _collection(file)[0] for part in sigmf_files(member))]
    return [file]


def without_parts(files: Sequence[Path]) -> list[Path]:
    """Without the files that belong to another of them, as a pattern such as ``*.sigmf-*`` brings."""
    parts = set()
    for file in files:
        leader, *others = files_read(file)
        if leader == file:
            parts.update(others)
    return [file for file in files if file not in parts]


def _segments(recordings: Sequence[Recording], length: int) -> list[Segment]:
    starts = [recording.capture_starts() for recording in recordings]
    cuts = sorted({0, length, *(start for own in starts for start in own if 0 < start < length)})
    segments = []
    for start, stop in pairwise(cuts):
        current = (max(bisect_right(own, start) - 1, 0) for own in starts)
        captures = [recording.captures[index] for recording, index in zip(recordings, current, strict=True)]
        if not any(capture.get("spatial:calibration") for capture in captures):
            segments.append(Segment(start, stop, captures))
    if not segments:
        raise InputError("all its captures are marked spatial:calibration; pass a recording of the sources")
    if skipped := length - sum(segment.stop - segment.start for segment in segments):
        note(f"left out the {skipped} samples of the captures for calibration")
    return segments


def open_sigmf_array(files: Sequence[Path]) -> SigmfArray:
    """Open one recording, one collection, or the recordings of an array's channels, without loading them."""
    members, geometry = list(files), None
    is_collection = len(files) == 1 and files[0].suffix.lower() == COLLECTION
    if is_collection:
        with reading(files[0], "a SigMF collection"):
            members, geometry = _collection(files[0])
    recordings, rates = {}, {}
    for member in members:
        with reading(member, KIND):
            recordings[member] = open_sigmf(member)
            rate = recordings[member].fields.get("core:sample_rate")
            rates[member] = None if rate is None else as_positive(rate, "core:sample_rate")
    indices = {member: one.fields.get("spatial:channel_index") for member, one in recordings.items()}
    if len(members) > 1:
        if len({index for index in indices.values() if isinstance(index, int)}) == len(members):
            members.sort(key=lambda member: indices[member] or 0)
            assume(f"the channels are, by spatial:channel_index, {listed(short_names(members), SHOWN)}")
        elif not is_collection:
            members = ordered(members)
    chosen = [recordings[member] for member in members]
    with reading(files[0], KIND):
        if len({one.raw.shape[2] for one in chosen}) > 1:
            raise InputError("some channels are complex and others real; pass those of one receiver")
        length = common_length(members, [rates[one] for one in members], [len(one.raw) for one in chosen])
        name = str(files[0]) if is_collection else group_name(members)
        return SigmfArray(name, chosen, _segments(chosen, length), rates[members[0]], geometry)
