"""Faults: steep lines along which most reflectors end and others begin.

As for a fault likelihood, lines of all slopes are scanned, but over the ends of picked segments in place of
semblance.
"""

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array

from ..runtime import inline, kernel

# A fault is straight for so many periods up and down, and leans by up to one trace in each.
LENGTH = 16


@inline
def _add(sums: Array, row: Array, shift: int, sign: float) -> None:
    moved = sums[shift : shift + len(row)]
    for pair in range(len(row)):
        moved[pair] += np.float32(sign) * row[pair]


@kernel
def _scan(ends: Array, starts: Array) -> Array:
    """The most that ends, and also starts, along any line through each (period, pair)."""
    periods, pairs = ends.shape
    best = np.zeros(ends.shape, np.float32)
    for lean in range(-LENGTH, LENGTH + 1):
        shifts = np.arange(periods) * lean // LENGTH
        shifts -= shifts.min()
        ended, started = np.zeros(pairs + periods, np.float32), np.zeros(pairs + periods, np.float32)
        for row in range(-LENGTH, periods):
            for edge, sign in ((row + LENGTH, 1.0), (row - LENGTH - 1, -1.0)):
                if 0 <= edge < periods:
                    _add(ended, ends[edge], shifts[edge], sign)
                    _add(started, starts[edge], shifts[edge], sign)
            if row >= 0:
                here, before, after = best[row], ended[shifts[row] :], started[shifts[row] :]
                for pair in range(pairs):
                    here[pair] = max(here[pair], min(before[pair], after[pair]))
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
