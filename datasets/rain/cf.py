"""Gauges in netCDF or xarray, in the layouts of CF's time series (chapter 9 and appendix H).

Those are the orthogonal and the incomplete array, the contiguous and the indexed ragged array, the single
series, and points that each name their station.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import assume, concern, note

from ..formats.dates import from_calendar, to_utc
from ..formats.missing import without_invalid
from ..formats.projections import CRS_NAMES, X_NAMES, Y_NAMES, unproject
from ..formats.tables import plain_name
from ..places import LAT_NAMES, LON_NAMES, degrees_in
from .amounts import RAIN_NAMES, millimetres, unstated_unit, usable
from .clock import Readings
from .options import Options
from .rebinning import JITTER

ID_NAMES = ("station", "station_id", "id", "station_name")


def _find(dataset: xr.Dataset, names: Sequence[str], among: Iterable[Hashable]) -> str | None:
    for name in map(plain_name, names):
        for key in among:
            if name in (plain_name(str(key)), plain_name(str(dataset[key].attrs.get("standard_name", "")))):
                return str(key)
    return None


def _with_attribute(dataset: xr.Dataset, key: str, value: Any = None) -> str | None:
    """The first variable that has the attribute `key`, with that `value` if one is given."""
    stated = ((name, one.attrs[key]) for name, one in dataset.variables.items() if key in one.attrs)
    return next((str(name) for name, found in stated if value is None or str(found) == str(value)), None)


def _is_time(values: xr.Variable) -> bool:
    if values.dtype == object:
        return hasattr(next(values.values.flat, 0), "calendar")
    return values.dtype.kind == "M" or " since " in str(values.attrs.get("units", ""))


def choose_rain(dataset: xr.Dataset, variable: str | None = None) -> str:
    """The name of the variable that holds the rain."""
    timed = {dim for one in dataset.variables.values() if one.ndim == 1 and _is_time(one) for dim in one.dims}
    numbers = [
        (str(name), one)
        for name, one in dataset.data_vars.items()
        if one.dtype.kind in "fiub" and not _is_time(one.variable) and "instance_dimension" not in one.attrs
    ]
    tables = [name for name, one in numbers if one.ndim == 2]
    series = [name for name, one in numbers if one.ndim == 1 and one.dims[0] in timed]
    names = [variable] if variable else RAIN_NAMES
    name = _find(dataset, names, tables) or (
        None if tables and not variable else _find(dataset, names, series)
    )
    choices = tables or series
    if name is None and (variable or len(choices) != 1):
        raise InputError(f"the rain (station, time) is not clear among {choices}; choose it with --variable")
    if name is None:
        name, called = choices[0], str(dataset[choices[0]].attrs.get("standard_name", "rain"))
        if not re.search("rain|precip", called):
            raise InputError(f"{name} is {called}, not rain; if it is, choose it with --variable")
    return name


def _find_clock(dataset: xr.Dataset, rain: xr.DataArray) -> xr.DataArray:
    clocks = [
        name
        for name, one in dataset.variables.items()
        if one.ndim and set(one.dims) <= set(rain.dims) and _is_time(one)
    ]
    if not clocks:
        raise InputError(
            "the rain has no time coordinate; give it dates, or CF units such as 'hours since 2024-01-01'"
        )
    called = _find(dataset, ["time"], clocks)
    return dataset[min(clocks, key=lambda name: (name not in rain.dims, name != called))]


def _dates(stamps: xr.DataArray, clock: xr.DataArray) -> Array:
    """As datetime64, NaT where missing. Times that were never written keep xarray from decoding the rest."""
    if stamps.dtype.kind in "iuf":
        about = {key: clock.attrs[key] for key in ("units", "calendar") if key in clock.attrs}
        raw = xr.Dataset({"stamps": (stamps.dims, without_invalid(stamps).values, about)})
        try:
            stamps = xr.decode_cf(raw).stamps
        except (ValueError, OverflowError):
            raise InputError(
                f"the times have the unit {about.get('units')!r}; use one such as 'hours since 2024-01-01'"
            ) from None
    return from_calendar(stamps.values) if stamps.dtype == object else stamps.values


def _interval_ends(dataset: xr.Dataset, clock: xr.DataArray, zone: tzinfo | None) -> tuple[Array, Any]:
    """When each reading's interval ends, in UTC; and its length in seconds, where CF bounds give it."""
    key = clock.attrs.get("bounds", clock.encoding.get("bounds"))
    bounded = key in dataset.variables and dataset[key].size == 2 * clock.size
    bounded = bounded and (_is_time(dataset[key].variable) or clock.dtype.kind in "iuf")
    stamps = (
        _dates(dataset[key].transpose(*clock.dims, ...), clock)
        if bounded
        else _dates(clock, clock)[..., None]
    )
    if key is not None and not bounded:
        note(f"the time bounds {key!r} are not with the rain, so each stamp is taken to end its interval")
    ends, lengths = stamps.max(axis=-1), np.ptp(stamps, axis=-1) / np.timedelta64(1, "s")
    unit = str(clock.encoding.get("units", clock.attrs.get("units", "")))
    if zone is not None and not re.search(r":\d\d ?[-+]\d", unit):
        assume(f"times that name no zone are in {zone}")
        known = ~np.isnat(ends)
        ends = ends.astype("datetime64[ns]")
        # A series ends where time goes back by more than the hour that autumn repeats.
        series = np.cumsum(np.diff(ends[known], prepend=ends[known][:1]) < -np.timedelta64(1, "h"))
        ends[known] = to_utc(ends[known], zone, series)
    return ends, np.where(lengths > 0, lengths, np.nan) if bounded else np.nan


