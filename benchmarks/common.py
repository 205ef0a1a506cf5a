"""What the benchmarks share: timing, memory, and a table of figures beside their targets."""

import operator
import subprocess
import sys
import time
from pathlib import Path

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
RELATIONS = {"<=": operator.le, "<": operator.lt, ">=": operator.ge, ">": operator.gt}


def timed(function, repeats=1):
    """The function's result, and its best wall time in seconds."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return result, best


def peak_megabytes(code):
    """Peak resident memory of a fresh interpreter that runs `code` (Linux)."""
    report = "print(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1])"
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True, check=True
    )
    return int(done.stdout.split()[-1]) * 1024 / 1e6


def spelled(options):
    """A scene's options in a line."""
    return " ".join(f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in options.items())


def heading(text):
    print(f"\n## {text}", flush=True)


def figure(name, value, relation=None, target=None):
    """Print a measured figure, and whether it meets its target."""
    shown = f"{value:.4g}" if isinstance(value, float | int) or hasattr(value, "dtype") else value
    verdict = ""
    if relation:
        verdict = (
            f"  (target {relation} {target:.4g}: {'met' if RELATIONS[relation](value, target) else 'MISSED'})"
        )
    print(f"{name}: {shown}{verdict}", flush=True)


def run(*parts):
    """Run the parts named on the command line, or all. Those on measured data need `DATA`."""
    for part in parts:
        if sys.argv[1:] and part.__name__ not in sys.argv[1:]:
            continue
        if part.__name__.startswith("measured") and not DATA.is_dir():
            heading(f"{part.__name__}: skipped, since {DATA} is absent")
        else:
            part()
