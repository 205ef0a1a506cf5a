"""The readings in a long or a wide table of gauges."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import assume, note

from ..formats.cells import TOTAL, listed
from ..formats.dates import as_digits, parse_times
from ..formats.tables import Table, plain_name
from ..formats.units import convert, split_brackets, split_unit
from ..formats.zones import as_zone, zone_in
from ..places import LON_NAMES
from .amounts import DEPTHS, RAIN_NAMES, millimetres, unstated_unit, usable
from .clock import Readings
from .options import Options
from .stations import STATION_NAMES, loosely, unpadded

STAMP_NAMES = (
    "datetime",
    "timestamp",
    "mess_datum",
    "mess_datum_ende",
    "reference_timestamp",
    "valid",
    "yyyymmddhh",
    "aaaammjjhh",
    "epoch",
    "unixtime",
    "endtime",
    "timeend",
)
DATE_NAMES = ("date", "datum", "yyyymmdd")
HOUR_NAMES = ("time", "zeit", "uhrzeit", "hour", "hh", "hhmm", "stunde", "heure")
START_NAMES = ("starttime", "timestart")
# A trace of rain is too little to measure.
TRACES = ("t", "tr", "trace")


def find_station_column(table: Table, options: Options) -> int | None:
    if options.station_column is None:
        return table.find(*STATION_NAMES)
    return table.named(options.station_column, "--station-column")


def time_columns(table: Table, options: Options) -> list[int]:
    """One column of stamps; or the date, or year, month and day, and then any hour and minute."""
    if options.time_column is not None:
        whole = options.time_column in (table.header or ())
        names = [options.time_column] if whole else options.time_column.split(",")
        return [table.named(name.strip(), "--time-column") for name in names]
    bare = replace(table, header=[name.replace(zone_in(name), "") for name in table.header or ()])
    if (stamp := bare.find(*STAMP_NAMES)) is not None:
        return [stamp]
    date, hour, minute = bare.find(*DATE_NAMES), bare.find(*HOUR_NAMES), bare.find("minute", "minutes")
    days = [
        bare.find(*names) for names in (("year", "yyyy", "jahr"), ("month", "monat"), ("day", "dd", "tag"))
    ]
    if hour is not None and not re.fullmatch(r"\d{1,4}(\.0)?|\d\d?:\d\d.*", table.first_cell(hour)):
        return [hour]
    day = [date] if date is not None else days if None not in days else [None]
    found = (
        [*day, hour, None if hour is None else minute] if None not in day else [hour, bare.find(*START_NAMES)]
    )
    return [column for column in found if column is not None]


def _as_clock(hour: str, minute: str, hundreds: bool) -> str:
    if not hour.isdecimal():
        return hour
    hours, minutes = divmod(int(hour), 100) if hundreds else (int(hour), minute.zfill(2))
    return f"{hours:02}:{minutes:02}"


def _stamps(table: Table, columns: list[int]) -> pd.Series:
    """The cells of several columns as one text for each row."""
    if len(columns) == 1:
        return table.cells.iloc[:, columns[0]]
    parts = [table.text(column) for column in columns]
    key = np.zeros(len(parts[0]), np.int64)
    for part in parts:
        key = pd.factorize(key * len(part.cat.categories) + part.cat.codes.to_numpy())[0]
    first = np.zeros(key.max() + 1, int)
    first[key] = np.arange(len(key))
    rows = [part.iloc[first].map(as_digits).tolist() for part in parts]
    if len(rows) >= 3 and len(rows[0][0]) == 4:
        rows[:3] = [[f"{y}-{m:0>2}-{d:0>2}" for y, m, d in zip(*rows[:3], strict=True)]]
    dates = [
        re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date)
        .removesuffix(" 00:00:00")
        .removesuffix("T00:00:00")
        for date in rows[0]
    ]
    if len(rows) > 1:
        hundreds = any(hour.isdecimal() and len(hour) > 2 for hour in rows[1])
        minutes = rows[2] if len(rows) > 2 else ["0"] * len(dates)
        dates = [f"{d} {_as_clock(h, m, hundreds)}" for d, h, m in zip(dates, rows[1], minutes, strict=True)]
    merged, words = pd.factorize(np.array(dates, object))
    return pd.Series(pd.Categorical.from_codes(merged[key], pd.Index(words, dtype=object)), parts[0].index)


def _times(table: Table, columns: list[int], series: Array | None, options: Options) -> tuple[Array, bool]:
    """The stamps in UTC, and whether their heading says that they begin their intervals."""
    headings, stamps = " ".join(map(table.heading, columns)), _stamps(table, columns)
    zone, day_first = options.zone, options.day_first
    own = table.find("timezone", "tz")
    if zone is None and own is not None:
        stamps = stamps.astype(str) + " " + table.text(own).astype(str)
    elif zone is None:
        setting = table.setting("timezone", "tz", "zeitzone")
        remarks = (zone_in(line) for line in table.preamble if re.search(r"\b(times?|zeit\w*)\b", line, re.I))
        word = zone_in(headings) or (setting[1] if setting else next(filter(None, remarks), ""))
        zone = as_zone(word, f"the column {table.label(columns[0])}") if word else None
    if day_first is None and (order := re.search(r"\b(dd|tt)[-/.]mm|\bmm[-/.]dd[-/.]y", headings.lower())):
        day_first = order[1] is not None
    epoch = re.search("epoch|unix|1970", headings.lower()) is not None
    starts = re.search("start|begin", headings.lower()) is not None
    assume(f"each stamp {'begins' if starts else 'ends'} its interval")
    return parse_times(stamps, day_first, zone, series, epoch), starts


def _values(table: Table, columns: list[int], options: Options, codes: Mapping[float, float]) -> Array:
    stated = table.setting("missing", "missing_value", "nodata", "nodata_value", "fill_value")
    marks = [*options.marks, *([stated[1].lower()] if stated else [])]
    words = dict.fromkeys(TRACES, 0.0) | dict.fromkeys(marks, np.nan)
    values = table.numbers(columns, allow_missing=True, allow_infinite=True, words=words)
    for code, meaning in codes.items():
        values[values == code] = meaning
    texts = (table.text(c).cat.categories for c in columns if table.cells.dtypes.iloc[c].kind not in "iuf")
    if any(word.lower() in TRACES for text in texts for word in text):
        assume("T is a trace of rain, and counts as 0")
    return usable(values, "the rain", marks)


def _general_unit(table: Table, name: str) -> tuple[Array, Array]:
    """`millimetres` for readings whose heading has no unit: one pair, or one for each row."""
    if (column := table.find("unit", "units", "einheit", f"{name}_unit", f"{name}_units")) is not None:
        units = table.text(column).cat
        sizes = [
            millimetres(unit, f"the column {table.label(column)}") if unit else (np.nan, False)
            for unit in units.categories
        ]
        size, is_rate = np.array(sizes)[units.codes].T
        return size, is_rate > 0
    unit = table.stated_unit("rain|precip|niederschlag|neerslag", list(DEPTHS)) or unstated_unit(name)
    size, is_rate = map(np.atleast_1d, millimetres(unit, "the rain"))
    return size, is_rate


def _in_millimetres(
    table: Table, values: Array, columns: list[int], units: list[str], name: str, options: Options
) -> tuple[Array, Array]:
    """The `values` (row, column) in mm, and which are rates. `units` are those of the headings, or ''."""
    is_rate, general = np.zeros_like(values, bool), None
    for at, (column, unit) in enumerate(zip(columns, units, strict=True)):
        found: tuple[Any, Any]
        if options.units or unit:
            found = millimetres(
                options.units or unit, "--units" if options.units else f"the column {table.label(column)}"
            )
        else:
            found = general = general or _general_unit(table, name)
        if np.isnan(found[0]).any() and (bare := np.isnan(found[0]) & (values[:, at] > 0)).any():
            raise InputError(f"line {table.cells.index[bare.argmax()]} has a reading but no unit; add it")
        values[:, at] *= np.nan_to_num(found[0])
        is_rate[:, at] = found[1]
    return values, is_rate


def rain_column(table: Table, options: Options) -> int:
    if options.variable is not None:
        column = table.find(options.variable, bases=list(DEPTHS))
        return table.named(options.variable, "--variable") if column is None else column
    vague = RAIN_NAMES.index("amount")
    for names in (RAIN_NAMES[:vague], RAIN_NAMES[vague:]):
        if (column := table.find(*names, bases=list(DEPTHS))) is not None:
            return column
    raise InputError(f"the rain is not clear among the columns {table.header}; choose it with --variable")


def long_readings(
    table: Table,
    station: int,
    column: int,
    options: Options,
    published_unit: str = "",
    codes: Mapping[float, float] | None = None,
) -> Readings:
    """The rain in `column`, with a row for each reading. `codes` are numbers that stand for others."""
    table.check_all_headed()
    if not (clock := time_columns(table, options)):
        raise InputError(f"has the columns {table.header}, but none for the time; name it with --time-column")
    heading, names = table.heading(column), table.text(station).cat
    plain = plain_name(heading)
    name, unit = (
        split_brackets(heading) if plain in map(plain_name, RAIN_NAMES) else split_unit(heading, list(DEPTHS))
    )
    unit = unit.strip("-") or published_unit or ("mm" if plain.endswith("mm") else "")
    rows = names.codes.to_numpy()
    if "" in names.categories:
        raise InputError(f"line {(table.text(station) == '').idxmax()} names no station; fill it in")
    values = _values(table, [column], options, codes or {})
    rain, is_rate = _in_millimetres(table, values, [column], [unit], name, options)
    times, starts = _times(table, clock, rows, options)
    return Readings(list(map(unpadded, names.categories)), rows, times, rain[:, 0], is_rate[:, 0], starts)


def _station_and_unit(heading: str, known: Collection[str]) -> tuple[str, str]:
    """Tell ``Bonn (mm)`` from ``Frankfurt (Oder)``, by the stations that are `known`."""
    if loosely(heading) in known:
        return heading, ""
    name, unit = split_unit(heading, list(DEPTHS))
    return (name, unit) if loosely(name) in known or convert(unit, list(DEPTHS)) else (heading, "")


def _wide(table: Table, clock: list[int], known: Collection[str], options: Options) -> Readings:
    aside = {*clock, table.find("unit", "units", "einheit"), table.find("timezone", "tz")}
    named = {c: _station_and_unit(table.heading(c), known) for c in range(table.width) if c not in aside}
    unknown = [column for column, (name, _) in named.items() if loosely(name) not in known]
    totals = [column for column in unknown if TOTAL.fullmatch(named[column][0])]
    if totals:
        note(f"skipped {len(totals)} column(s) of totals: {listed(list(map(table.label, totals)))}")
    kept = table.data_columns(
        [column for column in unknown if column not in totals], [*TRACES, *options.marks]
    )
    columns = sorted({*named} - {*unknown} | {*kept})
    if table.find(*LON_NAMES) is not None or not columns:
        raise InputError(
            f"has the columns {table.header}; head one 'station', or give a column for each station"
        )
    if not all(named[column][0] for column in columns):
        raise InputError("has numbers in a column without a heading; name its station")
    values, units = _values(table, columns, options, {}), [named[column][1] for column in columns]
    rain, is_rate = _in_millimetres(table, values, columns, units, "rain", options)
    times, starts = _times(table, clock, None, options)
    names = [unpadded(named[column][0]) for column in columns]
    return Readings(names, np.arange(len(names))[:, None], times, rain.T, is_rate.T, starts)


def read_readings(table: Table, known: Collection[str], options: Options) -> Readings:
    """The readings of a table. `known` holds the stations that have a place, as `loosely` spells them."""
    if table.header is None and None in (options.time_column, options.station_column, options.variable):
        raise InputError(
            "has no header; name the columns station, time and rain, or time and then each station"
        )
    if (station := find_station_column(table, options)) is not None:
        return long_readings(table, station, rain_column(table, options), options)
    first = int(table.width > 1 and table.counts_rows(0) and len(table.first_cell(0)) < 8)
    return _wide(table, time_columns(table, options) or [first], known, options)
