"""Which readings are rain: non-negative SSR with showers as atoms (Bossmann et al., IV-C3).

C is zero between showers that a rain area can join: at neighbouring stations, and along the rain's
motion. As in the default SSR solver it is applied locally. A shower pays a price for each step, less a
discount for the showers that it is joined with, and solving for one side at a time is a lasso.
"""

from typing import Any

import numpy as np

from sparsense.operators import Convolution
from sparsense.operators.checks import Array
from sparsense.operators.notices import held
from sparsense.recovery import ssr
from sparsense.recovery.runtime import spans

from .motion import Flow
from .network import Network

# Showers last from one step to this many. The paper starts at two, but a fast cell passes in one.
LONGEST = 6
# The price of a step of rain, where a reading counts 1. It falls to nothing where this share of the
# joined showers are active.
PRICE, SUPPORT = 0.9, 0.3
# That price holds where this share of dry readings show rain. Until the data say, the second is assumed.
OFTEN_FALSE, USUAL_FALSE = 0.05, 0.01
# The lasso's own weight, which favours one long shower over several short ones.
SPARSITY = 0.05
# The steps before and after count this much beside the same step.
ADJACENT = 0.2
# In them, the station on the rain's path counts as so many of its neighbours.
ON_THE_PATH = 3
BLOCK_ENTRIES = 1 << 21


def support(network: Network, rain: Array, known: Array, flow: Flow | None = None) -> Array:
    """The share of rain among the `known` readings that are joined to each one.

    Those are its neighbours, and in the steps before and after the stations from and to which the `flow`
    carries the rain, with theirs.
    """
    both = np.array([rain & known, known], np.float32)
    now = np.zeros_like(both)
    for others, near in zip(network.neighbours.T, network.near.T, strict=True):
        now += both[:, others] * near[:, None]
    around = ADJACENT * (now + ON_THE_PATH * both)
    for lag, here, there in ((-1, np.s_[1:], np.s_[:-1]), (1, np.s_[:-1], np.s_[1:])):
        joined = around[:, :, there].copy()
        if flow is not None:
            station, step = np.nonzero(flow.region[:, here] >= 0)
            shift = network.in_space(station, flow.at(station, step + (lag < 0)))
            distance, reached = network.tree.query(network.points[station] + lag * shift)
            joined[:, station, step] = around[:, reached, step + (lag > 0)] * (
                distance <= network.reach[reached]
            )
        now[:, :, here] += joined
    return now[0] / np.maximum(now[1], 1e-9)


def false_rate(wet: Array, known: Array, supported: Array) -> float:
    """How often a gauge reads rain when all that is joined to it is dry."""
    alone = known & (supported == 0)
    return (np.count_nonzero(wet & alone) + 1) / (np.count_nonzero(alone) + 1 / USUAL_FALSE)


def find_rain(signal: Array, supported: Array, false: float) -> Array:
    """Where showers explain `signal` (station, time), in which NaN is unknown and about 1 is rain.

    The share `false` of dry readings show rain. The rarer that is, the more a wet reading says.
    """
    price = PRICE * min(1, np.log(OFTEN_FALSE) / np.log(false))
    known, steps = ~np.isnan(signal), signal.shape[1]
    A, rain = Convolution(np.tri(LONGEST), steps, origin=0), np.zeros(signal.shape, bool)
    # An unknown reading says nothing, so there the neighbours alone speak, and softly.
    target = np.where(known, signal - price * np.maximum(0, 1 - supported / SUPPORT), 1.3 * supported)
    noise = np.where(known, 1.0, 2.0)
    options: dict[str, Any] = {"threshold": SPARSITY, "nonnegative": True, "max_iterations": 12}
    for rows in spans(len(signal), max(1, BLOCK_ENTRIES // (LONGEST * steps))):
        with held():  # cut short on purpose: only wet or dry is taken from it
            showers = ssr(A, target[rows].T, method="lasso", noise=noise[rows].T, **options).x
        rain[rows] = A.matmat(showers).T > 0.5
    return rain
