"""`sparsense seismic`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from .batch import run
from .job import (
    NETCDF,
    Job,
    Jobs,
    Page,
    Plot,
    Report,
    Scheduler,
    Strict,
    Target,
    Variable,
    in_units,
    interval,
    usual_targets,
    whole_numbers,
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
            help="Write the result; .sgy or .su holds the --traces. For several files, a folder.",
        ),
    ] = None,
    plot: Plot = None,
    events: Annotated[
        Path | None, typer.Option("--events", "--csv", metavar="OUT.csv", help="Write the table of events.")
    ] = None,
    horizons: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write each horizon's picks.")
    ] = None,
    traces: Annotated[
        str, typer.Option(help="For SEG-Y output: reflectivity, broadband or impedance.")
    ] = "reflectivity",
    dt: Annotated[
        str | None, typer.Option(metavar="TIME", help="Sample interval, as 0.004 or 4ms; 4m for depth.")
    ] = None,
    window: Annotated[
        str | None, typer.Option(metavar="START:END", help="The times to keep, as 0.5s:2s.")
    ] = None,
    inline_byte: Annotated[
        int | None, typer.Option(metavar="N", help="Of the SEG-Y trace header; usually 189.")
    ] = None,
    crossline_byte: Annotated[int | None, typer.Option(metavar="N", help="Usually 193.")] = None,
    well: Annotated[
        Path | None, typer.Option(metavar="LOG.las", help="Tie this well's sonic and density logs.")
    ] = None,
    well_trace: Annotated[
        str | None, typer.Option(metavar="N|INLINE,CROSSLINE", help="Where the well is; traces count from 0.")
    ] = None,
    well_top: Annotated[
        str | None, typer.Option(metavar="TIME", help="About when the log begins, as 0.4s.")
    ] = None,
    wavelet: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME|FILE",
            help="statistical (default), ricker, ricker:HZ or a file. Repeat for several.",
        ),
    ] = None,
    phase: Annotated[
        str, typer.Option(metavar="DEGREES|NAME", help="Of the wavelet: degrees, auto, minimum or zero.")
    ] = "0",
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
    page: Page = None,
) -> None:
    """Deconvolve a seismic section into spikes and linked events."""
    from sparsense.operators import InputError
    from sparsense.operators.checks import as_choice

    try:
        angle = phase.lower() if phase.lower() in ("auto", "minimum", "zero") else float(phase)
    except ValueError:
        raise InputError(f"--phase is {phase!r}; pass degrees, auto, minimum or zero") from None
    if (well is None) != (well_trace is None) or (well is None and well_top is not None):
        raise InputError("--well and --well-trace go together; pass the log and the trace that it stands at")
    depth = _is_length(dt)
    request = Request(
        in_units(dt, "m" if depth else "s", "--dt"),
        variable,
        {"inline_byte": inline_byte, "crossline_byte": crossline_byte, "depth": depth},
        [name if _is_name(name) else Path(name) for name in wavelet or ["statistical"]],
        {"phase": angle, "noise": noise, "min_amplitude": min_amplitude, "method": method},
        max_dip,
        window,
        as_choice(traces, "--traces", ("reflectivity", "broadband", "impedance")),
        well,
        whole_numbers(well_trace, "--well-trace") or (),
        well_top,
        horizons is not None,
    )
    tables = [Target("--events", events, (".csv",)), Target("--horizons", horizons, (".csv",))]
    run(
        partial(_process, request),
        files,
        [*usual_targets(output, plot, SEGY, page=page), *tables],
        jobs,
        scheduler,
        strict,
    )


class Request(NamedTuple):
    """The options. Those still in text are in the unit of the file's vertical axis."""

    dt: float | None
    variable: str | None
    headers: Mapping[str, Any]
    wavelets: Sequence[str | Path]
    settings: Mapping[str, Any]
    max_dip: str | None
    window: str | None
    traces: str
    well: Path | None
    well_trace: tuple[int, ...]
    well_top: str | None
    horizons: bool  # whether their table is asked for


def _is_length(text: str | None) -> bool:
    from sparsense.datasets.formats.units import quantity
    from sparsense.operators import InputError

    try:
        return text is not None and text.strip()[-1:].isalpha() and quantity(text, "m", "--dt") > 0
    except InputError:
        return False


