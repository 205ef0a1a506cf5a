"""Horizons: events cut where they jump, and joined across gaps and from line to line where they run on.

Picks arrive a piece at a time. Of the earlier ones, only a few numbers for each segment are kept.
"""

from array import array
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from sparsense.operators.checks import Array

from .faults import fault_zones

# In periods: a jump that is a fault, and the steepest step from one line to the next.
THROW, ACROSS = 0.12, 0.5
# Chance gives a step of so many deviations, in time and amplitude together, once in a hundred picks.
UNUSUAL = 3.0
# The traces that a horizon may miss, and the picks at a segment's end that give its course.
MAX_GAP, COURSE = 16, 6
# The lines of a cube that it may miss.
MISSED_LINES = 2
# Joined segments differ in amplitude by at most this factor.
UNLIKE = 2.5
# Segments are joined, and all but the latest forgotten, whenever so many have gathered.
BATCH = 100_000
# Horizons are kept apart by the picks that they both have among at least so many of the latest traces.
REMEMBERED = 20_000

# By line: the first and last traces of segments, and whether each ends at a fault.
Spans = dict[int, list[tuple[int, int, bool]]]


class Picks(NamedTuple):
    trace: Array
    sample: Array
    time: Array  # in samples
    amplitude: Array
    segment: Array  # from 0; the picks of each are together, in the order of their traces
    fault_before: Array  # whether the reflectors around show a fault towards the trace before
    fault_after: Array


