"""Spikes linked into events."""

import numpy as np

from sparsense.operators.checks import Array

from .linking import link

# Crossing events share a spike, or cancel, for a few traces.
MAX_GAP = 6


def label_events(reflectivity: Array, alive: Array, line: Array, reach: int, unit: float) -> Array:
    """Number the events from 1 in order of their mean time; 0 where there is no spike.

    `alive` marks the live traces, `line` numbers the lines, which no event leaves, and `reach`
    and `unit` are the greatest dip and the resolution in samples.
    """
    trace, time = np.nonzero(reflectivity)
    value = reflectivity[trace, time]
    # Setting the lines far apart in time keeps their events apart.
    position = time + line[trace] * (reflectivity.shape[1] + 4.0 * (reach + unit) * len(alive))
    track = link(
        (np.cumsum(alive) - 1)[trace],
        position,
        np.abs(value) if np.iscomplexobj(value) else value,
        np.flatnonzero(alive),
        reach=reach,
        tolerance=2 * unit,
        max_gap=MAX_GAP,
    )
    order = np.argsort(np.bincount(track, position) / np.bincount(track), kind="stable")
    event = np.zeros(reflectivity.shape, np.int32)
    event[trace, time] = np.argsort(order)[track] + 1
    return event
