"""A mixture of complex angular central Gaussians (Ito, Araki and Nakatani), whose atoms have parameters.

A cell is a unit vector that holds white noise, or one atom in it at one of a few signal-to-noise ratios.
An atom gains only from the cells that it dominates, so what merely accompanies another one gains little.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from .atoms import Allowed, Atoms, Shortlist, anywhere
from .kernels import mixture_step

# An atom's power over the noise's along it. Whether the lowest is 3 or 8 hardly matters.
RATIOS = np.array([4, 25, 200, 1e4])
# A new atom is tried with this share of the cells and this ratio, on at most so many cells times atoms.
NEW_SHARE, TRIED, SEARCHED = 0.15, np.float32(10), 400_000
# Rounds of voting, and the mean number of cells in a stretch of time.
ROUNDS, STRETCH = 6, 200
# Expectation-maximisation falls short of the optimum, so its steps are lengthened.
OVERRELAXATION, STEPS = 1.6, 5


def log_ratio(match: Array, rows: Array, ratio: Any) -> Array:
    """Of the likelihoods of a unit vector y with and without an atom a, where `match` is ``|a^H y|^2``."""
    left = np.log(1 - np.minimum(match, 1) * (ratio / (1 + ratio)))
    return np.minimum(-rows * left - np.log1p(ratio), 70)  # higher ones overflow single precision


class MixtureFit(NamedTuple):
    parameters: Array
    weights: Array  # (atom, ratio), among the cells that hold an atom
    activity: Array  # (frequency,): the share of the cells that do
    likelihood: Array  # (frequency, cell), over that of noise alone
    scores: Array  # (atom, parameter, frequency, cell): the gradients of its logarithm
    evidence: Array  # (frequency,): the sum of its logarithm


class Mixture:
    """Whitened `cells` (frequency, cell, row) in so many `rows` (frequency,), at `times` from 0 to 1."""

    def __init__(self, atoms: Atoms, cells: Array, rows: Array, times: Array) -> None:
        length = np.sqrt(np.vecdot(cells, cells).real)
        self.atoms = atoms
        self.cells = cells * (1 / np.maximum(length, 1e-30))[..., None]
        self.parts = np.stack([self.cells.real.mT, self.cells.imag.mT], axis=1).copy()
        self.heard = length > 0
        self.rows = rows
        self.times = times
        self._tried: tuple[Shortlist, Array, Array] | None = None

    def nothing(self, size: int) -> MixtureFit:
        shape, none = self.heard.shape, np.zeros(len(self.heard))
        return MixtureFit(
            np.zeros((0, size)), np.zeros((0, len(RATIOS))), none + 0.5, np.ones(shape), none, none
        )

    def _searched(self, shortlist: Shortlist) -> tuple[slice, slice]:
        size = len(shortlist.atoms) * self.times.shape[1] * len(shortlist.parameters)
        return shortlist.frequencies, slice(None, None, -(-size // SEARCHED))

    def _matches(self, shortlist: Shortlist) -> tuple[Array, Array]:
        """``|a^H y|^2`` (frequency, cell, atom), and the odds that it gives a new atom."""
        if self._tried is None or self._tried[0] is not shortlist:
            match = squared(self.cells[self._searched(shortlist)].conj() @ shortlist.atoms)
            odds = np.exp(log_ratio(match, self.rows[shortlist.frequencies, None, None], TRIED))
            self._tried = shortlist, match, odds * np.float32(NEW_SHARE / (1 - NEW_SHARE))
        return self._tried[1:]

    def _unexplained(self, fit: MixtureFit, some: slice) -> Array:
        """The covariance of the cells that `fit` leaves to the noise, less its mean eigenvalue."""
        weight, cells = (
            (self.heard / np.maximum(fit.likelihood, 1))[some].astype(np.float32),
            self.cells[some],
        )
        mean = weight.sum(axis=1) / self.rows[some]
        return (cells.mT * weight[:, None]) @ cells.conj() - mean[:, None, None] * np.eye(
            cells.shape[2], dtype="f"
        )

    def started(self, fit: MixtureFit, atom: Array) -> MixtureFit:
        """`fit` with one more atom, as a start for `refined`."""
        weights = np.vstack([fit.weights, np.full(len(RATIOS), 2 * NEW_SHARE / len(RATIOS))])
        return fit._replace(parameters=np.vstack([fit.parameters, atom]), weights=weights / weights.sum())

    def extended(self, fit: MixtureFit, allowed: Allowed = anywhere) -> MixtureFit:
        """The fit with one more atom."""
        shortlist = self.atoms.shortlist(partial(self._unexplained, fit), allowed)
        before = (1 / fit.likelihood[self._searched(shortlist)].clip(0.5, 1e35)).astype(np.float32)
        gains = self._matches(shortlist)[1] * before[..., None]
        gains += 1
        best = np.argmax(np.log(gains, out=gains).sum(axis=(0, 1)) * allowed(shortlist.parameters))
        return self.refined(self.started(fit, shortlist.parameters[best]))

    def without(self, fit: MixtureFit, atom: int) -> MixtureFit:
        weights = np.delete(fit.weights, atom, axis=0)
        parameters = np.delete(fit.parameters, atom, axis=0)
        return self.refined(fit._replace(parameters=parameters, weights=weights / weights.sum()))

    def refined(self, fit: MixtureFit, steps: int = STEPS) -> MixtureFit:
        parameters, weights, activity = fit[:3]
        rows, heard = self.rows.astype(np.int64), self.heard.sum(axis=1)
        for step in range(steps):
            waves = self.atoms.at(parameters)[0]
            likelihood, scores, counts, information = mixture_step(
                self.parts, self.heard, rows, waves, RATIOS, weights, activity
            )
            weights = (counts.sum(axis=0) + 0.1) / (counts.sum() + 0.1 * weights.size)
            activity = (counts.sum(axis=(1, 2)) + 1) / (heard + 2)
            if step < steps - 1:
                information = information.reshape(parameters.size, -1) / OVERRELAXATION
                parameters = self.atoms.step(parameters, scores.sum(axis=(2, 3)), information)
        return MixtureFit(parameters, weights, activity, likelihood, scores, np.log(likelihood).sum(axis=1))

    def alone(self, before: MixtureFit, after: MixtureFit) -> float:
        """The evidence that a new atom gains in stretches of time that the others leave unexplained."""
        stretch = (self.times.ravel() * max(2, self.times.size // STRETCH)).astype(int)
        old, new = (np.bincount(stretch, np.log(fit.likelihood).ravel()) for fit in (before, after))
        return float(np.sum((new - old)[new > 4 * old.clip(0) + 10]))

    def influence(self, fit: MixtureFit) -> Array:
        """See `atoms.scatter`. The information is the outer product of the cells' scores."""
        flat = fit.scores.reshape(fit.parameters.size, -1).astype(float)
        halves = np.stack([self.times < 0.5, self.times >= 0.5], axis=1) @ flat.T.reshape(
            *self.times.shape, -1
        )
        shifts = halves @ np.linalg.inv(flat @ flat.T + self.atoms.precision(len(fit.parameters)))
        return shifts.reshape(len(shifts), 2, *fit.parameters.shape)

    def votes(self, shortlist: Shortlist) -> Array:
        """The share of the cells that belongs to each atom of a grid, if each may as well be noise.

        A few rounds of expectation-maximisation give a cell with aliases to the atom that others vote for.
        """
        rows = self.rows[shortlist.frequencies, None, None]
        odds = np.exp(log_ratio(self._matches(shortlist)[0], rows, np.float32(RATIOS[1])))
        odds = odds.reshape(-1, odds.shape[2])
        shares = np.full(odds.shape[1], 1 / odds.shape[1], np.float32)
        for _ in range(ROUNDS):
            shares *= 1 / (odds @ shares + 1) @ odds
            shares /= shares.sum() + 1e-30
        return shares
