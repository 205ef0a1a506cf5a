"""Waves of unknown speed, as infrasound and seismic arrays record them."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from sparsense.datasets.audio import Recording
from sparsense.operators.checks import Array, InputError
from sparsense.operators.plane_wave import circle_grid, fibonacci_grid
from sparsense.recovery.wideband.steered import steered_response

from .band import AUDIBLE, as_band, choose_frame
from .directions import DirectionSpace
from .spectra import Analysis, Progress, coherence, moments

# In m/s: from surface waves in soft ground to body waves that come from below.
SPEEDS = np.geomspace(100, 20000, 180)
# Waves that are so many times slower than the strongest are still sought.
REACH = 2.0
# An array whose heights span less than this share of its width is taken as level.
LEVEL = 0.2


def as_level(positions: Array) -> Array:
    """The positions on which a speed is measured."""
    extent = np.ptp(positions, axis=0)
    places = positions * [1, 1, extent[2] > LEVEL * extent[:2].max()]
    if DirectionSpace(places * [1, 1, 0] if extent[:2].any() else places, 0.0).rank < 2:
        raise InputError("sensors that stand in a line cannot tell a speed from a direction; pass the speed")
    return places


def strongest_speed(
    recording: Recording,
    analysis: Callable[[int, Array], Analysis],
    positions: Array,
    band: Sequence[float] | None,
    progress: Progress,
) -> float:
    """The apparent speed at which the steered response peaks, in the `analysis` of a frame and bins."""
    space, rate = DirectionSpace(as_level(positions), 0.0), recording.rate
    limits = (0.0, min(0.45 * rate, AUDIBLE)) if band is None else as_band(band, rate)
    frame, bins = choose_frame(limits, 2 * space.radius / SPEEDS[0], rate, recording.frames)
    found = moments(analysis(frame, bins), (0, recording.frames), progress)
    directions = fibonacci_grid(1000) if space.rank == 3 else circle_grid(240)[:, :2]
    delays = np.multiply.outer(1 / SPEEDS, directions @ space.local.T).reshape(-1, len(positions))
    response = steered_response(coherence(found.covariance), bins, 2 * np.pi * rate / frame, delays)
    return float(SPEEDS[response.argmax() // len(directions)])


def over_speeds(power: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """For a flat array: the highest `power` in the direction of each point, whatever the speed."""
    angle = np.linspace(-np.pi, np.pi, 721)
    points = np.multiply.outer(np.linspace(0.05, REACH, 80), np.c_[np.cos(angle), np.sin(angle)])
    highest = power(points.reshape(-1, 2)).reshape(-1, len(angle)).max(axis=0)
    return lambda wanted: np.interp(np.arctan2(wanted[:, 1], wanted[:, 0]).round(9), angle, highest)


def with_speeds(result: xr.Dataset, slowness: Array, covariance: Array, flat: bool) -> xr.Dataset:
    """Add what follows from the sources' `slowness` (source, 3) in s/m, and its `covariance`."""
    level = np.linalg.norm(slowness[:, :2], axis=1) + 1e-30
    outward = slowness[:, :2] / level[:, None]
    sideways = outward[:, ::-1] * [-1, 1]
    radial, tangential = (
        np.sqrt(np.einsum("kp,kpq,kq->k", v, covariance[:, :2, :2], v)) for v in (outward, sideways)
    )
    values = {
        "apparent_speed": (1 / level, "m/s"),
        "apparent_speed_error": (radial / level**2, "m/s"),
        "back_azimuth": ((90 - result.azimuth.values) % 360, "degree"),
    }
    if flat:
        error, unknown = np.degrees(np.arctan2(tangential, level)), np.full(len(level), np.nan)
        values |= dict.fromkeys(("azimuth_error", "direction_error"), (error, "degree"))
        values |= dict.fromkeys(("elevation", "elevation_error"), (unknown, "degree"))
        result = result.assign_attrs(ambiguity="none")
    return result.assign({name: ("source", data, {"units": unit}) for name, (data, unit) in values.items()})
