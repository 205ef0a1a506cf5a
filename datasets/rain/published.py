"""What the readers of weather services share: a column whose meaning its publisher states elsewhere."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array
from sparsense.operators.notices import ASSUMPTIONS, held, retell

from ..formats.dates import as_digits
from ..formats.tables import Table, plain_name
from ..formats.units import split_unit
from .amounts import DEPTHS
from .clock import Readings
from .options import Options
from .readings import long_readings, rain_column, time_columns


class Product(NamedTuple):
    """A column of rain, as its publisher describes it."""

    unit: str
    length: float = np.nan  # of a reading's interval, in seconds
    end: float = 0  # seconds from the stamp to the end of that interval


def find_product(table: Table, names: Iterable[str], options: Options) -> tuple[int, str] | None:
    """The column of rain and which of `names` it is, unless --variable asks for another."""
    if options.variable is None:
        column = table.find(*names, bases=list(DEPTHS))
    else:
        column = rain_column(table, options)
    heading = "" if column is None else table.heading(column)
    spellings = plain_name(heading), plain_name(split_unit(heading, list(DEPTHS))[0])
    name = next((name for name in names if plain_name(name) in spellings), None)
    return None if column is None or name is None else (column, name)


def digits(table: Table, options: Options) -> int:
    """How many the stamps have, which tells days (8) from hours (10) and minutes (12)."""
    cells = (as_digits(table.first_cell(column)) for column in time_columns(table, options))
    return len(re.sub(r"\D", "", "".join(cells)))


def later(time: Array, seconds: Array | float) -> Array:
    return time + np.asarray(seconds).astype("timedelta64[s]")


def read_product(
    table: Table,
    station: int,
    column: int,
    product: Product,
    options: Options,
    codes: Mapping[float, float] | None = None,
) -> Readings:
    """The readings, stamped with the ends of their intervals. `codes` are numbers that stand for others.

    A unit in the heading and the caller's options count for more than the description.
    """
    with held() as notices:
        # The legends name zones, units and compass points that are not those of the rain.
        bare = replace(table, preamble=(), settings={})
        readings = long_readings(bare, station, column, options, product.unit, codes)
    notices[ASSUMPTIONS] = [line for line in notices[ASSUMPTIONS] if options.zone and "zone" in line]
    retell(notices)
    return readings._replace(time=later(readings.time, product.end), length=product.length, starts=False)
