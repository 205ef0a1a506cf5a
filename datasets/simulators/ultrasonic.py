"""Simulated time-of-flight diffraction (TOFD) scans of a weld."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import as_count, as_positive

from .noise import add_noise

# A 25 mm steel plate, scanned in steps of 0.5 mm by probes 50 mm apart.
THICKNESS, VELOCITY, SEPARATION, PITCH = 0.025, 5900.0, 0.05, 0.0005
# Arrivals under this share of their peak are left out, so that every arc has an end.
VISIBLE = 0.35


def simulate_weld(
    traces: int = 200,
    *,
    pores: int = 5,
    lack_of_fusion: int = 1,
    snr: float = 12.0,
    frequency: float = 5e6,
    fs: float = 100e6,
    rng: Any = None,
) -> xr.Dataset:
    """A lateral wave, a back wall, the arcs of pores, and the two tips of each lack of fusion.

    The pulse rises fast and rings, every reflector gives it a phase of its own, and arrivals fall
    between the samples.

    Parameters
    ----------
    traces, pores, lack_of_fusion : int
    snr : float
        Mean signal power over noise power, in dB.
    frequency, fs : float
        Of the pulse and of the sampling, in Hz.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `data` (trace, time) with the set-up in its attributes, `true_time` (reflector, trace), NaN
        where there is no arrival, and `true_depth` (reflector). The walls come first.

    Examples
    --------
    >>> simulate_weld(30, rng=0).true_time.shape
    (9, 30)
    """
    rng, period = np.random.default_rng(rng), 1 / as_positive(frequency, "frequency")
    x, time = (
        np.arange(as_count(traces, "traces")) * PITCH,
        np.arange(7.5e-6, 13.5e-6, 1 / as_positive(fs, "fs")),
    )
    # depth, amplitude, centre, half length
    reflectors = [(0.0, 0.6, 0.0, np.inf), (THICKNESS, 1.0, 0.0, np.inf)]
    for _ in range(as_count(pores, "pores", 0)):
        reflectors.append((rng.uniform(0.011, 0.021), rng.uniform(0.25, 0.5), rng.uniform(0, x[-1]), 0.0))
    for _ in range(as_count(lack_of_fusion, "lack_of_fusion", 0)):
        top, centre, half = rng.uniform(0.011, 0.015), rng.uniform(0, x[-1]), rng.uniform(0.005, 0.015)
        reflectors += [(top, 0.4, centre, half), (top + rng.uniform(0.003, 0.006), 0.3, centre, half)]
    clean, arrivals = np.zeros((traces, len(time))), []
    for depth, amplitude, centre, half in reflectors:
        aside = np.maximum(np.abs(x - centre) - half, 0)
        beam = np.exp(-0.5 * (aside / 0.005) ** 2)
        arrival = 2 * np.sqrt((SEPARATION / 2) ** 2 + depth**2 + aside**2) / VELOCITY
        lag = (time - arrival[:, None]) / period
        pulse = np.exp(-0.5 * (lag / np.where(lag < 0, 0.45, 0.75)) ** 2) * np.cos(
            2 * np.pi * (lag + rng.random())
        )
        clean += amplitude * (beam * (beam > VISIBLE))[:, None] * pulse
        arrivals.append(np.where(beam > VISIBLE, arrival, np.nan))
    about = {"velocity": VELOCITY, "separation": SEPARATION, "pitch": PITCH}
    return xr.Dataset(
        {
            "data": (("trace", "time"), add_noise(clean, snr, rng)[0], about),
            "true_time": (("reflector", "trace"), arrivals, {"units": "s"}),
            "true_depth": ("reflector", [reflector[0] for reflector in reflectors], {"units": "m"}),
        },
        {"time": ("time", time, {"units": "s"})},
        about,
    )
