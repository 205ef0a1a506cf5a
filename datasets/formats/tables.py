"""The one reader of tables, as people, instruments and spreadsheets save them, and the CSV writer."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import assume, note

from .cells import listed, read_cells
from .columns import as_text, is_text
from .files import PathLike, reading, writing
from .layout import BLANK, find_layout
from .text import as_utf8, read_bytes
from .units import convert, normal_form, split_unit
from .workbooks import OLD_EXCEL, ZIP, Sheet, sheet_as_csv

COUNTER_NAMES = (
    "",
    "index",
    "sample",
    "samples",
    "sampleno",
    "samplenumber",
    "n",
    "no",
    "nr",
    "row",
    "record",
    "unnamed0",
)

# A damaged number, such as "3 mV" or "(3)", is no note and has to be reported. A date or a time is one.
_NUMBER_LIKE = re.compile(r"(?!\d+:|\d+([-/])\w+\1)[-+(<>~ ]*[.,]?(\d|\u221e|inf)")


def plain_name(name: str) -> str:
    """A heading or variable name in lower case, without punctuation or a bracketed unit."""
    return re.sub(r"[\W_]+", "", re.sub(r"[\[({].*", "", normal_form(name).lower()))


@dataclass(frozen=True)
class Table:
    """The cells of a table, indexed by their line in the file."""

    header: list[str] | None
    cells: pd.DataFrame
    delimiter: str
    preamble: Sequence[str]  # titles and comments
    settings: Mapping[str, str]  # what is stated by name above or beside the data

    @property
    def width(self) -> int:
        return int(self.cells.shape[1])

    def heading(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def label(self, column: int) -> str:
        """What a message calls a column."""
        return repr(self.heading(column)) if self.heading(column) else str(self.cells.columns[column] + 1)

    def find(self, *names: str, bases: Sequence[str] = ()) -> int | None:
        """The column headed by the first of `names` that occurs, or else by one with a unit of `bases`."""
        headings = [plain_name(heading) for heading in self.header or []]
        wanted = [name for name in map(plain_name, names) if name]
        if bases and not set(wanted) & set(headings):
            headings = [
                plain_name(split_unit(heading, bases)[0]) if plain.startswith(tuple(wanted)) else ""
                for heading, plain in zip(self.header or [], headings, strict=True)
            ]
        for name in wanted:
            if headings.count(name) > 1:
                raise InputError(f"has {headings.count(name)} columns called {name!r}; keep one")
            if name in headings:
                return headings.index(name)
        return None

    def named(self, name: str, option: str) -> int:
        """The column that an `option` names: by its heading, or by its number from 1."""
        column = self.header.index(name) if self.header and name in self.header else self.find(name)
        if column is None and name.isdecimal() and 1 <= int(name) <= self.width:
            return int(name) - 1
        if column is None:
            raise InputError(f"has no column {name!r}; choose {option} from {self.header or 'their numbers'}")
        return column

    def setting(self, *names: str) -> tuple[str, str] | None:
        """The first of `names` among the settings, as it is written there, and its value."""
        stated = {plain_name(key): (key, value) for key, value in self.settings.items() if value}
        return next((stated[name] for name in map(plain_name, names) if name in stated), None)

    def stated_unit(self, subject: str, bases: Sequence[str]) -> str:
        """The unit that the lines above the table give: as a setting, or after words that match `subject`."""
        if found := self.setting("unit", "units", "einheit"):
            return found[1]
        pattern = rf"(?:{subject}|values|units?)[^,;()\[]*?(?: in |[(\[](?:in )?)((?:[\d.]+ ?)?[^\s,;:)\]]+)"
        for line in self.preamble:
            for match in re.finditer(pattern, normal_form(line[:300]), re.I):
                if convert(unit := match[1].rstrip('."'), bases):
                    assume(f"the unit is {unit}, as the line {line.strip()[:60]!r} says")
                    return unit
        return ""

    def text(self, column: int) -> pd.Series:
        """A column as categories of trimmed text."""
        return as_text(self.cells.iloc[:, column])

    def first_cell(self, column: int) -> str:
        return str(as_text(self.cells.iloc[:1, column]).iloc[0])

    def holds_notes(self, column: int, words: Sequence[str] = ()) -> bool:
        """Whether most of what a column holds is neither a number nor one of `words`."""
        if not is_text(self.cells.iloc[:, column]):
            return bool(self.cells.dtypes.iloc[column].kind == "M")
        counts = self.text(column).iloc[:: 1 + len(self.cells) // 10_000].value_counts()
        counts = counts[(counts > 0) & ~counts.index.str.lower().isin([*BLANK, *words])]
        numbers = np.array([_NUMBER_LIKE.match(word) is not None for word in counts.index], bool)
        return bool(counts[numbers].sum() < counts[~numbers].sum())

    def counts_rows(self, column: int) -> bool:
        """Whether a column rises in steps of one: from 0 or 1, or under a counter's heading from anywhere."""
        try:
            head = np.array(self.cells.iloc[:2, column], float)
            values = np.array(self.cells.iloc[:, column], float) if np.ptp(head) == 1 else head
        except (ValueError, TypeError):
            return False
        named = bool(self.header) and plain_name(self.heading(column)) in COUNTER_NAMES
        return bool((named or (len(values) > 3 and values[0] in (0, 1))) and (np.diff(values) == 1).all())

    def data_columns(self, columns: Sequence[int], words: Sequence[str] = ()) -> list[int]:
        """`columns` without those of notes and those that count the rows, which are told of."""
        notes = [column for column in columns if self.holds_notes(column, words)]
        counters = [column for column in columns if column not in notes and self.counts_rows(column)]
        for kind, skipped in (("of notes", notes), ("that count the rows", counters)):
            if skipped:
                note(f"skipped {len(skipped)} column(s) {kind}: {listed(list(map(self.label, skipped)))}")
        return [column for column in columns if column not in notes + counters]

    def check_all_headed(self) -> None:
        """Refuse numbers beyond the last heading, as a decimal comma between commas leaves them."""
        if self.header and not self.header[-1] and not self.holds_notes(self.width - 1):
            line = (self.text(self.width - 1) != "").idxmax()
            raise InputError(
                f"line {line} has a number beyond the last heading; head that column, or if a decimal comma "
                "has split a cell, use points"
            )

    def numbers(
        self,
        columns: Sequence[int] | None = None,
        *,
        allow_missing: bool = False,
        allow_infinite: bool = False,
        words: Mapping[str, float] | None = None,
    ) -> Array:
        """The `columns`, or all, as floats of shape (row, column). `words` stand for their values."""
        block = self.cells if columns is None else self.cells.iloc[:, list(columns)]
        meant = dict.fromkeys(BLANK if allow_missing else (), np.nan) | dict(words or {})
        parts = [as_text(part) if part.dtype.kind == "M" else part for _, part in block.items()]
        texts = [part.cat.categories for part in parts if part.dtype.kind not in "iuf"]
        distinct = pd.Index(pd.unique(np.concatenate([np.zeros(0, object), *texts])), dtype=object)
        spelled = [word.lower() for word in distinct]
        known = np.array([word in meant for word in spelled], bool)
        parsed = self._as_floats([word for word in spelled if word not in meant])
        table = np.array([meant.get(word, np.nan) for word in spelled])
        table[~known] = parsed
        values, bad = np.empty(block.shape[::-1]), np.zeros(block.shape[::-1], bool)
        for at, part in enumerate(parts):
            if part.dtype.kind in "iuf":
                values[at] = part
                bad[at] = not allow_missing and np.isnan(values[at])
            else:
                index = distinct.get_indexer(part.cat.categories)[part.cat.codes]
                values[at], bad[at] = table[index], (np.isnan(table) & ~known)[index]
        if not allow_infinite:
            bad |= np.isinf(values)
        if bad.any():
            row, column = np.argwhere(bad.T)[0]
            raise InputError(
                f"line {block.index[row]}, column {block.columns[column] + 1} holds "
                f"{str(block.iat[row, column])[:40]!r} where a finite number is needed; correct it"
            )
        return values.T

    def _as_floats(self, words: list[str]) -> Array:
        if "_" not in "".join(words):
            with suppress(ValueError):
                return np.array(words, object).astype(float)
        return np.array([_number(word) for word in self._with_decimal_points(words)])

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
        return float(word.replace("d", "e").replace("\u221e", "inf")) if "_" not in word else np.nan
    except ValueError:
        return np.nan


