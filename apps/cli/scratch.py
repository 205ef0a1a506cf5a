"""The folder of a survey's pieces. It outlives a killed run, and is never removed under a running one."""

import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from .job import make_folder

LOCK = "lock"
# Pieces of another survey count as abandoned after so many seconds without a new one.
ABANDONED = 30 * 86400


def _lock(stream: IO[Any], exclusive: bool) -> None:
    """A shared lock is waited for. An exclusive one that another run prevents is a BlockingIOError."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
        except BlockingIOError:
            raise
        except OSError:  # a file system without locks
            pass


def _enter(folder: Path) -> IO[Any]:
    """Make the folder and hold its lock; again, if another run was just removing it."""
    while True:
        make_folder(folder)
        with suppress(FileNotFoundError):
            stream = (folder / LOCK).open("a+")
            _lock(stream, exclusive=False)
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(stream.fileno()), (folder / LOCK).stat()):
                    return stream
            stream.close()


def _remove_unless_used(folder: Path) -> None:
    doomed = folder.with_name(f"{folder.name}-{secrets.token_hex(4)}")
    with suppress(OSError):
        with (folder / LOCK).open("a+") as stream:
            _lock(stream, exclusive=True)
            if sys.platform == "win32":  # where any open file prevents the renaming, as a lock would
                stream.close()
            folder.rename(doomed)
        shutil.rmtree(doomed)


@contextmanager
def scratch(parent: Path, survey: str, options: str) -> Iterator[Path]:
    """A folder in `parent` for that survey under those options. It stays if the work fails.

    Runs with the same options share it. Those of the survey's other options go, unless they are in use.
    """
    folder = parent / f"{survey}-{options}"
    with _enter(folder):
        for other in parent.iterdir():
            with suppress(OSError):
                abandoned = other.name.startswith(survey) or time.time() - other.stat().st_mtime > ABANDONED
                if other != folder and other.is_dir() and abandoned:
                    _remove_unless_used(other)
        yield folder
    _remove_unless_used(folder)
    with suppress(OSError):  # it may be in use for other files
        parent.rmdir()
