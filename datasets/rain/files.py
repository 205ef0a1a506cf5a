"""Files of rain gauges: netCDF, long and wide tables, and DWD station files."""

import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import Array, InputError

from ..formats.arrays import array_format, load_variable, open_netcdf
from ..formats.files import PathLike, carries_notices, check_size, reading
from ..formats.missing import Missing, as_marks
from ..formats.tables import Table, parse_table, read_table
from ..formats.text import check_table_size
from ..formats.zones import as_zone
from .gauges import WORK, as_gauges, choose_rain, in_one_form, is_time, on_even_steps
from .readings import Options, Readings, find_station_column, read_readings
from .stations import check_twins, find_places, loosely, one_name_each, places_of, station_table

DWD_READINGS, DWD_PLACES = "produkt_", "metadaten_geographie"


def _tables(file: Path, sheet: str | int | None) -> Iterator[tuple[str, Table]]:
    """The tables in a text file or a workbook, or those of a DWD zip."""
    if array_format(file) != "npz":
        yield file.name, read_table(file, sheet)
        return
    with zipfile.ZipFile(file) as archive:
        members = [
            m
            for m in archive.infolist()
            if Path(m.filename).name.lower().startswith((DWD_READINGS, DWD_PLACES))
        ]
        members = [member for member in members if member.filename.lower().endswith(".txt")]
        if not members:
            raise InputError("holds no DWD file produkt_*.txt; unpack it, and pass the table")
        check_table_size(sum(member.file_size for member in members))
        yield from ((Path(member.filename).name, parse_table(archive.read(member))) for member in members)


def is_station_file(path: Path) -> bool:
    """Whether this is one of DWD's files for a single station, which only together make a network."""
    return path.suffix.lower() == ".zip" or path.name.lower().startswith((DWD_READINGS, DWD_PLACES))


def _with_companions(paths: Sequence[Path]) -> list[Path]:
    """Folders are opened, and an unpacked DWD file brings the positions that lie beside it."""
    files = [
        f
        for path in paths
        for f in (sorted(filter(is_station_file, path.iterdir())) if path.is_dir() else [path])
    ]
    for folder in {
        file.parent for file in files if file.name.lower().startswith(DWD_READINGS) and file.is_file()
    }:
        files += sorted(f for f in folder.iterdir() if f.name.lower().startswith(DWD_PLACES))
    if not files:
        raise InputError(f"{paths[0]}: holds no DWD zips or produkt_*.txt files; pass a file")
    return [file for file in dict.fromkeys(files) if file.suffix.lower() != ".html"]


def _enter(grid: Array, at: Array, rain: Array) -> int | None:
    """Put the readings that are known into the flat `grid`. Returns a place that got two different ones."""
    if (unknown := np.isnan(rain)).any():
        at, rain = at[~unknown], rain[~unknown]
    clash = grid[at] >= 0
    clash[clash] = grid[at[clash]] != rain[clash]
    grid[at] = rain
    clash |= grid[at] != rain
    return int(at[clash][0]) if clash.any() else None


def _pivot(parts: Sequence[Readings], places: pd.DataFrame) -> xr.DataArray:
    spelling = one_name_each((name for part in parts for name in part.names), places)
    names = pd.Index(list(dict.fromkeys(spelling.values())), dtype=object)
    if len({part.starts for part in parts}) > 1:
        raise InputError(
            "the stamps begin their intervals in some files and end them in others; make them alike"
        )
    axis, columns, step = on_even_steps(np.concatenate([part.time for part in parts]), len(names))
    grid = np.full((len(names), len(axis)), np.nan)
    ends = np.cumsum([len(part.time) for part in parts])
    for part, column in zip(parts, np.split(columns, ends[:-1]), strict=True):
        row = names.get_indexer([spelling[name] for name in part.names])[part.station]
        part.rain[part.is_rate] *= step
        if (clash := _enter(grid.ravel(), row * len(axis) + column, part.rain)) is not None:
            raise InputError(
                f"station {names[clash // len(axis)]} has two different readings at "
                f"{axis[clash % len(axis)]}; keep one, or pass --timezone if the clock goes back there"
            )
    axis = axis + np.timedelta64(round(step) * parts[0].starts, "s")
    check_twins(names, where := places_of(names, places), grid)
    lon, lat = where.to_numpy().T
    return in_one_form(grid, np.array(names, str), lon, lat, axis, step)