def _steps(values: Array, same: Array) -> Array:
    """Between consecutive `values`, the step of their means over a few picks of the `same` segment.

    It is in deviations, as the median of such steps gives them.
    """
    segment, places = np.r_[0, np.cumsum(~same)], np.arange(1, len(values))
    edges, sums = np.flatnonzero(np.r_[True, ~same, True]), np.r_[0, np.cumsum(values)]
    before = np.minimum(places - edges[segment[:-1]], COURSE // 2)
    after = np.minimum(edges[segment[1:] + 1] - places, COURSE // 2)
    steps = (sums[places + after] - sums[places]) / after - (sums[places] - sums[places - before]) / before
    steps /= np.sqrt(1 / before + 1 / after)
    return steps / (np.median(np.abs(steps[same])) / 0.6745 + 1e-9)


def pick(event: Array, reflectivity: Array, shift: Array, line: Array, period: float) -> Picks:
    """The spikes of some traces, with their events cut into segments where they jump.

    Where the reflectors around show a fault, any step in time or amplitude beyond the scatter is a jump.
    """
    trace, sample = np.divmod(np.flatnonzero(event != 0), event.shape[1])
    order = np.argsort(event[trace, sample], kind="stable")
    trace, sample = trace[order], sample[order]
    time, amplitude = sample + shift[trace, sample].astype(float), reflectivity[trace, sample]
    size = np.abs(amplitude) / np.abs(amplitude).max(initial=0) + 1e-30
    same, gap = np.diff(event[trace, sample]) == 0, np.maximum(np.diff(trace), 1)
    slope = np.where(same, np.diff(time) / gap, 0)
    step = (slope - ndimage.median_filter(slope, 5, mode="mirror")) * gap
    same &= np.abs(step) <= max(THROW * period, 1)
    after = before = np.zeros(len(trace), bool)
    if same.any():
        depth = (sample / period).astype(int)
        score = np.hypot(_steps(np.r_[0, np.cumsum(step * same)], same), _steps(np.log(size), same)) * same
        unusual = (score > UNUSUAL) & (score == ndimage.maximum_filter1d(score, COURSE - 1))
        zones = fault_zones(trace, depth, size, np.append(~same | unusual, True), line)
        after, before = zones[depth, trace], zones[depth, trace - 1]
        same &= ~(unusual & (after[:-1] | before[1:]))
    segment = np.r_[0, np.cumsum(~same)][: len(trace)]
    signed = np.abs(amplitude) if np.iscomplexobj(amplitude) else amplitude
    return Picks(trace, sample, time, signed, segment, before, after)


def _course(picks: Picks, distance: Array) -> tuple[Array, Array]:
    """The time and slope at the end of each segment, from which its picks have the `distance` in traces."""
    near = np.abs(distance) < COURSE
    segment, x, y = picks.segment[near], distance[near], picks.time[near]
    n, sx, sy, sxx, sxy = (np.bincount(segment, weights) for weights in (None, x, y, x * x, x * y))
    slope = (sxy - sx * sy / n) / (sxx - sx**2 / n + 0.5)
    return (sy - slope * sx) / n, slope


def _nearest(keys: Array, order: Array, wanted: Array) -> Array:
    """The index of the nearest of `keys` to each of the `wanted`. `order` sorts the keys."""
    rising = keys[order]
    return order[np.searchsorted((rising[1:] + rising[:-1]) / 2, wanted)]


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
        table["fault_before"] = picks.fault_before[np.cumsum(count) - count]
        table["fault_after"] = picks.fault_after[np.cumsum(count) - 1]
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
        """Count the picks that each segment has beside a segment of the latest line that has any there."""
        assert self.across is not None
        trace, time, amplitude, segment = known = np.hstack([self.last, new])
        line, width = self.line[trace.astype(int)], np.ptp(self.across) + 1
        key = (2 * (line * width + self.across[trace.astype(int)]) + (amplitude > 0)) * self.stride + time
        own, order = np.arange(self.last.shape[1], len(key)), np.argsort(key)
        for apart in range(1, MISSED_LINES + 2):
            wanted = key[own] - 2 * apart * width * self.stride
            other = _nearest(key, order, wanted)
            near = np.abs(key[other] - wanted) <= ACROSS * self.period
            near &= _alike(amplitude[own], amplitude[other])
            pairs = pd.DataFrame({"a": segment[other], "b": segment[own], "step": time[own] - time[other]})
            steps = pairs[near].groupby(["a", "b"]).step.agg(["size", "mean"])
            self.crossings.append(steps.reset_index().assign(apart=apart))
            own = own[~near]
        self.last = known[:, line >= line.max() - MISSED_LINES - 1]

    def _across_gaps(self, table: pd.DataFrame) -> Array:
        """Pairs of segments in one line, with their weight: (pair, 3)."""
        left = table[~table.fault_after]
        rows = np.flatnonzero(~table.fault_after)
        links = []
        last, end, slope, amplitude = left[["last", "end", "end_slope", "amplitude"]].to_numpy().T
        right = {name: column.to_numpy() for name, column in table.items()}
        keys = (2 * right["first"] + (right["amplitude"] > 0)) * self.stride + right["start"]
        order = np.argsort(keys)
        for gap in range(1, MAX_GAP + 2):
            wanted = (2 * (last + gap) + (amplitude > 0)) * self.stride + end + slope * gap
            to = _nearest(keys, order, wanted)
            miss = np.abs(end + (slope + right["start_slope"][to]) * gap / 2 - right["start"][to])
            near = (right["first"][to] == last + gap) & (miss < self.tolerance) & ~right["fault_before"][to]
            one, to = rows[near], to[near]
            shorter = np.minimum(right["count"][one], right["count"][to])
            good = (right["line"][one] == right["line"][to]) & (2 * shorter >= gap)
            good &= _alike(amplitude[near], right["amplitude"][to])
            links.append(np.c_[one, to, np.minimum(shorter, MAX_GAP) / gap**0.5][good])
        return np.concatenate(links)

    def _across_lines(self, table: pd.DataFrame) -> Array:
        """Pairs in different lines. A step that neither line beyond them repeats is a fault."""
        if not self.crossings:
            return np.zeros((0, 3))
        crossings = pd.concat(self.crossings).sort_values("size", kind="stable")
        _, _, votes, step, apart = crossings.to_numpy(float).T
        a, b = (np.searchsorted(table.index, crossings[name]) for name in "ab")
        count = table["count"].to_numpy()
        before, after = np.full((2, len(table)), np.nan)
        before[b] = after[a] = step / apart  # the pair with the most votes is written last
        misses = np.abs([step, step - apart * before[a], step - apart * after[b]])
        good = (misses < self.tolerance).any(axis=0) | np.isnan(misses[1:]).all(axis=0)
        return np.c_[a, b, votes / apart][good & (3 * votes >= np.minimum(count[a], count[b]))]

    def _find(self, segment: int) -> int:
        root = self.root
        while root[segment] != segment:
            root[segment] = root[root[segment]]
            segment = root[segment]
        return segment

    def _unite(self, one: int, other: int, weight: float, own: dict[int, Spans]) -> None:
        """Join two horizons, unless both have a pick in some trace. `own` has single segments' spans.

        Nor are they joined if they face each other across a fault in more lines than the link's `weight`.
        """
        spans_of = {root: self.spans.get(root) or own.get(root, {}) for root in (one, other)}
        gone, kept = sorted(spans_of, key=lambda root: len(spans_of[root]))
        small, large = spans_of[gone], spans_of[kept]
        for line, spans in small.items():
            for (a, b, faulted), (c, d, other_faulted) in product(spans, large.get(line, ())):
                weight -= (faulted and b + 1 == c) or (other_faulted and d + 1 == a)
                if (a <= d and c <= b) or weight < 0:
                    return
        for line, spans in small.items():
            large.setdefault(line, []).extend(spans)
        self.root[gone], self.spans[kept] = kept, large
        self.spans.pop(gone, None)

    def _join(self) -> None:
        """Join the segments in hand, surest first, and keep those that later ones can reach."""
        table = pd.concat(self.segments)
        links = np.concatenate([self._across_gaps(table), self._across_lines(table)])
        links = links[np.argsort(-links[:, 2], kind="stable")]
        pairs = links[:, :2].astype(int)
        linked = table.iloc[np.unique(pairs)][["line", "first", "last", "fault_after"]]
        own = {row[0]: {row[1]: [row[2:]]} for row in linked.itertuples(name=None)}
        for pair, weight in zip(table.index.to_numpy()[pairs].tolist(), links[:, 2].tolist(), strict=True):
            one, other = map(self._find, pair)
            if one != other:
                self._unite(one, other, weight, own)
        latest = table["last"].max()
        if self.across is None:
            table = table[table["last"] > latest - 2 * MAX_GAP]
        else:
            table = table[table.line >= table.line.max() - MISSED_LINES - 2]
            self.crossings = [part[part.a.isin(table.index)] for part in [pd.concat(self.crossings)]]
        self.segments, self.gathered = [table], 0
        self.spans = {
            root: {
                line: spans for line, spans in self.spans[root].items() if max(spans)[1] > latest - REMEMBERED
            }
            for root in {self._find(number) for number in table.index} & self.spans.keys()
        }

    def finish(self) -> tuple[Array, Array]:
        """The horizon of each segment, from 1 in order of mean time; and each one's summed size, from 0."""
        if not self.sums:
            return np.zeros(0, np.int32), np.zeros(1)
        self._join()
        root = np.array(self.root, np.int32)
        while ((higher := root[root]) != root).any():
            root = higher
        group, (count, time, amplitude) = np.unique(root, return_inverse=True)[1], np.hstack(self.sums)
        order = np.argsort(np.bincount(group, time) / np.bincount(group, count), kind="stable")
        numbers = (np.argsort(order) + 1).astype(np.int32)[group]
        return numbers, np.bincount(numbers, count * np.abs(amplitude))
