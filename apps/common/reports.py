"""Self-contained HTML pages: one for a result, and an index for a batch. Users' text stays text."""

import base64
import io
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd
import xarray as xr

from sparsense.datasets.results import package_version
from sparsense.operators.notices import CONCERNS, from_attributes
from sparsense.recovery.result import DOUBTFUL, OK, UNCHECKED

FAILED = "failed"
# In the order of the index.
MEANINGS = {
    DOUBTFUL: "This result may be wrong.",
    FAILED: "There is no result.",
    UNCHECKED: "Nothing speaks against this result, but no check was made.",
    OK: "This result passed a check on its own data.",
}
LIBRARIES = ("numpy", "scipy", "numba", "xarray", "matplotlib")
MAX_ROWS, THUMBNAIL = 500, (360, 220)
# No script runs and nothing is fetched, whatever a page should hold.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 75rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.1rem; margin-top: 2rem } img { max-width: 100% }
table { border-collapse: collapse } th, td { text-align: left; vertical-align: top; padding: .2rem .7rem }
th { overflow-wrap: normal } tr + tr { border-top: 1px solid #ddd }
.rows { overflow: auto; max-height: 32rem } .rows td { white-space: nowrap }
.rows thead th { position: sticky; top: 0; background: #f0f0f0 }
.verdict { border-left: .4rem solid #777; background: #f3f3f3; padding: .1rem 1rem; margin: 1rem 0 }
.ok { border-color: #2a7a3b; background: #eef7ef }
.doubtful, .failed { border-color: #a01818; background: #fdecea }
.file { display: flex; gap: 1rem; justify-content: space-between; align-items: center }
.file a:has(img) { flex: none; padding: .5rem 0 }
@media (max-width: 45rem) { .file { display: block } } @media print { .rows { max-height: none } }
"""


class Entry(NamedTuple):
    """A file of a batch, as the index shows it."""

    name: str
    verdict: str
    lines: Sequence[str]  # the concerns, or else the check, or the error
    page: Path | None = None
    thumbnail: str = ""


def _text(value: object) -> str:
    return escape("".join(c if c.isprintable() or c.isspace() else repr(c)[1:-1] for c in str(value)))


def _embedded(image: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"


def thumbnail(png: bytes) -> str:
    """A small copy of a picture, as the source of an ``img``."""
    from PIL import Image

    image, stream = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    image.thumbnail(THUMBNAIL)
    image.save(stream, "jpeg", quality=80)
    return _embedded(stream.getvalue(), "jpeg")


def _document(title: str, parts: Iterable[str]) -> str:
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{_text(title)}</title><style>{STYLE}</style>"
    )
    body = "\n".join([f"<h1>{_text(title)}</h1>", *parts])
    return f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>\n'


def _facts(pairs: Iterable[tuple[str, str]]) -> str:
    rows = "\n".join(f"<tr><th>{_text(label)}</th><td>{_text(text)}</td></tr>" for label, text in pairs)
    return f"<table>\n{rows}\n</table>"


def _list(lines: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{_text(line)}</li>' for line in lines)}</ul>" if lines else ""


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    return _text(f"{value:.6g}" if isinstance(value, float | complex) else value)


def _table(table: pd.DataFrame) -> str:
    if table.empty:
        return "<p>It has no rows.</p>"
    head = "".join(f"<th>{_text(name)}</th>" for name in table.columns)
    rows = "\n".join(
        f"<tr>{''.join(f'<td>{_cell(value)}</td>' for value in row)}</tr>"
        for row in table.head(MAX_ROWS).itertuples(index=False)
    )
    cut = f"<p>The first {MAX_ROWS} of {len(table):,} rows; the CSV and netCDF outputs have all.</p>"
    whole = f'<div class="rows"><table><thead><tr>{head}</tr></thead><tbody>\n{rows}\n</tbody></table></div>'
    return whole + cut * (len(table) > MAX_ROWS)


def _origin(command: str, checksums: Mapping[str, str]) -> list[str]:
    libraries = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    facts = [
        ("command", command),
        ("time", f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"),
        ("versions", f"sparsense {package_version()}, Python {platform.python_version()}, {libraries}"),
        *(("SHA-256", f"{digest}  {os.path.basename(name)}") for name, digest in checksums.items()),
    ]
    return ["<h2>How it was made</h2>", _facts(facts)]


def result_page(
    name: str,
    result: xr.Dataset,
    summary: Mapping[str, str],
    png: bytes,
    table: pd.DataFrame | None,
    command: str,
    checksums: Mapping[str, str],
) -> str:
    """The page of the input `name`. `checksums` are those of the files that were read."""
    verdict = result.attrs["verdict"]
    parts = [
        f'<div class="verdict {verdict}"><p><strong>Verdict: {verdict}.</strong> {MEANINGS[verdict]}</p>'
        f"{_list(from_attributes(result.attrs)[CONCERNS])}<p>Check: {_text(result.attrs['check'])}</p></div>",
        "<h2>Summary</h2>",
        _facts(pair for pair in summary.items() if pair[0].split()[0] not in ("check", "concern")),
        f'<h2>Picture</h2><img alt="The picture of the result" src="{_embedded(png, "png")}">',
    ]
    if table is not None:
        parts += ["<h2>Table</h2>", _table(table)]
    return _document(name, parts + _origin(command, checksums))


def _entry(entry: Entry, folder: Path) -> str:
    name, picture = _text(entry.name), ""
    if entry.page is not None:
        link = quote(os.fsencode(Path(os.path.relpath(entry.page, folder)).as_posix()))
        name = f'<a href="{link}">{name}</a>'
        picture = f'<a href="{link}"><img alt="Its picture" src="{escape(entry.thumbnail)}"></a>'
    return (
        f'<div class="verdict file {entry.verdict}"><div><p><strong>{name}</strong>: {entry.verdict}</p>'
        f"{_list(entry.lines)}</div>{picture}</div>"
    )


def index_page(entries: Sequence[Entry], folder: Path, command: str) -> str:
    """The index of a batch, doubtful files first. Its links hold for a page in `folder`."""
    groups = {verdict: [entry for entry in entries if entry.verdict == verdict] for verdict in MEANINGS}
    counts = ", ".join(f"{len(group)} {verdict}" for verdict, group in groups.items() if group)
    parts = [_entry(entry, folder) for group in groups.values() for entry in group]
    return _document(f"{len(entries)} file(s): {counts}", parts + _origin(command, {}))
