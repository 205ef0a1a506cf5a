"""Rain gauges in one form: mm (station, time) on an even time axis, with `lon` and `lat`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import note
from sparsense.operators.plane_wave import angles, unit_vectors

from ..formats.dates import as_time
from ..formats.files import check_size
from ..formats.tables import plain_name

EARTH_RADIUS = 6_371_000.0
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
LON_NAMES = ("lon", "longitude", "long", "lng", "geogr.laenge", "geolaenge")
LAT_NAMES = ("lat", "latitude", "geogr.breite", "geobreite")
# mm in one unit of depth, and seconds in one unit of time.
_DEPTHS = {
    "mm": 1.0,
    "kgm-2": 1.0,
    "kg/m2": 1.0,
    "l/m2": 1.0,
    "cm": 10.0,
    "m": 1e3,
    "in": 25.4,
    "inch": 25.4,
    "inches": 25.4,
}
_PERIODS = {"s": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}


def to_points(lon: Array, lat: Array) -> Array:
    """Metres from the Earth's centre, shape (..., 3)."""
    return EARTH_RADIUS * unit_vectors(lon, lat)


def to_degrees(points: Array) -> tuple[Array, Array]:
    """Longitude in [-180, 180) and latitude."""
    lon, lat = angles(points)
    return (lon + 180) % 360 - 180, lat


def _millimetres(units: str, step: float) -> float:
    """What a reading in `units` is in mm over `step` seconds."""
    word = re.sub(r"[\s^*.]", "", units.lower())
    for depth, size in _DEPTHS.items():
        for period, seconds in _PERIODS.items():
            if word in (f"{depth}/{period}", f"{depth}{period}-1", f"{depth}per{period}"):
                return size * step / seconds
    return _DEPTHS.get(word, 1.0)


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
    return name or tables[0]


def on_even_steps(times: Array, stations: int) -> tuple[Array, Array, float]:
    """The even axis that holds `times`, the place of each on it, and its step in seconds."""
    stamps = times.astype("datetime64[ns]").astype(np.int64)
    distinct = np.unique(stamps)
    gaps, counts = np.unique(np.rint(np.diff(distinct) / 1e9), return_counts=True)
    step = max(1.0, float(gaps[counts.argmax()])) if len(gaps) else 3600.0
    if len(gaps) and gaps[0] >= 60 and not (gaps % gaps[0]).any():
        step = float(gaps[0])
    place = (stamps - distinct[0]) / (step * 1e9)
    if (stray := np.abs(place - np.rint(place)) > 0.25).any():
        raise InputError(
            f"the time {times[stray][0]} is off the usual step of {step:g} s; put the readings on even steps"
        )
    check_size(
        f"{stations} stations at steps of {step:g} s from {times.min()} to {times.max()}",
        int(64 * stations * (place.max() + 1)),
    )
    axis = distinct[0] + np.arange(round(place.max()) + 1) * int(step * 1e9)
    return axis.astype("datetime64[ns]"), np.rint(place).astype(np.intp), step


def as_gauges(gauges: Any, variable: str | None = None) -> xr.DataArray:
    """Bring a dataset, or a DataArray with coordinates, into the one form. Negative readings are missing."""
    if not isinstance(gauges, xr.Dataset | xr.DataArray):
        raise InputError(
            f"gauges is a {type(gauges).__name__}; pass an xarray object with rain, lon, lat and time"
        )
    dataset = gauges.to_dataset(name="rain") if isinstance(gauges, xr.DataArray) else gauges
    rain = dataset[choose_rain(dataset, variable)]
    clocks = [
        name
        for name, values in dataset.variables.items()
        if values.dtype.kind == "M" and values.ndim == 1 and values.dims[0] in rain.dims
    ]
    clocks.sort(key=lambda name: name not in rain.dims)
    if not clocks or np.isnat(dataset[clocks[0]].values).any():
        raise InputError(
            "the rain has no complete time coordinate; give it dates, or CF units such as 'hours "
            "since 2024-01-01'"
        )
    rain = rain.transpose(..., dataset[clocks[0]].dims[0])
    along = [name for name, values in dataset.variables.items() if values.dims == rain.dims[:1]]
    names = dataset[
        _find(dataset, (str(rain.dims[0]), "station", "station_id", "id", "station_name"), along)
        or rain.dims[0]
    ].values
    names = (
        np.char.decode(names, errors="replace")
        if names.dtype.kind == "S"
        else names.astype(str)
        if names.dtype.kind == "O"
        else names
    )
    found = [_find(dataset, spellings, along) for spellings in (LON_NAMES, LAT_NAMES)]
    if None in found:
        raise InputError("the stations have no coordinates; add lon and lat, or pass a table with --stations")
    lon, lat = (
        as_array(dataset[name].values, str(name), allow_nan=True).astype(np.float64) for name in found
    )
    values = as_array(rain.values, str(rain.name), allow_nan=True)
    lost = np.isnan(lon + lat)
    if (needed := lost & (values >= 0).any(axis=1)).any():
        listed = ", ".join(map(str, names[needed][:5]))
        raise InputError(
            f"{needed.sum()} station(s) with readings have no coordinates ({listed}); add them or "
            "remove those stations"
        )
    if lost.any():
        note(f"left out {lost.sum()} station(s) with neither coordinates nor readings")
    if (np.abs(lat) > 90).any() or (np.abs(lon) > 360).any():
        raise InputError(
            f"coordinates reach lon {np.nanmax(np.abs(lon)):g} and lat {np.nanmax(np.abs(lat)):g}; "
            "give them in degrees"
        )
    axis, place, step = on_even_steps(dataset[clocks[0]].values, len(values))
    if len(np.unique(place)) < len(place):
        raise InputError(f"the time {axis[np.bincount(place).argmax()]} occurs twice; keep one, or use UTC")
    grid = np.full((len(values), len(axis)), np.nan, values.dtype)
    grid[:, place] = np.where(values >= 0, values, np.nan) * _millimetres(
        str(rain.attrs.get("units", "")), step
    )
    coords = {
        "station": names[~lost],
        "time": axis,
        "lon": ("station", lon[~lost], {"units": "degrees_east"}),
        "lat": ("station", lat[~lost], {"units": "degrees_north"}),
    }
    step = step if len(axis) > 1 else float(rain.attrs.get("step", step))
    return xr.DataArray(grid[~lost], coords, ("station", "time"), "rain", {"units": "mm", "step": step})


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
