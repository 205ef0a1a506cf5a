"""The picture of an estimated channel."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..common.plotting import decibels, edges, new_figure

RANGE_DB = 40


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
    one = result.isel(batch)
    where = ", ".join(f"{name} {index}" for name, index in batch.items())
    figure = new_figure(result, f"{title} ({where})" if where else title, 13, 8)
    panels = figure.subplot_mosaic("ap;cc", height_ratios=[3, 2])
    channel = one.channel.values
    across, label = np.arange(channel.shape[1], dtype=float), "subcarrier"
    if "frequency" in one.coords:
        across, label = one.frequency.values / 1e6, "frequency offset (MHz)"
    level = decibels(channel)
    extent = (*edges(across), len(channel) - 0.5, -0.5)
    image = panels["a"].imshow(
        level, aspect="auto", extent=extent, vmin=level.max() - RANGE_DB, vmax=level.max()
    )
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
        panels["p"].set(title=f"{len(power)} paths", ylabel="angle (degrees)", ylim=(-90, 90))
    panels["p"].set_xlabel("delay (ns)" if seconds else "delay (samples)")

    antenna = int(one.observed.values.any(axis=1).argmax())
    given = None if pilots is None else pilots.values.reshape(-1, *channel.shape)[0, antenna]
    for part, name, colour in ((np.real, "real", "C0"), (np.imag, "imaginary", "C1")):
        panels["c"].plot(across, part(channel[antenna]), colour, label=f"{name} part")
        if given is not None:
            panels["c"].plot(
                across, np.where(np.isnan(given), np.nan, part(given)), colour + ".", label="pilots"
            )
    panels["c"].set(title=f"Antenna {antenna}", xlabel=label, xlim=edges(across))
    panels["c"].legend(ncols=4)
    return figure
