"""Running a command on its files: one with a progress bar, or many that fail and resume each by itself."""

import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import typer

from .console import complain, notices, progress_bar, say, typed_command
from .job import Report, Target, check_targets
from .outputs import batch_outputs, is_batch
from .receipts import fingerprint, kept_outcome, with_paths, write_receipt
from .second_compiler import second_compiler
from .work import Item, Outcome, work

FAILED, DOUBTFUL, INTERRUPTED = 2, 3, 130


def _show(item: Item, outcome: Outcome, verb: str = "wrote") -> None:
    for message in outcome.warnings:
        complain("warning", f"{item.file}: {message}")
    say(str(item.file))
    lines = {**outcome.summary, verb: ", ".join(map(str, item.outputs))}
    for label, text in lines.items():
        if label != verb or text:
            say(f"  {label:<{max(map(len, lines))}}  {text}")
    if outcome.interrupted:
        raise typer.Exit(INTERRUPTED)


def _task(process: partial[Report], workers: Any, numbered: tuple[int, Item]) -> Outcome:
    """Process a file of a batch, and leave a receipt. With `workers` for its pieces, in the foreground."""
    from sparsense.operators.notices import CONCERNS, NOTES, held

    from ..common.parallel import Workers

    _, item = numbered
    made = fingerprint(process, item.inputs)  # now, since an input may be corrected during the work
    bar = progress_bar(item.file.name) if workers else nullcontext(lambda share: None)
    with held() as told, bar as progress:
        outcome, sources = work(process, item, workers or Workers(), progress)
    outcome = outcome._replace(warnings=told[CONCERNS] + told[NOTES])
    if item.outputs and not outcome.interrupted:
        write_receipt(item.outputs, made, sources, outcome._asdict())
    return outcome


def _cause(error: Exception, file: Path) -> str:
    from sparsense.operators import InputError

    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return cause.removeprefix(f"{file}: ")


def _run_many(
    process: partial[Report], items: Sequence[Item], workers: Any, keep: bool
) -> list[Outcome | str]:
    """Process the files that are not yet done. Returns each one's outcome, or why it failed."""
    from ..common.parallel import Workers

    # The workers of a cluster have another working folder.
    place: Callable[[Path], Path] = Path.absolute if workers.scheduler else Path
    process = partial(process.func, *with_paths(process.args, place))
    outcomes, waiting = dict[int, Outcome | str](), []
    for index, item in enumerate(items):
        if keep and (kept := kept_outcome(item.outputs, fingerprint(process, item.inputs))):
            outcomes[index] = outcome = Outcome(**kept)
            _show(item, outcome, "kept")
        else:
            waiting.append((index, with_paths(item, place)))
    by_file, by_piece = (workers, None) if len(items) > 1 else (Workers(), workers)
    for (index, placed), outcome in by_file.each(partial(_task, process, by_piece), waiting):
        if isinstance(outcome, Exception):
            outcomes[index] = _cause(outcome, placed.file)
            complain("error", f"{items[index].file}: {outcomes[index]}")
        else:
            outcomes[index] = outcome
            _show(items[index], outcome)
    failed = sum(isinstance(one, str) for one in outcomes.values())
    say(
        f"{len(items)} file(s): {len(waiting) - failed} done, {len(items) - len(waiting)} already done, "
        f"{failed} failed, {sum(map(_is_doubtful, outcomes.values()))} doubtful"
    )
    return [outcomes[index] for index in range(len(items))]


def _run_one(process: partial[Report], item: Item, workers: Any) -> Outcome:
    """Process a file into outputs that are named in full."""
    with progress_bar(item.file.name) as progress:
        outcome, _ = work(process, item, workers, progress)
    _show(item, outcome)
    return outcome


def _is_doubtful(outcome: Outcome | str) -> bool:
    return not isinstance(outcome, str) and outcome.verdict == "doubtful"


def _write_index(path: Path, items: Sequence[Item], outcomes: Sequence[Outcome | str]) -> None:
    from sparsense.datasets.formats.files import writing

    from ..common import reports

    entries = [
        reports.Entry(str(item.file), reports.FAILED, [outcome])
        if isinstance(outcome, str)
        else reports.Entry(str(item.file), outcome.verdict, outcome.reasons, item.page, outcome.thumbnail)
        for item, outcome in zip(items, outcomes, strict=True)
    ]
    with writing(path) as temporary:
        temporary.write_text(reports.index_page(entries, path.parent, items[0].command), encoding="utf-8")
    say(f"The index of the reports is {path}")


def run(
    process: partial[Report],
    files: Sequence[Path],
    targets: Sequence[Target],
    jobs: int | None,
    scheduler: str | None,
    strict: bool,
    companions: Callable[[Path], Sequence[Path]] = lambda file: (),
    keep: bool = True,
) -> None:
    """Call ``process(file, job)`` for each file, write what was asked for, and print the summaries.

    Every path among the arguments of `process` counts as an input. So do ``companions(file)``: the files that
    are read with one, or would be if they were there. No input is overwritten. With `keep`, a batch skips a
    file whose outputs would come out as they are.
    """
    from ..common.parallel import Workers

    files, command = list({os.path.realpath(file): file for file in files}.values()), typed_command()
    beside = [companions(file) for file in files]
    inputs = [*files, *chain.from_iterable(beside)]
    with_paths(process.args, inputs.append)
    flags = [target.flag for target in targets if target.path is not None]
    application = process.func.__module__.rpartition(".")[2]
    with Workers(jobs, scheduler) as workers, notices(), second_compiler(application):
        if is_batch(files, targets):
            outputs, index = batch_outputs(files, targets, inputs)
            items = [Item(*parts, flags, command) for parts in zip(files, beside, outputs, strict=True)]
            outcomes = _run_many(process, items, workers, keep)
            if index is not None:
                _write_index(index, items, outcomes)
        else:
            items = [Item(files[0], beside[0], check_targets(targets, inputs), flags, command)]
            outcomes = [_run_one(process, items[0], workers)]
    if not items[0].outputs:
        names = ("OUT.nc", "OUT.png", "OUT.html") if len(files) == 1 else ("FOLDER",) * 3
        say("Nothing was saved. To keep the result, add -o {}, --plot {} or --report {}".format(*names))
    if any(isinstance(outcome, str) for outcome in outcomes):
        raise typer.Exit(FAILED)
    if strict and any(map(_is_doubtful, outcomes)):
        raise typer.Exit(DOUBTFUL)
