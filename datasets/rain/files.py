"""`read_gauges`: from files of any format, alone or together, to one network."""

import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import InputError

from ..formats.arrays import array_format, load_variable, open_netcdf
from ..formats.files import PathLike, carries_notices, check_size, reading
from ..formats.missing import Missing, as_marks
from ..formats.sources import consulted
from ..formats.tables import Table, parse_table
from ..formats.text import check_table_size, read_bytes
from ..formats.workbooks import Sheet
from ..formats.zones import as_zone
from . import dwd, iem, knmi, meteofrance, meteoswiss
from .cf import choose_rain, read_dataset
from .clock import Readings, onto_one_clock
from .gauges import as_gauges, in_one_form
from .options import Options
from .readings import find_station_column, read_readings
from .rebinning import WORK
from .stations import check_twins, find_places, loosely, one_name_each, places_of, station_table, unpadded

SERVICES = (dwd.read, knmi.read, meteofrance.read, meteoswiss.read, iem.read)
# The names of the services' files: of one station or one time, lists of stations, and all with readings.
PARTS = "|".join((dwd.READINGS, knmi.READINGS, meteoswiss.READINGS, r".*\.zip"))
LISTS = "|".join((dwd.PLACES, meteoswiss.PLACES))
PUBLISHED = "|".join((PARTS, meteofrance.READINGS))


def _is_named(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, name, re.I) is not None


def is_station_file(path: Path) -> bool:
    """Whether this is one of a service's files that only together make a network."""
    return _is_named(path.name, f"{PARTS}|{LISTS}")


def _with_companions(paths: Sequence[Path]) -> list[Path]:
    """Folders are opened, and a service's file brings the lists of stations that lie beside it."""
    files = []
    for path in paths:
        files += (
            sorted(f for f in path.iterdir() if _is_named(f.name, PUBLISHED)) if path.is_dir() else [path]
        )
    if not files:
        raise InputError(
            f"{paths[0]}: holds no files with the names that DWD, KNMI, Meteo-France or MeteoSwiss give; "
            "pass a file"
        )
    for folder in dict.fromkeys(file.parent for file in files if is_station_file(file) and file.is_file()):
        consulted(folder)
        files += sorted((f for f in folder.iterdir() if _is_named(f.name, LISTS)), key=_is_national)
    return [file for file in dict.fromkeys(files) if file.suffix.lower() != ".html"]


def _is_national(file: Path) -> tuple[bool, str]:
    """Sorts a station's own metadata before the list of all."""
    return not file.name.lower().startswith("metadaten"), file.name


def _parse(raw: bytes, sheet: Sheet = None) -> Table:
    return parse_table(raw, sheet, lambda text: knmi.as_csv(dwd.as_csv(text)))


def _tables(file: Path, sheet: Sheet) -> Iterator[tuple[str, Table]]:
    """The table in a text file or a workbook, or those in a service's zip."""
    if array_format(file) != "npz":
        yield file.name, _parse(read_bytes(file), sheet)
        return
    with zipfile.ZipFile(file) as archive:
        wanted = rf"(?=.*\.(txt|csv)$)({PUBLISHED}|{LISTS}|order_?\d+.*_data\.txt)"
        members = [member for member in archive.infolist() if _is_named(Path(member.filename).name, wanted)]
        if not members:
            raise InputError("holds no file of DWD, KNMI or MeteoSwiss; unpack it, and pass the table")
        check_table_size(sum(member.file_size for member in members))
        yield from ((Path(member.filename).name, _parse(archive.read(member))) for member in members)


def _readings(table: Table, known: Collection[str], options: Options) -> Readings:
    for read in SERVICES:
        if (found := read(table, options)) is not None:
            return found
    return read_readings(table, known, options)


def _dataset(file: Path, opened: xr.Dataset, options: Options) -> xr.Dataset:
    """With the rain loaded, if it can be held."""
    dataset = knmi.with_named_rain(opened)
    rain = dataset[name := choose_rain(dataset, options.variable)]
    check_size(f"{name} {rain.shape}", 8 * rain.size, WORK * rain.size)
    return dataset.assign({name: load_variable(file, rain)})


def _joined(parts: Sequence[Readings], lists: Sequence[pd.DataFrame]) -> xr.DataArray:
    """One network. The first list that has a station decides its place."""
    places = pd.concat([part.groupby(level=0).last() for part in lists]).groupby(level=0).first()
    spelling = one_name_each((name for part in parts for name in part.names), places)
    names = pd.Index(list(dict.fromkeys(spelling.values())), dtype=object)
    parts = [
        part._replace(station=names.get_indexer([spelling[name] for name in part.names])[part.station])
        for part in parts
    ]
    where = places_of(names, places)
    lon, lat = where.to_numpy().T
    grid = onto_one_clock(parts, names, lon, lat)
    check_twins(names, where, grid.rain)
    return in_one_form(grid, np.array(names, str), lon, lat)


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
    crs: str | None = None,
) -> xr.DataArray:
    """Read rain gauges from netCDF, from a long or wide table, or from a weather service's files.

    The services are DWD, KNMI, Meteo-France, MeteoSwiss and the Iowa Environmental Mesonet. Gauges that
    differ in their stamps or steps are put on one clock, and keep their totals.

    Parameters
    ----------
    path : path, or several
        Several files, or a folder of a service's files, are joined into one network. Each has its own units.
    stations : path, optional
        A table of station, lon and lat, or x and y; or a service's list of stations.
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
    crs : str, optional
        The coordinate system of stations that have x and y, such as ``"EPSG:25832"``, in place of the file's.

    Returns
    -------
    DataArray of shape (station, time)
        In mm for each step, NaN where unknown, with `lon` and `lat`. Times are UTC, and end their steps.
    """
    files = _with_companions([Path(p) for p in path] if isinstance(path, list | tuple) else [Path(path)])  # type: ignore[arg-type]
    zone = None if timezone is None else as_zone(timezone, "--timezone")
    options = Options(variable, day_first, units, as_marks(missing), zone, time_column, station_column, crs)
    places, readings = [], []
    if stations is not None:
        with reading(stations, "a station table") as file:
            table = _parse(read_bytes(file), ("stations", "station"))
            own = knmi.places(table)
            places.append(station_table(table, station_column, crs) if own is None else own)
    known = {loosely(name) for part in places for name in part.index}
    for file in files:
        with reading(file, "rain gauges"):
            if array_format(file) in ("netcdf", "hdf5"):
                with open_netcdf(file) as opened:
                    dataset = _dataset(file, opened, options)
                    if len(files) == 1 and stations is None:
                        return as_gauges(dataset, options)
                    found, lon_lat = read_dataset(dataset, options, placed=stations is not None)
                readings.append(found._replace(names=list(map(str, found.names))))
                if lon_lat is not None:
                    places.append(
                        pd.DataFrame(
                            lon_lat, list(map(unpadded, readings[-1].names)), ["lon", "lat"]
                        ).dropna()
                    )
                continue
            for name, table in _tables(file, sheet):
                if not _is_named(name, LISTS):
                    readings.append(_readings(table, known, options))
                station = find_station_column(table, options)
                lists = knmi.places(table), find_places(table, station, crs, projected=stations is None)
                places += [one for one in lists if one is not None]
    with reading(files[0], "rain gauges"):
        if not readings:
            raise InputError("holds no readings")
        if not places:
            raise InputError("the stations have no coordinates; pass a table with --stations")
        return _joined(readings, places)
