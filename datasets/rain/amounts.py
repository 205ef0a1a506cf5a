"""Readings of rain as numbers: their usual names, their units, and which of them are usable."""

import re
from collections.abc import Sequence

import numpy as np

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import assume, concern, note

from ..formats.missing import without_marked, without_sentinels
from ..formats.units import convert

RAIN_NAMES = (
    "rainfall_amount",
    "precipitation_amount",
    "rainfall",
    "rain",
    "precipitation",
    "precip",
    "prcp",
    "rain_amount",
    "rain_mm",
    "precip_mm",
    "pr",
    "tp",
    "rr",
    "r1",
    "rws_10",
    "rain_rate",
    "rainfall_rate",
    "precipitation_flux",
    "amount",
    "value",
    "mm",
)
# mm of water in one of each kind of unit.
DEPTHS = {"m": 1e3, "m/s": 1e3, "kg/m**2": 1.0, "kg/m**2/s": 1.0}


def millimetres(unit: str, name: str) -> tuple[float, bool]:
    """The mm of water in one `unit`, and whether they fall in each second rather than in each step."""
    if (found := convert(unit, list(DEPTHS))) is None:
        raise InputError(
            f"{name} has the unit {unit!r}, which is no known depth or rate of rain; choose the rain with "
            "--variable, or pass --units, such as mm or mm/h"
        )
    size, base = found
    return size * DEPTHS[base], base.endswith("/s")


def unstated_unit(name: str) -> str:
    """The unit of readings that state none."""
    if re.search("rate|flux|intensit", name.lower()):
        concern(f"{name} is a rate without a unit, and was taken in mm/h; pass --units")
        return "mm/h"
    assume("readings without a unit are mm in each step")
    return "mm"


def usable(values: Array, name: str, marks: Sequence[str]) -> Array:
    """Readings with NaN for the caller's `marks`, for sentinels, and for what is infinite or negative."""
    values = without_marked(values, marks)
    if (infinite := np.isinf(values)).any():
        concern(f"{name} is infinite in {infinite.sum()} place(s), set aside as missing; check that gauge")
        values = np.where(infinite, np.nan, values)
    values = without_sentinels(values, name)
    if (negative := values < 0).any():
        note(f"{name} is negative in {negative.sum()} place(s), to {np.nanmin(values):g}; taken as missing")
        values = np.where(negative, np.nan, values)
    return values
