"""Files of rain gauges: netCDF, long and wide tables, and DWD station files."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import InputError

from ..formats.arrays import array_format, open_netcdf
from ..formats.dates import parse_times
from ..formats.files import PathLike, carries_notices, check_size, reading
from ..formats.tables import MAX_TABLE_BYTES, Table, parse_table, read_table
from .gauges import LAT_NAMES, LON_NAMES, RAIN_NAMES, as_gauges, choose_rain, on_even_steps

STATION_NAMES = (
    "station",
    "station_id",
    "stations_id",
    "id",
    "gauge",
    "gauge_id",
    "site",
    "station_name",
    "name",
)
TIME_NAMES = ("datetime", "timestamp", "mess_datum", "time", "time_utc", "date", "datum", "zeit")
DWD_READINGS, DWD_PLACES = "produkt_", "metadaten_geographie"


def _station_names(names: pd.Series) -> pd.Series:
    """Numbers lose their leading zeros, as they do in a spreadsheet."""
    return names.map({name: name.lstrip("0") or "0" if name.isdecimal() else name for name in names.unique()})


def _places(table: Table) -> pd.DataFrame | None:
    """Longitude and latitude by station; the latest, where a station has moved."""
    lon, lat, station = table.find(*LON_NAMES), table.find(*LAT_NAMES), table.find(*STATION_NAMES)
    if lon is None or lat is None:
        return None
    if station is None and 0 in (lon, lat):
        raise InputError("has no column that names the station; head one 'station'")
    places = pd.DataFrame(table.numbers([lon, lat], allow_missing=True), columns=["lon", "lat"])
    return places.groupby(_station_names(table.cells.iloc[:, station or 0]).to_numpy()).last()


def _station_table(table: Table) -> pd.DataFrame:
    if (places := _places(table)) is None:
        raise InputError(f"has the columns {table.header}; a station table needs station, lon and lat")
    return places


def _readings(table: Table, variable: str | None, day_first: bool | None) -> tuple[pd.DataFrame, str]:
    """Station, time and rain of a long or a wide table, and the rain's unit."""
    if table.header is None:
        raise InputError(
            "has no header; name the columns station, time and rain, or time and then each station"
        )
    clock, station = table.find(*TIME_NAMES), table.find(*STATION_NAMES)
    stamps, used = table.cells.iloc[:, clock or 0], {clock or 0}
    date, hour = table.find("date", "datum"), table.find("time", "zeit", "uhrzeit")
    if date is not None and hour is not None and ":" in table.cells.iat[0, hour][:3]:
        stamps, used = table.cells.iloc[:, date] + " " + table.cells.iloc[:, hour], {date, hour}
    if station is not None and clock is None:
        raise InputError(f"has the columns {table.header}, but none for the time; head one 'time'")
    times = parse_times(stamps, day_first)
    if station is None:
        columns = [column for column in range(table.width) if column not in used]
        if table.find(*LON_NAMES) is not None or not columns:
            raise InputError(
                f"has the columns {table.header}; head one 'station', or give a column for each station"
            )
        names = _station_names(pd.Series([table.header[column] for column in columns])).to_numpy()
        rain = table.numbers(columns, allow_missing=True).ravel()
        return pd.DataFrame(
            {"station": np.tile(names, len(times)), "time": times.repeat(len(names)), "rain": rain}
        ), ""
    if (column := table.find(*([variable] if variable else RAIN_NAMES))) is None:
        raise InputError(f"the rain is not clear among the columns {table.header}; choose it with --variable")
    unit = re.search(r"[\[(](.*)[\])]", table.header[column])
    names, rain = (
        _station_names(table.cells.iloc[:, station]).to_numpy(),
        table.numbers([column], allow_missing=True)[:, 0],
    )
    return pd.DataFrame({"station": names, "time": times, "rain": rain}), unit[1] if unit else ""


