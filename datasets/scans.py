"""Ultrasonic B-scans, from array files, matrix captures and CSV."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_positive
from sparsense.operators.notices import assume, note

from .formats.arrays import Variables, is_array_file, open_arrays
from .formats.files import PathLike, carries_notices, reading
from .formats.missing import Missing, as_marks, bridged, without_marked, without_sentinels
from .formats.tables import plain_name, read_table
from .formats.units import factor, seconds
from .scope import from_table
from .sections import TIME_NAMES, as_section

DATA_NAMES = ("time_data", "data", "bscan", "scan", "ascans", "rf")
VELOCITY_NAMES = ("velocity", "vel_spherical_harmonic_coeffs", "ph_velocity", "sound_speed", "speed", "vel")
# The axis along which the autocorrelation dips lower, by this much, is the one with a carrier.
CLEAR_DIP = 0.2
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
        return f"no ultrasonic record starts {start:g} s from its pulse; pass --units, or shift the times"
    return None


def _dip(values: Array, axis: int) -> float:
    rows = np.moveaxis(np.nan_to_num(values), axis, -1).reshape(-1, values.shape[axis])
    rows = rows[:: 1 + len(rows) // 512] / (np.abs(values).max() or 1)
    lags = np.fft.irfft(np.mean(np.abs(np.fft.rfft(rows, 2 * rows.shape[1])) ** 2, axis=0))
    return float(lags[: max(2, rows.shape[1] // 4)].min() / (lags[0] or 1))


def _time_axis(values: Array, clock: int | None) -> int:
    """The axis that has the length `clock`, or else the one along which the data oscillate."""
    fitting = [
        axis for axis, size in enumerate(values.shape) if size == clock or (clock is None and size > 1)
    ]
    if not fitting:
        raise InputError(
            f"the time axis has {clock} values, but the data have shape {values.shape}; make them match"
        )
    if len(fitting) == 1:
        return fitting[0]
    dips = [_dip(values - np.nanmedian(values), axis) for axis in (0, 1)]
    if abs(dips[0] - dips[1]) < CLEAR_DIP:
        raise InputError(
            f"which axis of shape {values.shape} is time cannot be told; pass --time-axis 0 or 1"
        )
    assume(f"time is axis {np.argmin(dips)} of shape {values.shape}, along which the data oscillate")
    return int(np.argmin(dips))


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
        "pitch": variables.number("pitch", base="m"),
        "separation": variables.number("separation", "pcs", base="m"),
    }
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
    return np.atleast_1d(np.squeeze(as_array(data, name))), {k: v for k, v in about.items() if v is not None}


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
) -> xr.DataArray:
    """Read a B-scan from an array file or a table; of a matrix capture, its pulse-echo traces.

    Parameters
    ----------
    path : path
    fs : float, optional
        The sampling rate in Hz, where the file has none or a wrong one.
    variable : str, optional
        The array, or a table's columns as ``"CH1,CH2"``.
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

    Returns
    -------
    DataArray of shape (trace, time)
        With `time` in seconds, and `position`, `velocity`, `pitch` and `separation` if the file has them.
    """
    marks, fs = as_marks(missing), None if fs is None else as_positive(fs, "--fs")
    with reading(path, "a B-scan"):
        if is_array_file(path):
            with open_arrays(path) as variables:
                values, about = _from_arrays(variables, variable)
        else:
            values, about = from_table(read_table(path, sheet), variable, time_column, marks)
        _settle_time(about, fs, units)
        axis = about.get("axis") if time_axis is None else time_axis
        if axis is not None and not -values.ndim <= axis < values.ndim:
            raise InputError(f"--time-axis is {axis}, but the data have shape {values.shape}")
        if values.ndim == 3:
            square = [
                a for a in range(3) if len(set(np.delete(values.shape, a))) == 1 and axis in (None, a, a - 3)
            ]
            if len(square) != 1:
                raise InputError(
                    f"shape {values.shape} is not a matrix capture (tx, rx, time); save one B-scan"
                )
            values = np.moveaxis(values, square[0], -1).diagonal().T
        else:
            clock = len(about["time"]) if "time" in about else None
            values = np.atleast_2d(
                np.moveaxis(values, _time_axis(values, clock) if axis is None else axis, -1)
            )
        if "tx" in about and "rx" in about:
            tx, rx = about["tx"], about["rx"]
            if not len(tx) == len(rx) == len(values) or not (tx == rx).any():
                raise InputError(
                    f"tx and rx do not pick pulse-echo traces from the {len(values)} there are; correct them"
                )
            values = values[tx == rx][np.argsort(tx[tx == rx], kind="stable")]
        values = _without_gaps(values, marks)
        attrs = {
            key: about[key] for key in ("velocity", "pitch", "separation", "dt", "start") if key in about
        }
        scan = xr.DataArray(
            values,
            {"time": ("time", about["time"], {"units": "s"})} if "time" in about else {},
            ("trace", "time"),
            attrs=attrs,
        )
        if len(about.get("position", ())) == len(values):
            scan.coords["position"] = ("trace", about["position"], {"units": "m"})
        scan = as_section(scan, None if fs is None else 1 / fs, "--fs")
        if fault := implausible_times(scan):
            raise InputError(fault)
        return scan
