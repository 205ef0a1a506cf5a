"""The summary of a channel estimate."""

import numpy as np
import xarray as xr

from ..common.summaries import Lines, summarises


@summarises("channel")
def summary(result: xr.Dataset) -> Lines:
    """What `sparsense mimo` prints of a result of `estimate_channel` or `estimate_user_channels`, by label.

    Examples
    --------
    >>> from sparsense.apps.mimo import estimate_channel
    >>> from sparsense.datasets import simulate_mimo
    >>> summary(estimate_channel(simulate_mimo(8, 64, rng=0).pilots))["data"]
    '1 channel(s) of 8 antennas x 64 subcarriers, 12.5% observed'
    """
    observed, counts = result.observed.values, result.gain.notnull().sum("path")
    antennas, size = observed.shape[-2:]
    noise, power = float(result.noise_variance.mean()), _over_channels(result, "pilot_power")
    snr = f", SNR {10 * np.log10(power / noise - 1):.1f} dB" if 0 < noise < power else ""
    unit = "seconds" if result.delay.units == "s" else result.delay.units
    lines = {
        "data": f"{observed.size // (antennas * size)} channel(s) of {antennas} antennas x {size} "
        f"subcarriers, {observed.mean():.1%} observed",
        "noise": f"{noise:.3g} (variance){snr}",
        "found": f"{float(counts.mean()):.3g} paths a channel; delays in {unit}",
        "solver": result.method,
    }
    if result.method == "linear":
        del lines["noise"], lines["found"]
    if fallbacks := int(result.shared_delays.sum()):
        lines["solver"] += f"; shared delays without angles in {fallbacks} channel(s)"
    if "error_variance" in result and power > 0:
        error = float(result.error_variance.where(~_among_junk(result)).mean())
        lines["error"] = f"{_decibels(error / power)} expected"
    if "doppler" in result and result.doppler.notnull().any():
        shift = float(result.doppler.isel(path=0).median())
        lines["doppler"] = f"{shift:.3g} {result.doppler.units} on the strongest path"
    if "antenna_gain" in result and result.antenna_gain.notnull().any():
        errors = np.log(result.antenna_gain.values[result.antenna_gain.notnull()])
        lines["array"] = (
            f"errors of {np.degrees(errors.imag.std()):.1f} degrees and {8.686 * errors.real.std():.2f} "
            "dB (rms)"
        )
    if "active" in result:
        lines["found"] = f"{int(result.active.sum())} active users with {int(counts.sum())} paths"
    if np.isfinite(error := _over_channels(result, "held_out_error")):
        lines["held out"] = f"error {_decibels(error)} on the subcarriers not used"
        if np.isfinite(linear := _over_channels(result, "held_out_error_linear")):
            lines["held out"] += f"; linear interpolation {_decibels(linear)}"
    return lines


def _among_junk(result: xr.Dataset) -> xr.DataArray:
    """The subcarriers that were set aside, and those without pilots that lie next to them."""
    known = result.set_aside.where(result.observed.any("antenna")).transpose(..., "subcarrier")
    rows = known.values.reshape(-1, known.shape[-1]).astype(float)
    places = np.arange(rows.shape[1])
    for row in rows:
        if (seen := ~np.isnan(row)).any():
            row[:] = np.interp(places, places[seen], row[seen])
    return (known.copy(data=rows.reshape(known.shape)) > 0) | result.set_aside


def _decibels(power: float) -> str:
    return f"{10 * np.log10(power + 1e-30):.1f} dB"


def _over_channels(result: xr.Dataset, name: str) -> float:
    """The mean of a variable; NaN in a result that lacks it."""
    return float(result[name].mean()) if name in result else np.nan
