"""What the axes of ultrasonic data are, where a file does not say: time, and a raster or a matrix capture."""

import numpy as np

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import assume

LAYOUTS = ("auto", "raster", "capture")
# The axis along which the autocorrelation dips lower, by this much, is the one with a carrier.
CLEAR_DIP = 0.2
# Slanting echoes oscillate across the scan too. Time is then the axis that is so many times as long.
LONGER = 3
# In a capture, a pair differs this many times less from its reverse than from any pulse-echo trace.
RECIPROCAL = 2.0


def _dip(values: Array, axis: int) -> float:
    rows = np.moveaxis(values, axis, -1)
    picked = np.arange(0, count := rows.size // rows.shape[-1], 1 + count // 512)
    rows = np.nan_to_num(rows[np.unravel_index(picked, rows.shape[:-1])]).astype(float)
    rows = (rows - np.median(rows)) / (np.abs(rows).max() or 1)
    lags = np.fft.irfft(np.mean(np.abs(np.fft.rfft(rows, 2 * rows.shape[1])) ** 2, axis=0))
    return float(lags[: max(2, rows.shape[1] // 4)].min() / (lags[0] or 1))


def find_time_axis(values: Array, clock: int | None) -> int:
    """The axis that has the length `clock`, or else the one along which the data oscillate."""
    shape = values.shape
    axes = [axis for axis, size in enumerate(shape) if size == clock or (clock is None and size > 1)]
    if not axes:
        raise InputError(
            f"the time axis has {clock} values, but the data have shape {shape}; make them match"
        )
    if len(axes) == 1:
        return axes[0]
    if len(shape) == 3 and shape.count(max(shape)) == 1 and shape.count(min(shape)) == 2:
        return int(np.argmax(shape))
    dips = {axis: _dip(values, axis) for axis in axes}
    best, *others = sorted(
        (a for a in axes if dips[a] < min(dips.values()) + CLEAR_DIP), key=lambda a: -shape[a]
    )
    if others and shape[best] < LONGER * shape[others[0]]:
        raise InputError(
            f"which axis of shape {shape} is time cannot be told; pass --time-axis {best} or {others[0]}"
        )
    assume(
        f"time is axis {best} of shape {shape}, "
        + ("the long one" if others else "along which the data oscillate")
    )
    return best


def filled_pairs(cube: Array) -> Array:
    """Which pairs (tx, rx) of a capture (tx, rx, time) were recorded. A half matrix leaves some empty."""
    return np.nan_to_num(cube).any(axis=2) | np.eye(len(cube), dtype=bool)


def is_capture(cube: Array) -> bool:
    """Whether `cube` (., ., time) is a matrix capture.

    There, far elements hear each other alike both ways, and unlike any that hears itself. A raster that is
    symmetric holds the like of each trace on its diagonal.
    """
    count = len(cube)
    if cube.shape[1] != count:
        return False
    one, other = np.triu_indices(count, (count + 1) // 2)
    one, other = one[:: 1 + len(one) // 64], other[:: 1 + len(one) // 64]
    there, back, own = (
        np.nan_to_num(a).astype(float) for a in (cube[one, other], cube[other, one], cube.diagonal().T)
    )
    unlike = [np.min(np.sum((own - trace) ** 2, axis=1)) for trace in there]
    half = not (there.any() and back.any())
    found = half or np.median(unlike) > RECIPROCAL * np.median(np.sum((there - back) ** 2, axis=1))
    assume(f"the square array is a {'matrix capture' if found else 'raster'}; --layout says otherwise")
    return bool(found)
