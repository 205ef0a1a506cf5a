"""Units as people write them, converted to SI."""

import re

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "n": 1e-9}
_SPELLED = {"": 1.0, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
FACTORS = {
    "s": {p + s: f for p, f in _PREFIXES.items() for s in ("s", "sec")}
    | {p + s: f for p, f in _SPELLED.items() for s in ("second", "seconds")},
    "m": {p + "m": f for p, f in (_PREFIXES | {"c": 1e-2, "k": 1e3}).items()}
    | {p + s: f for p, f in _SPELLED.items() for s in ("metre", "metres", "meter", "meters")},
    "Hz": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    "m/s": {"m/s": 1.0, "km/s": 1e3, "mm/us": 1e3, "km/h": 1 / 3.6},
}


def factor(unit: str, base: str, name: str) -> float:
    """How many of `base` one `unit` is. No unit at all means `base`."""
    word = unit.strip().lower()
    if word and word not in FACTORS[base]:
        raise InputError(f"{name} has the unit {unit!r}; use {base} or a multiple of it")
    return FACTORS[base].get(word, 1.0)


def quantity(text: str, base: str, name: str) -> float:
    """Read a number with an optional unit.

    Examples
    --------
    >>> quantity("4ms", "s", "--dt")
    0.004
    """
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d,.]*)", text)
    if match is None:
        raise InputError(
            f"{name} is {text!r}; pass a number with a decimal point, in {base} or with its unit"
        )
    return float(match[1]) * factor(match[2], base, name)


def unit_in(heading: str, base: str) -> str:
    """The unit in a heading such as ``time (ms)`` or ``x_mm``, or ''."""
    words = [word for word in re.split(r"[\s_/()\[\]]+", heading.lower()) if word]
    return words[-1] if words and words[-1] in FACTORS[base] else ""


def seconds(coordinate: xr.DataArray) -> Array:
    """A time coordinate in seconds, from its type or its `units` attribute."""
    name, values = f"the coordinate {coordinate.name!r}", coordinate.values
    if values.dtype.kind in "mM":
        values = (values - values[0] if values.dtype.kind == "M" else values) / np.timedelta64(1, "s")
        return as_array(values, name)
    return as_array(values, name).astype(np.float64) * factor(
        str(coordinate.attrs.get("units", "")), "s", name
    )
