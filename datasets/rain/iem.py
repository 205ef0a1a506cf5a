"""Airport reports (ASOS, METAR) from the Iowa Environmental Mesonet, and its hourly and 1-minute tables."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from sparsense.operators.checks import Array
from sparsense.operators.notices import assume, note

from ..formats.tables import Table
from ..formats.units import normal_form
from ..formats.zones import as_zone, zone_in
from .clock import Readings
from .counters import HOUR
from .options import Options
from .published import Product, find_product, read_product
from .stations import loosely

REPORTS = {"p01i": Product("in", HOUR), "p01m": Product("mm", HOUR)}
# The total for 17:00 is that of the routine report at about 17:53.
HOURLY = {"precip_in": Product("in", HOUR, 53 * 60)}
MINUTES = {"precip": Product("in", 60)}
TRACE = {0.0001: 0.0}
# In minutes: a special report this shortly before the routine one takes its place.
EARLY = 5


def _reset_minute(minutes: Array, rain: Array) -> int:
    """The minute of a station's routine report, after which its total starts anew.

    Of the minutes at which it reports in most hours, the one that leaves the fewest totals falling within an
    hour. Of equals, one off the grid of 5-minute reports, and the latest.
    """
    counts = np.bincount(minutes % 60)
    falls = np.diff(rain) < 0

    def rank(minute: int) -> tuple[int, bool, int]:
        within = np.diff((minutes - minute - 1) // 60) == 0
        return int((falls & within).sum()), minute % 5 == 0, -minute

    return min(np.flatnonzero(counts > counts.max() / 2).tolist(), key=rank)


def _routine_reports(readings: Readings) -> Readings:
    """Each report holds the rain since the last routine one, so only those may be added up."""
    minutes = readings.time.astype("datetime64[m]").astype(np.int64)
    known = np.flatnonzero(~np.isnan(readings.rain))
    known = known[np.argsort(minutes[known], kind="stable")]
    station = pd.factorize(pd.Index(readings.names).map(loosely))[0][readings.station]
    kept, ends, lacking = [], [], 0
    for index in pd.Series(known).groupby(station[known]).indices.values():
        rows = known[index]
        wait = (_reset_minute(minutes[rows], readings.rain[rows]) - minutes[rows]) % 60
        end = minutes[rows] + wait
        last = np.diff(end, append=end[-1] + 1) > 0
        kept.append(rows[last & (wait <= EARLY)])
        ends.append(end[last & (wait <= EARLY)])
        lacking += (last & (wait > EARLY) & (readings.rain[rows] > 0))[:-1].sum()
    if not kept:
        return readings
    if lacking:
        note(f"{lacking} hour(s) with rain lack their routine report, and are unknown")
    rows = np.concatenate(kept)
    assume("an airport's report holds the rain since its last routine one, so only those are used")
    time = np.concatenate(ends).astype("datetime64[m]").astype("datetime64[ns]")
    return readings._replace(
        station=readings.station[rows], time=time, rain=readings.rain[rows], is_rate=False
    )


def read(table: Table, options: Options) -> Readings | None:
    station, stamp = table.find("station"), table.find("valid")
    if station is None or stamp is None:
        return None
    products = dict(REPORTS)
    if table.find("network") is not None:
        products |= HOURLY
    # Only the table of minutes is headed so.
    if re.fullmatch(r"valid\(\S+\)", normal_form(table.heading(stamp)), re.I):
        products |= MINUTES
    if (found := find_product(table, products, options)) is None:
        return None
    stated = next((zone_in(line) for line in table.preamble if "Time Zone" in line), "")
    if options.zone is None and stated:
        options = replace(options, zone=as_zone(stated, "the line 'Time Zone'"))
    if options.zone is None and not zone_in(table.heading(stamp)):
        assume("the times are in UTC; if another zone was chosen for the download, pass --timezone")
    readings = read_product(table, station, found[0], products[found[1]], options, TRACE)
    if found[1] in MINUTES and options.units is None:
        assume("IEM's precip is in inches, unless its heading has a unit")
    if found[1] in HOURLY:
        assume("IEM's total for an hour ends 53 minutes after its stamp")
    return _routine_reports(readings) if found[1] in REPORTS else readings
