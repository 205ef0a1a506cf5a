"""Simulated seismic sections, and the toy structures of the SSR paper."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators import Convolution
from sparsense.operators.checks import Array, as_choice, as_count, as_finite, as_positive

from .noise import add_noise


def ricker(frequency: float, dt: float) -> Array:
    """A Ricker wavelet of unit norm, centred on its middle tap.

    Parameters
    ----------
    frequency : float
        Peak frequency in Hz.
    dt : float
        Sample interval in seconds.

    Examples
    --------
    >>> ricker(25, 0.004).shape
    (31,)
    """
    cycles = as_positive(frequency, "frequency") * as_positive(dt, "dt")
    half = int(np.ceil(1.5 / cycles - 1e-9))  # beyond 1.5 periods it is under 1e-8 of its peak
    phase = (np.pi * cycles * np.arange(-half, half + 1)) ** 2
    wavelet = (1 - 2 * phase) * np.exp(-phase)
    return wavelet / np.linalg.norm(wavelet)


def simulate_seismic(
    traces: int = 200,
    samples: int = 500,
    *,
    reflectors: int = 14,
    snr: float = 5.0,
    dt: float = 0.004,
    frequency: float = 25.0,
    rng: Any = None,
) -> xr.Dataset:
    """Folded reflectors of either sign and amplitude 0.3 to 1, cut by a fault, under a Ricker wavelet.

    Each reflector has a fold and a tilt of its own on top of a common one, so some pinch out or cross.

    Parameters
    ----------
    traces, samples, reflectors : int
    snr : float
        Mean signal power over noise power, in dB. ``inf`` adds no noise.
    dt, frequency : float
        Sample interval in seconds, and peak frequency of the wavelet in Hz.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `data` and the true `reflectivity` (trace, time), and `wavelet` (lag).

    Examples
    --------
    >>> simulate_seismic(20, 100, reflectors=3, rng=0).data.shape
    (20, 100)
    """
    rng = np.random.default_rng(rng)
    trace = np.arange(as_count(traces, "traces"))
    reflectivity = np.zeros((traces, as_count(samples, "samples")))

    def fold(height: float) -> Array:
        return height * np.sin(2 * np.pi * (trace / rng.uniform(90, 220) + rng.random()))

    shared = fold(rng.uniform(4, 10))
    fault, throw = rng.uniform(0.35, 0.65) * traces, rng.choice([-1, 1]) * rng.uniform(6, 12)
    slots = (np.arange(as_count(reflectors, "reflectors")) + rng.uniform(0.1, 0.9, reflectors)) / reflectors
    for depth in samples * (0.08 + 0.84 * slots):
        tilt = rng.uniform(-6, 6) * (2 * trace / traces - 1)
        beyond = trace > fault + 0.04 * (depth - samples / 2)
        time = np.rint(depth + shared + fold(rng.uniform(0, 4)) + tilt + throw * beyond).astype(int)
        inside = (time >= 0) & (time < samples)
        reflectivity[trace[inside], time[inside]] += rng.choice([-1, 1]) * rng.uniform(0.3, 1)
    wavelet = ricker(frequency, dt)
    data, level = add_noise(Convolution(wavelet, samples).matmat(reflectivity.T).T, snr, rng)
    lag = (np.arange(len(wavelet)) - len(wavelet) // 2) * dt
    return xr.Dataset(
        {
            "data": (("trace", "time"), data),
            "reflectivity": (("trace", "time"), reflectivity),
            "wavelet": ("lag", wavelet),
        },
        {"time": ("time", np.arange(samples) * dt, {"units": "s"}), "lag": ("lag", lag, {"units": "s"})},
        {"noise": level},
    )


def simulate_structures(kind: str, psnr: float, rng: Any = None) -> tuple[Convolution, Array, Array]:
    """A 32 x 32 problem after section IV-A of Bossmann et al.: two structures under a Gaussian blur.

    Parameters
    ----------
    kind : {"diagonal", "oscillating", "rows"}
    psnr : float
        Peak of the clean data over the noise deviation, in dB. The paper uses 24.92, 12.46 and 1.97.
    rng : seed or Generator, optional

    Returns
    -------
    A, Y, X
        With ``Y = A X + noise``. Atoms one sample apart have the paper's correlation, just over 0.7313.

    Examples
    --------
    >>> A, Y, X = simulate_structures("rows", 12.46, rng=0)
    >>> Y.shape
    (32, 32)
    """
    column = np.arange(32)
    wave = np.rint(1.4 * np.sin(column / 2.5)).astype(int)
    lines = {
        "diagonal": [(column[:26] + 6, column[:26]), (column[6:] - 6, column[6:])],
        "oscillating": [(9 + wave, column), (22 - wave, column)],
        "rows": [(9, column[:22]), (22, column[8:])],
    }
    X = np.zeros((32, 32))
    for line in lines[as_choice(kind, "kind", lines)]:
        X[line] = 1
    blur = np.exp(-0.6 * np.arange(-4, 5) ** 2)
    A = Convolution(blur / np.linalg.norm(blur), 32)
    clean = A.matmat(X)
    level = np.abs(clean).max() * 10 ** (-as_finite(psnr, "psnr") / 20)
    return A, clean + level * np.random.default_rng(rng).standard_normal(X.shape), X
