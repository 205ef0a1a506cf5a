"""Plain loops for kernels. Numba takes a second or more to compile each of NumPy's own forms of these."""

import numpy as np

from sparsense.operators.checks import Array

from .runtime import inner


@inner
def argmax(values: Array) -> int:
    best = 0
    for i in range(len(values)):
        if values[i] > values[best]:
            best = i
    return best


@inner
def argmin(values: Array) -> int:
    best = 0
    for i in range(len(values)):
        if values[i] < values[best]:
            best = i
    return best


@inner
def any_set(flags: Array, first: int, stop: int) -> bool:
    """Whether one is, in the part of that range which lies inside."""
    found = False
    for i in range(max(first, 0), min(stop, len(flags))):
        found |= flags[i]
    return found


@inner
def nth_largest(values: Array, rank: int) -> float:
    """Counted from 1, for a small `rank`."""
    ceiling, above = np.inf, 0
    while above < rank:
        top, ties = -np.inf, 0
        for i in range(len(values)):
            if top <= values[i] < ceiling:
                ties = ties + 1 if values[i] == top else 1
                top = values[i]
        if not ties:
            return -np.inf
        ceiling, above = top, above + ties
    return ceiling


@inner
def copy_into(target: Array, values: Array) -> None:
    """``target[:len(values)] = values``, whose error message alone takes three seconds to compile."""
    for i in range(len(values)):
        target[i] = values[i]
