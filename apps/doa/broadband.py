"""Broadband sources, read in two ways: from the cells at onsets, and from the covariance.

The first sees talkers who take turns, and the second steady sounds that are always heard together.
"""

from functools import cached_property
from itertools import combinations, compress
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from sparsense.operators.checks import Array
from sparsense.recovery.wideband.atoms import scatter, significance
from sparsense.recovery.wideband.covariance import CovarianceFit, CovarianceModel
from sparsense.recovery.wideband.mixture import Mixture

from .directions import DirectionSpace
from .steering import Wavefronts

ONSETS, STEADY = "sparse votes", "joint fit"
# For each reading: the Student's t that a source needs, and its least share of the largest gain in evidence.
# Below that share lie the sensors' errors and the room's scatter, which grow with the strongest source.
NEEDED = {ONSETS: (3.0, 0.08), STEADY: (4.0, 0.05)}
# A steady source has at least this share of the strongest one's power, and of the diffuse noise's.
FAINT, UNDER_DIFFUSE = 0.1, 0.025
# A wave that correlates by this much with an earlier one is its echo. Delays are sought between these shares
# of a frame: shorter ones are an error of direction, and the window hides longer ones.
ECHO, DELAYS = 0.28, (0.01, 0.45)
# A wave of under a third of another's power is that one's distortion if they correlate, without a delay, by
# ECHO over this.
PROMPT = 0.5
# No echo wins this share of the largest gain at the onsets. One from a level surface keeps the azimuth to so
# many radians.
DOMINANT, SAME_AZIMUTH = 0.45, 0.07
# A wave casts doubt with this share of the largest gain, unless it correlates by this much as an echo.
RIVAL, CLEAR_ECHO = 0.035, 0.42
# Two waves are resolved if they are so many standard errors apart, and half a beam or so many radians.
RESOLVED, TWINS = 3.0, 0.12
# For a given number of sources, the search goes on for so many more waves, since some will be echoes.
LONGER = 3
# The search ends at this share of what a source needs.
SEARCHED = 0.6
# A search ends with so many waves, unless more sources are asked for; and at most so many may be.
MOST, MOST_SOURCES = 16, 128


class Source(NamedTuple):
    parameters: Array
    covariance: Array  # of the parameters
    halves: Array  # (2, parameter): how far the halves of the band, and of the time, differ
    margin: float  # its evidence over what is needed
    method: str

    @property
    def point(self) -> Array:
        return self.parameters[:-1]


def echo_correlations(model: CovarianceModel, fit: CovarianceFit, bins: Array) -> Array:
    """How well each wave correlates with an earlier one of at least half its power.

    What it shows at negative delays, where no echo can be, is chance and is taken off.
    """
    count = fft.next_fast_len(4 * len(bins))
    delay = np.arange(count) / count
    sought = np.flatnonzero((delay >= DELAYS[0]) & (delay < DELAYS[1]))
    turn = 2 * np.pi * delay[sought, None, None]
    window = (
        (1 - turn / (2 * np.pi)) * (2 + np.cos(turn)) + 1.5 / np.pi * np.sin(turn)
    ) / 3  # Hann's overlap
    correlation, share = model.correlations(fit, bins, count), fit.mean_shares()
    excess = (
        np.max(correlation[sought] / window.clip(0.5), axis=0) ** 2 - correlation[-sought].max(axis=0) ** 2
    )
    prompt = correlation[np.minimum(delay, 1 - delay) < DELAYS[0]].max(axis=0)
    echo = np.sqrt(excess.clip(0)) * (2 * share >= share[:, None])
    return np.maximum(echo, PROMPT * prompt * (share >= 3 * share[:, None])).max(axis=1)


def same_azimuth(space: DirectionSpace, first: Array, second: Array, within: float) -> Array:
    """Which pairs of points share an azimuth, as a source and its echo from a floor, table or ceiling do."""
    if space.dimensions < 2 or (not space.closed and abs(space.side[2]) < 0.9):
        return np.zeros((len(first), len(second)), bool)  # the array does not see whole azimuths
    one, other = (points @ space.basis[:, :2] @ [1, 1j] for points in (first, second))
    return np.abs(np.angle(one[:, None] * other.conj())) < within


