"""The one reader of text tables, as people and spreadsheets save them, and the CSV writer."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sparsense.operators.checks import Array, InputError

from .files import PathLike, reading, writing

# Cells are held as text, which takes about ten times the size of the file.
MAX_TABLE_BYTES = 1 << 30
SNIFFED_LINES = 200
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_VALUE = re.compile(
    r"[-+]?([.,]?\d[\d.,']*([ed][-+]?\d+)?|inf)|\d{1,4}[-/. ]\w{1,9}[-/. ]\d.*|[a-z]{3,9}\.? \d+,? \d{4}.*"
)
_COMMENT = re.compile(r"\s*(%|#(?!#{4,}[,;\t]|N/?[AV]\b|[A-Z/0]+[!?]))")  # but not a spreadsheet's #DIV/0!
_UNIT = re.compile(r"[\[(].*[\])]|[a-z\u00b5]{0,3}")


def decode(raw: bytes) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or a Western code page, with plain newlines, minus signs and spaces."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif raw[:400].count(0) > 0.4 * len(raw[:400]) and len(raw) % 2 == 0:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    text = text.rstrip("\x00\x1a")
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise InputError("is binary, not a text table; save it as CSV")
    for odd, plain in {
        "\r\n": "\n",
        "\r": "\n",
        "\u2212": "-",
        "\xa0": " ",
        "\u202f": " ",
        "\ufeff": "",
    }.items():
        text = text.replace(odd, plain)
    return unicodedata.normalize("NFC", text)


def plain_name(name: str) -> str:
    """A heading or variable name in lower case, without punctuation or a bracketed unit."""
    return re.sub(r"[\W_]+", "", re.sub(r"[\[(].*", "", name.lower()))


@dataclass(frozen=True)
class Table:
    """The cells of a table as trimmed text, indexed by their line in the file."""

    header: list[str] | None
    cells: pd.DataFrame
    delimiter: str

    @property
    def width(self) -> int:
        return int(self.cells.shape[1])

    def find(self, *names: str) -> int | None:
        """The column whose heading is the first of `names` that occurs."""
        headings = [plain_name(heading) for heading in self.header or []]
        for name in map(plain_name, names):
            if headings.count(name) > 1:
                raise InputError(f"has {headings.count(name)} columns called {name!r}; keep one")
            if name in headings:
                return headings.index(name)
        return None

    def numbers(self, columns: list[int] | None = None, *, allow_missing: bool = False) -> Array:
        """The `columns`, or all, as floats of shape (row, column)."""
        block = self.cells if columns is None else self.cells.iloc[:, columns]
        codes, distinct = pd.factorize(block.to_numpy(object).ravel())
        words = self._with_decimal_points([word.lower() for word in distinct])
        values = np.array([_number(word) for word in words])
        bad = ~np.isfinite(values) & ~(allow_missing & np.isin(words, list(MISSING)))
        if bad.any():
            row, column = divmod(int(np.argmax(bad[codes])), block.shape[1])
            raise InputError(
                f"line {block.index[row]}, column {block.columns[column] + 1} holds "
                f"{block.iat[row, column][:40]!r} where a finite number is needed; correct it"
            )
        return values[codes].reshape(block.shape)

    def _with_decimal_points(self, words: list[str]) -> list[str]:
        words = [re.sub(r"(?<=\d)[' ](?=\d{3}(\D|$))", "", word) for word in words]
        commas = [word for word in words if "," in word]
        if not commas:
            return words
        grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", word) for word in commas)
        points = [word for word in words if "." in word]
        if grouped and any(not re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", word) for word in points):
            return [word.replace(",", "") for word in words]
        if grouped and self.delimiter == ",":
            raise InputError(f"{commas[0]!r} may be a decimal or thousands; save it without the comma")
        if all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", word) for word in points):
            words = [word.replace(".", "") for word in words]
        return [word.replace(",", ".") for word in words]


def _number(word: str) -> float:
    try:
        return float(word.replace("d", "e")) if "_" not in word else np.nan
    except ValueError:
        return np.nan


def _is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell.lower()) is not None


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return [
        [c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
        for line in lines
    ]


def _delimiter(lines: list[str]) -> str:
    """The delimiter that cuts most lines into equally many cells that look like values."""
    body = [line.strip() for line in lines if re.match(r"\s*[-+]?\d", line)]
    if body and all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in body):
        heading = [line for line in lines if line.strip() not in body][-1:]
        if (heading and "," not in heading[0]) or any(re.search(r"^-0,|,0\d|^[^,]*$", line) for line in body):
            return ";"  # one column with decimal commas

    def score(delimiter: str) -> float:
        rows = _split(lines, delimiter)
        width = Counter(map(len, rows[len(rows) // 4 :])).most_common(1)[0][0]
        regular = [row for row in rows if len(row) == width]
        cells = [cell for row in regular for cell in row if cell.lower() not in MISSING]
        values = sum(map(_is_value, cells)) / max(1, len(cells))
        # Tabs and semicolons hardly occur by accident; commas and spaces do.
        return (
            len(regular)
            / len(rows)
            * (values + 0.2)
            * (1 if width == 1 else 9 if delimiter in "\t;|" else 1.5)
        )

    return max(";\t|, ", key=score)


def _find_body(rows: list[list[str]]) -> tuple[list[str] | None, int]:
    """The header, if there is one, and the index of the first row of data."""
    lower = rows[len(rows) // 2 :]
    width = Counter(map(len, lower)).most_common(1)[0][0]
    valued = [
        sum(_is_value(row[c]) for row in lower if c < len(row)) >= max(1, len(lower) / 2)
        for c in range(width)
    ]
    headings: list[list[str]] = []
    for index, row in enumerate(rows):
        words = any(
            v and not _is_value(c) and c.lower() not in MISSING for c, v in zip(row, valued, strict=False)
        )
        corner = not headings and valued[0] and not row[0]
        # Whole numbers can name stations, and a wide table's columns can be positions. Otherwise a row
        # that is half fractions is data with a bad cell.
        fractions = sum(_is_value(c) and not c.isdecimal() for c in row)
        damaged = len(row) == width <= 4 and width > 1 and 2 * fractions >= width
        if any(map(_is_value, row)) and (damaged or not (words or corner)):
            fullest = max((sum(map(bool, heading)) for heading in headings), default=0)
            named = [heading for heading in headings if sum(map(bool, heading)) == fullest]
            if not named or fullest < min(2, sum(valued)):
                return None, index
            if (
                len(named) > 1
                and all(_UNIT.fullmatch(c.lower()) for c in named[-1])
                and len(set(named[-1])) < width
            ):
                return [f"{name} ({unit})" for name, unit in zip(named[-2], named[-1], strict=False)], index
            return named[-1], index
        above = headings[-1] if headings else []
        named_above = len(above) == len(row) == width > 1 and all(above) and not any(map(_is_value, above))
        if named_above and any(map(_is_value, row)):
            return above, index  # a first row with a bad cell is data, and is reported as such
        headings.append(row)
    raise InputError("holds no rows of numbers; pass a table with data")


def parse_table(raw: bytes) -> Table:
    """Find the encoding, the delimiter and the header, and skip titles, comments and blank rows."""
    numbered = [(n, line) for n, line in enumerate(decode(raw).split("\n"), 1) if line.strip(' \t,;|"')]
    declared = re.fullmatch(r'"?sep=(.)"?', numbered[0][1]) if numbered else None
    numbered = numbered[bool(declared) :]
    comments = [line for _, line in numbered if _COMMENT.match(line)]
    numbered = [(n, line) for n, line in numbered if not _COMMENT.match(line)] if comments else numbered
    if not numbered:
        raise InputError("holds no rows; pass a table with data")
    lines = [line for _, line in numbered]
    delimiter = declared[1] if declared else _delimiter(lines[:SNIFFED_LINES])
    header, first = _find_body(_split(lines[:SNIFFED_LINES], delimiter))
    body = [line.replace("\t", " ").strip() for line in lines[first:]] if delimiter == " " else lines[first:]
    widest = max(line.count(delimiter) for line in body) + 1
    if widest * len(body) > 8 * len(raw) + 1000:
        raise InputError(
            f"has rows of very different lengths, up to {widest} cells; pass a rectangular table"
        )
    cells = pd.read_csv(
        io.StringIO("\n".join(body)),
        sep=delimiter,
        names=range(widest),
        index_col=False,
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
    )
    if len(cells) == len(body):  # otherwise a quoted cell spans lines
        cells.index = pd.Index([n for n, _ in numbered[first:]])
    cells = cells.map(str.strip)
    used = np.flatnonzero((cells != "").any().to_numpy())
    if header is None and comments:  # as numpy.savetxt writes it
        named = _split([comments[-1].lstrip(" #%")], delimiter)[0]
        header = named if len(named) == len(used) and not any(map(_is_value, named)) else None
    names = (header or []) + [""] * widest
    keep = sorted({*used.tolist(), *(c for c in range(widest) if names[c])})
    return Table(header and [names[c] for c in keep], cells[keep], delimiter)


def read_table(path: PathLike) -> Table:
    """Read a text table from a file; see `parse_table`."""
    with reading(path, "a text table") as file:
        if file.stat().st_size > MAX_TABLE_BYTES:
            raise InputError(f"is above the limit of {MAX_TABLE_BYTES >> 30} GiB for tables; use netCDF")
        return parse_table(file.read_bytes())


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    text = {name: table[name].map(as_text) for name in table if table[name].dtype.kind in "OUT"}
    with writing(path) as temporary:
        table.assign(**text).to_csv(temporary, index=False, float_format="%.8g", encoding="utf-8")