def parse_table(raw: bytes, sheet: Sheet = None, rewrite: Callable[[bytes], bytes] = bytes) -> Table:
    """Find the encoding, the delimiter and the header, and leave out whatever is no data.

    `rewrite` is given the text in UTF-8 first, to mend a layout that is peculiar to its publisher.
    """
    if raw.startswith(OLD_EXCEL):
        raise InputError("is an Excel file of the old kind (.xls), or has a password; save it as plain .xlsx")
    workbook = raw.startswith(ZIP)
    text = rewrite(as_utf8(sheet_as_csv(raw, sheet) if workbook else raw))
    layout = find_layout(text, "," if workbook else None)
    header, cells, beside = read_cells(text, layout)
    return Table(header, cells, layout.delimiter, layout.preamble, layout.settings | beside)


def read_table(path: PathLike, sheet: Sheet = None) -> Table:
    """Read a text table, packed with gzip or not, or a `sheet` of an Excel workbook."""
    with reading(path, "a table") as file:
        return parse_table(read_bytes(file), sheet)


def write_table(table: pd.DataFrame | Iterable[pd.DataFrame], path: PathLike) -> None:
    """Write CSV, whole or in parts. Text that a spreadsheet would run gets a leading apostrophe."""

    def defused(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    with writing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        for index, part in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            text = {name: part[name].map(defused) for name in part if part[name].dtype.kind in "OUT"}
            part.assign(**text).to_csv(stream, index=False, header=index == 0, float_format="%.8g")
