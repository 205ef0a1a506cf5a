"""`sparsense prach`."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .batch import run
from .job import (
    Job,
    Jobs,
    Output,
    Page,
    Plot,
    Report,
    Scheduler,
    Strict,
    in_units,
    table_targets,
    write_scene,
)
from .mmtc import Table, report

# No long format takes more seconds.
LONGEST = 3.5e-3


def prach(
    files: Annotated[list[Path], typer.Argument(help="IQ samples: SigMF, or an array file.")],
    output: Output = None,
    plot: Plot = None,
    table: Table = None,
    root_index: Annotated[int | None, typer.Option(help="The logical root sequence index, 0 to 837.")] = None,
    cyclic_shift: Annotated[int | None, typer.Option(help="N_CS, as 13.")] = None,
    zero_correlation_zone: Annotated[int | None, typer.Option(help="Or its index, 0 to 15.")] = None,
    format: Annotated[int | None, typer.Option(help="The long format, 0 to 3; by default 0.")] = None,
    standard: Annotated[str | None, typer.Option(help="lte or nr, which differ in formats 1 to 3.")] = None,
    fs: Annotated[str | None, typer.Option(metavar="RATE", help="Sampling rate, as 30.72MHz.")] = None,
    frequency: Annotated[
        str | None,
        typer.Option(metavar="OFFSET", help="The PRACH's middle, from the recording's, as -3.6MHz."),
    ] = None,
    start: Annotated[str, typer.Option(metavar="TIME", help="When the occasion begins, as 1ms.")] = "0",
    variable: Annotated[str | None, typer.Option(metavar="NAME", help="Of an array file.")] = None,
    false_alarm: Annotated[float, typer.Option(help="The chance of a false preamble in an occasion.")] = 1e-3,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
    page: Page = None,
) -> None:
    """Find the preambles in an LTE or NR PRACH occasion, and their timing advances."""
    settings = {
        "root_index": root_index,
        "cyclic_shift": cyclic_shift,
        "zero_correlation_zone": zero_correlation_zone,
        "format": format,
        "standard": standard,
        "fs": in_units(fs, "Hz", "--fs"),
        "frequency": in_units(frequency, "Hz", "--frequency"),
        "start": in_units(start, "s", "--start"),
        "false_alarm": false_alarm,
    }
    from sparsense.datasets.formats.sigmf_array import files_read

    targets = table_targets(output, plot, table, page)
    run(partial(_process, variable, settings), files, targets, jobs, scheduler, strict, files_read)


def _process(variable: str | None, settings: Mapping[str, Any], file: Path, job: Job) -> Report:
    from sparsense.datasets import read_iq

    from ..mmtc import detect_preambles

    iq = read_iq(file, settings["fs"], variable, start=settings["start"], duration=LONGEST)
    return report(detect_preambles(iq, **settings), file)


def simulate(path: Path, seed: int) -> None:
    """Write an occasion with three phones, and its truth."""
    from sparsense.datasets import simulate_prach

    write_scene(simulate_prach(spread=15, frequency_offset=200, rng=seed), path)
