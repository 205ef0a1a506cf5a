"""What each spike of a scan is, and a row for each wall and indication."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sparsense.operators.checks import Array
from sparsense.recovery.echoes.trains import SHEAR, converted_delay

from .flaws import Flaw
from .imaging import Inside, surface_repeats
from .thickness import Wall
from .walls import is_continuous

# A wall's repeats are named up to this one.
REPEATS = 40
# A spike within so many periods of a wall's belongs to that, unless it is a flaw.
MERGED = 1.5
Row = dict[str, Any]


def wall_patches(wall: Wall) -> tuple[Array, Array]:
    """Number the stretches of the back wall between its jumps, or -1; and say which are pits or laminations.

    Those are thinner than the wall on both sides, along some axis of the scan.
    """
    trip = wall.part.trip
    index = np.arange(len(trip)).reshape(wall.scan.shape)
    sides = [
        (np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()) for axis in range(index.ndim)
    ]
    one, other = map(np.concatenate, zip(*sides, strict=True))
    joined = is_continuous(trip[one], trip[other])
    graph = coo_array((np.ones(joined.sum()), (one[joined], other[joined])), shape=(len(trip),) * 2)
    count, patch = connected_components(graph, directed=False)
    sunken = np.zeros(count, bool)
    for before, after in sides:
        jumps = patch[before] != patch[after]
        down, up = (
            np.bincount(patch[a], jumps & (trip[a] < trip[b]), count) > 0
            for a, b in ((after, before), (before, after))
        )
        sunken |= down & up
    return np.where(np.isnan(trip), -1, patch), sunken


def _extent(wall: Wall, traces: Array, centre: Array | None = None) -> Row:
    """The position and the size of what covers `traces`, along each axis."""
    row = {}
    places = zip(
        wall.scan.axes.values(), np.unravel_index(traces, wall.scan.shape), wall.scan.pitches, strict=True
    )
    for axis, (names, (x, at, pitch)) in enumerate(
        zip((("position", "length"), ("y", "width")), places, strict=False)
    ):
        row[names[0]] = float(np.median(x[at])) if centre is None else float(x[centre[axis]])
        row[names[1]] = float(np.ptp(x[at])) + pitch
    return row


def _predicted(wall: Wall) -> Iterator[tuple[str, Array, float]]:
    """The kind, the time after the surface in each trace, and the tolerance of each echo of the walls."""
    part, near = wall.part, max(0.8, 1.5 * wall.part.width)
    if np.isfinite(part.surface).any():
        yield "surface", np.zeros(len(part.trip)), near
    patch, sunken = wall_patches(wall)
    for number in np.unique(patch[patch >= 0]):
        yield (
            "indication" if sunken[number] else "back wall",
            np.where(patch == number, part.trip, np.nan),
            near,
        )
    for repeat in (paths := surface_repeats(wall)):
        yield "surface repeat", repeat, 2 * near
    if wall.scan.separation and np.isfinite(part.trip).any():
        crossing = wall.scan.separation / (wall.velocity or np.nan) / wall.period
        late, early = (
            np.array([converted_delay(trip, crossing, shear) for trip in part.trip]) for shear in SHEAR
        )
        yield "mode-converted", (early + late) / 2, near + np.nanmax(late - early)
    elif np.isfinite(part.trip).any():
        end = part.picks.start + len(part.picks.floor) / part.picks.rate - part.origin.min()
        for again, path in enumerate([np.zeros(1), *paths]):
            for k in range(
                1 if again else 2, min(REPEATS, int((end - np.min(path)) / np.nanmin(part.trip))) + 1
            ):
                yield "back-wall repeat", path + k * part.trip, near


def _name_walls(wall: Wall, spikes: pd.DataFrame, rows: list[Row]) -> Array:
    """Add a row for each of the walls' echoes. Returns the row of each spike, or -1."""
    part, row = wall.part, np.full(len(spikes), -1)
    trace, after, size = (spikes[name].to_numpy() for name in ("trace", "after", "size"))
    for kind, time, tolerance in _predicted(wall):
        near = np.flatnonzero((np.abs(after - time[trace]) < tolerance) & (row < 0))
        near = near[np.argsort(-size[near], kind="stable")]
        near = near[np.unique(trace[near], return_index=True)[1]]
        essential = kind in ("surface", "back wall", "indication")
        if len(near) or essential:
            traces = np.flatnonzero(np.isfinite(time)) if essential else trace[near]
            heights = (
                (part.surface if kind == "surface" else part.height)[traces] if essential else size[near]
            )
            delay = time[traces] if essential else after[near]
            row[near] = len(rows)
            rows.append(
                {
                    "kind": kind,
                    "time": np.median(part.origin[traces] + delay),
                    "after": np.min(delay) if kind == "indication" else np.median(delay),
                    "height": np.nanmax(heights),
                    **_extent(wall, traces),
                }
            )
    return row


