"""`sparsense demo` and `sparsense simulate`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from . import doa, mimo, mmtc, ndt, prach, ptycho, rain, recover, seismic
from .console import say
from .job import NETCDF, Target, check_targets, make_folder
from .second_compiler import second_compiler


class Scene(NamedTuple):
    """How to write an application's simulated input, and how to run it."""

    endings: tuple[str, ...]  # the demo uses the first
    simulate: Callable[[Path, int], None]
    command: Callable[..., None]


# Those whose kernels the second compiler makes come last.
SCENES = {
    "seismic": Scene((*seismic.SEGY, *NETCDF), seismic.simulate, seismic.seismic),
    "mimo": Scene((".npz", *NETCDF), mimo.simulate, mimo.mimo),
    "mmtc": Scene((".npz", *NETCDF), mmtc.simulate, mmtc.mmtc),
    "prach": Scene((".npz", *NETCDF), prach.simulate, prach.prach),
    "doa": Scene((".wav", ".flac", ".npz", *NETCDF), doa.simulate, doa.doa),
    "rain": Scene((*NETCDF, ".csv"), rain.simulate, rain.rain),
    "ndt": Scene((".npz", *NETCDF), ndt.simulate, ndt.ndt),
    "ptycho": Scene((".cxi", ".h5", ".hdf5"), ptycho.simulate, ptycho.ptycho),
    "recover": Scene((".npz",), recover.simulate, recover.recover),
}
Seed = Annotated[int, typer.Option(min=0, help="Seed of the random scene.")]


def _scene(name: str) -> Scene:
    from sparsense.operators.checks import as_choice

    return SCENES[as_choice(name, "APP", SCENES)]


def demo(
    app: Annotated[str | None, typer.Argument(help=f"One of {', '.join(SCENES)}; all by default.")] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where the files go.")
    ] = Path("sparsense-demo"),
    seed: Seed = 0,
    report: Annotated[bool, typer.Option("--report", help="Write a page for each, too.")] = False,
) -> None:
    """Run applications on simulated scenes, and draw the results."""
    scenes = SCENES if app is None else {app.lower(): _scene(app)}
    make_folder(output)
    with second_compiler("demo" if app is None else ""):
        for name, scene in scenes.items():
            file = output / f"{name}-input{scene.endings[0]}"
            scene.simulate(file, seed)
            page = output / f"{name}.html" if report else None
            scene.command([file], output=output / f"{name}.nc", plot=output / f"{name}.png", page=page)
    say(f"The pictures are in {output.resolve()}")


def simulate(
    app: Annotated[str, typer.Argument(help=f"One of {', '.join(SCENES)}.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")],
    seed: Seed = 0,
) -> None:
    """Write a simulated input file, to try a command on or to learn its format from."""
    scene = _scene(app)
    check_targets([Target("-o", output, scene.endings)], [])
    scene.simulate(output, seed)
    say(f"wrote {output}; try: sparsense {app.lower()} {output} --plot {app.lower()}.png")
