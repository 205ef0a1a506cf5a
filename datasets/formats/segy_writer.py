"""Writing SEG-Y and Seismic Unix files, under the headers of another or under new ones."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from segyio import BinField, TraceField

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import concern

from .files import PathLike, check_outputs, reading, writing
from .segy import (
    FILE_HEADER,
    FLOATS,
    IBM,
    IEEE,
    LONG_INTERVAL,
    TEXT,
    TRACE_HEADER,
    WIDTHS,
    Layout,
    field_values,
    find_layout,
)
from .segy_headers import LINE_NAMES, PER_UNIT, coordinate, sample_interval

# Map positions are written in hundredths of their unit.
POSITION_SCALAR = -100


def _put(header: Array, field: int, value: Any, dtype: str) -> None:
    raw = np.array(value, dtype).reshape(-1, 1).view(np.uint8)
    np.atleast_2d(header)[:, field - 1 : field - 1 + raw.shape[1]] = raw


def _to_ibm(values: Array) -> Array:
    fraction, exponent = np.frexp(np.abs(values.astype(np.float32)).astype(np.float64))
    hexponent = -(-exponent // 4)
    mantissa = np.rint(np.ldexp(fraction, 24 + exponent - 4 * hexponent)).astype(np.uint32)
    words = (values < 0).astype(np.uint32) << 31 | (hexponent + 64).astype(np.uint32) << 24 | mantissa
    return np.where(mantissa == 0, 0, words)


def _per_unit(section: xr.DataArray) -> float:
    return PER_UNIT["m" if section.time.attrs.get("units") == "m" else "s"]


def _as_recorded(section: xr.DataArray, values: Array, starts: Array, samples: int) -> Array:
    """The `samples` from each trace's own start, out of a section whose traces were put on one time axis."""
    step = float(section.time[1] - section.time[0])
    first = np.rint((starts - float(section.time[0])) / step).astype(int)
    return np.take_along_axis(
        values, (first[:, None] + np.arange(samples)).clip(0, values.shape[1] - 1), axis=1
    )


def _new_file_header(samples: int, interval: int, depth: bool) -> Array:
    lines = {1: "Written by sparsense", 2: "Domain: depth" * depth}
    text = "".join(f"C{n:2d} {lines.get(n, ''):76}" for n in range(1, 41))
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
    counted = {"inline": index // per_line + 1, "crossline": index % per_line + 1}
    for (name, numbers), field in zip(
        counted.items(), (TraceField.INLINE_3D, TraceField.CROSSLINE_3D), strict=True
    ):
        given = coordinate(section, LINE_NAMES[name])
        whole = given is not None and (given == np.rint(given)).all() and np.abs(given).max() < 2**31
        _put(headers, field, given if whole else numbers, ">i4")
    for name, field in {"x": TraceField.CDP_X, "y": TraceField.CDP_Y}.items():
        if (given := coordinate(section, LINE_NAMES[name])) is not None and np.abs(given).max() < 2**31 / 100:
            _put(headers, field, np.rint(given * -POSITION_SCALAR), ">i4")
            _put(headers, TraceField.SourceGroupScalar, POSITION_SCALAR, ">i2")
    _put(headers, TraceField.TRACE_SAMPLE_COUNT, section.sizes["time"], ">u2")
    start = float(section.time[0]) * _per_unit(section) / 1e3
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
        A SEG-Y or SU file with as many traces and samples, whose headers are copied. Integer formats
        become IEEE floats, and a missing or different interval becomes that of `section`.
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
        if like is not None and head and (trailer := find_layout(Path(like)).trailer):
            stream.write(np.fromfile(like, np.uint8, offset=Path(like).stat().st_size - trailer).tobytes())


def _encode(
    section: xr.DataArray, path: PathLike, like: PathLike | None, traces: slice
) -> tuple[bytes, Array]:
    values = as_array(section.values, "section").reshape(-1, section.sizes["time"])
    samples, su = values.shape[1], Path(path).suffix.lower() == ".su"
    micro = float(np.ptp(section.time.values)) / max(1, samples - 1) * _per_unit(section)
    if np.iscomplexobj(values):
        raise InputError(f"{path}: SEG-Y cannot hold complex values; write netCDF")
    if like is None:
        if samples >= 2**16 or not 1 <= round(micro) < 2**16 or abs(micro - round(micro)) > 1e-3 * micro:
            raise InputError(f"{path}: {samples} samples at {micro:g} us do not fit SEG-Y; write netCDF")
        source, head, headers = Layout(">", IEEE, samples, 0, 0), None, _new_trace_headers(section)
    else:
        with reading(like, "SEG-Y or SU") as file:
            source = find_layout(file)
            head, headers = (
                np.fromfile(file, np.uint8, source.offset),
                np.array(source.map(file)["header"][traces]),
            )
            if "start_time" in section.coords and len(headers) == len(values) and samples > source.samples:
                values, samples = (
                    _as_recorded(section, values, section.start_time.values, source.samples),
                    source.samples,
                )
            if (len(headers), source.samples) != values.shape:
                raise InputError(f"has {len(headers)} traces of {source.samples} samples, not {values.shape}")
    order = source.order
    stated = sample_interval(source, field_values(headers, TraceField.TRACE_SAMPLE_INTERVAL, order))
    short = round(micro) * (micro < 2**16)
    if samples > 1 and abs(stated - micro) > 1e-3 * micro:
        if stated and abs(short - micro) > 1e-3 * micro and source.interval == round(source.interval):
            concern(
                f"{path}: its headers cannot hold the interval of {micro:g} us, and say {short}; write netCDF"
            )
        _put(headers, TraceField.TRACE_SAMPLE_INTERVAL, short, order + "u2")
        if head is not None and source.offset:
            _put(head, BinField.Interval, short, order + "u2")
            if source.interval == np.frombuffer(head, order + "f8", 1, LONG_INTERVAL - 1).item() > 0:
                _put(head, LONG_INTERVAL, micro, order + "f8")
    if source.offset and source.code not in FLOATS:
        _put(headers, TraceField.TraceWeightingFactor, 0, order + "i2")
    if su and samples >= 2**16:
        raise InputError(f"{path}: {samples} samples do not fit SU; write SEG-Y or netCDF")
    headers = headers[:, :TRACE_HEADER] if su else headers
    if su and source.offset:  # without a file header, the traces have to say it all
        _put(headers, TraceField.TRACE_SAMPLE_INTERVAL, short, order + "u2")
        _put(headers, TraceField.TRACE_SAMPLE_COUNT, samples, order + "u2")
    code = source.code if source.code in (IBM, 6) and not su else IEEE
    if not su and (head is None or not source.offset):
        if order == "<":
            headers = headers[
                :, np.concatenate([np.arange(at + w - 1, at - 1, -1) for at, w in WIDTHS.items()])
            ]
        head, order = _new_file_header(samples, short, section.time.attrs.get("units") == "m"), ">"
    records = np.empty(
        len(values), Layout(order, code, samples, 0, 0, headers.shape[1] // TRACE_HEADER - 1).record
    )
    records["header"], records["data"] = headers, _to_ibm(values) if code == IBM else values
    if su or head is None:
        return b"", records
    _put(head, BinField.Format, code, order + "u2")
    return head.tobytes(), records
