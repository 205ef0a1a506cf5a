"""Scan positions, as (row, column) in metres: from a table, from arrays, or from a raster's step."""

import math
import re
from typing import Any

import numpy as np

from sparsense.operators.checks import Array, InputError, as_array, as_positive
from sparsense.operators.notices import assume

from .arrays import Variables, is_array_file, open_arrays
from .files import PathLike, reading
from .frames import no_positions
from .missing import find_sentinels
from .optics import Field
from .tables import Table, plain_name, read_table
from .units import split_unit

NAMES = (
    "position",
    "positions",
    "encoder",
    "translation",
    "scan_positions",
    "probe_positions",
    "pos",
    "scan",
)
# What may stand beside the letter in a motor's name, as in samx, SampleX_value or x_position.
_WORD = r"(?:s|p|sam|sample|scan|stage|piezo|probe|motor|enc|encoder|pos|positions?|coords?|value|set|rbv)"
_MOTOR = re.compile(rf"{_WORD}{{0,3}}([xy]){_WORD}{{0,3}}")
_SYNONYMS = {"row": "y", "vertical": "y", "column": "x", "col": "x", "horizontal": "x"}


def axis_named(name: str) -> str | None:
    """'x' or 'y', if `name` is that of a scan's axis, with or without its unit."""
    if not re.search("[xy]|row|col|vert|hori", name.lower()):
        return None
    for word in (plain_name(name), plain_name(split_unit(name, ["m"])[0])):
        if match := _MOTOR.fullmatch(_SYNONYMS.get(word, word)):
            return match[1]
    return None


def in_metres(field: Field) -> Array:
    if not field.unit:
        assume("positions without a unit are in m")
    return field.converted("m")


def as_rows(field: Field, *widths: int) -> Array:
    """Coordinates in metres, a row for each frame. The file has them along its last axis, or its first."""
    values = np.atleast_2d(np.squeeze(field.converted("m")))
    for axis in (-1, 0):
        if values.shape[axis] in widths:
            return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    raise InputError(f"{field.name} has shape {field.values.shape}; it needs (frames, {widths[0]})")


def _unlabelled(values: Array, name: str) -> Array:
    if values.shape[1] == 2:
        assume(f"the columns of {name} are y and x, along a frame's rows and columns")
        return values
    if np.ptp(values, axis=0).argmin() != 2 and np.ptp(values[:, 2]) > 0:
        raise InputError(
            f"{name} has 3 columns, and the last varies too much to be z; name the columns x and y"
        )
    assume(f"the columns of {name} are x, y and z")
    return values[:, 1::-1]


def _only(names: list[Any], letter: str, labels: Any) -> Any:
    if len(names) > 1:
        raise InputError(f"{letter} could be any of {', '.join(map(labels, names))}; keep one")
    return names[0]


def _field(variables: Variables, name: str) -> Field:
    unit = variables[name].units or split_unit(name.split(".")[-1], ["m"])[1]
    return Field(name, np.asarray(variables.read(name)), unit)


def from_arrays(variables: Variables, raster: tuple[int, ...] | None = None) -> Array:
    """Positions among `variables`: one array with a usual name, or x and y. A lone array needs no name.

    With the shape of a `raster`, x and y may be its two axes.
    """
    numeric = variables.only(lambda entry: entry.dtype.kind in "iuf" and entry.rank > 0)
    tables = numeric.only(lambda entry: entry.rank > 1 and bool({2, 3} & {entry.shape[0], entry.shape[-1]}))
    named = [[name for name in numeric if axis_named(name.split(".")[-1]) == letter] for letter in "yx"]
    found = tables.find_with_unit(NAMES, "m")
    if found is None and all(named):
        y, x = (_only(names, letter, str) for names, letter in zip(named, "yx", strict=True))
        rows, columns = (in_metres(_field(numeric, name)).ravel() for name in (y, x))
        if (len(rows), len(columns)) == raster:
            return np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)
        if rows.size != columns.size:
            raise InputError(f"has {numeric.listing([x, y])}; give both for each frame")
        return np.column_stack([rows, columns])
    if found is None and len(tables) != 1:
        raise no_positions(f"position, or x and y, only {variables.listing()}")
    field = _field(tables, found[0] if found else next(iter(tables)))
    return _unlabelled(as_rows(Field(field.name, in_metres(field), "m"), 2, 3), field.name)


def _columns_in_metres(table: Table, columns: list[int]) -> Array:
    """A column without a unit has the table's, or that of the others."""
    values = table.numbers(columns)
    if (odd := find_sentinels(values)) is not None:
        raise InputError(f"holds {values[odd][0]:g}, which stands for a missing position; correct it")
    own = [split_unit(table.heading(column), ["m"])[1] for column in columns]
    general = ""
    if (listed := table.find("unit", "units")) is not None:
        general, *others = set(table.text(listed))
        if others:
            raise InputError(f"has several units in its column {table.label(listed)}; use one")
    elif not all(own):
        general = table.stated_unit("position|coordinate|scan", ["m"]) or max(own)
    fields = [
        Field(f"the column {table.label(column)}", numbers, unit or general)
        for column, numbers, unit in zip(columns, values.T, own, strict=True)
    ]
    return np.column_stack([in_metres(field) for field in fields])


def from_table(table: Table) -> Array:
    table.check_all_headed()
    headed = [[at for at in range(table.width) if axis_named(table.heading(at)) == letter] for letter in "yx"]
    if all(headed):
        columns = [_only(found, letter, table.label) for found, letter in zip(headed, "yx", strict=True)]
        return _columns_in_metres(table, columns)
    columns = table.data_columns(range(table.width))
    if table.header or len(columns) not in (2, 3):
        found = f"the columns {table.header[:8]}" if table.header else f"{len(columns)} column(s) of numbers"
        raise InputError(f"has {found}; give a row for each frame, headed x and y, as in 'x (um)'")
    return _unlabelled(_columns_in_metres(table, columns), "the positions")


def read_positions(path: PathLike) -> Array:
    """Read (frame, 2) from an array file or a table."""
    if is_array_file(path):
        with open_arrays(path) as variables:
            return from_arrays(variables)
    with reading(path, "a table of positions"):
        return from_table(read_table(path))


def as_step(step: Any) -> Array:
    """The distance between a raster's lines, and between the points of a line."""
    sizes = as_array(step, "step").ravel()
    if len(sizes) > 2:
        raise InputError(f"step has {len(sizes)} values; pass one, or two as (y, x)")
    return np.broadcast_to([as_positive(size, "step") for size in sizes], 2)


def raster_positions(raster: tuple[int, ...], step: Array) -> Array:
    """The points of a raster, line by line. A flat stack must be a square one."""
    if len(raster) == 1:
        side = math.isqrt(raster[0])
        if side**2 != raster[0]:
            raise InputError(
                f"holds {raster[0]} frames, which make no square raster for --step; store them as "
                "(scan_y, scan_x, row, column), or pass --positions"
            )
        assume(f"the frames are a raster of {side} x {side}, taken line by line")
        raster = side, side
    return np.asarray(np.indices(raster).reshape(2, -1).T * step)
