"""The names and places of stations, from tables that may spell them differently."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import concern, note

from ..formats.cells import listed
from ..formats.tables import Table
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
    "station_abbr",
    "station_name",
    "name",
)


def unpadded(name: str) -> str:
    """A number loses its leading zeros, as it does in a spreadsheet."""
    return name.lstrip("0") or "0" if name.isdecimal() else name


def loosely(name: str) -> str:
    """What two spellings of a name have in common that differ only in case or spacing."""
    return "".join(unpadded(name).casefold().split())


def find_places(table: Table, station: int | None) -> pd.DataFrame | None:
    """Longitude and latitude by station; the latest, where a station has moved."""
    lon, lat = table.find(*LON_NAMES), table.find(*LAT_NAMES)
    if lon is None or lat is None:
        return None
    if station is None and 0 in (lon, lat):
        raise InputError("has no column that names the station; head one 'station'")
    names = table.text(station or 0).cat
    where, codes = degrees(table, lon, lat, allow_missing=True), names.codes.to_numpy()
    latest = np.full((len(names.categories), 2), np.nan)
    last = np.full(len(latest), -1)
    known = np.flatnonzero(~np.isnan(where[:, 0] + where[:, 1]))
    last[codes[known]] = known
    latest[last >= 0] = where[last[last >= 0]]
    return pd.DataFrame(latest, names.categories.map(unpadded), ["lon", "lat"]).dropna()


def station_table(table: Table, station: str | None) -> pd.DataFrame:
    column = table.find(*filter(None, [station]), *STATION_NAMES)
    if (places := find_places(table, column)) is None:
        raise InputError(f"has the columns {table.header}; a station table needs station, lon and lat")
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
