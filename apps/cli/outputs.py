"""The names of a batch's outputs."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from .job import PAGES, Target, check_targets


def _names(files: Sequence[Path]) -> list[str]:
    """Each file's stem; where stems clash, the part of its path that tells it from the others."""
    stems = Counter(file.stem.lower() for file in files)
    root = os.path.commonpath([file.absolute().parent for file in files])
    return [
        file.stem if stems[file.stem.lower()] == 1 else "-".join(file.absolute().relative_to(root).parts)
        for file in files
    ]


def _is_pattern(path: Path) -> bool:
    return "{}" in path.name


def _is_file(target: Target) -> bool:
    path = target.path
    return bool(
        path and path.suffix.lower() in target.endings and not _is_pattern(path) and not path.is_dir()
    )


def is_batch(files: Sequence[Path], targets: Sequence[Target]) -> bool:
    """Whether the outputs are named after the files."""
    paths = [target.path for target in targets if target.path is not None]
    return len(files) > 1 or any(map(_is_pattern, paths)) or bool(paths and paths[0].is_dir())


def _pattern(target: Target, path: Path) -> Path:
    from sparsense.operators import InputError

    if not _is_file(target):
        return path if _is_pattern(path) else path / f"{{}}{target.endings[0]}"
    if target.endings == PAGES:  # it names the index
        return path.with_name(f"{path.stem}-pages") / f"{{}}{path.suffix}"
    raise InputError(
        f"{target.flag} is {path}, but there are several files; name a folder, or {path.with_stem('{}')}"
    )


def _index(target: Target, path: Path, taken: Sequence[Path]) -> Path:
    if _is_file(target):
        return path
    index, names = _pattern(target, path).with_name("index.html"), {one.name.lower() for one in taken}
    while index.name in names:
        index = index.with_name(f"_{index.name}")
    return index


def batch_outputs(
    files: Sequence[Path], targets: Sequence[Target], inputs: Sequence[Path]
) -> tuple[list[list[Path]], Path | None]:
    """The paths to write for each file, and that of the index of their reports.

    A target is a folder, or a name in which ``{}`` is the file's.
    """
    given = [(target, target.path) for target in targets if target.path is not None]
    patterns = [(target, _pattern(target, path)) for target, path in given]
    named = [
        replace(target, path=path.with_name(path.name.replace("{}", name)))
        for name in _names(files)
        for target, path in patterns
    ]
    taken = [target.path for target in named if target.path is not None]
    named += [replace(one, path=_index(one, path, taken)) for one, path in given if one.endings == PAGES]
    paths = iter(check_targets(named, inputs, new_folders=True))
    return [list(islice(paths, len(patterns))) for _ in files], next(paths, None)
