"""Units as people write them, converted to SI.

The library `quantities` is loaded only for what the usual spellings miss. Pint would be loaded in every run,
since xarray imports it wherever it is installed.
"""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "\u03bc": 1e-6, "n": 1e-9}
_SPELLED = {"": 1.0, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
# In lower case, since no one here means megametres or millihertz.
USUAL = {
    "s": {p + s: f for p, f in _PREFIXES.items() for s in ("s", "sec")}
    | {p + s: f for p, f in _SPELLED.items() for s in ("second", "seconds")},
    "m": {p + "m": f for p, f in (_PREFIXES | {"c": 1e-2, "k": 1e3}).items()}
    | {p + s: f for p, f in _SPELLED.items() for s in ("metre", "metres", "meter", "meters")}
    | {"in": 0.0254},
    "Hz": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    "m/s": {"m/s": 1.0, "m s-1": 1.0, "km/s": 1e3, "mm/us": 1e3, "km/h": 1 / 3.6, "mm/h": 1e-3 / 3600},
    "J": {"j": 1.0, "ev": 1.602176634e-19, "kev": 1.602176634e-16},
    "kg/m**2": {"kg m-2": 1.0},
    "kg/m**2/s": {"kg m-2 s-1": 1.0},
    "1/m": {"1/m": 1.0, "rad/m": 1.0, "m-1": 1.0},
}
# These count only where such a unit is asked for. An electron's energy in eV is its voltage.
LISTED = {
    "V": {"v": 1.0, "volt": 1.0, "volts": 1.0, "kv": 1e3, "ev": 1.0, "kev": 1e3},
    "rad": {p + "rad": f for p, f in _PREFIXES.items()} | dict.fromkeys(("deg", "\u00b0"), np.pi / 180),
}
KINDS = {"s": "time", "m": "length", "Hz": "frequency", "m/s": "speed", "J": "energy", "1/m": "wavenumber"}
KINDS |= {"V": "voltage", "rad": "angle"}
# What our fields write, and the library reads otherwise or not at all.
_REWRITES = (
    (r"(?i)\s*(of )?(liquid )?water( equivalent)?$", ""),
    (r"(?i)^(tenths?( of)?( an?)?|1/10\b)\s*", "0.1 "),
    (r"(?i)^(hundredths?( of)?( an?)?|1/100\b)\s*", "0.01 "),
    (
        r"(?i)^([kmg]?)(sa?|samples?)(/s|ps)$",
        lambda m: {"": "", "k": "k", "m": "M", "g": "G"}[m[1].lower()] + "Hz",
    ),
    (r"(?i)^(a|\u00e5|[a\u00e5]ngstr(o|\u00f6|oe)ms?)$", "angstrom"),
    (r"(?i)^mph$", "mile/h"),
    (r"(?i)\belectron ?volts?\b", "eV"),
    ("\u03bc", "u"),
    (r'^"$', "inch"),
    (r"(?i)^(pt|points?)$", ""),  # not a printer's
    (r"(?i)\s+per\s+", "/"),
    (r"(?i)^([mk]m)(h|hr)$", r"\1/h"),
    (r"(?<=[^\W\d])[.\u00b7](?=[^\W\d])", " "),
    (r"(?<=[^\W\d])\.$", ""),
    (r"/\s*(\d+)\s*([^\W\d]+)", r"/(\1 \2)"),
    (r"(?<=[^\W\d])(?:\^|\*\*)?(-?\d)(?!\d)", r"**\1"),
)
# A leading factor, names with small powers, and periods as in "/(10 min)". So "mm*10" is refused, which may
# mean tens of mm or tenths, and nothing that is costly to evaluate gets through.
_GRAMMAR = re.compile(r"([^\W\d]+(?![^\W\d])(\*\*-?\d(?!\d))?|/\(\d+ |[*/() ](?!\*))+")
# The library takes rad/s for Hz.
_ANGLE = re.compile(r"m?rad|rpm|rev|turn|arc|deg(ree)?s?$")
_FACTOR = re.compile(r"(?!0\d)(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*\*?\s*")
# Almost any few letters name some unit, so the ending of a name counts as one only if it starts so.
_ENDING = re.compile(
    r"(?i)[\d.]* ?(\w?m|\w*met(er|re)s?|microns?|in(ch|ches)?|ft|f(ee|oo)t|mils?|angstroms?|kg|l|mph|[mk]mhr?"
    r"|\w?s|\w*sec(ond)?s?|min(ute)?s?|\w?hz|\w?sps|\w?ev|kv|rad)\b"
)
_BRACKETS = re.compile(r"(.*?)\s*[\[({]\s*(.*?)\s*[\])}]\s*")


def normal_form(text: str) -> str:
    """Full-width brackets, superscripts and the micro sign as their plain equals."""
    return " ".join(
        unicodedata.normalize("NFKC", text)
        .replace("\u2212", "-")
        .replace("\u3010", "[")
        .replace("\u3011", "]")
        .split()
    )


def _library_name(word: str) -> str:
    """What the library calls a unit that may be in the plural or in other letter case."""
    import quantities

    word = "inch" if word.lower() == "in" else word
    lower = word.lower()
    spellings = (
        [word] * (len(word) == 1 or not word.isupper()) + [lower] + [lower[:-1]] * (lower[2:][-1:] == "s")
    )
    for name in spellings:
        with suppress(LookupError, SyntaxError):
            if not _ANGLE.match(name) and isinstance(quantities.unit_registry[name], quantities.UnitQuantity):
                return name
    raise LookupError(word)


@cache
def _parse(unit: str) -> Any:
    """`unit` as a quantity in SI units, or None."""
    import quantities

    if len(unit) > 60:
        return None
    for pattern, replacement in _REWRITES:
        unit = re.sub(pattern, replacement, unit)
    size = 1.0
    if (leading := _FACTOR.match(unit)) and not unit.startswith("1/"):
        size, unit = float(leading[0].rstrip("* ")), unit[leading.end() :]
    if not (0 < size < np.inf and _GRAMMAR.fullmatch(unit.removeprefix("1"))):
        return None
    try:
        named = re.sub(r"[^\W\d]+", lambda match: _library_name(match[0]), unit)
        return (size * quantities.unit_registry[re.sub(r"(?<=[\w)]) (?=[\w(])", "*", named)]).simplified
    except (LookupError, SyntaxError, TypeError, ArithmeticError, AttributeError):
        return None


def is_usual(word: str) -> bool:
    return any(word.lower() in spellings for spellings in USUAL.values())


def is_unit(word: str) -> bool:
    """Whether `word` is a unit of any kind."""
    return is_usual(word) or _parse(word) is not None


def convert(unit: str, bases: Sequence[str]) -> tuple[float, str] | None:
    """The size of `unit` in the first of `bases` that is of its kind, and that base; or None."""
    word = normal_form(unit)
    for base in bases:
        if word.lower() in (spellings := LISTED.get(base) or USUAL[base]):
            return spellings[word.lower()], base
    if is_usual(word):  # of another kind
        return None
    for base in bases if (found := _parse(word)) is not None else ():
        if base in USUAL and found.dimensionality == _parse(base).dimensionality:
            return float(found.magnitude), base
    return None


def factor(unit: str, base: str, name: str) -> float:
    """How many of `base` one `unit` is. No unit at all means `base`."""
    if not unit.strip():
        return 1.0
    if (found := convert(unit, [base])) is None:
        raise InputError(
            f"{name} has the unit {unit!r}, which is no known {KINDS[base]}; use one such as {base}"
        )
    return found[0]


def quantity(text: str, base: str, name: str) -> float:
    """Read a number with an optional unit.

    Examples
    --------
    >>> quantity("4ms", "s", "--dt"), quantity("2 in", "m", "--pitch")
    (0.004, 0.0508)
    """
    match = re.fullmatch(
        r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?((?:[^\d,./ ][^,]*)?)", normal_form(text)
    )
    if match is None:
        raise InputError(
            f"{name} is {text!r}; pass a number with a decimal point, in {base} or with its unit"
        )
    return float(match[1]) * factor(match[2], base, name)


def split_brackets(heading: str) -> tuple[str, str]:
    """``time (ms)`` as the name and what its brackets hold."""
    match = _BRACKETS.fullmatch(heading := normal_form(heading))
    return (match[1], match[2]) if match else (heading, "")


def split_unit(heading: str, bases: Sequence[str]) -> tuple[str, str]:
    """The name and the unit in ``x (mm)``, ``x_mm``, ``x in mm``, ``t/us`` or ``rain_mm_h``.

    Whatever brackets hold is the unit, known or not. An ending is one only if it is of a kind in `bases`.
    """
    name, unit = split_brackets(heading)
    if unit:
        return name, "" if unit == "-" else unit
    for cut in list(re.finditer(r"(?<=.)(?: in |[\s_/,]+)", name))[-3:]:
        ending = re.sub(r"_(per_)?", "/", name[cut.end() :])
        if _ENDING.match(ending) and convert(ending, bases):
            return name[: cut.start()], ending
    return name, ""


def seconds(coordinate: xr.DataArray) -> Array:
    """A time coordinate in seconds, from its type or its `units` attribute."""
    name, values = f"the coordinate {coordinate.name!r}", coordinate.values
    if values.dtype.kind in "mM":
        values = (values - values[0] if values.dtype.kind == "M" else values) / np.timedelta64(1, "s")
        return as_array(values, name)
    unit = str(coordinate.attrs.get("units", "")).partition(" since ")[0]
    return as_array(values, name).astype(np.float64) * factor(unit, "s", name)
