"""Scans as plain arrays, in .npy, .npz, MATLAB, netCDF or HDF5, found by their usual names."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import assume, held, note

from .arrays import Variables
from .files import check_size
from .frames import StoredScan, apply_mask, check_supported, orient, read_frames
from .optics import Field, as_distance, as_pixel, from_energy, from_length, from_voltage, stated, steady
from .positions import from_arrays

FRAMES = ("intensity", "intensities", "ptychogram", "frames", "data", "diffraction", "patterns", "dp", "cbed")
IMAGES = {
    "dark": ("dark", "data_dark"),
    "efficiency": ("efficiency", "qe_mask"),
    "probe_guess": ("probe_guess", "probe"),
}
PIXELS = ("detector_pixel", "dxd", "detector_pixel_size", "x_pixel_size")
LENGTHS = {
    "probe_diameter": "entrancePupilDiameter",
    "defocus": "defocus",
    "focus_distance": "focus_distance",
}
# In the far field, the totals of frames differ by less than this share, and those of pixels by more.
UNEVEN = 0.5


def _lookup(variables: Variables, base: str, *names: str) -> Field | None:
    if (found := variables.find_with_unit(names, base)) is None:
        return None
    return Field(found[0], np.asarray(variables.read(found[0])), found[1])


def _array(variables: Variables, *names: str) -> Array | None:
    name = variables.find(*names)
    return None if name is None else np.squeeze(as_array(variables.read(name), name))


def _of_photons(energy: Field) -> float:
    wavelength = from_energy(energy)
    assume(f"{energy.name} is that of photons; for electrons, pass --voltage")
    return wavelength


def _about(variables: Variables) -> dict[str, Any]:
    def field(base: str, *names: str) -> Any:
        return partial(_lookup, variables, base, *names)

    wavelengths = [
        (field("m", "wavelength", "lambda"), from_length),
        (field("V", "voltage", "accelerating_voltage"), from_voltage),
        (field("J", "energy", "photon_energy"), _of_photons),
    ]
    distance = field("m", "distance", "zled", "zo", "detector_distance", "camera_length")
    about = (
        stated("wavelength", wavelengths)
        | stated("distance", [(distance, as_distance)])
        | stated("detector_pixel", [(field("m", *PIXELS), as_pixel)])
    )
    for name, other in (("magnification", "magnification"), ("numerical_aperture", "NA")):
        if (value := _array(variables, name, other)) is not None:
            about[name] = float(steady(value, name))
    for name, other in LENGTHS.items():
        if (metres := variables.number(name, other, base="m")) is not None:
            about[name] = metres
    if (key := variables.only(lambda entry: entry.dtype.kind == "U").find("geometry")) is not None:
        about["geometry"] = str(variables.read(key).item())
    elif "zled" in variables:
        about["geometry"] = "fourier"
    return about


def _unevenness(totals: Array) -> float:
    return float(totals.std() / (abs(totals.mean()) or 1))


def _scan_comes_last(stack: Array, count: int | None) -> bool:
    """Whether the axes are (row, column, scan), as is usual in MATLAB.

    The `count` of the positions decides. Where it cannot, the frames are what has nearly equal totals.
    """
    first, last = math.prod(stack.shape[:-2]), math.prod(stack.shape[2:])
    if count is not None and (first == count) != (last == count):
        return last == count
    if stack.ndim == 3 and stack.shape[1] == stack.shape[2] != stack.shape[0]:
        return False  # square frames, whose totals are uneven in a Fourier scan
    leading = _unevenness(np.nansum(stack, axis=(-2, -1), dtype=float))
    return leading > UNEVEN > _unevenness(np.nansum(stack, axis=(0, 1), dtype=float))


def _frames(variables: Variables, name: str, count: int | None) -> Array:
    entry = variables[name]
    size = math.prod(entry.shape)
    check_size(
        f"{name} {entry.shape}", size * max(4, entry.dtype.itemsize), size * (8 + entry.dtype.itemsize)
    )
    stack = np.asarray(entry.load())
    frames = read_frames(name, stack if stack.ndim <= 4 else np.squeeze(stack))
    if not _scan_comes_last(frames, count):
        return frames
    assume(f"the first two axes of {name} {entry.shape} are a frame's rows and columns")
    return np.ascontiguousarray(np.moveaxis(frames, (0, 1), (-2, -1)))


def _bad_pixels(mask: Array) -> Array:
    """Programs differ in whether a mask marks the good or the bad pixels. The bad ones are the fewer."""
    if np.mean(mask != 0) <= 0.5:
        return np.asarray(mask != 0)
    assume("the mask marks the good pixels, since it marks most")
    return np.asarray(mask == 0)


def read_scan_arrays(variables: Variables, count: int | None) -> StoredScan:
    """`count` is the number of the positions, if they come from elsewhere."""
    taken = [variables.find(*names) for names in (*IMAGES.values(), ("mask",))]
    stacks = variables.only(lambda entry: entry.dtype.kind != "c", *filter(None, taken))
    name = stacks.choose(None, FRAMES, (3, 4), "the name 'intensity'")
    others = variables.only(lambda entry: True, name)
    check_supported(
        _array(others, "spectralDensity"), _array(others, "theta") if "encoder" in others else None
    )
    if count is None:
        with held(), suppress(InputError):  # told later, unless the user gives a step
            count = len(from_arrays(others, variables[name].shape[:-2]))
    frames = _frames(variables, name, count)
    if (mask := _array(others, "mask")) is not None:
        apply_mask(frames, _bad_pixels(mask), "mask")
    images = {kind: _array(others, *names) for kind, names in IMAGES.items()}
    if (probe := images["probe_guess"]) is not None and probe.shape[-2:] != frames.shape[-2:]:
        note(f"the file's probe has shape {probe.shape}, but a frame has {frames.shape[-2:]}; not used")
        images["probe_guess"] = None
    if "encoder" in others and (code := _array(others, "orientation")) is not None:  # the PtyLab layout
        frames = orient(frames, code)
        images["dark"] = None if images["dark"] is None else orient(images["dark"], code)
    return StoredScan(frames, partial(from_arrays, others, frames.shape[:-2]), _about(others), images)
