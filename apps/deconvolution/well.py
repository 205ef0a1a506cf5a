"""The tie of a well: a synthetic from its logs, moved and turned to match the trace."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import linalg, signal

from sparsense.datasets.formats.files import retell_carried
from sparsense.datasets.formats.segy_headers import LINE_NAMES, coordinate
from sparsense.operators.checks import Array, InputError, as_finite
from sparsense.operators.notices import concern, from_attributes, gathered, held, retell
from sparsense.recovery.echoes.wavelets import analytic, mean_period, tapered

from ..common.verdicts import with_verdict

# The log is sampled so many times finer than the trace, before it is filtered down.
FINE = 8
# A top that was given is right to so many periods.
NEAR = 5
# The chance that an unrelated log matches well enough somewhere.
CHANCE = 0.01
# Keeps the wavelet's least squares well posed, as a share of the reflectivity's energy.
DAMPING = 0.01


def trace_at(section: xr.DataArray, place: int | Sequence[int]) -> int:
    """The number of the trace that is given as such, or by its inline and crossline."""
    numbers, count = np.atleast_1d(place), section.size // section.sizes["time"]
    if len(numbers) == 1 and numbers.dtype.kind in "iu" and 0 <= numbers[0] < count:
        return int(numbers[0])
    lines = [coordinate(section, LINE_NAMES[name]) for name in ("inline", "crossline")]
    if len(numbers) == 2 and len(
        found := np.flatnonzero((lines[0] == numbers[0]) & (lines[1] == numbers[1]))
    ):
        return int(found[0])
    raise InputError(
        f"the well's trace is {numbers.tolist()}; pass 0 to {count - 1}, or an inline and crossline in "
        "the data"
    )


def _reflectivity(log: xr.Dataset, step: float, depth: bool) -> Array:
    """At the trace's `step`, from the top of the log on."""
    z, velocity = log.depth.values, log.velocity.values
    axis = z - z[0] if depth else np.r_[0, np.cumsum(4 * np.diff(z) / (velocity[1:] + velocity[:-1]))]
    coefficients, places = np.diff(np.log(velocity * log.density.values)) / 2, (axis[1:] + axis[:-1]) / 2
    if places[-1] / step > 1e6:
        raise InputError(
            f"the log lasts {places[-1] / step:.3g} samples of the trace; check its units, and --dt"
        )
    return FINE * signal.resample_poly(
        np.bincount(np.rint(places * FINE / step).astype(int), coefficients), 1, FINE
    )


