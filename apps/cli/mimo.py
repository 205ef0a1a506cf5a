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
    Page,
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
        list[Path],
        typer.Argument(
            help="An array file of (..., antenna, subcarrier), NaN where no pilot is; or a Wi-Fi log."
        ),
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
        str | None,
        typer.Option(metavar="NAMES", help="The axes, as packet,subcarrier,antenna; also symbol and port."),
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
    method: Annotated[str, typer.Option(help="auto, linear, hihtp or hiiht.")] = "auto",
    subcarriers: Annotated[
        str | None,
        typer.Option(metavar="INDICES", help="Each column's tone, as -58:58:4 or -28:-1,1:28; or fft."),
    ] = None,
    polarizations: Annotated[int, typer.Option(min=1, max=2, help="2 for a dual-polarised panel.")] = 1,
    symbol_duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="With its prefix; by default that of LTE and NR.")
    ] = None,
    predict: Annotated[int, typer.Option(min=0, metavar="N", help="Append N predicted symbols.")] = 0,
    variable: Variable = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
    page: Page = None,
) -> None:
    """Estimate a massive-MIMO channel and its paths from pilots."""
    settings = {
        "subcarrier_spacing": in_units(spacing, "Hz", "--spacing"),
        "array_shape": whole_numbers(array, "--array"),
        "antenna_spacing": antenna_spacing,
        "method": method,
        "every": every,
    }
    one_user = {
        "min_delay": in_units(min_delay, "s", "--min-delay"),
        "subcarriers": subcarriers,
        "polarizations": polarizations,
        "symbol_duration": in_units(symbol_duration, "s", "--symbol-duration"),
        "predict": predict,
    }
    process = partial(_process, variable, axes, one_user, settings)
    run(process, files, usual_targets(output, plot, page=page), jobs, scheduler, strict)


def _process(
    variable: str | None,
    axes: str | None,
    one_user: Mapping[str, Any],
    settings: Mapping[str, Any],
    file: Path,
    job: Job,
) -> Report:
    from sparsense.datasets import InputError, read_pilots

    from .. import mimo
    from ..mimo.table import path_table

    content = read_pilots(file, variable, axes)
    given = content.pilots
    if "user_pilots" in content:
        if one_user["subcarriers"] or one_user["predict"] or one_user["polarizations"] > 1:
            raise InputError("has user_pilots; --subcarriers, --polarizations and --predict are for one user")
        result = mimo.estimate_user_channels(given, content.user_pilots, int(content.taps), **settings)
    else:
        result = mimo.estimate_channel(given, progress=job.progress, **one_user, **settings)
    table = partial(path_table, result)
    return Report(result, mimo.summary(result), lambda: mimo.plot(result, file.name, given), table=table)


def simulate(path: Path, seed: int) -> None:
    """Write pilots of a clustered channel, with its truth."""
    from sparsense.datasets import simulate_mimo

    write_scene(simulate_mimo(rng=seed), path)
