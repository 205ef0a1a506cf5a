"""`sparsense ndt`."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .batch import run
from .job import (
    Job,
    Jobs,
    Missing,
    Output,
    Page,
    Plot,
    Report,
    Scheduler,
    Sheet,
    Strict,
    TimeColumn,
    in_units,
    interval,
    table_targets,
    units_option,
    write_scene,
)


def ndt(
    files: Annotated[
        list[Path],
        typer.Argument(
            help="A B-scan, raster or matrix capture: .mat, .npy, .npz, netCDF, MFMC, .nde or a table."
        ),
    ],
    output: Output = None,
    plot: Plot = None,
    table: Annotated[
        Path | None,
        typer.Option("--csv", "--table", metavar="OUT.csv", help="Write the table of indications."),
    ] = None,
    fs: Annotated[str | None, typer.Option(metavar="RATE", help="Sampling rate, as 50MHz.")] = None,
    velocity: Annotated[str | None, typer.Option(metavar="SPEED", help="Sound velocity in m/s.")] = None,
    pitch: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="From trace to trace, as 0.5mm; in a raster also as 1mmx2mm."),
    ] = None,
    mode: Annotated[str, typer.Option(help="auto, contact, immersion or tofd.")] = "auto",
    separation: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Between TOFD probes, as 60mm.")
    ] = None,
    delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="Time spent in the probe or wedges.")
    ] = None,
    pulse: Annotated[str, typer.Option(metavar="NAME|FILE", help="echo, gaussian, or a file.")] = "echo",
    gate: Annotated[
        str | None, typer.Option(metavar="START-END", help="Where the reference echo peaks, as 12us-14us.")
    ] = None,
    method: Annotated[str, typer.Option(help="auto or lasso.")] = "auto",
    time_axis: Annotated[int | None, typer.Option(help="Which axis of the array is time.")] = None,
    variable: Annotated[
        str | None,
        typer.Option(
            "--variable", "--value-column", metavar="NAME", help="The variable, or a table's columns."
        ),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
    units: Annotated[str | None, units_option("the file's times, as us")] = None,
    missing: Missing = None,
    sheet: Sheet = None,
    time_column: TimeColumn = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="Of the first sample, as 40us.")] = None,
    layout: Annotated[str, typer.Option(help="What a square cube is: auto, raster or capture.")] = "auto",
    nominal: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="The wall by the drawing, as 20mm.")
    ] = None,
    surface_gate: Annotated[
        str | None, typer.Option(metavar="START-END", help="When the surface echo comes.")
    ] = None,
    wall_gate: Annotated[
        str | None, typer.Option(metavar="START-END", help="When the first back-wall echo comes.")
    ] = None,
    threshold: Annotated[
        str | None,
        typer.Option(
            metavar="DB", help="Report from so many dB of the back wall, as -30; by default above the grain."
        ),
    ] = None,
    calibrate: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="The known thickness, from which the velocity is found."),
    ] = None,
    layer: Annotated[int, typer.Option(help="Which solid of a layered part to inspect, from 1.")] = 1,
    lower_velocity: Annotated[
        list[str] | None, typer.Option(metavar="SPEED", help="Of the next solid down; once for each.")
    ] = None,
    page: Page = None,
) -> None:
    """Find indications and the wall thickness in an ultrasonic scan."""
    source = None if pulse.lower() in ("echo", "gaussian") else Path(pulse)
    reading = {
        "fs": in_units(fs, "Hz", "--fs"),
        "variable": variable,
        "time_axis": time_axis,
        "units": units,
        "missing": missing,
        "sheet": sheet,
        "time_column": time_column,
        "start": in_units(start, "s", "--start"),
        "layout": layout,
    }
    settings = {
        "velocity": in_units(velocity, "m/s", "--velocity"),
        "pitch": _pitch(pitch),
        "mode": mode,
        "separation": in_units(separation, "m", "--separation"),
        "delay": in_units(delay, "s", "--delay"),
        "pulse": source or pulse,
        "gate": interval(gate, "s", "--gate"),
        "method": method,
        "nominal": in_units(nominal, "m", "--nominal"),
        "surface_gate": interval(surface_gate, "s", "--surface-gate"),
        "wall_gate": interval(wall_gate, "s", "--wall-gate"),
        "threshold": _decibels(threshold),
        "calibrate": in_units(calibrate, "m", "--calibrate"),
        "layer": layer,
        "lower_velocities": [in_units(v, "m/s", "--lower-velocity") for v in lower_velocity or ()] or None,
    }
    targets = table_targets(output, plot, table, page)
    run(partial(_process, reading, settings), files, targets, jobs, scheduler, strict)


def _pitch(text: str | None) -> Any:
    steps = [in_units(step, "m", "--pitch") for step in (text.split("x") if text else [text])]
    return steps if len(steps) > 1 else steps[0]


def _decibels(text: str | None) -> float | None:
    from sparsense.operators import InputError

    try:
        return None if text is None else float(text.lower().replace("\u2212", "-").removesuffix("db"))
    except ValueError:
        raise InputError(f"--threshold is {text!r}; pass dB of the back wall, as -30") from None


def _process(reading: Mapping[str, Any], settings: Mapping[str, Any], file: Path, job: Job) -> Report:
    from sparsense.datasets import read_scan, read_wavelet

    from .. import ndt

    scan = read_scan(file, **reading, full=True)
    pulse = read_wavelet(settings["pulse"]) if isinstance(settings["pulse"], Path) else settings["pulse"]
    result = ndt.inspect(scan, **{**settings, "pulse": pulse}, progress=job.progress)
    table = partial(ndt.indication_table, result)
    return Report(result, ndt.summary(result), lambda: ndt.plot(result, file.name), table=table)


def simulate(path: Path, seed: int) -> None:
    """Write a TOFD scan of a weld, with its truth."""
    from sparsense.datasets import simulate_weld

    write_scene(simulate_weld(rng=seed), path)
