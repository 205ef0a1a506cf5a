"""The body of a text table as columns, at the speed of pandas' own parser."""

import io
import re
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from sparsense.operators.checks import Array, InputError

from .layout import COMMENT, Layout, split

# Above this many bytes, columns of plain numbers or times are parsed at once, and their spelling is not kept.
LARGE = 1 << 20
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?")


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def is_empty(column: pd.Series) -> Array:
    return (column == "").to_numpy() if is_text(column) else column.isna().to_numpy()


def _categories(codes: Array, words: list[str], index: pd.Index) -> pd.Series:
    if codes.min(initial=0) < 0:
        codes, words = np.where(codes < 0, len(words), codes), [*words, ""]
    categories = pd.Index(words, dtype=object)
    if not categories.is_unique:
        merged, unique = pd.factorize(np.array(words, object))
        codes, categories = merged[codes], pd.Index(unique, dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, categories, validate=False), index)


def as_text(column: pd.Series) -> pd.Series:
    """A column as categories of trimmed text, so that each distinct cell is looked at once."""
    if is_text(column):
        return column
    codes, distinct = pd.factorize(column.to_numpy())
    if distinct.dtype.kind in "iuf":
        return _categories(
            codes, [str(value).removesuffix(".0") for value in distinct.tolist()], column.index
        )
    return _categories(codes, [str(word).strip() for word in distinct], column.index)


def _are_plain(cells: Sequence[str], decimal: str) -> bool:
    plain = rf"[-+]?((0|[1-9]\d*)([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
    return any(cells) and all(
        re.fullmatch(plain, cell) or cell in ("", "NA", "NaN", "nan") for cell in set(cells)
    )


def _quick_types(layout: Layout) -> tuple[dict[int, str | None], str]:
    """The columns that the first rows show to be numbers (None), times or few words; and the decimal mark."""
    rows = [row for row in layout.sample[:100] if len(row) == len(layout.sample[-1])]
    columns = dict(enumerate(zip(*rows, strict=True)))
    points, commas = ({at for at, cells in columns.items() if _are_plain(cells, mark)} for mark in ".,")
    numeric, decimal = points, "."
    if layout.delimiter != "," and commas - points:  # but "1,234" beside "0.5" has a thousands mark
        numeric, decimal = (commas, ",") if commas >= points else (set(), ".")
    types: dict[int, str | None] = dict.fromkeys(numeric)
    for at in columns.keys() - numeric:
        if all(map(_STAMP.fullmatch, columns[at])):
            types[at] = f"S{len(columns[at][0]) + 1}"  # a byte to spare shows a longer cell
        elif len(set(columns[at])) < len(rows) / 2 or not columns[at][0][:1].isdigit():
            types[at] = "category"
    return types, decimal


def _as_times(cells: Array) -> Array | None:
    if cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any():
        return None
    try:
        with warnings.catch_warnings(action="error"):
            times = cells.astype("datetime64[s]")
    except (ValueError, Warning):
        return None
    whole = cells.view(np.uint8)[cells.itemsize - 2 :: cells.itemsize] != 0
    return times if (whole | (cells == b"")).all() else None


def _finished(column: pd.Series, wanted: str | None) -> pd.Series | None:
    """A column in its final form, or None if later rows have belied the first."""
    if wanted is None:
        return column if column.dtype.kind in "iuf" else None
    if wanted == "category":
        codes, order = pd.factorize(column.cat.codes.to_numpy())  # as they first appear, not sorted
        words = [*column.cat.categories, ""]
        return _categories(codes, [str(words[code]).strip() for code in order], column.index)
    if wanted == "object":
        return as_text(column)
    times = _as_times(np.ascontiguousarray(column.to_numpy(), wanted))
    return None if times is None else pd.Series(times, copy=False)


def _halves(text: bytes, layout: Layout) -> list[io.BytesIO]:
    """The body of the text; a large one in two, cut between rows, so that two cores can parse it."""
    last, offset = io.BytesIO(text), layout.offset
    middle = text.find(b"\n", (offset + len(text)) // 2) + 1
    # The parser takes its width from the first row, so the second half has to start with a usual one.
    usual = len(split(text[middle : text.find(b"\n", middle)].decode(errors="replace"), layout.delimiter))
    quoted = text.find(b'"', offset, middle) >= 0 and text.count(b'"', offset, middle) % 2
    if len(text) <= LARGE or not 0 < middle < len(text) or quoted or usual != len(layout.sample[0]):
        last.seek(offset)
        return [last]
    last.seek(middle)
    return [io.BytesIO(text[offset:middle]), last]


def _joined(parts: list[pd.Series]) -> pd.Series:
    if not is_text(parts[0]):
        values = np.concatenate([part.to_numpy() for part in parts])
        return pd.Series(values, dtype=values.dtype, copy=False)
    return pd.Series(
        union_categoricals([part.cat.set_categories(part.cat.categories.astype(object)) for part in parts])
    )


def _parse(text: bytes, layout: Layout, width: int) -> pd.DataFrame:
    quick, decimal = _quick_types(layout) if len(text) > LARGE else ({}, ".")
    types: dict[int, Any] = dict.fromkeys(range(width), "object") | quick

    def read(stream: io.BytesIO) -> pd.DataFrame:
        return pd.read_csv(
            stream,
            sep=layout.delimiter,
            decimal=decimal,
            names=range(width),
            dtype={at: kind for at, kind in types.items() if kind},
            keep_default_na=False,
            na_values={at: ("", "NA", "NaN", "nan") for at, kind in types.items() if kind is None},
            skip_blank_lines=False,
            skipinitialspace=True,
        )

    while True:
        with (
            warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning),
            ThreadPoolExecutor(2) as pool,
        ):
            parts = list(pool.map(read, _halves(text, layout)))
        columns = {at: _finished(_joined([part[at] for part in parts]), kind) for at, kind in types.items()}
        if not (belied := [at for at, column in columns.items() if column is None]):
            return pd.DataFrame(columns, copy=False)
        types |= dict.fromkeys(belied, "object")


def read_columns(text: bytes, layout: Layout) -> pd.DataFrame:
    """All rows from the first of the data, indexed by their line. A column is numbers, times or text."""
    if max(text.find(mark, layout.offset) for mark in (b"#", b"%")) >= 0:
        text = text[: layout.offset] + re.sub(b"(?m)^" + COMMENT.encode() + b".*", b"", text[layout.offset :])
    if layout.delimiter == " ":
        text = text.replace(b"\t", b" ")
    width = max(map(len, [layout.header or [], *layout.sample])) + (layout.delimiter == " ")
    try:
        cells = _parse(text, layout, width)
    except pd.errors.ParserError as error:
        if "EOF inside string" in str(error):
            raise InputError("has a quotation mark that is never closed; remove it") from None
        lines = text[layout.offset :].splitlines()
        width = max(line.count(layout.delimiter.encode()) for line in lines) + 1
        if width * len(lines) > 8 * len(text) + 1000:
            raise InputError(
                f"has rows of very different lengths, up to {width} cells; pass a rectangular table"
            ) from None
        cells = _parse(text, layout, width)
    cells.index = pd.RangeIndex(layout.first, layout.first + len(cells))
    return cells
