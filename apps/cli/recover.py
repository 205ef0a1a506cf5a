"""`sparsense recover`."""

import ast
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .batch import run
from .job import Job, Jobs, Output, Page, Plot, Report, Scheduler, Strict, usual_targets

MODEL_HELP = (
    "sparse[:K], block:SIZE[:K], hierarchical:30x100[:4x20], levels:500x500:3x9 (sizes and sparsities of "
    "consecutive sets), tree:SHAPE[:K], clustered[:K:RUNS] or image:128x128; or as in Python, "
    "'Block(size=5, k=3)'. What is left out is chosen from the data."
)


def _levels(sizes: Any, sparsity: Any) -> Any:
    import numpy as np

    from sparsense.operators.checks import as_shape
    from sparsense.recovery import Levels

    edges = np.cumsum(as_shape(sizes, "the sizes of the sets"))
    return Levels(np.split(np.arange(edges[-1]), edges[:-1]), sparsity)


def parse_model(text: str) -> Any:
    """A model, or an image's shape, from its short form or a call with literals. Nothing is evaluated."""
    from sparsense import recovery
    from sparsense.operators.checks import InputError, as_choice, as_shape

    makers: dict[str, Any] = {
        "sparse": recovery.Sparse,
        "block": recovery.Block,
        "hierarchical": recovery.Hierarchical,
        "levels": recovery.Levels if "(" in text else _levels,
        "tree": recovery.WaveletTree,
        "wavelettree": recovery.WaveletTree,
        "clustered": recovery.Clustered,
        "image": lambda shape: as_shape(shape, "the image's shape"),
    }
    text = "sparse:" * text.strip().isdecimal() + text
    make = makers[as_choice(re.split(r"[:(]", text)[0].strip(), "--model", makers)]
    try:
        if "(" in text:
            call: Any = ast.parse(text.strip(), mode="eval").body
            named = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
            return make(*map(ast.literal_eval, call.args), **named)
        fields = [tuple(map(int, re.split("[x,]", field))) for field in text.split(":")[1:]]
        return make(*(field[0] if len(field) == 1 else field for field in fields))
    except InputError as error:
        raise InputError(f"--model {text}: {error}") from None
    except (ValueError, TypeError, SyntaxError, AttributeError):
        raise InputError(f"--model is {text!r}; pass {MODEL_HELP}") from None


def recover(
    files: Annotated[
        list[Path], typer.Argument(help="An .npz, .mat, netCDF or HDF5 file with a matrix A and data y.")
    ],
    output: Output = None,
    plot: Plot = None,
    model: Annotated[str, typer.Option(help=MODEL_HELP)] = "sparse",
    method: Annotated[
        str, typer.Option(help="auto, bayes, htp, iht, cosamp, sp, omp, fista or sbl.")
    ] = "auto",
    joint: Annotated[bool, typer.Option("--joint", help="The columns of y share one support.")] = False,
    noise: Annotated[float | None, typer.Option(help="Noise deviation, for choosing the sparsity.")] = None,
    matrix: Annotated[str | None, typer.Option(metavar="NAME", help="The variable that holds A.")] = None,
    data: Annotated[str | None, typer.Option(metavar="NAME", help="The variable that holds y.")] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
    nonnegative: Annotated[bool, typer.Option("--nonnegative", help="x is real and not negative.")] = False,
    real: Annotated[bool, typer.Option("--real", help="x is real, though A or y is complex.")] = False,
    page: Page = None,
) -> None:
    """Recover a structured x from your own y = A x."""
    from sparsense.operators import InputError
    from sparsense.recovery import Joint

    parsed, settings = parse_model(model), dict[str, Any](nonnegative=nonnegative, real=real)
    if not isinstance(parsed, tuple):
        settings |= {"model": Joint(parsed) if joint else parsed, "method": method, "noise": noise}
    elif joint or method != "auto" or noise is not None:
        raise InputError("--model image takes no --joint, --method or --noise; leave them out")
    else:
        settings["shape"] = parsed
    run(
        partial(_process, matrix, data, settings),
        files,
        usual_targets(output, plot, page=page),
        jobs,
        scheduler,
        strict,
    )


def _process(
    matrix: str | None, data: str | None, settings: Mapping[str, Any], file: Path, job: Job
) -> Report:
    from sparsense.datasets import read_problem

    from .. import linear
    from ..linear.table import support_table

    A, y = read_problem(file, matrix, data)
    result = (linear.solve_image if "shape" in settings else linear.solve)(A, y, **settings)
    table = partial(support_table, result)
    return Report(result, linear.summary(result), lambda: linear.plot(result, file.name), table=table)


def simulate(path: Path, seed: int) -> None:
    """Write a Gaussian matrix, noisy measurements, and the sparse truth."""
    import numpy as np

    from sparsense.datasets.formats.arrays import write_npz

    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((150, 600)), np.zeros(600)
    x[rng.choice(600, 20, replace=False)] = rng.choice([-1, 1], 20) * rng.uniform(0.5, 2, 20)
    write_npz(path, A=A, y=A @ x + 0.1 * rng.standard_normal(150), true_x=x)
