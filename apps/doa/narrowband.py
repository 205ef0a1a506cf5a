"""`locate`: directions from the field at one frequency."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_choice, as_count, as_positive
from sparsense.operators.plane_wave import as_positions
from sparsense.recovery.offgrid.evidence import Snapshots
from sparsense.recovery.offgrid.fitting import solve
from sparsense.recovery.offgrid.independent import most_independent
from sparsense.recovery.runtime import one_blas_thread

from ..common.stacks import stackable
from ..common.verdicts import judged
from . import gridded
from .directions import DirectionSpace
from .fitting import PlaneWaveDictionary
from .grating_lobes import with_aliases
from .manifold import ArrayManifold
from .phasor_check import check
from .phasor_faults import read_repaired
from .phasors import MANY_SNAPSHOTS, has_covariance
from .report import as_result, live_sensors, sky_map
from .sidebands import without_sidebands

PAPER = {
    "structured-iht": gridded.structured_iht,
    "grid-refinement": gridded.grid_refinement,
    "pruning": gridded.pruning,
}
METHODS = ("auto", *PAPER)


def as_source_count(sources: Any, sensors: int, most: int | None = None) -> int | None:
    most = sensors - 1 if most is None else most
    if sources is not None and as_count(sources, "sources") > most:
        raise InputError(f"sources is {sources}, but {sensors} working sensors find at most {most}; lower it")
    return None if sources is None else int(sources)


def beam_power(waves: PlaneWaveDictionary, points: Array) -> Array:
    """The delay-and-sum power towards each of `points`."""
    data = waves.data.astype(np.complex64)
    parts = np.array_split(points, 1 + len(points) * waves.data[..., 0].size // 2**16)
    return np.concatenate([np.sum(np.abs(waves.beams(part) @ data) ** 2, axis=(0, 2)) for part in parts])


class Found(NamedTuple):
    points: Array
    covariance: Array  # in radians squared
    amplitude: Array  # (source, snapshot), at the middle of the array
    noise: float
    waves: PlaneWaveDictionary  # with the data as repaired
    about: dict[str, Any]


def _by_paper(waves: PlaneWaveDictionary, data: Array, method: str, count: int | None) -> Found:
    found = solve(waves, PAPER[method](waves, count))
    left = float(np.linalg.norm(waves.residual(found)) ** 2)
    noise = left / max(waves.residual_dof(len(found.parameters)), 0.5)
    amplitude = np.linalg.lstsq(waves.atoms(found.parameters)[0], data)[0]
    about = {"relative_residual": float(np.sqrt(left / waves.energy))}
    return Found(found.parameters, waves.covariance(found, noise), amplitude, noise, waves, about)


def _by_evidence(manifold: ArrayManifold, data: Array, sources: Any, numbers: Array) -> Found:
    waves, snapshots = manifold.waves, data.shape[1]
    most = manifold.rows - 1
    if sources is not None and has_covariance(manifold.rows, snapshots):
        most = max(most, most_independent(manifold))
    count = as_source_count(sources, manifold.rows, most)
    reading, order = read_repaired(manifold, Snapshots(waves.data[0], snapshots), count, numbers)
    if count is None:
        reading = without_sidebands(reading)
    best, data = reading.best, data[order]
    amplitude = reading.amplitudes(data)
    about = {
        "relative_residual": float(np.linalg.norm(data - reading.atoms @ amplitude) / np.linalg.norm(data)),
        "sensor_mismatch": best.mismatch if snapshots > 1 and best.size else np.nan,
        "check": check(reading, data, count is not None),
    }
    repaired = waves.with_data(reading.manifold.undo(waves.data[:, order]), snapshots)
    return Found(reading.points, reading.covariance, amplitude, best.sources.noise, repaired, about)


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
        By default as many as the noise and the array's own errors cannot explain. From 8 snapshots on,
        a sparse array can find more independent sources than it has sensors.
    method : {"auto", "structured-iht", "grid-refinement", "pruning"}
        "auto" is stochastic maximum likelihood, with the sensors' gains, the curvature of the wavefronts,
        the array's scale, and unequal or diffuse noise integrated out.
        The last three are section 4.3 and Algorithms 2 and 3 of Donato and Levinson.
    horizon : bool
        The sources are level with the array, so that only their azimuth is sought.

    Returns
    -------
    xarray.Dataset
        Along `source`, strongest first: `azimuth` and `elevation` in degrees, as seen from the middle
        of the array; the standard errors `azimuth_error`, `elevation_error` and `direction_error`; and
        `amplitude` (source[, snapshot]), whose mean square is the source's power. Also `noise_variance`
        and a `sky_map`. The attribute `ambiguity` tells of grating lobes, and which answer a flat array
        reports. `sensor_mismatch` is the rms error of the sensors' complex gains, or NaN if unknown.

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
    peak = float(np.abs(given).max()) or 1.0
    data = given.reshape(len(given), -1).astype(complex) / peak
    level, numbers = np.linalg.norm(data, axis=1), np.arange(len(data))
    # In a few snapshots, waves can all but cancel at a sensor that works.
    live = live_sensors(level if data.shape[1] >= MANY_SNAPSHOTS else (level > 0) * 1.0, "field", numbers)
    rms = float(np.sqrt(np.mean(np.abs(data[live]) ** 2)))
    data, places, space = data[live] / rms, places[live], DirectionSpace(places[live], k, horizon)
    with one_blas_thread():
        snapshots = Snapshots.of(data)
        waves = PlaneWaveDictionary(space, np.array([k]), snapshots.factor[None], snapshots.number)
        if method == "auto":
            found = _by_evidence(ArrayManifold(waves, k * places), data, sources, numbers[live])
        else:
            found = _by_paper(waves, data, method, as_source_count(sources, len(data)))
        points, covariance, ambiguity = with_aliases(waves, found.points, found.covariance)
        # The fit's phases are those at the middle of the array.
        shift = np.exp(-1j * k * space.directions(points) @ places.mean(axis=0))
        amplitude = found.amplitude * (shift * peak * rms)[:, None]
        amplitude = amplitude.astype(np.result_type(given, np.complex64)).reshape(-1, *given.shape[1:])
        result = as_result(space, points, covariance, amplitude, places, method=method, wavenumber=k)
        result.attrs.update(found.about, ambiguity=ambiguity, horizon=int(bool(horizon)))
        result["noise_variance"] = ((), found.noise * (peak * rms) ** 2, {"units": "1"})
        result["sky_map"] = sky_map(space, partial(beam_power, found.waves), waves.cell)
        return result
