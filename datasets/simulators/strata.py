"""Sections and cubes of folded, faulted strata, under a wavelet that attenuates."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, signal

from sparsense.operators.checks import Array, as_choice, as_count, as_finite, as_positive
from sparsense.operators.convolution import minimum_phase

from .noise import add_noise

KINDS = ("sparse", "blocky", "log")
# Where a source's spectrum ends, in its peak: minimum phase needs the logarithm.
FLOOR = 1e-4


def _reflectors(kind: str, length: float, period: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Times in samples, and coefficients."""
    if kind == "log":  # heavy-tailed and blue, as well logs are
        return np.arange(int(length)), signal.lfilter([1, -0.7], [1, -0.2], rng.laplace(size=int(length)))
    if kind == "sparse":
        times = np.cumsum(period * (1.5 + rng.exponential(2, int(length))))
        times = times[times < length]
        return times, rng.choice([-1, 1], len(times)) * rng.uniform(0.3, 1, len(times))
    times = np.cumsum(rng.exponential(1.2 * period, int(length)))
    return times[times < length], np.diff(rng.standard_normal(np.sum(times < length) + 1)) / 2


def _wavelets(samples: int, period: float, phase: float | str, q: float, size: int) -> Array:
    """The spectrum (time, frequency) of an echo from each sample, without its delay, at unit norm."""
    f = fft.rfftfreq(size)
    amplitude = (f * period) ** 2 * np.exp(1 - (f * period) ** 2)
    loss = -np.pi * np.outer(np.arange(samples), f) / q
    if phase == "minimum":
        spectra = (amplitude + FLOOR) * np.exp(loss)
        dispersion = np.unwrap(np.angle(minimum_phase(np.exp(loss))))
        # Times are those at which the peak frequency arrives, as in Kolsky's model with that reference.
        dispersion -= dispersion[:, [round(size / period)]] * f / f[round(size / period)]
        spectra = spectra * minimum_phase(amplitude + FLOOR) * np.exp(1j * dispersion)
    else:  # processing has taken out the dispersion
        spectra = amplitude * np.exp(loss + 1j * np.radians(as_finite(phase, "phase")))
    return spectra / np.linalg.norm(spectra, axis=1, keepdims=True) * np.sqrt(size / 2)


def simulate_strata(
    traces: int = 96,
    samples: int = 500,
    *,
    lines: int | None = None,
    kind: str = "log",
    snr: float = 20.0,
    phase: float | str = 0.0,
    q: float = np.inf,
    dip: float = 0.05,
    faults: int = 0,
    dt: float = 0.004,
    frequency: float = 25.0,
    rng: Any = None,
) -> xr.Dataset:
    """One column of reflectors, draped over a fold and cut by faults. Times lie between the samples.

    Parameters
    ----------
    traces, samples : int
    lines : int, optional
        Makes a cube, which the faults cross obliquely.
    kind : {"log", "blocky", "sparse"}
        A coefficient in every sample; layers of random impedance, a period thick on average; or single
        reflectors at least 1.5 periods apart.
    snr : float
        Mean signal power over noise power, in dB.
    phase : float or "minimum"
        Of the wavelet, which has the amplitude spectrum of a Ricker; in degrees.
    q : float
        The quality factor of the attenuation.
    dip : float
        The steepest slope of the fold, in periods for each trace.
    faults : int
        Each throws by half a period to two.
    dt, frequency : float
        Sample interval in seconds, and the source's peak frequency in Hz.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `data` and the true `reflectivity` ([line,] trace, time); the `time_of` each `reflector` in every
        trace, its `coefficient`, and the fault `block` that it lies in.

    Examples
    --------
    >>> simulate_strata(20, 100, kind="blocky", rng=0).data.shape
    (20, 100)
    """
    rng, period = (
        np.random.default_rng(rng),
        1 / (as_positive(frequency, "frequency") * as_positive(dt, "dt")),
    )
    line, trace = np.indices((1 if lines is None else as_count(lines, "lines"), as_count(traces, "traces")))
    wave, turn = rng.uniform(60, 200), rng.uniform(-0.6, 0.6)
    along = (trace * np.cos(turn) + line * np.sin(turn)) / wave + rng.random()
    fold = as_finite(dip, "dip") * period * wave / (2 * np.pi) * np.sin(2 * np.pi * along)
    margin = np.ptp(fold) + 2 * period * (faults + 1)
    times, coefficients = _reflectors(as_choice(kind, "kind", KINDS), samples + 2 * margin, period, rng)
    times = times - margin + (fold - fold.mean())[..., None]
    block = np.zeros(times.shape, int)
    for number in range(as_count(faults, "faults", 0)):
        place = rng.uniform(0.2, 0.8) * traces + rng.uniform(-1, 1) * (line - line.mean())
        beyond = (trace - place)[..., None] > rng.uniform(-0.04, 0.04) * (times - samples / 2)
        times, block = (
            times + beyond * rng.choice([-1, 1]) * rng.uniform(0.5, 2) * period,
            block + (beyond << number),
        )

    size, flat = (
        2 * fft.next_fast_len(as_count(samples, "samples")),
        times.reshape(line.size, len(coefficients)),
    )
    truth = np.array([np.sinc(np.arange(samples)[:, None] - row) @ coefficients for row in flat])
    delays = np.exp(-2j * np.pi * np.outer(np.arange(samples), fft.rfftfreq(size)))
    echoes = fft.irfft(_wavelets(samples, period, phase, q, size) * delays)[:, :samples]
    data, level = add_noise(truth @ echoes, snr, rng)
    scene = xr.Dataset(
        {
            "data": (("line", "trace", "time"), data.reshape(*line.shape, samples)),
            "reflectivity": (("line", "trace", "time"), truth.reshape(*line.shape, samples)),
            "time_of": (("line", "trace", "reflector"), times * dt, {"units": "s"}),
            "block": (("line", "trace", "reflector"), block),
            "coefficient": ("reflector", coefficients),
        },
        {"time": ("time", np.arange(samples) * dt, {"units": "s"})},
        {"noise": level},
    )
    return scene.isel(line=0) if lines is None else scene
