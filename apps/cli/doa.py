"""`sparsense doa`."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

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
    Sheet,
    Strict,
    Variable,
    in_units,
    interval,
    table_targets,
    units_option,
    whole_numbers,
    write_scene,
)

SOUND, LIGHT = 343.0, 299_792_458.0
# Above this frequency, air takes over 160 dB from a sound in every metre.
HIGHEST_SOUND = 1e6
# No one finds radio bearings with an array that spans less than this share of a wavelength.
SMALLEST_APERTURE = 0.01


class Options(NamedTuple):
    geometry: Path | None
    units: str | None
    sheet: str | None
    speed: float | str | None
    search: Mapping[str, Any]  # for both kinds of input
    sound: Mapping[str, Any]  # for recordings alone
    phasors: Mapping[str, Any]  # for phasors alone


def doa(
    files: Annotated[
        list[Path],
        typer.Argument(help="WAV, FLAC or SigMF; a mono file for each channel; or an array file of phasors."),
    ],
    output: Output = None,
    plot: Plot = None,
    geometry: Annotated[
        Path | None,
        typer.Option(
            metavar="ARRAY.csv", help="x, y[, z], or lat and lon, of each channel; or Acoular's XML."
        ),
    ] = None,
    sources: Annotated[int | None, typer.Option(metavar="K", help="The number of sources, if known.")] = None,
    band: Annotated[
        str | None, typer.Option(metavar="LOW-HIGH", help="Frequencies to use, as 500-4000.")
    ] = None,
    speed: Annotated[
        str | None,
        typer.Option(
            "--speed",
            metavar="SPEED",
            help="Of the waves: in m/s or with its unit, light, or auto to measure it. For sound, 343.",
        ),
    ] = None,
    channels: Annotated[
        str | None, typer.Option(metavar="0,1,2", help="The channels to use, counted from 0.")
    ] = None,
    window: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Also find directions in each such segment, and track them."),
    ] = None,
    frequency: Annotated[str | None, typer.Option(help="Of phasors, in place of what the file says.")] = None,
    method: Annotated[
        str, typer.Option(help="For phasors: auto, structured-iht, grid-refinement or pruning.")
    ] = "auto",
    variable: Variable = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
    units: Annotated[str | None, units_option("the sensors' positions, as mm")] = None,
    sheet: Sheet = None,
    horizon: Annotated[bool, typer.Option("--horizon", help="The sources are level with the array.")] = False,
    table: Annotated[
        Path | None,
        typer.Option(
            "--csv", "--table", metavar="OUT.csv", help="Write the sources, or with --window the tracks."
        ),
    ] = None,
    page: Page = None,
) -> None:
    """Find the directions of sources at an array of sensors."""
    from sparsense.datasets.audio import are_channel_files
    from sparsense.datasets.formats.channel_files import in_channel_order
    from sparsense.datasets.formats.sigmf_array import without_parts

    sound = {
        "band": interval(band, "Hz", "--band"),
        "channels": whole_numbers(channels, "--channels"),
        "window": in_units(window, "s", "--window"),
    }
    phasors = {"frequency": in_units(frequency, "Hz", "--frequency"), "variable": variable, "method": method}
    search = {"sources": sources, "horizon": horizon}
    options = Options(geometry, units, sheet, _as_speed(speed), search, sound, phasors)
    files = without_parts(files)
    members = files if are_channel_files(files) else []
    run(
        partial(_process, options, members),
        in_channel_order(members)[:1] or files,
        table_targets(output, plot, table, page),
        jobs,
        scheduler,
        strict,
        lambda file: _companions(members or [file], geometry),
    )


def _as_speed(text: str | None) -> float | str | None:
    from sparsense.datasets.formats.units import quantity
    from sparsense.operators.checks import InputError, as_positive

    if text is None:
        return None
    word = str(text).strip().lower()
    if word == "auto":
        return word
    if word == "light":
        return LIGHT
    if word[:1].isalpha():
        raise InputError(f"--speed is {text!r}; pass a number in m/s or with its unit, light or auto")
    return as_positive(quantity(str(text), "m/s", "--speed"), "--speed")


def _companions(files: Sequence[Path], geometry: Path | None) -> list[Path]:
    from sparsense.datasets.formats.sigmf_array import files_read
    from sparsense.datasets.geometry import geometries_beside

    read = [part for file in files for part in files_read(file)]
    return read + (files_read(geometry) if geometry else geometries_beside(files))


def _positions(options: Options, files: Sequence[Path], stated: Any) -> Any:
    """Those of --geometry, or else those `stated` in the input, or else those in a file beside it."""
    from sparsense.datasets import InputError, read_geometry
    from sparsense.datasets.geometry import find_geometry
    from sparsense.operators.notices import assume

    path = options.geometry
    if path is None:
        if stated is not None:
            return stated
        path = find_geometry(files)
        if path is None:
            raise InputError(f"{files[0]}: the sensors' positions are not known; pass --geometry ARRAY.csv")
        assume(f"the geometry is that of {path.name}")
    return read_geometry(path, units=options.units, sheet=options.sheet)


def _default_speed(frequency: float, positions: Any, is_radio: bool) -> float:
    """That of light or of sound in air, where the frequency and the size of the array agree on which."""
    import numpy as np

    from sparsense.operators.checks import InputError
    from sparsense.operators.notices import assume

    aperture = float(np.linalg.norm(np.ptp(positions, axis=0)))
    suits_radio = aperture * frequency / LIGHT >= SMALLEST_APERTURE
    if suits_radio != (is_radio or frequency > HIGHEST_SOUND):
        raise InputError(
            f"{frequency:.10g} Hz at an array {aperture:.3g} m wide is not clearly radio, nor sound in air; "
            "pass --speed in m/s or --speed light, and check the positions' --units"
        )
    if suits_radio:
        assume(f"{frequency / 1e6:.10g} MHz is radio, at the speed of light; pass --speed if it is not")
        return LIGHT
    assume(f"{frequency:.10g} Hz is sound in air, at {SOUND:g} m/s; pass --speed if it is not")
    return SOUND


def _assume_sound(rate: float) -> None:
    """For real samples in a format that mostly holds radio."""
    from sparsense.operators.checks import InputError
    from sparsense.operators.notices import assume

    if rate > 2 * HIGHEST_SOUND:
        raise InputError(
            f"a rate of {rate / 1e6:g} MHz is beyond sound in air; pass --speed in m/s, or light"
        )
    assume(f"the real samples are sound in air, at {SOUND:g} m/s; pass --speed if they are not")


def _wavenumber(options: Options, content: Mapping[str, Any], positions: Any, is_radio: bool) -> float:
    from sparsense.operators.checks import InputError, as_positive
    from sparsense.operators.notices import assume, note

    if isinstance(options.speed, str):
        raise InputError(
            "--speed auto is for recordings, and these are phasors; pass --speed in m/s, or --speed light"
        )
    if options.phasors["frequency"] is not None:
        frequency = as_positive(options.phasors["frequency"], "--frequency")
    elif content.get("wavenumber"):
        if options.speed:
            note(
                "--speed is not used, since the file has the wavenumber; pass --frequency too, to replace it"
            )
        return float(content["wavenumber"])
    elif content["frequency"]:
        frequency = as_positive(content["frequency"], "its frequency")
    else:
        lacking = "core:frequency" if is_radio else "wavenumber or frequency"
        raise InputError(f"has no {lacking}; pass --frequency")
    speed = options.speed
    if speed is None and content.get("speed"):
        speed = as_positive(content["speed"], "its speed")
        assume(f"the waves travel at the speed that the file holds, {speed:.10g} m/s")
    return 2 * math.pi * frequency / (speed or _default_speed(frequency, positions, is_radio))


def _refuse(options: Mapping[str, Any], kind: str, file: Path) -> None:
    from sparsense.operators import InputError

    for name, value in options.items():
        if value not in (None, "auto"):
            raise InputError(f"--{name} is for {kind}, which {file} is not; leave it out")


def _locate_field(options: Options, files: Sequence[Path], content: Mapping[str, Any], is_radio: bool) -> Any:
    from sparsense.datasets.formats.files import reading

    from ..doa import locate

    positions = _positions(options, files, content.get("positions"))
    with reading(files[0], "phasors"):
        wavenumber = _wavenumber(options, content, positions, is_radio)
    return locate(content["field"], positions, wavenumber, method=options.phasors["method"], **options.search)


def _locate_sound(options: Options, files: Sequence[Path], recording: Any, stated: Any, job: Job) -> Any:
    from sparsense.operators import InputError

    from ..doa import locate_recording

    _refuse(options.phasors, "phasors", files[0])
    positions = _positions(options, files, stated)
    if len(files) > 1 and len(positions) not in (len(files), len(options.sound["channels"] or ())):
        raise InputError(
            f"{recording.name}: {len(files)} mono files are taken as the channels of one recording, but the "
            f"geometry has {len(positions)} sensors; pass a file for each sensor, one take at a time"
        )
    speed: Any = options.speed or SOUND
    return locate_recording(
        recording, positions, speed=speed, progress=job.progress, **options.search, **options.sound
    )


def _locate_sigmf(options: Options, files: Sequence[Path], job: Job) -> Any:
    from sparsense.datasets.audio import sigmf_recording
    from sparsense.datasets.formats.files import reading
    from sparsense.datasets.formats.sigmf_array import KIND, open_sigmf_array
    from sparsense.datasets.iq import sigmf_field

    _refuse({"variable": options.phasors["variable"]}, "an array file", files[0])
    array = open_sigmf_array(files)
    _check_channels(array.channels, files[0])
    if array.is_complex:
        _refuse(options.sound, "recordings of real samples", files[0])
    with reading(files[0], KIND):
        stated = None if options.geometry else array.positions(options.units)
        if array.is_complex:
            content = sigmf_field(array, options.phasors["frequency"]) | {"positions": stated}
        else:
            recording = sigmf_recording(array)
            if options.speed is None:
                _assume_sound(recording.rate)
    if array.is_complex:
        return _locate_field(options, files, content, is_radio=True)
    return _locate_sound(options, files, recording, stated, job)


def _check_channels(count: int, file: Path) -> None:
    from sparsense.operators import InputError

    if count == 1:
        raise InputError(
            f"{file}: has one channel; pass the mono files of all the channels together, and no other files"
        )


def _process(options: Options, members: Sequence[Path], file: Path, job: Job) -> Report:
    """`members` are the files of the channels, where each has its own."""
    from sparsense.datasets import open_recording
    from sparsense.datasets.formats.arrays import is_array_file
    from sparsense.datasets.formats.channel_files import group_name, in_channel_order
    from sparsense.datasets.formats.sigmf_array import is_sigmf
    from sparsense.datasets.geometry import read_field

    from .. import doa

    files = members or [file]
    if all(map(is_sigmf, files)):
        result = _locate_sigmf(options, files, job)
    elif is_array_file(file):
        _refuse(options.sound, "recordings", file)
        content = read_field(file, options.phasors["variable"], options.units)
        result = _locate_field(options, files, content, is_radio=False)
    else:
        recording = open_recording(files)
        _check_channels(recording.channels, file)
        result = _locate_sound(options, files, recording, None, job)
    title = group_name([Path(one.name) for one in in_channel_order(files)])
    table = partial(doa.direction_table, result)
    return Report(result, doa.summary(result), lambda: doa.plot(result, title), table=table)


def simulate(path: Path, seed: int) -> None:
    """Write three talkers with the geometry beside them, or a field of phasors."""
    import pandas as pd

    from sparsense.datasets import simulate_doa, simulate_talkers
    from sparsense.datasets.audio import write_recording
    from sparsense.datasets.formats.tables import write_table
    from sparsense.datasets.geometry import geometries_beside

    if path.suffix.lower() not in (".wav", ".flac"):
        return write_scene(simulate_doa(rng=seed), path)
    scene = simulate_talkers(rng=seed)
    positions = pd.DataFrame(scene.position.values.round(9), columns=["x", "y", "z"])
    write_table(positions, geometries_beside([path])[0])
    write_recording(scene.sound.values, scene.sound.sample_rate, path)
