"""Running a command on its files: one with a progress bar, or many that fail and resume each by itself."""

import hashlib
import json
import os
import shutil
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import typer

from .console import complain, notices, progress_bar, say
from .job import Job, Progress, Report, Target, check_targets, make_folder, write_all

# Beside the outputs: what each finished file was made from, and the pieces of unfinished ones.
STATE = ".sparsense"
INTERRUPTED = 130
Summary = Mapping[str, str]


def _with_paths(value: Any, change: Callable[[Path], Any]) -> Any:
    """A command's arguments with each path changed."""
    if isinstance(value, dict):
        return {name: _with_paths(one, change) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_with_paths(one, change) for one in value)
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
) -> tuple[Summary, bool]:
    """Process a file and write its outputs. Returns the summary, and whether Ctrl-C cut it short."""
    with ExitStack() as stack:
        parent = paths[0].parent if paths else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        scratch = parent / STATE / _fingerprint(process, file)
        report = process(file, Job(progress, paths, workers, scratch))
        write_all(report, paths)
        if scratch.exists():
            shutil.rmtree(scratch, ignore_errors=True)
            with suppress(OSError):  # it may be in use for other files
                scratch.parent.rmdir()
    return report.summary, report.interrupted


def _show(file: Path, summary: Summary, paths: Sequence[Path], verb: str = "wrote") -> None:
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
    outputs = [
        [path.with_name(path.name.replace("{}", name)) for _, path in patterns] for name in _names(files)
    ]
    taken = {path.resolve() for path in inputs}
    for path in (path for paths in outputs for path in paths):
        if path.resolve() in taken:
            raise InputError(
                f"{path}: is also an input or another output, which is never overwritten; choose "
                "another folder"
            )
        taken.add(path.resolve())
    for _, path in patterns:
        make_folder(path.parent)
    check_targets(
        [replace(target, path=path) for (target, _), path in zip(patterns, outputs[0], strict=True)], []
    )
    return outputs


def _receipt(process: partial[Report], file: Path, paths: Sequence[Path]) -> tuple[Path, list[Any]]:
    """Where a finished file is recorded, and what the record says while it still holds."""
    return paths[0].parent / STATE / f"{paths[0].name}.json", [
        _fingerprint(process, file),
        *map(_state, paths),
    ]


def _finished(process: partial[Report], file: Path, paths: Sequence[Path]) -> Summary | None:
    with suppress(OSError, ValueError, LookupError):
        path, expected = _receipt(process, file, paths)
        record = json.loads(path.read_text())
        return record["summary"] if record["made"] == expected else None
    return None


def _task(
    process: partial[Report], item: tuple[Path, Sequence[Path], int]
) -> tuple[Summary, bool, list[str]]:
    from sparsense.datasets.formats.files import writing

    from ..common.parallel import Workers

    file, paths, _ = item
    with warnings.catch_warnings(record=True) as raised:
        summary, interrupted = _work(process, file, paths, Workers(), lambda share: None)
    if paths and not interrupted:
        path, made = _receipt(process, file, paths)
        make_folder(path.parent)
        with writing(path) as temporary:
            temporary.write_text(json.dumps({"made": made, "summary": summary}))
    return summary, interrupted, [str(warning.message) for warning in raised]


def _run_many(
    process: partial[Report], files: Sequence[Path], outputs: Sequence[list[Path]], workers: Any
) -> None:
    from sparsense.operators import InputError

    # The workers of a cluster have another working folder.
    place: Callable[[Path], Path] = Path.absolute if workers.scheduler else Path
    process, items, failed = partial(process.func, *_with_paths(process.args, place)), [], 0
    for index, (file, paths) in enumerate(zip(files, outputs, strict=True)):
        if (summary := _finished(process, file, paths)) is not None:
            _show(file, summary, paths, "kept")
        else:
            items.append((place(file), list(map(place, paths)), index))
    for (placed, _, index), outcome in workers.each(partial(_task, process), items):
        file = files[index]
        if isinstance(outcome, Exception):
            failed += 1
            cause = (
                str(outcome) if isinstance(outcome, InputError) else f"{type(outcome).__name__}: {outcome}"
            )
            complain("error", f"{file}: {cause.removeprefix(f'{placed}: ')}")
            continue
        for message in outcome[2]:
            complain("warning", f"{file}: {message}")
        _show(file, outcome[0], outputs[index])
        if outcome[1]:
            raise typer.Exit(INTERRUPTED)
    say(
        f"{len(files)} file(s): {len(items) - failed} done, {len(files) - len(items)} already done, "
        f"{failed} failed"
    )
    if failed:
        raise typer.Exit(2)


def run(
    process: partial[Report],
    files: Sequence[Path],
    targets: Sequence[Target],
    jobs: int | None,
    scheduler: str | None,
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
            outputs = _outputs(files, targets, inputs)
            if len(files) > 1 or not workers.remote:
                return _run_many(process, files, outputs, workers)
            paths = outputs[0]
        else:
            paths = check_targets(targets, inputs)
        with progress_bar(files[0].name) as progress:
            summary, interrupted = _work(process, files[0], paths, workers, progress)
    _show(files[0], summary, paths)
    if interrupted:
        raise typer.Exit(INTERRUPTED)
