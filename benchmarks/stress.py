"""Sort seeded scenes into right, flagged and silently wrong, beside the field's plain method.

    python benchmarks/stress.py [APP ...] [--first SEED] [--scenes N] [--draw SEED ...]

An application is a file `stress_APP.py` here, with a `Stress` called `STRESS`.
"""

import argparse
import importlib
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import figure, heading

from sparsense.operators import InputError, InputWarning

HERE = Path(__file__).parent
APPS = sorted(path.stem.removeprefix("stress_") for path in HERE.glob("stress_*.py"))
# Figures are reported on seeds from here on. Develop on lower ones, with --first 0.
REPORTED = 10_000


class Stress(NamedTuple):
    scene: Callable[[np.random.Generator], Any]  # str() of a scene says what was drawn
    solve: Callable[[Any], Any]  # the default, as a dataset with a verdict
    plain: Callable[[Any], Any]  # the plain method, in a form that `is_right` takes
    is_right: Callable[[Any, Any], bool]  # of a scene and an answer
    draw: Callable[[Any, Any], Any]  # a scene and our answer, as a figure
    solvable: Callable[[Any], bool] = lambda scene: True  # otherwise only "silently wrong" counts
    scenes: int = 200


class Trial(NamedTuple):
    right: bool
    flagged: bool
    plain: bool
    solvable: bool
    remark: str


def load(app):
    return importlib.import_module(f"stress_{app}").STRESS


def attempt(stress, seed):
    """One scene. A refusal counts as flagged, and a crash as silently wrong."""
    scene = stress.scene(np.random.default_rng(seed))
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            result = stress.solve(scene)
    except Exception as error:
        right, flagged, said = False, isinstance(error, InputError), f"{type(error).__name__}: {error}"
    else:
        right, flagged = bool(stress.is_right(scene, result)), result.attrs["verdict"] == "doubtful"
        said = result.attrs["concerns"].replace("\n", " | ")
    plain = bool(stress.is_right(scene, stress.plain(scene)))
    return Trial(right, flagged, plain, bool(stress.solvable(scene)), f"{scene}; {said}".removesuffix("; "))


def shares(trials):
    """The figures of a list of `Trial`, by name. The first three add up to one."""
    right, flagged, plain, solvable = np.array([trial[:4] for trial in trials]).T

    def share(chosen, among):
        return float(np.mean(chosen[among])) if among.any() else np.nan

    return {
        "right": right.mean(),
        "wrong, and flagged": np.mean(~right & flagged),
        "silently wrong": np.mean(~right & ~flagged),
        "right, of the solvable scenes": share(right, solvable),
        "plain method right, of the solvable scenes": share(plain, solvable),
        "flagged, of their right answers": share(flagged, right & solvable),
    }


def report(trials, verbose=False):
    """Print the figures of `trials`, a mapping from seeds, and the seeds that failed."""
    found = shares(list(trials.values()))
    targets = {
        "silently wrong": ("<=", 0.02),
        "right, of the solvable scenes": (">=", 0.85),
        "plain method right, of the solvable scenes": ("<", found["right, of the solvable scenes"]),
        "flagged, of their right answers": ("<=", 0.05),
    }
    figure("solvable scenes", f"{sum(trial.solvable for trial in trials.values())} of {len(trials)}")
    for name, value in found.items():
        figure(name, value, *targets.get(name, ()))
    failures = {
        "silently wrong": lambda t: not t.right and not t.flagged,
        "solvable, but wrong and flagged": lambda t: t.solvable and not t.right and t.flagged,
        "right, but flagged": lambda t: t.right and t.flagged,
    }
    for name, failed in failures.items():
        seeds = [seed for seed, trial in trials.items() if failed(trial)]
        figure(f"seeds {name}", " ".join(map(str, seeds)) or "none")
        for seed in seeds if verbose else ():
            print(f"  {seed}: {trials[seed].remark}")


def draw(app, seed, folder):
    stress = load(app)
    scene = stress.scene(np.random.default_rng(seed))
    folder.mkdir(parents=True, exist_ok=True)
    stress.draw(scene, stress.solve(scene)).savefig(path := folder / f"{app}-{seed}.png")
    print(f"{path}: {scene}")


def _attempt(app, seed):
    return attempt(load(app), seed)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("apps", nargs="*", metavar="APP", help=f"of {', '.join(APPS)}; all by default")
    parser.add_argument("--first", type=int, default=REPORTED, help="the first seed")
    parser.add_argument("--scenes", type=int, help="how many")
    parser.add_argument("--draw", type=int, nargs="+", metavar="SEED", help="draw these scenes instead")
    parser.add_argument("--folder", type=Path, default=HERE / "results", help="where the pictures go")
    parser.add_argument("--verbose", action="store_true", help="describe each scene that failed")
    options = parser.parse_args(arguments)
    if unknown := set(options.apps) - set(APPS):
        parser.error(f"no stress benchmark for {', '.join(sorted(unknown))}; choose from {', '.join(APPS)}")
    for app in options.apps or APPS:
        if options.draw:
            for seed in options.draw:
                draw(app, seed, options.folder)
            continue
        seeds = range(options.first, options.first + (options.scenes or load(app).scenes))
        heading(f"{app}: seeds {seeds[0]} to {seeds[-1]}")
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            report(dict(zip(seeds, pool.map(partial(_attempt, app), seeds), strict=True)), options.verbose)


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # the scenes fill the cores
    main()
