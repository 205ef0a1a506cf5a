"""`locate`: directions from the field at one frequency."""

from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_choice, as_count, as_positive
from sparsense.operators.plane_wave import as_positions
from sparsense.recovery.offgrid.fitting import solve
from sparsense.recovery.runtime import one_blas_thread

from ..common.stacks import stackable
from ..common.verdicts import judged
from . import gridded
from .directions import DirectionSpace
from .fitting import PlaneWaveDictionary, find_sources
from .report import as_result, live_sensors, sky_map

PAPER = {
    "structured-iht": gridded.structured_iht,
    "grid-refinement": gridded.grid_refinement,
    "pruning": gridded.pruning,
}
METHODS = ("auto", *PAPER)


def as_source_count(sources: Any, sensors: int) -> int | None:
    if sources is not None and as_count(sources, "sources") >= sensors:
        raise InputError(
            f"sources is {sources}, but {sensors} working sensors find at most {sensors - 1}; lower it"
        )
    return None if sources is None else int(sources)


def beam_power(waves: PlaneWaveDictionary, points: Array) -> Array:
    """The delay-and-sum power towards each of `points`."""
    data = waves.data.astype(np.complex64)
    parts = np.array_split(points, 1 + len(points) * waves.data[..., 0].size // 2**21)
    return np.concatenate([np.sum(np.abs(waves.beams(part) @ data) ** 2, axis=(0, 2)) for part in parts])


@stackable(("recording", "frame"), 2)
@judged
def locate(
    field: Any,
    positions: Any,
    wavenumber: float,
    sources: int | None = None,
    *,
    method: str = "auto",
    horizon: bool = False,
) -> xr.Dataset:
    """Find plane waves in a field: a sensor at p sees ``amplitude * exp(1j * wavenumber * p @ u)``.

    Parameters
    ----------
    field : array of shape (sensor,) or (sensor, snapshot)
        Complex phasors. Sources may be coherent.
    positions : array of shape (sensor, 3), (sensor, 2) or (sensor,)
        In metres.
    wavenumber : float
        2 pi over the wavelength.
    sources : int, optional
        By default as many as stand out from the noise.
    method : {"auto", "structured-iht", "grid-refinement", "pruning"}
        The last three are section 4.3 and Algorithms 2 and 3 of Donato and Levinson.
    horizon : bool
        The sources are level with the array, so that only their azimuth is sought.

    Returns
    -------
    xarray.Dataset
        Along `source`, strongest first: `azimuth` and `elevation` in degrees, their Cramer-Rao
        `azimuth_error`, `elevation_error` and `direction_error`, and `amplitude` (source[, snapshot]).
        Also `noise_variance` and a `sky_map`. The attribute `ambiguity` says which answer a flat
        array reports.

    Examples
    --------
    >>> from sparsense.datasets import make_array
    >>> positions = make_array("sphere", 30, 1.0)
    >>> result = locate(np.exp(4j * positions @ [0.0, 0.6, 0.8]), positions, wavenumber=4)
    >>> result.azimuth.values.round(3), result.elevation.values.round(3)
    (array([90.]), array([53.13]))
    """
    method, k = as_choice(method, "method", METHODS), as_positive(wavenumber, "wavenumber")
    if isinstance(field, xr.DataArray) and "sensor" in field.dims:
        field = field.transpose("sensor", ...)
    given, places = as_array(field, "field", ndim=(1, 2)), as_positions(positions)
    if len(given) != len(places):
        raise InputError(
            f"field has shape {given.shape}, but positions has {len(places)} sensors; pass (sensor[, "
            "snapshot])"
        )
    scale = float(np.abs(given).max()) or 1.0
    data = given.reshape(len(given), -1).astype(complex) / scale
    level = np.linalg.norm(data, axis=1)
    # In a few snapshots, waves can all but cancel at a sensor that works.
    live = live_sensors(level if data.shape[1] >= 8 else (level > 0) * 1.0, "field", np.arange(len(data)))
    data, places = data[live], places[live]
    count, space = as_source_count(sources, len(data)), DirectionSpace(places, k, horizon)
    with one_blas_thread():
        factor = np.asarray(np.linalg.qr(data.conj().T, "r")).conj().T if data.shape[1] > len(data) else data
        waves = PlaneWaveDictionary(space, np.array([k]), factor[None], data.shape[1])
        found = find_sources(waves, count) if method == "auto" else solve(waves, PAPER[method](waves, count))
        atoms = np.exp(1j * k * places @ space.directions(found.parameters).T)
        amplitude = np.linalg.lstsq(atoms, data)[0]
        left = np.linalg.norm(waves.residual(found)) ** 2
        noise = float(left / max(waves.residual_dof(len(amplitude)), 0.5))
        amplitude = (
            (amplitude * scale).astype(np.result_type(given, np.complex64)).reshape(-1, *given.shape[1:])
        )
        about = {"method": method, "wavenumber": k, "relative_residual": float(np.sqrt(left / waves.energy))}
        result = as_result(
            space, found.parameters, waves.covariance(found, noise), amplitude, places, **about
        )
        result["noise_variance"] = ((), noise * scale**2, {"units": "1"})
        return result.assign(sky_map=sky_map(space, lambda points: beam_power(waves, points), waves.cell))