class Reading:
    """Fits of more and more waves by one model, and which of the waves are sources.

    `steady` is the covariance model, which weighs the waves of both. Without `echoes`, as in an impulse
    response, every arrival counts.
    """

    def __init__(
        self, model: Mixture | CovarianceModel, steady: CovarianceModel, waves: Wavefronts, echoes: bool
    ) -> None:
        self.method = STEADY if model is steady else ONSETS
        self.model: Any = model
        self.steady = steady
        self.waves = waves
        self.echoes = echoes
        self.fits = [self.model.nothing(waves.size)]
        self.gains: list[float] = []
        self.student: list[float] = []

    def _extend(self) -> None:
        self.fits.append(self.model.extended(self.fits[-1]))
        gain = self.fits[-1].evidence - self.fits[-2].evidence
        self.gains.append(float(gain.sum()))
        self.student.append(significance(gain))

    def margins(self) -> Array:
        """The evidence for each wave, at the time that it was added, over what a source needs."""
        student, share = NEEDED[self.method]
        relative = np.clip(self.gains, 0, None) / (max(*self.gains, 1e-30) * share)
        return np.minimum(np.array(self.student) / student, np.sqrt(relative))

    def _twin(self, waves: list[Source]) -> int | None:
        """The later of two waves that the array does not resolve: one source that is wide, or has moved."""
        weight = self.fits[1].evidence.clip(0) + 1e-30
        near = min(self.waves.space.cell(weight @ self.waves.wavenumbers / weight.sum()), TWINS)
        for (_, first), (index, second) in combinations(enumerate(waves), 2):
            offset = np.subtract(*self.waves.space.limit(np.array([first.point, second.point]), np.inf))
            spread = (first.covariance + second.covariance)[:-1, :-1] + 1e-12 * np.eye(len(offset))
            if offset @ offset < near**2 or offset @ np.linalg.solve(spread, offset) < RESOLVED**2:
                return index
        return None

    def _waves(self, fit: Any, margins: Array) -> list[Source]:
        covariance, halves = scatter(self.model.influence(fit))
        parts = zip(fit.parameters, covariance, halves.swapaxes(0, 1), margins.tolist(), strict=True)
        return [Source(*part, self.method) for part in parts]

    def _direct(self, waves: list[Source], gains: Array) -> Array:
        """Which of the waves are neither echoes nor too faint, given their `gains` over the largest."""
        fit = self.steady.at(np.array([wave.parameters for wave in waves]))
        share, direct = fit.mean_shares(), np.ones(len(waves), bool)
        if self.echoes and len(waves) > 1:
            echo = echo_correlations(self.steady, fit, self.waves.bins)
            points = fit.parameters[:, :-1]
            mirrored = np.tril(same_azimuth(self.waves.space, points, points, SAME_AZIMUTH), -1).any(axis=1)
            dominant = (gains > DOMINANT) & (self.method == ONSETS)
            direct = ((echo < ECHO) & ~(mirrored & (gains < DOMINANT))) | dominant
            direct[echo.argmin()] |= not direct.any()
        audible = share >= UNDER_DIFFUSE * self.steady.diffuse
        return direct & (audible & (share >= FAINT * share.max()) if self.method == STEADY else audible.any())

    def _passed(self) -> int:
        """How many waves there are up to the last that has the evidence of a source."""
        return int(np.flatnonzero(np.r_[1, self.margins()] >= 1)[-1])

    def _supports(self, count: int) -> Array:
        """A wave that a well-founded later one builds on is as well founded."""
        return np.maximum.accumulate(self.margins()[:count][::-1])[::-1]

    def sources_among(self, count: int) -> list[Source]:
        """Of the fit with so many waves."""
        if count == 0:
            return []
        fit, margins = self.fits[count], self._supports(count)
        waves, gains = self._waves(fit, margins), np.divide(self.gains[:count], max(*self.gains, 1e-30))
        while (twin := self._twin(waves)) is not None:
            fit, margins = self.model.without(fit, twin), np.delete(margins, twin)
            waves, gains = self._waves(fit, margins), np.delete(gains, twin)
        return list(compress(waves, self._direct(waves, gains)))

    @cached_property
    def sources(self) -> list[Source]:
        while not self.gains or (len(self.gains) < MOST and self.margins()[-1] > SEARCHED):
            self._extend()
        return self.sources_among(self._passed())

    def _elsewhere(self, sources: list[Source]) -> tuple[Any, float]:
        """A fit with one more wave, well away from all that were found, and its gain.

        The search itself may have gone on the echoes of the strongest source.
        """
        fit = self.fits[max(self._passed(), 1)]
        known = np.vstack([fit.parameters, *(source.parameters for source in sources)])[:, :-1]
        near = min(1.5 * self.waves.cell, 3 * TWINS)

        def allowed(parameters: Array) -> Array:
            points = parameters[:, :-1]
            far = KDTree(known).query(points)[0] > near
            return far & ~same_azimuth(self.waves.space, points, known, 2 * SAME_AZIMUTH).any(axis=1)

        extended = self.model.extended(fit, allowed)
        return extended, float(np.sum(extended.evidence - fit.evidence))

    def rival(self, sources: list[Source]) -> Array | None:
        """The point of a wave that is none of the `sources`, and falls just short of being one."""
        points = np.array([source.point for source in sources])
        for fit, gain in [*zip(self.fits[1:], self.gains, strict=True), self._elsewhere(sources)]:
            point = fit.parameters[-1:, :-1]
            if gain < RIVAL * max(self.gains) or np.linalg.norm(points - point, axis=1).min() < 2 * TWINS:
                continue
            echo = echo_correlations(self.steady, self.steady.at(fit.parameters), self.waves.bins)[-1]
            if echo < CLEAR_ECHO and not same_azimuth(self.waves.space, point, points, SAME_AZIMUTH).any():
                return point[0]
        return None

    def hint(self) -> Array | None:
        """The point of the first wave, if it is halfway to being a source."""
        if not self.gains or self.margins()[0] < 0.5:
            return None
        first = self.fits[1].parameters
        return first[0, :-1] if self.steady.at(first).mean_shares()[0] > 2 * UNDER_DIFFUSE else None

    def forced(self, count: int) -> list[Source]:
        """So many waves: sources if a longer search finds enough, and else what comes first."""
        for size in range(count, count + LONGER + 1):
            while len(self.gains) < size:
                self._extend()
            if len(found := self.sources_among(size)) >= count:
                return found[:count]
        return self._waves(self.fits[count], np.zeros(count))


def distances(first: list[Source], second: list[Source]) -> Array:
    apart = [[np.linalg.norm(one.point - other.point) for other in second] for one in first]
    return np.reshape(apart, (len(first), len(second)))


def merged(first: list[Source], second: list[Source], cell: float) -> list[Source]:
    """The sources of the reading that resolves more, and those of the other that lie a beam from them.

    Where both find the same ones, each is taken from the reading with the smaller error.
    """
    more, fewer = (first, second) if len(first) >= len(second) else (second, first)
    apart, found = distances(more, fewer), list(more)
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
