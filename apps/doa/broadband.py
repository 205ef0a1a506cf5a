"""Broadband sources, read in two ways: from the cells at onsets, and from the covariance.

The first sees talkers who take turns, and the second steady sounds that are always heard together.
"""

from functools import cached_property
from itertools import combinations, compress
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sparsense.operators.checks import Array
from sparsense.recovery.wideband.atoms import Allowed, anywhere, scatter, significance
from sparsense.recovery.wideband.covariance import CovarianceModel
from sparsense.recovery.wideband.mixture import Mixture

from .echoes import echo_correlations, same_azimuth
from .sources import ONSETS, STEADY, Source
from .steering import Wavefronts

# For each reading: the Student's t that a source needs, and its least share of the largest gain in evidence.
# Below that share lie the sensors' errors and the room's scatter, which grow with the strongest source.
NEEDED = {ONSETS: (3.0, 0.08), STEADY: (4.0, 0.05)}
# In place of that share, this much evidence will do from times when the others are silent, as no echo is.
ALONE = 60.0
# A steady source has at least this share of the strongest one's power, and of the diffuse noise's.
FAINT, UNDER_DIFFUSE = 0.1, 0.025
# A wave that correlates by this much with an earlier one is its echo.
ECHO = 0.28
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


class Step(NamedTuple):
    """A fit with one more wave than the last, and what speaks for that wave."""

    fit: Any
    gain: float
    student: float
    alone: float  # the part of the gain that comes from times without other sources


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
        self.steps: list[Step] = []
        self.elsewhere: list[Step] = []  # the last look away from all that was found

    def _step(self, after: int, allowed: Allowed = anywhere) -> Step:
        before = self.steps[after - 1].fit if after else self.model.nothing(self.waves.size)
        fit = self.model.extended(before, allowed)
        gain = fit.evidence - before.evidence
        alone = self.model.alone(before, fit) if self.method == ONSETS and after else 0.0
        return Step(fit, float(gain.sum()), significance(gain), alone)

    def _relative(self, step: Step) -> float:
        return max(step.gain, 0) / max(1e-30, *(other.gain for other in self.steps))

    def _margin(self, step: Step) -> float:
        """The evidence for a wave over what a source needs."""
        student, share = NEEDED[self.method]
        return min(step.student / student, np.sqrt(max(self._relative(step) / share, step.alone / ALONE)))

    def _passed(self) -> int:
        """How many waves there are up to the last that has the evidence of a source."""
        if self.method == ONSETS and self._margin(self.steps[0]) < 1:
            return 0  # later waves would only win back what the first one lost
        return max((count for count, step in enumerate(self.steps, 1) if self._margin(step) >= 1), default=0)

    def _step_elsewhere(self, after: int) -> Step:
        """A wave well away from the others, since the search may have gone on the strongest one's echoes."""
        known = self.steps[after - 1].fit.parameters[:, :-1]
        near = min(1.5 * self.waves.cell, 3 * TWINS)

        def allowed(parameters: Array) -> Array:
            points = parameters[:, :-1]
            far = KDTree(known).query(points)[0] > near
            return far & ~same_azimuth(self.waves.space, points, known, 2 * SAME_AZIMUTH).any(axis=1)

        return self._step(after, allowed)

    def _search(self) -> None:
        while len(self.steps) < MOST:
            if not self.steps or self._margin(self.steps[-1]) > SEARCHED:
                self.steps.append(self._step(len(self.steps)))
                continue
            if self.method != ONSETS or (passed := self._passed()) == 0:
                return
            self.elsewhere = [self._step_elsewhere(passed)]
            if self.elsewhere[0].alone < ALONE or self._margin(self.elsewhere[0]) < 1:
                return
            self.steps[passed:] = self.elsewhere

    def _twin(self, waves: list[Source]) -> int | None:
        """The later of two waves that the array does not resolve: one source that is wide, or has moved."""
        weight = self.steps[0].fit.evidence.clip(0) + 1e-30
        near = min(self.waves.space.cell(weight @ self.waves.wavenumbers / weight.sum()), TWINS)
        for (_, first), (index, second) in combinations(enumerate(waves), 2):
            offset = np.subtract(*self.waves.space.limit(np.array([first.point, second.point]), np.inf))
            spread = (first.covariance + second.covariance)[:-1, :-1] + 1e-12 * np.eye(len(offset))
            if offset @ offset < near**2 or offset @ np.linalg.solve(spread, offset) < RESOLVED**2:
                return index
        return None

    def _waves(self, fit: Any, steps: list[Step]) -> list[Source]:
        covariance, halves = scatter(self.model.influence(fit))
        # A wave that a well-founded later one builds on is as well founded.
        margins = np.maximum.accumulate([self._margin(step) for step in steps[::-1]])[::-1]
        parts = zip(fit.parameters, covariance, halves.swapaxes(0, 1), margins.tolist(), strict=True)
        return [Source(*part, self.method) for part in parts]

    def _direct(self, parameters: Array, steps: list[Step]) -> Array:
        """Which of the waves are neither echoes nor too faint."""
        fit = self.steady.at(parameters)
        share, direct = fit.mean_shares(), np.ones(len(steps), bool)
        if self.echoes and len(steps) > 1:
            echo, points = echo_correlations(self.steady, fit, self.waves.bins), parameters[:, :-1]
            mirrored = np.tril(same_azimuth(self.waves.space, points, points, SAME_AZIMUTH), -1).any(axis=1)
            strong = np.array([self._relative(step) > DOMINANT for step in steps])
            alone = np.array([step.alone >= ALONE for step in steps])
            direct = (echo < ECHO) & (strong | ~mirrored)
            direct |= (strong | (alone & ~mirrored)) & (self.method == ONSETS)
            direct[echo.argmin()] |= not direct.any()
        audible = share >= UNDER_DIFFUSE * self.steady.diffuse
        return direct & (audible & (share >= FAINT * share.max()) if self.method == STEADY else audible.any())

    def _sources_among(self, count: int) -> list[Source]:
        """Of the fit with so many waves."""
        if count == 0:
            return []
        fit, steps = self.steps[count - 1].fit, self.steps[:count]
        while (twin := self._twin(waves := self._waves(fit, steps))) is not None:
            fit = self.model.without(fit, twin)
            del steps[twin]
        return list(compress(waves, self._direct(fit.parameters, steps)))

    @cached_property
    def sources(self) -> list[Source]:
        self._search()
        return self._sources_among(self._passed())

    def forced(self, count: int) -> list[Source]:
        """So many waves: sources if a longer search finds enough, and else what comes first."""
        for size in range(count, count + LONGER + 1):
            while len(self.steps) < size:
                self.steps.append(self._step(len(self.steps)))
            if len(found := self._sources_among(size)) >= count:
                return found[:count]
        waves = self._waves(self.steps[count - 1].fit, self.steps[:count])
        return [wave._replace(margin=0.0) for wave in waves]

    def rival(self, sources: list[Source]) -> Array | None:
        """The point of a wave that is none of the `sources`, and falls just short of being one."""
        points = np.array([source.point for source in sources])
        for step in self.steps + self.elsewhere:
            point = step.fit.parameters[-1:, :-1]
            if self._relative(step) < RIVAL or np.linalg.norm(points - point, axis=1).min() < 2 * TWINS:
                continue
            echo = echo_correlations(self.steady, self.steady.at(step.fit.parameters), self.waves.bins)[-1]
            if echo < CLEAR_ECHO and not same_azimuth(self.waves.space, point, points, SAME_AZIMUTH).any():
                return point[0]
        return None

    def hint(self) -> Array | None:
        """The point of the first wave, if it is halfway to being a source."""
        if not self.steps or self._margin(self.steps[0]) < 0.5:
            return None
        first = self.steps[0].fit.parameters
        return first[0, :-1] if self.steady.at(first).mean_shares()[0] > 2 * UNDER_DIFFUSE else None
