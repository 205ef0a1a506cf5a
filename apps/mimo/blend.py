"""Weights for candidate estimates that make the blend's error least, by Mallows' estimate of it."""

from itertools import combinations
from typing import Any

import numpy as np

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wiener.solve import RIPPLE

from .candidates import Candidate
from .linear import interpolate
from .pattern import Pattern

# The share of linear interpolation may add this much to the error, times the share of dof that the fit takes.
HEDGE = 0.25


def _on_the_simplex(gram: Array, penalty: Array) -> Array:
    """The weights with the least ``w @ gram @ w + penalty @ w`` that are not negative and add up to one."""
    best, least, corners = np.zeros(len(gram)), np.inf, np.eye(len(gram))
    for size in range(1, len(gram) + 1):
        for first, *others in combinations(range(len(gram)), size):
            weights, moves = corners[first], corners[others] - corners[first]
            if others:
                slope = moves @ (gram @ weights + penalty / 2)
                weights = weights - np.linalg.lstsq(moves @ gram @ moves.T, slope)[0] @ moves
            if weights.min() >= 0 and (risk := weights @ gram @ weights + penalty @ weights) < least:
                best, least = weights, risk
    return best


class Blend:
    """Candidates for the values on the whole `grid`. The first is the `wiener` filter."""

    def __init__(self, pattern: Pattern, grid: Array, wiener: Candidate) -> None:
        self.pattern, self.grid, self.wiener = pattern, grid, wiener
        self.values, self.count = pattern.at_pilots(grid), int(pattern.mask.sum())
        self.candidates, self.straying = [wiener], [0.0]
        self.residuals = [self.values - pattern.at_pilots(wiener.channel)]

    def add(self, candidate: Candidate) -> Array:
        """Returns the risk of each candidate so far, up to a constant."""
        self.candidates.append(candidate)
        self.residuals.append(self.values - self.pattern.at_pilots(candidate.channel))
        # Risks are known only to the root of their dof, and within that the Wiener filter is the safer.
        self.straying.append(self._straying(candidate) + self.wiener.noise * np.sqrt(self.wiener.dof))
        gram, penalty = self._risk()
        return gram.diagonal() + penalty

    def _straying(self, candidate: Candidate) -> float:
        """The squared error that a candidate shows only between the pilots, for as many entries as they have.

        Many paths on few pilots can fit those and swing in between, which the Wiener filter does not.
        """
        *rows, tones = self.pattern.used
        between = np.setdiff1d(np.arange(tones[0], tones[-1]), tones)
        if not len(between):
            return 0.0

        def distance(columns: Array) -> tuple[float, float]:
            """From the Wiener filter, and that filter's own error."""
            change = candidate.channel.take(columns, axis=3) - self.wiener.channel.take(columns, axis=3)
            variance = self.wiener.variance.take(columns, axis=3)
            return squared(change)[np.ix_(*rows)].mean(), variance[np.ix_(*rows)].mean()

        sample = np.random.default_rng(0).permutation(between)[: max(len(tones), 64)]
        (at, expected_at), (off, expected) = distance(tones), distance(sample)
        return float(max(off - expected * max(at / (expected_at + 1e-300), 1), 0) * self.count)

    def _risk(self) -> tuple[Array, Array]:
        residuals = np.reshape(self.residuals, (len(self.residuals), -1))
        gram, dof = (residuals.conj() @ residuals.T).real, np.array([c.dof for c in self.candidates])
        # The noise is that of the best candidate by generalised cross-validation.
        best = int(np.argmin(gram.diagonal() / np.maximum(1 - dof / self.count, 1e-3) ** 2))
        return gram + np.diag(self.straying), 2 * self.candidates[best].noise * dof

    def result(self) -> tuple[Candidate, Array]:
        """The blend, and its errors at the pilots if each had been left out."""
        weights = _on_the_simplex(*self._risk())
        used = np.flatnonzero(weights)

        def mean(parts: Any) -> Any:
            return sum(weights[index] * parts[index] for index in used)

        channels, _, noises, dofs, leverages = zip(*self.candidates, strict=True)
        channel = mean(channels)
        variance = self._variance(channel, [self.candidates[index] for index in used])
        # The paths' leverage is approximate, and may exceed 1 at the edges of the band.
        kept = [1 - np.where(leverage < 1, leverage, self.wiener.leverage) for leverage in leverages]
        errors = mean({i: self.residuals[i] / np.maximum(kept[i], 1e-6) for i in used})
        blend = Candidate(channel, variance, mean(noises), mean(dofs), mean(leverages))
        return self._towards_linear(blend), errors

    def _variance(self, channel: Array, members: list[Candidate]) -> Array:
        """Of the error of a blend: that of the member that knows most, plus the squared distance from it.

        A posterior mean's error is orthogonal to any other estimate. Each port and symbol has its own member.
        """
        where = np.s_[:, :, self.pattern.antennas[:, None], self.pattern.used[3]]
        variance, least = np.empty(channel.shape), np.full(channel.shape[:2], np.inf)
        for member in members:
            distance = squared(member.channel[where] - channel[where]).mean(axis=(2, 3))
            total = member.variance[where].mean(axis=(2, 3)) + distance
            np.add(
                member.variance,
                distance[..., None, None],
                out=variance,
                where=(total < least)[..., None, None],
            )
            least = np.minimum(least, total)
        return variance

    def _towards_linear(self, blend: Candidate) -> Candidate:
        """`blend` with a share of linear interpolation that costs little if it is not needed.

        Noise as faint as a receiver's ripple may be that ripple, which lines follow and the filter does not.
        Where the fit has taken many of the pilots' degrees of freedom, those left cannot tell.
        """
        faint = 1 / (1 + (blend.noise * self.count / (2 * RIPPLE * squared(self.values).sum())) ** 2)
        if (cost := faint * blend.dof / self.count * HEDGE) < HEDGE / 10:
            return blend
        tones, offsets = self.pattern.comb.tones, self.pattern.offsets
        gap = np.median(np.diff(tones)) if len(tones) > 1 else 1
        inside = (offsets > tones[0] - gap) & (offsets < tones[-1] + gap)
        change = interpolate(self.pattern, self.grid) - blend.channel
        change *= self.pattern.has_pilots(2)[:, None] & inside
        share = np.sqrt(cost * blend.variance[..., inside].sum() / (squared(change).sum() + 1e-300))
        change *= min(share, 0.5)
        return blend._replace(channel=blend.channel + change)
