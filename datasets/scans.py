"""Ultrasonic B-scans, from array files, matrix captures and CSV."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_positive

from .formats.arrays import Variables, is_array_file, open_arrays
from .formats.files import PathLike, reading
from .formats.tables import Table, plain_name, read_table
from .formats.units import factor, unit_in
from .sections import TIME_NAMES, as_section

DATA_NAMES = ("time_data", "data", "bscan", "scan", "ascans", "rf")
VELOCITY_NAMES = ("velocity", "vel_spherical_harmonic_coeffs", "ph_velocity", "sound_speed", "speed", "vel")
# The axis along which the autocorrelation dips lower, by this much, is the one with a carrier.
CLEAR_DIP = 0.2
# No ultrasonic scan is sampled more slowly, so a lower rate was meant in MHz.
SLOWEST_RATE = 1e4


def implausible_times(scan: xr.DataArray) -> str | None:
    """Why no ultrasonic instrument can have recorded this time axis; None if one can."""
    if (rate := 1 / scan.attrs["dt"]) < SLOWEST_RATE:
        return f"a sampling rate of {rate:g} Hz is not ultrasound; pass --fs with its unit, as {rate:g}MHz"
    return None


def _dip(values: Array, axis: int) -> float:
    rows = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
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
    dips = [_dip(values - np.median(values), axis) for axis in (0, 1)]
    if abs(dips[0] - dips[1]) < CLEAR_DIP:
        raise InputError(
            f"which axis of shape {values.shape} is time cannot be told; pass --time-axis 0 or 1"
        )
    return int(np.argmin(dips))


def _is_clock(values: Array) -> bool:
    steps = np.diff(values)
    return len(values) > 3 and steps.min() > 0 and np.ptp(steps) < 0.1 * steps.mean()


def _from_table(table: Table) -> tuple[Array, dict[str, Any]]:
    values, about = table.numbers(), dict[str, Any]()
    clock = next((i for i, name in enumerate(table.header or []) if plain_name(name).startswith("time")), 0)
    heading = table.header[clock] if table.header else ""
    if table.width > 1 and _is_clock(values[:, clock]):
        first, values = values[:, clock], np.delete(values, clock, axis=1)
        unit = unit_in(heading, "s")
        # Times without a unit are seconds only if they are as short as ultrasound's.
        if unit or first[-1] < 0.01:
            about = {"time": first * factor(unit, "s", heading), "axis": 0}
    elif len(values) > 1 and _is_clock(values[0]) and values[0, -1] < 0.01:
        about, values = {"time": values[0], "axis": 1}, values[1:]
    return values, about


def _vector(variables: Variables, name: str, *names: str) -> Array | None:
    found = Variables({k: e for k, e in variables.items() if e.rank == 1 and k != name}).find(*names)
    return None if found is None else np.ravel(as_array(variables.read(found), found))


def _from_arrays(variables: Variables, variable: str | None) -> tuple[Array, dict[str, Any]]:
    name = variables.choose(variable, DATA_NAMES, (1, 2, 3), "--variable")
    data = variables.read(name)
    rate = variables.number("fs", "sample_rate", "sampling_rate", "sampling_frequency")
    about = {
        "time": _vector(variables, name, "time", "t"),
        "dt": 1 / as_positive(rate, "the sampling rate") if rate is not None else variables.number("dt"),
        "velocity": variables.number(*VELOCITY_NAMES),
        "pitch": variables.number("pitch"),
        "separation": variables.number("separation", "pcs"),
        "position": _vector(variables, name, "position", "el_xc", "x"),
        "tx": _vector(variables, name, "tx"),
        "rx": _vector(variables, name, "rx"),
    }
    if isinstance(data, xr.DataArray):
        data = data.squeeze()
        about |= {
            key: data.attrs[key] for key in ("velocity", "pitch", "separation", "dt") if key in data.attrs
        }
        if (axis := next((d for d in data.dims if plain_name(str(d)) in TIME_NAMES), None)) is not None:
            about["axis"] = data.dims.index(axis)
            if axis in data.coords and (data[axis].dtype.kind != "i" or "units" in data[axis].attrs):
                about["time"] = as_section(data).time.values
        if (place := next((key for key in ("position", "x") if key in data.coords), None)) is not None:
            about["position"] = data[place].values * factor(
                str(data[place].attrs.get("units", "")), "m", place
            )
    return np.atleast_1d(np.squeeze(as_array(data, name))), {k: v for k, v in about.items() if v is not None}


def read_scan(
    path: PathLike, fs: float | None = None, variable: str | None = None, time_axis: int | None = None
) -> xr.DataArray:
    """Read a B-scan from .mat, .npy, .npz, netCDF or CSV; of a matrix capture, its pulse-echo traces.

    Parameters
    ----------
    path : path
    fs : float, optional
        The sampling rate in Hz, where the file has none or a wrong one.
    variable : str, optional
    time_axis : int, optional
        Where neither the file nor the look of the data settles it.

    Returns
    -------
    DataArray of shape (trace, time)
        With `time` in seconds, and `position`, `velocity`, `pitch` and `separation` if the file has them.
    """
    with reading(path, "a B-scan"):
        if is_array_file(path):
            with open_arrays(path) as variables:
                values, about = _from_arrays(variables, variable)
        else:
            values, about = _from_table(read_table(path))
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
        if fs is None and "time" not in about and "dt" not in about:
            raise InputError("the sampling rate is not stated; pass --fs, such as 50MHz")
        attrs = {key: about[key] for key in ("velocity", "pitch", "separation", "dt") if key in about}
        scan = xr.DataArray(
            values, {"time": about["time"]} if "time" in about else {}, ("trace", "time"), attrs=attrs
        )
        if len(about.get("position", ())) == len(values):
            scan.coords["position"] = ("trace", about["position"], {"units": "m"})
        scan = as_section(scan, None if fs is None else 1 / as_positive(fs, "--fs"), "--fs")
        if fault := implausible_times(scan):
            raise InputError(fault)
        return scan
