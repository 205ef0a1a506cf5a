"""SEG-Y and Seismic Unix files.

Traces are mapped with NumPy. segyio names the header fields, but it has to be told the byte order
and it misreads IBM numbers that are not normalised.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from segyio import BinField, TraceField

from sparsense.operators.checks import Array, InputError, as_array

from .files import PathLike, check_outputs, check_size, reading, writing

TEXT, FILE_HEADER, TRACE_HEADER = 3200, 3600, 240
IBM, IEEE = 1, 5
# Headers are read from so many bytes of the file at a time, which bounds the memory that is mapped.
BLOCK = 64 << 20
USED_FIELDS = (
    TraceField.CDP,
    TraceField.FieldRecord,
    TraceField.offset,
    TraceField.INLINE_3D,
    TraceField.CROSSLINE_3D,
    TraceField.TRACE_SAMPLE_INTERVAL,
    TraceField.DelayRecordingTime,
    TraceField.ScalarTraceHeader,
)
SAMPLE_TYPES = {
    1: "u4",
    2: "i4",
    3: "i2",
    5: "f4",
    6: "f8",
    8: "i1",
    9: "i8",
    10: "u4",
    11: "u2",
    12: "u8",
    16: "u1",
}
_STARTS = sorted(int(field) - 1 for field in TraceField.enums())
# Width of each trace header field by its offset.
WIDTHS = dict(zip(_STARTS, np.diff([*_STARTS, TRACE_HEADER]).tolist(), strict=True))


@dataclass(frozen=True)
class Layout:
    """Where the traces of a file lie, and how they are stored."""

    order: str
    code: int
    samples: int
    offset: int  # 0 in a Seismic Unix file, which has no file header
    interval: int  # microseconds, from the file header

    @property
    def record(self) -> np.dtype:
        sample = self.order + SAMPLE_TYPES[self.code]
        return np.dtype([("header", "u1", (TRACE_HEADER,)), ("data", sample, (self.samples,))])

    def fits(self, size: int) -> bool:
        return self.samples > 0 and size > self.offset and (size - self.offset) % self.record.itemsize == 0

    def map(self, file: Path) -> Array:
        return np.memmap(file, self.record, "r", self.offset)


def _short(header: bytes, field: int, order: str, signed: bool = False) -> int:
    return int.from_bytes(header[field - 1 : field + 1], "big" if order == ">" else "little", signed=signed)


def _field(headers: Array, field: int, order: str) -> Array:
    width = WIDTHS[field - 1]
    return np.array(headers[:, field - 1 : field - 1 + width]).view(f"{order}i{width}")[:, 0].astype(np.int64)


def _put(header: Array, field: int, value: Any, dtype: str) -> None:
    raw = np.array(value, dtype).reshape(-1, 1).view(np.uint8)
    np.atleast_2d(header)[:, field - 1 : field - 1 + raw.shape[1]] = raw


def _segy_layouts(file: Path) -> list[Layout]:
    """What the headers could mean, the likeliest first. Either sample count may be the wrong one."""
    with file.open("rb") as stream:
        head = stream.read(FILE_HEADER)
        order = next((o for o in "><" if _short(head, BinField.Format, o) in SAMPLE_TYPES), None)
        if len(head) < FILE_HEADER or order is None:
            return []
        extended = _short(head, BinField.ExtendedHeaders, order, signed=True)
        if extended == -1:  # as many as there are, up to an end mark
            for count, block in zip(range(1, 1000), iter(lambda: stream.read(TEXT), b""), strict=False):
                if any("endtext" in block.decode(code).lower() for code in ("latin-1", "cp037")):
                    extended = count
                    break
        code, interval = _short(head, BinField.Format, order), _short(head, BinField.Interval, order, True)
        layouts = []
        for offset in dict.fromkeys([FILE_HEADER + TEXT * max(0, extended), FILE_HEADER]):
            stream.seek(offset)
            counts = (
                _short(head, BinField.Samples, order),
                _short(stream.read(TRACE_HEADER), TraceField.TRACE_SAMPLE_COUNT, order),
            )
            layouts += [Layout(order, code, samples, offset, interval) for samples in counts if samples]
        return layouts


def _su_layout(file: Path) -> Layout | None:
    with file.open("rb") as stream:
        head = stream.read(TRACE_HEADER)
    fitting = []
    for order in "<>":
        layout = Layout(order, IEEE, _short(head, TraceField.TRACE_SAMPLE_COUNT, order), 0, 0)
        if layout.fits(file.stat().st_size):
            records = layout.map(file)[:100]
            if (
                _field(records["header"], TraceField.TRACE_SAMPLE_COUNT, order) % 65536 == layout.samples
            ).all():
                # Numbers read in the wrong byte order have wild exponents.
                exponents = (np.array(records["data"]).view(order + "u4") >> 23) & 255
                fitting.append(
                    (float(exponents[exponents > 0].std()) if exponents.any() else 0.0, order, layout)
                )
    return min(fitting)[2] if fitting else None


def find_layout(file: Path) -> Layout:
    """Tell SEG-Y from Seismic Unix, and find the byte order and the trace length."""
    size, claimed = file.stat().st_size, _segy_layouts(file)
    segy = next((layout for layout in claimed if layout.fits(size)), None)
    layout = (_su_layout(file) or segy) if file.suffix.lower() == ".su" else (segy or _su_layout(file))
    if layout is not None:
        return layout
    if claimed:
        traces = max(0, size - claimed[0].offset) / claimed[0].record.itemsize
        raise InputError(
            f"is truncated, or its traces differ in length: it holds {traces:.2f} traces of "
            f"{claimed[0].samples} samples; copy or export it again"
        )
    raise InputError("is not a whole SEG-Y, SU, netCDF, .npy, .npz or .mat file; check its format and size")


def _from_ibm(words: Array) -> Array:
    words = words.astype(np.uint32)
    with np.errstate(over="ignore"):  # beyond float32; reported as non-finite
        size = np.ldexp(
            (words & 0xFFFFFF).astype(np.float32), ((words >> 24) & 127).astype(np.int32) * 4 - 280
        )
    return np.where(words >> 31, -size, size)


def _to_ibm(values: Array) -> Array:
    fraction, exponent = np.frexp(np.abs(values.astype(np.float32)).astype(np.float64))
    hexponent = -(-exponent // 4)
    mantissa = np.rint(np.ldexp(fraction, 24 + exponent - 4 * hexponent)).astype(np.uint32)
    words = (values < 0).astype(np.uint32) << 31 | (hexponent + 64).astype(np.uint32) << 24 | mantissa
    return np.where(mantissa == 0, 0, words)


def _trace_coordinates(column: Callable[[int], Array], layout: Layout) -> dict[str, Any]:
    fields = {"cdp": TraceField.CDP, "record": TraceField.FieldRecord, "offset": TraceField.offset}
    if layout.offset:  # Seismic Unix keeps other things in these bytes
        fields |= {"inline": TraceField.INLINE_3D, "crossline": TraceField.CROSSLINE_3D}
    values = {name: column(field) for name, field in fields.items()}
    values = {name: numbers for name, numbers in values.items() if np.ptp(numbers) > 0}
    # A line is a run of traces with one number, along which another number sweeps again and again.
    for slow, fast in (
        ("inline", "crossline"),
        ("crossline", "inline"),
        ("record", "offset"),
        ("cdp", "offset"),
    ):
        if slow in values and fast in values:
            runs = 1 + int(np.count_nonzero(np.diff(values[slow])))
            if 2 * max(runs, len(np.unique(values[fast]))) <= len(values[fast]):
                values["line"] = values[slow]
                break
    return {name: ("trace", numbers) for name, numbers in values.items()}


def read_traces(path: PathLike, traces: slice = slice(None)) -> Array:
    """Samples (trace, time) of a SEG-Y or SU file. Traces flagged as dead are zero."""
    with reading(path, "SEG-Y or SU") as file:
        layout = find_layout(file)
        records = layout.map(file)[traces]
        check_size("the traces", 4 * records["data"].size)
        stored = np.asarray(records["data"])
        exact = np.promote_types(stored.dtype, np.float32).newbyteorder("=")
        data = _from_ibm(stored) if layout.code == IBM else stored.astype(exact)
        data[_field(records["header"], TraceField.TraceIdentificationCode, layout.order) == 2] = 0
        return data


def read_segy(path: PathLike) -> xr.DataArray:
    """The traces of a SEG-Y or SU file, (trace, time), with `dt` and `start` attributes where known."""
    data = read_traces(path)
    return outline_segy(path).copy(data=data)


def outline_segy(path: PathLike) -> xr.DataArray:
    """As `read_segy`, from the headers alone: the samples are zeros that take no memory."""
    with reading(path, "SEG-Y or SU") as file:
        layout = find_layout(file)
        count, step = len(layout.map(file)), max(1, BLOCK // layout.record.itemsize)
        columns = {field: np.empty(count, np.int64) for field in USED_FIELDS}
        for first in range(0, count, step):
            headers = np.array(layout.map(file)["header"][first : first + step])
            for field, column in columns.items():
                column[first : first + step] = _field(headers, field, layout.order)
        interval = (
            layout.interval if layout.interval > 0 else int(columns[TraceField.TRACE_SAMPLE_INTERVAL].max())
        )
        delay = columns[TraceField.DelayRecordingTime].astype(float)
        scalar = columns[TraceField.ScalarTraceHeader] * bool(layout.offset)
        scalar = np.where(np.isin(np.abs(scalar), 10 ** np.arange(5)), scalar, 1)
        delay = np.where(scalar < 0, delay / -scalar, delay * scalar) / 1e3
        coords = _trace_coordinates(columns.__getitem__, layout)
        if np.ptp(delay) > 0:
            coords["start_time"] = ("trace", delay, {"units": "s"})
        attrs = {"start": float(delay[0])} | ({"dt": interval / 1e6} if interval > 0 else {})
        return xr.DataArray(
            np.broadcast_to(np.float32(0), (count, layout.samples)), coords, ("trace", "time"), attrs=attrs
        )


def _new_file_header(samples: int, interval: int) -> Array:
    text = "".join(f"C{n:2d} {'Written by sparsense' * (n == 1):76}" for n in range(1, 41))
    head = np.frombuffer(text.encode("cp037") + bytes(FILE_HEADER - TEXT), np.uint8).copy()
    for field, value in (
        (BinField.Interval, interval),
        (BinField.Samples, samples),
        (BinField.SEGYRevision, 256),
    ):
        _put(head, field, value, ">u2")
    return head


def _new_trace_headers(section: xr.DataArray) -> Array:
    headers = np.zeros((section.size // section.sizes["time"], TRACE_HEADER), np.uint8)
    index = np.arange(len(headers))
    for field in (TraceField.TRACE_SEQUENCE_LINE, TraceField.TRACE_SEQUENCE_FILE, TraceField.CDP):
        _put(headers, field, index + 1, ">i4")
    per_line = section.shape[1] if section.ndim == 3 else len(headers)
    _put(headers, TraceField.INLINE_3D, index // per_line + 1, ">i4")
    _put(headers, TraceField.CROSSLINE_3D, index % per_line + 1, ">i4")
    _put(headers, TraceField.TRACE_SAMPLE_COUNT, section.sizes["time"], ">u2")
    start = float(section.time[0]) * 1e3
    if abs(start) >= 2**15:
        raise InputError(f"a start time of {start:g} ms does not fit SEG-Y; write netCDF")
    scalar = next(
        (s for s in (1, 10, 100) if abs(start * s - round(start * s)) < 1e-6 or abs(start * s) > 3276), 1000
    )
    _put(headers, TraceField.DelayRecordingTime, round(start * scalar), ">i2")
    _put(headers, TraceField.ScalarTraceHeader, -scalar if scalar > 1 else 0, ">i2")
    return headers


def write_segy(section: xr.DataArray, path: PathLike, like: PathLike | None = None) -> None:
    """Write traces as SEG-Y, or as SU if `path` ends in ``.su``.

    Parameters
    ----------
    section : DataArray of shape (..., time), with `time` in seconds
    path : path
    like : path, optional
        A SEG-Y or SU file with as many traces and samples, whose headers are copied. Only the
        format code changes, where it was an integer one, and a missing interval is filled in.
    """
    write_segy_pieces([(slice(None), section)], path, like)


def write_segy_pieces(
    pieces: Iterable[tuple[slice, xr.DataArray]], path: PathLike, like: PathLike | None
) -> None:
    """As `write_segy`, from consecutive pieces, each with the traces of `like` that it stands for."""
    check_outputs([Path(path)], [] if like is None else [Path(like)])
    with writing(path) as temporary, temporary.open("wb") as stream:
        for index, (traces, section) in enumerate(pieces):
            head, records = _encode(section, path, like, traces)
            stream.write(b"" if index else head)
            stream.write(records.tobytes())


def _encode(
    section: xr.DataArray, path: PathLike, like: PathLike | None, traces: slice
) -> tuple[bytes, Array]:
    values = as_array(section.values, "section").reshape(-1, section.sizes["time"])
    samples, su = values.shape[1], Path(path).suffix.lower() == ".su"
    micro = float(np.ptp(section.time.values)) / max(1, samples - 1) * 1e6
    if np.iscomplexobj(values):
        raise InputError(f"{path}: SEG-Y cannot hold complex values; write netCDF")
    if like is None:
        if samples >= 2**16 or not 1 <= round(micro) < 2**15 or abs(micro - round(micro)) > 1e-3 * micro:
            raise InputError(f"{path}: {samples} samples at {micro:g} us do not fit SEG-Y; write netCDF")
        source, head, headers = Layout(">", IEEE, samples, 0, 0), None, _new_trace_headers(section)
    else:
        with reading(like, "SEG-Y or SU") as file:
            source = find_layout(file)
            head, headers = (
                np.fromfile(file, np.uint8, source.offset),
                np.array(source.map(file)["header"][traces]),
            )
            if (len(headers), source.samples) != values.shape:
                raise InputError(f"has {len(headers)} traces of {source.samples} samples, not {values.shape}")
    order = source.order
    if source.interval <= 0 and _field(headers, TraceField.TRACE_SAMPLE_INTERVAL, order).max() <= 0:
        _put(headers, TraceField.TRACE_SAMPLE_INTERVAL, round(micro) * (micro < 2**15), order + "u2")
    if su and source.offset:  # without a file header, the traces have to say it all
        _put(headers, TraceField.TRACE_SAMPLE_INTERVAL, round(micro), order + "u2")
        _put(headers, TraceField.TRACE_SAMPLE_COUNT, samples, order + "u2")
    code = source.code if source.code in (IBM, 6) and not su else IEEE
    if not su and (head is None or not source.offset):
        if order == "<":
            headers = headers[
                :, np.concatenate([np.arange(at + w - 1, at - 1, -1) for at, w in WIDTHS.items()])
            ]
        head, order = _new_file_header(samples, round(micro) * (micro < 2**15)), ">"
    records = np.empty(len(values), Layout(order, code, samples, 0, 0).record)
    records["header"], records["data"] = headers, _to_ibm(values) if code == IBM else values
    if su or head is None:
        return b"", records
    _put(head, BinField.Format, code, order + "u2")
    return head.tobytes(), records
