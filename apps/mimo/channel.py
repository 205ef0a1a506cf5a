"""`estimate_channel`: from pilots to the whole channel and its paths."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.channels import as_channel
from sparsense.datasets.results import stamp
from sparsense.operators.checks import (
    Array,
    InputError,
    as_array,
    as_choice,
    as_count,
    as_finite,
    as_positive,
    as_shape,
)
from sparsense.recovery.runtime import in_threads, one_blas_thread

from ..common.stacks import stackable
from ..common.verdicts import judged
from .estimators import Estimate, estimate_off_grid, estimate_on_grid
from .pattern import Pattern

METHODS = ("auto", "hihtp", "hiiht")


@dataclass(frozen=True)
class Link:
    """The array and the subcarriers, in physical units."""

    array_shape: tuple[int, ...]
    antenna_spacing: float  # wavelengths
    delay_per_radian: float  # of phase step between subcarriers; seconds, or samples
    spacing: float | None
    earliest: float | None  # as a phase step


def _link(
    pilots: xr.DataArray, spacing: Any, array_shape: Any, antenna_spacing: float, min_delay: Any
) -> Link:
    antennas, size = pilots.shape[-2:]
    spacing = pilots.attrs.get("subcarrier_spacing") if spacing is None else spacing
    spacing = None if spacing is None else as_positive(spacing, "subcarrier_spacing")
    array_shape = pilots.attrs.get("array_shape", antennas) if array_shape is None else array_shape
    shape = as_shape(array_shape, "array_shape")
    if math.prod(shape) != antennas or len(shape) > 2:
        raise InputError(f"array_shape is {shape}, but there are {antennas} antennas; pass (rows, columns)")
    unit = (size if spacing is None else 1 / spacing) / (2 * np.pi)
    earliest = None if min_delay is None else as_finite(min_delay, "min_delay") / unit
    if earliest is not None and abs(earliest) > 2 * np.pi:
        raise InputError(
            f"min_delay is {min_delay:g}, beyond one symbol; pass seconds with a spacing, else samples"
        )
    return Link(shape, as_positive(antenna_spacing, "antenna_spacing"), unit, spacing, earliest)


def _thinned(pilots: xr.DataArray, every: int) -> xr.DataArray:
    """`pilots` on each `every`-th subcarrier alone."""
    if as_count(every, "every") == 1:
        return pilots
    return pilots.copy(data=np.where(np.arange(pilots.shape[-1]) % every == 0, pilots, np.nan))


def _power(values: Array) -> Array:
    """The mean square over each channel's entries that are not NaN; NaN where there are none."""
    count = np.sum(~np.isnan(values), axis=(-2, -1))
    total = np.nansum(np.square(np.abs(values), dtype=float), axis=(-2, -1))
    return total / np.where(count > 0, count, np.nan)


def _held_out_error(channel: Array, given: Array, used: Array) -> Array:
    """The squared error at the pilots that were not `used`, over their power."""
    held = np.where(np.isnan(used), given, np.nan)
    power = _power(held)
    return _power(channel - held) / np.where(power > 0, power, np.nan)


def _estimate_each(
    pilots: xr.DataArray, link: Link, estimator: Callable[[Pattern, Array], list[Estimate]], progress: Any
) -> list[Estimate]:
    stack = pilots.values.reshape(-1, *pilots.shape[-2:])
    if not (seen := ~np.isnan(stack).all(axis=(1, 2))).all():
        where = tuple(map(int, np.unravel_index(np.argmin(seen), pilots.shape[:-2])))
        raise InputError(
            f"pilots{list(where) or ''} has no observed pilot; the last two axes of shape "
            f"{pilots.shape} are taken "
            "as (antenna, subcarrier), so check their order (--axes)"
        )

    def estimate(index: int) -> list[Estimate]:
        grid = stack[index]
        observed = ~np.isnan(grid)
        if (lit := observed & (grid != 0)).any():  # guard bands and gaps are often saved as zeros
            observed = observed & lit.any(axis=0) & lit.any(axis=1)[:, None]
        pattern = Pattern(observed, link.array_shape)
        values = np.where(pattern.mask, grid[np.ix_(pattern.antennas, pattern.tones)], 0).astype(complex)
        scale = float(np.abs(values).max())
        found = estimator(pattern, values / (scale or 1))
        if progress:
            progress((index + 1) / len(stack))
        return [
            e._replace(channel=e.channel * scale, noise=e.noise * scale**2, gains=e.gains * scale)
            for e in found
        ]

    with one_blas_thread():
        return [one for several in in_threads(estimate, range(len(stack))) for one in several]


