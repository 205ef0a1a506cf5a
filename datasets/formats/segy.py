"""SEG-Y and Seismic Unix files.

Traces are mapped with NumPy. segyio names the header fields, but it has to be told the byte order
and it misreads IBM numbers that are not normalised.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from segyio import BinField, TraceField

from sparsense.operators.checks import Array, InputError

from .files import PathLike, check_size, reading

TEXT, FILE_HEADER, TRACE_HEADER = 3200, 3600, 240
IBM, IEEE = 1, 5
FLOATS = (IBM, IEEE, 6)
# First bytes of what revision 2 adds to the file header.
LONG_SAMPLES, LONG_INTERVAL, MAJOR_REVISION, EXTENSIONS, TRACE_COUNT, FIRST_TRACE, TRAILERS = (
    3269, 3273, 3501, 3507, 3513, 3521, 3529
)  # fmt: skip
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
    interval: float  # microseconds, from the file header
    extensions: int = 0  # further headers of each trace
    trailer: int = 0  # bytes after the last trace

    @property
    def record(self) -> np.dtype:
        header, sample = TRACE_HEADER * (1 + self.extensions), self.order + SAMPLE_TYPES[self.code]
        return np.dtype([("header", "u1", (header,)), ("data", sample, (self.samples,))])

    def count(self, size: int) -> float:
        """The traces in a file of that `size`."""
        record = TRACE_HEADER * (1 + self.extensions) + int(SAMPLE_TYPES[self.code][1]) * self.samples
        return max(0, size - self.offset - self.trailer) / record

    def fits(self, size: int) -> bool:
        return self.samples > 0 and self.count(size) > 0 and self.count(size).is_integer()

    def map(self, file: Path) -> Array:
        return np.memmap(file, self.record, "r", self.offset, round(self.count(file.stat().st_size)))


def _short(header: bytes, field: int, order: str, signed: bool = False) -> int:
    return int.from_bytes(header[field - 1 : field + 1], "big" if order == ">" else "little", signed=signed)


def _number(header: bytes, field: int, kind: str) -> Any:
    return np.frombuffer(header, kind, 1, field - 1).item()


def field_values(headers: Array, field: int, order: str) -> Array:
    """The whole numbers that begin at the byte `field` of trace headers, counted from 1."""
    width = WIDTHS.get(field - 1, 4)
    return np.array(headers[:, field - 1 : field - 1 + width]).view(f"{order}i{width}")[:, 0].astype(np.int64)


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
        code, interval = _short(head, BinField.Format, order), _short(head, BinField.Interval, order)
        layouts, offsets = [], [FILE_HEADER + TEXT * max(0, extended), FILE_HEADER]
        for offset in dict.fromkeys(offsets):
            stream.seek(offset)
            counts = (
                _short(head, BinField.Samples, order),
                _short(stream.read(TRACE_HEADER), TraceField.TRACE_SAMPLE_COUNT, order),
            )
            layouts += [Layout(order, code, samples, offset, interval) for samples in counts if samples]
        return _revision_2(head, layouts, Layout(order, code, 0, offsets[0], interval), file) + layouts


def _revision_2(head: bytes, plain: list[Layout], base: Layout, file: Path) -> list[Layout]:
    """The layouts that the extended fields give. Earlier revisions may hold anything in their bytes."""
    if 2 not in head[MAJOR_REVISION - 1 : MAJOR_REVISION + (base.order == "<")]:
        return []
    order, size = base.order, file.stat().st_size
    samples, interval = _number(head, LONG_SAMPLES, order + "u4"), _number(head, LONG_INTERVAL, order + "f8")
    first, traces = (_number(head, field, order + "u8") for field in (FIRST_TRACE, TRACE_COUNT))
    kinds = ("u2", "u4") if head[MAJOR_REVISION] == 1 else ("u4", "u2")
    trailers, layouts = _number(head, TRAILERS, order + "i4"), []
    for layout in [replace(base, samples=samples)] if samples else plain:
        layout = replace(layout, interval=interval if 0 < interval < np.inf else layout.interval)
        layout = replace(layout, offset=first if FILE_HEADER <= first < size else layout.offset)
        # The count of extensions has four bytes in revision 2.0, and two since.
        for extensions in dict.fromkeys(_number(head, EXTENSIONS, order + kind) for kind in kinds):
            option = replace(layout, extensions=extensions, trailer=TEXT * max(trailers, 0))
            if trailers and traces and (whole := replace(option, trailer=0).count(size)) >= traces:
                option = replace(option, trailer=round((size - option.offset) * (1 - traces / whole)))
            layouts.append(option)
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
                field_values(records["header"], TraceField.TRACE_SAMPLE_COUNT, order) % 65536
                == layout.samples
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
        traces = claimed[0].count(size)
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


def read_traces(path: PathLike, traces: slice = slice(None)) -> Array:
    """Samples (trace, time) of a SEG-Y or SU file. Traces flagged as dead are zero."""
    with reading(path, "SEG-Y or SU") as file:
        layout = find_layout(file)
        records = layout.map(file)[traces]
        check_size("the traces", 4 * records["data"].size)
        stored = np.asarray(records["data"])
        exact = np.promote_types(stored.dtype, np.float32).newbyteorder("=")
        data = _from_ibm(stored) if layout.code == IBM else stored.astype(exact)
        if layout.offset and layout.code not in FLOATS:  # the least significant bit is worth 2 ** -weight
            weight = field_values(records["header"], TraceField.TraceWeightingFactor, layout.order)
            data = np.ldexp(
                data, np.where((weight > 0) & (weight < 64), -weight, 0).astype(np.int32)[:, None]
            )
        data[field_values(records["header"], TraceField.TraceIdentificationCode, layout.order) == 2] = 0
        return data