def _along(dataset: xr.Dataset, dims: tuple[Hashable, ...]) -> list[Hashable]:
    return [name for name, one in dataset.variables.items() if one.dims == dims]


def _names(dataset: xr.Dataset, dims: tuple[Hashable, ...]) -> Array | None:
    along = _along(dataset, dims)
    role = _with_attribute(dataset, "cf_role", "timeseries_id")
    name = role if role in along else _find(dataset, (*map(str, dims), *ID_NAMES), along)
    if name is None or _is_time(dataset[name].variable):
        return None
    names = np.atleast_1d(dataset[name].values)
    if names.dtype.kind == "O":
        return np.array([n.decode(errors="replace") if isinstance(n, bytes) else n for n in names], str)
    return np.char.strip(np.char.decode(names, errors="replace")) if names.dtype.kind == "S" else names


def _ragged(dataset: xr.Dataset, samples: Hashable) -> tuple[tuple[Hashable, ...], Array] | None:
    """The stations' dimension, and the station of each of the `samples`; -1 for those that are unused."""
    size = dataset.sizes[samples]
    if (name := _with_attribute(dataset, "sample_dimension", samples)) is not None:
        counts = np.nan_to_num(without_invalid(dataset[name]).values).astype(np.int64)
        if (counts < 0).any() or counts.sum() > size:
            raise InputError(f"{name} counts {counts.sum()} readings, but {samples} has {size}; correct it")
        station = np.repeat(np.arange(len(counts)), counts)
        return dataset[name].dims, np.pad(station, (0, size - len(station)), constant_values=-1)
    if (name := _with_attribute(dataset, "instance_dimension")) is None or dataset[name].dims != (samples,):
        return None
    dim = dataset[name].attrs["instance_dimension"]
    station = np.nan_to_num(without_invalid(dataset[name]).values, nan=-1).astype(np.int64)
    if station.max(initial=-1) >= dataset.sizes.get(dim, 0):
        raise InputError(
            f"{name} reaches {station.max()}, but {dim} has {dataset.sizes.get(dim, 0)} stations; "
            "count them from 0"
        )
    return (dim,), station


def _system(dataset: xr.Dataset, rain: xr.DataArray, x: xr.DataArray) -> Any:
    """The coordinate system that the file states: as a CF grid mapping, or in an attribute."""
    mapping = str(rain.attrs.get("grid_mapping", rain.encoding.get("grid_mapping", ""))).split(":")[0].strip()
    name = mapping if mapping in dataset.variables else _with_attribute(dataset, "grid_mapping_name")
    name = name or _find(dataset, CRS_NAMES, _along(dataset, ()))
    own = dataset[name].attrs if name else {}
    if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(own):
        return own
    stated = {
        plain_name(str(k)): v for attrs in (dataset.attrs, rain.attrs, x.attrs, own) for k, v in attrs.items()
    }
    return next((str(stated[key]) for key in map(plain_name, CRS_NAMES) if key in stated), None)


