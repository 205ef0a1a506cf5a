"""Simulated ptychography scans."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from sparsense.operators import FarField, NearField
from sparsense.operators.checks import Array, as_choice, as_count, as_positive

WAVELENGTH, DETECTOR_PIXEL, PIXEL = 1e-10, 75e-6, 2e-8


def _specimen(size: int, rng: np.random.Generator) -> Array:
    """Overlapping discs that absorb and delay."""
    row, column = np.indices((size, size))
    depth = np.zeros((size, size))
    for y, x, radius, height in rng.uniform([0, 0, 4, 0.2], [size, size, 16, 0.6], (size**2 // 700, 4)):
        depth += height * (np.hypot(row - y, column - x) < radius)
    return np.exp((1j - 0.25) * ndimage.gaussian_filter(np.tanh(depth), 0.8))


def _focused_probes(size: int, modes: int) -> Array:
    """A lens a little out of focus, and weaker modes of higher order."""
    ky, kx = np.meshgrid(*[fft.fftfreq(size)] * 2, indexing="ij")
    pupil = np.exp(-((np.hypot(ky, kx) / 0.12) ** 8) + 1j * np.pi * size / 0.6 * (ky**2 + kx**2))
    orders = [1, 5 * kx, 5 * ky, 40 * kx * ky][:modes]
    return np.array([fft.fftshift(fft.ifft2(pupil * order)) for order in orders])


def simulate_ptychography(
    geometry: str = "far-field",
    *,
    frames: int = 144,
    size: int = 64,
    step: float = 6.0,
    photons: float = 1e6,
    modes: int = 1,
    position_error: float = 0.0,
    rng: Any = None,
) -> xr.Dataset:
    """A scan of overlapping discs, with Poisson noise.

    Parameters
    ----------
    geometry : {"far-field", "near-field", "fourier"}
    frames, size : int
        The number of frames, and their width.
    step : float
        The distance between scan points, which lie on a spiral between the pixels; in pixels.
    photons : float
        In the brightest frame; ``inf`` for no noise.
    modes : int
        Up to four incoherent modes of a far-field probe.
    position_error : float
        The deviation, in pixels, of the true positions from the stated ones.
    rng : seed or Generator, optional

    Returns
    -------
    xarray.Dataset
        A scan for `reconstruct`, with `true_object` (y, x), `true_probe` and `true_position`.
        The probe's centre is at `position`, in the coordinates `y` and `x`.

    Examples
    --------
    >>> simulate_ptychography(frames=9, size=32, rng=0).intensity.shape
    (9, 32, 32)
    """
    geometry, rng = (
        as_choice(geometry, "geometry", ("far-field", "near-field", "fourier")),
        np.random.default_rng(rng),
    )
    turn, size = np.arange(as_count(frames, "frames")), as_count(size, "size", 16)
    angle = turn * np.pi * (3 - np.sqrt(5))
    places = as_positive(step, "step") * np.sqrt(turn / np.pi)[:, None] * np.c_[np.sin(angle), np.cos(angle)]
    true = places + rng.normal(0, position_error, places.shape)
    width = size + 2 * int(np.abs(true).max() + 6)
    truth, pixel, unit = _specimen(width, rng), PIXEL, PIXEL
    about: dict[str, Any] = {"geometry": geometry, "wavelength": WAVELENGTH, "detector_pixel": DETECTOR_PIXEL}
    probes, propagator, plane = _focused_probes(size, as_count(modes, "modes")), FarField(), truth
    if geometry == "far-field":
        about["distance"] = size * DETECTOR_PIXEL * PIXEL / WAVELENGTH
    elif geometry == "near-field":
        focus = 12 * PIXEL**2 / WAVELENGTH
        about |= {"focus_distance": focus, "distance": focus * (DETECTOR_PIXEL / PIXEL - 1)}
        speckle = ndimage.gaussian_filter(rng.standard_normal((size, size)), 1.5, mode="wrap")
        taper = np.minimum(1, np.minimum(np.arange(size), np.arange(size)[::-1]) / 8) ** 2
        probes = (np.exp(0.5j * speckle / speckle.std()) * np.outer(taper, taper))[None]
        propagator = NearField((size, size), (PIXEL, PIXEL), WAVELENGTH, focus * (1 - PIXEL / DETECTOR_PIXEL))
    else:
        about |= {
            "wavelength": 5e-7,
            "detector_pixel": 3e-6,
            "magnification": 2.0,
            "distance": 0.08,
            "numerical_aperture": 0.09,
        }
        true = places = np.rint(places)
        radius = np.hypot(*(np.indices((size, size)) - size // 2)) / (0.27 * size)
        probes, propagator = ((radius <= 1) * np.exp(0.8j * radius**2))[None], FarField(inverse=True)
        plane, pixel = fft.fftshift(fft.fft2(truth)), 1.5e-6 * size / width
        sines = places / (3 * size)
        places, unit = about["distance"] * sines / np.sqrt(1 - np.sum(sines**2, axis=1, keepdims=True)), 1.0
    spectrum, intensity = fft.fft2(plane), np.empty((frames, size, size))
    for frame, corner in enumerate(true + width // 2 - size // 2):
        ramp = np.outer(*(np.exp(2j * np.pi * fft.fftfreq(width) * shift) for shift in corner))
        intensity[frame] = np.sum(
            np.abs(propagator.forward(probes * fft.ifft2(spectrum * ramp)[:size, :size])) ** 2, axis=0
        )
    if geometry == "far-field":
        intensity = fft.fftshift(intensity, axes=(1, 2))
    gain = (1e6 if photons == np.inf else as_positive(photons, "photons")) / intensity.sum(axis=(1, 2)).max()
    counts = gain * intensity if photons == np.inf else rng.poisson(gain * intensity)
    axis = (np.arange(width) - width // 2) * pixel
    return xr.Dataset(
        {
            "intensity": (("frame", "row", "column"), counts.astype(np.float32)),
            "position": (("frame", "axis"), places * unit, {"units": "m"}),
            "true_position": (
                ("frame", "axis"),
                (places if geometry == "fourier" else true) * unit,
                {"units": "m"},
            ),
            "true_object": (("y", "x"), truth),
            "true_probe": (("mode", "row", "column"), probes * np.sqrt(gain)),
        },
        {"y": ("y", axis, {"units": "m"}), "x": ("x", axis, {"units": "m"})},
        about,
    )