def _name_flaws(
    wall: Wall, inside: Inside, flaws: list[Flaw], spikes: pd.DataFrame, row: Array, rows: list[Row]
) -> None:
    """Add a row for each flaw, and give it the events that pass through its peak."""
    shape, period = wall.scan.shape, wall.ready.period
    owner = np.full((*shape, inside.raw.shape[1]), -1, np.int32)
    for number, flaw in reversed(list(enumerate(flaws))):
        owner[flaw.box][flaw.region] = number
    trace, event = spikes.trace.to_numpy(), spikes.event.to_numpy()
    sample = np.rint(spikes["sample"].to_numpy() - inside.origin[trace]).astype(int)
    within = (row < 0) & (sample >= 0) & (sample < owner.shape[-1])
    hit = np.where(within, owner.reshape(len(inside.raw), -1)[trace, sample * within], -1)
    strongest = np.full(event.max(initial=0) + 1, len(flaws))
    np.minimum.at(strongest, event[hit >= 0], hit[hit >= 0])
    listed = {}
    for number, flaw in enumerate(flaws):
        events = event[hit == number]
        # Without a focus, an arc has peaks of its own, and only its event shows that they are one flaw.
        if inside.moveout is None and len(events) and (strongest[events] < number).all():
            continue
        row[(hit == number) | ((strongest[event] == number) & (row < 0) & (hit < 0))] = len(rows)
        listed[len(rows)] = flaw
        corner = [part.start for part in flaw.box[:-1]]
        places = np.argwhere(flaw.region.any(axis=-1)) + corner
        traces = np.ravel_multi_index(tuple(places.T), shape)
        rows.append(
            {
                "kind": "indication",
                "time": wall.part.picks.start + (inside.origin[flaw.trace] + flaw.time) / period,
                "after": flaw.time / period,
                "height": flaw.height,
                **_extent(wall, traces, _centre(wall, inside, flaw, places)),
                **dict(zip(("length", "width"), _drops(wall, inside, flaw), strict=False)),
            }
        )
    _name_arcs(wall, inside, listed, spikes, row)


def _drops(wall: Wall, inside: Inside, flaw: Flaw) -> Iterator[float]:
    """Along each axis of the scan, the distance between a flaw's 6 dB drops, read between the traces."""
    image = inside.image.reshape(*wall.scan.shape, -1)
    for axis, (x, pitch) in enumerate(zip(wall.scan.axes.values(), wall.scan.pitches, strict=True)):
        span, size = flaw.box[axis], float(np.ptp(x[flaw.box[axis]]))
        for last, beyond in ((span.start, span.start - 1), (span.stop - 1, span.stop)):
            if not 0 <= beyond < len(x):
                size += pitch / 2
                continue
            high, low = (image[(*flaw.box[:axis], at, *flaw.box[axis + 1 :])].max() for at in (last, beyond))
            share = (high - flaw.peak / 2) / (high - low) if low < flaw.peak / 2 <= high else 0.5
            size += share * abs(x[beyond] - x[last])
        yield size


def _centre(wall: Wall, inside: Inside, flaw: Flaw, places: Array) -> Array:
    """The middle of a flaw, or without a focus the apex of its arc."""
    if inside.method == "none":
        earliest = np.argmax(flaw.region, axis=-1)[flaw.region.any(axis=-1)]
        places = places[
            earliest <= earliest.min() + (np.ptp(earliest) < wall.ready.period) * wall.ready.period
        ]
    return np.rint(np.median(places, axis=0)).astype(int)


