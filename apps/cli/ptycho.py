"""`sparsense ptycho`."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .batch import run
from .job import Job, Jobs, Output, Plot, Report, Scheduler, Strict, in_units, usual_targets


def _length(text: str) -> Any:
    return typer.Option(metavar="LENGTH", help=text)


def ptycho(
    files: Annotated[list[Path], typer.Argument(help="A scan in CXI or in the PtyLab HDF5 layout.")],
    output: Output = None,
    plot: Plot = None,
    modes: Annotated[int | None, typer.Option(metavar="N", help="Incoherent modes of the probe.")] = None,
    iterations: Annotated[int | None, typer.Option(metavar="N", help="Sweeps over the frames.")] = None,
    prior: Annotated[
        str, typer.Option(help="none, sparse, block or tree: for low dose or little overlap.")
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
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the result that -o names.")] = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
) -> None:
    """Reconstruct the object and the probe of a ptychography scan."""
    from sparsense.operators import InputError

    if resume and output is None:
        raise InputError("--resume goes on from the result that -o names; pass -o")
    lengths = {
        "focus_distance": focus_distance,
        "wavelength": wavelength,
        "distance": distance,
        "detector_pixel": detector_pixel,
    }
    settings = {
        "modes": modes,
        "iterations": iterations,
        "prior": prior,
        "fix_probe": fix_probe,
        "correct_positions": not fix_positions,
        "geometry": geometry,
        **{name: in_units(text, "m", "--" + name.replace("_", "-")) for name, text in lengths.items()},
    }
    run(
        partial(_process, probe, resume, settings),
        files,
        usual_targets(output, plot),
        jobs,
        scheduler,
        strict,
    )


def _process(probe: Path | None, resume: bool, settings: Mapping[str, Any], file: Path, job: Job) -> Report:
    from sparsense.datasets import open_result
    from sparsense.datasets.formats.arrays import open_arrays

    from .. import ptychography

    given = dict(settings)
    if probe is not None:
        with open_arrays(probe) as variables:
            given["probe"] = variables.read(
                variables.choose(None, ("probe", "probe_guess", "pupil"), (2, 3), "the name 'probe'")
            )
    if resume and job.outputs[0].exists():
        earlier = given["resume"] = open_result(job.outputs[0])
        for name in ("geometry", "focus_distance", "wavelength", "distance", "detector_pixel"):
            given[name] = earlier.attrs.get(name) if given[name] is None else given[name]
    result = ptychography.reconstruct(file, **given, progress=job.progress)
    interrupted = result.stop_reason == "interrupted"
    return Report(
        result,
        ptychography.summary(result),
        lambda: ptychography.plot(result, file.name),
        interrupted=interrupted,
    )


def simulate(path: Path, seed: int) -> None:
    """Write a far-field scan."""
    from sparsense.datasets import simulate_ptychography
    from sparsense.datasets.diffraction import write_ptychography

    write_ptychography(simulate_ptychography(rng=seed), path)
