"""What the readers of ptychography scans share: stacks of detector frames, and the parts of a scan."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsense.operators.checks import Array, InputError

from .files import check_size

BATCH_PIXELS = 1 << 22


@dataclass(frozen=True)
class StoredScan:
    """A scan as a file holds it."""

    frames: Array  # (frame, row, column) or (scan_y, scan_x, row, column); float32, NaN where masked
    # (frame, 2) in metres. Read on demand, so that a fault in them does not matter if the user has others.
    positions: Callable[[], Array]
    about: dict[str, Any]
    images: dict[str, Array | None]  # `dark`, `efficiency` and `probe_guess`
    positions_name: str = "the file"  # for messages


def no_positions(sought: str) -> InputError:
    return InputError(f"has no {sought}; add the scan positions, or pass --positions or --step")


def mark_invalid(frames: Array) -> Array:
    """`frames` in single precision, with NaN for what detectors store in place of a count."""
    if frames.dtype.kind not in "iuf":
        raise InputError(f"the frames hold {frames.dtype} values; pass intensities")
    invalid = frames == -1
    if frames.dtype.kind != "f":
        invalid |= frames == np.iinfo(frames.dtype).max
    else:  # an integer maximum survives conversion to float
        invalid |= np.isinf(frames) | (frames == 2.0**32 - 1)
    values = frames.astype(np.float32)
    values[invalid] = np.nan
    return values


def read_frames(name: str, *parts: Any) -> Array:
    """Arrays or HDF5 datasets, one after the other, as marked frames. They are converted in batches."""
    first = parts[0]
    if first.ndim not in (3, 4) or first.size == 0:
        raise InputError(
            f"{name} has shape {first.shape}; it needs (frame, row, column) or (scan_y, scan_x, row, column)"
        )
    if any(part.shape[1:] != first.shape[1:] for part in parts):
        raise InputError(f"the parts of {name} hold frames of different shapes; keep those of one scan")
    shape = (sum(map(len, parts)), *first.shape[1:])
    check_size(f"{name} {shape}", 4 * math.prod(shape), 6 * math.prod(shape))
    frames = np.empty(shape, np.float32)
    done = 0
    for part in parts:
        chunk = (getattr(part, "chunks", None) or (1,))[0]
        step = chunk * max(1, BATCH_PIXELS // (chunk * frames[0].size))
        for start in range(0, len(part), step):
            batch = mark_invalid(part[start : start + step])
            frames[done : done + len(batch)] = batch
            done += len(batch)
    return frames


def apply_mask(frames: Array, bad: Array, name: str) -> None:
    """Set the `bad` pixels to NaN. The mask is one for all frames, or one for each."""
    frame = frames.shape[-2:]
    if bad.shape[-2:] != frame or bad.size not in (math.prod(frame), frames.size):
        raise InputError(f"{name} has shape {bad.shape}, but a frame has {frame}; make them match")
    if bad.all():
        raise InputError(f"{name} marks every pixel as bad; correct or remove it")
    np.copyto(frames, np.nan, where=bad.reshape(frames.shape if bad.size == frames.size else frame))


def orient(images: Array, code: Any) -> Array:
    """Turn images by the PtyLab layout's code: 4 transposes, then 2 flips the rows and 1 the columns."""
    if np.ndim(code) or code not in range(8):
        raise InputError(f"orientation is {code}; it must be 0 to 7")
    if int(code) & 4:
        images = images.swapaxes(-1, -2)
    return np.flip(images, tuple(axis for axis, bit in ((-2, 2), (-1, 1)) if int(code) & bit))


def check_supported(spectrum: Array | None, tilt: Array | None) -> None:
    """Refuse what the PtyLab layout can state, and the solver cannot model."""
    if (spectrum is not None and spectrum.size > 1) or (tilt is not None and tilt.any()):
        raise InputError(
            "has several wavelengths in spectralDensity or a tilt theta, which are not supported"
        )