def _angles(phases: Array, link: Link) -> dict[str, Array]:
    """Directions in degrees, for columns along y and rows along z."""
    cosines = ((phases + np.pi) % (2 * np.pi) - np.pi) / (2 * np.pi * link.antenna_spacing)
    if len(link.array_shape) == 1:
        return {"angle": np.degrees(np.arcsin(cosines[..., 0].clip(-1, 1)))}
    elevation = np.arcsin(cosines[..., 0].clip(-1, 1))
    azimuth = np.arcsin((cosines[..., 1] / np.cos(elevation)).clip(-1, 1))
    return {"angle": np.degrees(azimuth), "elevation": np.degrees(elevation)}


def _as_dataset(estimates: Sequence[Estimate], like: xr.DataArray, link: Link, method: str) -> xr.Dataset:
    batch, shape = like.dims[:-2], like.shape[:-2]
    dtype, most = np.result_type(like.dtype, np.complex64), max(len(e.gains) for e in estimates)
    real = np.finfo(dtype).dtype
    parameters = np.full((len(estimates), most, 1 + len(link.array_shape)), np.nan)
    gains = np.full((len(estimates), most), np.nan, dtype)
    for i, e in enumerate(estimates):
        order = np.argsort(-np.abs(e.gains), kind="stable")
        parameters[i, : len(order)], gains[i, : len(order)] = e.parameters[order], e.gains[order]
    paths = {
        "delay": (parameters[..., 0] * link.delay_per_radian, "samples" if link.spacing is None else "s"),
        **{name: (angles, "degree") for name, angles in _angles(parameters[..., 1:], link).items()},
        "gain": (gains, "1"),
    }
    result = xr.Dataset(
        {
            "channel": (
                like.dims,
                np.array([e.channel for e in estimates], dtype).reshape(like.shape),
                {"units": "1"},
            ),
            "noise_variance": (
                batch,
                np.array([e.noise for e in estimates], real).reshape(shape),
                {"units": "1"},
            ),
            "pilot_power": (batch, _power(like.values), {"units": "1"}),
            "shared_delays": (batch, np.reshape([not e.by_paths for e in estimates], shape)),
            **{
                k: ((*batch, "path"), v.reshape(*shape, most), {"units": units})
                for k, (v, units) in paths.items()
            },
        },
        like.coords,
    )
    if link.spacing is not None:
        offsets = np.arange(like.shape[-1]) - like.shape[-1] // 2
        result.coords["frequency"] = ("subcarrier", offsets * link.spacing, {"units": "Hz"})
    return stamp(
        result,
        "mimo",
        method=method,
        subcarrier_spacing=link.spacing,
        array_shape=list(link.array_shape),
        antenna_spacing=link.antenna_spacing,
    )