def _tables(file: Path) -> Iterator[tuple[str, Table]]:
    """The tables in a text file, or those of a DWD zip."""
    if array_format(file) != "npz":
        yield file.name, read_table(file)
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
        if sum(member.file_size for member in members) > MAX_TABLE_BYTES:
            raise InputError(
                f"unpacks to more than the limit of {MAX_TABLE_BYTES >> 30} GiB for tables; split it"
            )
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


def _pivot(readings: pd.DataFrame, places: pd.DataFrame, units: str) -> xr.Dataset:
    row, names = pd.factorize(readings.station)
    axis, column, _ = on_even_steps(readings.time.to_numpy(), len(names))
    grid, rain = np.full((len(names), len(axis)), np.nan), readings.rain.to_numpy()
    row, column, rain = row[rain >= 0], column[rain >= 0], rain[rain >= 0]
    grid[row, column] = rain
    if (clash := grid[row, column] != rain).any():
        raise InputError(
            f"station {names[row[clash][0]]} has two different readings at {axis[column[clash][0]]}; "
            "keep one, or use UTC"
        )
    if not names.isin(places.index).all():  # headings are often saved in another letter case
        spelled = {name.lower(): name for name in names}
        places = (
            places.rename(lambda name: name if name in names else spelled.get(name.lower(), name))
            .groupby(level=0)
            .first()
        )
    where = {name: ("station", places[name].reindex(names).to_numpy(float)) for name in ("lon", "lat")}
    return xr.Dataset(
        {"rain": (("station", "time"), grid, {"units": units})},
        {"station": np.array(names, str), "time": axis, **where},
    )


@carries_notices
def read_gauges(
    path: PathLike | Sequence[PathLike],
    stations: PathLike | None = None,
    variable: str | None = None,
    day_first: bool | None = None,
) -> xr.DataArray:
    """Read rain gauges from netCDF, from a long or wide table, or from DWD station files and zips.

    Parameters
    ----------
    path : path, or several
        Several tables, or a folder of DWD files, are joined into one network.
    stations : path, optional
        A table of station, lon and lat.
    variable : str, optional
        The variable or column with the rain, if its name is not a usual one.
    day_first : bool, optional
        For dates such as 01/02/2024, where no day above 12 settles the order.

    Returns
    -------
    DataArray of shape (station, time)
        In mm for each step, NaN where unknown, with `lon` and `lat`.
    """
    files = _with_companions([Path(p) for p in path] if isinstance(path, list | tuple) else [Path(path)])  # type: ignore[arg-type]
    places, readings, units = [], [], ""
    if stations is not None:
        with reading(stations, "a station table"):
            places.append(_station_table(read_table(stations)))
    for file in files:
        with reading(file, "rain gauges"):
            if len(files) == 1 and array_format(file) in ("netcdf", "hdf5"):
                with open_netcdf(file) as dataset:
                    rain = dataset[choose_rain(dataset, variable)]
                    check_size(str(rain.name), 8 * rain.size)
                    if places:
                        axis = next(dim for dim in rain.dims if dataset[dim].dtype.kind != "M")
                        listed = places[0].reindex(
                            _station_names(pd.Series(dataset[axis].values.astype(str)))
                        )
                        dataset = dataset.assign_coords(
                            {name: (axis, listed[name].to_numpy()) for name in listed}
                        )
                    return as_gauges(dataset, variable)
            for name, table in _tables(file):
                if not name.lower().startswith(DWD_PLACES):
                    part, units = _readings(table, variable, day_first)
                    readings.append(part)
                if (own := _places(table)) is not None:
                    places.append(own)
    with reading(files[0], "rain gauges"):
        if not places or not readings:
            raise InputError(
                "holds no readings"
                if places
                else "the stations have no coordinates; pass a table with --stations"
            )
        return as_gauges(_pivot(pd.concat(readings), pd.concat(places).groupby(level=0).first(), units))
