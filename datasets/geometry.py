"""Sensor positions, and fields of phasors measured at them."""

from typing import Any

import numpy as np

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.plane_wave import as_positions

from .formats.arrays import open_arrays
from .formats.files import PathLike, reading
from .formats.tables import Table, plain_name, read_table
from .formats.units import factor, unit_in


def _coordinate_columns(table: Table) -> dict[int, int]:
    """The column of each axis."""
    named = {}
    for column, heading in enumerate(table.header or []):
        name = plain_name(heading).removesuffix(
            unit_in(heading, "m") * ("(" not in heading and "[" not in heading)
        )
        if (letter := name.removeprefix("pos").removesuffix("pos")) in ("x", "y", "z"):
            if "xyz".index(letter) in named:
                raise InputError(f"has two columns for {letter}; keep one")
            named["xyz".index(letter)] = column
    if named:
        return named
    if table.find("azimuth", "az", "radius", "r", "theta", "phi") is not None:
        raise InputError("has polar coordinates; give the columns x, y and z")
    columns = list(range(table.width))
    first = table.cells.iloc[:, 0].tolist()
    counts = any(first == [str(n + start) for n in range(len(first))] for start in (0, 1))
    if table.width > 2 and (first[0][:1].isalpha() or (counts and table.width == 4)):
        columns = columns[1:]
    elif table.width == 3 and counts and len(first) > 3:
        raise InputError(
            "has a first column that may be x or the sensor's number; add a header such as x,y,z"
        )
    if len(columns) > 3:
        raise InputError(
            f"has {len(columns)} columns; give a row for each sensor, with columns headed x, y and z"
        )
    return dict(enumerate(columns))


def read_geometry(path: PathLike) -> Array:
    """Read positions (sensor, 3) from a table with the columns x, y and optionally z.

    They are in metres, unless the headings name a unit, as in ``x (mm)`` or ``x_mm``.
    """
    with reading(path, "an array geometry"):
        table = read_table(path)
        columns = _coordinate_columns(table)
        units = [unit_in(table.header[column], "m") if table.header else "" for column in columns.values()]
        positions = np.zeros((len(table.cells), 3))
        positions[:, list(columns)] = table.numbers(list(columns.values())) * [
            factor(u, "m", "a column") for u in units
        ]
        return positions


def read_field(path: PathLike, variable: str | None = None) -> dict[str, Any]:
    """Read `field`, and `positions`, `wavenumber` or `frequency` where present, from an array file."""
    with open_arrays(path) as variables:
        name = variables.choose(variable, ("field", "data", "y"), (1, 2), "--variable")
        field = variables.read(name)
        found = {"field": np.ravel(field) if variables[name].rank == 1 else field}
        as_array(field, name)
        if (places := variables.find("positions", "position", "geometry")) is not None:
            found["positions"] = as_positions(np.squeeze(variables.read(places)))
        return found | {key: variables.number(key) for key in ("wavenumber", "frequency")}
