"""Ptychography scans in CXI and in the PtyLab HDF5 layout.

A scan is a dataset of `intensity` (frame, row, column), NaN where masked, and `position` (frame, 2):
of the probe on the object, or of the LED, as (row, column) in metres. Its attributes hold the geometry.
"""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import note

from .formats.arrays import array_format
from .formats.files import PathLike, carries_notices, check_size, reading, writing
from .formats.units import factor

DETECTOR, SOURCE = "entry_1/instrument_1/detector_1/", "entry_1/instrument_1/source_1/"
SAMPLE = "entry_1/sample_1/geometry_1/"
PLANCK_TIMES_C = 1.9864459e-25
# The only bit of a CXI mask that does not mark a bad pixel.
ABOVE_BACKGROUND = 0x1000
BATCH_PIXELS = 1 << 22


def mark_invalid(frames: Array) -> Array:
    """`frames` in single precision, with NaN for what detectors store in place of a count."""
    if frames.dtype.kind not in "iuf":
        raise InputError(f"the frames hold {frames.dtype} values; pass intensities")
    invalid = frames == -1
    if frames.dtype.kind != "f":
        invalid |= frames == np.iinfo(frames.dtype).max
    else:  # an integer maximum survives conversion to float
        invalid |= np.isinf(frames) | (frames == 2.0**32 - 1)
    values = frames.astype(np.float32)
    values[invalid] = np.nan
    return values


def _first(root: Any, *keys: str) -> Any:
    from .formats.hdf5 import check_readable, follow

    for key in keys:
        if hasattr(node := follow(root, key), "shape"):
            check_readable(node)
            return node
    return None


def _values(root: Any, *keys: str) -> Any:
    """The first of `keys` that exists, in SI units; else None."""
    from .formats.hdf5 import units_of

    if (node := _first(root, *keys)) is None:
        return None
    check_size(node.name, 16 * node.size)
    raw = np.asarray(node[()])
    raw = raw["real"] + 1j * raw["imag"] if raw.dtype.names else raw
    values, unit = np.squeeze(as_array(raw, node.name)), units_of(node)
    if node.name.endswith("energy"):
        size = factor(unit, "J", node.name)
        if not 0 < float(values) * size < 1e-12:  # the caller may give the wavelength instead
            note(f"{node.name} is {values} {unit or 'without a unit'}, too much for a photon; not used")
            return None
        return float(values) * size
    if values.dtype.kind == "c" or node.name.endswith(
        ("dark", "mask", "orientation", "normal", "theta", "NA", "magnification")
    ):
        return values if values.ndim or values.dtype.kind == "c" else float(values)
    values = values.astype(np.float64) * factor(unit, "m", node.name)
    return values if values.ndim else float(values)


