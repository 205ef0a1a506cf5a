"""`sparsense mimo`."""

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
    Plot,
    Report,
    Scheduler,
    Strict,
    Variable,
    in_units,
    usual_targets,
    whole_numbers,
    write_scene,
)


def mimo(
    files: Annotated[
        list[Path], typer.Argument(help="An array file of (..., antenna, subcarrier), NaN where no pilot is.")
    ],
    output: Output = None,
    plot: Plot = None,
    spacing: Annotated[
        str | None,
        typer.Option(
            "--spacing", "--subcarrier-spacing", metavar="FREQUENCY", help="Subcarrier spacing, as 30kHz."
        ),
    ] = None,
    array: Annotated[
        str | None, typer.Option(metavar="ROWSxCOLUMNS", help="The shape of a planar array.")
    ] = None,
    antenna_spacing: Annotated[float, typer.Option(help="In wavelengths.")] = 0.5,
    axes: Annotated[
        str | None, typer.Option(metavar="NAMES", help="The axes, as packet,subcarrier,antenna.")
    ] = None,
    every: Annotated[
        int,
        typer.Option(
            min=1, metavar="N", help="Use every Nth subcarrier, and report the error on the others."
        ),
    ] = 1,
    min_delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="The earliest path, as -200ns.")
    ] = None,
    method: Annotated[str, typer.Option(help="auto, hihtp or hiiht.")] = "auto",
    variable: Variable = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
) -> None:
    """Estimate a massive-MIMO channel and its paths from pilots."""
    settings = {
        "subcarrier_spacing": in_units(spacing, "Hz", "--spacing"),
        "array_shape": whole_numbers(array, "--array"),
        "antenna_spacing": antenna_spacing,
        "method": method,
        "every": every,
    }
    process = partial(_process, variable, axes, in_units(min_delay, "s", "--min-delay"), settings)
    run(process, files, usual_targets(output, plot), jobs, scheduler, strict)


def _process(
    variable: str | None,
    axes: str | None,
    min_delay: float | None,
    settings: Mapping[str, Any],
    file: Path,
    job: Job,
) -> Report:
    from sparsense.datasets import read_pilots

    from .. import mimo

    content = read_pilots(file, variable, axes)
    given = content.pilots
    if "user_pilots" in content:
        result = mimo.estimate_user_channels(given, content.user_pilots, int(content.taps), **settings)
    else:
        result = mimo.estimate_channel(given, min_delay=min_delay, progress=job.progress, **settings)
    used = given.where(result.observed)
    return Report(result, mimo.summary(result), lambda: mimo.plot(result, file.name, used))


def simulate(path: Path, seed: int) -> None:
    """Write pilots of a clustered channel, with its truth."""
    from sparsense.datasets import simulate_mimo

    write_scene(simulate_mimo(rng=seed), path)
