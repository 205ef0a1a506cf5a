"""`sparsense doa`."""

import math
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
    Sheet,
    Strict,
    Variable,
    in_units,
    interval,
    units_option,
    usual_targets,
    whole_numbers,
    write_scene,
)


def geometry_beside(file: Path) -> Path:
    """Where the geometry of a recording is looked for, if none is named."""
    return file.with_suffix(".geometry.csv")


def doa(
    files: Annotated[
        list[Path], typer.Argument(help="A WAV or FLAC recording, or an array file with a field of phasors.")
    ],
    output: Output = None,
    plot: Plot = None,
    geometry: Annotated[
        Path | None, typer.Option(metavar="ARRAY.csv", help="x, y[, z], or lat and lon, of each channel.")
    ] = None,
    sources: Annotated[int | None, typer.Option(metavar="K", help="The number of sources, if known.")] = None,
    band: Annotated[
        str | None, typer.Option(metavar="LOW-HIGH", help="Frequencies to use, as 500-4000.")
    ] = None,
    speed: Annotated[
        str, typer.Option(metavar="SPEED", help="Of propagation, in m/s or with its unit.")
    ] = "343",
    channels: Annotated[
        str | None, typer.Option(metavar="0,1,2", help="The channels to use, counted from 0.")
    ] = None,
    window: Annotated[
        str | None, typer.Option(metavar="TIME", help="Also find directions in each such segment.")
    ] = None,
    frequency: Annotated[str | None, typer.Option(help="For phasors whose file has no wavenumber.")] = None,
    method: Annotated[
        str, typer.Option(help="For phasors: auto, structured-iht, grid-refinement or pruning.")
    ] = "auto",
    variable: Variable = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
    units: Annotated[str | None, units_option("the sensors' positions, as mm")] = None,
    sheet: Sheet = None,
) -> None:
    """Find the directions of sources at an array of sensors."""
    from sparsense.datasets.formats.units import quantity

    sound = {
        "band": interval(band, "Hz", "--band"),
        "channels": whole_numbers(channels, "--channels"),
        "window": in_units(window, "s", "--window"),
    }
    phasors = {"frequency": in_units(frequency, "Hz", "--frequency"), "variable": variable, "method": method}
    run(
        partial(
            _process,
            geometry,
            {"units": units, "sheet": sheet},
            sources,
            quantity(str(speed), "m/s", "--speed"),
            sound,
            phasors,
        ),
        files,
        usual_targets(output, plot),
        jobs,
        scheduler,
        strict,
    )


def _process(
    geometry: Path | None,
    reading: Mapping[str, Any],
    sources: int | None,
    speed: float,
    sound: Mapping[str, Any],
    phasors: Mapping[str, Any],
    file: Path,
    job: Job,
) -> Report:
    from sparsense.datasets import InputError, open_recording, read_geometry
    from sparsense.datasets.formats.arrays import is_array_file
    from sparsense.datasets.geometry import read_field
    from sparsense.operators.checks import as_positive

    from .. import doa

    content = read_field(file, phasors["variable"], reading["units"]) if is_array_file(file) else {}
    recording = None if content else open_recording(file)
    for name, value in (sound if content else phasors).items():
        if value not in (None, "auto"):
            raise InputError(
                f"--{name} is for {'recordings' if content else 'phasors'}, which {file} is not; leave it out"
            )
    if geometry is None and "positions" not in content and not geometry_beside(file).is_file():
        raise InputError(f"{file}: the sensors' positions are not known; pass --geometry ARRAY.csv")
    positions = (
        content["positions"]
        if geometry is None and "positions" in content
        else read_geometry(geometry or geometry_beside(file), **reading)
    )
    if recording is not None:
        result = doa.locate_recording(
            recording, positions, sources=sources, speed=speed, progress=job.progress, **sound
        )
    else:
        hertz = phasors["frequency"] or (None if content["wavenumber"] else content["frequency"])
        if not hertz and not content["wavenumber"]:
            raise InputError(
                f"{file}: has no wavenumber or frequency; pass --frequency, and --speed if not in air"
            )
        wavenumber = 2 * math.pi * hertz / as_positive(speed, "--speed") if hertz else content["wavenumber"]
        result = doa.locate(content["field"], positions, wavenumber, sources, method=phasors["method"])
    return Report(result, doa.summary(result), lambda: doa.plot(result, file.name))


def simulate(path: Path, seed: int) -> None:
    """Write three talkers with the geometry beside them, or a field of phasors."""
    import pandas as pd

    from sparsense.datasets import simulate_doa, simulate_talkers
    from sparsense.datasets.audio import write_recording
    from sparsense.datasets.formats.tables import write_table

    if path.suffix.lower() not in (".wav", ".flac"):
        return write_scene(simulate_doa(rng=seed), path)
    scene = simulate_talkers(rng=seed)
    write_table(pd.DataFrame(scene.position.values.round(9), columns=["x", "y", "z"]), geometry_beside(path))
    write_recording(scene.sound.values, scene.sound.sample_rate, path)
