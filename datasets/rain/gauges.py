"""Rain gauges in one form: mm (station, time) on an even time axis, with `lon` and `lat`."""

import re
from collections.abc import Sequence
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import assume, concern, note
from sparsense.operators.plane_wave import angles, unit_vectors

from ..formats.dates import as_time, from_calendar, to_utc
from ..formats.files import check_size
from ..formats.missing import without_invalid, without_marked, without_sentinels
from ..formats.tables import plain_name
from ..formats.units import convert
from ..places import EARTH_RADIUS, LAT_NAMES, LON_NAMES, check_degrees, degrees_in

RAIN_NAMES = (
    "rainfall_amount",
    "precipitation_amount",
    "rainfall",
    "rain",
    "precipitation",
    "precip",
    "prcp",
    "rain_amount",
    "rain_mm",
    "precip_mm",
    "pr",
    "tp",
    "rr",
    "r1",
    "rws_10",
    "rain_rate",
    "rainfall_rate",
    "precipitation_flux",
    "amount",
    "value",
    "mm",
)
# mm of water in one of each kind of unit.
DEPTHS = {"m": 1e3, "m/s": 1e3, "kg/m**2": 1.0, "kg/m**2/s": 1.0}
# Bytes for each reading while rain is tracked.
WORK = 128
# A few stamps this many years, and ten times the span of the others, away from those are mistyped.
ASTRAY_YEARS = 0.9


def to_points(lon: Array, lat: Array) -> Array:
    """Metres from the Earth's centre, shape (..., 3)."""
    return EARTH_RADIUS * unit_vectors(lon, lat)


def to_degrees(points: Array) -> tuple[Array, Array]:
    """Longitude in [-180, 180) and latitude."""
    lon, lat = angles(points)
    return (lon + 180) % 360 - 180, lat


def millimetres(unit: str, name: str) -> tuple[float, bool]:
    """The mm of water in one `unit`, and whether they fall in each second rather than in each step."""
    if (found := convert(unit, list(DEPTHS))) is None:
        raise InputError(
            f"{name} has the unit {unit!r}, which is no known depth or rate of rain; choose the rain with "
            "--variable, or pass --units, such as mm or mm/h"
        )
    size, base = found
    return size * DEPTHS[base], base.endswith("/s")


def unstated_unit(name: str) -> str:
    """The unit of readings that state none."""
    if re.search("rate|flux|intensit", name.lower()):
        concern(f"{name} is a rate without a unit, and was taken in mm/h; pass --units")
        return "mm/h"
    assume("readings without a unit are mm in each step")
    return "mm"


def usable(values: Array, name: str, marks: Sequence[str]) -> Array:
    """Readings with NaN for the caller's `marks`, for sentinels, and for what is infinite or negative."""
    values = without_marked(values, marks)
    if (infinite := np.isinf(values)).any():
        concern(f"{name} is infinite in {infinite.sum()} place(s), set aside as missing; check that gauge")
        values = np.where(infinite, np.nan, values)
    values = without_sentinels(values, name)
    if (negative := values < 0).any():
        note(f"{name} is negative in {negative.sum()} place(s), to {np.nanmin(values):g}; taken as missing")
        values = np.where(negative, np.nan, values)
    return values


def _find(dataset: xr.Dataset, names: Sequence[str], among: Any) -> str | None:
    for name in map(plain_name, names):
        for key in among:
            if name in (plain_name(str(key)), plain_name(str(dataset[key].attrs.get("standard_name", "")))):
                return str(key)
    return None


def choose_rain(dataset: xr.Dataset, variable: str | None = None) -> str:
    """The name of the variable that holds the rain."""
    tables = [
        str(name)
        for name, values in dataset.data_vars.items()
        if values.ndim == 2 and values.dtype.kind in "fiub"
    ]
    name = _find(dataset, [variable] if variable else RAIN_NAMES, tables)
    if name is None and (variable or len(tables) != 1):
        raise InputError(f"the rain (station, time) is not clear among {tables}; choose it with --variable")
    if name is None:
        name, called = tables[0], str(dataset[tables[0]].attrs.get("standard_name", "rain"))
        if not re.search("rain|precip", called):
            raise InputError(f"{name} is {called}, not rain; if it is, choose it with --variable")
    return name


