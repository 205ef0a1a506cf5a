"""What a finished file was made from, so that a rerun keeps it only while all of that still holds."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from .job import Report, make_folder

# The folder beside the outputs that has the receipts, and the pieces of unfinished surveys.
STATE = ".sparsense"


def with_paths(value: Any, change: Callable[[Path], Any]) -> Any:
    """A command's arguments with each path changed."""
    if isinstance(value, dict):
        return {name: with_paths(one, change) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(with_paths(one, change) for one in value)
    return change(value) if isinstance(value, Path) else value


def digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode(errors="backslashreplace")).hexdigest()[:20]


@cache
def _source_digest() -> str:
    """Of sparsense itself, since an edit or an install from git leaves the version as it was."""
    from sparsense import apps, datasets, operators, recovery

    total = hashlib.sha256()
    for package in (apps, datasets, operators, recovery):
        for file in sorted(Path(package.__path__[0]).rglob("*.py")):
            with suppress(OSError):  # a link that an editable install has left
                total.update(file.read_bytes())
    return total.hexdigest()


def fingerprint(process: partial[Report], inputs: Sequence[Path]) -> str:
    """Changes with the `inputs`, the options and sparsense."""
    from sparsense.datasets.formats.sources import state_of
    from sparsense.datasets.results import package_version

    named = with_paths([inputs, process.args], lambda path: (str(path.absolute()), state_of(path)))
    return digest([package_version(), _source_digest(), process.func.__module__, named])


def _place(outputs: Sequence[Path]) -> Path:
    return outputs[0].parent / STATE / f"{outputs[0].name}.json"


def _written(outputs: Sequence[Path]) -> list[Any]:
    """The size and the time of each. A change of permissions does not count."""
    return [[str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns] for path in outputs]


def write_receipt(
    outputs: Sequence[Path], made: str, sources: Mapping[str, Any], outcome: Mapping[str, Any]
) -> None:
    """`made` is the fingerprint before the work, and `sources` the files that it read, as they then were."""
    from sparsense.datasets.formats.files import writing
    from sparsense.datasets.results import package_version

    record = {
        "version": package_version(),
        "made": made,
        "read": sources,
        "written": _written(outputs),
        "outcome": outcome,
    }
    make_folder(_place(outputs).parent)
    with writing(_place(outputs)) as temporary:
        temporary.write_text(json.dumps(record))


def kept_outcome(outputs: Sequence[Path], made: str) -> dict[str, Any] | None:
    """What was told of these outputs, if they would come out the same again."""
    from sparsense.datasets.formats.sources import changed

    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        record = json.loads(_place(outputs).read_text())
        if record["made"] == made and record["written"] == _written(outputs) and not changed(record["read"]):
            return dict(record["outcome"])
    return None
