"""Reading with one kind of error, and writing that never leaves half a file."""

import errno
import os
import re
import secrets
import stat
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import xarray as xr

from sparsense.operators import InputError
from sparsense.operators.notices import from_attributes, held, retell, to_attributes

from .sources import consulted

PathLike = str | os.PathLike[str]
P = ParamSpec("P")
T = TypeVar("T")

# Users' files may have attributes such as `notes` of their own, so a reader's have this prefix.
CARRIED = "sparsense_"

# The most that one array may take in memory. A header that claims more is refused unread.
MAX_ARRAY_BYTES = 8 << 30

# The netCDF library crashes if two threads use it at once, and xarray guards only some of its calls.
NETCDF_LOCK = threading.RLock()


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Check that `path` holds something, and turn whatever goes wrong inside into an `InputError`.

    Format libraries fail on damaged files with every type of exception, so all are caught.
    """
    consulted(file := Path(path))
    try:
        if not file.is_file():
            raise InputError("is a folder; pass a file" if file.is_dir() else "no such file; check the path")
        if file.stat().st_size == 0:
            raise InputError(f"the file is empty; pass {kind}")
        yield file
    except InputError as error:
        if str(error).startswith(f"{file}: "):
            raise
        raise InputError(f"{file}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{file}: cannot be read as {kind} ({detail}); {_advice(error)}") from error


def _advice(error: Exception) -> str:
    """What to do about a library's error. A file is called damaged only where the error shows it."""
    if isinstance(error, PermissionError):
        return "check its permissions, and that no other program holds it"
    if isinstance(error, BlockingIOError) or "unable to lock" in str(error).lower():
        return "close the program that is writing it"
    signs = r"truncat|corrupt|checksum|crc|unexpected end|lost sync|could not read bytes"
    if isinstance(error, EOFError | zipfile.BadZipFile | zlib.error) or re.search(signs, str(error), re.I):
        return "it is damaged or cut short, so copy it again"
    return "check its format"


@cache
def memory_size() -> int:
    """The bytes of memory that this machine, or its container, has."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=2 * MAX_ARRAY_BYTES)


def check_size(name: str, size: int, work: int = 0) -> None:
    """Refuse, before anything is allocated, an array of `size` bytes whose use takes `work` bytes in all."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{name} would take {size / 2**30:.3g} GiB, above the limit of "
            f"{MAX_ARRAY_BYTES >> 30} GiB; split it"
        )
    if (needed := max(size, work)) > memory_size():
        raise InputError(
            f"the work on {name} would take {needed / 2**30:.3g} GiB, above the limit of this machine's "
            f"{memory_size() / 2**30:.3g} GiB of memory; split it"
        )


def _parts(data: Any) -> list[xr.DataArray]:
    """A dataset's variables each carry the notices, since a caller may pass on one alone."""
    if isinstance(data, xr.Dataset):
        return list(data.values())
    return [data] if isinstance(data, xr.DataArray) else []


def carries_notices(reader: Callable[P, T]) -> Callable[P, T]:
    """Let what a reader tells of a file travel in its answer's attributes, and so reach the result."""

    @wraps(reader)
    def read(*args: P.args, **kwargs: P.kwargs) -> T:
        with held() as notices:
            data: Any = reader(*args, **kwargs)
        retell(notices)
        carried = {name: text for name, text in to_attributes(notices, CARRIED).items() if text}
        for part in _parts(data):
            part.attrs = part.attrs | carried
        return data

    return read


def retell_carried(data: Any) -> None:
    """Tell again what a reader has left in the attributes of `data`."""
    for part in _parts(data):
        retell(from_attributes(part.attrs, CARRIED))


def _identities(path: Path) -> set[object]:
    """What two names of one file have in common, through any kind of link."""
    place = os.path.realpath(path)
    try:
        status = os.stat(place)
    except OSError:
        return {place}
    return {place, (status.st_dev, status.st_ino)} if status.st_ino else {place}


def _is_a_loop(path: Path) -> bool:
    try:
        path.stat()
    except OSError as error:
        return error.errno == errno.ELOOP
    return False


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path], *, new_folders: bool = False) -> None:
    """Refuse, before any work is done, outputs that cannot be written or that would destroy a file in use.

    With `new_folders`, the caller makes the folders that are missing.
    """
    read, written = set[object]().union(*map(_identities, inputs)), set[object]()
    for path in outputs:
        names = _identities(path)
        if _is_a_loop(path):
            raise InputError(f"{path}: leads into a loop of links; remove them, or choose another name")
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file to write")
        if names & read:
            raise InputError(f"{path}: is also an input, which is never overwritten; choose another name")
        if os.path.realpath(path) in written:
            raise InputError(f"{path}: is named for two outputs; choose different names")
        written |= names
        if not path.parent.is_dir() and not new_folders:
            raise InputError(f"{path}: the folder {path.parent} does not exist; create it first")
        if path.parent.is_dir() and not os.access(path.parent, os.W_OK):
            raise InputError(f"{path}: the folder {path.parent} is read-only; choose another")


def _create_like(temporary: Path, earlier: os.stat_result) -> None:
    """Make an empty file of the `earlier` one's owner and group, as far as allowed, and private meanwhile."""
    temporary.touch(stat.S_IRUSR | stat.S_IWUSR)
    if hasattr(os, "chown"):
        for owner in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
            with suppress(OSError):
                os.chown(temporary, *owner)


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name beside `path`, with the same ending, and rename it on success.

    A file that is replaced passes on its permissions.
    """
    file = Path(path)
    check_outputs([file], [])
    target = file.resolve()
    temporary = target.with_name(f".partial-{secrets.token_hex(4)}{file.suffix}")
    try:
        if earlier := target.stat() if target.exists() else None:
            _create_like(temporary, earlier)
        yield temporary
        if earlier:
            with suppress(OSError):  # some file systems have none
                temporary.chmod(stat.S_IMODE(earlier.st_mode))
        temporary.replace(target)
    except (OSError, RuntimeError) as error:  # netCDF reports a full disk as a RuntimeError
        detail = getattr(error, "strerror", None) or error
        raise InputError(
            f"{file}: cannot be written ({detail}); check the free space and permissions"
        ) from error
    finally:
        temporary.unlink(missing_ok=True)
