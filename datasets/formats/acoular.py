"""Acoular's XML geometry: an element `pos` for each microphone, with the attributes x, y and z."""

import re
from pathlib import Path
from xml.parsers import expat

import numpy as np

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import assume

from .cells import listed
from .text import as_utf8, read_bytes
from .units import factor, quantity

# Enough for the start of a file to show that it is XML, and of which kind.
HEAD_BYTES = 4096


def _head(file: Path) -> bytes:
    """The start of a file, without the zeros of UTF-16 and UTF-32, and without a byte-order mark."""
    with file.open("rb") as stream:
        return stream.read(HEAD_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")


def holds_positions(file: Path) -> bool:
    """Whether this is a geometry, rather than a calibration or the notes that a recorder leaves."""
    return re.match(rb"(?=<).*<(\w+:)?pos\s[^>]*\b[xyz]\s*=", _head(file), re.I | re.S) is not None


def is_xml(file: Path) -> bool:
    return _head(file).startswith((b"<?xml", b"<!", b"<MicArray")) or holds_positions(file)


def _elements(file: Path) -> list[tuple[int, str, dict[str, str]]]:
    """The line, the tag and the attributes of each element, with all names in lower case."""
    parser = expat.ParserCreate("utf-8")
    found = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        lowered = {name.lower(): value.strip() for name, value in attributes.items()}
        found.append((skipped + parser.CurrentLineNumber, tag.rpartition(":")[2].lower(), lowered))

    def doctype(name: str, system: str | None, public: str | None, has_definitions: bool) -> None:
        if system or has_definitions:  # only these can bring entities, which may expand without bound
            raise InputError("has a DOCTYPE with definitions, which are never read; remove it")

    parser.StartElementHandler = start
    parser.StartDoctypeDeclHandler = doctype
    text = as_utf8(read_bytes(file))
    body = text.lstrip()  # the parser takes no blank line before the declaration
    skipped = text.count(b"\n") - body.count(b"\n")
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        raise InputError(
            f"is no well-formed XML at line {skipped + error.lineno} ({expat.ErrorString(error.code)}); "
            "correct it, or copy it again"
        ) from None
    return found


def _coordinate(text: str, unit: str, name: str) -> float:
    """In metres. A number may have a decimal comma, or a unit of its own."""
    text = text if "." in text else text.replace(",", ".", 1)
    value = quantity(text, "m", name)
    if not np.isfinite(value):
        raise InputError(f"{name} is {text!r}; give a finite number")
    return value * factor(unit, "m", name) if re.search(r"[\d.]$", text) else value


def read_mic_array(file: Path, units: str | None = None) -> Array:
    """Positions (sensor, 3) in metres. As in Acoular, the order is the file's, and the root has any name."""
    elements = _elements(file)
    _, root, about = elements[0]
    points = [(line, attributes) for line, tag, attributes in elements if tag == "pos"]
    axes = [axis for axis in "xyz" if any(axis in attributes for _, attributes in points)]
    if not axes:
        raise InputError(
            f'is XML of the kind <{root}>, with no element such as <pos x="0.1" y="0" z="0"/>; pass '
            "Acoular's microphone geometry, or a table"
        )
    positions = np.zeros((len(points), 3))
    for row, (line, attributes) in zip(positions, points, strict=True):
        stated = about | attributes
        unit = units or stated.get("unit") or stated.get("units", "")
        for axis in axes:
            if axis not in attributes:
                raise InputError(f"the pos in line {line} has no {axis}, as others do; add it")
            row["xyz".index(axis)] = _coordinate(attributes[axis], unit, f"{axis} in line {line}")
    if absent := [axis for axis in "xyz" if axis not in axes]:
        assume(f"the geometry has no {' or '.join(absent)}, which is taken as 0")
    numbers = [int(n[0]) for _, point in points if (n := re.search(r"\d{1,9}$", point.get("name", "")))]
    if numbers != sorted(numbers):
        assume(f"the channels are in the geometry's order, whose names count {listed(numbers, 16)}")
    return positions
