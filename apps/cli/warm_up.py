"""`sparsense warm-up`. Each part runs something small, for the kernels that this leaves in the cache."""

import subprocess
import sys
import warnings
from collections.abc import Callable
from pkgutil import resolve_name

import typer

from .console import complain, progress_bar, say
from .process import tune


def _seismic() -> None:
    from sparsense.datasets import simulate_seismic

    from .. import deconvolution

    result = deconvolution.deconvolve(simulate_seismic(40, 200, rng=0).data)
    deconvolution.plot(result).draw_without_rendering()  # for Matplotlib's list of fonts


def _ndt() -> None:
    from sparsense import datasets

    from .. import ndt

    ndt.inspect(datasets.simulate_weld(40, rng=0).data)
    ndt.inspect(datasets.simulate_plate(mode="immersion", flaws=[-15], rng=0).data)
    ndt.inspect(datasets.simulate_capture(8, flaws=[(0, 0.01, 0.5)], rng=0))


def _doa() -> None:
    from sparsense import datasets

    from .. import doa

    talk, scene = datasets.simulate_talkers(seconds=1, rng=0), datasets.simulate_doa(rng=0)
    doa.locate_recording(talk.sound, talk.position)
    doa.locate(scene.field, scene.positions, scene.wavenumber)


def _mmtc() -> None:
    from sparsense.datasets import simulate_mmtc

    from .. import mmtc

    frame = simulate_mmtc(rng=0)
    mmtc.detect_activity(
        frame.received, frame.pilots, frame.subcarriers, int(frame.fft_size), int(frame.taps)
    )


def _rain() -> None:
    from sparsense.datasets import simulate_rain

    from .. import rain

    rain.track(simulate_rain(300, 24, storms=2, rng=0))


def _ptycho() -> None:
    from sparsense.datasets import simulate_ptychography

    from .. import ptychography

    for geometry in ("far-field", "near-field", "fourier"):
        scan = simulate_ptychography(geometry, frames=25, size=32, step=3, rng=0)
        ptychography.reconstruct(scan, iterations=5, rotate=0, prior="auto")


def _recover() -> None:
    import numpy as np

    from sparsense.recovery import Sparse

    from .. import linear

    A = np.random.default_rng(0).standard_normal((30, 60))
    for matrix in (A, A + 1j * A[::-1]):
        linear.solve(matrix, matrix[:, 0] - matrix[:, 1] + 0.01, Sparse())


# Longest first. `mimo` and `prach` have no kernels of their own.
PARTS: dict[str, Callable[[], None]] = {
    "ndt": _ndt,
    "seismic": _seismic,
    "recover": _recover,
    "rain": _rain,
    "doa": _doa,
    "ptycho": _ptycho,
    "mmtc": _mmtc,
}


def program(*parts: Callable[[], None]) -> list[str]:
    """The command line of a process that runs these functions."""
    names = [f"{part.__module__}:{part.__name__}" for part in parts]
    return [sys.executable, "-P", "-c", f"from {__name__} import run_parts; run_parts()", *names]


def warm_up() -> None:
    """Compile every application's kernels now: in a container's build, or on a cluster's workers."""
    from sparsense.operators import InputError
    from sparsense.recovery.kernel_cache import KernelCache
    from sparsense.recovery.runtime import in_threads

    try:
        KernelCache(in_threads)  # any function beside the kernels shows it
    except RuntimeError:
        raise InputError("no folder for the compiled kernels can be written; set NUMBA_CACHE_DIR") from None
    done: list[str] = []

    def run(name: str) -> str:
        outcome = subprocess.run(program(PARTS[name]), capture_output=True, text=True, check=False)
        done.append(name)
        progress(len(done) / len(PARTS))
        last = outcome.stderr.strip().rpartition("\n")[2]
        return f"{name}: {last}" if outcome.returncode else ""

    with progress_bar("compiling") as progress:
        failures = list(filter(None, in_threads(run, PARTS)))
    for failure in failures:
        complain("error", failure)
    if failures:
        raise typer.Exit(1)
    say("The kernels are compiled.")


def run_parts() -> None:
    """Those that this process's arguments name."""
    tune([])
    warnings.simplefilter("ignore")
    for part in sys.argv[1:]:
        resolve_name(part)()
