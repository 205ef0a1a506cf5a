"""Which files a piece of work has read, and how they stood when it first did."""

import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

State = list[int | str]
Sources = dict[str, State]  # by absolute path

_current: ContextVar[Sources | None] = ContextVar("sources", default=None)


def state_of(path: str | os.PathLike[str]) -> State:
    """What changes whenever a file does, or the list of a folder's files. It is empty for one that is absent.

    Copies can keep the size and the time of modification, but not the time of the last change of status.
    """
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            return [name for name in sorted(os.listdir(path)) if not name.startswith(".")]
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def consulted(path: str | os.PathLike[str]) -> None:
    """Record a file that is about to be read, or that would be if it were there."""
    if (sources := _current.get()) is not None and (name := os.path.abspath(path)) not in sources:
        sources[name] = state_of(name)


@contextmanager
def recording() -> Iterator[Sources]:
    """Collect the files that are `consulted` inside."""
    token = _current.set(sources := Sources())
    try:
        yield sources
    finally:
        _current.reset(token)


def changed(sources: Sources) -> list[str]:
    """Those that no longer are as they were."""
    return [name for name, state in sources.items() if state_of(name) != state]


def checksums(sources: Sources) -> dict[str, str]:
    """The SHA-256 of each file among them. One that has changed since, or cannot be read, says so instead."""
    found = {}
    for name in filter(os.path.isfile, sources):
        try:
            with open(name, "rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
        except OSError:
            digest = "unreadable"
        found[name] = digest if state_of(name) == sources[name] else "changed since it was read"
    return found
