"""A large section cut into pieces of traces, and their results joined again.

The cuts depend on the section alone, so the answer is the same wherever the pieces are solved.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

# Samples in a piece. A section of up to twice as many is solved whole.
PIECE_SAMPLES = 1 << 20
# Traces beyond a cut through a line that are solved too, and then dropped.
OVERLAP = 32
# The wavelet comes from so many runs of so many traces, spread evenly over the section.
RUNS, RUN = 8, 16

Fields = dict[str, Array]  # each with a row for each trace


class Piece(NamedTuple):
    read: slice
    keep: slice


def _budget(samples: int) -> int:
    return max(4 * OVERLAP, PIECE_SAMPLES // samples)


def is_large(traces: int, samples: int) -> bool:
    return traces > 2 * _budget(samples)


def cut(line: Array, samples: int) -> list[Piece]:
    """Cut between lines where that is possible. `line` numbers the line of each trace."""
    count, budget = len(line), _budget(samples)
    if not is_large(count, samples):
        return [Piece(slice(0, count), slice(0, count))]
    ends, edges = np.flatnonzero(np.diff(line, prepend=-1, append=-1)), [0]
    while count - edges[-1] > 1.25 * budget:
        end = int(ends[np.searchsorted(ends, edges[-1] + 1.25 * budget, "right") - 1])
        edges.append(end if end - edges[-1] > budget // 2 else edges[-1] + budget)
    edges.append(count)
    margins = np.where(np.isin(edges, ends), 0, OVERLAP).tolist()
    return [
        Piece(
            slice(edges[i] - margins[i], min(count, edges[i + 1] + margins[i + 1])), slice(*edges[i : i + 2])
        )
        for i in range(len(edges) - 1)
    ]


def sample_runs(traces: int) -> list[slice]:
    """The traces that stand for the whole section."""
    if traces <= RUNS * RUN:
        return [slice(0, traces)]
    return [slice(first, first + RUN) for first in np.linspace(0, traces - RUN, RUNS).astype(int).tolist()]


def join(pieces: Iterable[Piece], solved: Iterable[Fields]) -> Iterator[Fields]:
    """Drop the overlaps, and number the events through. One that crosses a cut keeps its number."""
    count, tail = 0, np.zeros((0, 0), np.int32)
    for piece, fields in zip(pieces, solved, strict=True):
        lead = piece.keep.start - piece.read.start
        kept = {name: values[lead : piece.keep.stop - piece.read.start] for name, values in fields.items()}
        number = np.zeros(fields["event"].max() + 1, np.int32)
        if lead:  # both pieces have solved these traces: events with the most spikes in common are one
            new, old = fields["event"][lead // 2 : lead], tail[lead // 2 - lead :]
            both = (new > 0) & (old > 0)
            pairs, votes = np.unique(np.c_[new[both], old[both]], axis=0, return_counts=True)
            for own, earlier in pairs[np.argsort(-votes, kind="stable")]:
                if not number[own] and earlier not in number:
                    number[own] = earlier
        fresh = np.flatnonzero(
            (np.bincount(kept["event"].ravel(), minlength=len(number)) > 0) & (number == 0)
        )
        fresh = fresh[fresh > 0]
        number[fresh], count = count + 1 + np.arange(len(fresh)), count + len(fresh)
        tail = kept["event"] = number[kept["event"]]
        yield kept
