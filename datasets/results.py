"""Result files: netCDF-4 with a format number."""

from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import xarray as xr

from sparsense.operators import InputError

from .formats.files import NETCDF_LOCK, PathLike, reading, writing

FORMAT = 1


@cache
def package_version() -> str:
    try:
        return version("sparsense")
    except PackageNotFoundError:
        return "unknown"


def stamp(result: xr.Dataset, application: str, **parameters: Any) -> xr.Dataset:
    """Record the format, the application and the parameters used. None is left out."""
    used = {k: int(v) if isinstance(v, bool) else v for k, v in parameters.items() if v is not None}
    return result.assign_attrs(
        sparsense_format=FORMAT, sparsense_version=package_version(), application=application, **used
    )


def write_result(result: xr.Dataset, path: PathLike) -> None:
    """Write a dataset as netCDF-4, whole or not at all.

    Plain ``xarray.open_dataset(path, auto_complex=True)`` reads it back.
    """
    result = result.compute()  # before the lock, since Dask's threads may have to read for that
    with NETCDF_LOCK, writing(path) as temporary:
        packed = {
            name: {"zlib": True, "complevel": 1}
            for name, values in result.items()
            if values.encoding.get("zlib")
        }
        result.drop_encoding().to_netcdf(temporary, engine="netcdf4", auto_complex=True, encoding=packed)


def open_result(path: PathLike) -> xr.Dataset:
    """Load a result that this or an earlier version wrote."""
    with NETCDF_LOCK, reading(path, "a sparsense result") as file:
        result = xr.load_dataset(file, engine="netcdf4", auto_complex=True, decode_timedelta=False)
        found = result.attrs.get("sparsense_format")
        if found is None:
            raise InputError("has no sparsense_format attribute; pass a file that sparsense wrote with -o")
        if found > FORMAT:
            raise InputError(f"has format {found}, but this version reads up to {FORMAT}; upgrade sparsense")
        return result
