"""Radio input: pilots on an (antenna, subcarrier) grid, and frames of many users."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import InputError, as_array
from sparsense.operators.notices import concern

from .formats.arrays import Variables, array_format, open_arrays
from .formats.csi import read_csi_log
from .formats.files import PathLike, carries_notices, reading
from .formats.missing import without_sentinels
from .formats.tables import plain_name
from .tones import FREQUENCIES, INDICES

AXES = {
    "antenna": ("antenna", "antennas", "ant", "rx", "element"),
    "subcarrier": ("subcarrier", "subcarriers", "sc", "tone", "tones", "frequency", "freq"),
}
# The names of an axis of time, and of axes along which channels share their paths.
SYMBOLS = ("symbol", "symbols", "ofdm_symbol", "sym")
PORTS = ("port", "ports", "tx", "polarization", "polarisation", "pol")
# Bytes for each antenna and subcarrier while a channel is estimated.
WORK = 80


def _check_order(shape: tuple[int, ...]) -> None:
    antennas, size = shape[-2:]
    if antennas > size:
        concern(
            f"taking {antennas} antennas and {size} subcarriers from the order of the axes; confirm or "
            "correct that with --axes, or with named dimensions"
        )


def as_channel(pilots: Any, name: str = "pilots") -> xr.DataArray:
    """`pilots` with the last dimensions (antenna, subcarrier), found by name or else by place."""
    if isinstance(pilots, xr.Dataset):
        if name not in pilots:
            raise InputError(f"{name} holds the variables {list(pilots)}; pass one of them")
        pilots = pilots[name]
    values = as_array(pilots, name, allow_nan=True)
    if values.ndim == 0:
        raise InputError(f"{name} is a single number; pass an array of shape (..., antenna, subcarrier)")
    if not isinstance(pilots, xr.DataArray):
        values = np.atleast_2d(values)
        _check_order(values.shape)
        batch = ["batch"] if values.ndim == 3 else [f"batch_{i}" for i in range(values.ndim - 2)]
        return xr.DataArray(values, dims=[*batch, *AXES])
    grid = pilots.copy(data=values, deep=False)
    if grid.ndim == 1:
        grid = grid.expand_dims("antenna")
    found = {
        k: next((d for n in names for d in grid.dims if plain_name(str(d)) == n), None)
        for k, names in AXES.items()
    }
    if set(found.values()) == {None}:
        _check_order(grid.shape)
    rest = [dim for dim in grid.dims if dim not in found.values()]
    found = {k: rest.pop() if dim is None else dim for k, dim in reversed(found.items())}
    renamed = {dim: k for k, dim in found.items() if dim != k}
    grid = grid.drop_vars(renamed.values(), errors="ignore").rename(renamed).transpose(..., *AXES)
    if "subcarrier" in grid.coords and plain_name(str(found["subcarrier"])) in FREQUENCIES:
        grid = grid.assign_coords(frequency=grid.subcarrier.variable.to_base_variable())
    return grid


def _whole_numbers(variables: Variables, *names: str) -> Any:
    """A variable that counts something. MATLAB stores those as floats."""
    name = variables.find(*names)
    if name is None:
        return None
    values = np.squeeze(as_array(variables.read(name), name))
    if np.iscomplexobj(values) or (values != np.rint(values)).any():
        raise InputError(f"{name} holds fractions; save whole numbers")
    return values.astype(np.int64)


def _with_tones(grid: xr.DataArray, variables: Variables) -> xr.DataArray:
    """`grid` with the file's indices or frequencies of the subcarriers as a coordinate."""
    size = grid.sizes["subcarrier"]
    rows = variables.only(lambda entry: entry.rank == 1 and size in entry.shape and entry.dtype.kind in "iuf")
    if any(name in grid.coords for name in (*FREQUENCIES, *INDICES)):
        return grid
    if (found := rows.find_with_unit(FREQUENCIES, "Hz")) is not None:
        about = {"units": found[1]} if found[1] else {}
        return grid.assign_coords(frequency=("subcarrier", np.ravel(rows.read(found[0])), about))
    name = rows.find(*INDICES)
    return grid if name is None else grid.assign_coords(subcarrier=np.ravel(rows.read(name)))


