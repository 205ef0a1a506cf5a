"""Dates and times as people write them, as UTC."""

import re
import warnings
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import assume, concern

from .columns import as_text
from .units import normal_form
from .zones import TRAILING, as_zone

_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_NUMERIC = r"^(\d{1,2})([-/.]) ?(\d{1,2})[-/.] ?(\d{4}|\d{2})(?!\d),?"
_OWN_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d(?::?\d\d)?)$"
# Seconds since 1970 from 1973 to 2030. Later ones begin like a year, and need a heading that says "epoch".
EPOCHS = 1e8, 1.9e9
YEARS = 1700, 2200


def as_digits(word: str) -> str:
    """A whole number that a spreadsheet has dressed up, as ``20,240,621`` or ``20240621.0``; else `word`."""
    plain = word if word.isascii() else normal_form(word)
    if re.fullmatch(r"[1-9]\d{0,2}([,.' ])\d{3}(\1\d{3})+", plain):
        return re.sub(r"\D", "", plain)
    # With an exponent, only if no digit was rounded away.
    if (match := re.fullmatch(r"(\d)[.,](\d+)E\+?(\d+)", plain, re.I)) and len(match[2]) == int(match[3]):
        return match[1] + match[2]
    return match[1] if (match := re.fullmatch(r"(\d+)([.,]0+)?", plain)) else word


def _year_first(texts: pd.Series, day_first: bool | None) -> pd.Series:
    """Rewrite dates such as 01/02/2024, once their order is settled."""
    parts = texts.str.extract(_NUMERIC).dropna()
    if parts.empty:
        return texts
    first, second, year = (parts[column].astype(int) for column in (0, 2, 3))
    if day_first is None:
        if first.max() > 12 or second.max() > 12:
            day_first = bool(first.max() > 12)
        elif (first == second).all():
            day_first = True
        else:
            example = texts[(first != second).idxmax()]
            raise InputError(
                f"the date {example!r} may be day-first or month-first; pass --day-first or --month-first"
            )
    day, month = (first, second) if day_first else (second, first)
    year = year.where(year >= 100, year + np.where(year < 69, 2000, 1900))
    dates = year.astype(str) + "-" + month.astype(str).str.zfill(2) + "-" + day.astype(str).str.zfill(2)
    return (
        (dates + texts[parts.index].str.replace(_NUMERIC, "", regex=True)).reindex(texts.index).fillna(texts)
    )


def _from_digits(texts: pd.Series, epoch: bool) -> tuple[pd.Series, bool]:
    """``YYYYMMDD[HH[MM[SS]]]``, or seconds or milliseconds since 1970. Also returns whether the latter."""
    length = len(texts[0])
    midnight = texts.str.fullmatch(r"\d{8}240*")
    compact = texts.where(~midnight, texts.str[:8] + "0" * (length - 8)).where(texts.str.len() == length)
    times = pd.to_datetime(compact, format=_COMPACT.get(length, "%Y%m%d"), errors="coerce", utc=True)
    times += pd.to_timedelta(midnight.astype(int), unit="D")
    count = pd.to_numeric(texts, errors="coerce")
    count = count / 1e3 if count.median() > 1e3 * EPOCHS[0] else count
    dated = times.dt.year.between(1850, YEARS[1]).mean() >= 0.5
    if not epoch and (dated or not EPOCHS[0] <= count.median() < EPOCHS[1]):
        return times, False
    assume("the times count from 1970-01-01 UTC")
    return pd.to_datetime((count.where(count.abs() < 9e9) * 1e3).round(), unit="ms", utc=True), True


def _from_words(texts: pd.Series, day_first: bool | None) -> tuple[pd.Series, Array]:
    """Times as if in UTC, and which of them truly are, since they named a zone."""
    zones = texts.str.extract(TRAILING)[0]
    texts = _year_first(texts.str.replace(TRAILING, "", regex=True), day_first)
    midnight = texts.str.contains(r"[ T]24:00(?::00)?(?:Z|[-+][\d:]+)?$")  # as gauges end their day
    texts = texts.where(~midnight, texts.str.replace("24:00", "00:00"))
    times = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
    spelled = times.isna() & texts.str.contains(r"\d{4}.*\d|\d.*\d{4}|\d-[A-Za-z]{3}-\d")
    if spelled.any():
        with warnings.catch_warnings(action="ignore"):
            times = times.fillna(pd.to_datetime(texts[spelled], format="mixed", errors="coerce", utc=True))
    times += pd.to_timedelta(midnight.astype(int), unit="D")
    own = texts.str.contains(_OWN_ZONE)
    for word in zones[~own & times.notna()].dropna().unique():
        named = (zones == word) & ~own
        zone = as_zone(word, f"the time {texts[named].iloc[0]!r}")
        times[named] = (
            times[named]
            .dt.tz_localize(None)
            .dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
            .dt.tz_convert("UTC")
        )
    return times, (own | zones.notna()).to_numpy()