def _tie(request: Request, section: Any) -> Any:
    """A function that ties a result to the well, given its trace's samples; and that trace."""
    if request.well is None:
        return None, None
    from sparsense.datasets import read_well

    from ..deconvolution.well import tied, trace_at

    log, trace = read_well(request.well), trace_at(section, request.well_trace)
    top = in_units(request.well_top, section.time.attrs["units"], "--well-top")
    return lambda result, samples: tied(result, samples, log, trace, top), trace


def _process(request: Request, file: Path, job: Job) -> Report:
    from sparsense.datasets import read_section, read_wavelet, write_segy
    from sparsense.datasets.formats.arrays import is_array_file
    from sparsense.datasets.formats.tables import write_table
    from sparsense.datasets.sections import fill_section, outline_section
    from sparsense.operators.notices import held

    from .. import deconvolution
    from ..deconvolution.framing import frame_of
    from ..deconvolution.pieces import is_large

    if segy := not is_array_file(file):
        section = outline_section(file, request.dt, **request.headers)
    else:
        section = read_section(file, request.dt, request.variable, **request.headers)
    given = [read_wavelet(name) if isinstance(name, Path) else name for name in request.wavelets]
    unit = section.time.units
    settings = {
        **request.settings,
        "wavelet": given[0] if len(given) == 1 else given,
        "max_dip": in_units(request.max_dip, unit, "--max-dip"),
        "window": interval(request.window, unit, "--window"),
    }
    tie, trace = _tie(request, section)
    if segy:
        if is_large(*section.shape):
            return _stream(file, section, settings, request, job)
        section = fill_section(section, file)
    result = deconvolution.deconvolve(section, progress=job.progress, **settings)
    if tie is not None:
        result = tie(result, (result.fit + result.residual).values.reshape(-1, result.sizes["time"])[trace])

    def write_traces(path: Path) -> None:
        values = result[request.traces]
        if segy:  # the input's headers hold for the samples as they were recorded
            with held():
                values = section.copy(
                    data=frame_of(section, settings["window"]).undo(values.values, slice(None))
                )
        write_segy(values, path, like=file if segy else None)

    writers: dict[Any, Any] = dict.fromkeys(SEGY, write_traces)
    if request.horizons:
        writers[job.outputs["--horizons"]] = lambda path: write_table(
            deconvolution.horizon_table(result), path
        )
    return Report(
        result,
        deconvolution.summary(result),
        lambda: deconvolution.plot(result, file.name),
        writers,
        table=partial(deconvolution.event_table, result),
    )


def _stream(file: Path, outline: Any, settings: Mapping[str, Any], request: Request, job: Job) -> Report:
    from sparsense.datasets.formats.tables import write_table

    from .. import deconvolution
    from ..deconvolution.horizons import places_across
    from ..deconvolution.summary import survey_summary
    from ..deconvolution.survey import Survey

    survey = Survey(file, outline, job.scratch(), **settings)
    earlier = survey.solve(job.workers, job.progress)
    middle, totals = survey.overview()
    tie, trace = _tie(request, outline)
    if tie is not None:
        middle = tie(middle, survey.traces(slice(trace, trace + 1))[0])
    summary = survey_summary(middle, totals, len(survey.pieces), earlier)
    writers: dict[Any, Any] = {
        **dict.fromkeys(NETCDF, partial(survey.write_netcdf, middle)),
        **dict.fromkeys(SEGY, partial(survey.write_segy, request.traces)),
    }
    if request.horizons:
        writers[job.outputs["--horizons"]] = lambda path: write_table(survey.horizon_tables(), path)

    def draw() -> Any:
        from ..deconvolution.picture import MAPPED

        picks = None if places_across(outline) is None else survey.strongest_horizons(MAPPED)
        return deconvolution.plot(middle, file.name, picks)

    return Report(middle, summary, draw, writers, table=survey.event_table)


def simulate(path: Path, seed: int) -> None:
    """Write a simulated section."""
    from sparsense.datasets import simulate_seismic, write_result, write_segy

    scene = simulate_seismic(rng=seed)
    if path.suffix.lower() in SEGY:
        write_segy(scene.data, path)
    else:
        write_result(scene, path)
