"""Scans in NeXus, whose groups are found by their class. Its axes are CXI's: z downstream and y up."""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import assume

from .fields import first_dataset, first_field
from .frames import StoredScan, apply_mask, no_positions, read_frames
from .hdf5 import follow, text_of
from .optics import as_distance, as_pixel, from_energy, from_length, from_voltage, pixel_pair, stated
from .positions import as_rows, axis_named, in_metres

# The lower half of NXdetector's pixel_mask marks pixels to leave out; the upper half only tags them.
BAD_BITS = 0xFFFF
# How Dectris detectors number the files of one series.
PART = re.compile(r"data_\d{6}")
# An entry holds an instrument, that a detector, and that its transformations.
DEPTH = 3


def _class_of(node: Any) -> str:
    return text_of(node.attrs.get("NX_class", "")) if isinstance(node, h5py.Group) else ""


def _groups(parent: Any, kind: str, depth: int = DEPTH) -> Iterator[Any]:
    """The groups of a class under `parent`. At each level the one that it names as `default` comes first."""
    default = text_of(parent.attrs.get("default", ""))
    for name in sorted(parent, key=lambda name: name != default):
        node = parent.get(name)
        if _class_of(node) == kind:
            yield node
        elif isinstance(node, h5py.Group) and depth > 1:
            yield from _groups(node, kind, depth - 1)


def is_nexus(root: Any) -> bool:
    return any(True for _ in _groups(root, "NXentry", 1))


def _signal(group: Any) -> list[Any]:
    """The frames of an NXdata or NXdetector group, in one or more parts; none if it holds something else."""
    if parts := sorted(filter(PART.fullmatch, group)):
        names = ["data"] if "data" in group else parts
    elif "signal" in group.attrs:
        names = [text_of(group.attrs["signal"])]
    else:  # files from before 2014 mark the field itself
        marked = [name for name in group if "signal" in getattr(group.get(name), "attrs", ())]
        names = marked[:1] or ["data"]
    nodes = [first_dataset(group, name) for name in names]
    images = all(node is not None and node.ndim in (3, 4) and min(node.shape[-2:]) > 1 for node in nodes)
    return nodes if images else []


def _find_frames(root: Any) -> tuple[Any, list[Any]]:
    """The entry and the parts of its frames: the default ones, or else the only ones."""
    for entry in _groups(root, "NXentry", 1):
        groups = [*_groups(entry, "NXdata"), *_groups(entry, "NXdetector")]
        found = [parts for parts in map(_signal, groups) if parts]
        if not found:
            continue
        if len({parts[0] for parts in found}) > 1 or len(list(_groups(root, "NXentry", 1))) > 1:
            assume(f"the frames are {found[0][0].name}; the attribute default of NeXus chooses others")
        return entry, found[0]
    raise InputError("has no NXdata signal or NXdetector data of 3 or 4 dimensions; add the frames")


def _detector(entry: Any, frames: Any) -> Any:
    """The detector that took the frames: it links to them, or has data of their shape, or is the only one."""
    detectors = list(_groups(entry, "NXdetector"))
    linked = [one for one in detectors if one.get("data") == frames]
    alike = [one for one in detectors if getattr(one.get("data"), "shape", ())[-2:] == frames.shape[-2:]]
    pixelated = [one for one in detectors if "x_pixel_size" in one]
    for candidates in (linked, alike, pixelated, detectors):
        if len(candidates) == 1:
            return candidates[0]
    return None


def mask_frames(frames: Array, detector: Any) -> None:
    """Set to NaN what an NXdetector's `pixel_mask` and `saturation_value` rule out."""
    if detector is None:
        return
    if (mask := first_field(detector, "pixel_mask", "detectorSpecific/pixel_mask")) is not None:
        apply_mask(frames, as_array(mask.values, mask.name).astype(np.int64) & BAD_BITS != 0, mask.name)
    if (limit := first_field(detector, "saturation_value")) is not None:
        most = float(as_array(limit.values, limit.name).max())
        for frame in frames if most > 0 else ():
            frame[frame > most] = np.nan


def _about(entry: Any, detector: Any) -> dict[str, Any]:
    probes = [source.get("probe") for source in _groups(entry, "NXsource")]
    electrons = any(isinstance(one, h5py.Dataset) and text_of(one[()]) == "electron" for one in probes)
    by_energy = from_voltage if electrons else from_energy
    sources: list[tuple[Any, Any]] = []
    for group in (*_groups(entry, "NXbeam"), *_groups(entry, "NXmonochromator")):
        sources.append((partial(first_field, group, "incident_wavelength", "wavelength"), from_length))
        energies = "incident_energy", "incident_beam_energy", "energy"
        sources.append((partial(first_field, group, *energies), by_energy))
    about = stated("wavelength", sources)
    if detector is None:
        return about
    field = partial(first_field, detector)
    sizes = partial(pixel_pair, partial(field, "y_pixel_size"), partial(field, "x_pixel_size"))
    return (
        about
        | stated("distance", [(partial(field, "distance", "detector_distance"), as_distance)])
        | stated("detector_pixel", [(sizes, as_pixel)])
    )


