"""The cells of a table, without the rows and columns that are no data."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import assume, note

from .columns import as_text, is_empty, is_text, read_columns
from .layout import BLANK, RULE, Layout, is_value

# An oscilloscope's settings beside the data fill no more rows than this.
SETTING_ROWS = 40
TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|somme|gesamt|mean|average|avg)\b.{0,30}", re.I
)


def listed(items: Sequence[object], most: int = 5) -> str:
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def _take_settings(cells: pd.DataFrame, filled: Array) -> tuple[dict[str, str], list[int]]:
    """Names and values that stand beside the first rows of the data, and their columns."""
    length = len(cells) - int(filled[:, ::-1].any(axis=0).argmax())  # without the blank rows at the end
    top = min(SETTING_ROWS, length // 2)
    short: Any = ~filled[:, top:].any(axis=1)
    for at in np.flatnonzero(short[:-1] & short[1:] & (filled[:-1, :top].sum(axis=1) > 1)).tolist():
        names, values = (as_text(cells[column].iloc[:top]).tolist() for column in (at, at + 1))
        if not any(map(is_value, names)) and any(map(is_value, values)):
            taken = [at, at + 1, *[at + 2] * bool(short[at + 2 : at + 3].any())]
            return {name: value for name, value in zip(names, values, strict=True) if name}, taken
    return {}, []


def _odd_rows(cells: pd.DataFrame, heading: str | None) -> Array:
    """The places of the rows with a cell that may mark them as no data."""
    odd = np.zeros(len(cells), bool)
    for at, (_, column) in enumerate(list(cells.items())[:4]):
        if is_text(column):
            words = column.cat.categories.to_numpy()
            marks = np.zeros(len(words), bool)
            for index in np.flatnonzero(~np.strings.isdigit(words.astype("U1"))):
                word = words[index]
                leading = word and (word == heading or word[0] == "#" or RULE.fullmatch(word))
                marks[index] = bool(TOTAL.fullmatch(word) or (at == 0 and leading))
            odd |= marks[column.cat.codes]
    return np.flatnonzero(odd)


def _why_skipped(
    row: list[str], last: bool, header: list[str], usual: list[str], names: set[str]
) -> str | None:
    """What a row is, if it is no data. `usual` is a row of data, and `names` the first column's cells."""
    if all(map(RULE.fullmatch, row)):
        return "of dashes"
    if header and all(name.startswith(cell) for name, cell in zip(header, row, strict=False)):
        return "repeating the header"
    gaps = any(is_value(model) and not cell for cell, model in zip(row, usual, strict=True))
    if (
        row[0].startswith("#")
        and not row[0].startswith("##")
        and not re.match(r"#(N/?[AV]\b|[A-Z/0]+[!?])", row[0])
    ):
        numbered = usual[0].isdecimal() and re.search("stat|site|gauge|name|id", "".join(header[:1]).lower())
        named = not is_value(usual[0]) or numbered
        return None if named and row[0][1:] not in names else "commented out"
    for cell, model in zip(row[:4], usual, strict=False):
        if TOTAL.fullmatch(cell) and (is_value(model) or gaps or (last and not any(map(_is_stamp, row)))):
            return "of totals"
    return None


def _is_stamp(cell: str) -> bool:
    return re.match(r"\d{1,4}([-/.])\w+\1\d|\d{8}", cell) is not None


def _without_other_rows(cells: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """Leave out rules, totals, repeated headers, rows that are commented out, and a footer of text."""

    def rows(places: Array) -> list[list[str]]:
        return [["" if pd.isna(c) else str(c) for c in row] for row in cells.iloc[places].to_numpy(object)]

    odd = _odd_rows(cells, header[0] if header else None)
    skipped: dict[str, list[int]] = {}
    end = len(cells)
    while end > 1 and len(cells) - end < SETTING_ROWS and cells.shape[1] > 1:
        first, *others = rows(np.array([end - 1]))[0]
        if (
            not first
            or is_value(first)
            or first[0].isdigit()
            or any(map(is_value, others))
            or any(others[1:])
        ):
            break
        if TOTAL.fullmatch(first) or RULE.fullmatch(first) or first.lower() in BLANK:
            break
        end -= 1
        skipped.setdefault("of text at the end", []).insert(0, end)
    if len(odd := odd[odd < end]):
        plain = np.setdiff1d(np.arange(min(end, len(odd) + 1)), odd)
        usual = rows(plain[:1] if len(plain) else odd[:1])[0]
        names = set(as_text(cells.iloc[:, 0]).cat.categories)
        for place, row in zip(odd.tolist(), rows(odd), strict=True):
            if reason := _why_skipped(row, place == end - 1, header, usual, names):
                skipped.setdefault(reason, []).append(place)
            elif row[0].startswith("#"):
                assume("a row that begins with '#' and has no space after it is data")
    for reason, places in skipped.items():
        note(f"skipped {len(places)} row(s) {reason}: line {listed(cells.index[places].tolist())}")
    return cells.drop(cells.index[[p for places in skipped.values() for p in places]]) if skipped else cells


def read_cells(text: bytes, layout: Layout) -> tuple[list[str] | None, pd.DataFrame, dict[str, str]]:
    """The header, the cells, and the settings beside them. Columns are as from `read_columns`."""
    cells = read_columns(text, layout)
    filled = ~np.array([is_empty(column) for _, column in cells.items()])
    settings, beside = _take_settings(cells, filled)
    filled[beside] = False
    names = [*(layout.header or []), *[""] * cells.shape[1]]
    keep = [at for at in range(cells.shape[1]) if filled[at].any() or (names[at] and at not in beside)]
    header = layout.header and [names[at] for at in keep]
    cells = cells[keep] if (used := filled.any(axis=0)).all() else cells.loc[used, keep]
    cells = _without_other_rows(cells, header or [])
    if cells.empty:
        raise InputError("holds no rows of numbers; pass a table with data")
    if len(cells) < filled.shape[1]:
        cells = cells.apply(lambda one: one.cat.remove_unused_categories() if is_text(one) else one)
    return header, cells, settings
