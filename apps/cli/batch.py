"""Running a command on its files: one with a progress bar, or many that fail and resume each by itself."""

import hashlib
import json
import os
import shutil
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import typer

from .console import complain, notices, progress_bar, say
from .job import Job, Progress, Report, Target, check_targets, make_folder, write_all

# Beside the outputs: what each finished file was made from, and the pieces of unfinished ones.
STATE = ".sparsense"
FAILED, DOUBTFUL, INTERRUPTED = 2, 3, 130


class Outcome(NamedTuple):
    """What is told of a file that was processed."""

    summary: Mapping[str, str]
    doubtful: bool
    interrupted: bool = False  # by Ctrl-C
    warnings: Sequence[str] = ()


def _with_paths(value: Any, change: Callable[[Path], Any]) -> Any:
    """A command's arguments with each path changed."""
    if isinstance(value, dict):
        return {name: _with_paths(one, change) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(_with_paths(one, change) for one in value)
    return change(value) if isinstance(value, Path) else value


def _state(path: Path) -> Any:
    if path.is_dir():
        return [_state(one) for one in sorted(path.iterdir()) if one.is_file()]
    return [str(path.resolve()), *((path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else ())]


def _fingerprint(process: partial[Report], file: Path) -> str:
    """Changes with the inputs, the options and the version."""
    from sparsense.datasets.results import package_version

    text = repr([package_version(), process.func.__module__, _with_paths([file, process.args], _state)])
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:20]


def _work(
    process: partial[Report], file: Path, paths: Sequence[Path], workers: Any, progress: Progress
) -> Outcome:
    """Process a file and write its outputs."""
    from sparsense.operators.notices import gathered

    with ExitStack() as stack:
        parent = paths[0].parent if paths else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        scratch = parent / STATE / _fingerprint(process, file)
        with gathered():  # so that the result also holds what the readers tell
            report = process(file, Job(progress, paths, workers, scratch))
        write_all(report, paths)
        if scratch.exists():
            shutil.rmtree(scratch, ignore_errors=True)
            with suppress(OSError):  # it may be in use for other files
                scratch.parent.rmdir()
    return Outcome(dict(report.summary), report.result.attrs["verdict"] == "doubtful", report.interrupted)


def _show(file: Path, summary: Mapping[str, str], paths: Sequence[Path], verb: str = "wrote") -> None:
    say(str(file))
    lines = {**summary, verb: ", ".join(map(str, paths)) or "nothing; add -o OUT.nc or --plot OUT.png"}
    for label, text in lines.items():
        say(f"  {label:<{max(map(len, lines))}}  {text}")


def _names(files: Sequence[Path]) -> list[str]:
    """Each file's stem; where stems clash, the part of its path that tells it from the others."""
    stems, root = (
        Counter(file.stem.lower() for file in files),
        os.path.commonpath([file.absolute().parent for file in files]),
    )
    return [
        file.stem if stems[file.stem.lower()] == 1 else "-".join(file.absolute().relative_to(root).parts)
        for file in files
    ]


def _is_pattern(target: Target) -> bool:
    return target.path is not None and "{}" in target.path.name


def _outputs(files: Sequence[Path], targets: Sequence[Target], inputs: Sequence[Path]) -> list[list[Path]]:
    """The paths to write for each file. A target is a folder, or a name in which ``{}`` is the file's."""
    from sparsense.operators import InputError

    patterns = []
    for target in targets:
        if (path := target.path) is None:
            continue
        if not _is_pattern(target):
            if path.suffix.lower() in target.endings and not path.is_dir():
                raise InputError(
                    f"{target.flag} is {path}, but there are several files; name a folder, or "
                    f"{path.with_stem('{}')}"
                )
            path = path / f"{{}}{target.endings[0]}"
        patterns.append((target, path))
    named = [
        replace(target, path=path.with_name(path.name.replace("{}", name)))
        for name in _names(files)
        for target, path in patterns
    ]
    paths = iter(check_targets(named, inputs, new_folders=True))
    return [list(islice(paths, len(patterns))) for _ in files]


def _receipt(process: partial[Report], file: Path, paths: Sequence[Path]) -> tuple[Path, list[Any]]:
    """Where a finished file is recorded, and what the record says while it still holds."""
    return paths[0].parent / STATE / f"{paths[0].name}.json", [
        _fingerprint(process, file),
        *map(_state, paths),
    ]


def _finished(process: partial[Report], file: Path, paths: Sequence[Path]) -> Outcome | None:
    with suppress(OSError, ValueError, LookupError, TypeError):
        path, expected = _receipt(process, file, paths)
        record = json.loads(path.read_text())
        return Outcome(**record["outcome"]) if record["made"] == expected else None
    return None


def _task(process: partial[Report], workers: Any, item: tuple[Path, Sequence[Path], int]) -> Outcome:
    """Process a file of a batch, and leave a receipt. With `workers` for its pieces, in the foreground."""
    from sparsense.datasets.formats.files import writing

    from ..common.parallel import Workers

    file, paths, _ = item
    bar = progress_bar(file.name) if workers else nullcontext(lambda share: None)
    recorder: Any = nullcontext([]) if workers else warnings.catch_warnings(record=True)
    with recorder as raised, bar as progress:
        outcome = _work(process, file, paths, workers or Workers(), progress)
    outcome = outcome._replace(warnings=[str(warning.message) for warning in raised])
    if paths and not outcome.interrupted:
        path, made = _receipt(process, file, paths)
        make_folder(path.parent)
        with writing(path) as temporary:
            temporary.write_text(json.dumps({"made": made, "outcome": outcome._asdict()}))
    return outcome


def _run_many(
    process: partial[Report], files: Sequence[Path], outputs: Sequence[list[Path]], workers: Any
) -> bool:
    """Process the files that are not yet done. Returns whether any result, new or kept, is doubtful."""
    from sparsense.operators import InputError

    from ..common.parallel import Workers

    # The workers of a cluster have another working folder.
    place: Callable[[Path], Path] = Path.absolute if workers.scheduler else Path
    process = partial(process.func, *_with_paths(process.args, place))
    items, failed, doubtful = [], 0, 0

    def tell(index: int, outcome: Outcome, verb: str) -> bool:
        for message in outcome.warnings:
            complain("warning", f"{files[index]}: {message}")
        _show(files[index], outcome.summary, outputs[index], verb)
        return outcome.doubtful

    for index, (file, paths) in enumerate(zip(files, outputs, strict=True)):
        if (kept := _finished(process, file, paths)) is not None:
            doubtful += tell(index, kept, "kept")
        else:
            items.append((place(file), list(map(place, paths)), index))
    by_file, by_piece = (workers, None) if len(files) > 1 else (Workers(), workers)
    for (placed, _, index), outcome in by_file.each(partial(_task, process, by_piece), items):
        if isinstance(outcome, Exception):
            failed += 1
            cause = (
                str(outcome) if isinstance(outcome, InputError) else f"{type(outcome).__name__}: {outcome}"
            )
            complain("error", f"{files[index]}: {cause.removeprefix(f'{placed}: ')}")
            continue
        doubtful += tell(index, outcome, "wrote")
        if outcome.interrupted:
            raise typer.Exit(INTERRUPTED)
    say(
        f"{len(files)} file(s): {len(items) - failed} done, {len(files) - len(items)} already done, "
        f"{failed} failed, {doubtful} doubtful"
    )
    if failed:
        raise typer.Exit(FAILED)
    return doubtful > 0


def _run_one(process: partial[Report], file: Path, paths: Sequence[Path], workers: Any) -> bool:
    """Process a file into outputs that are named in full. Returns whether the result is doubtful."""
    with progress_bar(file.name) as progress:
        outcome = _work(process, file, paths, workers, progress)
    _show(file, outcome.summary, paths)
    if outcome.interrupted:
        raise typer.Exit(INTERRUPTED)
    return outcome.doubtful


def run(
    process: partial[Report],
    files: Sequence[Path],
    targets: Sequence[Target],
    jobs: int | None,
    scheduler: str | None,
    strict: bool,
) -> None:
    """Call ``process(file, job)`` for each file, write what was asked for, and print the summaries.

    Every path among the arguments of `process` counts as an input.
    """
    from ..common.parallel import Workers

    files = list({os.path.realpath(file): file for file in files}.values())
    inputs = list(files)
    _with_paths(process.args, inputs.append)
    with Workers(jobs, scheduler) as workers, notices():
        if len(files) > 1 or any(map(_is_pattern, targets)) or (targets[0].path and targets[0].path.is_dir()):
            doubtful = _run_many(process, files, _outputs(files, targets, inputs), workers)
        else:
            doubtful = _run_one(process, files[0], check_targets(targets, inputs), workers)
    if strict and doubtful:
        raise typer.Exit(DOUBTFUL)
