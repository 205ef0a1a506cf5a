"""Horizons: events cut where they jump, and joined across gaps and from line to line where they run on.

Picks arrive a piece at a time. Of the earlier ones, only a few numbers for each segment are kept.
"""

from array import array
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from sparsense.operators.checks import Array

# In periods: a jump that is a fault, and the steepest step from one line to the next.
THROW, ACROSS = 0.12, 0.5
# The traces that a horizon may miss, and the picks at a segment's end that give its course.
MAX_GAP, COURSE = 16, 6
# Joined segments differ in amplitude by at most this factor.
UNLIKE = 2.5
# Segments are joined, and all but the latest forgotten, whenever so many have gathered.
BATCH = 100_000
# Horizons are kept apart by the picks that they both have among at least so many of the latest traces.
REMEMBERED = 20_000

Spans = dict[int, list[tuple[int, int]]]  # by line, the first and last traces of segments


class Picks(NamedTuple):
    trace: Array
    sample: Array
    time: Array  # in samples
    amplitude: Array
    segment: Array  # from 0; the picks of each are together, in the order of their traces


def pick(event: Array, reflectivity: Array, shift: Array, period: float) -> Picks:
    """The spikes of some traces, with their events cut into segments where they jump."""
    trace, sample = np.nonzero(event)
    order = np.argsort(event[trace, sample], kind="stable")
    trace, sample = trace[order], sample[order]
    time, amplitude = sample + shift[trace, sample].astype(float), reflectivity[trace, sample]
    same, gap = np.diff(event[trace, sample]) == 0, np.maximum(np.diff(trace), 1)
    slope = np.where(same, np.diff(time) / gap, 0)
    jump = np.abs(slope - ndimage.median_filter(slope, 5, mode="mirror")) * gap > max(THROW * period, 1)
    segment = np.r_[0, np.cumsum(~same | jump)][: len(trace)]
    return Picks(trace, sample, time, np.abs(amplitude) if np.iscomplexobj(amplitude) else amplitude, segment)


def _course(picks: Picks, distance: Array) -> tuple[Array, Array]:
    """The time and slope at the end of each segment, from which its picks have the `distance` in traces."""
    near = np.abs(distance) < COURSE
    segment, x, y = picks.segment[near], distance[near], picks.time[near]
    n, sx, sy, sxx, sxy = (np.bincount(segment, weights) for weights in (None, x, y, x * x, x * y))
    slope = (sxy - sx * sy / n) / (sxx - sx**2 / n + 0.5)
    return (sy - slope * sx) / n, slope


def _nearest(keys: Array, wanted: Array) -> Array:
    """The index of the nearest of `keys` to each of the `wanted`."""
    order = np.argsort(keys)
    after = np.searchsorted(keys[order], wanted).clip(0, len(keys) - 1)
    before = np.maximum(after - 1, 0)
    return order[
        np.where(np.abs(keys[order[before]] - wanted) < np.abs(keys[order[after]] - wanted), before, after)
    ]


def _alike(one: Array, other: Array) -> Array:
    return (one * other > 0) & (np.abs(one) < UNLIKE * np.abs(other)) & (np.abs(other) < UNLIKE * np.abs(one))


