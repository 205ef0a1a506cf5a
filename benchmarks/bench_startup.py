"""Whole commands, cold and warm, beside the first release. It needs the git history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
from common import DATA, figure, heading, run, timed

ROOT, RELEASE = Path(__file__).resolve().parents[1], "e54fa0e"
FOLDERS = ["operators", "recovery", "datasets", "apps"]
SCRATCH = tempfile.TemporaryDirectory()
INPUTS = {"seismic": "sgy", "ndt": "npz", "doa": "wav", "rain": "nc", "recover": "npz"}
NPRA = DATA / "seismic/31_81_PR.sgy"


@cache
def installed(version):
    """A folder with that commit's package, or the working tree's for None, compiled to bytecode as by pip."""
    folder = Path(SCRATCH.name, version or "now")
    pack = ["git", "archive", version] if version else ["tar", "-cf", "-", "--exclude=__pycache__"]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output([*pack, *FOLDERS], cwd=ROOT))) as archive:
        archive.extractall(folder / "sparsense", filter="data")
    (folder / "sparsense/__init__.py").touch()
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


def python(version, code, *arguments, kernels=None):
    """Run with that version, and with the cache of kernels in the folder `kernels` or else its own."""
    places = {
        "PYTHONPATH": str(installed(version)),
        "NUMBA_CACHE_DIR": kernels or f"{installed(version)}-cache",
    }
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(
        command, cwd=SCRATCH.name, env=os.environ | places, capture_output=True, check=True, text=True
    )


def sparsense(version, *arguments, kernels=None):
    return python(version, "from sparsense.apps.cli import main; main()", *arguments, kernels=kernels)


def simulated(app):
    sparsense(RELEASE, "simulate", app, "-o", name := f"{app}.{INPUTS[app]}")
    return name


def cold(*arguments):
    installed(None)

    def once(version):
        return timed(lambda: sparsense(version, *arguments, kernels=tempfile.mkdtemp(dir=SCRATCH.name)))[1]

    new, old = np.median([(once(None), once(RELEASE)) for _ in range(3)], axis=0)
    figure(f"{arguments[0]} ({new:.1f} s beside {old:.1f} s)", new / old, "<=", 0.5)


def first_runs():
    heading(f"A first run on a simulated file, over that of {RELEASE}")
    for app in INPUTS:
        cold(app, simulated(app))


def first_demo():
    heading(f"A first demo, over that of {RELEASE}")
    installed(RELEASE)
    cold("demo")


def measured_warm():
    heading("The NPRA line, warm: the command beyond its solver, over a bare import; and its picture")
    solver = """if True:
        import sys, timeit
        from sparsense.apps.deconvolution import deconvolve
        from sparsense.datasets import read_section
        section = read_section(sys.argv[1])
        print(min(timeit.repeat(lambda: deconvolve(section), number=1, repeat=4)))"""
    solving = float(python(None, solver, NPRA).stdout)
    runs = [partial(python, None, "import numba, xarray, scipy.fft")]
    for options in ([], ["--plot", "a.png"]):
        runs += [partial(sparsense, version, "seismic", NPRA, *options) for version in (None, RELEASE)]
    best = np.min([[timed(one)[1] for one in runs] for _ in range(12)], axis=0)  # in turns, as load drifts
    bare, plain, drawn = best[0], best[1:3], best[3:]
    name = f"{plain[0]:.2f} s (was {plain[1]:.2f}) less {solving:.2f} s of solving, over {bare:.2f} s"
    figure(name, (plain[0] - solving) / bare, "<=", 1.5)
    new, old = drawn[0] - plain[0], drawn[1] - plain[1]
    figure(f"--plot adds {new:.2f} s, over the {old:.2f} s of {RELEASE}", new / old, "<=", 0.5)


def measured_warm_up():
    heading("Commands on measured files that still compile after `sparsense warm-up`")
    installed(None)
    kernels = tempfile.mkdtemp(dir=SCRATCH.name)
    figure("seconds of the warm-up", timed(lambda: sparsense(None, "warm-up", kernels=kernels))[1])
    commands = [
        ("seismic", NPRA),
        ("seismic", DATA / "seismic/f3.sgy"),
        ("ndt", DATA / "ndt/contact_notch_aluminium.mat"),
        ("ndt", DATA / "ndt/field/LineScan2D_PinsPlexiAluSDH.mat"),
        ("rain", DATA / "rain/field/openmrg_radar_140_buckets.nc"),
        ("ptycho", DATA / "phase/siemens_star_cpm.hdf5", "--iterations", 5),
        ("ptycho", DATA / "phase/bloodsmear_green_fpm.hdf5", "--iterations", 5),
    ]
    compiling = [
        one[1].name for one in commands if "compiling" in sparsense(None, *one, kernels=kernels).stderr
    ]
    figure(f"of {len(commands)}: {compiling}", len(compiling), "<=", 0)


if __name__ == "__main__":
    run(first_runs, first_demo, measured_warm, measured_warm_up)
