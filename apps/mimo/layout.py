"""Which axes of the input belong together, and what they measure."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from sparsense.datasets.channels import PORTS, SYMBOLS
from sparsense.datasets.dmrs import SYMBOL_LENGTH
from sparsense.datasets.formats.tables import plain_name
from sparsense.datasets.tones import Tones, as_tones
from sparsense.operators.base import squared
from sparsense.operators.checks import Array, InputError, as_finite, as_positive, as_shape
from sparsense.operators.notices import assume

# Symbols that are estimated together span at most so many.
MAX_SYMBOLS = 560


@dataclass(frozen=True)
class Link:
    """The array and the subcarriers, in physical units."""

    array_shape: tuple[int, ...]
    antenna_spacing: float  # wavelengths
    tones: Tones
    min_delay: float | None
    symbol_duration: float | None  # s

    @property
    def delay_per_radian(self) -> float:
        """Of phase step between subcarriers; in seconds, or samples."""
        spacing = self.tones.spacing
        return (float(np.ptp(self.tones.offsets)) + 1 if spacing is None else 1 / spacing) / (2 * np.pi)

    @property
    def earliest(self) -> float | None:
        return None if self.min_delay is None else self.min_delay / self.delay_per_radian


def array_of(pilots: xr.DataArray, array_shape: Any, antennas: int) -> tuple[int, ...]:
    array_shape = pilots.attrs.get("array_shape", antennas) if array_shape is None else array_shape
    shape = as_shape(array_shape, "array_shape")
    if math.prod(shape) != antennas or len(shape) > 2:
        advice = ", and --polarizations 2" * (2 * math.prod(shape) == antennas)
        raise InputError(
            f"array_shape is {shape}, but there are {antennas} antennas; pass (rows, columns){advice}"
        )
    return shape


def link_of(
    pilots: xr.DataArray,
    spacing: Any,
    array_shape: Any,
    antenna_spacing: float,
    min_delay: Any = None,
    subcarriers: Any = None,
    symbol_duration: Any = None,
) -> Link:
    spacing = pilots.attrs.get("subcarrier_spacing") if spacing is None else spacing
    tones = as_tones(
        pilots, subcarriers, None if spacing is None else as_positive(spacing, "subcarrier_spacing")
    )
    if symbol_duration is None and tones.spacing is not None:
        symbol_duration = SYMBOL_LENGTH / tones.spacing
    link = Link(
        array_of(pilots, array_shape, pilots.shape[-2]),
        as_positive(antenna_spacing, "antenna_spacing"),
        tones,
        None if min_delay is None else as_finite(min_delay, "min_delay"),
        None if symbol_duration is None else as_positive(symbol_duration, "symbol_duration"),
    )
    if abs(link.earliest or 0) > 2 * np.pi:
        raise InputError(
            f"min_delay is {min_delay:g}, beyond one symbol; pass seconds with a spacing, else samples"
        )
    return link


def symbol_axis(pilots: xr.DataArray) -> Hashable | None:
    return next((dim for dim in pilots.dims[:-2] if plain_name(str(dim)) in map(plain_name, SYMBOLS)), None)


def symbol_numbers(pilots: xr.DataArray) -> Array:
    """Those of the coordinate if they are whole and rising, and otherwise the places along the axis."""
    if (dim := symbol_axis(pilots)) is None:
        return np.zeros(1, np.int64)
    values = pilots[dim].values
    whole = values.dtype.kind in "iuf" and np.isfinite(values).all() and (values == np.rint(values)).all()
    return (
        values.astype(np.int64)
        if whole and (np.diff(values.astype(float)) > 0).all()
        else np.arange(len(values))
    )


def with_future(pilots: xr.DataArray, count: int) -> xr.DataArray:
    """`pilots` with so many more symbols, which have none."""
    if (dim := symbol_axis(pilots)) is None:
        raise InputError("predict needs an axis named symbol; name it, with --axes symbol,antenna,subcarrier")
    numbers = symbol_numbers(pilots)
    if np.ptp(numbers) + count >= MAX_SYMBOLS:
        raise InputError(
            f"the symbols span {np.ptp(numbers) + count + 1}; predict up to {MAX_SYMBOLS} in all"
        )
    labelled = pilots.drop_vars([name for name, values in pilots.coords.items() if dim in values.dims])
    return labelled.assign_coords({dim: numbers}).reindex(
        {dim: np.r_[numbers, numbers[-1] + 1 + np.arange(count)]}
    )


@dataclass(frozen=True)
class Layout:
    """An order of the batch axes in which those that are estimated together come last."""

    like: xr.DataArray  # the input in that order
    ports: int
    times: Array

    @classmethod
    def of(cls, pilots: xr.DataArray, ports: bool, symbols: bool) -> "Layout":
        shared = [dim for dim in pilots.dims[:-2] if ports and plain_name(str(dim)) in map(plain_name, PORTS)]
        time = [dim for dim in [symbol_axis(pilots)] if symbols and dim is not None]
        numbers = symbol_numbers(pilots) if time else np.zeros(1, np.int64)
        like = pilots.transpose(..., *shared, *time, *pilots.dims[-2:])
        return cls(like, math.prod(pilots.sizes[dim] for dim in shared), numbers - numbers[0])

    @property
    def stack(self) -> Array:
        """(channel, port, symbol, antenna, subcarrier)"""
        return self.like.values.reshape(-1, self.ports, len(self.times), *self.like.shape[-2:])


def polarized(pilots: xr.DataArray, array_shape: Any) -> tuple[xr.DataArray, Array]:
    """`pilots` of a dual-polarised panel with an axis `polarization`, and the antenna that each element was.

    The polarisations are listed one after the other, or in turns: whichever makes the sharper beams.
    """
    antennas = pilots.shape[-2]
    if antennas % 2 or "polarization" in pilots.dims:
        raise InputError(
            f"pilots has the axes {dict(pilots.sizes)}; two polarizations need their antennas in pairs"
        )
    shape, sample = (
        array_of(pilots, array_shape, antennas // 2),
        pilots.values.reshape(-1, *pilots.shape[-2:]),
    )
    sample = np.nan_to_num(sample[np.flatnonzero(~np.isnan(sample).all(axis=(1, 2)))[:8]]).astype(complex)
    delays = fft.ifft(sample / (np.abs(sample).max(initial=0) or 1)).swapaxes(1, 2)

    def sharpness(order: Array) -> float:
        panels = delays[..., order].reshape(-1, 2, *shape)
        return float(np.sum(squared(fft.fftn(panels, [2 * size for size in shape])).sum(axis=1) ** 2))

    orders = {
        "one after the other": np.arange(antennas).reshape(2, -1),
        "in turns": np.arange(antennas).reshape(-1, 2).T,
    }
    name = max(orders, key=lambda name: sharpness(orders[name]))
    assume(f"the two polarizations are listed {name}")
    bare = pilots.drop_vars([key for key, values in pilots.coords.items() if "antenna" in values.dims])
    return bare.isel(antenna=xr.Variable(("polarization", "antenna"), orders[name])), orders[name]


def unpolarized(result: xr.Dataset, order: Array, like: xr.DataArray) -> xr.Dataset:
    """`result` for `polarized` pilots, with the antennas of `like`. Only the gains keep the polarization."""
    polarization, element = (
        xr.Variable("antenna", index) for index in np.divmod(np.argsort(order, axis=None), order.shape[1])
    )
    merged = {}
    for name, values in result.items():
        if "antenna" in values.dims:
            merged[name] = values.isel(polarization=polarization, antenna=element)
        elif name in ("pilot_power", "held_out_error", "held_out_error_linear"):
            merged[name] = values.mean("polarization", keep_attrs=True)
        else:
            merged[name] = values if name == "gain" else values.isel(polarization=0)
    return xr.Dataset(merged, attrs=result.attrs).assign_coords(
        {k: v for k, v in like.coords.items() if "antenna" in v.dims}
    )
