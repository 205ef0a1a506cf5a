"""Rain gauges in one form: mm (station, time) on an even time axis, with `lon` and `lat`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import note
from sparsense.operators.plane_wave import angles, unit_vectors

from ..formats.dates import as_time
from ..places import EARTH_RADIUS, check_degrees
from .cf import read_dataset
from .clock import onto_one_clock
from .counters import COUNTER
from .options import Options
from .rebinning import Grid


def to_points(lon: Array, lat: Array) -> Array:
    """Metres from the Earth's centre, shape (..., 3)."""
    return EARTH_RADIUS * unit_vectors(lon, lat)


def to_degrees(points: Array) -> tuple[Array, Array]:
    """Longitude in [-180, 180) and latitude."""
    lon, lat = angles(points)
    return (lon + 180) % 360 - 180, lat


def in_one_form(
    grid: Grid, names: Array, lon: Array, lat: Array, faults: Array | None = None
) -> xr.DataArray:
    """Label the `grid`. A station without a place must have no readings."""
    lost = np.isnan(lon + lat)
    if lost.any() and (needed := lost & (grid.rain >= 0).any(axis=1)).any():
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
        "time": grid.axis,
        "lon": ("station", lon[~lost], {"units": "degrees_east"}),
        "lat": ("station", lat[~lost], {"units": "degrees_north"}),
    }
    if grid.counters is not None:
        faults = np.where(grid.counters, COUNTER, "" if faults is None else faults)
    if faults is not None:
        coords["fault"] = ("station", faults[~lost])
    return xr.DataArray(
        grid.rain[~lost] if lost.any() else grid.rain,
        coords,
        ("station", "time"),
        "rain",
        {"units": "mm", "step": grid.step},
    )


def as_gauges(gauges: Any, options: Options | None = None) -> xr.DataArray:
    """Bring a dataset, or a DataArray with coordinates, into the one form."""
    if not isinstance(gauges, xr.Dataset | xr.DataArray):
        raise InputError(
            f"gauges is a {type(gauges).__name__}; pass an xarray object with rain, lon, lat and time"
        )
    options = options or Options()
    if isinstance(gauges, xr.DataArray):
        options = replace(options, variable=str(gauges.name or "rain"))
        gauges = gauges.to_dataset(name=options.variable)
    readings, places = read_dataset(gauges, options)
    if places is None:
        raise InputError("the stations have no coordinates; add lon and lat, or pass a table with --stations")
    faults = gauges["fault"].values if "fault" in gauges.variables else np.zeros(0)
    screened = faults.shape == readings.names.shape and faults.dtype.kind in "UO"
    grid = onto_one_clock([readings], readings.names, *places.T)
    return in_one_form(
        grid, readings.names, places[:, 0], places[:, 1], faults.astype(str) if screened else None
    )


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
