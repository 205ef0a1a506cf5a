"""Conservative rebinning of gauges that differ in their stamps or steps.

Each reading is the rain of an interval. A gauge's running total is interpolated at the new steps' edges.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import note

from ..formats.cells import listed
from ..formats.files import check_size
from .counters import BRIDGED, DAY, HOUR, find_counters, increments, tell_counters
from .runs import Runs, nearest

# Bytes for each reading while rain is tracked.
WORK = 128
# A gap within this share of a step is one step.
JITTER = 0.25
# A stamp within this share of a step from the clock's is moved there; splitting would only wet a dry step.
SNAP = 0.1
# A gauge is slower than the network, and not just missing readings, if it skips this many in a regular beat.
SKIPPED = 4
# In mm for each step: stands in for the neighbours' rain where they have none, so that the rest is even.
FLOOR = 1e-7


class Series(NamedTuple):
    """One station's known readings, with the fields of `Readings`. Times are seconds since 1970."""

    name: str
    time: Array
    rain: Array
    is_rate: Array
    starts: Array
    length: Array


class Intervals(NamedTuple):
    start: Array
    end: Array
    rain: Array
    step: float  # the gauge's own


class Grid(NamedTuple):
    rain: Array  # mm (station, time)
    axis: Array
    step: float
    counters: Array | None = None  # the stations that had to be differenced on the way


