"""How a text table is laid out, told from its first lines: delimiter, preamble, header and units."""

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

from sparsense.operators.checks import InputError

from .units import is_unit, is_usual, normal_form, split_brackets

SNIFFED_LINES = 400
BLANK = {"", "nan", "na", "n/a", "#n/a", "null", "none", "m", "-", "--", "---", "\u2013", "\u2014"}
RULE = re.compile(r"[-=_:+*\u2013\u2014 ]*")
_VALUE = re.compile(
    r"[-+]?([.,]?\d([\d.,']| (?=\d{3}))*([ed][-+]?\d+)?|inf(inity)?|\u221e)"
    r"|\d{1,4}[-/. ]\w{1,9}[-/. ]\d.*|\d\d?:\d\d.*|[a-z]{3,9}\.? \d+,? \d{4}.*"
)
# What a space between date and time leaves of a row that has another delimiter.
_TIME_AND_MORE = re.compile(r":\d\d\S*[,;|](?!\d+$)")
# Not a spreadsheet's #DIV/0!, nor what may be a row of data whose name begins so, as in "#5,0.2".
COMMENT = r"[ \t]*(?:%|#(?!#{4,}[,;\t]|N/?[AV]\b|[A-Z/0]+[!?]|\w[^,;\t|\n]*[,;\t|](?:.*[,;\t|])?[ \"]*-?\d))"
_UNIT_WORD = re.compile(
    r"[\[(].*[\])]|deg.*|\u00b0.*|%|[mu\u03bc]?v|volts?|k|a\.?u\.?|(utc|gmt).*|ts|sequence|.*(yy|hh).*", re.I
)


class Layout(NamedTuple):
    delimiter: str
    header: list[str] | None  # with the units in brackets, if they had a row of their own
    first: int  # the line of the first row of data, from 1
    offset: int  # and where it starts, in bytes
    sample: list[list[str]]  # the first rows of data
    preamble: list[str]  # titles and comments
    settings: dict[str, str]  # what those, or the columns beside the data, state by name


