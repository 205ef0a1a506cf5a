"""Meteo-France's basic climatological data, as files for each department or from its API."""

from dataclasses import replace

import numpy as np

from sparsense.operators.checks import InputError
from sparsense.operators.notices import assume, note

from ..formats.tables import Table
from .clock import Readings
from .counters import DAY, HOUR
from .options import Options
from .published import Product, digits, find_product, later, read_product
from .stations import loosely

READINGS = r"(mn|h|q)_\d\w\d?_(?!.*autres).*\d{4}-\d{4}.*\.csv(\.gz)?"
STAMPS = ("aaaammjjhhmn", "aaaammjjhh", "aaaammjj", "aaaamm", "date")
# By the digits of the stamp. A day's rain is read at 06:00 on the next.
PRODUCTS = {12: Product("mm", 360), 10: Product("mm", HOUR), 8: Product("mm", DAY, DAY + 6 * HOUR)}
DOUBTFUL = 2
# Overseas, the stamps are in the hour of the zone (FU). Its hours ahead of UTC, by the start of the station's
# number. The scattered islands of 984 have several.
OVERSEAS = {"971": -4, "972": -4, "973": -3, "974": 4, "975": -4, "985": 3, "986": 12, "987": -10, "988": 11}


def _hours_ahead(name: str) -> int:
    if len(name) != 8 or not name.startswith(("97", "98")):
        return 0
    if name[:3] not in OVERSEAS:
        raise InputError(f"station {name} keeps the time of its zone, which is not known; pass --timezone")
    assume(f"Meteo-France's stamps in department {name[:3]} are in UTC{OVERSEAS[name[:3]]:+d}")
    return OVERSEAS[name[:3]]


def read(table: Table, options: Options) -> Readings | None:
    station, stamp = table.find("num_poste", "poste"), table.find(*STAMPS)
    if station is None or (found := find_product(table, ("RR1", "RR6", "RR"), options)) is None:
        return None
    if stamp is not None and options.time_column is None:
        options = replace(options, time_column=table.heading(stamp))
    if (length := digits(table, options)) == 6:
        raise InputError("holds sums of months; pass Meteo-France's daily, hourly or 6-minute files")
    compact = stamp is not None and ":" not in table.first_cell(stamp)
    product = PRODUCTS.get(length if compact else 0, Product("mm"))
    product = {"RR1": PRODUCTS[10], "RR6": PRODUCTS[12]}.get(found[1], product)
    readings = read_product(table, station, found[0], product, options)
    if product.end:
        assume("Meteo-France's rain of a day ends at 06:00 on the next")
    if (quality := table.find(f"q{found[1]}")) is not None:
        doubtful = (table.numbers([quality], allow_missing=True)[:, 0] == DOUBTFUL) & (readings.rain >= 0)
        if doubtful.any():
            note(
                f"set aside {doubtful.sum()} reading(s) that Meteo-France marks as doubtful (quality code 2)"
            )
            readings = readings._replace(rain=np.where(doubtful, np.nan, readings.rain))
    if options.zone is not None:
        return readings
    ahead = np.array([_hours_ahead(loosely(name)) for name in readings.names])
    return readings._replace(time=later(readings.time, -HOUR * ahead[readings.station]))
