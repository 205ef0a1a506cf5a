"""CXI 1.6 (Maia, cxidb.org), and NXcxi_ptycho, which gives the same paths NeXus classes.

z runs downstream and y up. Any value may be stated once, or once for each frame.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import h5py
import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import assume

from . import nexus
from .cxi_names import (
    ABOVE_BACKGROUND,
    BAD_BITS,
    BEAM,
    DETECTOR,
    ENERGIES,
    FRAMES,
    SAMPLE,
    SOURCE,
    TRANSLATIONS,
    VERSION,
)
from .fields import first_array, first_dataset, first_field
from .frames import StoredScan, apply_mask, no_positions, read_frames
from .hdf5 import text_of
from .optics import Field, as_distance, as_pixel, from_energy, from_length, pixel_pair, stated, steady
from .positions import as_rows

# The directions in which the row and the column count up, unless basis_vectors says otherwise.
USUAL_AXES = np.array([[0.0, -1, 0], [-1, 0, 0]])
# The tangent of the largest tilt that counts as normal incidence.
MAX_TILT = 0.02


def _basis(root: Any) -> Field | None:
    """The step from one row to the next, and from one column to the next: (2, 3), in metres."""
    if (field := first_field(root, DETECTOR + "basis_vectors")) is None:
        return None
    steps = field.converted("m")
    if steps.shape[-2:] == (3, 2):  # as CDTools writes it
        steps = steps.swapaxes(-1, -2)
    steps = steady(steps, field.name, (2, 3))
    if not np.cross(*steps).any():
        raise InputError(f"{field.name} spans no plane; correct or remove it")
    return Field(field.name, steps, "m")


def _axes(root: Any) -> Array:
    basis = _basis(root)
    return USUAL_AXES if basis is None else basis.values / np.linalg.norm(basis.values, axis=1)[:, None]


def _pixel_of_basis(basis: Field) -> Any:
    return as_pixel(basis._replace(values=np.linalg.norm(basis.values, axis=1)))


def _distance_of_corner(root: Any, corner: Field) -> float:
    point = steady(corner.converted("m"), corner.name, (3,))
    return as_distance(Field(corner.name, np.abs(point @ np.cross(*_axes(root))), "m"))


def _about(root: Any) -> dict[str, Any]:
    def field(*keys: str) -> Any:
        return partial(first_field, root, *keys)

    wavelengths = [(field(SOURCE + "wavelength", BEAM + "incident_wavelength"), from_length)]
    wavelengths += [(field(key), from_energy) for key in ENERGIES]
    corner = field(DETECTOR + "corner_position"), partial(_distance_of_corner, root)
    sizes = partial(pixel_pair, field(DETECTOR + "y_pixel_size"), field(DETECTOR + "x_pixel_size"))
    return (
        stated("wavelength", wavelengths)
        | stated("distance", [(field(DETECTOR + "distance"), as_distance), corner])
        | stated("detector_pixel", [(partial(_basis, root), _pixel_of_basis), (sizes, as_pixel)])
    )


def _check_normal_incidence(root: Any) -> None:
    normal = first_array(root, SAMPLE + "surface_normal")
    if (cosines := first_array(root, SAMPLE + "orientation")) is not None:
        cosines = steady(cosines, SAMPLE + "orientation", (6,))
        normal = np.cross(cosines[:3], cosines[3:])
    if normal is None:
        return
    x, y, z = steady(normal, SAMPLE + "surface_normal", (3,))
    if np.hypot(x, y) > MAX_TILT * abs(z):
        raise InputError(
            f"{SAMPLE}orientation or surface_normal tilts the sample, which is not supported; use "
            "normal incidence"
        )


def _positions(root: Any, raster: tuple[int, ...]) -> Array:
    if (moves := first_field(root, *TRANSLATIONS)) is not None:
        return -as_rows(moves, 3) @ _axes(root).T  # the probe moves against the sample
    if nexus.is_nexus(root):
        return nexus.positions(root["entry_1"], raster)
    raise no_positions(SAMPLE + "translation")


def _frames(node: Any) -> Array:
    """The frames, in the order of axes that the attribute `axes` gives, such as ``translation:y:x``."""
    frames = read_frames(node.name, node)
    names = text_of(node.attrs.get("axes", "")).split(":")
    if len(names) != frames.ndim or names.count("y") != 1 or names.count("x") != 1:
        return frames
    return np.ascontiguousarray(np.moveaxis(frames, [names.index("y"), names.index("x")], [-2, -1]))


def _bad_pixels(mask: Field) -> Array:
    bits = as_array(mask.values, mask.name) if mask.values.dtype.kind not in "biu" else mask.values
    bits = bits.astype(np.int64)
    if others := int(np.bitwise_or.reduce(bits, axis=None)) & ~(BAD_BITS | ABOVE_BACKGROUND) & 0xFFFFFFFF:
        assume(f"the mask's bits {others:#x} have no meaning in CXI, and do not mark a pixel as bad")
    return np.asarray(bits & BAD_BITS != 0)


def is_cxi(root: Any) -> bool:
    if "entry_1" not in root:
        return False
    return first_dataset(root, *FRAMES) is not None or not nexus.is_nexus(root)


def read_cxi(root: Any) -> StoredScan:
    if (node := first_dataset(root, *FRAMES)) is None:
        raise InputError(f"has no {FRAMES[0]}; add the frames")
    _check_normal_incidence(root)
    frames = _frames(node)
    if (mask := first_field(root, DETECTOR + "mask")) is not None:
        apply_mask(frames, _bad_pixels(mask), mask.name)
    nexus.mask_frames(frames, root.get(DETECTOR))
    images = {
        "dark": first_array(root, DETECTOR + "data_dark", DETECTOR + "dark"),
        "efficiency": first_array(root, DETECTOR + "qe_mask"),
    }
    return StoredScan(
        frames, partial(_positions, root, frames.shape[:-2]), _about(root), images, "translation"
    )


def translations(positions: Array) -> Array:
    """The sample's (x, y, z) that put the probe at `positions`, with the usual axes."""
    return np.asarray(-positions @ USUAL_AXES)


def cxi_content(scan: xr.Dataset) -> dict[str, Any]:
    """The datasets that hold `scan`, by their paths."""
    height, width = np.broadcast_to(scan.attrs["detector_pixel"], 2)
    return {
        "cxi_version": VERSION,
        DETECTOR + "data": scan.intensity.values,
        DETECTOR + "distance": scan.attrs["distance"],
        DETECTOR + "x_pixel_size": width,
        DETECTOR + "y_pixel_size": height,
        SOURCE + "wavelength": scan.attrs["wavelength"],
        SAMPLE + "translation": translations(scan.position.values),
        FRAMES[0]: h5py.SoftLink(f"/{DETECTOR}data"),
    }


def image_content(group: str, values: Array, pixel: Array, space: str) -> Mapping[str, Any]:
    """An Image group of complex amplitudes ([mode,] y, x), whose `pixel` is (y, x)."""
    height, width = pixel * values.shape[-2:]
    return {
        f"{group}/data": values,
        f"{group}/data_space": space,
        f"{group}/data_type": "amplitude",
        f"{group}/dimensionality": 2,
        f"{group}/image_size": [width, height, 0.0],
        f"{group}/is_fft_shifted": 0,
        f"{group}/x_pixel_size": pixel[1],
        f"{group}/y_pixel_size": pixel[0],
    }
