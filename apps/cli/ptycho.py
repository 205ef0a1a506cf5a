"""`sparsense ptycho`."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .batch import run
from .job import Job, Jobs, Output, Page, Plot, Report, Scheduler, Strict, Target, in_units, usual_targets

TIFF, CXI = (".tif", ".tiff"), (".cxi",)
# What --resume takes from the earlier result, unless it is given again.
CARRIED = ("geometry", "focus_distance", "wavelength", "distance", "detector_pixel", "rotate", "flip")
# In radians. Across a frame of only 32 pixels, more than this would be a right angle.
MAX_PIXEL_ANGLE = 0.05


def _length(text: str) -> Any:
    return typer.Option(metavar="LENGTH", help=text)


def ptycho(
    files: Annotated[list[Path], typer.Argument(help="A scan: CXI, NeXus, the PtyLab layout, or arrays.")],
    output: Output = None,
    plot: Plot = None,
    tiff: Annotated[
        Path | None, typer.Option(metavar="OUT.tif", help="Write the amplitude and the unwrapped phase.")
    ] = None,
    cxi: Annotated[Path | None, typer.Option(metavar="OUT.cxi", help="Write the result as CXI.")] = None,
    modes: Annotated[int | None, typer.Option(metavar="N", help="Incoherent modes of the probe.")] = None,
    iterations: Annotated[int | None, typer.Option(metavar="N", help="Sweeps over the frames.")] = None,
    prior: Annotated[
        str, typer.Option(help="none, or auto: denoise, for low dose or little overlap.")
    ] = "none",
    probe: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A first probe: an array or a result.")
    ] = None,
    fix_probe: Annotated[bool, typer.Option("--fix-probe", help="Hold the first probe.")] = False,
    fix_positions: Annotated[
        bool, typer.Option("--fix-positions", help="Do not correct the positions.")
    ] = False,
    geometry: Annotated[str | None, typer.Option(help="far-field, near-field or fourier.")] = None,
    focus_distance: Annotated[
        str | None, _length("From the focus to the sample, as 3.65mm; selects the near field.")
    ] = None,
    wavelength: Annotated[str | None, _length("In place of the file's.")] = None,
    distance: Annotated[str | None, _length("To the detector or the LEDs, in place of the file's.")] = None,
    detector_pixel: Annotated[str | None, _length("In place of the file's.")] = None,
    positions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table or an array with each frame's position.")
    ] = None,
    step: Annotated[str | None, _length("Of a raster, as 0.9A, or along y and x, as 0.9A,1.2A.")] = None,
    voltage: Annotated[
        str | None, typer.Option(metavar="VOLTS", help="Of electrons, as 80kV; gives the wavelength.")
    ] = None,
    pixel_angle: Annotated[
        str | None, typer.Option(metavar="ANGLE", help="That one detector pixel spans, as 0.8mrad.")
    ] = None,
    rotate: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="Turn the scan positions by this angle.")
    ] = None,
    flip: Annotated[str | None, typer.Option(help="none, rows, columns or swap: of the scan's axes.")] = None,
    resolution: Annotated[
        bool, typer.Option("--resolution", help="Measure the resolution, from two halves of the scan.")
    ] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the result that -o names.")] = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
    page: Page = None,
) -> None:
    """Reconstruct the object and the probe of a ptychography scan."""
    from sparsense.operators import InputError

    if resume and output is None:
        raise InputError("--resume goes on from the result that -o names; pass -o")
    if voltage is not None and wavelength is not None:
        raise InputError("--voltage and --wavelength both give the wavelength; pass one of them")
    if tiff is not None:
        from sparsense.datasets.formats.tiff import check_installed

        check_installed()
    lengths = {
        "focus_distance": focus_distance,
        "wavelength": wavelength,
        "distance": distance,
        "detector_pixel": detector_pixel,
    }
    settings: dict[str, Any] = {
        "modes": modes,
        "iterations": iterations,
        "prior": prior,
        "fix_probe": fix_probe,
        "correct_positions": not fix_positions,
        "geometry": geometry,
        "positions": positions,
        "step": _step(step),
        "voltage": in_units(voltage, "V", "--voltage"),
        "rotate": rotate,
        "flip": flip,
        "resolution": resolution or None,
        **{name: in_units(text, "m", "--" + name.replace("_", "-")) for name, text in lengths.items()},
    }
    if pixel_angle is not None:
        settings |= _detector(pixel_angle, settings["distance"], settings["detector_pixel"])
    run(
        partial(_process, probe, resume, settings),
        files,
        [*usual_targets(output, plot, page=page), Target("--tiff", tiff, TIFF), Target("--cxi", cxi, CXI)],
        jobs,
        scheduler,
        strict,
        keep=not resume,
    )


def _step(text: str | None) -> tuple[float, ...] | None:
    """One length, or two with a comma between them."""
    from sparsense.datasets.formats.units import quantity

    if text is None:
        return None
    decimal_comma = re.fullmatch(r"\d+,\d+\D*", text)  # which `quantity` refuses
    return tuple(quantity(part, "m", "--step") for part in ([text] if decimal_comma else text.split(",")))


def _detector(text: str, distance: float | None, pixel: float | None) -> dict[str, float]:
    """A distance and a pixel that span the angle `text`. In the far field only their ratio matters."""
    from sparsense.datasets.formats.units import quantity
    from sparsense.operators import InputError

    angle = quantity(text, "rad", "--pixel-angle")
    if not 0 < angle < MAX_PIXEL_ANGLE:
        raise InputError(f"--pixel-angle is {angle:g} rad; pass a small angle with its unit, as in 0.8mrad")
    if distance is not None and pixel is not None:
        raise InputError("--pixel-angle follows from --distance and --detector-pixel; leave one out")
    if pixel is not None:
        return {"distance": pixel / angle, "detector_pixel": pixel}
    distance = 1.0 if distance is None else distance
    return {"distance": distance, "detector_pixel": distance * angle}


def _process(probe: Path | None, resume: bool, settings: Mapping[str, Any], file: Path, job: Job) -> Report:
    from sparsense.datasets import open_result
    from sparsense.datasets.formats.arrays import open_arrays

    from .. import ptychography
    from ..ptychography.export import write_cxi, write_tiff

    given = {name: value for name, value in settings.items() if value is not None}
    if probe is not None:
        with open_arrays(probe) as variables:
            given["probe"] = variables.read(
                variables.choose(None, ("probe", "probe_guess", "pupil"), (2, 3), "the name 'probe'")
            )
    if resume and job.outputs["-o"].exists():
        earlier = given["resume"] = open_result(job.outputs["-o"])
        carried = {name: earlier.attrs[name] for name in CARRIED if name in earlier.attrs}
        if "voltage" in given:
            carried.pop("wavelength", None)
        given = carried | given
    result = ptychography.reconstruct(file, **given, progress=job.progress)
    interrupted = result.stop_reason == "interrupted"
    return Report(
        result,
        ptychography.summary(result),
        lambda: ptychography.plot(result, file.name),
        dict.fromkeys(TIFF, partial(write_tiff, result)) | dict.fromkeys(CXI, partial(write_cxi, result)),
        interrupted=interrupted,
    )


def simulate(path: Path, seed: int) -> None:
    """Write a far-field scan."""
    from sparsense.datasets import simulate_ptychography
    from sparsense.datasets.diffraction import write_ptychography

    write_ptychography(simulate_ptychography(rng=seed), path)
