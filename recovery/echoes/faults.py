"""Faults: steep lines along which most reflectors end and others begin.

As for a fault likelihood, lines of all slopes are scanned, but over the ends of picked segments in place of
semblance.
"""

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array

from ..runtime import leaf

# A fault is straight for so many periods up and down, and leans by up to one trace in each.
LENGTH = 16


@leaf
def _raise_to_lines(ends: Array, starts: Array, shifts: Array, sums: Array, best: Array) -> None:
    """For the lines of one lean, which `shifts` straightens. `sums` of both kinds begin at zero."""
    periods, pairs = ends.shape
    for row in range(-LENGTH, periods):
        for edge, sign in ((row + LENGTH, 1.0), (row - LENGTH - 1, -1.0)):
            if 0 <= edge < periods:
                shift = np.uint64(shifts[edge])
                for pair in range(np.uint64(pairs)):
                    sums[0, shift + pair] += np.float32(sign) * ends[edge, pair]
                    sums[1, shift + pair] += np.float32(sign) * starts[edge, pair]
        if row >= 0:
            shift = np.uint64(shifts[row])
            for pair in range(np.uint64(pairs)):
                best[row, pair] = max(best[row, pair], min(sums[0, shift + pair], sums[1, shift + pair]))


def _scan(ends: Array, starts: Array) -> Array:
    """The most that ends, and also starts, along any line through each (period, pair)."""
    best = np.zeros(ends.shape, np.float32)
    for lean in range(-LENGTH, LENGTH + 1):
        shifts = np.arange(len(ends)) * lean // LENGTH
        _raise_to_lines(ends, starts, shifts - shifts.min(), np.zeros((2, sum(ends.shape)), np.float32), best)
    return best


def fault_zones(trace: Array, depth: Array, weight: Array, last: Array, line: Array) -> Array:
    """(period, trace): where over half the reflectors around break off before the next trace.

    The picks have a `depth` in whole periods, and come segment by segment; `last` marks the end of each.
    """
    shape = depth.max() + 1, len(line)

    def gathered(chosen: Array | slice) -> Array:
        cells = depth[chosen] * shape[1] + trace[chosen]
        return np.bincount(cells, weight[chosen], np.prod(shape)).reshape(shape).astype(np.float32)

    inside = np.append(np.diff(line) == 0, False)
    ends, starts = gathered(last) * inside, np.roll(gathered(np.roll(last, 1)), -1, axis=1) * inside
    # One reflector that breaks off makes no fault, so the strongest is not counted.
    strongest = ndimage.maximum_filter(np.maximum(ends, starts), (2 * LENGTH + 1, 3))
    total = ndimage.convolve1d(gathered(slice(None)), np.ones(2 * LENGTH + 1), axis=0, mode="constant")
    # Lines are two traces wide, since a fault passes between the traces anywhere.
    wide = (np.pad(x, ((0, 0), (1, 0))) + np.pad(x, ((0, 0), (0, 1))) for x in (ends, starts))
    along = _scan(*wide)
    return 2 * (np.maximum(along[:, 1:], along[:, :-1]) - strongest) > total
