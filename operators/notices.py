"""What any layer has to tell about the work in hand: concerns, notes and assumptions.

A concern says why the answer may be wrong, and what to do. A note tells of something that was repaired
with certainty. Both are raised as an `InputWarning`. An assumption is only recorded, for the summary.
Inside `gathered`, the warnings wait for the end of the work, and its result can take a copy of them all.
"""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .checks import InputWarning

KINDS = CONCERNS, NOTES, ASSUMPTIONS = "concerns", "notes", "assumptions"
Notices = dict[str, list[str]]  # the distinct lines of each kind

_current: ContextVar[Notices | None] = ContextVar("notices", default=None)


def _warn(line: str) -> None:
    """Warn at the line of the user's program that called into sparsense."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("sparsense.", "contextlib")):
        frame = frame.f_back
        level += 1
    warnings.warn(line, InputWarning, level)


def tell(kind: str, text: str) -> None:
    """Record a line of one of the `KINDS`; outside `gathered` and `held`, warn of it at once."""
    line, notices = " ".join(text.splitlines()), _current.get()
    if notices is None:
        if kind != ASSUMPTIONS:
            _warn(line)
    elif line not in notices[kind]:
        notices[kind].append(line)


def concern(text: str) -> None:
    tell(CONCERNS, text)


def note(text: str) -> None:
    tell(NOTES, text)


def assume(text: str) -> None:
    tell(ASSUMPTIONS, text)


def retell(notices: Notices) -> None:
    for kind, lines in notices.items():
        for line in lines:
            tell(kind, line)


@contextmanager
def held() -> Iterator[Notices]:
    """Keep what is told inside to itself: for a step cut short on purpose, or one that runs elsewhere."""
    notices: Notices = {kind: [] for kind in KINDS}
    token = _current.set(notices)
    try:
        yield notices
    finally:
        _current.reset(token)


@contextmanager
def gathered() -> Iterator[Notices]:
    """Collect what is told inside, and warn of it at the end. Within another, add to that one."""
    if (outer := _current.get()) is not None:
        yield outer
        return
    with held() as notices:
        yield notices
    retell(notices)


def to_attributes(notices: Notices, prefix: str = "") -> dict[str, str]:
    """A text of lines for each kind, which is what netCDF stores and returns unchanged."""
    return {
        prefix + kind: "\n".join(lines).encode(errors="backslashreplace").decode()
        for kind, lines in notices.items()
    }


def from_attributes(attributes: Mapping[Any, Any], prefix: str = "") -> Notices:
    return {kind: str(attributes.get(prefix + kind, "")).splitlines() for kind in KINDS}