def tied(result: xr.Dataset, samples: Array, log: xr.Dataset, trace: int, top: float | None) -> xr.Dataset:
    """`result` with the tie of a `log` to the `samples` of a `trace`."""
    time, step, data = result.time.values, result.attrs["dt"], np.asarray(samples).real.astype(float)
    wavelet = np.atleast_2d(result.wavelet.values.real)[0].astype(float)
    reflectivity, period = (
        _reflectivity(log, step, result.time.attrs["units"] == "m"),
        mean_period(wavelet[None]),
    )
    if min(len(reflectivity), len(data)) < 4 * period or not data.any():
        raise InputError(
            f"the log spans {len(reflectivity)} samples, or trace {trace} is dead; a tie needs "
            f"{4 * period:.0f} live ones"
        )
    synthetic = analytic(signal.convolve(reflectivity, wavelet, "same"))
    lags, ones = signal.correlation_lags(len(data), len(synthetic)), np.ones(len(synthetic))
    overlap = signal.correlate((data != 0) * 1.0, ones)
    energies = signal.correlate(data**2, ones) * signal.correlate(
        (data != 0) * 1.0, np.abs(synthetic) ** 2 / 2
    )
    match = signal.correlate(data, synthetic) / np.sqrt(np.maximum(energies, 1e-12 * energies.max()))
    allowed = overlap > 0.7 * overlap.max()
    if top is not None:
        allowed = (np.abs(lags - (as_finite(top, "top") - time[0]) / step) <= NEAR * period) & (
            overlap > 4 * period
        )
        if not allowed.any():
            raise InputError(
                f"with its top at {top:g}, the log misses the trace, which runs from {time[0]:g} to "
                f"{time[-1]:g}"
            )
    best = int(np.argmax(np.abs(match) * allowed))
    rows = np.arange(max(lags[best], 0), min(lags[best] + len(synthetic), len(data)))
    turned = (synthetic * np.exp(1j * np.angle(match[best]))).real[rows - lags[best]]
    correlation, drawn = float(np.corrcoef(turned, data[rows])[0, 1]), np.full(len(data), np.nan)
    drawn[rows] = turned * (turned @ data[rows]) / (turned @ turned)
    design = linalg.convolution_matrix(reflectivity, len(wavelet))[rows - lags[best] + len(wavelet) // 2]
    gram = design.T @ design
    own = np.linalg.solve(gram + DAMPING * gram.diagonal().mean() * np.eye(len(gram)), design.T @ data[rows])
    # Unrelated traces share about one independent complex number in a period, at each shift of a period.
    chance = np.sqrt(1 - (CHANCE / max(allowed.sum() / period, 1)) ** (period / overlap[best]))
    with gathered() as notices:
        retell_carried(log)
        if correlation < chance:
            concern(
                f"the well ties with a correlation of {correlation:.2f}, and chance gives up to "
                f"{chance:.2f}; check "
                "--well-trace, and pass --well-top"
            )
        with held() as all_notices:
            retell(from_attributes(result.attrs))
            retell(notices)
    units = result.fit.attrs
    result = result.assign(
        tie_data=("time", data, units),
        tie_synthetic=("time", drawn, units),
        tie_wavelet=("lag", tapered(own), {"units": "1"}),
    )
    result = result.assign_attrs(
        tie_trace=trace,
        tie_correlation=correlation,
        tie_shift=float(time[0] + lags[best] * step),
        tie_phase=float(np.degrees(np.angle(match[best]))),
    )
    return with_verdict(result, all_notices)


def tie_well(
    result: xr.Dataset, log: xr.Dataset, trace: int | Sequence[int], *, top: float | None = None
) -> xr.Dataset:
    """Tie a well to a deconvolved section, by one shift and one turn of the wavelet's phase.

    Parameters
    ----------
    result : Dataset
        From `deconvolve`.
    log : Dataset
        From `read_well`. The sonic log turns its depths into times.
    trace : int or (inline, crossline)
        Where the well is. Traces count from 0.
    top : float, optional
        About when the log begins, in seconds. By default all of the trace is searched.

    Returns
    -------
    xarray.Dataset
        `result` with the attributes `tie_correlation`, `tie_shift` (the time of the log's top) and
        `tie_phase` (degrees); with `tie_data` and `tie_synthetic` (time); and with `tie_wavelet` (lag), the
        least-squares wavelet from the log, of unit norm.

    Examples
    --------
    >>> from sparsense.apps.deconvolution import deconvolve
    >>> layers = np.random.default_rng(0).uniform(0.8, 1.2, 100)
    >>> log = xr.Dataset({"velocity": ("depth", [2000.0] * 400), "density": ("depth", layers.repeat(4))},
    ...                  {"depth": 2.0 * np.arange(400)})
    >>> spikes = np.pad(np.diff(np.log(layers.repeat(2))) / 2, 51)
    >>> from sparsense.datasets import ricker
    >>> result = deconvolve(np.convolve(spikes, ricker(25, 0.004), "same"), 0.004, "ricker:25")
    >>> tie_well(result, log, 0).tie_correlation > 0.95
    True
    """
    number = trace_at(result.fit, trace)
    return tied(
        result,
        (result.fit + result.residual).values.reshape(-1, result.sizes["time"])[number],
        log,
        number,
        top,
    )
