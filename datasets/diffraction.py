"""Ptychography scans: CXI, NeXus, the PtyLab layout and plain arrays.

A scan is a dataset of `intensity` (frame, row, column), NaN where masked, and `position` (frame, 2):
of the probe on the object, or of the LED, as (row, column) in metres. Its attributes hold the geometry.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError

from .formats.arrays import array_format, open_arrays
from .formats.cxi_names import ABOVE_BACKGROUND, DETECTOR, SAMPLE, SOURCE
from .formats.files import PathLike, carries_notices, reading, writing
from .formats.frames import BATCH_PIXELS, StoredScan, mark_invalid
from .formats.optics import ELECTRON_VOLT, PLANCK_TIMES_C, electron_wavelength
from .formats.positions import as_step, raster_positions, read_positions
from .formats.scan_arrays import read_scan_arrays

__all__ = [
    "ABOVE_BACKGROUND",
    "BATCH_PIXELS",
    "DETECTOR",
    "ELECTRON_VOLT",
    "PLANCK_TIMES_C",
    "SAMPLE",
    "SOURCE",
    "mark_invalid",
    "read_ptychography",
    "write_ptychography",
]


@contextmanager
def _opened(file: Path, count: int | None) -> Iterator[StoredScan]:
    """The scan in `file`, by the reader that its content calls for."""
    import h5py

    from .formats import cxi, nexus, ptylab

    if array_format(file) in (None, "workbook"):
        raise InputError("is not an HDF5, netCDF, MATLAB or NumPy file; pass a scan in one of these")
    if h5py.is_hdf5(file):
        with h5py.File(file) as root:
            for fits, read in (
                (ptylab.is_ptylab, ptylab.read_ptylab),
                (cxi.is_cxi, cxi.read_cxi),
                (nexus.is_nexus, nexus.read_nexus),
            ):
                if fits(root):
                    yield read(root)
                    return
    with open_arrays(file, cells=True) as variables:
        yield read_scan_arrays(variables, count)


def _as_dataset(stored: StoredScan, positions: Array) -> xr.Dataset:
    frame = stored.frames.shape[-2:]
    scan = xr.Dataset(
        {
            "intensity": (("frame", "row", "column"), stored.frames.reshape(-1, *frame)),
            "position": (("frame", "axis"), positions, {"units": "m"}),
        },
        attrs=stored.about,
    )
    for name, images in stored.images.items():
        if images is None:
            continue
        if images.shape[-2:] != frame:
            raise InputError(f"its {name} has shape {images.shape}, but a frame has {frame}; make them match")
        stack = images.reshape(-1, *frame)
        if name == "probe_guess":
            scan[name] = ("mode", "row", "column"), stack
        else:
            scan[name] = ("row", "column"), stack.mean(axis=0)
    return scan


@carries_notices
def read_ptychography(
    path: PathLike,
    *,
    positions: PathLike | None = None,
    voltage: float | None = None,
    step: float | tuple[float, float] | None = None,
) -> xr.Dataset:
    """Read a scan for `reconstruct` from CXI, NeXus, the PtyLab layout or an array file.

    Parameters
    ----------
    path : path
        Its frames are (frame, row, column), or (scan_y, scan_x, row, column) as in 4D-STEM.
    positions : path, optional
        A table or an array file with the position of each frame, in place of the file's.
    voltage : float, optional
        In volts. It gives the wavelength of electrons, in place of the file's.
    step : float or (float, float), optional
        Of a raster, in metres, or along y and x. It gives the positions, in place of the file's.

    Returns
    -------
    xarray.Dataset
        `intensity` (frame, row, column) and `position` (frame, 2); `dark`, `efficiency` and
        `probe_guess` where present; and in the attributes whatever the file says of `geometry`,
        `wavelength`, `distance`, `detector_pixel`, `magnification` and `numerical_aperture`.
        A wavelength, distance or pixel that cannot be used is left out, and an attribute such as
        `why_no_wavelength` has the reason.
    """
    if positions is not None and step is not None:
        raise InputError("positions and step both give the scan positions; pass one of them")
    wavelength = None if voltage is None else electron_wavelength(voltage)
    steps = None if step is None else as_step(step)
    points = None if positions is None else read_positions(positions)
    with (
        reading(path, "a ptychography scan") as file,
        _opened(file, None if points is None else len(points)) as stored,
    ):
        raster = stored.frames.shape[:-2]
        if steps is not None:
            points = raster_positions(raster, steps)
        elif points is None:
            points = stored.positions()
        if len(points) != np.prod(raster):
            raise InputError(
                f"holds {np.prod(raster)} frames, but {positions or stored.positions_name} has "
                f"{len(points)} positions; give one for each frame"
            )
        scan = _as_dataset(stored, points)
    if wavelength is not None:
        scan.attrs.pop("why_no_wavelength", None)
        scan.attrs["wavelength"] = wavelength
    return scan


def write_ptychography(scan: xr.Dataset, path: PathLike) -> None:
    """Write a scan as CXI if `path` ends in ``.cxi``, and otherwise in the PtyLab layout."""
    import h5py

    from .formats import cxi, ptylab

    content = cxi.cxi_content if str(path).lower().endswith(".cxi") else ptylab.ptylab_content
    with writing(path) as temporary, h5py.File(temporary, "w") as root:
        root.update(content(scan))
