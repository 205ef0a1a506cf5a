"""The picture of an estimated channel."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sparsense.datasets.channels import as_channel
from sparsense.datasets.tones import as_tones
from sparsense.operators.checks import Array
from sparsense.operators.notices import held

from ..common.plotting import decibels, edges, new_figure
from .layout import symbol_axis, symbol_numbers

RANGE_DB = 40
# Symbols with pilots that get a line.
MARKED = 30


def plot(result: xr.Dataset, title: str = "Channel estimate", pilots: xr.DataArray | None = None) -> Figure:
    """Draw the first channel of a result, its paths, and its first observed antenna beside the `pilots`.

    Examples
    --------
    >>> from sparsense.apps.mimo import estimate_channel
    >>> from sparsense.datasets import simulate_mimo
    >>> figure = plot(estimate_channel(simulate_mimo(8, 64, rng=0).pilots))
    """
    batch = dict.fromkeys(result.channel.dims[:-2], 0)
    if "active" in result:
        batch["user"] = int(result.active.isel(batch | {"user": slice(None)}).values.argmax())
        pilots = None  # they hold the sum over the users
    if (time := symbol_axis(result.channel)) is not None:
        batch[time] = int(
            result.observed.isel(batch | {time: slice(None)}).any(("antenna", "subcarrier")).values.argmax()
        )
    with held():
        tones = (
            result.frequency.values
            if "frequency" in result.coords
            else as_tones(result.channel, None, None).offsets
        )
        given = None if pilots is None else as_channel(pilots).values[tuple(batch.values())]
    order = np.argsort(tones)
    result = result.isel(subcarrier=order)
    one = result.isel(batch)
    one = one.isel(polarization=0) if "polarization" in one.dims else one
    where = ", ".join(f"{name} {index}" for name, index in batch.items())
    figure = new_figure(result, f"{title} ({where})" if where else title, 13, 8)
    panels = figure.subplot_mosaic("ap;cc" if time is None else "ap;ct", height_ratios=[3, 2])
    channel = one.channel.values
    across, label = (tones[order] - tones.min()).astype(float), "subcarrier"
    if "frequency" in one.coords:
        across, label = one.frequency.values / 1e6, "frequency offset (MHz)"
    level = decibels(channel)
    top = level.max()
    borders = np.r_[edges(across)[0], (across[1:] + across[:-1]) / 2, edges(across)[1]]
    image = panels["a"].pcolormesh(
        borders, np.arange(len(channel) + 1) - 0.5, level, vmin=top - RANGE_DB, vmax=top, rasterized=True
    )
    panels["a"].invert_yaxis()
    figure.colorbar(image, label="|channel| (dB)")
    panels["a"].set(title="Channel", xlabel=label, ylabel="antenna")
    panels["a"].locator_params(axis="y", integer=True, min_n_ticks=1)

    paths = one[["delay", "angle", "gain"]].isel(path=np.flatnonzero(one.gain.notnull())[::-1])
    seconds = one.delay.attrs["units"] == "s"
    delay, power = paths.delay.values * (1e9 if seconds else 1), decibels(paths.gain.values)
    if one.shared_delays or len(power) == 0:
        panels["p"].stem(delay, power, bottom=power.min() - 5, basefmt=" ") if len(power) else None
        panels["p"].set(title=f"{len(power)} delays shared by the antennas", ylabel="power (dB)")
    else:
        size = 4 + 3 * np.clip(power - power.max() + RANGE_DB, 0, None)
        dots = panels["p"].scatter(
            delay, paths.angle, size, power, vmin=power.max() - RANGE_DB, vmax=power.max()
        )
        figure.colorbar(dots, label="power (dB)")
        panels["p"].set(title=f"{len(power)} path(s)", ylabel="angle (degrees)", ylim=(-90, 90))
    panels["p"].set_xlabel("delay (ns)" if seconds else "delay (samples)")

    antenna = int(one.observed.values.any(axis=1).argmax())
    _draw_antenna(
        panels["c"], one.isel(antenna=antenna), across, None if given is None else given[antenna, order]
    )
    panels["c"].set(
        title=f"Antenna {antenna}" + "; dots are pilots" * (given is not None),
        xlabel=label,
        xlim=edges(across),
    )
    if time is not None:
        tone = int(np.flatnonzero(one.observed[antenna]).take(int(one.observed[antenna].sum()) // 2))
        course = result.isel(batch | {time: slice(None), "antenna": antenna, "subcarrier": tone})
        _draw_antenna(panels["t"], course, symbol_numbers(result.channel), None)
        for symbol in symbol_numbers(result.channel)[course.observed.values][:MARKED]:
            panels["t"].axvline(symbol, color="0.7", linestyle=":", zorder=0)
        panels["t"].set(title="Over time, in mid-band; dotted where pilots are", xlabel="symbol")
    return figure


def _draw_antenna(axes: Axes, line: xr.Dataset, across: Array, pilots: Array | None) -> None:
    """The channel along one axis, with two standard deviations of its error, and the pilots in use."""
    channel, used = line.channel.values, line.observed.values
    aside = line.set_aside.values & used if "set_aside" in line else np.zeros_like(used)
    for part, name, colour in ((np.real, "real", "C0"), (np.imag, "imaginary", "C1")):
        axes.plot(across, part(channel), colour, label=f"{name} part")
        if pilots is not None:
            axes.plot(across[used & ~aside], part(pilots[used & ~aside]), colour + ".")
    if "error_variance" in line:
        width = np.sqrt(2 * line.error_variance.values)
        for part, colour in ((np.real, "C0"), (np.imag, "C1")):
            axes.fill_between(
                across, part(channel) - width, part(channel) + width, color=colour, alpha=0.2, lw=0
            )
    if aside.any():
        bottom = np.full(aside.sum(), 0.02)
        axes.plot(across[aside], bottom, "kx", ms=4, transform=axes.get_xaxis_transform(), label="set aside")
    axes.margins(y=0.2)
    axes.legend(ncols=3, loc="upper center")
