"""The picture of a detection."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..common.plotting import new_figure
from ..common.sheets import draws_stacks
from .detection import roc


@draws_stacks("active", 1)
def plot(result: xr.Dataset, title: str = "Activity detection", truth: Any = None) -> Figure:
    """Draw the scores, the impulse responses, and the ROC, or without the `truth` an operating curve.

    Examples
    --------
    >>> from sparsense.apps.mmtc import detect_activity
    >>> figure = plot(detect_activity([0.0, 1.0, 0.0], np.eye(3), active=1), truth=[False, True, False])
    """
    score, active = result.score.values, result.active.values
    figure = new_figure(result, f"{title}: {active.sum()} of {len(active)} active", 13, 8)
    panels = figure.subplot_mosaic("ss;hr")
    for mask, style, name in ((~active, "0.6", "idle"), (active, "C3", "active")):
        panels["s"].plot(np.flatnonzero(mask), score[mask], ".", color=style, label=name)
    if truth is not None:
        true = np.ravel(truth).astype(bool)
        panels["s"].plot(
            np.flatnonzero(true), score[true], "o", color="C0", fillstyle="none", label="truly active"
        )
    if "threshold" in result.attrs:
        name = f"threshold for {result.attrs['false_alarm']:.2g} false alarms"
        panels["s"].axhline(result.attrs["threshold"], color="k", linestyle="--", linewidth=1, label=name)
    pursuit = result.attrs["method"] in ("htp", "hihtp")
    meaning = "-ln p" if "power" in result else "log-likelihood ratio"
    who = "preamble" if "root_index" in result.attrs else "user"
    panels["s"].set(title="Scores", xlabel=who, ylabel="energy" if pursuit else meaning)
    panels["s"].set_yscale("linear" if pursuit else "symlog")
    panels["s"].margins(y=0.1)
    panels["s"].autoscale_view()
    panels["s"].legend(loc="upper left", bbox_to_anchor=(1, 1))

    response = result.impulse_response.values[active]
    panels["h"].set(title="Impulse responses", xlabel="tap", ylabel=f"active {who}")
    if len(response):
        size = np.sqrt(np.mean(np.abs(response.reshape(*response.shape[:2], -1)) ** 2, axis=2))
        figure.colorbar(
            panels["h"].imshow(size, aspect="auto", vmin=0, interpolation="nearest"), label="magnitude"
        )
        rows = np.arange(0, len(size), -(-len(size) // 16))
        panels["h"].set_yticks(rows, np.flatnonzero(active)[rows].astype(str))
        panels["h"].locator_params(axis="x", integer=True, min_n_ticks=1)

    if truth is not None:
        curve = roc(score, truth)
        panels["r"].step(curve.false_alarm, 1 - curve.missed, where="post")
        panels["r"].set_xscale("symlog", linthresh=1e-3)
        panels["r"].set(title="ROC", ylabel="detection rate", xlim=(0, 1), ylim=(0, 1.03))
    elif not pursuit:
        rates = np.geomspace(1e-9, 0.1, 200)
        declared = np.searchsorted(np.sort(result.p_value), rates, "right")
        panels["r"].semilogx(rates, declared, label="declared active")
        panels["r"].semilogx(rates, rates * np.sum(~active), "--", label="false ones expected")
        panels["r"].set(title="Operating curve", ylabel="users")
        panels["r"].legend()
    panels["r"].set(xlabel="false-alarm rate", visible=bool(panels["r"].lines))
    return figure
