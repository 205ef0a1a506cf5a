"""The arguments of `detect_activity`, checked."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_count


def as_received(received: Any, pilots: Any) -> tuple[Array, Array]:
    """`received` as (subcarrier[, antenna]) and `pilots` as (subcarrier, user)."""
    received, pilots = (
        a.transpose("subcarrier", ...) if isinstance(a, xr.DataArray) and "subcarrier" in a.dims else a
        for a in (received, pilots)
    )
    data, codes = as_array(received, "received", ndim=(1, 2)), as_array(pilots, "pilots", ndim=2)
    if len(data) != len(codes) and data.shape[-1] == len(codes):
        data = data.T
    if len(data) != len(codes):
        raise InputError(
            f"received has shape {data.shape} and pilots {codes.shape}; pass (subcarrier[, antenna]) "
            "and (subcarrier, user)"
        )
    return data, codes


def as_tones(length: int, subcarriers: Any, fft_size: Any, taps: int) -> tuple[Array | None, int]:
    """The subcarriers, or None where the rows may as well be samples in time; and the FFT's size."""
    if taps > 1 and fft_size is None and subcarriers is not None:
        raise InputError(f"fft_size is missing; pass it to place the {taps} taps")
    size = length if fft_size is None else as_count(fft_size, "fft_size")
    if subcarriers is None and taps > 1 and size != length:
        raise InputError(f"subcarriers is missing; pass which {length} of the {size} carry the pilots")
    index = np.arange(length) if subcarriers is None else np.ravel(subcarriers)
    index = np.flatnonzero(index) if index.dtype == bool else as_array(index, "subcarriers")
    if len(index) != length:
        raise InputError(f"subcarriers lists {len(index)}, but pilots has {length} rows; make them match")
    if taps > size or (taps > 1 and np.abs(index).max() > size):
        raise InputError(
            f"taps is {taps} and subcarriers reach {np.abs(index).max():g}; both must fit fft_size {size}"
        )
    return (None if subcarriers is None and taps == 1 else index.astype(float)), size
