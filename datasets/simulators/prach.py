"""A simulated PRACH occasion, as IQ samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import InputError, as_count, as_positive

from ..preambles import LENGTH, PREAMBLES, prach_preambles, preamble_format
from .noise import complex_normal


def simulate_prach(
    preambles: Sequence[int] = (5, 21, 47),
    *,
    root_index: int = 22,
    cyclic_shift: int = 46,
    format: int = 0,
    standard: str = "lte",
    fs: float = 1.92e6,
    frequency: float = 0.0,
    antennas: int = 1,
    snr: float = -5.0,
    spread: float = 0.0,
    frequency_offset: float = 0.0,
    rng: Any = None,
) -> xr.Dataset:
    """Phones at random distances that each send one of the `preambles`, along one path.

    Parameters
    ----------
    preambles : sequence of int
    root_index, cyclic_shift, format, standard, fs, frequency
        As for `sparsense.apps.mmtc.detect_preambles`.
    antennas : int
    snr, spread : float
        A phone's power over the noise's in the PRACH's band, and up to how much more it has; in dB.
    frequency_offset : float
        Each phone is high or low by up to so many Hz.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        `iq` (sample[, antenna]) with the cell's configuration in its attributes, and along `user` the
        `true_active`, `true_timing_advance` (s) and `true_frequency_offset` (Hz).

    Examples
    --------
    >>> simulate_prach(rng=0).iq.shape
    (1920,)
    """
    rng, shape = np.random.default_rng(rng), preamble_format(standard, format)
    pilots, truth = prach_preambles(root_index, cyclic_shift), np.full((2, PREAMBLES), np.nan)
    time = np.arange(round(np.ceil(shape.duration * 1e3) * 1e-3 * as_positive(fs, "fs"))) / fs
    noise = np.sqrt(fs / (LENGTH * shape.spacing) * 10 ** (-snr / 10))
    iq = noise * complex_normal(rng, len(time), as_count(antennas, "antennas"))
    farthest = min(shape.prefix, ((cyclic_shift or LENGTH) - 2) / (LENGTH * shape.spacing))
    for index in preambles:
        if as_count(index, "a preamble", 0) >= PREAMBLES:
            raise InputError(f"preambles holds {index}; pass numbers from 0 to 63")
        truth[:, index] = delay, offset = rng.uniform(0, farthest), frequency_offset * rng.uniform(-1, 1)
        since = time - delay - shape.prefix
        wave = np.polyval(pilots[::-1, index], np.exp(2j * np.pi * shape.spacing * since)) / np.sqrt(LENGTH)
        wave *= np.exp(2j * np.pi * (frequency - LENGTH // 2 * shape.spacing + offset) * since)
        wave *= (time >= delay) & (time < delay + shape.duration)
        iq += np.outer(wave, 10 ** (spread * rng.random() / 20) * np.exp(2j * np.pi * rng.random(antennas)))
    cell = {"fs": fs, "root_index": root_index, "cyclic_shift": cyclic_shift, "format": format}
    cell_attributes = {**cell, "standard": standard, "frequency": frequency}
    scene = xr.Dataset(
        {
            "iq": (("sample", "antenna"), iq.astype(np.complex64), cell_attributes),
            "true_active": ("user", np.isfinite(truth[0])),
            "true_timing_advance": ("user", truth[0], {"units": "s"}),
            "true_frequency_offset": ("user", truth[1], {"units": "Hz"}),
        },
        attrs=cell_attributes,
    )
    return scene.squeeze("antenna") if antennas == 1 else scene