def is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell.lower()) is not None


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _delimiter(lines: list[str]) -> str:
    """The delimiter that cuts most lines into equally many cells that look like values."""
    body = [line.strip() for line in lines if re.match(r"\s*[-+]?\d", line)]
    if len(body) >= len(lines) / 2 and all(
        re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in body
    ):
        heading = [line for line in lines if line.strip() not in body][-1:]
        if (heading and "," not in heading[0]) or any(re.search(r"^-0,|,0\d|^[^,]*$", line) for line in body):
            return ";"  # one column with decimal commas
    lower = lines[len(lines) // 4 :][-30:]

    def score(delimiter: str) -> float:
        rows = [split(line, delimiter) for line in lower]
        width = _width(rows)
        regular = [row for row in rows if len(row) == width]
        cells = [cell for row in regular for cell in row if cell.lower() not in BLANK]
        values = sum(is_value(cell) and not _TIME_AND_MORE.search(cell) for cell in cells) / max(
            1, len(cells)
        )
        # Tabs and semicolons hardly occur by accident; commas and spaces do.
        weight = {",": 1.5, " ": 1.2}.get(delimiter, 9) if width > 1 else 1
        return len(regular) / len(rows) * (values + 0.2) * weight

    return max(";\t|, ", key=score)


def _width(rows: list[list[str]]) -> int:
    """The length of the rows that hold most of the values."""
    values: Counter[int] = Counter()
    for row in reversed(rows):
        values[len(row)] += sum(map(is_value, row[:20]))
    return values.most_common(1)[0][0]


def _columns_of_values(rows: list[list[str]]) -> list[bool]:
    width = _width(rows)
    regular = [row for row in rows if len(row) == width and any(map(is_value, row))]
    lower = regular[len(regular) // 2 :][-20:]
    return [2 * sum(is_value(row[column]) for row in lower) >= max(1, len(lower)) for column in range(width)]


def _first_row_of_data(rows: list[list[str]], valued: list[bool]) -> int:
    """The first row with values where the body has them. Rows just above it with a bad cell are data too."""

    def counts(row: list[str]) -> tuple[int, int]:
        cells = [cell for cell, wanted in zip(row, valued, strict=False) if wanted]
        values = sum(map(is_value, cells))
        return values, sum(cell.lower() not in BLANK for cell in cells) - values

    def is_header(row: list[str]) -> bool:
        return len(row) >= len(valued) - 1 and counts(row) == (0, sum(valued))

    headed = False
    for index, row in enumerate(rows):
        values, words = counts(row)
        corner = valued[0] and not row[0]  # as above a wide table's times
        if values and not words and (headed or (values >= min(2, sum(valued)) and not corner)):
            first = index
            break
        headed |= is_header(row)
    else:
        first = next((index for index, row in enumerate(rows) if index and counts(row)[0]), -1)
        if first < 0:
            raise InputError("holds no rows of numbers; pass a table with data")
    start = first
    while start and len(rows[start - 1]) == len(valued) and counts(rows[start - 1])[0]:
        start -= 1
    above = [row for row in rows[:start] if not all(map(RULE.fullmatch, row))]
    if above and len(valued) > 1 and is_header(above[-1]):
        return start
    # Whole numbers can name stations, and a wide table's columns can be positions. Otherwise one row that is
    # half fractions is data; several are an instrument's settings.
    fractions = sum(is_value(cell) and not cell.isdecimal() for cell in rows[start])
    return start if first - start == 1 and 1 < len(valued) <= min(4, 2 * fractions) else first


def _is_row_of_units(row: list[str], valued: list[bool]) -> bool:
    cells = [
        normal_form(cell) for cell, wanted in zip(row, valued, strict=False) if wanted and cell.strip("-")
    ]
    known = sum(is_usual(cell) or _UNIT_WORD.fullmatch(cell) is not None for cell in cells)
    return bool(cells) and (
        2 * known >= len(cells)
        or len(set(cells)) == 1 < len(cells)
        or any(len(cell) > 1 and not is_value(cell) and is_unit(cell) for cell in cells[-1:])
    )


def _find_header(rows: list[list[str]], valued: list[bool]) -> tuple[int | None, list[str]]:
    """Which of the `rows` above the data is the header, and the row of units under it."""
    filled = [sum(bool(cell) for cell, wanted in zip(row, valued, strict=False) if wanted) for row in rows]
    # A title fills one cell; a header may leave the corner empty.
    least = max(min(2, sum(valued)), sum(valued) - 1) if len(valued) > 2 else 1
    full = [
        index
        for index, row in enumerate(rows)
        if (filled[index] >= least or (filled[index] and len(row) == len(valued) and all(row[1:])))
        and len(row) >= min(2, len(valued))
    ]
    full = full or [index for index in range(len(rows))[-1:] if filled[index] >= 2]
    if not full:
        return None, []
    at = full[-1]
    if at - 1 in full and len(rows[at - 1]) >= len(rows[at]) and _is_row_of_units(rows[at], valued):
        return at - 1, rows[at]
    return at, next((row for row in rows[at + 1 :] if len(row) > 1 and any(row[1:])), [])


def _with_units(names: list[str], units: list[str], settings: dict[str, str]) -> list[str]:
    """Headings with their units. Rigol's numbers under or within a heading go into `settings`."""
    header = list(names)
    for column, (name, unit) in enumerate(zip(names, units + [""] * len(names), strict=False)):
        if "=" in name and (stated := _settings([name])):
            settings.update(stated)
            header[column] = ""
        elif is_value(unit):
            settings[name], header[column] = unit, ""
        elif unit.strip("-"):
            bare, bracketed = split_brackets(unit)
            unit, (stem, own) = unit if bare else bracketed, split_brackets(name)
            if own.lower() != unit.lower() and is_usual(own) and is_usual(unit):
                raise InputError(f"the column {name!r} has the unit {unit!r} under its heading; keep one")
            header[column] = name if is_usual(own) else f"{stem} {own}".strip() + f" ({unit})"
    return header


def _settings(lines: list[str]) -> dict[str, str]:
    """Lines such as ``Sample Interval,1e-08`` or ``# units: mm``."""
    pattern = r'[\s#%;"]*([^\W\d][^:=,;\t]*?)"?\s*[:=,;\t][\s:=,;"]*([^;\t"]*?)[\s,;"]*'
    return {match[1]: match[2] for line in lines if (match := re.fullmatch(pattern, line[:200]))}


def find_layout(text: bytes, delimiter: str | None = None) -> Layout:
    """Sniff UTF-8 `text`. A row that begins with '#' and may be data is left among the data."""
    lines: list[str] = []
    places: list[tuple[int, int]] = []
    comments: list[tuple[int, str]] = []
    offset = 0
    for number, raw in enumerate(io.BytesIO(text), 1):
        line = raw.decode().rstrip("\r\n")
        if declared := not lines and re.fullmatch(r'"?sep=(.)"?', line):
            delimiter = declared[1]
        elif re.match(COMMENT, line):
            comments.append((number, line))
        elif line.strip(' \t,;|"'):
            lines.append(line)
            places.append((number, offset))
        offset += len(raw)
        if len(lines) == SNIFFED_LINES or (len(lines) > 40 and offset > 1 << 18):
            break
    if not lines:
        raise InputError("holds no rows; pass a table with data")
    delimiter = delimiter or _delimiter(lines)
    rows = [split(line, delimiter) for line in lines]
    valued = _columns_of_values(rows)
    first = _first_row_of_data(rows, valued)
    above = [index for index in range(first) if not all(map(RULE.fullmatch, rows[index]))]
    at, units = _find_header([rows[index] for index in above], valued)
    remarks = [line for number, line in comments if number < places[first][0]]
    preamble = [lines[index] for index in above[:at]] + remarks
    settings = _settings(preamble)
    header = None if at is None else _with_units(rows[above[at]], units, settings)
    if header is None:  # as numpy.savetxt writes it
        named = (split(line.lstrip(" #%"), delimiter) for line in reversed(remarks))
        width = len(valued) - (rows[first][-1] == "")
        header = next((row for row in named if row), None)
        if header and (len(header) not in (width, len(valued)) or any(map(is_value, header))):
            header = None
    return Layout(delimiter, header, *places[first], rows[first:], preamble, settings)
