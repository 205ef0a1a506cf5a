"""Sections (trace, time) and wavelets, from any file or array that holds them."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_positive
from sparsense.operators.convolution import MAX_TAPS
from sparsense.operators.notices import assume

from .formats.arrays import Variables, is_array_file, open_arrays
from .formats.files import PathLike, carries_notices, reading
from .formats.missing import bridged, without_sentinels
from .formats.segy import read_traces
from .formats.segy_headers import outline_segy
from .formats.tables import Table, plain_name, read_table
from .formats.units import convert, factor, seconds, split_unit

TIME_NAMES = ("time", "twt", "t", "samples", "sample", "tof")
DATA_NAMES = ("data", "seismic", "section", "traces", "amplitude")
# Bytes for each sample while a section is deconvolved in memory.
WORK = 64


def as_section(
    data: Any, dt: float | None = None, option: str = "dt", *, load: bool = True, depth: bool = False
) -> xr.DataArray:
    """`data` with a last dimension `time` in seconds, and its interval in the attribute `dt`.

    `dt` overrides what `data` says. `option` is what a message calls it. Without `load`, the
    samples of a DataArray are neither read nor checked. With `depth`, or a coordinate in a unit of length,
    `time` holds metres.
    """
    if isinstance(data, xr.Dataset):
        name = next((n for n in DATA_NAMES if n in data), next(iter(data), None) if len(data) == 1 else None)
        if name is None:
            raise InputError(f"data holds the variables {list(data)}; pass one of them")
        data = data[name]
    unread = not load and isinstance(data, xr.DataArray) and 1 <= data.ndim <= 3 and data.size
    values = data.data if unread else as_array(data, "data", ndim=(1, 2, 3))
    if isinstance(data, xr.DataArray):
        named = (d for names in (TIME_NAMES, ("depth",)) for d in data.dims if plain_name(str(d)) in names)
        axis = next(named, data.dims[-1])
        section = data.copy(data=values, deep=False).transpose(..., axis)
        section = (
            section if axis == "time" else section.drop_vars("time", errors="ignore").rename({axis: "time"})
        )
    else:
        section = xr.DataArray(values, dims=("line", "trace", "time")[-values.ndim :])
    start, step = section.attrs.get("start", 0.0), section.attrs.get("dt")
    depth = depth or section.attrs.get("domain") == "depth"
    if "time" in section.coords:
        length = convert(str(section.time.attrs.get("units", "1")), ["m"]) if option != "--fs" else None
        time = seconds(section.time) if length is None else section.time.values * length[0]
        depth |= length is not None
        counter = (
            section.time.dtype.kind in "iu"
            and "units" not in section.time.attrs
            and (np.diff(time) == 1).all()
        )
        if len(time) > 1 and not counter:
            start, step = time[0], (time[-1] - time[0]) / (len(time) - 1)
            if section.time.dtype.kind not in "mM" and "units" not in section.time.attrs:
                assume("depths without a unit are in m" if depth else "times without a unit are in s")
            if dt is None and (step <= 0 or np.abs(np.diff(time) - step).max() > 0.05 * step):
                raise InputError(f"the times are not evenly spaced and rising; resample, or pass {option}")
        elif not counter:
            start = time[0]
    if dt is None and step is None:
        raise InputError(f"the sample interval is not stated; pass {option} in seconds")
    step = as_positive(step if dt is None else dt, "the sample interval" if dt is None else option)
    time = start + step * np.arange(section.sizes["time"])
    return section.assign_coords(time=("time", time, {"units": "m" if depth else "s"})).assign_attrs(dt=step)


def _labelled(variables: Variables, name: str) -> xr.DataArray:
    """A variable with whatever the file says about its time axis."""
    data = variables.read(name, WORK)
    if not isinstance(data, xr.DataArray):
        values = as_array(data, name)
        values = values.ravel() if variables[name].rank == 1 else as_array(values, name, ndim=(2, 3))
        data = xr.DataArray(values, dims=("line", "trace", "time")[-values.ndim :])
        if found := variables.only(lambda entry: entry.rank == 1, name).find_with_unit(TIME_NAMES[:3], "s"):
            clock, unit = found
            time = np.ravel(variables.read(clock))
            if len(time) != values.shape[-1] and len(time) == values.shape[0]:
                data = xr.DataArray(np.moveaxis(values, 0, -1), dims=data.dims)
            if len(time) != data.shape[-1]:
                raise InputError(f"{clock} has {len(time)} values, but {name} has shape {values.shape}")
            data = data.assign_coords(time=("time", time, {"units": unit} if unit else {}))
    step = variables.number("dt", "sample_interval", base="s")
    return data if step is None else data.assign_attrs(dt=step)


@carries_notices
def read_section(
    path: PathLike,
    dt: float | None = None,
    variable: str | None = None,
    *,
    inline_byte: int | None = None,
    crossline_byte: int | None = None,
    depth: bool = False,
) -> xr.DataArray:
    """Read traces from SEG-Y, SU, netCDF, .npy, .npz or .mat.

    Parameters
    ----------
    path : path
    dt : float, optional
        Sample interval in seconds, where the file has none or a wrong one.
    variable : str, optional
        Which variable to read, where the file holds several.
    inline_byte, crossline_byte : int, optional
        Where a SEG-Y trace header holds those numbers, counted from 1; by default the usual places are tried.
    depth : bool
        The traces run in depth, and `dt` is in metres.

    Returns
    -------
    DataArray of shape (trace, time), or (line, trace, time) from a 3-D array
        With `time` in seconds, or in metres for depth.
    """
    with reading(path, "a seismic section"):
        if not is_array_file(path):
            data = outline_segy(path, inline_byte, crossline_byte, depth).copy(data=read_traces(path))
        else:
            with open_arrays(path) as variables:
                data = _labelled(variables, variables.choose(variable, DATA_NAMES, (1, 2, 3), "--variable"))
        section = as_section(data, dt, "--dt", depth=depth)
        if is_array_file(path):
            section = section.copy(
                data=bridged(without_sentinels(section.values, "the section", "check them"))
            )
        return section.expand_dims("trace") if section.ndim == 1 else section


def outline_section(path: PathLike, dt: float | None = None, **headers: Any) -> xr.DataArray:
    """The shape and coordinates that `read_section` would give a SEG-Y or SU file, without its samples."""
    with reading(path, "a seismic section"):
        return as_section(outline_segy(path, **headers), dt, "--dt", load=False)


def fill_section(outline: xr.DataArray, path: PathLike) -> xr.DataArray:
    """The `outline_section` of a file, with its samples."""
    with reading(path, "a seismic section"):
        return outline.copy(data=as_array(read_traces(path), "data"))


def read_wavelet(path: PathLike) -> xr.DataArray:
    """Read a wavelet from a text table, an array file or a result.

    A table has one column of taps, or time and amplitude. Times are in seconds, unless the
    heading names a unit as in ``time (ms)``. Without times, the middle tap is time zero.
    """
    with reading(path, "a wavelet") as file:
        if is_array_file(file):
            with open_arrays(file) as variables:
                name = variables.choose(None, ("wavelet", "pulse", "w"), (1, 2), "the name 'wavelet'")
                taps = variables.read(name)
                if isinstance(taps, xr.DataArray):
                    return taps
                return xr.DataArray(as_array(taps, name).ravel() if variables[name].rank == 1 else taps)
        if Path(path).suffix.lower() in (".sgy", ".segy", ".su"):
            trace = read_section(path)[0]
            return (
                trace
                if trace.time[0] < 0
                else trace.assign_coords(time=trace.time - trace.time[trace.size // 2])
            )
        return _tabulated_wavelet(read_table(file))


def _tabulated_wavelet(table: Table) -> xr.DataArray:
    clock, taps = (
        table.find("time", "lag", "twt", "t", bases=["s"]),
        table.find("amplitude", "wavelet", "pulse", "value"),
    )
    if (clock is None or taps is None) and table.width == 2:
        clock = int(clock == 1 or taps == 0)
        taps = 1 - clock
    if clock is not None and taps is not None:
        values, unit = table.numbers([clock, taps]), split_unit(table.heading(clock), ["s"])[1]
        factor(unit, "s", f"the column {table.label(clock)}")
        if not unit:
            assume("the wavelet's times are in s")
        return xr.DataArray(values[:, 1], {"lag": ("lag", values[:, 0], {"units": unit})}, "lag")
    values = table.numbers(None if taps is None else [taps])
    if min(values.shape) > 1:
        raise InputError(f"has {table.width} columns; head two of them 'time' and 'amplitude'")
    if values.size > 2 and (np.diff(values.ravel()) > 0).all():
        raise InputError("holds one rising column, which looks like times; add the amplitudes")
    return xr.DataArray(values.ravel(), dims="lag")


def centred_wavelet(wavelet: Any, dt: float) -> Array:
    """A caller's wavelet with time zero at its middle tap, resampled if it has a time axis."""
    values = as_array(wavelet, "wavelet", ndim=1)
    if not values.any():
        raise InputError("wavelet is zero everywhere; pass the source pulse, or None to estimate it")
    if not (isinstance(wavelet, xr.DataArray) and wavelet.dims[0] in wavelet.coords and len(values) > 1):
        return values if len(values) % 2 else np.append(values, 0)
    lag = seconds(wavelet[wavelet.dims[0]])
    step = (lag[-1] - lag[0]) / (len(lag) - 1)
    if step <= 0 or np.abs(np.diff(lag) - step).max() > 0.05 * step:
        raise InputError("the wavelet's times are not evenly spaced and rising; give one time per tap")
    half = int(np.ceil(np.abs(lag).max() / dt - 1e-6))
    if step > 16 * dt or 2 * half >= MAX_TAPS:
        raise InputError(
            f"the wavelet runs from {lag[0]:g} to {lag[-1]:g} s in steps of {step:g} s, but the data's "
            f"interval is {dt:g} s; give its times in seconds around 0, or name their unit"
        )
    coarser = max(step, dt)
    taps = np.sinc((np.arange(-half, half + 1)[:, None] * dt - lag) / coarser) @ values * (step / coarser)
    return np.where(np.abs(taps) > 1e-12 * np.abs(taps).max(), taps, 0)