def even_axis(first: int, count: int, step: float, stations: int) -> Array:
    """`count` times from `first` in ns, if that many readings of all `stations` can be held."""
    start, end = np.array([first // 10**9, first // 10**9 + (count - 1) * int(step)], "datetime64[s]")
    size = stations * count
    check_size(f"{stations} stations at steps of {step:g} s from {start} to {end}", 8 * size, WORK * size)
    return (first + np.arange(count) * int(step * 1e9)).view("datetime64[ns]")


def _usual(gaps: Array) -> float:
    """The step that most `gaps` are near, in whole minutes if it is near those."""
    gaps = np.sort(gaps)
    lower, upper = (np.searchsorted(gaps, gaps * share) for share in (1 - JITTER, 1 + JITTER))
    best = (upper - lower).argmax()
    step = float(np.median(gaps[lower[best] : upper[best]]))
    minutes = 60.0 * round(step / 60)
    return minutes if abs(minutes - step) <= SNAP * step else max(1.0, round(step))


def _network_step(gaps: Array) -> float:
    """The usual one of all gauges' `gaps`; or where most readings are lacking, the step that divides them."""
    if len(gaps) == 0:
        return float(HOUR)
    lengths, counts = np.unique(gaps, return_counts=True)
    divides = lengths[0] >= 60 and not (lengths % lengths[0]).any()
    return float(lengths[0]) if divides and counts[0] > counts.max() / 4 else _usual(gaps)


def own_step(gaps: Array, network: float) -> float:
    """A gauge's step from the `gaps` between its readings, where those show it to be not the `network`'s."""
    if len(gaps) < 2:
        return network
    step = _usual(gaps)
    regular = np.count_nonzero(np.abs(gaps / step - 1) <= SNAP)
    if regular < max(2, len(gaps) / 2) or abs(step / network - 1) <= SNAP:
        return network
    if step < network:
        return step
    # A few readings may be evenly spaced by chance, but then seldom by a step that clocks keep.
    by_the_clock = DAY % step == 0 or step % DAY == 0 or regular > 2 * SKIPPED
    skips = regular * (step / network - 1) >= SKIPPED and np.mean(gaps < (1 - JITTER) * step) <= SNAP
    return step if by_the_clock and skips else network


def _check_not_tips(one: Series, gaps: Array, step: float) -> None:
    ratio = gaps / step
    uneven = np.abs(ratio - np.maximum(1, np.rint(ratio))) > JITTER
    if (
        len(gaps) >= SKIPPED
        and uneven.mean() > JITTER
        and one.rain[0] > 0
        and (one.rain == one.rain[0]).all()
    ):
        raise InputError(
            f"station {one.name} has {one.rain[0]:g} mm at uneven times, as in a list of a bucket's tips; "
            "sum them to even steps, with a zero for each dry one"
        )


def _intervals(one: Series, network: float) -> Intervals:
    """When each reading's rain fell: since the reading before, or after a gap for one step."""
    gaps, stated = np.diff(one.time), ~np.isnan(one.length)
    step = own_step(gaps, network)
    if not stated.any():
        _check_not_tips(one, gaps, step)
    elif abs((usual := float(np.median(one.length[stated]))) / step - 1) > JITTER:
        step = usual
    length = np.where(stated, one.length, step)
    end = one.time + length * one.starts
    since = np.diff(end, prepend=-np.inf)
    if (overlap := (since <= 0) | (stated & (since < (1 - JITTER) * length))).any():
        raise InputError(
            f"station {one.name} has readings that overlap at {np.datetime64(int(end[overlap][0]), 's')}; "
            "pass files of one step for each period"
        )
    length = np.where(since < np.where(stated, 1 + JITTER, 2 - JITTER) * length, since, length)
    return Intervals(end - length, end, np.where(one.is_rate, one.rain * length, one.rain), step)


def _phase(ends: Array, step: float) -> float:
    """Where in the step the new stamps lie: so that most of the `ends` can be moved there, and not far."""
    grain = 60 if step % 60 == 0 else 1
    phases, counts = np.unique(np.rint(ends / grain) * grain % step, return_counts=True)
    candidates = phases[np.argsort(-counts, kind="stable")[:60]]
    apart = np.abs((candidates[:, None] - phases + step / 2) % step - step / 2)
    return float(candidates[(np.minimum(apart, SNAP * step) @ counts).argmin()])


def _in_steps(one: Intervals, origin: float, step: float) -> Intervals:
    """With times that count the steps from `origin`, and are whole where they nearly were."""

    def placed(times: Array) -> Array:
        place = (times - origin) / step
        return np.where(
            np.abs(place - np.rint(place)) <= SNAP * min(1, one.step / step), np.rint(place), place
        )

    start, end = placed(one.start), placed(one.end)
    # Two stamps that fell together: the second reading belongs to the step that ends there.
    return Intervals(np.minimum(start, end - 1e-6), end, one.rain, one.step / step)


def _shares(one: Intervals, amounts: Array, weights: Array) -> Array:
    """The `amounts` of the intervals, shared among the steps that they cover by those steps' `weights`."""
    edges = np.r_[0, np.cumsum(weights)]
    knots = np.interp(np.c_[one.start, one.end].ravel(), np.arange(len(edges)), edges)
    totals = np.repeat(np.r_[0, np.cumsum(amounts)], 2)[1:-1]
    return np.diff(np.interp(edges, np.maximum.accumulate(knots), totals))


def _resampled(one: Intervals, weights: Array) -> Array:
    """The rain in each step. One that is mostly uncovered is unknown, unless it has rain to keep."""
    rain = _shares(one, one.rain, weights).round(6)
    covered = _shares(one, one.end - one.start, np.ones(len(weights)))
    return np.where((covered > 0.5 - 1e-6) | (rain > 0), rain, np.nan)


def _difference_counters(
    gauges: dict[int, Intervals], grid: Array, lon: Array, lat: Array, step: float
) -> Array:
    """Running totals must not be summed, so they are found first: among each step's last readings."""
    for row, one in gauges.items():
        grid[row, np.ceil(one.end).astype(int) - 1] = one.rain
    counters = find_counters(Runs(grid, step), nearest(lon, lat, grid)[0])
    for row in np.flatnonzero(counters).tolist():
        one = gauges[row]
        sound, rain = increments(one.rain, np.rint(one.end * step))
        end = one.end[sound]
        start = np.r_[one.start[0], end[:-1]]
        known = (rain == 0) | (rain > 0) & (end - start <= BRIDGED * one.step)
        gauges[row] = Intervals(start[known], end[known], rain[known], one.step)
    grid[:] = np.nan
    return counters


def _fill(grid: Array, gauges: Mapping[int, Intervals], lon: Array, lat: Array) -> list[int]:
    """Enter the gauges, and return the slower ones. Those take their timing from the nearest others."""
    slower = [
        row for row, one in gauges.items() if (one.end - one.start)[one.rain > 0].max(initial=0) > 2 - JITTER
    ]
    for row in gauges.keys() - slower:
        grid[row] = _resampled(gauges[row], np.ones(grid.shape[1])) if len(gauges[row].rain) else np.nan
    neighbours, distance = nearest(lon, lat, grid)
    for row in slower:
        beside, weight = grid[neighbours[row]], (1 + distance[row]) ** -2
        present = weight @ ~np.isnan(beside)
        pattern = weight @ np.nan_to_num(beside) / np.where(present > 0, present, 1)
        grid[row] = _resampled(gauges[row], pattern + FLOOR)
    return slower


def rebin(series: Mapping[int, Series], lon: Array, lat: Array, dtype: Any) -> Grid:
    """The `series`, by their rows, at the shortest step that most of the gauges keep up with."""
    gaps = np.concatenate([np.diff(one.time) for one in series.values()])
    network = _network_step(gaps[gaps > 0])
    gauges = {row: _intervals(one, network) for row, one in series.items()}
    steps = sorted(one.step for one in gauges.values())
    step = steps[len(steps) // 2]
    phase = _phase(np.concatenate([one.end for one in gauges.values() if one.step == step]), step)
    gauges = {row: _in_steps(one, phase, step) for row, one in gauges.items()}
    first = int(np.floor(min(one.start[0] for one in gauges.values())))
    count = int(np.ceil(max(one.end[-1] for one in gauges.values()))) - first
    axis = even_axis(int(phase + (first + 1) * step) * 10**9, count, step, len(lon))
    gauges = {row: one._replace(start=one.start - first, end=one.end - first) for row, one in gauges.items()}
    grid = np.full((len(lon), count), np.nan, dtype)
    counters = _difference_counters(gauges, grid, lon, lat, step)
    tell_counters([series[row].name for row in np.flatnonzero(counters).tolist()])
    slower = _fill(grid, gauges, lon, lat)
    stamps = np.concatenate([one.time for one in series.values()])
    if ((stamps - phase) % step).any():
        note(
            f"the gauges differ in their stamps or steps, and were put on one clock of {step:g} s from "
            f"{axis[0].astype('datetime64[s]')}; each keeps its total"
        )
    if slower:
        note(
            f"{len(slower)} gauge(s) report less often than every {step:g} s; their rain is spread over "
            f"those steps as their neighbours' fell: {listed(sorted(series[row].name for row in slower))}"
        )
    return Grid(grid, axis, step, counters if counters.any() else None)
