"""Which readings are rain: non-negative SSR with showers as atoms (Bossmann et al., IV-C3).

C is zero between showers that a rain area can join: at neighbouring stations, and within the maximum
speed. As in the default SSR solver it is applied locally. A shower pays a price for each step, less a
discount for the showers that it is joined with, and solving for one side at a time is a lasso.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsense.operators import Convolution
from sparsense.operators.checks import Array
from sparsense.operators.notices import held
from sparsense.recovery import ssr
from sparsense.recovery.runtime import spans

from .network import Network

# Showers last from one step to this many. The paper starts at two, but a fast cell passes in one.
LONGEST = 6
# The price of a step of rain, where a reading counts 1. It falls to nothing where this share of the
# joined showers are active.
PRICE, SUPPORT = 0.9, 0.3
# The lasso's own weight, which favours one long shower over several short ones.
SPARSITY = 0.05
# The steps before and after count this much beside the same step.
ADJACENT = 0.2
ROUNDS = 2
BLOCK_ENTRIES = 1 << 21


def _support(network: Network, rain: Array, known: Array, travel: float) -> Array:
    """The share of rain among the `known` readings joined to each one. `travel` is metres in a step."""
    now, around = np.zeros((2, 2, *rain.shape), np.float32)
    both = np.array([rain * known, known], np.float32)
    for others, near, distance in zip(network.neighbours.T, network.near.T, network.distance.T, strict=True):
        theirs = both[:, others]
        now += theirs * near[:, None]
        around += theirs * (near & (distance <= travel))[:, None]
    around += 3 * both  # a station's own past and future are always within reach
    now[:, :, 1:] += ADJACENT * around[:, :, :-1]
    now[:, :, :-1] += ADJACENT * around[:, :, 1:]
    return now[0] / np.maximum(now[1], 1e-9)


def find_rain(network: Network, signal: Array, travel: float, progress: Callable[[float], None]) -> Array:
    """Where showers explain `signal` (station, time), in which NaN is unknown and about 1 is rain."""
    known, steps = ~np.isnan(signal), signal.shape[1]
    A = Convolution(np.tri(LONGEST), steps, origin=0)
    rain, blocks = signal > 0, spans(len(signal), max(1, BLOCK_ENTRIES // (LONGEST * steps)))
    for turn in range(ROUNDS):
        support = _support(network, rain, known, travel)
        # An unknown reading says nothing, so there the neighbours alone speak, and softly.
        target = np.where(known, signal - PRICE * np.maximum(0, 1 - support / SUPPORT), 1.3 * support)
        noise = np.where(known, 1.0, 2.0)
        for number, rows in enumerate(blocks):
            options: dict[str, Any] = {"threshold": SPARSITY, "nonnegative": True, "max_iterations": 12}
            with held():  # cut short on purpose: only wet or dry is taken from it
                showers = ssr(A, target[rows].T, method="lasso", noise=noise[rows].T, **options).x
            rain[rows] = A.matmat(showers).T > 0.5
            progress((turn + (number + 1) / len(blocks)) / ROUNDS)
    return rain
