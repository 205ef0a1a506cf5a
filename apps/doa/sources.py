"""A source in a recording, and the union of two lists of them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from sparsense.operators.checks import Array

# How a source was found.
ONSETS, STEADY, LINES, PLANE_WAVES = "sparse votes", "joint fit", "spectral lines", "plane waves"


class Source(NamedTuple):
    parameters: Array
    covariance: Array  # of the parameters
    halves: Array  # (2, parameter): how far the halves of the band, and of the time, differ
    margin: float  # its evidence over what is needed
    method: str

    @property
    def point(self) -> Array:
        return self.parameters[:-1]


def _distances(first: list[Source], second: list[Source]) -> Array:
    apart = [[np.linalg.norm(one.point - other.point) for other in second] for one in first]
    return np.reshape(apart, (len(first), len(second)))


def merged(first: list[Source], second: list[Source], cell: float) -> list[Source]:
    """The sources of the reading that resolves more, and those of the other that lie a beam from them.

    Where both find the same ones, each is taken from the reading with the smaller error.
    """
    more, fewer = (first, second) if len(first) >= len(second) else (second, first)
    apart, found = _distances(more, fewer), list(more)
    for row, column in zip(*linear_sum_assignment(apart), strict=True):
        pair = more[row], fewer[column]
        if apart[row, column] < cell:
            best = (
                min(pair, key=lambda one: np.trace(one.covariance[:-1, :-1]))
                if len(more) == len(fewer)
                else pair[0]
            )
            found[row] = best._replace(margin=max(one.margin for one in pair))
    return found + [one for one, gaps in zip(fewer, apart.T, strict=True) if gaps.min() > 2 * cell]