def _from_netcdf(file: Path, places: Sequence[pd.DataFrame], options: Options) -> xr.DataArray:
    with open_netcdf(file) as dataset:
        rain = dataset[name := choose_rain(dataset, options.variable)]
        check_size(f"{name} {rain.shape}", 8 * rain.size, WORK * rain.size)
        dataset = dataset.assign({name: load_variable(file, rain)})
        if places:
            axis = next(dim for dim in rain.dims if not is_time(dataset[dim].variable))
            listed = places_of(dataset[axis].values.astype(str), _joined(places))
            dataset = dataset.assign_coords({key: (axis, listed[key].to_numpy()) for key in listed})
        return as_gauges(dataset, name, options.units, options.marks, options.zone)


def _joined(places: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The first table that lists a station decides."""
    return pd.concat([part.groupby(level=0).last() for part in places]).groupby(level=0).first()


@carries_notices
def read_gauges(
    path: PathLike | Sequence[PathLike],
    stations: PathLike | None = None,
    variable: str | None = None,
    day_first: bool | None = None,
    *,
    units: str | None = None,
    missing: Missing = None,
    timezone: str | None = None,
    sheet: str | int | None = None,
    time_column: str | None = None,
    station_column: str | None = None,
) -> xr.DataArray:
    """Read rain gauges from netCDF, from a long or wide table, or from DWD station files and zips.

    Parameters
    ----------
    path : path, or several
        Several tables, or a folder of DWD files, are joined into one network. Each has its own units.
    stations : path, optional
        A table of station, lon and lat.
    variable : str, optional
        The variable or column with the rain, if its name is not a usual one.
    day_first : bool, optional
        For dates such as 01/02/2024, where no day above 12 settles the order.
    units : str, optional
        Of the rain, such as ``"in"`` or ``"mm/h"``, in place of what the files say.
    missing : number or str, or several, optional
        What stands for no reading.
    timezone : str, optional
        Of the stamps that name none themselves, such as ``"UTC+2"`` or ``"Europe/Berlin"``.
    sheet : str or int, optional
        Of a workbook: its name, or its number from 1.
    time_column, station_column : str, optional
        Their headings, or their numbers from 1. The time may be several, as ``"day,hour"``.

    Returns
    -------
    DataArray of shape (station, time)
        In mm for each step, NaN where unknown, with `lon` and `lat`. Times are UTC, and end their steps.
    """
    files = _with_companions([Path(p) for p in path] if isinstance(path, list | tuple) else [Path(path)])  # type: ignore[arg-type]
    zone = None if timezone is None else as_zone(timezone, "--timezone")
    options = Options(variable, day_first, units, as_marks(missing), zone, time_column, station_column)
    places, readings = [], []
    if stations is not None:
        with reading(stations, "a station table"):
            places.append(station_table(read_table(stations, ("stations", "station")), station_column))
    known = {loosely(name) for part in places for name in part.index}
    for file in files:
        with reading(file, "rain gauges"):
            if len(files) == 1 and array_format(file) in ("netcdf", "hdf5"):
                return _from_netcdf(file, places, options)
            for name, table in _tables(file, sheet):
                if not name.lower().startswith(DWD_PLACES):
                    readings.append(read_readings(table, known, options))
                if (own := find_places(table, find_station_column(table, options))) is not None:
                    places.append(own)
    with reading(files[0], "rain gauges"):
        if not places or not readings:
            raise InputError(
                "holds no readings"
                if places
                else "the stations have no coordinates; pass a table with --stations"
            )
        return _pivot(readings, _joined(places))
