"""Ultrasonic B-scans, rasters and matrix captures, from any file that holds them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_choice, as_finite, as_positive
from sparsense.operators.notices import assume, note

from .formats.arrays import Variables, array_format, is_array_file, open_arrays
from .formats.files import PathLike, carries_notices, reading
from .formats.missing import Missing, as_marks, bridged, without_marked, without_sentinels
from .formats.tables import plain_name, read_table
from .formats.units import factor, seconds
from .layouts import LAYOUTS, filled_pairs, find_time_axis, is_capture
from .scope import from_table
from .sections import TIME_NAMES, as_section

DATA_NAMES = ("time_data", "data", "bscan", "scan", "ascans", "rf")
VELOCITY_NAMES = (
    "velocity",
    "vel_spherical_harmonic_coeffs",
    "ph_velocity",
    "sound_speed",
    "speed",
    "vel",
    "cp",
)
# A first layer that is slower than this, in m/s, is the couplant.
FASTEST_LIQUID = 2000.0
SET_UP = ("velocity", "lower_velocities", "couplant_velocity", "mode", "pitch", "separation", "dt", "start")
# No ultrasonic scan is sampled more slowly, so a lower rate was meant in MHz.
SLOWEST_RATE, FASTEST_RATE = 1e4, 2e11
# In this many seconds, sound crosses 150 m of water. No record starts later.
LATEST_START = 0.1
# Bytes for each sample during an inspection.
WORK = 96


def implausible_times(scan: xr.DataArray) -> str | None:
    """Why no ultrasonic instrument can have recorded this time axis; None if one can."""
    if (rate := 1 / scan.attrs["dt"]) < SLOWEST_RATE:
        return f"a sampling rate of {rate:g} Hz is not ultrasound; pass --fs with its unit, as {rate:g}MHz"
    if rate > FASTEST_RATE:
        return f"no instrument samples at {rate:g} Hz; pass --fs, or --units for the file's times"
    if abs(start := float(scan.time[0])) > LATEST_START:
        return f"no ultrasonic record starts {start:g} s from its pulse; pass --units, or --start"
    return None


def _vector(variables: Variables, name: str, base: str, *names: str) -> tuple[Array, str] | None:
    """The first of `names` that is a list of numbers, and its stated unit."""
    found = variables.only(lambda entry: entry.rank == 1, name).find_with_unit(names, base)
    return found and (np.ravel(as_array(variables.read(found[0]), found[0])), found[1])


def _from_arrays(variables: Variables, variable: str | None) -> tuple[Array, dict[str, Any]]:
    name = variables.choose(variable, DATA_NAMES, (1, 2, 3), "--variable")
    data = variables.read(name, WORK)
    about: dict[str, Any] = {
        "fs": variables.number("fs", "sample_rate", "sampling_rate", "sampling_frequency", base="Hz"),
        "dt": variables.number("dt", base="s"),
        "velocity": variables.number(*VELOCITY_NAMES, base="m/s"),
        "pitch": variables.number("pitch", "xStep", "dx", base="m"),
        "y_pitch": variables.number("yStep", "dy", base="m"),
        "start": variables.number("tDelay", "start_time", "t0", base="s"),
        "separation": variables.number("separation", "pcs", base="m"),
    }
    if about["velocity"] is None and (layers := variables.only(lambda e: e.rank < 2, name).find("cc")):
        first, *rest = np.ravel(as_array(variables.read(layers), layers)).tolist()
        if rest and first < FASTEST_LIQUID:
            about |= {"couplant_velocity": first, "mode": "immersion"}
            first, *rest = rest
        about |= {"velocity": first, "lower_velocities": rest or None}
    if places := _vector(variables, name, "m", "y"):
        about["y"] = places[0] * factor(places[1], "m", "y")
    if clock := _vector(variables, name, "s", "time", "t"):
        about["time"], about["time_unit"] = clock
    if places := _vector(variables, name, "m", "position", "el_xc", "x"):
        about["position"] = places[0] * factor(places[1], "m", "the position")
    for key in ("tx", "rx"):
        if (found := variables.only(lambda entry: entry.rank == 1, name).find(key)) is not None:
            about[key] = np.ravel(variables.read(found))
    if isinstance(data, xr.DataArray):
        data = data.squeeze()
        about |= {
            key: data.attrs[key] for key in ("velocity", "pitch", "separation", "dt") if key in data.attrs
        }
        if (axis := next((d for d in data.dims if plain_name(str(d)) in TIME_NAMES), None)) is not None:
            about["axis"] = data.dims.index(axis)
            stated = "units" in data[axis].attrs or data[axis].dtype.kind in "mM"
            if axis in data.coords and (stated or data[axis].dtype.kind != "i"):
                about["time"], about["time_unit"] = data[axis].values, str(data[axis].attrs.get("units", ""))
                if data[axis].dtype.kind in "mM" or " since " in about["time_unit"]:
                    about["time"], about["time_unit"] = seconds(data[axis]), "s"
        if (place := next((key for key in ("position", "x") if key in data.coords), None)) is not None:
            about["position"] = data[place].values * factor(
                str(data[place].attrs.get("units", "")), "m", place
            )
        if "y" in data.coords:
            about["y"] = data.y.values * factor(str(data.y.attrs.get("units", "")), "m", "y")
        if {"x", "y"} <= set(data.dims) and data.ndim == 3:
            data = data.transpose("x", "y", ...)
            about |= {"layout": "raster", "axis": 2}
        elif {"tx", "rx"} <= set(data.dims):
            about["layout"] = "capture"
    return np.atleast_1d(np.squeeze(as_array(data, name))), {k: v for k, v in about.items() if v is not None}


def _from_array_file(file: Path, variable: str | None) -> tuple[Array, dict[str, Any]]:
    if array_format(file) == "hdf5":
        import h5py

        from .formats.mfmc import read_mfmc, sequences
        from .formats.nde import is_nde, read_nde

        with h5py.File(file) as root:
            if reader := read_nde if is_nde(root) else sequences(root) and read_mfmc:
                values, about = reader(root, variable, WORK)
                return as_array(values, "the A-scans"), about
    with open_arrays(file, cells=True) as variables:
        return _from_arrays(variables, variable)


def _in_seconds(time: Array, unit: str, rate: float | None) -> Array | None:
    """Times in `unit`, or in the one that the sampling `rate` shows. None if neither settles it."""
    if unit:
        return time * factor(unit, "s", "the time")
    step = np.ptp(time) / max(1, len(time) - 1)
    for name, size in {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}.items():
        if rate is not None and abs(step * size * rate - 1) < 0.02:
            assume(f"times without a unit are in {name}, which agrees with the sampling rate")
            return time * size
    if step * SLOWEST_RATE > 1:
        return None
    assume("times without a unit are in s")
    return time


def _settle_time(about: dict[str, Any], fs: float | None, units: str | None) -> None:
    """Leave `time` in seconds in `about`, or else `dt`, or raise an error that says what is missing."""
    if "fs" in about:
        about["dt"] = 1 / as_positive(about["fs"], "the sampling rate")
    rate = fs or (1 / as_positive(about["dt"], "dt") if "dt" in about else None)
    if "time" not in about and "ramp" in about:
        if (time := _in_seconds(about["ramp"], units or "", rate)) is not None:
            about |= {"time": time, "axis": 0}
        else:
            note("skipped a first column or row that rises evenly, but not as the sampling rate would")
    elif "time" in about:
        given = about.pop("time")
        if (time := _in_seconds(given, units or about["time_unit"], rate)) is not None:
            about["time"] = time
        elif rate is not None and abs(np.ptp(given) - len(given) + 1) < 1e-6:
            assume("the times count samples")
            about["start"] = 0.0 if given[0] == 1 else given[0] / rate
        elif rate is None or given[0]:
            raise InputError(
                f"the times run from {given[0]:g} to {given[-1]:g} without a unit, and are no seconds of "
                "ultrasound; pass --units, such as us, or --fs"
            )
    if rate is None and "time" not in about:
        raise InputError("the sampling rate is not stated; pass --fs, such as 50MHz")


def _without_gaps(values: Array, marks: Sequence[str]) -> Array:
    values = without_marked(values, marks)
    if count := np.count_nonzero(np.isnan(values)):
        note(f"{count} sample(s) are marked as missing, and were interpolated")
    return bridged(without_sentinels(values, "the scan"))


def _raster(values: Array, about: dict[str, Any]) -> xr.DataArray:
    scan = xr.DataArray(values, dims=("x", "y", "time"))
    steps = about.pop("pitch", None), about.get("y_pitch")
    for dim, key, step in (("x", "position", steps[0]), ("y", "y", steps[1] or steps[0])):
        places = None if step is None else np.arange(scan.sizes[dim]) * as_positive(step, "the pitch")
        if len(about.get(key, ())) == scan.sizes[dim]:
            places = about[key]
        if places is not None:
            scan.coords[dim] = (dim, places, {"units": "m"})
    return scan


def _arranged(values: Array, about: dict[str, Any], layout: str, full: bool) -> xr.DataArray:
    """`values` (..., time) as a raster, a B-scan or a matrix capture, with their positions."""
    if values.ndim == 3:
        if layout == "auto":
            layout = about.get("layout", "raster" if "y_pitch" in about else "auto")
        if layout == "raster" or (layout == "auto" and not is_capture(values)):
            return _raster(values, about)
        if values.shape[0] != values.shape[1]:
            raise InputError(f"shape {values.shape} is not a matrix capture (tx, rx, time); drop --layout")
        about["tx"], about["rx"] = np.nonzero(filled := filled_pairs(values))
        values = values[filled]
    scan, places = xr.DataArray(values, dims=("trace", "time")), about.get("position", ())
    if "tx" in about and "rx" in about:
        tx, rx = about["tx"], about["rx"]
        if not len(tx) == len(rx) == len(values) or not (tx == rx).any():
            raise InputError(
                f"tx and rx do not pick pulse-echo traces from the {len(values)} there are; correct them"
            )
        own = np.flatnonzero(tx == rx)[np.argsort(tx[tx == rx], kind="stable")]
        if full and len(set(tx[own])) == len(own) < len(values):
            scan = scan.rename(trace="pair").assign_coords(tx=("pair", tx), rx=("pair", rx))
            places = (
                places[np.searchsorted(tx[own], tx).clip(0, len(own) - 1)] if len(places) == len(own) else ()
            )
        else:
            scan = scan[own]
    if len(places) == len(scan):
        scan.coords["position"] = (scan.dims[0], places, {"units": "m"})
    return scan


@carries_notices
def read_scan(
    path: PathLike,
    fs: float | None = None,
    variable: str | None = None,
    time_axis: int | None = None,
    *,
    units: str | None = None,
    missing: Missing = None,
    sheet: str | int | None = None,
    time_column: str | None = None,
    start: float | None = None,
    layout: str = "auto",
    full: bool = False,
) -> xr.DataArray:
    """Read a B-scan, a raster or a matrix capture from an array file, MFMC, .nde or a table.

    Parameters
    ----------
    path : path
    fs : float, optional
        The sampling rate in Hz, where the file has none or a wrong one.
    variable : str, optional
        The array, a table's columns as ``"CH1,CH2"``, an .nde group, or an MFMC ``"sequence:frame"``.
    time_axis : int, optional
        Where neither the file nor the look of the data settles it.
    units : str, optional
        Of the file's times, in place of what it says.
    missing : number or str, or several, optional
        What stands for no sample. Those are interpolated.
    sheet : str or int, optional
        Of a workbook: its name, or its number from 1.
    time_column : str, optional
        Its heading, if that is not a usual one, or its number from 1.
    start : float, optional
        The time of the first sample in seconds, where the file has none or a wrong one.
    layout : {"auto", "raster", "capture"}
        What a square cube is.
    full : bool
        Return all pairs of a matrix capture, for TFM, instead of its pulse-echo traces.

    Returns
    -------
    DataArray of shape (trace, time), (x, y, time), or (pair, time) with the coordinates `tx` and `rx`
        With `time` in seconds, and the positions, `velocity`, `pitch` and `separation` if the file has them.
    """
    marks, fs = as_marks(missing), None if fs is None else as_positive(fs, "--fs")
    layout = as_choice(layout, "--layout", LAYOUTS)
    with reading(path, "a B-scan") as file:
        if is_array_file(path):
            values, about = _from_array_file(file, variable)
        else:
            values, about = from_table(read_table(path, sheet), variable, time_column, marks)
        _settle_time(about, fs, units)
        axis = about.get("axis") if time_axis is None else time_axis
        if axis is not None and not -values.ndim <= axis < values.ndim:
            raise InputError(f"--time-axis is {axis}, but the data have shape {values.shape}")
        if axis is None:
            axis = find_time_axis(values, len(about["time"]) if "time" in about else None)
        scan = _arranged(np.atleast_2d(np.moveaxis(values, axis, -1)), about, layout, full)
        scan = scan.copy(data=_without_gaps(scan.values, marks))
        scan.attrs = {key: about[key] for key in SET_UP if key in about}
        if "time" in about:
            scan.coords["time"] = ("time", about["time"], {"units": "s"})
        scan = as_section(scan, None if fs is None else 1 / fs, "--fs")
        if start is not None:
            scan.coords["time"] = scan.time.copy(
                data=scan.time.values - scan.time.values[0] + as_finite(start, "--start")
            )
        if fault := implausible_times(scan):
            raise InputError(fault)
        return scan