def _stated_dimension(group: Any, name: str) -> int | None:
    """The dimension of its signal along which an NXdata group says that the field `name` runs."""
    indices = np.ravel(group.attrs.get(f"{name}_indices", ()))
    if len(indices) == 1 and text_of(indices).isdecimal():
        return int(text_of(indices))
    listed = ":".join(map(text_of, np.ravel(group.attrs.get("axes", ()))))
    axes = re.split(r"\s*[:,]\s*", listed.strip("[]"))
    return axes.index(name) if name in axes and len(indices) < 2 else None


def _for_each_frame(group: Any, name: str, raster: tuple[int, ...], usual: int) -> Array | None:
    """A motor's position at each frame; None if the field does not run along the scan.

    One of a raster's two axes runs along the dimension that is stated, or that fits, or else the `usual` one.
    """
    node = follow(group, name)
    if isinstance(node, h5py.Group):  # an NXpositioner or NXlog
        node = node.get("value")
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf" or not node.shape:
        return None
    along = _stated_dimension(group, name) if node.ndim == 1 else None
    fitting = [axis for axis, size in enumerate(raster) if size == node.size and along in (None, axis)]
    whole = node.size == math.prod(raster) and (along is None or along < len(raster))
    if not (whole or fitting) or (field := first_field(group, name, f"{name}/value")) is None:
        return None
    values = in_metres(field).ravel()
    if whole:
        return values
    return values[np.indices(raster)[usual if usual in fitting else fitting[0]].ravel()]


def _by_vectors(group: Any, raster: tuple[int, ...]) -> Array | None:
    """The sum of the translations in an NXtransformations group that were scanned."""
    moves = []
    for name, node in group.items():
        about = getattr(node, "attrs", {})
        if (
            text_of(about.get("transformation_type", "")) == "translation"
            and np.size(about.get("vector", ())) == 3
        ):
            x, y, _ = np.ravel(about["vector"]).astype(float)
            if (values := _for_each_frame(group, name, raster, int(abs(x) > abs(y)))) is not None:
                moves.append(np.outer(values, [y, x]))
    return np.sum(moves, axis=0) if len(moves) > 1 else None


def _by_names(group: Any, raster: tuple[int, ...]) -> Array | None:
    """The fields of `group` that are named for y and x. Positions that were read back beat those set."""
    columns = []
    for usual, letter in enumerate("yx"):
        names = [name for name in group if axis_named(name) == letter]
        each = {name: _for_each_frame(group, name, raster, usual) for name in names}
        scanned = {name: values for name, values in each.items() if values is not None}
        measured = [name for name in scanned if not re.search(r"set|demand|target", name, re.I)]
        if not (chosen := measured or list(scanned)):
            return None
        columns.append({name: scanned[name] for name in chosen})
    for letter, column in zip("yx", columns, strict=True):
        if len(column) > 1:
            raise InputError(
                f"{letter} could be any of {', '.join(column)} in {group.name}; pass --positions"
            )
    (y, rows), (x, across) = (column.popitem() for column in columns)
    assume(f"the positions are {x} and {y} in {group.name}")
    return np.column_stack([rows, across])


def positions(entry: Any, raster: tuple[int, ...]) -> Array:
    """(y, x) for each frame, from the sample's transformations, or from motors named for those axes."""
    samples = list(_groups(entry, "NXsample"))
    chains = [group for sample in samples for group in _groups(sample, "NXtransformations")]
    for group in chains:
        if (found := _by_vectors(group, raster)) is not None:
            return found
    others = [group for kind in ("NXinstrument", "NXcollection") for group in _groups(entry, kind)]
    for group in (*_groups(entry, "NXdata"), *chains, *samples, *others):
        if (found := _by_names(group, raster)) is not None:
            return found
    for group in (*_groups(entry, "NXdata"), *samples, *_groups(entry, "NXdetector")):
        if (moves := first_field(group, "translation")) is not None and moves.values.size > 3:
            return as_rows(moves, 3)[:, 1::-1]
    raise no_positions(f"x and y for its {math.prod(raster)} frames in NXdata or NXsample")


def read_nexus(root: Any) -> StoredScan:
    entry, parts = _find_frames(root)
    detector = _detector(entry, parts[0])
    frames = read_frames(parts[0].name, *parts)
    mask_frames(frames, detector)
    return StoredScan(frames, partial(positions, entry, frames.shape[:-2]), _about(entry, detector), {})
