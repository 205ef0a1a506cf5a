"""`sparsense seismic`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .batch import run
from .job import (
    NETCDF,
    Job,
    Jobs,
    Plot,
    Report,
    Scheduler,
    Strict,
    Target,
    Variable,
    in_units,
    make_folder,
    usual_targets,
)

SEGY = (".sgy", ".segy", ".su")


def _is_name(wavelet: str) -> bool:
    return wavelet.lower().partition(":")[0] in ("statistical", "ricker")


def seismic(
    files: Annotated[
        list[Path], typer.Argument(help="SEG-Y, SU, netCDF, .npy, .npz or .mat; arrays are (trace, time).")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT.nc",
            help="Write the result; .sgy or .su holds the reflectivity. For several files, a folder.",
        ),
    ] = None,
    plot: Plot = None,
    events: Annotated[
        Path | None, typer.Option("--events", "--csv", metavar="OUT.csv", help="Write the table of events.")
    ] = None,
    dt: Annotated[str | None, typer.Option(metavar="TIME", help="Sample interval, as 0.004 or 4ms.")] = None,
    wavelet: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME|FILE",
            help="statistical (default), ricker, ricker:HZ or a file. Repeat for several.",
        ),
    ] = None,
    phase: Annotated[str, typer.Option(metavar="DEGREES|auto", help="Constant phase of the wavelet.")] = "0",
    max_dip: Annotated[
        str | None, typer.Option(metavar="TIME", help="Steepest event, in time per trace, as 0.008 or 8ms.")
    ] = None,
    noise: Annotated[
        float | None, typer.Option(help="Noise deviation, in place of the measured one.")
    ] = None,
    min_amplitude: Annotated[float | None, typer.Option(help="Weakest reflectivity to keep.")] = None,
    method: Annotated[str, typer.Option(help="auto, lasso or projected-gradient.")] = "auto",
    variable: Variable = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
) -> None:
    """Deconvolve a seismic section into spikes and linked events."""
    from sparsense.operators import InputError

    try:
        angle = "auto" if phase.lower() == "auto" else float(phase)
    except ValueError:
        raise InputError(f"--phase is {phase!r}; pass degrees or 'auto'") from None
    settings = {
        "phase": angle,
        "max_dip": in_units(max_dip, "s", "--max-dip"),
        "noise": noise,
        "min_amplitude": min_amplitude,
        "method": method,
    }
    wavelets = [name if _is_name(name) else Path(name) for name in wavelet or ["statistical"]]
    run(
        partial(_process, in_units(dt, "s", "--dt"), variable, wavelets, settings),
        files,
        [*usual_targets(output, plot, SEGY), Target("--events", events, (".csv",))],
        jobs,
        scheduler,
        strict,
    )


def _process(
    dt: float | None,
    variable: str | None,
    wavelets: Sequence[str | Path],
    settings: Mapping[str, Any],
    file: Path,
    job: Job,
) -> Report:
    from sparsense.datasets import read_section, read_wavelet, write_segy
    from sparsense.datasets.formats.arrays import is_array_file
    from sparsense.datasets.formats.tables import write_table
    from sparsense.datasets.sections import fill_section, outline_section

    from .. import deconvolution
    from ..deconvolution.pieces import is_large

    segy = not is_array_file(file)
    section = outline_section(file, dt) if segy else read_section(file, dt, variable)
    given = [read_wavelet(name) if isinstance(name, Path) else name for name in wavelets]
    settings = {**settings, "wavelet": given[0] if len(given) == 1 else given}
    if segy:
        if is_large(*section.shape):
            return _stream(file, section, settings, job)
        section = fill_section(section, file)
    result = deconvolution.deconvolve(section, progress=job.progress, **settings)

    def write_traces(path: Path) -> None:
        write_segy(result.reflectivity, path, like=file if segy else None)

    writers = dict.fromkeys(SEGY, write_traces) | {
        ".csv": lambda path: write_table(deconvolution.event_table(result), path)
    }
    return Report(
        result, deconvolution.summary(result), lambda: deconvolution.plot(result, file.name), writers
    )


def _stream(file: Path, outline: Any, settings: Mapping[str, Any], job: Job) -> Report:
    from sparsense.datasets.formats.tables import write_table

    from .. import deconvolution
    from ..deconvolution.summary import survey_summary
    from ..deconvolution.survey import Survey

    survey = Survey(file, outline, job.scratch, **settings)
    make_folder(job.scratch)
    earlier = survey.solve(job.workers, job.progress)
    middle, totals = survey.overview()
    summary = survey_summary(middle, totals, len(survey.pieces), earlier)
    writers: dict[str, Any] = {
        **dict.fromkeys(NETCDF, partial(survey.write_netcdf, middle)),
        **dict.fromkeys(SEGY, survey.write_segy),
        ".csv": lambda path: write_table(survey.event_table(), path),
    }
    return Report(middle, summary, lambda: deconvolution.plot(middle, file.name), writers)


def simulate(path: Path, seed: int) -> None:
    """Write a simulated section."""
    from sparsense.datasets import simulate_seismic, write_result, write_segy

    scene = simulate_seismic(rng=seed)
    if path.suffix.lower() in SEGY:
        write_segy(scene.data, path)
    else:
        write_result(scene, path)
