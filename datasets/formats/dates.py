"""Dates and times as people write them, as UTC."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from sparsense.operators.checks import Array, InputError

_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_NUMERIC = r"^(\d{1,2})([-/.]) ?(\d{1,2})[-/.] ?(\d{4}|\d{2})(?!\d),?"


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


def parse_times(cells: pd.Series, day_first: bool | None = None) -> Array:
    """Text, indexed by its line, as datetime64[ns]. Times without a zone are UTC."""
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype=object).astype(str).str.strip()
    length = len(texts[0])
    if texts[0].isdecimal():
        times = pd.to_datetime(
            texts.where(texts.str.len() == length),
            format=_COMPACT.get(length, "%Y%m%d"),
            errors="coerce",
            utc=True,
        )
    else:
        texts = _year_first(texts, day_first)
        midnight = texts.str.contains(r"[ T]24:00(?::00)?$")  # as gauges end their day
        texts = texts.where(~midnight, texts.str.replace("24:00", "00:00"))
        times = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        spelled = times.isna() & texts.str.contains(r"\d{4}|\d-[A-Za-z]{3}-\d")
        if spelled.any():
            with warnings.catch_warnings(action="ignore"):
                times = times.fillna(
                    pd.to_datetime(texts[spelled], format="mixed", errors="coerce", utc=True)
                )
        times += pd.to_timedelta(midnight.astype(int), unit="D")
    bad = (times.isna() | (times.dt.year < 1700) | (times.dt.year > 2200)).to_numpy()[codes]
    if bad.any():
        at = int(bad.argmax())
        raise InputError(
            f"line {cells.index[at]} holds {cells.iloc[at][:40]!r} where a time is needed; write it "
            "as 2024-01-31 13:00"
        )
    return times.dt.tz_localize(None).to_numpy("datetime64[ns]")[codes]


def as_time(value: Any, name: str) -> np.datetime64:
    """An argument as a UTC time. Text must start with the year."""
    try:
        if isinstance(value, str) and not re.match(r"\s*\d{4}", value):
            raise ValueError
        return pd.to_datetime(value, utc=True).tz_localize(None).as_unit("ns").to_datetime64()
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"{name} is {value!r}; write it as 2024-01-31 or 2024-01-31T13:00") from None
