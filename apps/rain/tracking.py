"""`track`: from gauge readings to rain areas, their paths and their motion."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sparsense.datasets.rain.faults import screen_gauges
from sparsense.datasets.rain.gauges import cut_period, to_points
from sparsense.datasets.results import stamp
from sparsense.operators.checks import Array, InputError, as_positive

from ..common.stacks import stackable
from ..common.verdicts import judged
from .areas import Areas, follow_areas, tidy_areas
from .check import check_tracks, left_out_skill
from .motion import Evidence, Flow, regional_flow, weigh_velocities
from .network import Network
from .nowcast import labelled, lead_steps, make_nowcast
from .paths import Paths, find_paths
from .showers import false_rate, find_rain, support
from .sites import KM_H, Sites, as_sites, block_of, in_blocks, spread_tips
from .velocities import Motion, measure, tile_shares, track_chances

# Radar shows rain at 100 km/h and more, and a motion has to lie well inside the limit to be measured.
MAX_SPEED = 150 * KM_H
# Less than this many mm in a step is dew or drift; the finest common bucket tips at 0.1.
THRESHOLD = 0.05
# Shorter steps are joined to so many seconds, since in them light rain seldom tips a bucket.
SHORTEST_STEP = 300.0


class Analysis(NamedTuple):
    """What is found in the readings, on steps of `seconds`."""

    seconds: float
    rate: Array  # mm/h (station, time)
    sites: Sites
    evidence: Evidence
    flow: Flow
    areas: Areas


def _rates(amount: Array, step: float, joined: int) -> Array:
    """mm/h over `joined` steps, from the mm in each `step` of seconds."""
    sums, counts = in_blocks(amount, joined)
    return np.where(counts > 0, sums / np.maximum(counts, 1) * (3600 / step), np.nan)


def _analyse(
    network: Network,
    rate: Array,
    seconds: float,
    max_speed: float,
    weighted: bool,
    progress: Callable[[float], None],
) -> Analysis:
    """Find the rain, measure its motion, find the rain again along that motion, and link it."""
    known, wet, dry = ~np.isnan(rate), rate > 0, rate == 0
    rate = spread_tips(rate, seconds)
    raining = rate > 0
    strength = np.minimum(np.sqrt(rate / np.median(rate[wet])), 2) if weighted and wet.any() else 1
    signal = np.where(known, raining * strength, np.nan).astype(np.float32)
    supported = support(network, raining, known)
    false = false_rate(raining, known, supported)
    rain = find_rain(signal, supported, false)
    sites = as_sites(network, rate, seconds)
    evidence = weigh_velocities(sites, rain, max_speed, lambda share: progress(0.1 + 0.7 * share))
    flow = regional_flow(evidence, seconds)
    rain = find_rain(signal, support(network, rain, known, flow), false)
    areas = tidy_areas(network, follow_areas(network, rain, rate, flow), wet, dry, false)
    return Analysis(seconds, rate, sites, evidence, flow, areas)


def _motion(found: Analysis) -> tuple[Motion, float]:
    """The motion of the tracks, and its skill."""
    evidence, area, points = found.evidence, found.areas.number, found.sites.network.points
    chances = track_chances(evidence, found.flow, area, found.rate)
    supported = tile_shares(evidence, area, found.rate) @ evidence.readings > 0
    width = np.sqrt(6 * points.var(axis=0).sum())  # the side, if the network is a square
    skill = left_out_skill(evidence, area, found.rate, found.seconds)
    motion = measure(chances, evidence.velocities, supported, width / found.seconds, skill.significance)
    return motion, skill.gain


def _track_variables(paths: Paths, motion: Motion, areas: Areas, time: Array, step: float) -> dict[str, Any]:
    return {
        "track_lon": (("track", "time"), paths.lon, {"units": "degrees_east"}),
        "track_lat": (("track", "time"), paths.lat, {"units": "degrees_north"}),
        # A stamp ends its interval.
        "start": ("track", time[paths.first] - np.timedelta64(round(step * 1e9), "ns")),
        "duration": ("track", (paths.last - paths.first + 1) * step, {"units": "s"}),
        "speed": ("track", motion.speed, {"units": "m s-1"}),
        "heading": ("track", motion.heading, {"units": "degree"}),
        "speed_error": ("track", motion.speed_error, {"units": "m s-1"}),
        "heading_error": ("track", motion.heading_error, {"units": "degree"}),
        "motion_reason": ("track", motion.reason),
        "stations": ("track", paths.stations, {"units": "1"}),
        "total_rain": ("track", paths.rain, {"units": "mm"}),
        "split_from": ("track", areas.split_from[1:], {"units": "1"}),
        "merged_into": ("track", areas.merged_into[1:], {"units": "1"}),
    }


@stackable(("member",), 2)
@judged
def track(
    gauges: Any,
    *,
    start: Any = None,
    end: Any = None,
    resample: str | None = None,
    max_speed: float = MAX_SPEED,
    threshold: float = THRESHOLD,
    weighted: bool = False,
    nowcast: str | float | None = None,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Find the rain areas in the readings of scattered gauges, and follow them.

    Parameters
    ----------
    gauges : xarray.Dataset or DataArray
        Rain (station, time), with longitude and latitude, under their usual names. NaN is unknown.
    start, end : time, optional
        The period to use, in UTC.
    resample : str, optional
        Sum the readings to a longer step, such as ``"1h"``.
    max_speed : float
        The fastest motion that is tried, in m/s.
    threshold : float
        The least mm in a step that are rain.
    weighted : bool
        Let heavy rain count more than light rain, in place of wet or dry.
    nowcast : str or float, optional
        Also predict the rain for so long after the last reading: such as ``"1h"``, or seconds.
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        `area` (station, time): the number of the track, from 1, or 0. `track_lon` and `track_lat`
        (track, time): its rain-weighted centroid. Along `track`: `start`, `duration`, `stations`,
        `total_rain` (summed over gauges), `split_from` and `merged_into` (a track, or 0); `speed` and
        `heading` (towards, clockwise from north) with `speed_error` and `heading_error`, which are NaN
        for the `motion_reason`. `fault` (station): what was wrong with a gauge. With a nowcast:
        `nowcast` (station, lead), and along `station` its sum `nowcast_amount`, the `arrival` of rain,
        and the `horizon` beyond which the rain comes from outside the network.

    Examples
    --------
    >>> from sparsense.datasets import simulate_rain
    >>> track(simulate_rain(300, 24, storms=1, rng=0)).sizes["track"]
    1
    """
    screened = screen_gauges(gauges)
    rain = cut_period(screened.rain, start, end, resample)
    step, given, report = float(rain.attrs["step"]), rain.values, progress or (lambda share: None)
    fastest, least = as_positive(max_speed, "max_speed"), as_positive(threshold, "threshold")
    leads = None if nowcast is None else step * np.arange(1, lead_steps(nowcast, step) + 1)
    # A fixed order makes the answer independent of the order of the stations.
    order = np.lexsort(
        (np.nansum(given, axis=1), rain.station.values.astype(str), rain.lon.values, rain.lat.values)
    )
    order = order[~np.isnan(given[order]).all(axis=1)]
    if len(order) == 0:
        raise InputError("every reading in the period is missing; choose another period")
    everywhere = to_points(rain.lon.values, rain.lat.values)
    network, amount = Network(everywhere[order]), given[order]
    wet, joined = amount >= least, max(1, int(SHORTEST_STEP // step))
    rate = _rates(np.where(amount < least, 0, amount), step, joined)
    found = _analyse(network, rate, step * joined, fastest, weighted, report)

    area = np.zeros(given.shape, np.int32)
    area[order] = np.where(amount < least, 0, found.areas.number[:, block_of(given.shape[1], joined)])
    (motion, skill), areas, ahead = _motion(found), found.areas, xr.Dataset()
    if leads is not None:
        rates = make_nowcast(
            everywhere, network, found.sites, found.evidence, found.flow, leads, found.seconds
        )
        ahead = labelled(*rates, leads, rain.time.values[-1])
    del found, rate  # the paths of a long record need the memory
    paths = find_paths(network, area[order], amount)
    share = float(paths.rain.sum() / (np.sum(amount[wet], dtype=float) or 1))
    result = xr.Dataset(
        {
            "area": (rain.dims, area, {"units": "1"}),
            "rain": (rain.dims, given, {"units": "mm"}),
            "fault": ("station", screened.fault.values),
            **_track_variables(paths, motion, areas, rain.time.values, step),
            **ahead.data_vars,
        },
        {**rain.coords, "track": np.arange(len(paths.rain)) + 1},
        {"check": check_tracks(motion, paths.rain, share, skill, wet.any())},
    )
    for name in ("track_lon", "track_lat", "area"):
        result[name].encoding["zlib"] = True
    report(1.0)
    return stamp(
        result,
        "rain",
        step=step,
        max_speed=max_speed,
        threshold=least,
        weighted=weighted,
        tracked_share=share,
        motion_skill=skill,
    )
