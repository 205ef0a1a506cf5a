"""Quality control of rain gauges: counters, absurd values, stuck values and false zeros.

The checks against neighbours follow the high-influx and faulty-zero filters of de Vos et al. (2019),
doi:10.1029/2019GL083731. Those are set for one dense network; these allow for the step and the spacing.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern, note

from ..formats.cells import listed
from ..formats.files import carries_notices, retell_carried
from .counters import BRIDGED, COUNTER, HOUR, find_counters, increments, tell_counters
from .gauges import as_gauges
from .runs import EVIDENCE, FINEST_TIP, Runs, nearest

ABSURD, STUCK, FALSE_ZEROS = "absurd", "stuck", "false zeros"
REMEDIES = {
    ABSURD: "have readings that no rain gives, or none beside such dry neighbours; those were set aside",
    STUCK: "repeat one reading for too long; that was set aside",
    FALSE_ZEROS: "read zero while it rained all around them; that was set aside",
}
# A cloudburst that no neighbour confirms may reach this share of the world record: the first where three
# neighbours stand within 5 km (13 mm in 5 min), rising with their distance to the second (140 mm in an hour).
LONE_SHARES, LONE_DISTANCE = (0.1, 1 / 3), 5e3
# A neighbour confirms it with this share of the reading, within an hour.
CONFIRMING = 0.1
# A gauge that stays dry while its neighbours each gather this many mm, and this many tips, is blocked.
MISSED, MISSED_TIPS = 3.0, 10


def world_record(seconds: float) -> float:
    """The envelope of the greatest point rainfalls in mm, by Jennings (1950): 422 in an hour."""
    return float(422 * (seconds / HOUR) ** 0.475)


def _difference(series: Array, seconds: Array) -> None:
    """Turn one counter into rain for each step, in place."""
    known = np.flatnonzero(~np.isnan(series))
    sound, rain = increments(series[known], seconds[known])
    known = known[sound]
    steps = np.diff(known, prepend=known[0] - 1)
    shares = np.where((steps <= BRIDGED) | (rain == 0), rain / steps, np.nan)
    series[known[0] : known[-1] + 1] = np.repeat(shares, steps)


def _absurd(values: Array, neighbours: Array, distance: Array, step: float) -> Array:
    record = world_record(step)
    absurd = values > record
    if absurd.any() or neighbours.shape[1] < 3:
        return absurd
    share = np.clip(LONE_SHARES[0] * distance[:, 2] / LONE_DISTANCE, *LONE_SHARES)
    reach = int(np.ceil(HOUR / step))
    station, time = np.nonzero(values > record * share[:, None])
    around = np.full(len(station), np.nan)
    for lag in range(-reach, reach + 1) if len(station) else ():
        beside = values[neighbours[station], np.clip(time + lag, 0, values.shape[1] - 1)[:, None]]
        around = np.fmax(around, np.fmax.reduce(beside, axis=1))
    absurd[station, time] = around < CONFIRMING * values[station, time]
    return absurd


def _gathered_around(runs: Runs, neighbours: Array) -> tuple[Array, Array]:
    """The dry runs, and the mm (run, neighbour) gathered meanwhile; NaN for a neighbour that mostly lacks."""
    values = runs.values
    first = np.flatnonzero(runs.begins | (np.diff(runs.at, prepend=0) != 1))  # of each stretch without a gap
    length = np.diff(first, append=len(runs.at))
    dry = runs.value[runs.run[first]] == 0
    first, length = first[dry], length[dry]
    station, start = np.divmod(runs.at[first], values.shape[1])
    dry_runs, run = np.unique(runs.run[first], return_inverse=True)

    def sums(grid: Array) -> Array:
        total = np.zeros((len(grid), grid.shape[1] + 1))
        np.cumsum(grid, axis=1, dtype=float, out=total[:, 1:])
        parts = (total[other, start + length] - total[other, start] for other in neighbours[station].T)
        return np.stack([np.bincount(run, part, len(dry_runs)) for part in parts], axis=1)

    present = 2 * sums(~np.isnan(values)) >= np.bincount(run, length, len(dry_runs))[:, None]
    return dry_runs, np.where(present, sums(np.fmax(values, 0)), np.nan)


def _false_zeros(runs: Runs, neighbours: Array) -> Array:
    """Dry runs in which the neighbours gathered much rain: the more unevenly, the more it takes."""
    false = np.zeros(len(runs.value), bool)
    if neighbours.shape[1] >= 4:
        dry_runs, totals = _gathered_around(runs, neighbours)
        totals.sort(axis=1)
        present = (~np.isnan(totals)).sum(axis=1)
        spared = (present >= 6).astype(int)  # the driest and the wettest, which may be faulty themselves
        low, high = np.take_along_axis(totals, np.c_[spared, present - 1 - spared], axis=1).T
        least = max(MISSED, MISSED_TIPS * runs.tip)
        false[dry_runs] = (present >= 4) & (low * low > least * high)
    return runs.where(false)


def _findings(values: Array, rain: xr.DataArray, differenced: Array) -> Iterator[tuple[str, Array]]:
    """For each kind of fault, the gauges or readings that have it. Each would mislead the later checks."""
    neighbours, distance = nearest(rain.lon.values, rain.lat.values, values)
    runs = Runs(values, rain.attrs["step"])
    yield COUNTER, find_counters(runs, neighbours) & ~differenced
    yield ABSURD, _absurd(values, neighbours, distance, rain.attrs["step"])
    stuck = (runs.surprise(neighbours, alike=False) > EVIDENCE) & (runs.value > FINEST_TIP / 2)
    yield STUCK, runs.where(stuck)
    yield FALSE_ZEROS, _false_zeros(runs, neighbours)


@carries_notices
def screen_gauges(gauges: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Difference the gauges that are counters, and set aside absurd values, stuck values and false zeros.

    Parameters
    ----------
    gauges : xarray.Dataset or DataArray
        Rain (station, time) with longitude and latitude, as from `read_gauges`. It is not modified.

    Returns
    -------
    xarray.Dataset
        `rain` (station, time) in mm for each step, NaN where unknown or set aside; and `fault` (station),
        which is empty for a sound gauge, and else lists ``counter``, ``absurd``, ``stuck``, ``false zeros``.

    Examples
    --------
    >>> import warnings
    >>> from sparsense.datasets import simulate_rain
    >>> rain = simulate_rain(100, 24, storms=1, rng=0).rainfall_amount
    >>> rain[7] = 2.5
    >>> with warnings.catch_warnings(action="ignore"):
    ...     print(screen_gauges(rain).fault.values[7])
    stuck
    """
    retell_carried(gauges)
    rain = as_gauges(gauges)
    values, seconds = rain.values.copy(), rain.time.values.astype("datetime64[s]").astype(np.int64)
    earlier = rain.fault.values if "fault" in rain.coords else [""] * len(values)
    found = {kind: np.array([kind in words for words in earlier], bool) for kind in (COUNTER, *REMEDIES)}
    known = {kind: stations.copy() for kind, stations in found.items()}
    # Until nothing more is found, since a faulty gauge shields the next.
    while finding := next((one for one in _findings(values, rain, found[COUNTER]) if one[1].any()), None):
        kind, where = finding
        if kind == COUNTER:
            for station in np.flatnonzero(where):
                _difference(values[station], seconds)
        else:
            values[where] = np.nan
        found[kind] |= where.reshape(len(values), -1).any(axis=1)
    for kind, stations in found.items():
        names = sorted(map(str, rain.station.values[stations & ~known[kind]]))
        if kind == COUNTER:
            tell_counters(names)
        elif names:
            note(f"{len(names)} gauge(s) {REMEDIES[kind]}: {listed(names)}")
    if found[ABSURD].sum() > max(2, (rain.values > 0).any(axis=1).sum() / 4):
        concern("many of the gauges have absurd readings; check the unit of the rain, and pass --units")
    fault = [", ".join(kind for kind in found if found[kind][station]) for station in range(len(values))]
    screened = rain.copy(data=values).drop_vars("fault", errors="ignore")
    return xr.Dataset({"rain": screened, "fault": ("station", np.array(fault, str))})
