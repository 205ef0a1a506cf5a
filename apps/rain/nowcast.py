"""The rain to come at each gauge: the last readings, carried on by the regional motion."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import concern
from sparsense.recovery.kriging import stencils

from .motion import MEMORY, Evidence, Flow, variograms
from .network import Network
from .sites import LIGHT, Sites
from .velocities import SURE, agree, likeliest

# Beyond so many hours, extrapolation knows no more than the climate does.
LONGEST_HOURS = 6
# Rain has arrived when so many mm/h are expected. Kriging smears a trace of rain far ahead of it.
ARRIVED = 0.5
# The sites that are candidates for each prediction, around where the rain is now.
UPSTREAM = 16
# The motion at a gauge is that of so many of the nearest gauges with recent rain.
STEERING = 4


def lead_steps(nowcast: str | float, seconds: float) -> int:
    """The steps of `seconds` that cover the period `nowcast`."""
    try:
        unitless = isinstance(nowcast, str) and not any(letter.isalpha() for letter in nowcast)
        length = pd.Timedelta(nowcast, "s") if isinstance(nowcast, int | float) else pd.Timedelta(nowcast)
        hours = 0.0 if unitless else length / pd.Timedelta("1h")
    except (ValueError, TypeError, OverflowError):
        hours = 0.0
    if not 0 < hours <= LONGEST_HOURS:
        raise InputError(
            f"nowcast is {nowcast!r}; pass a period of up to {LONGEST_HOURS}h, such as 30min or 1h"
        )
    if seconds > LONGEST_HOURS * 3600:
        raise InputError(
            f"a step of {seconds / 3600:g} h is too long for a nowcast; pass hourly or finer readings"
        )
    return max(1, int(np.ceil(hours * 3600 / seconds - 1e-9)))


def _latest_motion(
    points: Array, network: Network, evidence: Evidence, flow: Flow, seconds: float
) -> tuple[Array, float]:
    """The velocity (station, 2) of the latest rain near each of `points`, and how surely that is right."""
    recent = flow.region[:, -max(1, int(MEMORY // seconds)) :]
    latest = recent[np.arange(len(recent)), recent.shape[1] - 1 - (recent[:, ::-1] >= 0).argmax(axis=1)]
    rainy = np.flatnonzero(latest >= 0)
    if len(rainy) == 0:
        return np.zeros((len(points), 2)), 0.0
    velocity = likeliest(flow.chances[latest[rainy]], evidence.velocities)
    sure = np.sum(flow.chances[latest[rainy]] * agree(velocity, evidence.velocities), axis=1)
    nearest = KDTree(network.points[rainy]).query(points, [*range(1, min(STEERING, len(rainy)) + 1)])[1]
    return velocity[nearest].mean(axis=1), float(sure.mean())


def _extrapolate(network: Network, sites: Sites, velocity: Array, leads: Array) -> tuple[Array, Array]:
    """mm/h (station, lead) at `leads` seconds, and whether that rain is over the network now."""
    model, grid = variograms(sites)[0], sites.network
    recent = np.log1p(sites.rate[:, : -model.lags - 2 : -1] / LIGHT)
    model = model._replace(lags=recent.shape[1] - 1)
    shifts = network.in_space(np.arange(len(velocity)), velocity)[:, None] * leads[:, None]
    wanted = [*range(1, min(UPSTREAM, len(recent)) + 1)]
    distance, upstream = grid.tree.query(network.points[:, None] - shifts, wanted)
    expected = np.zeros(upstream.shape[:2])
    for station, found in enumerate(upstream):
        others = np.unique(found)
        offsets = (grid.points[others] - network.points[station]) @ network.axes[station].T
        steady = np.tile(velocity[station] * sites.seconds, (len(leads), 1))
        site, lag, weight = stencils(offsets, steady, leads / sites.seconds, model)
        expected[station] = np.sum(weight * recent[others[site], lag], axis=1)
    return LIGHT * np.expm1(np.maximum(expected, 0)), distance[..., 0] <= 1.5 * grid.spacing


def make_nowcast(
    points: Array,
    network: Network,
    sites: Sites,
    evidence: Evidence,
    flow: Flow,
    leads: Array,
    seconds: float,
) -> tuple[Array, Array]:
    """mm/h (station, lead) in the steps that end `leads` seconds on, and whether that rain is seen now.

    The stations are at `points`. The `flow` is known at those of `network`, in steps of `seconds`.
    """
    velocity, sure = _latest_motion(points, network, evidence, flow, seconds)
    if 2 * sites.known[:, -1].sum() < sites.known.sum(axis=0).max():
        concern(
            "most gauges have not reported the last step, so the nowcast misses rain; pass an earlier --end"
        )
    if sure < SURE / 2 and sites.rate[:, -1].max() >= ARRIVED:
        concern("the latest rain has no clear motion, so the nowcast says little; check it against radar")
    # A site's step may be longer than the gauges', and its middle then lies further back.
    return _extrapolate(Network(points), sites, velocity, leads + (sites.seconds - leads[0]) / 2)


def labelled(rate: Array, seen: Array, leads: Array, now: np.datetime64) -> xr.Dataset:
    """The nowcast's variables, from `rate` and `seen` (station, lead)."""
    step, raining = float(leads[0]), rate >= ARRIVED
    wait = (raining.argmax(axis=1) * step).astype("timedelta64[s]")
    never = np.datetime64("NaT", "ns")
    return xr.Dataset(
        {
            "nowcast": (("station", "lead"), (rate * step / 3600).astype(np.float32), {"units": "mm"}),
            "nowcast_amount": ("station", rate.sum(axis=1) * step / 3600, {"units": "mm"}),
            "arrival": ("station", np.where(raining.any(axis=1), now + wait, never)),
            "horizon": ("station", np.cumprod(seen, axis=1).sum(axis=1) * step, {"units": "s"}),
        },
        {"lead": ("lead", leads, {"units": "s"})},
    )
