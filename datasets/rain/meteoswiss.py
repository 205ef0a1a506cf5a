"""MeteoSwiss's open data, its table of current values (VQHA80), and orders from IDAweb."""

import re
from dataclasses import replace

import numpy as np

from sparsense.operators.notices import assume

from ..formats.tables import Table
from .clock import Readings
from .counters import DAY, HOUR
from .options import Options
from .published import Product, find_product, later, read_product

READINGS = r"ogd-(smn|smn-precip|nime)_[a-z0-9]{3}_[thd](_.*)?\.csv"
PLACES = r"ogd-.*_meta_stations\.csv"
PRODUCTS = {
    "rre150z0": Product("mm", 600),
    "rre150h0": Product("mm", HOUR),
    "rre150d0": Product("mm", DAY, DAY + 6 * HOUR),
    "rka150d0": Product("mm", DAY, DAY),
}
# Until then, the open data's hours follow the SYNOP schedule: 16:00 stands for the hour that ends at 15:40.
FIRST_FULL_HOUR, SYNOP_LEAD = np.datetime64("2018-01-01"), 20 * 60


def read(table: Table, options: Options) -> Readings | None:
    if (found := find_product(table, PRODUCTS, options)) is None:
        return None
    if (station := table.find("station_abbr", "station/location", "stn", "station")) is None:
        return None
    (column, name), stamp = found, table.find("reference_timestamp")
    if stamp is not None and options.day_first is None and re.match(r"\d+\.\d+\.", table.first_cell(stamp)):
        options = replace(options, day_first=True)
    product = PRODUCTS[name]
    readings = read_product(table, station, column, product, options)
    if product.end:
        assume(f"MeteoSwiss's {name} of a day ends at {(product.end - DAY) // HOUR:02}:00 UTC on the next")
    early = readings.time < FIRST_FULL_HOUR
    if stamp is not None and product.length == HOUR and early.any():
        assume("MeteoSwiss's hours before 2018 end 20 minutes before their stamps")
        readings = readings._replace(time=later(readings.time, -SYNOP_LEAD * early))
    return readings
