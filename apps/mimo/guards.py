"""The probability that some tones hold junk and the others the channel, and the likeliest guards.

The channel is the Gaussian process of a Wiener fit. An empty tone holds noise, or junk of any power. Guards
are the likely place for those: equally wide at both ends of the band, and together with DC.
"""

import numpy as np
from scipy import ndimage
from scipy.linalg import solve_triangular
from scipy.special import gammaln

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wiener.likelihood import rectangles
from sparsense.recovery.wiener.solve import Wiener

from .junk import run_cost

# Each guard takes up to this share of the band. Wider ones are runs like any other.
WIDEST_GUARD = 0.125
# The chance that a band was saved with its guards; and that DC is empty without them, or in use with them.
SAVED, ODD_DC = 0.3, 0.05
# The power of junk is spread evenly over a range of 40 dB.
JUNK_RANGE = np.log(1e4)
# A tone is predicted from between so many and twice as many before it (Vecchia's approximation).
BLOCK = 64
# So many widths of the guards get a fit of their own, unless they lie this far behind in log probability.
RIVALS, HOPELESS = 4, 6.0


def innovations(tones: Array, values: Array, mask: Array, fit: Wiener) -> Array:
    """The log density of each of the `tones`, given those before it, summed over the rows."""
    step = np.gcd.reduce(tones - tones[0]) or 1
    middle = np.ptp(tones) // step
    by_lag = fit.covariance(step * np.arange(-middle, middle + 1))
    by_lag[middle] += fit.noise
    density = np.zeros(len(tones))
    for rows, columns in rectangles(mask):
        for start in range(0, max(len(columns) - BLOCK, 1), BLOCK):
            block = columns[start : start + 2 * BLOCK]
            factor = np.linalg.cholesky(by_lag[middle + (tones[block, None] - tones[block]) // step])
            white = solve_triangular(factor, values[np.ix_(rows, block)].T, lower=True, check_finite=False)
            cost = 2 * len(rows) * np.log(factor.diagonal().real) + squared(white).sum(axis=1)
            new = slice(BLOCK if start else 0, None)
            density[block[new]] -= cost[new]
    return density


def emptiness(energy: Array, rows: Array, noise: float) -> Array:
    """The log density of tones with that `energy` in so many `rows`, if they hold no channel."""
    quiet = -rows * np.log(noise) - energy / noise
    loud = gammaln(rows) - rows * np.log(np.maximum(energy, rows * noise)) - np.log(JUNK_RANGE)
    return np.logaddexp(quiet, loud) - np.log(2)


class Band:
    """The `tones` that have pilots, counted from the middle of a band of `size`, and their `mask`."""

    def __init__(self, tones: Array, size: int, mask: Array) -> None:
        self.tones, self.mask, self.dc = tones, mask, tones == 0
        distance = np.abs(tones + 0.25)  # an even count of tones has one more below DC
        outwards = np.argsort(distance)
        self.edges = outwards[distance[outwards] > (0.5 - WIDEST_GUARD) * size][::-1]
        # A profile may hold only for tones that are near each other, so a wide band is taken side by side.
        self.chains = [outwards]
        if len(tones) > 2 * BLOCK:
            self.chains = [outwards[tones[outwards] < 0], outwards[tones[outwards] >= 0]]

    def _guard_width(self, junk: Array) -> int:
        return int(np.logical_and.accumulate(junk[self.edges]).sum())

    def _log_prior_of_guards(self) -> Array:
        """For each width, from none."""
        return np.log(np.r_[1 - SAVED, np.full(len(self.edges), SAVED) / len(self.edges)])

    def _log_prior(self, junk: Array) -> float:
        width, others = self._guard_width(junk), junk & ~self.dc
        others[self.edges[:width]] = False
        runs = ndimage.label(others)[1] - others[[0, -1]].sum() / 2
        odd = np.any(junk[self.dc] != (width > 0))
        return float(self._log_prior_of_guards()[width] + odd * np.log(ODD_DC) - runs * run_cost(len(junk)))

    def _densities(self, values: Array, junk: Array, fit: Wiener) -> tuple[Array, Array]:
        """Of each tone: as channel, given those further in that are no `junk`; and as an empty one."""
        channel = np.zeros(len(junk))
        for chain in self.chains:
            if len(order := chain[~junk[chain]]):
                channel[order] = innovations(self.tones[order], values[:, order], self.mask[:, order], fit)
        return channel, emptiness(squared(values * self.mask).sum(axis=0), self.mask.sum(axis=0), fit.noise)

    def log_probability(self, values: Array, junk: Array, fit: Wiener) -> float:
        """Of `junk` and the `values` together, for a `fit` of the other tones."""
        channel, empty = self._densities(values, junk, fit)
        return float(channel.sum() + empty[junk].sum()) + self._log_prior(junk)

    def rivals(self, values: Array, junk: Array, fit: Wiener) -> list[Array]:
        """`junk` with the guards that are likeliest under this `fit`, as far as they are in the running."""
        inner = junk.copy()
        for run in np.logical_and.accumulate(junk), np.logical_and.accumulate(junk[::-1])[::-1]:
            if run[self.edges].sum() == run.sum():  # a longer run is no guard, and stays
                inner &= ~run
        channel, empty = self._densities(values, inner, fit)
        odds = (
            np.r_[0, np.cumsum(np.where(inner, 0, empty - channel)[self.edges])] + self._log_prior_of_guards()
        )
        found = []
        for width in np.argsort(-odds)[:RIVALS]:
            if odds[width] > odds.max() - HOPELESS:
                found.append(inner | (self.dc & (width > 0)))
                found[-1][self.edges[:width]] = True
        return found
