"""What the events of a B-scan are: surface, back wall and indications, with their depths."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import Array

# A wall shows along at least this share of the scan, and its time varies by at most this share.
COVERAGE, FLATNESS = 0.6, 0.08
# A wall before the strongest, or under STRONG times it, strays from a line by at most BENT pulses.
BENT, STRONG = 0.2, 0.2
# Amplitudes beside the strongest wall's: of a surface or lateral wave, and of a back wall after it.
FAINT_SURFACE, FAINT_WALL = 0.04, 0.1
# A repeat comes at twice the time, less a probe delay of up to this share.
REPEAT = 0.06


@dataclass(frozen=True)
class Walls:
    mode: str
    surface: list[int]  # events
    back: list[int]
    repeats: list[int]
    delay: float  # seconds spent in the probe, as measured from a repeat


def spike_table(event: Array, reflectivity: Array, time: Array) -> pd.DataFrame:
    trace, sample = np.nonzero(event)
    size = np.abs(reflectivity[trace, sample]).astype(np.float64)
    return pd.DataFrame(
        {"event": event[trace, sample], "trace": trace, "sample": sample, "time": time[sample], "size": size}
    )


def _with_its_steps(spikes: pd.DataFrame, events: pd.DataFrame, main: int, taken: set[int]) -> list[int]:
    """`main`, and the like events that carry it on where it has a step or a gap."""
    wall, covered = [main], set(spikes.trace[spikes.event == main])
    level, time = events.level[main], events.time[main]
    alike = events[(events.level > level / 4) & (abs(events.time - time) < 0.5 * time)].drop(
        list(taken | {main}), errors="ignore"
    )
    for event in alike.sort_values("total", ascending=False).index[:50]:
        traces = set(spikes.trace[spikes.event == event])
        # An echo that ends the wall below it is a flaw. A step of the wall is flat, and as strong.
        like = abs(events.time[event] - time) < FLATNESS * time or events.level[event] > 0.6 * level
        if like and len(traces & covered) <= 0.2 * len(traces) and events.spread[event] < FLATNESS * time:
            wall.append(event)
            covered |= traces
    return wall


def _stray(trace: Array, time: Array) -> float:
    """How far most of an event stays from a straight line."""
    line = np.c_[np.ones(len(trace)), trace]
    return float(np.quantile(np.abs(time - line @ np.linalg.lstsq(line, time)[0]), 0.8))


def find_walls(spikes: pd.DataFrame, traces: int, mode: str, pulse_length: float) -> Walls:
    """Tell the long, flat and strong events from the others. `mode` may be "auto"."""
    events = spikes.groupby("event").agg(
        level=("size", "median"), total=("size", "sum"), time=("time", "median"), count=("time", "size")
    )
    across, down = (
        spikes[name] - spikes.groupby("event")[name].transform("mean") for name in ("trace", "time")
    )
    tilt = (across * down).groupby(spikes.event).sum() / (across**2).groupby(spikes.event).sum().clip(lower=1)
    events["spread"] = (down - across * spikes.event.map(tilt)).abs().groupby(spikes.event).median()
    walls: list[list[int]] = []
    for event in events.sort_values("total", ascending=False).index[:12]:
        taken = {e for wall in walls for e in wall}
        apart = all(abs(events.time[event] - events.time[wall[0]]) > pulse_length for wall in walls)
        if event not in taken and apart and events["count"][event] >= COVERAGE * traces / 3:
            wall = _with_its_steps(spikes, events, event, taken)
            mine = spikes[spikes.event.isin(wall)]
            # A back wall may be corroded or stepped. Other walls must be straight, or arcs would pass.
            first = events.loc[walls[0][0] if walls else event]
            if events.time[event] >= first.time and events.level[event] > STRONG * first.level:
                flat = events.spread[event] < FLATNESS * events.time[event]
            else:
                flat = _stray(mine.trace.to_numpy(), mine.time.to_numpy()) <= BENT * pulse_length
            if len(mine) >= COVERAGE * traces and flat:
                walls.append(wall)
    time, level = ({wall[0]: events[column][wall[0]] for wall in walls} for column in ("time", "level"))
    if not walls:
        return Walls("contact" if mode == "auto" else mode, [], [], [], 0.0)
    top = walls[0][0]
    earlier = [w for w in walls if time[w[0]] < time[top] and level[w[0]] > FAINT_SURFACE * level[top]]
    later = [w for w in walls if time[w[0]] > time[top] and level[w[0]] > FAINT_WALL * level[top]]
    doubled = [w for w in walls if abs(time[w[0]] / time[top] - 2) < REPEAT]
    if mode == "auto":
        between = [w for w in later if time[w[0]] < (2 - REPEAT) * time[top]]
        between = [w for w in between if not doubled or level[w[0]] > 0.7 * level[doubled[0][0]]]
        mode = "immersion" if between or (not doubled and (earlier or later)) else "contact"
    if mode == "contact":
        surface, back = [], walls[0]
    elif earlier:
        surface, back = min(earlier, key=lambda w: time[w[0]]), walls[0]
    else:
        surface, back = (
            (walls[0], later[0]) if later else ([], walls[0]) if mode == "tofd" else (walls[0], [])
        )
    origin = time[surface[0]] if surface else 0.0
    trips = (
        {w[0]: (time[w[0]] - origin) / (time[back[0]] - origin) for w in walls}
        if back and mode != "tofd"
        else {}
    )
    repeats = [
        e
        for w in walls
        if (n := trips.get(w[0], 0)) > 1.5 and abs(n - round(n)) < REPEAT * (round(n) - 1)
        for e in w
    ]
    delay = 2 * time[top] - time[doubled[0][0]] if mode == "contact" and doubled else 0.0
    return Walls(mode, surface, back, repeats, float(delay))


def along_scan(spikes: pd.DataFrame, events: list[int], traces: int) -> Array:
    """The time of a wall at each trace; NaN where it is not seen."""
    strongest = spikes[spikes.event.isin(events)].sort_values("size").groupby("trace").time.last()
    return strongest.reindex(range(traces)).to_numpy(float)


def to_depth(time: Array, velocity: float, separation: float | None) -> Array:
    """Depth from the time in the part: straight down, or midway between TOFD probes `separation` apart."""
    if separation is None:
        return velocity * time / 2
    return np.sqrt(np.maximum((velocity * time) ** 2 - separation**2, 0)) / 2


def indication_table(result: xr.Dataset) -> pd.DataFrame:
    """One row for each event in the result of `inspect`, in the inspector's units.

    Returns
    -------
    pandas.DataFrame
        `event`, `kind`, `position_mm` (or `position_trace`), `time_of_flight_us`, `depth_mm`,
        `length_mm` (or `length_traces`), `amplitude_db` and `clipped`.

    Examples
    --------
    >>> from sparsense.apps.ndt import inspect
    >>> from sparsense.datasets import simulate_weld
    >>> indication_table(inspect(simulate_weld(40, pores=0, lack_of_fusion=0, rng=0).data)).kind.tolist()
    ['surface', 'back wall']
    """
    metric = result.indication_position.attrs["units"] == "m"
    return pd.DataFrame(
        {
            "event": result.indication.values,
            "kind": result.kind.values.astype(str),
            "position_mm" if metric else "position_trace": result.indication_position.values
            * (1e3 if metric else 1),
            "time_of_flight_us": result.time_of_flight.values * 1e6,
            "depth_mm": result.depth.values * 1e3,
            "length_mm" if metric else "length_traces": result.length.values * (1e3 if metric else 1),
            "amplitude_db": result.amplitude.values,
            "clipped": result.clipped.values,
        }
    )
