"""The station files of the Deutscher Wetterdienst's Climate Data Center, and its lists of stations."""

import re

import numpy as np

from sparsense.operators.checks import InputError
from sparsense.operators.notices import assume, concern

from ..formats.dates import parse_times
from ..formats.files import check_size
from ..formats.tables import Table
from .clock import Readings
from .counters import DAY, HOUR
from .options import Options
from .published import Product, digits, find_product, later, read_product
from .rebinning import WORK

READINGS = r"produkt_.*\.txt"
PLACES = r"(metadaten_geographie|stationsmetadaten|.*_beschreibung_stationen).*\.txt"
# A day's rain is read at 05:50 UTC on the next.
DAILY = Product("mm", DAY, DAY + 5 * HOUR + 50 * 60)
PRODUCTS = {
    **dict.fromkeys(("RS_01", "RTH_01", "RWH_01"), Product("mm", 60)),
    **dict.fromkeys(("RS_05", "RTH_05", "RWH_05"), Product("mm", 300)),
    "RWS_10": Product("mm", 600),
    "R1": Product("mm", HOUR),
    **dict.fromkeys(("RS", "RSK"), DAILY),
    "NIEDERSCHLAGSHOEHE": Product("mm"),  # the name of them all until 2017
}
MISSING = {-999.0: np.nan}
# Before this, steps under an hour are stamped in MEZ, which is UTC+1 all year.
FIRST_IN_UTC = np.datetime64("2000-01-01")
_LIST = re.compile(rb"\s*Stations_id\s+von_datum\s+bis_datum\s+Stationshoehe\s+geoBreite\s+geoLaenge", re.I)


def as_csv(text: bytes) -> bytes:
    """A list of stations, whose names have spaces and whose headings do not stand above their columns."""
    if not _LIST.match(text):
        return text
    rows = []
    for number, line in enumerate(text.strip().splitlines()[1:], 2):
        if match := re.match(
            rb"\s*(\d+)\s+(?:\d{8}\s+){1,2}-?[\d.,]+\s+(-?[\d.,]+)\s+(-?[\d.,]+)(?:\s|$)", line
        ):
            rows.append(b";".join(match.groups()))
        elif line.strip(b"- \t\r"):
            raise InputError(
                f"line {number} of the list of stations has no latitude and longitude; correct it"
            )
    return b"\n".join([b"Stations_id;geoBreite;geoLaenge", *rows])


def _unfolded(table: Table, begin: int, readings: Readings, options: Options) -> Readings:
    """Dry spells are stored as one row, which stands for every stamp from its beginning to its end."""
    span = readings.time - parse_times(table.cells.iloc[:, begin], zone=options.zone)
    counts = span // np.timedelta64(int(readings.length), "s") + 1
    if (counts < 1).any():
        raise InputError(f"line {table.cells.index[counts.argmin()]} ends before it begins; correct it")
    check_size(f"{counts.sum()} readings", 32 * int(counts.sum()), WORK * int(counts.sum()))
    if (wet := (counts > 1) & (readings.rain > 0)).any():
        concern(
            f"{wet.sum()} wet row(s) span several steps, as line {table.cells.index[wet.argmax()]}, and "
            "were taken to hold for each of them; check the totals"
        )
    row = np.repeat(np.arange(len(counts)), counts)
    back = np.cumsum(counts)[row] - 1 - np.arange(len(row))
    return readings._replace(
        station=readings.station[row],
        time=later(readings.time[row], -back * readings.length),
        rain=readings.rain[row],
        is_rate=readings.is_rate[row],
    )


def read(table: Table, options: Options) -> Readings | None:
    station = table.find("stations_id")
    if station is None or table.find("mess_datum", "mess_datum_ende") is None:
        return None
    if (found := find_product(table, PRODUCTS, options)) is None:
        return None
    product = PRODUCTS[found[1]]
    if np.isnan(product.length):
        product = {8: DAILY, 10: PRODUCTS["R1"]}.get(digits(table, options), product)
    begin = table.find("mess_datum_beginn")
    if begin is not None and not product.length < HOUR:
        raise InputError("holds sums of months or years; pass DWD's daily, hourly or minute files")
    readings = read_product(table, station, found[0], product, options, MISSING)
    if begin is not None:
        readings = _unfolded(table, begin, readings, options)
    if product is DAILY:
        assume("DWD's rain of a day ends at 05:50 UTC on the next")
    early = readings.time < FIRST_IN_UTC
    if options.zone is None and not product.length >= HOUR and early.any():
        assume("DWD's steps of minutes are stamped in MEZ (UTC+1) before 2000, and then in UTC")
        readings = readings._replace(time=later(readings.time, -HOUR * early))
    return readings
