"""The readings of a network, with whatever stamps and steps, as one grid on an even time axis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparsense.operators.checks import Array, InputError

from .rebinning import JITTER, Grid, Series, even_axis, own_step, rebin

# A few stamps this many years, and ten times the span of the others, away from those are mistyped.
ASTRAY_YEARS = 0.9
# Where the stamps of all stations together fill under one in this many slots, they share no clock.
SPARSE = 8


class Readings(NamedTuple):
    """The arrays broadcast against each other."""

    names: Any
    station: Array  # indices into `names`
    time: Array
    rain: Array  # in mm
    is_rate: Any = False  # whether those are in each second
    starts: bool = False  # the stamps begin their intervals
    length: Any = np.nan  # of the intervals in seconds, where the file states it


def _check_astray(stamps: Array) -> None:
    """Refuse sorted, distinct `stamps` of which a few lie years away from all the others."""
    if len(stamps) < 3:
        return
    times = stamps.astype("datetime64[ns]").astype("datetime64[s]")
    gaps = np.diff(times)
    at = int(gaps.argmax()) + 1
    few, rest = sorted((times[:at], times[at:]), key=len)
    far = gaps.max() > max(10 * np.ptp(rest), np.timedelta64(round(365 * ASTRAY_YEARS), "D"))
    if far and len(few) <= max(1, len(rest) // 10):
        raise InputError(
            f"the time {few[0]} lies {gaps.max() / np.timedelta64(365, 'D'):.0f} year(s) from the others, "
            f"which run from {rest[0]} to {rest[-1]}; correct or remove it"
        )


def _shared_step(distinct: Array, parts: Sequence[Readings]) -> float | None:
    """The step of the `distinct` stamps, unless the files state others."""
    gaps, counts = np.unique(np.rint(np.diff(distinct) / 1e9), return_counts=True)
    stated = np.concatenate([pd.unique(np.ravel(part.length)) for part in parts]).astype(float)
    stated = stated[~np.isnan(stated)]
    step = float(gaps[counts.argmax()]) if len(gaps) else 3600.0
    if len(gaps) and gaps[0] >= 60 and not (gaps % gaps[0]).any():
        step = float(gaps[0])
    if len(stated) and (len(gaps) == 0 or step > (1 + JITTER) * stated[0]):
        step = float(stated[0])
    step = max(1.0, step)
    return step if (np.abs(stated / step - 1) <= JITTER).all() else None


def _enter(grid: Array, at: Array, rain: Array) -> bool:
    """Put the known readings into the flat `grid`. Returns whether no place got two different ones."""
    if (unknown := np.isnan(rain)).any():
        at, rain = at[~unknown], rain[~unknown]
    taken = grid[at] >= 0
    clash = (grid[at[taken]] != rain[taken]).any()
    grid[at] = rain
    return not clash and bool((grid[at] == rain).all())


def _has_slower_gauges(grid: Array, step: float) -> bool:
    known = ~np.isnan(grid)
    sparse = ~(known[:, 1:] & known[:, :-1]).any(axis=1) & known.any(axis=1)
    return any(own_step(np.diff(np.flatnonzero(row)) * step, step) > step for row in known[sparse])


def _on_shared_clock(parts: Sequence[Readings], stations: int, dtype: Any) -> Grid | None:
    """The grid, if all gauges already keep one clock."""
    times = [part.time.astype("datetime64[ns]", copy=False).view(np.int64) for part in parts]
    stamps = distinct = np.concatenate(times)
    codes: Any = slice(None)
    if not (stamps[1:] > stamps[:-1]).all():
        codes, stamps = pd.factorize(stamps)
        distinct = np.sort(stamps)
    _check_astray(distinct)
    if (step := _shared_step(distinct, parts)) is None or len({part.starts for part in parts}) > 1:
        return None
    place = (stamps - distinct[0]) / (step * 1e9)
    count, stated = round(place.max()) + 1, not any(np.isnan(part.length).any() for part in parts)
    if np.abs(place - np.rint(place)).max() > JITTER:
        return None
    if not stated and stations * count > SPARSE * sum(part.rain.size for part in parts):
        return None
    axis = even_axis(int(distinct[0]) + int(step * 1e9) * parts[0].starts, count, step, stations)
    grid = np.full((stations, count), np.nan, dtype)
    columns = np.split(
        np.rint(place).astype(np.intp)[codes], np.cumsum([len(one) for one in times[:-1]], dtype=int)
    )
    for part, column in zip(parts, columns, strict=True):
        rain = np.where(part.is_rate, part.rain * step, part.rain) if np.any(part.is_rate) else part.rain
        if not _enter(grid.ravel(), part.station * count + column, rain.astype(dtype, copy=False)):
            return None
    return Grid(grid, axis, step) if stated or not _has_slower_gauges(grid, step) else None


def _by_station(parts: Sequence[Readings], names: Sequence[str]) -> dict[int, Series]:
    """The known readings of each station that has any, in the order of time and without repeats."""
    fields = [
        np.broadcast_arrays(p.station, p.time.astype("datetime64[ns]"), p.rain, p.is_rate, p.starts, p.length)
        for p in parts
    ]
    columns = [np.concatenate([one.ravel() for one in field]) for field in zip(*fields, strict=True)]
    order = np.flatnonzero(~np.isnan(columns[2]))
    order = order[np.lexsort((columns[1][order], columns[0][order]))]
    station, time, rain = (column[order] for column in columns[:3])
    again = np.flatnonzero((station[1:] == station[:-1]) & (time[1:] == time[:-1])) + 1
    if len(clashes := again[rain[again] != rain[again - 1]]):
        raise InputError(
            f"station {names[station[clashes[0]]]} has two different readings at "
            f"{time[clashes[0]].astype('datetime64[s]')}; keep one, or pass --timezone if the clock "
            "goes back there"
        )
    station, time, *rest = (column[np.delete(order, again)] for column in columns)
    seconds = np.rint(time.view(np.int64) / 1e9)
    rows, first = np.unique(station, return_index=True)
    pieces = zip(rows.tolist(), *(np.split(column, first[1:]) for column in (seconds, *rest)), strict=False)
    return {row: Series(str(names[row]), *piece) for row, *piece in pieces}


def onto_one_clock(parts: Sequence[Readings], names: Any, lon: Array, lat: Array) -> Grid:
    """Join `parts` whose stations are indices into `names`. Each gauge keeps its total."""
    dtype = np.result_type(*(part.rain.dtype for part in parts))
    if (grid := _on_shared_clock(parts, len(names), dtype)) is not None:
        return grid
    if not (series := _by_station(parts, names)):
        raise InputError("every reading is missing; check the column or variable, and --missing")
    return rebin(series, lon, lat, dtype)
