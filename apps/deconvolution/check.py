"""What speaks against a deconvolution."""

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern
from sparsense.recovery.pursuit.greedy import EXHAUSTED
from sparsense.recovery.result import not_converged

# No seismic record is sampled more slowly, so a larger interval was probably meant in milliseconds.
SLOWEST_INTERVAL = 0.2
# Traces with under this share of negative samples are an envelope.
NEGATIVE = 0.01
# The residual is judged in so many bands of time, those with the second share of the coherent energy or more.
BANDS, TELLING = 4, 0.02
# A band with more of its coherent energy left, or traces that agree less, are not explained.
LEFT, AGREEMENT = 0.6, 0.15
# Fewer traces than this do not tell coherent from incoherent energy.
FEWEST = 8


def check_interval(section: xr.DataArray) -> None:
    if (step := section.attrs["dt"]) > SLOWEST_INTERVAL and section.time.attrs["units"] == "s":
        concern(
            f"the sample interval is {step:g} s; for milliseconds pass --dt {step:g}ms, or dt={step / 1e3:g}"
        )


def check_envelope(samples: Array) -> None:
    """`samples` are live ones. Sparse echoes of a wavelet without side lobes are mostly zero, and pass."""
    if len(samples) < 1 / NEGATIVE:
        return
    if (
        not np.iscomplexobj(samples)
        and np.mean(np.r_[samples < 0, 0]) < NEGATIVE < np.mean(np.r_[samples > 0, 0]) / 30
    ):
        concern(
            "the traces are never negative, as an envelope is, in which echoes do not add up; pass the "
            "waveform that it was made from"
        )


def check_undefined(counts: Array) -> None:
    if counts.any():
        concern(
            f"{counts.sum()} sample(s) in {np.count_nonzero(counts)} trace(s) hold a mark for undefined "
            "values, "
            "such as 1e30, and were taken as zero; check the spikes around them"
        )


def check_result(coherent: Array, agreement: Array, centres: Array, unit: str) -> str:
    """The check, from the sums of `Broadband` for each trace and the times of their windows' `centres`."""
    if np.count_nonzero(agreement[:, 1]) < FEWEST:
        return ""
    correlation = agreement[:, 0].sum() / agreement[:, 1].sum()
    said = f"odd and even traces agree to {correlation:.2f}"
    if correlation < AGREEMENT:
        concern(
            f"{said}, so they hold noise or are no neighbours; check their order, and trust only strong "
            "spikes"
        )
        return said
    bands = np.array_split(np.arange(len(centres)), np.clip(len(centres) // 2, 1, BANDS))
    data, left = np.array([coherent[:, :, band].sum(axis=(0, 2)) for band in bands]).T
    shares = np.maximum(left, 0) / np.where(data > TELLING * max(data.max(), 0), data, np.nan)
    if (shares > LEFT).any():
        worst = centres[bands[np.nanargmax(shares)]]
        concern(
            f"{np.nanmax(shares):.0%} of the coherent energy from {worst[0]:.3g} to {worst[-1]:.3g} "
            f"{unit} is left in "
            "the residual; use broadband there, or check --wavelet, --noise and --min-amplitude"
        )
    listed = ", ".join("none there" if np.isnan(share) else f"{share:.0%}" for share in shares)
    return f"{said}; coherent energy left in the residual, from the top down: {listed}"


def check_convergence(method: str, stop_reason: Array) -> None:
    """`stop_reason` has an entry for each trace, so that it comes through pieces solved anywhere."""
    if count := np.count_nonzero(stop_reason == EXHAUSTED):
        concern(not_converged(method, EXHAUSTED, f" on {count} of {len(stop_reason)} traces"))
