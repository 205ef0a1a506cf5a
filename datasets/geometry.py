"""Sensor positions, and fields of phasors measured at them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import assume, concern
from sparsense.operators.plane_wave import as_positions

from .formats.acoular import holds_positions, is_xml, read_mic_array
from .formats.arrays import open_arrays
from .formats.cells import listed
from .formats.channel_files import in_channel_order
from .formats.files import PathLike, reading
from .formats.missing import find_sentinels
from .formats.sigmf_array import GEOMETRY, is_sigmf, open_sigmf_array
from .formats.tables import Table, plain_name, read_table
from .formats.units import factor, split_unit
from .places import LAT_NAMES, LON_NAMES, degrees, local_metres


def _spellings(letter: str) -> tuple[str, ...]:
    return letter, *(form for word in ("pos", "position", "coord") for form in (word + letter, letter + word))


AXES = (
    (*_spellings("x"), "east", "easting", "e", "ost", "rechtswert"),
    (*_spellings("y"), "north", "northing", "nord", "hochwert"),
    (*_spellings("z"), "height", "up", "elevation", "elev", "altitude", "alt", "h", "u", "h\u00f6he"),
)
# Columns that count against an axis.
OPPOSITES = (("west",), ("south",), ("depth", "down"))
CHANNEL_NAMES = ("channel", "ch", "chan", "kanal", "channel_number", "channel_id")
NUMBER_NAMES = ("mic", "microphone", "sensor", "element", "antenna", "id", "index", "number", "no", "nr")
# Bytes for each phasor while directions are fitted.
WORK = 80
SPEED_NAMES = ("propagation_speed", "sound_speed", "speed_of_sound", "speed")
# What follows a recording's stem in the name of its geometry. The first that is there counts.
GEOMETRY_ENDINGS = (".geometry.csv", ".geometry.xml", ".xml")
# The end of a stem that names a channel, as in take_ch01.
CHANNEL_ENDING = re.compile(r"[\W_]*((?<![a-z])(ch|chan|channel|mic|tr|track))?[\W_]*\d+$", re.I)


def _named_axes(table: Table) -> dict[int, tuple[int, int]]:
    """The column and the sign of each axis that has a heading."""
    found = {}
    for axis, (names, opposites) in enumerate(zip(AXES, OPPOSITES, strict=True)):
        for sign, spellings in (
            (1, names + ("n",) * (axis == 1 and table.find("e") is not None)),
            (-1, opposites),
        ):
            if axis not in found and (column := table.find(*spellings, bases=["m"])) is not None:
                found[axis] = column, sign
    used = {column for column, _ in found.values()}
    for column, heading in enumerate(table.header or []):
        start = re.match(r"([xyz])[\s_/]+(.+)", heading.lower())
        if start and column not in used and "xyz".index(start[1]) not in found:
            factor(start[2], "m", f"the column {heading!r}")
    return found


def _axes_by_place(table: Table, order: int | None) -> dict[int, tuple[int, int]]:
    columns = [column for column in range(table.width) if column != order and not table.holds_notes(column)]
    if columns and table.counts_rows(columns[0]) and len(columns) == 3 and not table.header:
        raise InputError(
            "has a first column that may be x or the sensor's number; add a header such as x,y,z"
        )
    first = table.text(columns[0]).tolist() if columns else []
    numbered = any(first == [str(n + start) for n in range(len(first))] for start in (0, 1))
    if numbered and (len(columns) == 4 or (len(columns) == 3 and table.counts_rows(columns[0]))):
        columns = columns[1:]
    if not 1 <= len(columns) <= 3:
        raise InputError(
            f"has {len(columns)} columns of numbers; give a row for each sensor, headed x, y and z"
        )
    assume(
        f"the geometry's column(s) {listed(list(map(table.label, columns)))} are "
        f"{', '.join('xyz'[: len(columns)])}"
    )
    return {axis: (column, 1) for axis, column in enumerate(columns)}


def _in_metres(table: Table, axes: dict[int, tuple[int, int]], units: str | None) -> Array:
    """Positions (sensor, 3), with each column in its own unit, or else in what the table says elsewhere."""
    columns = [column for column, _ in axes.values()]
    own = [units or split_unit(table.heading(column), ["m"])[1] for column in columns]
    values = table.numbers(columns)
    if (odd := find_sentinels(values)) is not None:
        concern(f"the geometry holds {values[odd][0]:g}, which often stands for a missing value; check it")
    general: Any = 1.0
    if not all(own):
        stated = set(own) - {""}
        if (column := table.find("unit", "units")) is not None:
            general = np.array([factor(unit, "m", "a row") for unit in table.text(column)])
        elif len(stated) > 1:
            raise InputError(f"has the units {sorted(stated)}, and a column with none; give each its own")
        else:
            unit = table.stated_unit("position|coordinate|dimension|geometry", ["m"])
            if not unit:
                unit = stated.pop() if stated else "m"
                assume(f"positions without a unit are in {unit}")
            general = factor(unit, "m", "the geometry")
    positions = np.zeros((len(values), 3))
    for (axis, (column, sign)), unit, numbers in zip(axes.items(), own, values.T, strict=True):
        name = "--units" if units else f"the column {table.label(column)}"
        positions[:, axis] = sign * numbers * (factor(unit, "m", name) if unit else general)
    return positions


def _channel_order(table: Table, column: int) -> Array:
    """The rows in the order of their channels. Mere labels give an order only if they count from 0 or 1."""
    words = [re.fullmatch(r"\D*?(\d+)(\.0*)?", word) for word in table.text(column)]
    rows, explicit = (
        np.arange(len(words)),
        plain_name(table.heading(column)) in map(plain_name, CHANNEL_NAMES),
    )
    if not all(words):
        assume("the geometry's rows are in the order of the channels")
        return rows
    numbers = np.array([int(word[1]) for word in words if word])
    counted = numbers.min() in (0, 1) and (np.sort(numbers) - numbers.min() == rows).all()
    if explicit and len(set(numbers)) < len(numbers):
        raise InputError(f"lists channel {np.bincount(numbers).argmax()} twice; keep one")
    order = np.argsort(numbers, kind="stable") if counted or explicit else rows
    if (order != rows).any() or not counted:
        assume(f"the channels are, in order, {table.label(column)} {listed(numbers[order].tolist(), 16)}")
    return order


def _from_sigmf(file: Path, units: str | None) -> Array:
    if (positions := open_sigmf_array([file]).positions(units)) is None:
        raise InputError(f"has no point in {GEOMETRY} for each channel; pass a table of the positions")
    return positions


def read_geometry(path: PathLike, *, units: str | None = None, sheet: str | int | None = None) -> Array:
    """Read positions (sensor, 3) in metres from a table with a row for each sensor.

    The columns are x, y and z, or east, north and height, or latitude and longitude, which become metres
    east and north of the array's middle. A column `channel` gives the order. The file may also be
    Acoular's XML, or a SigMF recording with `spatial:element_geometry`.

    Parameters
    ----------
    path : path
    units : str, optional
        Of the positions, in place of what the table says, as in ``x (mm)``. With neither, metres.
    sheet : str or int, optional
        Of a workbook.
    """
    with reading(path, "an array geometry") as file:
        if is_sigmf(file):
            return _from_sigmf(file, units)
        if is_xml(file):
            return read_mic_array(file, units)
        table = read_table(path, sheet)
        order, axes = table.find(*CHANNEL_NAMES, *NUMBER_NAMES), _named_axes(table)
        lon, lat = table.find(*LON_NAMES), table.find(*LAT_NAMES)
        level = bool({0, 1} & set(axes))
        if level:
            table.check_all_headed()
            positions = _in_metres(table, axes, units)
            used = {order, table.find("unit", "units"), *(column for column, _ in axes.values())}
            if others := [table.label(c) for c in range(table.width) if c not in used]:
                assume(f"the geometry's column(s) {listed(others)} are not needed")
        elif lon is not None and lat is not None:
            positions = _in_metres(table, axes, units) if axes else np.zeros((len(table.cells), 3))
            positions[:, :2] = local_metres(*degrees(table, lon, lat).T)
            assume("x is east and y is north, so azimuth counts anticlockwise from east")
        elif table.find("azimuth", "az", "radius", "r", "theta", "phi", *LON_NAMES, *LAT_NAMES) is not None:
            raise InputError(
                "has polar or incomplete coordinates; give the columns x, y and z, or lat and lon"
            )
        else:
            vertical = axes and table.width <= 1 + (order is not None)
            positions = _in_metres(table, axes if vertical else _axes_by_place(table, order), units)
        return positions if order is None else positions[_channel_order(table, order)]


def geometries_beside(files: Sequence[Path]) -> list[Path]:
    """Where the geometry of a recording is looked for. `files` are its own, or one for each channel."""
    first = in_channel_order(files)[0]
    stems = [first.stem] if len(files) == 1 else [CHANNEL_ENDING.sub("", first.stem), first.stem]
    return [first.parent / (stem + ending) for stem in stems if stem for ending in GEOMETRY_ENDINGS]


def find_geometry(files: Sequence[Path]) -> Path | None:
    """The first of `geometries_beside` that is there. XML that a recorder left is passed over."""
    there = (path for path in geometries_beside(files) if path.is_file())
    for path in there:
        with suppress(OSError):
            if path.stem.endswith(".geometry") or holds_positions(path):
                return path
    return None


def read_field(path: PathLike, variable: str | None = None, units: str | None = None) -> dict[str, Any]:
    """Read `field`, and `positions`, `wavenumber`, `frequency` and `speed` if present, from an array file."""
    with open_arrays(path) as variables:
        name = variables.choose(variable, ("field", "data", "y"), (1, 2), "--variable")
        field = variables.read(name, WORK)
        found = {"field": np.ravel(field) if variables[name].rank == 1 else field}
        as_array(field, name)
        if stated := variables.find_with_unit(("positions", "position", "geometry"), "m"):
            key, unit = stated[0], units or stated[1]
            if not unit:
                assume("positions without a unit are in m")
            found["positions"] = as_positions(np.squeeze(variables.read(key))) * factor(unit, "m", key)
        return found | {
            "wavenumber": variables.number("wavenumber", base="1/m"),
            "frequency": variables.number("frequency", base="Hz"),
            "speed": variables.number(*SPEED_NAMES, base="m/s"),
        }
