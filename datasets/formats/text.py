"""The text of a file in any usual encoding, packed or not, as UTF-8."""

import codecs
import gzip
import re
import unicodedata
from pathlib import Path

from sparsense.operators.checks import InputError

# A table in memory takes up to ten times the size of its text.
MAX_TABLE_BYTES = 1 << 30
GZIP = b"\x1f\x8b"
_ODD = {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\u200b": "", "\uff0e": "."}


def check_table_size(size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise InputError(f"holds more than the limit of {MAX_TABLE_BYTES >> 30} GiB for tables; use netCDF")


def read_bytes(file: Path) -> bytes:
    """The content of a file, unpacked if it is gzip."""
    check_table_size(file.stat().st_size)
    raw = file.read_bytes()
    if raw.startswith(GZIP):
        with gzip.open(file) as stream:
            raw = stream.read(MAX_TABLE_BYTES + 1)
        check_table_size(len(raw))
    return raw


def _from_code_page(stray: re.Match[str]) -> str:
    """Bytes that are no UTF-8. Files that were joined or edited may hold both."""
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw[:400].count(0) > 0.4 * len(raw[:400]) and len(raw) % 2 == 0:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    text = raw.decode("utf-8-sig", errors="surrogateescape")
    return re.sub("[\udc80-\udcff]+", _from_code_page, text)


def as_utf8(raw: bytes) -> bytes:
    """Text in UTF-8, UTF-16, UTF-32 or a Western code page, with plain minus signs and spaces.

    Lines end in a newline, which may follow a carriage return.
    """
    if not raw.isascii() or 0 in raw[:400]:
        text = _decode(raw)
        for odd, plain in _ODD.items():
            text = text.replace(odd, plain)
        raw = unicodedata.normalize("NFC", text).encode()
    raw = raw.rstrip(b"\x00\x1a")
    if 0 in raw or re.search(rb"[\x01-\x08\x0e-\x19]", raw[: 1 << 16]):
        raise InputError("is binary, not a text table; save it as CSV or as an Excel workbook (.xlsx)")
    if b"\r" in raw and raw.count(b"\r") != raw.count(b"\r\n"):
        raw = re.sub(rb"\r+\n|\r", b"\n", raw)
    return raw
