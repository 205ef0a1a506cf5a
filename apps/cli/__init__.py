"""The `sparsense` command.

Its modules import the numerical libraries inside functions, so that ``--help`` answers at once.
"""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from . import demo, doa, mimo, mmtc, ndt, prach, ptycho, rain, recover, seismic
from .console import complain, typed_arguments
from .process import tune
from .warm_up import warm_up

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (
    seismic.seismic,
    mimo.mimo,
    mmtc.mmtc,
    prach.prach,
    doa.doa,
    ndt.ndt,
    rain.rain,
    ptycho.ptycho,
    recover.recover,
    demo.demo,
    demo.simulate,
    warm_up,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"sparsense {version('sparsense')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Recover structured signals from few, noisy or magnitude-only measurements."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: with 0, with 2 and one line on bad input, or as `--strict` says."""
    if arguments is None:
        tune(sys.argv[1:])
    typed_arguments.set(arguments)
    try:
        app(arguments, prog_name="sparsense")
    except MemoryError:
        complain("error", "out of memory; split the input or close other programs")
        sys.exit(2)
    except ValueError as error:
        from sparsense.operators import InputError

        if not isinstance(error, InputError):
            raise
        complain("error", str(error))
        sys.exit(2)
