"""Values that stand for "no value": those that a file declares, and sentinels that it does not."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern, note

# Three or more nines, the null of well logs, and the ends of 16-bit and 32-bit integers.
_SENTINEL = re.compile(r"9{3,}(\.9+)?|99\.99+|999\.25|3276[78]|65535|214748364[78]|4294967295")
# Fills such as 1e20, 1e30 and 9.9e37 start here.
HUGE = 1e19
# A sentinel is this many times as large as any true value, so that data which pass through 999 keep it.
APART = 3.0
# No file uses more different sentinels.
MOST_KINDS = 6

Missing = str | float | Sequence[str | float] | None


def as_marks(missing: Missing) -> list[str]:
    """What a caller has named as marks of a missing value."""
    if missing is None:
        return []
    return [str(mark).strip().lower() for mark in np.atleast_1d(np.array(missing, object))]


def _marked_numbers(marks: Sequence[str]) -> list[float]:
    numbers = []
    for mark in marks:
        try:
            numbers.append(float(mark.replace(",", ".")))
        except ValueError:
            continue
    return numbers


def without_marked(values: Array, marks: Sequence[str]) -> Array:
    """Floating-point `values` with NaN for the numbers among `marks`."""
    with np.errstate(over="ignore"):
        numbers = np.array(_marked_numbers(marks), values.dtype)
    return np.where(np.isin(values, numbers), np.nan, values) if len(numbers) else values


def _is_usual(size: Any) -> bool:
    return bool(size >= HUGE or _SENTINEL.fullmatch(np.format_float_positional(size, trim="-")))


def find_sentinels(values: Array) -> Array | None:
    """Where `values` hold a usual sentinel that stands apart from the rest; None if nowhere."""
    ends = (extreme.reduce(values.real, axis=None, initial=0) for extreme in (np.fmin, np.fmax))
    if not _is_usual(max(map(abs, ends))):
        return None
    size, found = np.abs(values.real), None
    rest = size
    for _ in range(MOST_KINDS):
        top = np.fmax.reduce(rest, axis=None, initial=0)
        if not _is_usual(top):
            break
        rest = rest[rest < top]
        if top / APART > (below := rest.max(initial=0)) and below < HUGE:
            found = top
    if found is None or (not size[size < found].any() and np.nanmax(size) > found >= HUGE):
        return None  # the latter are data of that size
    return size >= found


def without_sentinels(values: Array, name: str, advice: str = "confirm that with --missing") -> Array:
    """`values` with NaN for undeclared sentinels, each kind of which is a concern."""
    if (where := find_sentinels(values)) is None:
        return values
    listed = ", ".join(f"{value:g}" for value in np.unique(values[where].real)[:5])
    concern(f"{name} holds {listed} in {where.sum()} place(s), set aside as missing; {advice}")
    return np.where(where, np.nan, values)


def bridged(values: Array) -> Array:
    """`values` with each NaN interpolated along the last axis; zero in a row that has nothing else."""
    if not np.isnan(values).any():
        return values
    rows = values.reshape(-1, values.shape[-1]).copy()
    for index in np.flatnonzero(np.isnan(rows).any(axis=1)):
        row, known = rows[index], np.flatnonzero(~np.isnan(rows[index]))
        row[:] = np.interp(np.arange(len(row)), known, row[known]) if len(known) else 0
    return rows.reshape(values.shape)


def without_invalid(variable: xr.DataArray) -> xr.DataArray:
    """A decoded netCDF variable, with NaN outside its valid range and where never written (CF 2.5.1)."""
    from netCDF4 import default_fillvals

    if variable.dtype.kind not in "iuf":
        return variable
    about, packing, values = variable.attrs, variable.encoding, variable.values
    stored = np.dtype(packing.get("dtype", values.dtype))
    scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
    packed = values if (scale, offset) == (1, 0) else (values.astype(float) - offset) / scale
    packed = np.rint(packed) if stored.kind in "iu" and packed.dtype.kind == "f" else packed
    unwritten = np.zeros(values.shape, bool)
    # A digitiser's own limits are the fills of short integers.
    if packing.get("_FillValue") is None and stored.itemsize >= 4 and stored.str[1:] in default_fillvals:
        unwritten = packed == default_fillvals[stored.str[1:]]
    limits: Any = about.get("valid_range", (about.get("valid_min"), about.get("valid_max")))
    invalid = np.zeros(values.shape, bool)
    for limit, beyond in zip(limits if np.shape(limits) == (2,) else (), (np.less, np.greater), strict=False):
        if (kind := np.asarray(limit).dtype.kind) in "iuf":  # in packed units, unless its type says otherwise
            invalid |= beyond(values if kind == "f" and stored.kind != "f" else packed, limit)
    if (invalid := invalid & ~unwritten).any():
        note(f"{variable.name} has {invalid.sum()} value(s) outside its valid range, taken as missing")
    return variable.where(~(invalid | unwritten)) if invalid.any() or unwritten.any() else variable
