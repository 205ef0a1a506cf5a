"""A-scans in a table, as oscilloscopes export them: with their times, a counter, or settings beside them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import note

from .formats.tables import Table, plain_name
from .formats.units import convert, factor, quantity, split_brackets, split_unit

TIME_NAMES = ("time", "t", "tof", "zeit", "xaxis", "timeofflight")
# What a setting is called, by our name and unit for it.
SETTINGS = {
    ("dt", "s"): (
        "sample_interval",
        "sampling_interval",
        "sampling_period",
        "increment",
        "xincrement",
        "tinc",
        "dt",
    ),
    ("fs", "Hz"): ("sample_rate", "sampling_rate", "sampling_frequency", "fs"),
    ("start", "s"): ("start", "xstart", "t0", "xorigin"),
    ("velocity", "m/s"): ("velocity", "sound_velocity", "sound_speed"),
    ("pitch", "m"): ("pitch",),
}
# What instruments write for a sample beyond their range (SCPI's infinity).
OVER_RANGE = 9.9e37


def is_clock(values: Array) -> bool:
    steps = np.diff(values)
    return len(values) > 3 and steps.min() > 0 and np.ptp(steps) < 0.1 * steps.mean()


def _settings(table: Table) -> dict[str, Any]:
    about = {}
    for (name, base), spellings in SETTINGS.items():
        if (found := table.setting(*spellings)) is None:
            continue
        key, text = found
        if name == "start" and (":" in text or text.count("-") > 2 or not text.lstrip("+-.")[:1].isdigit()):
            continue  # the time of day
        text = text.replace(",", ".") if table.delimiter != "," else text
        about[name] = quantity(f"{text} {split_brackets(key)[1]}", base, f"the setting {key!r}")
    return about


def _time_column(table: Table) -> int | None:
    if (column := table.find(*TIME_NAMES, bases=["s"])) is not None:
        return column
    for column, heading in enumerate((table.header or [])[:3]):
        name, unit = split_brackets(heading)
        seconds = plain_name(unit or name) in ("s", "second", "seconds", "ms", "us", "\u03bcs", "ns")
        if plain_name(name).startswith("time") or seconds:
            return column
    return None


def _time_unit(table: Table, column: int) -> str:
    name, unit = split_unit(table.heading(column), ["s"])
    if not unit and (
        stated := table.setting("horizontal_units", "x_unit", "x_units", "time_unit", "time_units")
    ):
        return stated[1]
    if not unit and "_" in name and plain_name(name).startswith("time"):
        return name.partition("_")[2]
    return unit or (name if plain_name(name) not in (*TIME_NAMES, "", "x") and convert(name, ["s"]) else "")


def _within_range(values: Array) -> Array:
    """`values` with the samples that were over the instrument's range at the largest that it shows."""
    if not (over := np.abs(values) >= OVER_RANGE).any():
        return values
    note(f"{over.sum()} sample(s) were over the instrument's range, and count as clipped")
    limit = np.abs(values[~over & ~np.isnan(values)]).max(initial=0)
    return np.where(over, np.sign(values) * limit, values)


def from_table(
    table: Table, variable: str | None, time_column: str | None, marks: Sequence[str]
) -> tuple[Array, dict[str, Any]]:
    """The samples (row, column), and what the table says of them. `time` is in `time_unit`, if any."""
    about = _settings(table)
    clock = _time_column(table) if time_column is None else table.named(time_column, "--time-column")
    place = table.find("position", "pos", "distance", bases=["m"])
    if variable is None:
        columns = table.data_columns([c for c in range(table.width) if c not in (clock, place)], marks)
    else:
        columns = [table.named(name.strip(), "--variable") for name in variable.split(",")]
    if not columns:
        raise InputError("has no column of samples; give one for each A-scan")
    values = table.numbers(columns, allow_infinite=True, words=dict.fromkeys(marks, np.nan))
    if clock is not None:
        about |= {"time": table.numbers([clock])[:, 0], "time_unit": _time_unit(table, clock), "axis": 0}
    elif place is not None:
        unit = split_unit(table.heading(place), ["m"])[1]
        about |= {"position": table.numbers([place])[:, 0] * factor(unit, "m", table.label(place)), "axis": 1}
    elif len(columns) > 1 and is_clock(values[:, 0]):
        about["ramp"], values = values[:, 0], values[:, 1:]  # times, or the positions of rows
    elif len(values) > 1 and is_clock(values[0]):
        about["ramp"], values = values[0], values[1:].T
    elif "dt" in about or "fs" in about:
        about["axis"] = 0
    if "time" not in about and table.header:
        with suppress(ValueError):
            headings = np.array(table.header[-values.shape[1] :], float)
            if is_clock(headings) and (headings % 1).any() and (place is not None or headings[-1] < 0.01):
                about |= {"time": headings, "time_unit": "", "axis": 1}
    return _within_range(values), about
