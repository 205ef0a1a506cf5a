"""The resolution of a reconstruction, from two halves of its frames."""

from dataclasses import replace

import numpy as np
import xarray as xr

from sparsense.operators.checks import InputError
from sparsense.operators.notices import held
from sparsense.recovery.phase.ptychography.rings import half_period, ring_correlation
from sparsense.recovery.phase.ptychography.solver import Solver, Steps

from .guess import first_state
from .schedule import Run, as_image, lit_part, sweep_on
from .setup import Setup

LEAST_FRAMES = 8


def with_resolution(
    result: xr.Dataset, run: Run, setup: Setup, solver: Solver, rng: np.random.Generator
) -> xr.Dataset:
    """`result` with the Fourier ring correlation of its odd and its even frames.

    Each half starts from a blank object, under the probe and at the positions of the whole. A prior
    would make them alike, and is left out.
    """
    if len(setup.usable) < LEAST_FRAMES:
        raise InputError(f"the resolution needs {LEAST_FRAMES} frames; leave that option out")
    images, placed = [], replace(setup, corners=run.state.corners)
    for frames in (setup.usable[::2], setup.usable[1::2]):
        half = Run(first_state(placed, run.state.probe), [], len(run.errors), True)
        with held():
            sweep_on(half, setup, solver, frames, Steps(1.0, 0.0), False, rng, None)
        images.append(as_image(setup, half.state.plane))
    pixel = np.array([float(result[axis][1] - result[axis][0]) for axis in "yx"])
    frequency, correlation, threshold = ring_correlation(
        images[0], images[1], lit_part(setup, run.state), pixel
    )
    run.about["resolution"] = half_period(frequency, correlation, threshold)
    one = {"units": "1"}
    return result.assign(
        ring_correlation=("frequency", correlation, one), ring_threshold=("frequency", threshold, one)
    ).assign_coords(frequency=("frequency", frequency, {"units": "m-1"}))
