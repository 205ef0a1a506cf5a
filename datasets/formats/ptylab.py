"""Scans in the PtyLab layout: datasets at the root of an HDF5 file."""

from functools import partial
from typing import Any

import xarray as xr

from sparsense.operators.checks import Array, InputError

from .fields import first_array, first_dataset, first_field
from .frames import StoredScan, check_supported, no_positions, orient, read_frames
from .optics import as_distance, as_pixel, from_length, stated, steady
from .positions import as_rows


def _positions(root: Any) -> Array:
    if (encoder := first_field(root, "encoder")) is None:
        raise no_positions("encoder")
    return as_rows(encoder, 2)


def _about(root: Any) -> dict[str, Any]:
    about = (
        stated("wavelength", [(partial(first_field, root, "wavelength"), from_length)])
        | stated("distance", [(partial(first_field, root, "zled", "zo"), as_distance)])
        | stated("detector_pixel", [(partial(first_field, root, "dxd"), as_pixel)])
    )
    for name, key in (("magnification", "magnification"), ("numerical_aperture", "NA")):
        if (value := first_array(root, key)) is not None:
            about[name] = float(steady(value, key))
    for name, key in (("probe_diameter", "entrancePupilDiameter"), ("defocus", "defocus")):
        if (field := first_field(root, key)) is not None:
            about[name] = float(steady(field.converted("m"), key))
    if "zled" in root or ("magnification" in root and "zo" not in root):
        about["geometry"] = "fourier"
    return about


def is_ptylab(root: Any) -> bool:
    return "ptychogram" in root


def read_ptylab(root: Any) -> StoredScan:
    check_supported(first_array(root, "spectralDensity"), first_array(root, "theta"))
    if (node := first_dataset(root, "ptychogram")) is None:
        raise InputError("its ptychogram is not an array; store the frames under that name")
    code = first_array(root, "orientation")
    turned = partial(orient, code=0 if code is None else code)
    dark = first_array(root, "dark")
    images = {
        "probe_guess": first_array(root, "probe_guess"),
        "dark": dark if dark is None or dark.ndim < 2 else turned(dark),
    }
    frames = turned(read_frames(node.name, node))
    return StoredScan(frames, partial(_positions, root), _about(root), images, "encoder")


def ptylab_content(scan: xr.Dataset) -> dict[str, Any]:
    """The datasets that hold `scan`, by their paths."""
    about = scan.attrs
    content = {
        "ptychogram": scan.intensity.values,
        "encoder": scan.position.values,
        "wavelength": about["wavelength"],
        "dxd": about["detector_pixel"],
    }
    if about.get("geometry") != "fourier":
        return content | {"zo": about["distance"]}
    return content | {
        "zled": about["distance"],
        "magnification": about["magnification"],
        "NA": about["numerical_aperture"],
    }
