"""The picture of a detection."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import expit

from ..plotting import new_figure
from .detection import roc


def _expected_roc(score: Any, active: Any) -> tuple[Any, Any]:
    """The curve that the scores themselves predict, read as log odds at the share found active."""
    share = np.clip(active.mean(), 0.5 / len(active), 1 - 0.5 / len(active))
    chance = expit(np.sort(score)[::-1] + np.log(share / (1 - share)))
    return np.cumsum(1 - chance) / max(np.sum(1 - chance), 1e-300), 1 - np.cumsum(chance) / max(
        chance.sum(), 1e-300
    )


def plot(result: xr.Dataset, title: str = "Activity detection", truth: Any = None) -> Figure:
    """Draw the scores, the impulse responses, and the ROC: measured if the `truth` is given, else expected.

    Examples
    --------
    >>> from sparsense.apps.mmtc import detect_activity
    >>> figure = plot(detect_activity([0.0, 1.0, 0.0], np.eye(3), active=1), truth=[False, True, False])
    """
    score, active = result.score.values, result.active.values
    figure = new_figure(f"{title}: {active.sum()} of {len(active)} users active", 13, 8)
    panels = figure.subplot_mosaic("ss;hr")
    for mask, style, name in ((~active, "0.6", "idle"), (active, "C3", "active")):
        panels["s"].plot(np.flatnonzero(mask), score[mask], ".", color=style, label=name)
    if truth is not None:
        true = np.ravel(truth).astype(bool)
        panels["s"].plot(
            np.flatnonzero(true), score[true], "o", color="C0", fillstyle="none", label="truly active"
        )
    if "threshold" in result.attrs:
        name = f"threshold for {result.attrs['false_alarm']:g} false alarms"
        panels["s"].axhline(result.attrs["threshold"], color="k", linestyle="--", linewidth=1, label=name)
    pursuit = result.attrs["method"] in ("htp", "hihtp")
    panels["s"].set(title="Scores", xlabel="user", ylabel="energy" if pursuit else "log-likelihood ratio")
    panels["s"].set_yscale("linear" if pursuit else "asinh")
    panels["s"].legend(loc="upper left", bbox_to_anchor=(1, 1))

    response = result.impulse_response.values[active]
    panels["h"].set(title="Impulse responses", xlabel="tap", ylabel="active user")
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
        panels["r"].step(curve.false_alarm, 1 - curve.missed, where="post", label="measured")
    if not pursuit:
        alarms, missed = _expected_roc(score, active)
        panels["r"].plot(alarms, 1 - missed, "--", label="expected from the scores")
    panels["r"].set_xscale("symlog", linthresh=1e-3)
    panels["r"].set(
        title="ROC", xlabel="false-alarm rate", ylabel="detection rate", xlim=(0, 1), ylim=(0, 1.03)
    )
    if panels["r"].lines:
        panels["r"].legend(loc="lower right")
    return figure
