"""Simulated far-field scans as instruments give them: any probe, a scan askew, a faulty detector."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from sparsense.operators.checks import Array, InputError, as_choice, as_count, as_positive

from .ptychography import DETECTOR_PIXEL, _specimen

# The wavelength and the object's pixel, in metres.
BEAMS = {"x-ray": (1e-10, 2e-8), "optical": (6.3e-7, 3e-6), "electron": (4.176e-12, 3e-11)}


def _lattice(size: int, rng: np.random.Generator) -> Array:
    """Columns of atoms with vacancies, which only delay."""
    phase, spacing = np.zeros((size, size)), int(rng.integers(7, 11))
    columns = phase[4::spacing, 4::spacing]
    columns[:] = rng.choice([0, 0.5, 1], columns.shape, p=[0.1, 0.45, 0.45])
    phase = ndimage.gaussian_filter(phase, 1.2)
    return np.exp(1j * rng.uniform(0.25, 0.8) * phase / phase.max())


def _probe(kind: str, shape: tuple[int, int], width: float, rng: np.random.Generator) -> Array:
    """About `width` pixels across."""
    ky, kx = np.meshgrid(*map(fft.fftfreq, shape), indexing="ij")
    k = np.hypot(ky, kx)
    if kind == "pinhole":  # a little way upstream
        disc = np.clip(width / 2 + 0.5 - np.hypot(ky * shape[0], kx * shape[1]), 0, 1)
        return fft.fftshift(fft.ifft2(fft.fft2(disc) * np.exp(-1j * np.pi * rng.uniform(0, width) * k**2)))
    edge = 1.22 / width if kind == "focused" else rng.uniform(0.1, 0.22)
    defocus = rng.uniform(-0.2, 0.2) if kind == "focused" else rng.choice([-1, 1])
    astigmatism = rng.normal(0, 0.5) * (ky**2 - kx**2) / edge**2
    pupil = np.clip((edge - k) * min(shape) + 0.5, 0, 1)
    return fft.fftshift(
        fft.ifft2(pupil * np.exp(1j * (np.pi * defocus * width / (2 * edge) * k**2 + astigmatism)))
    )


def simulate_beamline(
    beam: str = "x-ray",
    probe: str = "defocused",
    *,
    shape: tuple[int, int] = (64, 64),
    points: int = 12,
    width: float = 20.0,
    overlap: float = 0.75,
    photons: float = 1e6,
    rotation: float = 0.0,
    mirrored: bool = False,
    hot_pixels: int = 0,
    gap: int = 0,
    blank_frames: int = 0,
    background: float = 0.0,
    gain: float = 1.0,
    rng: Any = None,
) -> xr.Dataset:
    """A jittered raster, with every impairment off unless it is asked for.

    Parameters
    ----------
    beam : {"x-ray", "optical", "electron"}
        Electrons see a lattice of atoms, and the others overlapping discs.
    probe : {"defocused", "focused", "pinhole"}
    shape : (rows, columns)
        Of a frame.
    points : int
        Along each side of the raster.
    width, overlap : float
        The probe's diameter in pixels, and the share of it by which neighbouring points overlap.
    photons : float
        In a frame, on average.
    rotation, mirrored : float, bool
        The degrees by which the stated positions are turned, and whether their columns are negated.
    hot_pixels, gap, blank_frames : int
        How many pixels are hot, how many rows are stored as zero, and how many frames are empty.
    background, gain : float
        The photons that every pixel counts besides, and what the detector stores for one.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        A scan for `reconstruct`, with the `true_object` (y, x), the `true_probe` and the `true_position`.

    Examples
    --------
    >>> simulate_beamline("electron", shape=(33, 48), points=3, width=12, rng=0).intensity.shape
    (9, 33, 48)
    """
    rng, (wavelength, pixel) = np.random.default_rng(rng), BEAMS[as_choice(beam, "beam", BEAMS)]
    if not 0 <= overlap < 1:
        raise InputError(f"overlap is {overlap}; pass a share from 0 to below 1")
    step, side = as_positive(width, "width") * (1 - overlap), as_count(points, "points", 2)
    places = step * (np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2)
    places += rng.uniform(-0.15, 0.15, places.shape) * step
    size = max(shape) + 2 * int(np.abs(places).max() + 6)
    truth = _lattice(size, rng) if beam == "electron" else _specimen(size, rng)
    light = _probe(as_choice(probe, "probe", ("defocused", "focused", "pinhole")), shape, width, rng)
    spectrum, intensity = fft.fft2(truth), np.empty((len(places), *shape))
    for frame, corner in enumerate(places + size // 2 - np.array(shape) // 2):
        ramp = np.outer(*(np.exp(2j * np.pi * fft.fftfreq(size) * shift) for shift in corner))
        wave = light * fft.ifft2(spectrum * ramp)[: shape[0], : shape[1]]
        intensity[frame] = fft.fftshift(np.abs(fft.fft2(wave, norm="ortho")) ** 2)
    dose = as_positive(photons, "photons") / intensity.sum(axis=(1, 2)).mean()
    counts = rng.poisson(dose * intensity + background).astype(float)
    for row, column in rng.integers(shape, size=(hot_pixels, 2)):
        counts[:, row, column] = rng.poisson(photons * 10 ** rng.uniform(-3, -0.5), len(counts))
    first = shape[0] // 2 + rng.choice([-1, 1]) * int(rng.integers(shape[0] // 10, shape[0] // 3))
    counts[:, first : first + gap] = 0
    counts[rng.choice(len(counts), blank_frames, replace=False)] = 0
    cos, sin = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
    stated = places @ [[cos, sin], [-sin, cos]] * [1, -1 if mirrored else 1]
    axis, metres = (np.arange(size) - size // 2) * pixel, {"units": "m"}
    return xr.Dataset(
        {
            "intensity": (("frame", "row", "column"), (gain * counts).astype(np.float32)),
            "position": (("frame", "axis"), stated * pixel, metres),
            "true_position": (("frame", "axis"), places * pixel, metres),
            "true_object": (("y", "x"), truth),
            "true_probe": (("mode", "row", "column"), light[None] * np.sqrt(dose * gain)),
        },
        {"y": ("y", axis, metres), "x": ("x", axis, metres)},
        {
            "wavelength": wavelength,
            "detector_pixel": DETECTOR_PIXEL * shape[1] / np.array(shape),
            "distance": shape[1] * DETECTOR_PIXEL * pixel / wavelength,
        },
    )
