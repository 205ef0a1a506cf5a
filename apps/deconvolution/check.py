"""What speaks against a deconvolution."""

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern
from sparsense.recovery.pursuit.greedy import EXHAUSTED
from sparsense.recovery.result import not_converged

# No seismic record is sampled more slowly, so a larger interval was probably meant in milliseconds.
SLOWEST_INTERVAL = 0.2


def check_times(section: xr.DataArray) -> None:
    if (step := section.attrs["dt"]) > SLOWEST_INTERVAL:
        concern(
            f"the sample interval is {step:g} s; for milliseconds pass --dt {step:g}ms, or dt={step / 1e3:g}"
        )
    if "start_time" in section.coords and np.ptp(section.start_time.values) > 0:
        concern("traces start at different times, and times shown are those of the first; align them")


def check_convergence(method: str, stop_reason: Array) -> None:
    """`stop_reason` has an entry for each trace, so that it comes through pieces solved anywhere."""
    if count := np.count_nonzero(stop_reason == EXHAUSTED):
        concern(not_converged(method, EXHAUSTED, f" on {count} of {len(stop_reason)} traces"))
