"""KNMI's files: ten minutes, hours and days of its weather stations, and days of its rain stations."""

import itertools
import re
from dataclasses import replace

import pandas as pd
import xarray as xr

from sparsense.operators.checks import InputError
from sparsense.operators.notices import assume

from ..formats.tables import Table
from .clock import Readings
from .counters import DAY, HOUR
from .options import Options
from .published import Product, find_product, read_product

READINGS = r"(uurgeg|etmgeg|neerslaggeg)_.*\.txt|kmds__oper_p___10m_obs_l2_.*\.nc"
HOURLY = Product("0.1 mm", HOUR)
DAILY = {"RH": Product("0.1 mm", DAY, DAY), "RD": Product("0.1 mm", DAY, 8 * HOUR)}
TEN_MINUTES = dict.fromkeys(("RI_REGENM_10", "RI_PWS_10"), Product("mm/h", 600))
# Under 0.05 mm.
TRACE = {-1.0: 0.0}
# The legend and the list of stations above the headings are no longer than this, in bytes.
LEGEND = 1 << 17
_HEADINGS = re.compile(rb'(?mi)^[ \t"]*(#?)[ \t"]*STN[ "]*[,;\t][ "]*YYYYMMDD')
_FIXED_HEADINGS = re.compile(rb"(?m)^# DTG +LOCATION +NAME .*")
_STATION = re.compile(r'[#\s"]*(\d+):?\s+(-?\d+\.\d+)\s+(-?\d+\.\d+)\s')


def _cut_at_headings(text: bytes, headings: re.Match[bytes]) -> bytes:
    """Columns of fixed width, each of which starts under its heading."""
    edges = [0, *[word.start() for word in re.finditer(rb"\S+", headings[0])][2:], None]
    rows = [
        ";".join(line[start:end].strip("# \r") for start, end in itertools.pairwise(edges))
        if number == 0 or not line.startswith("#")
        else ""
        for number, line in enumerate(text[headings.start() :].decode().split("\n"))
    ]
    return b"\n" * text.count(b"\n", 0, headings.start()) + "\n".join(rows).encode()


def as_csv(text: bytes) -> bytes:
    """With the legend as a comment, and the headings as none. KNMI has it the other way round."""
    if fixed := _FIXED_HEADINGS.search(text, 0, LEGEND):
        return _cut_at_headings(text, fixed)
    if (headings := _HEADINGS.search(text, 0, LEGEND)) is None:
        return text
    legend = b"".join(b"# " + line for line in text[: headings.start()].splitlines(keepends=True))
    return legend + text[headings.start() : headings.start(1)] + text[headings.end(1) :]


def places(table: Table) -> pd.DataFrame | None:
    """The stations that the legend lists."""
    if not any(re.search(r"STN\s+LON\S*\s+LAT", line) for line in table.preamble):
        return None
    rows = {m[1].lstrip("0"): [float(m[2]), float(m[3])] for m in map(_STATION.match, table.preamble) if m}
    return pd.DataFrame(list(rows.values()), list(rows), ["lon", "lat"]) if rows else None


def with_named_rain(dataset: xr.Dataset) -> xr.Dataset:
    """In the netCDF of ten minutes, the gauge's mean rate is `rg`, and `pr` is a duration."""
    if "rg" not in dataset or "rain gauge" not in str(dataset["rg"].attrs.get("long_name", "")).lower():
        return dataset
    rates = {name: dataset[name].assign_attrs(step=600.0) for name in ("rg", "pg") if name in dataset}
    return dataset.assign(rates | {"rainfall_amount": rates["rg"]})


def read(table: Table, options: Options) -> Readings | None:
    if (station := table.find("location")) is not None and table.find("dtg") is not None:
        found = find_product(table, TEN_MINUTES, options)
        options = replace(options, time_column=options.time_column or "dtg")
        return found and read_product(table, station, found[0], TEN_MINUTES[found[1]], options)
    if (station := table.find("stn")) is None or (found := find_product(table, DAILY, options)) is None:
        return None
    (column, name), hour = found, table.find("hh", "h", "hour")
    if table.find("yyyymmdd") is None:  # with times of the user's making
        return read_product(table, station, column, Product(HOURLY.unit), options, TRACE)
    product = DAILY[name] if hour is None else HOURLY
    if hour is not None and options.time_column is None:
        options = replace(options, time_column=f"yyyymmdd,{table.heading(hour)}")
    if options.units is None and table.heading(column).upper() == name:
        amounts = table.numbers([column], allow_missing=True, words=dict.fromkeys(options.marks, 0.0))[:, 0]
        if (fraction := amounts % 1 > 0).any():
            raise InputError(
                f"line {table.cells.index[fraction.argmax()]} has {name} = {amounts[fraction][0]:g}, but "
                "KNMI gives whole tenths of a mm; pass --units mm, or --units '0.1 mm'"
            )
    ends = {HOURLY: "hour HH ends at HH", DAILY["RH"]: "day ends at 24", DAILY["RD"]: "day ends at 08"}
    assume(f"KNMI's {name} is in 0.1 mm, with -1 for a trace; its {ends[product]}:00 UTC")
    return read_product(table, station, column, product, options, TRACE)
