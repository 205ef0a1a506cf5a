"""What the headers of a SEG-Y or SU file say about its traces: their lines, places and vertical axis."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from segyio import BinField, TraceField

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import assume

from .files import PathLike, reading
from .segy import FILE_HEADER, TEXT, TRACE_HEADER, Layout, field_values, find_layout
from .tables import plain_name

# Headers are read from so many bytes of the file at a time, which bounds the memory that is mapped.
BLOCK = 64 << 20
# The first bytes of inline and crossline: by the standard, and where programs have put them before it did.
STANDARD_BYTES, USUAL_BYTES = (189, 193), ((9, 21), (5, 21), (221, 225), (17, 21), (17, 13), (9, 13))
POSITIONS = (TraceField.CDP_X, TraceField.CDP_Y), (TraceField.SourceX, TraceField.SourceY)
OTHER_FIELDS = (
    TraceField.offset,
    TraceField.SourceGroupScalar,
    TraceField.TRACE_SAMPLE_INTERVAL,
    TraceField.DelayRecordingTime,
    TraceField.ScalarTraceHeader,
)
# Units of the interval in a second or a metre.
PER_UNIT = {"s": 1e6, "m": 1e3}
FEET, FOOT = 2, 0.3048
DEPTH_TEXT = re.compile(r"depth min\s*:|domain\s*[:=]\s*depth", re.I)
# What labelled data call the coordinates of a trace.
LINE_NAMES = {
    "inline": ("inline", "iline", "il"),
    "crossline": ("crossline", "xline", "xl"),
    "x": ("x", "cdp_x", "easting"),
    "y": ("y", "cdp_y", "northing"),
}


def coordinate(section: xr.DataArray, names: Sequence[str]) -> Array | None:
    """The numbers of the first coordinate with one of the `names`, for each trace."""
    traces = section.isel(time=0, drop=True)
    for name, values in traces.coords.items():
        if plain_name(str(name)) in map(plain_name, names) and values.dtype.kind in "iuf":
            return values.variable.set_dims(dict(traces.sizes)).transpose(*traces.dims).values.ravel()
    return None


def sample_interval(layout: Layout, by_trace: Array) -> float:
    """In microseconds; 0 if there is none. Above 32,767, a usual one of the traces goes first."""
    usual = int(by_trace.max(initial=0))
    if layout.interval and not (2**15 <= layout.interval < 2**16 and usual):
        return layout.interval
    return usual or int((by_trace % 2**16).max(initial=0))


def _scaled(values: Array, scalar: Array) -> Array:
    scalar = np.where(np.isin(np.abs(scalar), 10 ** np.arange(5)), scalar, 1)
    return np.where(scalar < 0, values / -scalar, values * scalar)


def _sweeps(slow: Array, fast: Array) -> bool:
    """Whether traces come in runs of one `slow` number, along which the `fast` one sweeps again and again."""
    runs = 1 + int(np.count_nonzero(np.diff(slow)))
    return runs > 1 and np.ptp(fast) > 0 and 2 * max(runs, len(np.unique(fast))) <= len(fast)


def _line_bytes(column: Callable[[int], Array]) -> tuple[int, int]:
    if any(np.ptp(column(byte)) for byte in STANDARD_BYTES) or np.ptp(column(TraceField.offset)):
        return STANDARD_BYTES
    for inline, crossline in USUAL_BYTES:
        if _sweeps(column(inline), column(crossline)) or _sweeps(column(crossline), column(inline)):
            assume(f"inline and crossline are at the bytes {inline} and {crossline} of the trace headers")
            return inline, crossline
    return STANDARD_BYTES


def _trace_coordinates(
    column: Callable[[int], Array], su: bool, given: Sequence[int | None]
) -> dict[str, Any]:
    fields = {"cdp": TraceField.CDP, "record": TraceField.FieldRecord, "offset": TraceField.offset}
    values = {name: column(field) for name, field in fields.items() if np.ptp(column(field)) > 0}
    if not su or any(given):  # Seismic Unix keeps other things in the standard's bytes
        usual = STANDARD_BYTES if any(given) else _line_bytes(column)
        lines = {
            name: column(own or byte)
            for name, own, byte in zip(("inline", "crossline"), given, usual, strict=True)
        }
        if any(np.ptp(numbers) for numbers in lines.values()):
            values |= {name: numbers for name, numbers in lines.items() if numbers.any()}
    for slow, fast in (
        ("inline", "crossline"),
        ("crossline", "inline"),
        ("record", "offset"),
        ("cdp", "offset"),
    ):
        if slow in values and fast in values and _sweeps(values[slow], values[fast]):
            values["line"] = values[slow]
            break
    for pair in POSITIONS[su:]:
        # Different midpoints do not share a place. Before rev 1, the bytes of the first pair were free.
        if any(np.ptp(column(field)) if "cdp" in values else column(field).any() for field in pair):
            scalar = column(TraceField.SourceGroupScalar)
            values |= {name: _scaled(column(field), scalar) for name, field in zip("xy", pair, strict=True)}
            break
    return {name: ("trace", numbers) for name, numbers in values.items()}


def _columns(file: Path, layout: Layout, fields: set[int]) -> dict[int, Array]:
    count, step = len(layout.map(file)), max(1, BLOCK // layout.record.itemsize)
    columns = {field: np.empty(count, np.int32) for field in fields}
    for first in range(0, count, step):
        headers = np.array(layout.map(file)["header"][first : first + step])
        for field, column in columns.items():
            column[first : first + step] = field_values(headers, field, layout.order)
    return columns


def _metres(file: Path, layout: Layout, depth: bool) -> float | None:
    """The metres in a unit of the vertical axis; None if that is time."""
    head = np.fromfile(file, np.uint8, FILE_HEADER if layout.offset else 0).tobytes()
    if not depth:
        if not any(DEPTH_TEXT.search(head[:TEXT].decode(code)) for code in ("latin-1", "cp037")):
            return None
        assume("the traces run in depth, as the text header says")
    system = head[BinField.MeasurementSystem - 1 : BinField.MeasurementSystem + 1]
    return FOOT if FEET in system else 1.0


def outline_segy(
    path: PathLike, inline_byte: int | None = None, crossline_byte: int | None = None, depth: bool = False
) -> xr.DataArray:
    """The traces (trace, time) as zeros that take no memory, with `dt` and `start` attributes where known."""
    given = inline_byte, crossline_byte
    if any(byte is not None and byte not in range(1, TRACE_HEADER - 2) for byte in given):
        raise InputError(f"the inline and crossline bytes are {given}; pass 1 to {TRACE_HEADER - 3}")
    with reading(path, "SEG-Y or SU") as file:
        layout = find_layout(file)
        groups = (STANDARD_BYTES, *USUAL_BYTES, *POSITIONS, OTHER_FIELDS, given)
        columns = _columns(file, layout, {int(field) for group in groups for field in group if field})
        metres = _metres(file, layout, depth)
        per_unit = PER_UNIT["s"] if metres is None else PER_UNIT["m"] / metres
        interval = sample_interval(layout, columns[TraceField.TRACE_SAMPLE_INTERVAL])
        scalar = columns[TraceField.ScalarTraceHeader] * bool(layout.offset)
        delay = _scaled(columns[TraceField.DelayRecordingTime].astype(float), scalar)
        delay = delay / 1e3 if metres is None else delay * metres
        coords = _trace_coordinates(lambda field: columns[field].astype(np.int64), not layout.offset, given)
        if np.ptp(delay) > 0:
            coords["start_time"] = ("trace", delay, {"units": "s" if metres is None else "m"})
        attrs: dict[str, Any] = {"start": float(delay[0])} | ({"dt": interval / per_unit} if interval else {})
        attrs |= {} if metres is None else {"domain": "depth"}
        zeros = np.broadcast_to(np.float32(0), (len(delay), layout.samples))
        return xr.DataArray(zeros, coords, ("trace", "time"), attrs=attrs)