def _places(
    dataset: xr.Dataset, rain: xr.DataArray, dims: tuple[Hashable, ...], crs: str | None
) -> Array | None:
    """Longitude and latitude (place, 2) along `dims`."""
    along = _along(dataset, dims)
    for spellings in ((LON_NAMES, LAT_NAMES), (X_NAMES, Y_NAMES)):
        if None in (found := [_find(dataset, names, along) for names in spellings]):
            continue
        x, y = (
            as_array(np.atleast_1d(without_invalid(dataset[name]).values), str(name), allow_nan=True).astype(
                float
            )
            for name in found
        )
        units = [str(dataset[name].attrs.get("units", "")) for name in found]
        if spellings[0] is LON_NAMES or all(re.match("degrees?_[EeNn]", unit) for unit in units):
            return np.c_[x * degrees_in(units[0], str(found[0])), y * degrees_in(units[1], str(found[1]))]
        return unproject(x, y, (units[0], units[1]), crs or _system(dataset, rain, dataset[found[0]]))
    return None


def _station_dimension(dataset: xr.Dataset, rain: xr.DataArray, clock: xr.DataArray) -> Hashable:
    """Of a table of rain. If the times are a table too, it is the one that other variables lie along."""
    if clock.ndim == 1:
        return next(dim for dim in rain.dims if dim not in clock.dims)
    telling = (*LON_NAMES, *X_NAMES, *ID_NAMES)
    return max(rain.dims, key=lambda dim: _find(dataset, telling, _along(dataset, (dim,))) is not None)


def _check_axis(ends: Array, lengths: Any) -> Any:
    """Refuse a time axis with a hole or a repeat. Returns the `lengths`, unless the intervals overlap."""
    if np.isnat(ends).any():
        raise InputError("the time coordinate has a gap; give each step its time")
    gaps = np.diff(ordered := np.sort(ends)) / np.timedelta64(1, "s")
    if (gaps == 0).any():
        raise InputError(f"the time {ordered[gaps.argmin()]} occurs twice; keep one, or use UTC")
    if np.ndim(lengths) and (gaps < (1 - JITTER) * lengths[np.argsort(ends)][1:]).any():
        concern(
            f"the time bounds span {np.nanmax(lengths):g} s, but the step is {gaps.min():g} s; "
            "do not use the totals"
        )
        return np.nan
    return lengths


def read_dataset(
    dataset: xr.Dataset, options: Options, placed: bool = False
) -> tuple[Readings, Array | None]:
    """The readings, and longitude and latitude (station, 2) unless the stations are `placed` otherwise."""
    rain = dataset[choose_rain(dataset, options.variable)]
    if rain.size == 0:
        raise InputError(f"{rain.name} holds no readings; pass data with stations and times")
    clock, called = _find_clock(dataset, rain), str(rain.name)
    unit = options.units or str(rain.attrs.get("units", "")).strip() or unstated_unit(called)
    size, is_rate = millimetres(unit, "--units" if options.units else called)
    if rain.ndim == 2:
        dims: tuple[Hashable, ...] = (_station_dimension(dataset, rain, clock),)
        rain, clock = rain.transpose(*dims, ...), clock.transpose(*dims, ..., missing_dims="ignore")
        station = np.arange(len(rain))[:, None]
    elif ragged := _ragged(dataset, rain.dims[0]):
        dims, station = ragged
    else:
        dims = rain.dims if _names(dataset, rain.dims) is not None else ()
        station = np.arange(rain.size) if dims else np.zeros(rain.size, int)
    names, places = _names(dataset, dims), None if placed else _places(dataset, rain, dims, options.crs)
    names = np.arange(dataset.sizes[dims[0]] if dims else 1) if names is None else names
    if dims == rain.dims:
        station, names = pd.factorize(names)
        places = None if places is None else pd.DataFrame(places).groupby(station).last().loc[0:].to_numpy()
    values = usable(as_array(without_invalid(rain).values, called, check_finite=False), called, options.marks)
    ends, lengths = _interval_ends(dataset, clock, options.zone)
    if np.ndim(lengths) == 0 and "step" not in rain.attrs:  # which the one form has
        assume("each stamp ends its interval")
    if clock.ndim < rain.ndim:
        lengths = _check_axis(ends, lengths)
    else:
        used = ~np.isnat(ends) & (station >= 0)
        if (lost := ~used & (values > 0)).any():
            note(f"left out {lost.sum()} reading(s) of rain that have no time or no station")
        if not used.any():
            raise InputError("no reading has a time and a station; fill them in")
        station, ends, values, lengths = (
            one[used] for one in np.broadcast_arrays(station, ends, values, lengths)
        )
    if clock.size == 1 and np.isnan(lengths).all():
        lengths = float(rain.attrs.get("step", np.nan))
    return Readings(names, station, ends, values * size, is_rate, length=lengths), places
