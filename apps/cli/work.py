"""The work on one file: process it, write its outputs, and say what came of it."""

import io
import os
import tempfile
import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from .job import PAGES, PICTURES, Job, Progress, Report
from .receipts import STATE, digest, fingerprint, with_paths
from .scratch import scratch

# Matplotlib's text layout is shared by all threads, and not safe in several at once.
_drawing = threading.Lock()


class Item(NamedTuple):
    """A file to process."""

    file: Path
    companions: Sequence[Path]  # read with it, if they are there
    outputs: Sequence[Path]
    flags: Sequence[str]  # of the outputs
    command: str  # as it was typed

    @property
    def inputs(self) -> list[Path]:
        return [self.file, *self.companions]

    @property
    def page(self) -> Path | None:
        return next((path for path in self.outputs if path.suffix.lower() in PAGES), None)


class Outcome(NamedTuple):
    """What is told of a file that was processed."""

    summary: Mapping[str, str]
    verdict: str
    reasons: Sequence[str]  # the concerns, or else the check
    thumbnail: str  # if there is a page
    interrupted: bool  # by Ctrl-C
    warnings: Sequence[str] = ()


def _doubt_changes(report: Report, names: Sequence[str]) -> Report:
    """`report` with a concern for each of these inputs. Its writers may hold the result, so that changes."""
    from sparsense.operators.notices import CONCERNS, concern, from_attributes

    from ..common.summaries import Summary
    from ..common.verdicts import with_verdict

    notices, summary = from_attributes(report.result.attrs), Summary(report.summary)
    for name in names:
        line = f"{os.path.basename(name)} changed while it was in use; run the command again"
        concern(line)
        notices[CONCERNS].append(line)
        summary.add("concern", line)
    report.result.attrs.update(with_verdict(report.result, notices).attrs)
    summary["check"] = f"{report.result.attrs['verdict']}: {report.result.attrs['check']}"
    return replace(report, summary=summary)


def _write(report: Report, item: Item, sources: dict[str, Any]) -> str:
    """Write every output under a temporary name, and rename them when all are whole. Returns a thumbnail."""
    from sparsense.datasets.formats.files import InputError, writing
    from sparsense.datasets.formats.sources import checksums
    from sparsense.datasets.formats.tables import write_table
    from sparsense.datasets.results import write_result

    figure, table = cache(report.draw), cache(report.table)

    @cache
    def picture(kind: str) -> bytes:
        from ..common.plotting import save

        with _drawing:
            save(figure(), stream := io.BytesIO(), kind)
        return stream.getvalue()

    with ExitStack() as stack:
        for path in item.outputs:
            temporary, ending = stack.enter_context(writing(path)), path.suffix.lower()
            try:
                if writer := report.writers.get(path) or report.writers.get(ending):
                    writer(temporary)
                elif ending in PICTURES:
                    temporary.write_bytes(picture(ending[1:]))
                elif ending in PAGES:
                    from ..common.reports import result_page

                    shown = report.result, report.summary, picture("png"), table()
                    page = result_page(item.file.name, *shown, item.command, checksums(sources))
                    temporary.write_text(page, encoding="utf-8")
                elif ending == ".csv":
                    write_table(table(), temporary)
                else:
                    write_result(report.result, temporary)
            except InputError as error:
                raise InputError(str(error).replace(str(temporary), str(path))) from None
    if item.page is None:
        return ""
    from ..common.reports import thumbnail

    return thumbnail(picture("png"))


def work(
    process: partial[Report], item: Item, workers: Any, progress: Progress
) -> tuple[Outcome, dict[str, Any]]:
    """Process a file and write its outputs. Also returns the files that were read, as they then were."""
    from sparsense.datasets.formats.sources import changed, consulted, recording
    from sparsense.operators.notices import CONCERNS, from_attributes, gathered

    def pieces() -> Path:
        parent = (
            item.outputs[0].parent if item.outputs else stack.enter_context(tempfile.TemporaryDirectory())
        )
        survey, options = digest(item.file.resolve()), fingerprint(process, item.inputs)
        return stack.enter_context(scratch(Path(parent) / STATE, survey, options))

    with ExitStack() as stack:
        with gathered(), recording() as sources:  # so that the result also holds what the readers tell
            with_paths([item.file, process.args], consulted)
            outputs = dict(zip(item.flags, item.outputs, strict=True))
            report = process(item.file, Job(progress, outputs, workers, pieces))
            if names := [name for name in changed(sources) if not os.path.isdir(name)]:
                report = _doubt_changes(report, names)
        thumbnail = _write(report, item, sources)
    about = report.result.attrs
    reasons = from_attributes(about)[CONCERNS] or [about["check"]]
    return Outcome(dict(report.summary), about["verdict"], reasons, thumbnail, report.interrupted), sources
