"""The picture of an inspection."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sparsense.recovery.echoes.wavelets import analytic

from ..common.plotting import clip_level, decibels, edges, new_figure, show_section

COLOURS = {
    "indication": "C3",
    "surface": "C2",
    "back wall": "C0",
    "back-wall repeat": "C9",
    "beyond back wall": "0.55",
}
NUMBERED = 25


def plot(result: xr.Dataset, title: str = "Ultrasonic inspection") -> Figure:
    """Draw the B-scan, its echoes by kind, the pulse and the wall thickness.

    Examples
    --------
    >>> from sparsense.apps.ndt import inspect
    >>> from sparsense.datasets import simulate_weld
    >>> figure = plot(inspect(simulate_weld(40, rng=0).data))
    """
    figure = new_figure(result, f"{title} ({result.attrs['mode']})", 15, 9)
    panels = figure.subplot_mosaic("abp;abt", width_ratios=[3, 3, 2])
    metric = result.position.attrs["units"] == "m"
    unit, label = (1e3, "position (mm)") if metric else (1, "trace")
    across, time = result.position.values * unit, result.time.values * 1e6
    data = (result.fit + result.residual).values
    limit = clip_level(data[:, round(result.attrs["ring_down"] / result.attrs["dt"]) :], 0.98)
    image = show_section(panels["a"], data, across, time, "B-scan", cmap="gray", vmin=-limit, vmax=limit)
    figure.colorbar(image, location="bottom", label="amplitude", pad=0.01)
    panels["a"].set(xlabel=label, ylabel="time of flight (\u00b5s)")

    echoes, event = panels["b"], result.event.values
    trace, sample = np.nonzero(event)
    level, kinds = (
        decibels(result.reflectivity.values[trace, sample]),
        result.kind.sel(indication=event[trace, sample]).values,
    )
    size = 2 + 0.5 * np.clip(level - level.max(initial=-np.inf) + 45, 0, None)
    for kind, colour in COLOURS.items():
        if (mine := kinds == kind).any():
            echoes.scatter(
                across[trace[mine]], time[sample[mine]], size[mine], colour, linewidths=0, label=kind
            )
    if result.attrs["ring_down"]:
        echoes.axhspan(
            time[0], time[0] + result.attrs["ring_down"] * 1e6, color="0.9", zorder=0, label="ring-down"
        )
    flaws = np.flatnonzero(result.kind.values == "indication")
    for i in flaws[np.argsort(-result.amplitude.values[flaws])[:NUMBERED]]:
        place = result.indication_position.values[i] * unit, result.time_of_flight.values[i] * 1e6
        echoes.annotate(
            str(result.indication.values[i]), place, (0, 5), textcoords="offset points", ha="center"
        )
    echoes.set(title="Echoes, sized by amplitude", xlabel=label, xlim=edges(across), ylim=edges(time)[::-1])
    if echoes.get_legend_handles_labels()[0]:
        echoes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=3)

    lag = result.lag.values * 1e6
    panels["p"].plot(lag, result.wavelet)
    panels["p"].plot(lag, np.abs(analytic(result.wavelet.values)), "0.6", linewidth=1)
    panels["p"].set(title=f"Pulse ({result.attrs['wavelet_source']})", xlabel="lag (\u00b5s)")
    thickness = result.thickness.values * 1e3
    panels["t"].plot(across, thickness, ".-")
    panels["t"].set(title="Wall thickness", xlabel=label, ylabel="mm", xlim=edges(across))
    if np.isfinite(thickness).any():
        panels["t"].set_ylim(np.nanmin(thickness) - 1, np.nanmax(thickness) + 1)
    else:
        reason = "no back wall found" if "velocity" in result.attrs else "needs the velocity"
        panels["t"].text(0.5, 0.5, reason, ha="center", transform=panels["t"].transAxes)
    return figure