@stackable(("drop",), 2, only_lazy=True)
@judged
def estimate_channel(
    pilots: Any,
    *,
    subcarrier_spacing: float | None = None,
    array_shape: tuple[int, int] | None = None,
    antenna_spacing: float = 0.5,
    min_delay: float | None = None,
    method: str = "auto",
    oversampling: int = 2,
    paths: int | None = None,
    every: int = 1,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Estimate a wideband array channel, its paths and the noise, from pilots alone.

    Parameters
    ----------
    pilots : array or DataArray of shape (..., antenna, subcarrier)
        The received pilots over the sent ones, and NaN where there is none.
    subcarrier_spacing : float, optional
        In Hz. Without it, delays are in samples (1 / bandwidth).
    array_shape : (rows, columns), optional
        For a planar array, whose antennas are listed row by row.
    antenna_spacing : float
        In wavelengths.
    min_delay : float, optional
        The earliest path. A comb of pilots fixes delays only up to a period, which starts here.
    method : {"auto", "hihtp", "hiiht"}
        The last two are the estimator of Roth et al. on a DFT grid, with one delay for each direction.
    oversampling, paths : int
        For those two: how fine the grid is, and the number of paths (by default from the data).
    every : int
        Use each such subcarrier alone. The variable `held_out_error` is then the squared error at
        the other pilots, over their power.
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        `channel` like `pilots`; `noise_variance`, `pilot_power` and `shared_delays` for each channel;
        and along `path`, strongest first and padded with NaN, `delay`, `angle` (degrees from broadside;
        for a planar array also `elevation`) and `gain` (at the first antenna and the middle subcarrier).

    Examples
    --------
    >>> pilots = np.full((16, 64), np.nan, complex)
    >>> pilots[:, ::4] = np.exp(1j * np.pi * (0.5 * np.arange(16)[:, None] - 0.1 * np.arange(0, 64, 4)))
    >>> result = estimate_channel(pilots)
    >>> result.delay.values.round(6), result.angle.values.round(6)
    (array([3.2]), array([30.]))
    """
    method, given = as_choice(method, "method", METHODS), as_channel(pilots)
    grid = _thinned(given, every)
    link = _link(grid, subcarrier_spacing, array_shape, antenna_spacing, min_delay)
    if method == "auto" and paths is not None:
        raise InputError("paths belongs to the methods 'hihtp' and 'hiiht'; 'auto' finds their number itself")
    finer = as_count(oversampling, "oversampling")

    def estimator(pattern: Pattern, values: Array) -> list[Estimate]:
        if not values.any():
            nothing = np.zeros((0, 1 + len(link.array_shape)))
            return [Estimate(np.zeros(grid.shape[-2:]), 0.0, nothing, np.zeros(0), True)]
        if method == "auto":
            return [estimate_off_grid(pattern, values, link.earliest)]
        return estimate_on_grid(pattern, values, link.earliest, method, finer, (1, paths, 1))

    result = _as_dataset(_estimate_each(grid, link, estimator, progress), grid, link, method)
    if every > 1:
        error = _held_out_error(result.channel.values, given.values, grid.values)
        result["held_out_error"] = (grid.dims[:-2], error, {"units": "1"})
    return result.assign(observed=(grid.dims, ~np.isnan(grid.values)))


@stackable(("drop",), 2, only_lazy=True)
@judged
def estimate_user_channels(
    received: Any,
    user_pilots: Any,
    taps: int,
    *,
    active: int | None = None,
    paths: int | None = None,
    subcarrier_spacing: float | None = None,
    array_shape: tuple[int, int] | None = None,
    antenna_spacing: float = 0.5,
    method: str = "hihtp",
    oversampling: int = 2,
    every: int = 1,
) -> xr.Dataset:
    """Find which of several users sent their pilots, and their channels (three-level HiHTP).

    Parameters
    ----------
    received : array or DataArray of shape (..., antenna, subcarrier)
        The sum over users of channel times pilot, and NaN where not observed.
    user_pilots : array of shape (subcarrier, user)
    taps : int
        Delays lie between 0 and this many samples.
    active, paths : int, optional
        The number of active users, and of paths of each; by default from the data.
    method : {"hihtp", "hiiht", "auto"}
        The engine's method. The other arguments are those of `estimate_channel`.

    Returns
    -------
    xarray.Dataset
        As from `estimate_channel`, with a dimension `user`, and `active`.

    Examples
    --------
    >>> codes = np.exp(2j * np.pi * np.random.default_rng(0).random((32, 3)))
    >>> estimate_user_channels(np.ones((4, 1)) * codes[:, 1], codes, taps=4).active.values
    array([False,  True, False])
    """
    method, grid = as_choice(method, "method", METHODS), _thinned(as_channel(received, "received"), every)
    link = _link(grid, subcarrier_spacing, array_shape, antenna_spacing, None)
    codes = np.nan_to_num(as_array(user_pilots, "user_pilots", ndim=2, allow_nan=True))
    if len(codes) != grid.shape[-1]:
        raise InputError(f"user_pilots has shape {codes.shape}; pass ({grid.shape[-1]} subcarriers, users)")
    finer, length = as_count(oversampling, "oversampling"), as_count(taps, "taps")

    def estimator(pattern: Pattern, values: Array) -> list[Estimate]:
        return estimate_on_grid(pattern, values, None, method, finer, (active, paths, 1), codes, length)

    like = grid.expand_dims(user=codes.shape[1], axis=grid.ndim - 2)
    result = _as_dataset(_estimate_each(grid, link, estimator, None), like, link, method)
    return result.assign(active=result.gain.notnull().any("path"), observed=grid.notnull())
