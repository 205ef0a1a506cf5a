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
from itertools import chain, islice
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


class Item(NamedTuple):
    """A file to process."""

    file: Path
    companions: Sequence[Path]  # read with it, if they are there
    outputs: Sequence[Path]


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


def _fingerprint(process: partial[Report], item: Item) -> str:
    """Changes with the inputs, the options and the version."""
    from sparsense.datasets.results import package_version

    inputs = _with_paths([item.file, *item.companions, process.args], _state)
    text = repr([package_version(), process.func.__module__, inputs])
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:20]


def _work(process: partial[Report], item: Item, workers: Any, progress: Progress) -> Outcome:
    """Process a file and write its outputs."""
    from sparsense.operators.notices import gathered

    paths = item.outputs
    with ExitStack() as stack:
        parent = paths[0].parent if paths else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        scratch = parent / STATE / _fingerprint(process, item)
        with gathered():  # so that the result also holds what the readers tell
            report = process(item.file, Job(progress, paths, workers, scratch))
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


def _receipt(fingerprint: str, paths: Sequence[Path]) -> tuple[Path, list[Any]]:
    """Where a finished file is recorded, and what the record says while it still holds."""
    return paths[0].parent / STATE / f"{paths[0].name}.json", [fingerprint, *map(_state, paths)]


def _finished(process: partial[Report], item: Item) -> Outcome | None:
    with suppress(OSError, ValueError, LookupError, TypeError):
        path, expected = _receipt(_fingerprint(process, item), item.outputs)
        record = json.loads(path.read_text())
        return Outcome(**record["outcome"]) if record["made"] == expected else None
    return None


def _task(process: partial[Report], workers: Any, numbered: tuple[int, Item]) -> Outcome:
    """Process a file of a batch, and leave a receipt. With `workers` for its pieces, in the foreground."""
    from sparsense.datasets.formats.files import writing

    from ..common.parallel import Workers

    _, item = numbered
    fingerprint = _fingerprint(process, item)  # now, since an input may be corrected during the work
    bar = progress_bar(item.file.name) if workers else nullcontext(lambda share: None)
    recorder: Any = nullcontext([]) if workers else warnings.catch_warnings(record=True)
    with recorder as raised, bar as progress:
        outcome = _work(process, item, workers or Workers(), progress)
    outcome = outcome._replace(warnings=[str(warning.message) for warning in raised])
    if item.outputs and not outcome.interrupted:
        path, made = _receipt(fingerprint, item.outputs)
        make_folder(path.parent)
        with writing(path) as temporary:
            temporary.write_text(json.dumps({"made": made, "outcome": outcome._asdict()}))
    return outcome


def _run_many(process: partial[Report], items: Sequence[Item], workers: Any) -> bool:
    """Process the files that are not yet done. Returns whether any result, new or kept, is doubtful."""
    from sparsense.operators import InputError

    from ..common.parallel import Workers

    # The workers of a cluster have another working folder.
    place: Callable[[Path], Path] = Path.absolute if workers.scheduler else Path
    process = partial(process.func, *_with_paths(process.args, place))
    files = [item.file for item in items]
    waiting = []
    failed = doubtful = 0

    def tell(index: int, outcome: Outcome, verb: str) -> bool:
        for message in outcome.warnings:
            complain("warning", f"{files[index]}: {message}")
        _show(files[index], outcome.summary, items[index].outputs, verb)
        return outcome.doubtful

    for index, item in enumerate(items):
        if (kept := _finished(process, item)) is not None:
            doubtful += tell(index, kept, "kept")
        else:
            waiting.append((index, _with_paths(item, place)))
    by_file, by_piece = (workers, None) if len(files) > 1 else (Workers(), workers)
    for (index, placed), outcome in by_file.each(partial(_task, process, by_piece), waiting):
        if isinstance(outcome, Exception):
            failed += 1
            cause = (
                str(outcome) if isinstance(outcome, InputError) else f"{type(outcome).__name__}: {outcome}"
            )
            complain("error", f"{files[index]}: {cause.removeprefix(f'{placed.file}: ')}")
            continue
        doubtful += tell(index, outcome, "wrote")
        if outcome.interrupted:
            raise typer.Exit(INTERRUPTED)
    say(
        f"{len(files)} file(s): {len(waiting) - failed} done, {len(files) - len(waiting)} already done, "
        f"{failed} failed, {doubtful} doubtful"
    )
    if failed:
        raise typer.Exit(FAILED)
    return doubtful > 0


def _run_one(process: partial[Report], item: Item, workers: Any) -> bool:
    """Process a file into outputs that are named in full. Returns whether the result is doubtful."""
    with progress_bar(item.file.name) as progress:
        outcome = _work(process, item, workers, progress)
    _show(item.file, outcome.summary, item.outputs)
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
    companions: Callable[[Path], Sequence[Path]] = lambda file: (),
) -> None:
    """Call ``process(file, job)`` for each file, write what was asked for, and print the summaries.

    Every path among the arguments of `process` counts as an input. So do ``companions(file)``: the files that
    are read with one, or would be if they were there. No input is overwritten, and a change to one has the
    file done again.
    """
    from ..common.parallel import Workers

    files = list({os.path.realpath(file): file for file in files}.values())
    beside = [companions(file) for file in files]
    inputs = [*files, *chain.from_iterable(beside)]
    _with_paths(process.args, inputs.append)
    with Workers(jobs, scheduler) as workers, notices():
        if len(files) > 1 or any(map(_is_pattern, targets)) or (targets[0].path and targets[0].path.is_dir()):
            items = list(map(Item, files, beside, _outputs(files, targets, inputs)))
            doubtful = _run_many(process, items, workers)
        else:
            doubtful = _run_one(process, Item(files[0], beside[0], check_targets(targets, inputs)), workers)
    if strict and doubtful:
        raise typer.Exit(DOUBTFUL)
