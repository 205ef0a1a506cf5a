"""One time axis for all traces: their recording delays taken out, and cut to a window."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import concern, note

# Aligned traces may be so many times as long as the recorded ones.
MAX_GROWTH = 16


@dataclass(frozen=True)
class Frame:
    first: Array  # (trace,) where each trace's first sample lies on the axis; before it, if negative
    time: Array
    recorded: int  # samples

    def apply(self, traces: Any, rows: slice) -> Any:
        """The `rows` of the section on the axis, with zeros where they were not recorded."""
        first = self.first[rows]
        if len(self.time) == self.recorded and not first.any():
            return traces
        if not np.ptp(first) and first[0] <= 0 and len(self.time) - first[0] <= self.recorded:
            return traces[:, -first[0] : len(self.time) - first[0]]
        return _moved(traces, first, len(self.time))

    def undo(self, traces: Array, rows: slice) -> Array:
        """The `rows` of a result as they were recorded, with zeros outside the window."""
        return _moved(traces, -self.first[rows], self.recorded)

    def outline(self, section: xr.DataArray) -> xr.DataArray:
        """The shape and coordinates of the result, with zeros that take no memory."""
        zeros = np.broadcast_to(np.float32(0), (*section.shape[:-1], len(self.time)))
        if zeros.shape == section.shape and not self.first.any():
            return section.copy(data=zeros, deep=False)
        coords = {
            name: values.variable for name, values in section.coords.items() if "time" not in values.dims
        }
        time = xr.Variable("time", self.time, section.time.attrs)
        return xr.DataArray(zeros, coords | {"time": time}, section.dims, attrs=section.attrs)


def _moved(traces: Any, first: Array, samples: int) -> Any:
    index = np.arange(samples) - first[:, None]
    inside = (index >= 0) & (index < traces.shape[1])
    return np.take_along_axis(np.asarray(traces), index.clip(0, traces.shape[1] - 1), axis=1) * inside


def frame_of(section: xr.DataArray, window: Any) -> Frame:
    """`window` is None, or the first and last time to keep."""
    step, time, samples = section.attrs["dt"], section.time.values, section.sizes["time"]
    first = np.zeros(section.size // samples, np.int64)
    if "start_time" in section.coords and np.ptp(section.start_time.values) > 0:
        starts = section.start_time.broadcast_like(section.isel(time=0)).values.ravel()
        offsets = (starts - starts.min()) / step
        if offsets.max() > MAX_GROWTH * samples:
            concern(
                "traces start at different times, too far apart to align; times shown are those of the first"
            )
        else:
            first = np.rint(offsets).astype(np.int64)
            time = starts.min() + step * np.arange(samples + first.max())
            note(
                "traces start at different times, and were aligned to "
                f"{np.abs(offsets - first).max():.2g} samples"
            )
    if window is not None:
        ends = as_array(window, "window", ndim=1)
        kept = np.flatnonzero((time > ends[0] - 1e-6 * step) & (time < ends[-1] + 1e-6 * step))
        if len(ends) != 2 or len(kept) < 2:
            raise InputError(
                f"window is {ends.tolist()}, but the traces run from {time[0]:g} to {time[-1]:g} "
                f"{section.time.attrs['units']}; pass a start and an end within that"
            )
        first, time = first - kept[0], time[kept]
    return Frame(first, time, samples)