def _frames(node: Any) -> Array:
    if node.ndim != 3 or node.size == 0:
        raise InputError(f"{node.name} has shape {node.shape}; it needs (frame, row, column)")
    check_size(f"{node.name} {node.shape}", 4 * node.size, 6 * node.size)
    frames, chunk = np.empty(node.shape, np.float32), (node.chunks or (1,))[0]
    step = chunk * max(1, BATCH_PIXELS // (chunk * frames[0].size))
    for first in range(0, len(frames), step):
        frames[first : first + step] = mark_invalid(node[first : first + step])
    return frames


def _rows_of(values: Any, width: int, frames: int, key: str) -> Array:
    if values is None:
        raise InputError(f"has no {key}; add the scan positions")
    table = np.atleast_2d(values)
    table = table.T if table.shape[1] != width else table
    if table.shape != (frames, width):
        raise InputError(
            f"{key} has shape {np.shape(values)}, but there are {frames} frames; it needs ({frames}, {width})"
        )
    return table


def _read_cxi(root: Any) -> tuple[Array, Array, dict[str, Any], dict[str, Any]]:
    if (node := _first(root, "entry_1/data_1/data", DETECTOR + "data")) is None:
        raise InputError("has no entry_1/data_1/data; add the frames")
    frames = _frames(node)
    moves = _values(root, "entry_1/data_1/translation", SAMPLE + "translation", DETECTOR + "translation")
    moves = _rows_of(moves, 3, len(frames), SAMPLE + "translation")
    tilt, normal = _values(root, SAMPLE + "orientation"), _values(root, SAMPLE + "surface_normal")
    normal = normal if tilt is None else np.cross(tilt[:3], tilt[3:])
    if normal is not None and np.hypot(*normal[:2]) > 0.02 * abs(normal[2]):
        raise InputError(
            f"{SAMPLE}orientation or surface_normal tilts the sample, which is not supported; use "
            "normal incidence"
        )
    sizes = [_values(root, f"{DETECTOR}{a}_pixel_size", f"{DETECTOR}{b}_pixel_size") for a, b in ("yx", "xy")]
    basis, axes = _values(root, DETECTOR + "basis_vectors"), np.array([[0.0, -1, 0], [-1, 0, 0]])
    if basis is not None:
        basis = basis.T if basis.shape == (3, 2) else basis
        sizes = np.linalg.norm(basis, axis=1).tolist()
        axes = basis / np.array(sizes)[:, None]
    distance, corner = _values(root, DETECTOR + "distance"), _values(root, DETECTOR + "corner_position")
    if distance is None and corner is not None:
        distance = abs(float(corner @ np.cross(*axes)))
    energy = (
        _values(root, SOURCE + "energy")
        if (wavelength := _values(root, SOURCE + "wavelength")) is None
        else None
    )
    if (mask := _first(root, DETECTOR + "mask")) is not None:
        if mask.shape != frames.shape[1:]:
            raise InputError(
                f"{mask.name} has shape {mask.shape}, but a frame has {frames.shape[1:]}; make them match"
            )
        frames[:, ~np.isin(mask[()], (0, ABOVE_BACKGROUND))] = np.nan
    about = {
        "wavelength": wavelength or (energy and PLANCK_TIMES_C / energy),
        "distance": distance,
        "detector_pixel": None if None in sizes else sizes,
    }
    extras = {
        "dark": _values(root, DETECTOR + "data_dark"),
        "efficiency": _values(root, DETECTOR + "qe_mask"),
    }
    return frames, -moves @ axes.T, about, extras  # the probe moves against the sample


def _orient(images: Array, code: int) -> Array:
    images = images.swapaxes(-1, -2) if code & 4 else images
    return images[..., :: -1 if code & 2 else 1, :: -1 if code & 1 else 1]


def _read_ptylab(root: Any) -> tuple[Array, Array, dict[str, Any], dict[str, Any]]:
    code, spectrum = _values(root, "orientation") or 0, _values(root, "spectralDensity")
    if code not in range(8):
        raise InputError(f"orientation is {code}; it must be 0 to 7")
    if np.size(spectrum) > 1 or np.any(_values(root, "theta")):
        raise InputError(
            "has several wavelengths in spectralDensity or a tilt theta, which are not supported"
        )
    frames = _orient(_frames(_first(root, "ptychogram")), int(code))
    keys = {
        "wavelength": "wavelength",
        "detector_pixel": "dxd",
        "distance": "zled" if "zled" in root else "zo",
        "magnification": "magnification",
        "numerical_aperture": "NA",
        "probe_diameter": "entrancePupilDiameter",
        "defocus": "defocus",
    }
    about = {name: _values(root, key) for name, key in keys.items()}
    if "zled" in root or ("magnification" in root and "zo" not in root):
        about["geometry"] = "fourier"
    dark = _values(root, "dark")
    extras = {
        "probe_guess": _values(root, "probe_guess"),
        "dark": None if dark is None else _orient(dark, int(code)),
    }
    return frames, _rows_of(_values(root, "encoder"), 2, len(frames), "encoder"), about, extras


@carries_notices
def read_ptychography(
    path: PathLike,
    *,
    positions: PathLike | None = None,
    voltage: float | None = None,
    step: float | tuple[float, float] | None = None,
) -> xr.Dataset:
    """Read a scan for `reconstruct` from CXI or from the PtyLab HDF5 layout.

    Returns
    -------
    xarray.Dataset
        `intensity` (frame, row, column) and `position` (frame, 2); `dark`, `efficiency` and
        `probe_guess` where present; and in the attributes whatever the file says of `geometry`,
        `wavelength`, `distance`, `detector_pixel`, `magnification` and `numerical_aperture`.
    """
    import h5py

    with reading(path, "a CXI or PtyLab file") as file:
        if array_format(file) not in ("hdf5", "mat73", "netcdf"):
            raise InputError("is not an HDF5 file; pass a scan in CXI or in the PtyLab layout")
        with h5py.File(file) as root:
            if "ptychogram" not in root and "entry_1" not in root:
                raise InputError(
                    f"has neither entry_1 nor ptychogram, only {list(root)[:8]}; pass CXI or the "
                    "PtyLab layout"
                )
            frames, positions, about, extras = (_read_ptylab if "ptychogram" in root else _read_cxi)(root)
        scan = xr.Dataset(
            {
                "intensity": (("frame", "row", "column"), frames),
                "position": (("frame", "axis"), positions, {"units": "m"}),
            }
        )
        for name, images in extras.items():
            if images is not None:
                if np.shape(images)[-2:] != frames.shape[1:]:
                    raise InputError(
                        f"its {name} has shape {np.shape(images)}, but a frame has "
                        f"{frames.shape[1:]}; make them match"
                    )
                stack = images.reshape(-1, *frames.shape[1:])
                scan[name] = (
                    (("mode", "row", "column"), stack)
                    if name == "probe_guess"
                    else (("row", "column"), stack.mean(axis=0))
                )
        return scan.assign_attrs({name: value for name, value in about.items() if value is not None})


def write_ptychography(scan: xr.Dataset, path: PathLike) -> None:
    """Write a scan as CXI if `path` ends in ``.cxi``, and otherwise in the PtyLab layout."""
    import h5py

    about, moves = scan.attrs, scan.position.values
    if str(path).lower().endswith(".cxi"):
        content = {
            "cxi_version": 160,
            DETECTOR + "data": scan.intensity.values,
            DETECTOR + "distance": about["distance"],
            DETECTOR + "x_pixel_size": about["detector_pixel"],
            DETECTOR + "y_pixel_size": about["detector_pixel"],
            SOURCE + "wavelength": about["wavelength"],
            SAMPLE + "translation": np.c_[moves[:, ::-1], np.zeros(len(moves))],
            "entry_1/data_1/data": h5py.SoftLink(f"/{DETECTOR}data"),
        }
    else:
        content = {
            "ptychogram": scan.intensity.values,
            "encoder": moves,
            "wavelength": about["wavelength"],
            "dxd": about["detector_pixel"],
        }
        if about.get("geometry") == "fourier":
            content |= {
                "zled": about["distance"],
                "magnification": about["magnification"],
                "NA": about["numerical_aperture"],
            }
        else:
            content["zo"] = about["distance"]
    with writing(path) as temporary, h5py.File(temporary, "w") as root:
        root.update(content)