def _name_arcs(wall: Wall, inside: Inside, flaws: dict[int, Flaw], spikes: pd.DataFrame, row: Array) -> None:
    """Give the flaws, by their rows, the events that lie along their arcs: in other lines, or far out."""
    if inside.moveout is None or not (row < 0).any():
        return
    tops = spikes.loc[spikes[row < 0].groupby("event")["size"].idxmax()]
    tops = tops[~(tops.after > wall.part.trip[tops.trace])]  # beyond the wall, an arc meets others by chance
    places, pitches = np.transpose(np.unravel_index(tops.trace, wall.scan.shape)), np.array(wall.scan.pitches)
    for number, flaw in flaws.items():
        offset = np.linalg.norm((places - flaw.place) * pitches, axis=1) / pitches.min()
        arc = np.interp(offset, np.arange(len(inside.moveout)), inside.moveout[:, int(flaw.time)])
        along = (np.abs(tops.after - arc / wall.ready.period) < MERGED) & (tops["size"] < 2 * flaw.height)
        row[(row < 0) & spikes.event.isin(tops.event[along])] = number


def _name_the_rest(wall: Wall, spikes: pd.DataFrame, row: Array, rows: list[Row]) -> None:
    """What is left of an event goes with most of it, or else gets a row by where it lies."""
    votes = spikes.assign(row=row).value_counts(["event", "row"]).reset_index()
    row[row < 0] = spikes.event[row < 0].map(votes.groupby("event").row.first())
    rest = spikes[row < 0]
    of_walls = np.isin(row, [at for at, one in enumerate(rows) if one["kind"] in ("surface", "back wall")])
    trip = pd.Series(wall.part.trip).ffill().bfill().to_numpy()
    for _, own in rest.groupby("event"):
        top = own.loc[own["size"].idxmax()]
        beside = (spikes.trace == top.trace) & ((spikes.after - top.after).abs() < MERGED) & of_walls
        if beside.any():  # it mends the shape of a wall's echo
            row[own.index] = row[beside][0]
            continue
        kind = "beyond back wall" if top.after > trip[int(top.trace)] else "below threshold"
        row[own.index] = len(rows)
        rows.append(
            {
                "kind": "before surface" if top.after < 0 else kind,
                "time": wall.part.origin[int(top.trace)] + top.after,
                "after": top.after if top.after >= 0 else np.nan,
                "height": top["size"],
                **_extent(wall, own.trace[own["size"] >= top["size"] / 2].to_numpy()),
            }
        )


def name_echoes(
    wall: Wall, inside: Inside, flaws: list[Flaw], x: Array, event: Array
) -> tuple[Array, pd.DataFrame]:
    """Renumber the `event` of each spike of `x` by what it is, from 1 in order of time, and describe those.

    In the table, `time` and `after` (the surface) are in periods.
    """
    part, period = wall.part, wall.ready.period
    trace, sample = np.nonzero(event)
    after = part.picks.start + sample / period - part.origin[trace]
    columns = {"event": event[trace, sample], "trace": trace, "sample": sample, "after": after}
    spikes, rows = pd.DataFrame(columns).assign(size=np.abs(x[trace, sample])), list[Row]()
    row = _name_walls(wall, spikes, rows)
    _name_flaws(wall, inside, flaws, spikes, row, rows)
    _name_the_rest(wall, spikes, row, rows)
    table = pd.DataFrame(
        rows, columns=["kind", "time", "after", "height", "position", "length", "y", "width"]
    )
    clipped = ndimage.maximum_filter1d(wall.ready.clipped, 2 * round(period) + 1, axis=1)[trace, sample]
    table["clipped"] = np.bincount(row, clipped, len(table)) > 0
    order = np.argsort(table.time.to_numpy(), kind="stable")
    named = np.zeros_like(event)
    named[trace, sample] = np.argsort(order)[row] + 1
    return named, table.iloc[order].set_axis(np.arange(len(table)) + 1)