@carries_notices
def read_pilots(path: PathLike, variable: str | None = None, axes: str | None = None) -> xr.Dataset:
    """Read pilots for `estimate_channel` from an array file, or the log of a Wi-Fi card.

    Parameters
    ----------
    path : path
    variable : str, optional
        Unless it is called pilots, H, csi or channel, or is the only array.
    axes : str, optional
        Their names in order, as ``"packet,subcarrier,antenna"``, unless the last two are
        antenna and subcarrier.

    Returns
    -------
    xarray.Dataset
        `pilots` (..., antenna, subcarrier), with the file's `subcarriers` or `frequency` as a coordinate; and
        `user_pilots` and `taps`, if the file has them.
    """
    with reading(path, "an array file or a Wi-Fi log") as file:
        if array_format(file) is None:
            if (log := read_csi_log(file)) is None:
                raise InputError(
                    "is not a .npy, .npz, .mat, netCDF or HDF5 file, nor the log of a Wi-Fi card with CSI in "
                    "it; save it as one of these"
                )
            return log.to_dataset(name="pilots")
    with open_arrays(path) as variables:
        name = variables.choose(
            variable, ("pilots", "received", "H", "csi", "channel"), range(1, 9), "--variable"
        )
        data = variables.read(name, WORK)
        if variables[name].rank == 1 and axes is None and not isinstance(data, xr.DataArray):
            data = np.ravel(data)
        if (mask := variables.find("mask", "observed")) is not None and mask != name:
            keep = np.asarray(variables.read(mask)) != 0
            if (
                not all(a in (1, b) for a, b in zip(keep.shape[::-1], data.shape[::-1], strict=False))
                or keep.ndim > data.ndim
            ):
                raise InputError(
                    f"{mask} has shape {keep.shape}, but {name} has {data.shape}; make them match"
                )
            data = data * np.where(keep, 1, np.nan).astype(np.float32)
        if axes is not None:
            dims = [word.strip() for word in axes.split(",")]
            known = all(any(plain_name(dim) in names for dim in dims) for names in AXES.values())
            if len(dims) != data.ndim or not known or not all(word.isidentifier() for word in dims):
                raise InputError(
                    f"--axes is {axes!r}; name the {data.ndim} axes of {name} {data.shape}, with "
                    "antenna and subcarrier"
                )
            dims = [dim if dims.count(dim) == 1 else f"{dim}_{i}" for i, dim in enumerate(dims)]
            data = xr.DataArray(np.asarray(data), dims=dims, attrs=getattr(data, "attrs", None))
        found = {
            "subcarrier_spacing": variables.number("subcarrier_spacing", "spacing", "scs", base="Hz"),
            "array_shape": _whole_numbers(variables, "array_shape"),
        }
        grid = _with_tones(as_channel(data, name), variables)
        result = (
            grid.copy(data=without_sentinels(grid.values, name, "store NaN for those"))
            .assign_attrs({k: v for k, v in found.items() if v is not None})
            .to_dataset(name="pilots")
        )
        if (codes := variables.find("user_pilots")) is not None:
            result["user_pilots"] = (
                ("tone", "user"),
                as_array(variables.read(codes), codes, ndim=2, allow_nan=True),
            )
            if (taps := _whole_numbers(variables, "taps")) is None:
                raise InputError("has user_pilots but no taps; add the length of a channel in samples")
            result["taps"] = taps
        return result


def read_frame(path: PathLike) -> dict[str, Any]:
    """Read the arguments of `detect_activity` from an array file, and `true_active` if it is there."""
    with open_arrays(path) as variables:
        frame = {}
        for key, names in (("received", ("received", "y")), ("pilots", ("pilots", "P"))):
            if (name := variables.find(*names)) is None:
                raise InputError(f"has no variable {key!r}, only {variables.listing()}; rename one")
            frame[key] = variables.read(name)
            if key == "received" and variables[name].rank == 1 and not isinstance(frame[key], xr.DataArray):
                frame[key] = np.ravel(frame[key])
        for key in ("subcarriers", "fft_size", "taps", "true_active"):
            if (values := _whole_numbers(variables, key)) is not None:
                frame[key] = values
        return frame