def _from_text(cells: pd.Series, day_first: bool | None, epoch: bool) -> tuple[Array, Array]:
    """As `_from_words`, for each of the `cells`."""
    text = as_text(cells).cat
    words, zoned = pd.Series(text.categories, dtype=object), np.zeros(len(text.categories), bool)
    if as_digits(words[0]) != words[0]:
        words = words.map(as_digits)
    if re.fullmatch(r"\d+(\.\d*)?", words[0]):
        times, zoned[:] = _from_digits(words, epoch)
    else:
        times, zoned = _from_words(words, day_first)
    return times.dt.tz_localize(None).to_numpy()[text.codes], zoned[text.codes]


def to_utc(times: Array, zone: tzinfo, series: Array | None = None) -> Array:
    """Clock times in `zone`. In the hour that autumn repeats, each of `series` has summer time first."""
    first = ~pd.DataFrame({"time": times, "series": 0 if series is None else series}).duplicated().to_numpy()
    placed = pd.DatetimeIndex(times).tz_localize(zone, ambiguous=first, nonexistent="NaT")
    if placed.hasnans:
        raise InputError(
            f"the time {times[placed.isna()][0].astype('datetime64[m]')} does not exist in {zone}; if the "
            "clock ignores summer time, pass --timezone as an offset, such as UTC+1"
        )
    return placed.tz_convert(None).to_numpy("datetime64[ns]")


def parse_times(
    cells: pd.Series,
    day_first: bool | None = None,
    zone: tzinfo | None = None,
    series: Array | None = None,
    epoch: bool = False,
) -> Array:
    """Text, indexed by its line, as datetime64[ns] in UTC.

    A time that names no zone is in `zone`, or else in UTC. `series` is as in `to_utc`. With `epoch`, numbers
    are known to count from 1970.
    """
    stamps, zoned = (
        (cells.to_numpy(), np.zeros(len(cells), bool))
        if cells.dtype.kind == "M"
        else _from_text(cells, day_first, epoch)
    )
    earliest, latest = (np.datetime64(str(year)) for year in YEARS)
    if (bad := ~((stamps >= earliest) & (stamps <= latest))).any():
        at = int(bad.argmax())
        raise InputError(
            f"line {cells.index[at]} holds {str(cells.iloc[at])[:40]!r} where a time is needed; write it "
            "as 2024-01-31 13:00, which in a spreadsheet is a matter of the cells' format"
        )
    stamps = stamps.astype("datetime64[ns]")
    if not zoned.all():
        assume(f"times that name no zone are in {zone or 'UTC'}")
        if zone is not None:
            bare = ~zoned
            stamps[bare] = to_utc(stamps[bare], zone, None if series is None else series[bare])
    return stamps


def from_calendar(dates: Array) -> Array:
    """The dates of a climate model's calendar (cftime) as real ones, by their names where those exist."""
    first = dates.flat[0]
    if not YEARS[0] <= first.year <= dates.flat[-1].year <= YEARS[1]:
        raise InputError(f"the times start at {first}; shift them into the years {YEARS[0]} to {YEARS[1]}")
    try:
        named = np.array([date.isoformat() for date in dates.flat], "datetime64[ns]").reshape(dates.shape)
    except ValueError:
        start = np.datetime64(first.replace(day=1).isoformat(), "ns")
        concern(
            f"the {first.calendar} calendar has days that do not exist, so dates are counted on from "
            f"{start.astype('datetime64[D]')}; durations and speeds hold, but do not go by the dates"
        )
        return start + (dates - first.replace(day=1)).astype("timedelta64[ns]")
    assume(f"the dates of the {first.calendar} calendar are the real days of those names")
    return named


def as_time(value: Any, name: str) -> np.datetime64:
    """An argument as a UTC time. Text must start with the year, and may end with a zone."""
    try:
        if isinstance(value, str):
            if not re.match(r"\s*\d{4}", value):
                raise ValueError
            if zone := re.search(TRAILING, value):
                value = pd.to_datetime(value[: zone.start()]).tz_localize(as_zone(zone[1], name))
        return pd.to_datetime(value, utc=True).tz_localize(None).as_unit("ns").to_datetime64()
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"{name} is {value!r}; write it as 2024-01-31 or 2024-01-31T13:00") from None
