"""`sparsense mmtc`."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .batch import run
from .job import Job, Jobs, Output, Page, Plot, Report, Scheduler, Strict, table_targets, write_scene

Table = Annotated[Path | None, typer.Option("--csv", metavar="OUT.csv", help="Write the active users.")]


def mmtc(
    files: Annotated[
        list[Path],
        typer.Argument(help="An array file with received, pilots, subcarriers, fft_size and taps."),
    ],
    output: Output = None,
    plot: Plot = None,
    active: Annotated[
        int | None, typer.Option(metavar="K", help="The number of active users, if known.")
    ] = None,
    false_alarm: Annotated[
        float, typer.Option(help="The chance that an idle user is declared active.")
    ] = 1e-3,
    taps: Annotated[
        int | None, typer.Option(help="The length of an impulse response; 1 is flat fading.")
    ] = None,
    fft_size: Annotated[int | None, typer.Option(help="The number of all subcarriers.")] = None,
    method: Annotated[
        str, typer.Option(help="auto, correlator, message-passing, covariance, hihtp or htp.")
    ] = "auto",
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
    noise_variance: Annotated[float | None, typer.Option(help="Of an entry of received, if known.")] = None,
    table: Table = None,
    page: Page = None,
) -> None:
    """Detect the active users in an mMTC frame, and estimate their channels."""
    given = {
        "active": active,
        "false_alarm": false_alarm,
        "taps": taps,
        "fft_size": fft_size,
        "method": method,
        "noise_variance": noise_variance,
    }
    run(
        partial(_process, {k: v for k, v in given.items() if v is not None}),
        files,
        table_targets(output, plot, table, page),
        jobs,
        scheduler,
        strict,
    )


def report(result: Any, file: Path, truth: Any = None) -> Report:
    from .. import mmtc

    table = partial(mmtc.user_table, result)
    return Report(
        result, mmtc.summary(result, truth), lambda: mmtc.plot(result, file.name, truth), table=table
    )


def _process(settings: Mapping[str, Any], file: Path, job: Job) -> Report:
    import numpy as np

    from sparsense.datasets import read_frame

    from .. import mmtc

    frame = read_frame(file) | dict(settings)
    truth = frame.pop("true_active", None)
    result = mmtc.detect_activity(**frame)
    truth = truth if np.shape(truth) == result.active.shape else None
    return report(result, file, truth)


def simulate(path: Path, seed: int) -> None:
    """Write a frame, with its truth."""
    from sparsense.datasets import simulate_mmtc

    write_scene(simulate_mmtc(rng=seed), path)
