"""From a scan in physical units to amplitudes, pixels and a propagator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from sparsense.datasets.diffraction import mark_invalid
from sparsense.datasets.formats.files import check_size
from sparsense.operators import FarField, NearField
from sparsense.operators.checks import (
    Array,
    InputError,
    as_array,
    as_choice,
    as_finite,
    as_positive,
)
from sparsense.recovery.phase.ptychography.orientation import Orientation
from sparsense.recovery.phase.ptychography.solver import MAX_DRIFT

from .detector import set_faults_aside

GEOMETRIES = ("far-field", "near-field", "fourier")
WHERE = {
    "wavelength": "add the key wavelength, or an energy with its units (J, eV or keV), or pass --wavelength",
    "distance": "add the key distance, zo or zled, or pass --distance",
    "detector_pixel": "add the key x_pixel_size or dxd, or pass --detector-pixel",
    "magnification": "add the key magnification",
}
# Subtracting a background leaves small negative counts. Beyond this share of the total, they are no counts.
NEGATIVE = 0.2


@dataclass(frozen=True)
class Setup:
    geometry: str
    amplitudes: Array  # (frame, row, column), over `scale`; -1 where masked
    scale: float
    propagator: FarField
    pixel: Array  # (row, column) of the plane that is scanned, in metres or in 1 / metres
    corners: Array  # as stated, in pixels
    shape: tuple[int, int]  # of that plane
    origin: Array  # the position of its first pixel
    about: Mapping[str, Any]
    photon: float  # the intensity of one, in the units of the amplitudes
    usable: Array  # the frames that are not blank
    mean: Array  # their intensity, with pixels that are always masked filled from the nearest good one
    position: Array  # as stated, in metres
    orientation: Orientation = Orientation()  # noqa: RUF009


def _amplitudes(scan: xr.Dataset, centre_to_corner: bool, in_place: bool) -> tuple[Array, float]:
    frames = scan.intensity.values
    reusable = in_place and frames.dtype == np.float32 and frames.flags.c_contiguous
    amplitudes = frames if reusable else np.empty(frames.shape, np.float32)
    dark, efficiency, mask = (
        scan[name].values if name in scan else default
        for name, default in (("dark", 0), ("efficiency", 1), ("mask", False))
    )
    positive = negative = 0.0
    for index, raw in enumerate(frames):
        counts = (mark_invalid(raw) - dark) / np.where(efficiency > 0, efficiency, np.nan)
        bad = np.isnan(counts) | mask
        negative -= np.sum(counts, where=~bad & (counts < 0), dtype=float)
        positive += np.sum(counts, where=~bad & (counts > 0), dtype=float)
        frame = np.where(bad, -1, np.sqrt(np.maximum(counts, 0)))
        amplitudes[index] = fft.ifftshift(frame) if centre_to_corner else frame
    if positive == 0 or negative > NEGATIVE * positive:
        found = "negative intensities" if negative else "no counts"
        raise InputError(
            f"the frames (data or ptychogram) hold {found}; pass counts, with -1 or NaN for bad pixels"
        )
    scale = float(np.sqrt(positive / frames.size))
    for frame in amplitudes:
        frame /= np.float32(scale)
    return amplitudes, scale


def _stated(about: Mapping[str, Any], name: str) -> Any:
    if about.get(name) is None:
        why = f" ({about[f'why_no_{name}']})" if f"why_no_{name}" in about else ""
        raise InputError(f"the scan's {name} is missing{why}; {WHERE[name]}")
    return np.array([as_positive(value, name) for value in np.ravel(about[name])]).squeeze()


def _mean(amplitudes: Array) -> Array:
    total, count = np.zeros((2, *amplitudes.shape[1:]))
    for frame in amplitudes:
        total += np.maximum(frame, 0) ** 2
        count += frame >= 0
    nearest = ndimage.distance_transform_edt(count == 0, return_distances=False, return_indices=True)
    return (total / np.maximum(count, 1))[tuple(nearest)]


def _placed(position: Array, pixel: Array, frame: Array) -> tuple[Array, Array, Array]:
    """The corners of the windows, the shape of the plane, and the position of its first pixel."""
    corners = (position - position.min(axis=0)) / pixel + MAX_DRIFT
    shape = np.ceil(corners.max(axis=0)) + frame + MAX_DRIFT
    return corners, shape, position.min(axis=0) - (MAX_DRIFT + frame // 2) * pixel


def oriented(setup: Setup, orientation: Orientation, frames: Array | slice = slice(None)) -> Setup:
    """With the stated positions turned, on a plane that holds these `frames`."""
    position = setup.position @ orientation.matrix()
    _, shape, origin = _placed(position[frames], setup.pixel, np.array(setup.mean.shape))
    corners = (position - position[frames].min(axis=0)) / setup.pixel + MAX_DRIFT
    return replace(
        setup, corners=corners, shape=(int(shape[0]), int(shape[1])), origin=origin, orientation=orientation
    )


def prepare(scan: xr.Dataset, given: Mapping[str, Any], in_place: bool) -> Setup:
    """Check `scan`, whose attributes `given` overrides. With `in_place`, its frames are used up."""
    if not isinstance(scan, xr.Dataset) or "intensity" not in scan or "position" not in scan:
        raise InputError(
            "scan needs the variables intensity and position; pass a file, or see read_ptychography"
        )
    about = {**scan.attrs, **{name: value for name, value in given.items() if value is not None}}
    near = about.get("focus_distance") is not None
    geometry = as_choice(about.get("geometry", "near-field" if near else "far-field"), "geometry", GEOMETRIES)
    if near and geometry != "near-field":
        raise InputError(f"focus_distance is for the near field, but geometry is {geometry!r}; leave one out")
    position, frame = (
        as_array(scan.position.values, "position", ndim=2).astype(float),
        np.array(scan.intensity.shape[1:]),
    )
    if scan.intensity.ndim != 3 or position.shape != (len(scan.intensity), 2) or frame.min() < 8:
        raise InputError(
            f"intensity has shape {scan.intensity.shape} and position {position.shape}; pass N frames "
            "of at least 8 x 8, and (N, 2)"
        )
    wavelength, distance = float(_stated(about, "wavelength")), float(_stated(about, "distance"))
    detector = _stated(about, "detector_pixel") * np.ones(2)
    if geometry == "fourier":
        pixel, propagator = _stated(about, "magnification") / (frame * detector), FarField(inverse=True)
        offsets = np.rint(
            position / np.sqrt(np.sum(position**2, axis=1, keepdims=True) + distance**2) / wavelength / pixel
        )
        reach = np.abs(offsets).max(axis=0) + 4
        shape = np.array([fft.next_fast_len(int(n)) for n in frame + 2 * reach])
        corners, origin = offsets + shape // 2 - frame // 2, np.zeros(2)
    else:
        pixel, propagator = wavelength * distance / (frame * detector), FarField()
        if geometry == "near-field":  # a cone beam is a plane wave, magnified (Fresnel scaling)
            focus = about.get("focus_distance")
            zoom = 1.0 if focus is None else 1 + distance / (as_finite(focus, "focus_distance") or np.nan)
            if not zoom > 0:
                raise InputError(
                    f"focus_distance is {focus}; pass the metres from the focus to the sample, above 0"
                )
            pixel = detector / zoom
            propagator = NearField(tuple(frame), tuple(pixel), wavelength, distance / zoom)
        corners, shape, origin = _placed(position, pixel, frame)
        if (
            np.ptp(corners, axis=0).max() < 1
            or np.prod(np.ptp(corners, axis=0) + 1) > 4 * len(position) * frame.prod()
        ):
            raise InputError(
                f"the positions span {np.ptp(corners, axis=0).round(1)} pixels of {pixel[0]:.3g} m, "
                "so the frames "
                "do not overlap in a scan; check the units of the positions, and the geometry"
            )
    check_size(f"an object of {shape} pixels", int(48 * np.prod(shape, dtype=float)))
    amplitudes, scale = _amplitudes(scan, geometry == "far-field", in_place)
    photon, usable = set_faults_aside(amplitudes, corners, geometry)
    return Setup(
        geometry,
        amplitudes,
        scale,
        propagator,
        pixel,
        corners,
        (int(shape[0]), int(shape[1])),
        origin,
        about,
        photon,
        usable,
        _mean(amplitudes),
        position,
    )
