"""A result for other programs: its amplitude and unwrapped phase as TIFF, and all of it as CXI."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from sparsense.datasets.formats import tiff
from sparsense.datasets.formats.cxi_names import DETECTOR, INSIDE_SUPPORT, SOURCE, VERSION
from sparsense.datasets.formats.files import PathLike, writing
from sparsense.operators.checks import Array, InputError

# Under this share of the typical illumination, a pixel's phase is too noisy to unwrap through.
LIT = 0.1


def _check(result: xr.Dataset) -> None:
    if not isinstance(result, xr.Dataset) or "object" not in result or result["object"].dims != ("y", "x"):
        raise InputError("result has no object (y, x); pass what reconstruct returns for one scan")


def _spacing(result: xr.Dataset, *names: str) -> Array:
    return np.array([np.ptp(result[name].values) / (result.sizes[name] - 1) for name in names])


def _lit(result: xr.Dataset) -> Array:
    light = result.illumination.values.astype(float)
    typical = np.sum(light**2) / np.sum(light)  # the mean over the light, so that the dark margin has no say
    return np.asarray(light > LIT * typical)


def _judgement(result: xr.Dataset) -> str:
    lines = (
        f"{name}: {result.attrs[name]}" for name in ("verdict", "check", "concerns") if result.attrs.get(name)
    )
    return "\n".join(lines)


def unwrapped_phase(result: xr.Dataset) -> Array:
    """The object's phase in radians, without jumps of a whole turn where it was lit.

    It differs from the wrapped phase only by whole turns, and the median of each lit area is within half
    a turn of 0. The method is that of Herraez et al. (2002), which joins the most reliable pixels first.
    """
    tiff.check_installed()
    from skimage.restoration import unwrap_phase

    wrapped, lit = np.angle(result["object"].values).astype(float), _lit(result)
    phase = np.ma.filled(unwrap_phase(np.ma.array(wrapped, mask=~lit), rng=0), 0)
    areas, count = ndimage.label(lit)
    medians = np.r_[0, ndimage.median(phase, areas, np.arange(count) + 1)]
    phase -= 2 * np.pi * np.rint(medians / (2 * np.pi))[areas]
    nearest = ndimage.distance_transform_edt(~lit, return_distances=False, return_indices=True)
    turns = np.rint((phase[tuple(nearest)] - wrapped) / (2 * np.pi))
    return np.asarray(wrapped + 2 * np.pi * turns)


def write_tiff(result: xr.Dataset, path: PathLike) -> None:
    """Write the object as two float32 pages, the amplitude and the unwrapped phase, with the pixel size."""
    _check(result)
    pages = {"amplitude": np.abs(result["object"].values), "phase (rad)": unwrapped_phase(result)}
    tiff.write_images(pages, _spacing(result, "y", "x"), path, _judgement(result))


def _instrument(about: dict[Any, Any]) -> dict[str, Any]:
    content = {}
    if "wavelength" in about:
        content[SOURCE + "wavelength"] = about["wavelength"]
    if "distance" in about:
        content[DETECTOR + "distance"] = about["distance"]
    if "detector_pixel" in about:
        sizes = np.broadcast_to(about["detector_pixel"], 2)
        content |= {f"{DETECTOR}{axis}_pixel_size": size for axis, size in zip("yx", sizes, strict=True)}
    return content


def write_cxi(result: xr.Dataset, path: PathLike) -> None:
    """Write the object as ``entry_1/image_1`` of a CXI file, and the probe's modes as ``image_2``."""
    import h5py

    from sparsense.datasets.formats.cxi import image_content

    _check(result)
    image, probe, process = "entry_1/image_1", "entry_1/image_2", "entry_1/image_1/process_1"
    probe_space = "diffraction" if result.attrs.get("geometry") == "fourier" else "real"
    content = {
        "cxi_version": VERSION,
        "entry_1/program_name": "sparsense",
        **_instrument(result.attrs),
        **image_content(image, result["object"].values, _spacing(result, "y", "x"), "real"),
        **image_content(probe, result.probe.values, _spacing(result, "probe_y", "probe_x"), probe_space),
        f"{image}/mask": _lit(result).astype(np.uint32) * INSIDE_SUPPORT,
        f"{process}/program": "sparsense",
        f"{process}/version": str(result.attrs.get("sparsense_version", "")),
        f"{process}/comments": _judgement(result),
        "entry_1/data_1/data": h5py.SoftLink(f"/{image}/data"),
        "entry_1/result_1/data": result.amplitude_error.values,
        "entry_1/result_1/description": "the amplitude error of each sweep",
    }
    with writing(path) as temporary, h5py.File(temporary, "w") as root:
        root.update(content)
        root[f"{probe}/data"].attrs["axes"] = "mode:y:x"
