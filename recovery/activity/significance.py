"""The chance that an idle user would score as high.

An atom's statistic is its share of the residual. Over random pilots, the law of that share follows from the
residual alone, whatever the noise and the errors of the model that it holds. A user who is part of the fit is
first taken out of it.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from sparsense.operators.base import energy
from sparsense.operators.checks import Array

from .antennas import common_noise, share_moments
from .fit import QUIETEST, Fit

# The test for several paths expects so many, each at this SNR after the correlation: the edge of detection.
PATHS, EDGE = 3, 6.0
# The two tests mostly fire together: in simulations, either does so at most this many times as often as one.
EITHER = 1.6
# Users who might come under this p-value are looked at without the screening's approximation.
CLOSE_LOOK = 0.1
# Tail probabilities are tabulated down to e^-DEEPEST, and continued as an exponential.
DEEPEST = 25.0

Law = Callable[[Array], Array]


def _continued(levels: Array, nats: Array) -> Law:
    slope = (nats[-1] - nats[-2]) / max(levels[-1] - levels[-2], 1e-300)
    return lambda value: np.interp(value, levels, nats) + slope * np.maximum(value - levels[-1], 0)


def beta_law(variance: float, third: float) -> Law:
    """-ln P(X > value) for the scaled Beta variable X of mean 1 that has these central moments."""
    variance = max(variance, 1e-9)
    lighter = max(2 * variance - third / variance, 1e-6 * variance)  # than a Gamma variable's tail
    total = max(2 * (1 - variance + third / variance) / lighter, 1.0)
    a = total / (1 + variance * (total + 1))
    nats = DEEPEST * np.linspace(0.002, 1, 50) ** 2
    return _continued(special.betainccinv(a, total - a, np.exp(-nats)) * total / a, nats)


def _path_score(nats: Array, cells: int) -> Array:
    share = min(0.5, PATHS / cells)
    return np.logaddexp(np.log1p(-share), np.log(share / (1 + EDGE)) + nats * EDGE / (1 + EDGE))


@lru_cache(maxsize=16)
def _sum_law(cells: int) -> Law:
    """Of the sum of `_path_score` over independent exponential variables, by convolution."""
    edges, bins = np.linspace(0, 40, 20_001), 2048
    mass, values = -np.diff(np.exp(-edges)), _path_score((edges[1:] + edges[:-1]) / 2, cells)
    step = np.ptp(values) / (bins - 2)
    below, beyond = np.divmod((values - values[0]) / step, 1)
    law = sum(np.bincount(below.astype(int) + i, mass * w, bins) for i, w in enumerate((1 - beyond, beyond)))
    total = np.fft.irfft(np.fft.rfft(law, 8 * bins) ** cells)
    nats = -np.log(np.maximum.accumulate(np.cumsum(total[::-1]))[::-1].clip(1e-300, 1))
    index = np.arange(np.count_nonzero(nats < DEEPEST))[::4]
    return _continued(cells * values[0] + step * index, nats[index])


def _alike(fit: Fit, residual: Array) -> float:
    """How many of a user's cells vary together, as they do if the residual lies in part of the band."""
    signatures, user = fit.frame.signatures, np.argmax(fit.frame.signatures.scale > 0, keepdims=True)
    if (cells := signatures.cells) == 1:
        return 1.0
    weighted = signatures.turned(user, signatures.grid[:1]) * energy(residual, 1)[:, None]
    match = signatures.energies(weighted, user)[0, ::2]
    # What white noise shows of this is made up for by the shares' fixed sum.
    return max(
        1.0, float(1 + 2 * (1 - np.arange(1, cells) / cells) @ (match[1:] / match[0] - 1 / len(residual)))
    )


def user_scores(nats: Array, alike: float = 1.0) -> Array:
    """-ln p of each user, from that of its atoms (user, grid).

    It is the better of two tests: for one path at any delay, and for several.
    """
    count, top = nats.shape[1], nats.max(axis=1)
    if count == 1:
        return top
    small = np.exp(-top.clip(1e-12, DEEPEST))
    single = -np.log(-np.expm1(count * np.log1p(-small))) + np.maximum(top - DEEPEST, 0)
    cells = nats[:, ::2]
    best = np.maximum(
        single, _sum_law(cells.shape[1])(_path_score(cells, cells.shape[1]).sum(axis=1)) / alike
    )
    return best - np.log(EITHER - (EITHER - 1) * np.exp(-best))


def scores(fit: Fit) -> Array:
    """-ln p of each user."""
    frame, paths, signatures = fit.frame, fit.paths, fit.frame.signatures
    antennas, common = frame.data.shape[1], common_noise(fit)
    kelly = frame.noise is None and len(common.excess) > 0
    data = frame.received if kelly else frame.data

    def scaled(residual: Array, room: float) -> Array:
        """So that an idle atom sees a unit of energy. Common noise is whitened as in Kelly's test."""
        if frame.noise is not None:
            return residual / np.sqrt(antennas * max(frame.noise, fit.measured_noise))
        if kelly:
            loaded = residual.conj().T @ residual + 2 * antennas * common.level * np.eye(antennas)
            residual = np.linalg.solve(np.linalg.cholesky(loaded), residual.conj().T).conj().T
            return residual * np.sqrt(room / energy(residual))
        return residual * np.sqrt(room / max(energy(residual), 10 * QUIETEST * antennas * room))

    residual = fit.filtered(data)
    unit = scaled(residual, fit.room)
    law = (
        beta_law(*share_moments(fit, unit))
        if frame.noise is None
        else beta_law(1 / antennas, 2 / antennas**2)
    )
    seen, own = fit.screen(unit, 0.15)
    found = user_scores(law(seen / own), alike := _alike(fit, unit))
    close = np.union1d(np.flatnonzero(found > -np.log(CLOSE_LOOK)), fit.users)
    own[close] = fit.own(close)
    for user in fit.users:
        mine, one = np.flatnonzero(paths.user == user), np.array([user])
        factor = np.linalg.inv(np.linalg.cholesky(fit.inverse[np.ix_(mine, mine)]))
        freed = paths.atoms @ fit.inverse[:, mine] @ factor.conj().T  # inverse(Sigma) gains its outer product
        without = scaled(residual + freed @ (freed.conj().T @ data), fit.room + energy(freed))
        seen[user] = signatures.energies(without, one)
        own[user] += signatures.energies(freed, one)[0]
    found[close] = user_scores(law(seen[close] / own[close]), alike)
    return found
