"""`estimate_channel`: from pilots to the whole channel and its paths."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.channels import PORTS, SYMBOLS, as_channel
from sparsense.operators.checks import InputError, as_array, as_choice, as_count
from sparsense.operators.notices import assume, concern
from sparsense.recovery.runtime import one_blas_thread

from ..common.stacks import stackable
from ..common.verdicts import judged
from .batch import TOGETHER, Batch, Channel, blind, check_pilots, junk_only, observed
from .check import judge, judge_held_out
from .estimate import Estimate, without_paths
from .layout import MAX_SYMBOLS, Layout, Link, link_of, polarized, symbol_axis, unpolarized, with_future
from .linear import interpolate
from .on_grid import estimate_on_grid
from .results import as_dataset, mean_power

METHODS = ("auto", "hihtp", "hiiht")


def _thinned(pilots: xr.DataArray, link: Link, every: int) -> xr.DataArray:
    """`pilots` on each `every`-th subcarrier alone, counted from the lowest."""
    if as_count(every, "every") == 1:
        return pilots
    rank = np.argsort(np.argsort(link.tones.offsets))
    return pilots.copy(data=np.where(rank % every == 0, pilots, np.nan))


def _check_phases(pilots: xr.DataArray) -> None:
    values = pilots.values[~np.isnan(pilots.values)]
    if (
        len(values)
        and not values.imag.any()
        and (values[values != 0] != values[np.argmax(values != 0)]).any()
    ):
        concern(
            "the pilots are real numbers, as magnitudes are, and without phases there are no delays or "
            "angles "
            "to find; pass complex CSI"
        )


def _linear(channel: Channel) -> list[Estimate]:
    return [without_paths(channel.pattern, interpolate(channel.pattern, channel.values), np.nan)]


def _needs_time(pilots: xr.DataArray) -> bool:
    """Whether there is an axis of symbols, some of which have no pilots."""
    if symbol_axis(pilots) is None or not np.isnan(pilots.values).all(axis=(-2, -1)).any():
        return False
    if (span := Layout.of(pilots, False, True).times[-1] + 1) > MAX_SYMBOLS:
        raise InputError(
            f"the symbols span {span}, above the limit of {MAX_SYMBOLS}; pass a slot or a frame at a time"
        )
    return True


def _checked(layout: Layout, link: Link) -> Batch:
    check_pilots(layout)
    return Batch(layout, link)


def _arranged(pilots: xr.DataArray, link: Link) -> Batch:
    """The batch for the default method: with ports and symbols together, unless the data speak against it."""
    needed = _needs_time(pilots)
    symbols = Layout.of(pilots, True, True).times[-1] < MAX_SYMBOLS
    batch = _checked(Layout.of(pilots, True, needed or symbols), link).with_tones_in_order()
    if len(batch.layout.times) > 1 and not needed:
        apart = Batch(Layout.of(pilots, False, False), batch.link)
        if batch.is_worse(apart, 1 / TOGETHER):
            assume("the symbols have too little in common, and were estimated one by one")
            batch, symbols = Batch(Layout.of(pilots, True, False), batch.link), False
    if batch.layout.ports > 1:
        apart = Batch(Layout.of(pilots, False, needed or symbols), batch.link)
        if batch.is_worse(apart, TOGETHER):
            assume("the ports do not share their paths, and were estimated one by one")
            return apart
    return batch


def _held_out(result: xr.Dataset, given: xr.DataArray, batch: Batch) -> xr.Dataset:
    """Add the squared errors at the real tones that were not used, over their power."""
    like = batch.layout.like
    values = given.transpose(*like.dims).values
    real = observed(values)
    if "set_aside" in result:  # junk among the unused tones shows only beside all the others
        whole = Batch(replace(batch.layout, like=like.copy(data=values)), batch.link)
        aside = [e.repairs.aside for e in whole.run(junk_only) if e.repairs is not None]
        real &= ~np.repeat(aside, real[..., 0, 0].size // len(aside), axis=0).reshape(*like.shape[:-2], 1, -1)
    held = np.where(real & np.isnan(like.values), values, np.nan)
    power = mean_power(held)
    plain = np.reshape([e.channel for e in Batch(batch.layout, batch.link).run(_linear)], like.shape)
    for name, channel in {"held_out_error": result.channel.values, "held_out_error_linear": plain}.items():
        error = mean_power(channel - held) / np.where(power > 0, power, np.nan)
        result[name] = (like.dims[:-2], error, {"units": "1"})
    if "error_variance" in result:
        deviation = np.sqrt((result.error_variance + result.noise_variance).values)
        expected = mean_power(np.where(np.isnan(held), np.nan, deviation)) / np.where(
            power > 0, power, np.nan
        )
        judge_held_out(result.held_out_error.values, expected)
    return result


@stackable(("drop",), 2, only_lazy=True, joint=(*SYMBOLS, *PORTS))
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
    subcarriers: Any = None,
    polarizations: int = 1,
    symbol_duration: float | None = None,
    predict: int = 0,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Estimate a wideband array channel, its paths and the noise, from pilots alone.

    Parameters
    ----------
    pilots : array or DataArray of shape (..., antenna, subcarrier)
        The received pilots over the sent ones, and NaN where there is none. Along an axis named
        `symbol`, pilots may lie in any symbols. Along axes named `port`, `tx` or `polarization`, the
        channels share their paths. All other axes hold independent channels.
    subcarrier_spacing : float, optional
        In Hz. Without it, delays are in samples (1 / bandwidth).
    array_shape : (rows, columns), optional
        For a planar array, whose antennas are listed row by row.
    antenna_spacing : float
        In wavelengths.
    min_delay : float, optional
        The earliest path. A comb of pilots fixes delays only up to a period, which starts here.
    method : {"auto", "linear", "hihtp", "hiiht"}
        "linear" interpolates with the mean delay removed. The last two are the estimator of Roth et al.
        on a DFT grid, with one delay for each direction.
    oversampling, paths : int
        For those two: how fine the grid is, and the number of paths (by default from the data).
    every : int
        Use each such subcarrier alone. The variable `held_out_error` is then the squared error at
        the other pilots, over their power, and `held_out_error_linear` that of linear interpolation.
    subcarriers : array, "fft" or text such as "-58:58:4", optional
        The index or the frequency of each column, in place of a coordinate of `pilots`.
    polarizations : {1, 2}
        With 2, the antennas are those of a dual-polarised panel, and `array_shape` that of one polarisation.
    symbol_duration : float, optional
        In seconds, with the cyclic prefix; by default that of LTE and NR.
    predict : int
        Append so many symbols.
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        `channel` like `pilots`; `noise_variance`, `pilot_power` and `shared_delays` for each channel;
        and along `path`, strongest first and padded with NaN, `delay`, `angle` (degrees from broadside;
        for a planar array also `elevation`) and `gain` (at the first antenna and the middle subcarrier),
        with `doppler` if there are symbols. The default method adds `error_variance` like `channel`,
        `antenna_gain`, and `set_aside` for the subcarriers that hold junk.

    Examples
    --------
    >>> pilots = np.full((16, 64), np.nan, complex)
    >>> pilots[:, ::4] = np.exp(1j * np.pi * (0.5 * np.arange(16)[:, None] - 0.1 * np.arange(0, 64, 4)))
    >>> result = estimate_channel(pilots)
    >>> result.delay.values.round(6), result.angle.values.round(6)
    (array([3.2]), array([30.]))
    """
    method, whole = as_choice(method, "method", (*METHODS, "linear")), as_channel(pilots)
    if method in ("auto", "linear") and paths is not None:
        raise InputError("paths belongs to the methods 'hihtp' and 'hiiht'; 'auto' finds their number itself")
    if polarizations not in (1, 2):
        raise InputError(f"polarizations is {polarizations!r}; pass 1 or 2")
    finer = as_count(oversampling, "oversampling")
    whole = with_future(whole, as_count(predict, "predict")) if predict else whole
    given, order = polarized(whole, array_shape) if polarizations == 2 else (whole, None)
    link = link_of(
        given, subcarrier_spacing, array_shape, antenna_spacing, min_delay, subcarriers, symbol_duration
    )
    grid = _thinned(given, link, every)
    _check_phases(grid)

    def on_grid(channel: Channel) -> list[Estimate]:
        pattern = channel.pattern
        if not channel.scale:
            return [without_paths(pattern, channel.values, 0.0)]
        return estimate_on_grid(
            pattern, pattern.at_pilots(channel.values), link.earliest, method, finer, (1, paths, 1)
        )

    with one_blas_thread():
        batch = (
            _arranged(grid, link)
            if method == "auto"
            else _checked(Layout.of(grid, False, _needs_time(grid)), link)
        )
        estimates = batch.run({"auto": blind, "linear": _linear}.get(method, on_grid), progress)
        result = as_dataset(estimates, batch.layout, batch.link, method)
        if every > 1:
            result = _held_out(result, given, batch)
    result.attrs["check"] = judge(
        estimates, np.asarray(~np.isnan(batch.stack).all(axis=(0, 1, 3))), batch.link.tones.offsets
    )
    result = result.assign(observed=(grid.dims, ~np.isnan(grid.values))).transpose(*grid.dims, ...)
    return result if order is None else unpolarized(result, order, whole)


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
    method, given = as_choice(method, "method", METHODS), as_channel(received, "received")
    link = link_of(given, subcarrier_spacing, array_shape, antenna_spacing)
    grid = _thinned(given, link, every)
    codes = np.nan_to_num(as_array(user_pilots, "user_pilots", ndim=2, allow_nan=True))
    if len(codes) != grid.shape[-1]:
        raise InputError(f"user_pilots has shape {codes.shape}; pass ({grid.shape[-1]} subcarriers, users)")
    finer, length = as_count(oversampling, "oversampling"), as_count(taps, "taps")

    def estimator(channel: Channel) -> list[Estimate]:
        pattern, values = channel.pattern, channel.pattern.at_pilots(channel.values)
        return estimate_on_grid(
            pattern, values, None, method, finer, (active, paths, 1), codes[channel.order], length
        )

    with one_blas_thread():
        estimates = _checked(Layout.of(grid, False, False), link).run(estimator)
    like = grid.expand_dims(user=codes.shape[1], axis=grid.ndim - 2)
    result = as_dataset(estimates, Layout.of(like, False, False), link, method)
    return result.assign(active=result.gain.notnull().any("path"), observed=grid.notnull())