class Horizons:
    """Joins the picks of a section whose traces have the numbers `line`.

    `across` is each trace's place along its line if the lines are those of a cube, and otherwise None.
    """

    def __init__(self, line: Array, across: Array | None, samples: int, period: float) -> None:
        self.line, self.across, self.period = line, across if line[-1] else None, period
        self.stride, self.tolerance = 4.0 * (samples + MAX_GAP * period), max(THROW * period, 1)
        self.segments: list[pd.DataFrame] = []
        self.crossings: list[pd.DataFrame] = []
        self.last, self.gathered = np.zeros((4, 0)), 0
        self.root, self.spans = array("i"), dict[int, Spans]()  # the forest of joined segments
        self.sums: list[Array] = []  # each segment's picks, the sum of their times, and their amplitude

    def add(self, picks: Picks, first_trace: int) -> None:
        """Take the `picks` of the next piece."""
        if len(picks.trace) == 0:
            return
        trace, count = picks.trace + first_trace, np.bincount(picks.segment)
        first, last = trace[np.cumsum(count) - count], trace[np.cumsum(count) - 1]
        table = {"first": first, "last": last, "count": count, "line": self.line[first]}
        table["start"], table["start_slope"] = _course(picks, trace - first[picks.segment])
        table["end"], table["end_slope"] = _course(picks, trace - last[picks.segment])
        table["time"], table["amplitude"] = (
            np.bincount(picks.segment, x) / count for x in (picks.time, picks.amplitude)
        )
        numbers = range(len(self.root), len(self.root) + len(count))
        self.segments.append(pd.DataFrame(table, numbers))
        self.sums.append(np.array([count, count * table["time"], table["amplitude"]], np.float32))
        if self.across is not None:
            self._cross(np.array([trace, picks.time, picks.amplitude, picks.segment + numbers.start]))
        self.root.extend(numbers)
        self.gathered += len(count)
        if self.gathered > BATCH:
            self._join()

    def _cross(self, new: Array) -> None:
        """Count the picks that each segment has beside a segment of the line before."""
        assert self.across is not None
        trace, time, amplitude, segment = known = np.hstack([self.last, new])
        line, width = self.line[trace.astype(int)], np.ptp(self.across) + 1
        key = (2 * (line * width + self.across[trace.astype(int)]) + (amplitude > 0)) * self.stride + time
        own = np.arange(self.last.shape[1], len(key))
        other = _nearest(key, wanted := key[own] - 2 * width * self.stride)
        near = (np.abs(key[other] - wanted) <= ACROSS * self.period) & _alike(
            amplitude[own], amplitude[other]
        )
        pairs = pd.DataFrame({"a": segment[other], "b": segment[own], "step": time[own] - time[other]})[near]
        self.crossings.append(pairs.groupby(["a", "b"]).step.agg(["size", "mean"]).reset_index())
        self.last = known[:, line >= line.max() - 1]

    def _across_gaps(self, table: pd.DataFrame) -> Array:
        """Pairs of segments in one line, with their weight: (pair, 3)."""
        first, last, count, line, start, start_slope, end, end_slope, _, amplitude = table.to_numpy().T
        keys, links = (2 * first + (amplitude > 0)) * self.stride + start, []
        for gap in range(1, MAX_GAP + 2):
            to = _nearest(keys, (2 * (last + gap) + (amplitude > 0)) * self.stride + end + end_slope * gap)
            miss = np.abs(end + end_slope * gap / 2 - start[to] + start_slope[to] * gap / 2)
            shorter = np.minimum(count, count[to])
            good = (first[to] == last + gap) & (line[to] == line) & _alike(amplitude, amplitude[to])
            good &= (miss < self.tolerance) & (2 * shorter >= gap)
            links.append(np.c_[np.flatnonzero(good), to[good], np.minimum(shorter, MAX_GAP)[good] / gap**0.5])
        return np.concatenate(links)

    def _across_lines(self, table: pd.DataFrame) -> Array:
        """Pairs in neighbouring lines. A step that neither line beyond them repeats is a fault."""
        if not self.crossings:
            return np.zeros((0, 3))
        a, b, votes, step = pd.concat(self.crossings).sort_values("size", kind="stable").to_numpy(float).T
        a, b, count = (
            np.searchsorted(table.index, a),
            np.searchsorted(table.index, b),
            table["count"].to_numpy(),
        )
        before, after = np.full((2, len(table)), np.nan)
        before[b], after[a] = step, step  # the pair with the most votes is written last
        misses = np.abs([step, step - before[a], step - after[b]])
        good = (misses < self.tolerance).any(axis=0) | np.isnan(misses[1:]).all(axis=0)
        return np.c_[a, b, votes][good & (3 * votes >= np.minimum(count[a], count[b]))]

    def _find(self, segment: int) -> int:
        root = self.root
        while root[segment] != segment:
            root[segment] = root[root[segment]]
            segment = root[segment]
        return segment

    def _unite(self, one: int, other: int, own: dict[int, Spans]) -> None:
        """Join two horizons, unless both have a pick in some trace. `own` has single segments' spans."""
        (small, gone), (large, kept) = sorted(
            ((self.spans.get(root) or own.get(root, {}), root) for root in (one, other)),
            key=lambda part: len(part[0]),
        )
        if any(
            a <= d and c <= b
            for line, spans in small.items()
            for a, b in spans
            for c, d in large.get(line, ())
        ):
            return
        for line, spans in small.items():
            large.setdefault(line, []).extend(spans)
        self.root[gone], self.spans[kept] = kept, large
        self.spans.pop(gone, None)

    def _join(self) -> None:
        """Join the segments in hand, surest first, and keep those that later ones can reach."""
        table = pd.concat(self.segments)
        links = np.concatenate([self._across_gaps(table), self._across_lines(table)])
        pairs = links[np.argsort(-links[:, 2], kind="stable"), :2].astype(int)
        linked = table.iloc[np.unique(pairs)][["line", "first", "last"]]
        own = {number: {line: [(first, last)]} for number, line, first, last in linked.itertuples()}
        for pair in table.index.to_numpy()[pairs].tolist():
            one, other = map(self._find, pair)
            if one != other:
                self._unite(one, other, own)
        latest = table["last"].max()
        if self.across is None:
            table = table[table["last"] > latest - 2 * MAX_GAP]
        else:
            table = table[table.line >= table.line.max() - 2]
            self.crossings = [part[part.a.isin(table.index)] for part in [pd.concat(self.crossings)]]
        self.segments, self.gathered = [table], 0
        self.spans = {
            root: {
                line: spans for line, spans in self.spans[root].items() if max(spans)[1] > latest - REMEMBERED
            }
            for root in {self._find(number) for number in table.index} & self.spans.keys()
        }

    def finish(self) -> tuple[Array, Array]:
        """The horizon of each segment, from 1 in order of mean time; and each horizon's energy, from 0."""
        if not self.sums:
            return np.zeros(0, np.int32), np.zeros(1)
        self._join()
        root = np.array(self.root, np.int32)
        while ((higher := root[root]) != root).any():
            root = higher
        group, (count, time, amplitude) = np.unique(root, return_inverse=True)[1], np.hstack(self.sums)
        order = np.argsort(np.bincount(group, time) / np.bincount(group, count), kind="stable")
        numbers = (np.argsort(order) + 1).astype(np.int32)[group]
        return numbers, np.bincount(numbers, count * amplitude.astype(float) ** 2)
