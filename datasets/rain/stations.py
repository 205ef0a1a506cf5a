"""The names and places of stations, from tables that may spell them differently."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import concern, note

from ..formats.cells import listed
from ..formats.dates import as_digits
from ..formats.projections import CRS_NAMES, X_NAMES, Y_NAMES, unproject
from ..formats.tables import Table
from ..formats.units import normal_form, split_unit
from ..places import LAT_NAMES, LON_NAMES, degrees

STATION_NAMES = (
    "station",
    "station_id",
    "stations_id",
    "id",
    "gauge",
    "gauge_id",
    "site",
    "site_id",
    "stn",
    "num_poste",
    "poste",
    "id_station",
    "station_abbr",
    "station/location",
    "station_name",
    "location",
    "name",
)


def unpadded(name: str) -> str:
    """A number loses its leading zeros, as it does in a spreadsheet."""
    return name.lstrip("0") or "0" if name.isdecimal() else name


def loosely(name: str) -> str:
    """What two spellings of a name have in common that differ only in case, spacing or a number's format."""
    return "".join(unpadded(as_digits(normal_form(name))).casefold().split())


def _unprojected(table: Table, crs: str | None) -> Array | None:
    """Each row's longitude and latitude from its x and y, in the system `crs` or else the table's."""
    x, y = (table.find(*names, bases=["m"]) for names in (X_NAMES, Y_NAMES))
    if x is None or y is None:
        return None
    units = [split_unit(table.heading(column), ["m"])[1] for column in (x, y)]
    if (column := table.find(*CRS_NAMES)) is not None and crs is None:
        if len(systems := [name for name in table.text(column).cat.categories if name]) > 1:
            raise InputError(f"has the systems {listed(systems)}; pass a file for each")
        crs = as_digits("".join(systems))
    code = re.search(r"EPSG[: ]*(\d+)", " ".join([*units, *table.preamble]), re.I)
    setting = table.setting(*CRS_NAMES)
    crs = crs or (code[1] if code else setting and setting[1])
    units = [re.sub(r"(?i)[, ]*EPSG[: ]*\d+[, ]*", "", unit) for unit in units]
    rows, distinct = pd.factorize(table.numbers([x, y], allow_missing=True) @ [1, 1j], use_na_sentinel=False)
    return unproject(distinct.real, distinct.imag, (units[0], units[1]), crs)[rows]


def find_places(
    table: Table, station: int | None, crs: str | None, *, projected: bool
) -> pd.DataFrame | None:
    """Longitude and latitude by station; the latest, where one has moved. If `projected`, x and y do too."""
    lon, lat = table.find(*LON_NAMES), table.find(*LAT_NAMES)
    if lon is not None and lat is not None:
        if station is None and 0 in (lon, lat):
            raise InputError("has no column that names the station; head one 'station'")
        where: Array | None = degrees(table, lon, lat, allow_missing=True)
    else:
        where = _unprojected(table, crs) if projected and station is not None else None
    if where is None:
        return None
    names = table.text(station or 0).cat
    codes = names.codes.to_numpy()
    latest = np.full((len(names.categories), 2), np.nan)
    last = np.full(len(latest), -1)
    known = np.flatnonzero(~np.isnan(where[:, 0] + where[:, 1]))
    last[codes[known]] = known
    latest[last >= 0] = where[last[last >= 0]]
    return pd.DataFrame(latest, names.categories.map(unpadded), ["lon", "lat"]).dropna()


def station_table(table: Table, station: str | None, crs: str | None) -> pd.DataFrame:
    column = table.find(*filter(None, [station]), *STATION_NAMES)
    if (places := find_places(table, column, crs, projected=True)) is None:
        raise InputError(
            f"has the columns {table.header}; a station table needs station, and lon and lat or x and y"
        )
    table.check_all_headed()
    return places


def one_name_each(names: Iterable[str], places: pd.DataFrame) -> dict[str, str]:
    """The first spelling of each of `names`. Spellings at different places are different stations."""
    spellings, chosen = defaultdict(list), dict[str, str]()
    for name in dict.fromkeys(names):
        spellings[loosely(name)].append(name)
    for group in spellings.values():
        apart = len(group) > 1 and len(places.reindex(group).dropna().round(4).drop_duplicates()) > 1
        chosen |= {name: name if apart else group[0] for name in group}
    if merged := [f"{name!r} as {first!r}" for name, first in chosen.items() if name != first]:
        note(f"took names that differ only in case or spacing as one station: {listed(merged)}")
    return chosen


def check_twins(names: pd.Index, where: pd.DataFrame, grid: Array) -> None:
    """Tell of stations at one place that never report together, as one gauge under two names would."""
    for group in where.reset_index(drop=True).groupby(["lon", "lat"]).indices.values():
        known = ~np.isnan(grid[group]) if len(group) > 1 else np.zeros((1, 1), bool)
        if known.any(axis=1).all() and known.sum(axis=0).max() == 1:
            concern(
                f"{listed([repr(name) for name in names[group]])} stand at one place and never report "
                "together; if they are one station, give them one name"
            )


def places_of(names: Iterable[str], places: pd.DataFrame) -> pd.DataFrame:
    """A row for each of `names`, NaN if it has none. Headings are often saved in another letter case."""
    index = pd.Index(list(names), dtype=object)
    similar = places.groupby(places.index.map(loosely)).first().reindex(index.map(loosely))
    exact = places.reindex(index.map(unpadded))
    return pd.DataFrame(np.where(exact.isna(), similar, exact), index, places.columns)