def _check_astray(stamps: Array) -> None:
    """Refuse sorted, distinct `stamps` of which a few lie years away from all the others."""
    if len(stamps) < 3:
        return
    times = stamps.astype("datetime64[ns]").astype("datetime64[s]")
    gaps = np.diff(times)
    at = int(gaps.argmax()) + 1
    few, rest = sorted((times[:at], times[at:]), key=len)
    far = gaps.max() > max(10 * np.ptp(rest), np.timedelta64(round(365 * ASTRAY_YEARS), "D"))
    if far and len(few) <= max(1, len(rest) // 10):
        raise InputError(
            f"the time {few[0]} lies {gaps.max() / np.timedelta64(365, 'D'):.0f} year(s) from the others, "
            f"which run from {rest[0]} to {rest[-1]}; correct or remove it"
        )


def on_even_steps(times: Array, stations: int) -> tuple[Array, Array, float]:
    """The even axis that holds `times`, the place of each on it, and its step in seconds."""
    stamps = distinct = times.astype("datetime64[ns]", copy=False).view(np.int64)
    codes: Any = slice(None)
    if not (stamps[1:] > stamps[:-1]).all():
        codes, stamps = pd.factorize(stamps)
        distinct = np.sort(stamps)
    _check_astray(distinct)
    gaps, counts = np.unique(np.rint(np.diff(distinct) / 1e9), return_counts=True)
    step = max(1.0, float(gaps[counts.argmax()])) if len(gaps) else 3600.0
    if len(gaps) and gaps[0] >= 60 and not (gaps % gaps[0]).any():
        step = float(gaps[0])
    place = (stamps - distinct[0]) / (step * 1e9)
    if (stray := np.abs(place - np.rint(place)) > 0.25).any():
        raise InputError(
            f"the time {times[stray[codes]][0]} is off the usual step of {step:g} s; use even steps"
        )
    first, last = distinct[[0, -1]].view("datetime64[ns]").astype("datetime64[s]")
    check_size(
        f"{stations} stations at steps of {step:g} s from {first} to {last}",
        int(8 * stations * (place.max() + 1)),
        int(WORK * stations * (place.max() + 1)),
    )
    axis = distinct[0] + np.arange(round(place.max()) + 1) * int(step * 1e9)
    return axis.view("datetime64[ns]"), np.rint(place).astype(np.intp)[codes], step


def is_time(values: xr.Variable) -> bool:
    return values.dtype.kind == "M" or (
        values.dtype == object and hasattr(next(values.values.flat, 0), "calendar")
    )


def _find_clock(dataset: xr.Dataset, rain: xr.DataArray) -> xr.DataArray:
    clocks = [
        name
        for name, values in dataset.variables.items()
        if values.ndim == 1 and values.dims[0] in rain.dims and is_time(values)
    ]
    clocks.sort(key=lambda name: name not in rain.dims)
    if not clocks or dataset[clocks[0]].isnull().any():
        raise InputError(
            "the rain has no complete time coordinate; give it dates, or CF units such as 'hours "
            "since 2024-01-01'"
        )
    return dataset[clocks[0]]


def _interval_ends(
    dataset: xr.Dataset, clock: xr.DataArray, zone: tzinfo | None
) -> tuple[Array, Array | None]:
    """When each reading's interval ends, in UTC; and its length in seconds, where CF bounds give it."""
    key = clock.attrs.get("bounds", clock.encoding.get("bounds"))
    bounded = (
        key in dataset.variables and is_time(dataset[key].variable) and dataset[key].size == 2 * clock.size
    )
    stamps = dataset[key].transpose(*clock.dims, ...).values if bounded else clock.values[:, None]
    stamps = from_calendar(stamps) if stamps.dtype == object else stamps
    if key is not None and not bounded:
        note(f"the time bounds {key!r} are not with the rain, so each stamp is taken to end its interval")
    ends = stamps.max(axis=1)
    if zone is not None and not re.search(r":\d\d ?[-+]\d", str(clock.encoding.get("units", ""))):
        assume(f"times that name no zone are in {zone}")
        ends = to_utc(ends, zone)
    return ends, np.ptp(stamps, axis=1) / np.timedelta64(1, "s") if bounded else None


def in_one_form(
    grid: Array, names: Array, lon: Array, lat: Array, axis: Array, step: float, faults: Array | None = None
) -> xr.DataArray:
    """Label mm (station, time) on an even `axis`. A station without a place must have no readings."""
    lost = np.isnan(lon + lat)
    if lost.any() and (needed := lost & (grid >= 0).any(axis=1)).any():
        listed = ", ".join(map(str, names[needed][:5]))
        raise InputError(
            f"{needed.sum()} station(s) with readings have no coordinates ({listed}); add them or "
            "remove those stations"
        )
    if lost.any():
        note(f"left out {lost.sum()} station(s) with neither coordinates nor readings")
    check_degrees(lon, lat)
    coords = {
        "station": names[~lost],
        "time": axis,
        "lon": ("station", lon[~lost], {"units": "degrees_east"}),
        "lat": ("station", lat[~lost], {"units": "degrees_north"}),
    }
    if faults is not None:
        coords["fault"] = ("station", faults[~lost])
    return xr.DataArray(
        grid[~lost] if lost.any() else grid,
        coords,
        ("station", "time"),
        "rain",
        {"units": "mm", "step": step},
    )


def as_gauges(
    gauges: Any,
    variable: str | None = None,
    units: str | None = None,
    marks: Sequence[str] = (),
    zone: tzinfo | None = None,
) -> xr.DataArray:
    """Bring a dataset, or a DataArray with coordinates, into the one form. Options as in `read_gauges`."""
    if not isinstance(gauges, xr.Dataset | xr.DataArray):
        raise InputError(
            f"gauges is a {type(gauges).__name__}; pass an xarray object with rain, lon, lat and time"
        )
    if isinstance(gauges, xr.DataArray):
        variable = str(gauges.name or "rain")
        gauges = gauges.to_dataset(name=variable)
    dataset = gauges
    rain = dataset[choose_rain(dataset, variable)]
    clock, called = _find_clock(dataset, rain), str(rain.name)
    size, is_rate = millimetres(
        units or str(rain.attrs.get("units", "")).strip() or unstated_unit(called),
        "--units" if units else called,
    )
    rain = without_invalid(rain).transpose(..., clock.dims[0])
    along = [name for name, values in dataset.variables.items() if values.dims == rain.dims[:1]]
    names = dataset[
        _find(dataset, (str(rain.dims[0]), "station", "station_id", "id", "station_name"), along)
        or rain.dims[0]
    ].values
    if names.dtype.kind in "SO":
        names = np.char.decode(names, errors="replace") if names.dtype.kind == "S" else names.astype(str)
    found = [_find(dataset, spellings, along) for spellings in (LON_NAMES, LAT_NAMES)]
    if None in found:
        raise InputError("the stations have no coordinates; add lon and lat, or pass a table with --stations")
    lon, lat = (
        as_array(without_invalid(dataset[name]).values, str(name), allow_nan=True).astype(np.float64)
        * degrees_in(str(dataset[name].attrs.get("units", "")), str(name))
        for name in found
    )
    values = usable(as_array(rain.values, called, check_finite=False), called, marks)
    ends, lengths = _interval_ends(dataset, clock, zone)
    if lengths is None and "step" not in rain.attrs:  # which the one form has
        assume("each stamp ends its interval")
    axis, place, step = on_even_steps(ends, len(values))
    if len(axis) == 1:
        step = float(rain.attrs.get("step", step) if lengths is None else lengths[0] or step)
    if lengths is not None and lengths.all() and np.abs(lengths / step - 1).max() > 0.25:
        concern(
            f"the time bounds span {lengths.max():g} s, but the step is {step:g} s; do not use the totals"
        )
    if len(np.unique(place)) < len(place):
        raise InputError(f"the time {axis[np.bincount(place).argmax()]} occurs twice; keep one, or use UTC")
    grid = np.full((len(values), len(axis)), np.nan, values.dtype)
    grid[:, place] = values * (size * step if is_rate else size)
    faults = dataset["fault"].values.astype(str) if "fault" in along else None
    return in_one_form(grid, names, lon, lat, axis, step, faults)


def cut_period(rain: xr.DataArray, start: Any, end: Any, resample: str | None) -> xr.DataArray:
    """The readings from `start` to `end`, summed to steps of `resample`. A stamp ends its interval."""
    first, last = (
        None if value is None else as_time(value, name) for name, value in (("start", start), ("end", end))
    )
    if last is not None and isinstance(end, str) and re.fullmatch(r"\s*\d{4}-?\d\d-?\d\d\s*", end):
        last += np.timedelta64(86_399, "s")  # a date alone means all of that day
    part = rain.sel(time=slice(first, last))
    if part.sizes["time"] == 0:
        span = np.datetime_as_string(rain.time.values[[0, -1]], "m")
        raise InputError(f"no reading lies between start and end; the data run from {span[0]} to {span[1]}")
    if resample is None:
        return part
    try:
        period = pd.Timedelta(re.sub(r"^(?=[a-z])", "1", resample.lower()).replace("d", "D"))
        ratio = period.total_seconds() / rain.attrs["step"]
    except (ValueError, AttributeError):
        ratio = 0
    if not (ratio >= 1 and ratio == round(ratio)):
        raise InputError(
            f"resample is {resample!r}; pass a multiple of the {rain.attrs['step']:g} s step, such as '1h'"
        )
    groups = pd.DataFrame(part.values.T, part.time.values).resample(
        period, closed="right", label="right", origin="epoch"
    )
    sums = (groups.mean() * ratio).where(2 * groups.count() >= ratio)  # unknown if most of it is
    coords = {**part.isel(time=0, drop=True).coords, "time": sums.index.to_numpy("datetime64[ns]")}
    return xr.DataArray(
        sums.to_numpy(part.dtype).T,
        coords,
        part.dims,
        "rain",
        {"units": "mm", "step": period.total_seconds()},
    )
