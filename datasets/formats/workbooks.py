"""A sheet of an Excel workbook, as the CSV that it would be saved as without loss."""

import csv
import datetime
import io
import warnings
import zipfile
from typing import Any

from sparsense.operators.checks import InputError

from .text import check_table_size

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A name, a number from 1, or names in lower case to try first; by default the only sheet that is filled.
Sheet = str | int | tuple[str, ...] | None


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):  # days are stored as floats, which miss whole seconds
        return (value + datetime.timedelta(seconds=0.5)).replace(microsecond=0).isoformat(" ")
    if isinstance(value, datetime.timedelta):
        return "{:.0f}:{:02.0f}".format(*divmod(round(value.total_seconds() / 60), 60))
    return "" if value is None else " ".join(str(value).splitlines())


def _choose(book: Any, wanted: Sheet) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if isinstance(wanted, tuple):
        wanted = next((name for name in names if name.casefold() in wanted), None)
    if wanted is None:
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        filled = [s.title for s in shown if any(v is not None for row in s.values for v in row)]
        if len(filled) > 1:
            raise InputError(f"has the sheets {filled}; choose one with --sheet")
        if not filled:
            raise InputError("is a workbook with no filled sheet; pass a table with data")
        return str(filled[0])
    numbered = {str(number): name for number, name in enumerate(names, 1)}
    found = (numbered | {name.casefold(): name for name in names}).get(str(wanted).casefold())
    if found is None:
        raise InputError(f"has no sheet {wanted!r}; choose --sheet from {names}, or by its number from 1")
    return str(found)


def sheet_as_csv(raw: bytes, sheet: Sheet) -> bytes:
    """The `sheet` of the workbook `raw`."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if not is_workbook(archive):
            raise InputError("is a zip archive, but no Excel workbook; unpack it, or save the table as .xlsx")
        check_table_size(sum(member.file_size for member in archive.infolist()))
    import openpyxl

    def load(computed: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
        for one in book.worksheets:
            one.reset_dimensions()  # some programs state them wrongly
        return book

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
        name = _choose(book := load(False), sheet)
        rows = [list(row) for row in book[name].values]
        if any(isinstance(value, str) and value.startswith("=") for row in rows for value in row):
            rows = []
            for written, computed in zip(book[name].rows, load(True)[name].rows, strict=True):
                for formula, cell in zip(written, computed, strict=True):
                    if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                        raise InputError(
                            f"cell {formula.coordinate} holds a formula without its value; open the workbook "
                            "in a spreadsheet and save it"
                        )
                rows.append([cell.value for cell in computed])
    width, text = max(map(len, rows), default=0), io.StringIO()
    check_table_size(width * len(rows))
    csv.writer(text, lineterminator="\n").writerows(
        [*map(_as_text, row), *[""] * (width - len(row))] for row in rows
    )
    return text.getvalue().encode()
