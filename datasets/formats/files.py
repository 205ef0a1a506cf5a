"""Reading with one kind of error, and writing that never leaves half a file."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from sparsense.operators import InputError

PathLike = str | os.PathLike[str]

# The most that one array may take in memory. A header that claims more is refused unread.
MAX_ARRAY_BYTES = 8 << 30


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Check that `path` holds something, and turn whatever goes wrong inside into an `InputError`.

    Format libraries fail on damaged files with every type of exception, so all are caught.
    """
    file = Path(path)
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
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{file}: cannot be read as {kind} ({detail}); check that it is whole") from error


def check_size(name: str, size: int) -> None:
    """Refuse an array of `size` bytes above the limit, before anything is allocated."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{name} would take {size / 2**30:.3g} GiB, above the limit of "
            f"{MAX_ARRAY_BYTES >> 30} GiB; split it"
        )


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse, before any work is done, outputs that cannot be written or that would destroy a file in use."""
    for index, path in enumerate(outputs):
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file to write")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist; create it first")
        if not os.access(path.parent, os.W_OK):
            raise InputError(f"{path}: the folder {path.parent} is read-only; choose another")
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path}: is also an input, which is never overwritten; choose another name")
        if path.resolve() in [other.resolve() for other in outputs[:index]]:
            raise InputError(f"{path}: is named for two outputs; choose different names")


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name beside `path`, with the same ending, and rename it on success."""
    file = Path(path)
    check_outputs([file], [])
    target = file.resolve()
    temporary = target.with_name(f".partial-{secrets.token_hex(4)}{file.suffix}")
    try:
        yield temporary
        temporary.replace(target)
    except (OSError, RuntimeError) as error:  # netCDF reports a full disk as a RuntimeError
        detail = getattr(error, "strerror", None) or error
        raise InputError(
            f"{file}: cannot be written ({detail}); check the free space and permissions"
        ) from error
    finally:
        temporary.unlink(missing_ok=True)
