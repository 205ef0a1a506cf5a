"""What the commands share: their options, and the checking of outputs."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import typer

NETCDF = (".nc", ".nc4")
PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
PAGES = (".html", ".htm")

Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="OUT.nc", help="Write the result as netCDF; for several files, a folder."
    ),
]
Plot = Annotated[Path | None, typer.Option(metavar="OUT.png", help="Draw the result (.png, .pdf, .svg).")]
Page = Annotated[
    Path | None,
    typer.Option("--report", metavar="OUT.html", help="Write one page with the verdict, picture and table."),
]
Variable = Annotated[
    str | None, typer.Option(metavar="NAME", help="The variable to read, where there are several.")
]
Sheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="The sheet of a workbook, or its number from 1.")
]
Missing = Annotated[
    list[str] | None,
    typer.Option(metavar="VALUE", help="What stands for no value, as 9999. May be repeated."),
]
TimeColumn = Annotated[
    str | None, typer.Option(metavar="NAME", help="The table's column with the time, or its number from 1.")
]
Jobs = Annotated[
    int | None, typer.Option(metavar="N", help="Share files, or a survey's pieces, among N processes.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the workers of a running Dask cluster.")
]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with status 3 if a result is doubtful.")]
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Job:
    """What an application may use for one file."""

    progress: Progress
    outputs: Mapping[str, Path]  # by their flags
    workers: Any  # a sparsense.apps.common.parallel.Workers
    scratch: Callable[[], Path]  # makes a folder that outlives a killed run with the same input and options


@dataclass(frozen=True)
class Report:
    """What an application made of one file."""

    result: Any  # an xarray.Dataset
    summary: Mapping[str, str]
    draw: Callable[[], Any]  # returns a matplotlib Figure
    writers: Mapping[Any, Callable[[Path], None]] = field(default_factory=dict)  # by path, or else by ending
    interrupted: bool = False  # the result is as far as the work had come at Ctrl-C
    table: Callable[[], Any] = lambda: None  # returns the pandas.DataFrame for CSV and the page


@dataclass(frozen=True)
class Target:
    """An output option: its flag, the path if one was given, and the endings that it takes."""

    flag: str
    path: Path | None
    endings: Sequence[str]


def units_option(of: str) -> Any:
    return typer.Option("--units", metavar="UNIT", help=f"Of {of}, in place of what the file says.")


def usual_targets(
    output: Path | None, plot: Path | None, also: Sequence[str] = (), *, page: Path | None = None
) -> list[Target]:
    return [
        Target("-o", output, (*NETCDF, *also)),
        Target("--plot", plot, PICTURES),
        Target("--report", page, PAGES),
    ]


def table_targets(
    output: Path | None, plot: Path | None, table: Path | None, page: Path | None
) -> list[Target]:
    """The usual ones, of a command that also writes a table with ``--csv`` or ``-o``."""
    return [*usual_targets(output, plot, (".csv",), page=page), Target("--csv", table, (".csv",))]


def check_targets(
    targets: Sequence[Target], inputs: Sequence[Path], *, new_folders: bool = False
) -> list[Path]:
    """The paths to write, once it is certain that they can be. With `new_folders`, those are made."""
    from sparsense.datasets.formats.files import InputError, check_outputs

    paths = [target.path for target in targets if target.path is not None]
    check_outputs(paths, inputs, new_folders=new_folders)
    for target in targets:
        if target.path is not None and target.path.suffix.lower() not in target.endings:
            raise InputError(f"{target.flag} is {target.path}; end it in one of {', '.join(target.endings)}")
    for folder in {path.parent for path in paths} if new_folders else ():
        make_folder(folder)
    return paths


def make_folder(path: Path) -> None:
    from sparsense.operators import InputError

    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be used as a folder ({error.strerror}); choose another with -o"
        ) from None


def in_units(text: str | None, base: str, flag: str) -> float | None:
    """An option that may carry a unit, in SI."""
    from sparsense.datasets.formats.units import quantity

    return None if text is None else quantity(text, base, flag)


def whole_numbers(text: str | None, flag: str) -> tuple[int, ...] | None:
    """An option such as ``8x16`` or ``0,2,3``."""
    from sparsense.operators import InputError

    try:
        return None if text is None else tuple(map(int, re.split("[x,]", text.lower())))
    except ValueError:
        raise InputError(f"{flag} is {text!r}; pass whole numbers separated by x or commas") from None


def write_scene(scene: Any, path: Path) -> None:
    """Write a simulator's dataset as netCDF or .npz."""
    from sparsense.datasets.formats.arrays import write_npz
    from sparsense.datasets.results import write_result

    if path.suffix.lower() in NETCDF:
        write_result(scene, path)
    else:
        write_npz(path, **{name: values.values for name, values in scene.variables.items()}, **scene.attrs)


def interval(text: str | None, base: str, flag: str) -> list[float] | None:
    """An option such as ``500-4000`` or ``12us:14us``, in SI."""
    from sparsense.datasets.formats.units import quantity

    if text is None:
        return None
    return [quantity(edge, base, flag) for edge in re.split(r"(?<=[^eE])-|[:,]|\s+(?=\d)", text.strip())]
