"""Where and when each track's rain fell."""

from typing import NamedTuple

import numpy as np

from sparsense.datasets.rain.gauges import to_degrees
from sparsense.operators.checks import Array, InputError

from .network import Network, group_means

# The paths are held as (track, time) arrays, in entries of 8 bytes.
MAX_PATH_ENTRIES = 1 << 28


class Paths(NamedTuple):
    lon: Array  # (track, time)
    lat: Array
    first: Array  # step
    last: Array
    stations: Array
    rain: Array


def find_paths(network: Network, area: Array, amount: Array) -> Paths:
    """The centroid of each track at each step, weighted by rain, and the track's extent."""
    station, step = np.nonzero((area > 0) & (amount > 0))
    rain, tracks, steps = amount[station, step].astype(np.float64), int(area.max()), area.shape[1]
    if tracks * steps > MAX_PATH_ENTRIES:
        raise InputError(
            f"{tracks} tracks over {steps} steps are too many to hold; choose a shorter period, or resample"
        )
    owner = area[station, step].astype(np.int64) - 1
    seen, group = np.unique(owner * steps + step, return_inverse=True)
    track, when = np.divmod(seen, steps)
    lon, lat = np.full((2, tracks, steps), np.nan, np.float32)
    lon[track, when], lat[track, when] = to_degrees(group_means(group, network.points[station], rain))
    edges = np.searchsorted(track, np.arange(tracks + 1))
    stations = np.bincount(np.unique(owner * len(area) + station) // len(area), minlength=tracks)
    total = np.bincount(owner, rain, tracks).astype(float)
    return Paths(lon, lat, when[edges[:-1]], when[edges[1:] - 1], stations, total)
