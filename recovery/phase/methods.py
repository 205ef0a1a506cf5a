"""CoPRAM (Jagatap and Hegde), the baselines of that paper, and the default method."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..models import Model
from ..pursuit.driver import drive
from ..pursuit.fitting import Problem, norm
from ..pursuit.greedy import cosamp, energy
from ..pursuit.system import System
from .starts import leading_vector, marginals

# Steps of CoSaMP for each estimate of the phases.
INNER_STEPS = 5
# As tuned in the paper's section VI.
SPARTA_TRUNCATION, SPARTA_SHARE = 0.7, 1 / 6
FLOW_SELECTION, FLOW_STEP, FLOW_THRESHOLD = 1.5, 0.23, 0.3
# The default's support grows by this factor a step. Its gradients are remembered by MOMENTUM, and
# enlarged by BOOST, since uncertain phases weaken them.
GROWTH, MOMENTUM, BOOST = 1.3, 0.5, 1.5
# The norm of a first entry, which leaves most of the signal unexplained.
SEED = 0.45


class Estimate(NamedTuple):
    support: Array
    values: Array  # (1, len(support))
    waves: Array  # A x, (1, rows)


@dataclass
class Magnitudes:
    """``y = |A x|``, with `y` a row of unit norm."""

    system: System
    y: Array
    tolerance: float
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.linear = Problem(self.system, self.y.astype(self.system.dtype), self.tolerance)

    def estimate(self, support: Array, values: Array) -> Estimate:
        return Estimate(support, values, self.system.apply(values, support))

    def misfit(self, estimate: Estimate) -> float:
        return norm(np.abs(estimate.waves) - self.y)

    def with_phases(self, waves: Array) -> Array:
        size = np.abs(waves)
        return self.y * np.divide(waves, size, out=np.ones_like(waves), where=size > 0)

    def fit(self, target: Array, support: Array) -> Estimate:
        fit = self.linear.aim_at(target).fit(support)
        return Estimate(support, fit.values, target - fit.residual)

    def spread(self, estimate: Estimate) -> Array:
        x = np.zeros((1, self.system.size), self.system.dtype)
        x[:, estimate.support] = estimate.values
        return x

    def spectral_start(self, support: Array, weight: Array) -> Estimate:
        return self.estimate(support, leading_vector(self.system, weight, support, self.rng))

    def marginals(self) -> Array:
        return marginals(self.system, self.y[0] ** 2, self.rng)


def copram(problem: Magnitudes, model: Model, now: Estimate | None) -> Iterator[Estimate]:
    """Algorithms 1 to 4: a spectral start on the best marginals, then phases and CoSaMP in turn."""
    now = now or problem.spectral_start(model.select(problem.marginals() ** 2), problem.y[0] ** 2)
    while True:
        linear = problem.linear.aim_at(target := problem.with_phases(now.waves))
        fit = drive([cosamp(linear, model, linear.estimate(now.support, now.values), INNER_STEPS)])[0][0].fit
        yield (now := Estimate(fit.support, fit.values, target - fit.residual))


def sparta(problem: Magnitudes, model: Model, now: Estimate | None) -> Iterator[Estimate]:
    """Sparse truncated amplitude flow (Wang et al.)."""
    y = problem.y
    if now is None:
        largest = (y[0] >= np.quantile(y, 1 - SPARTA_SHARE)).astype(y.dtype)
        now = problem.spectral_start(model.select(problem.marginals() ** 2), largest)
    while True:
        trusted = np.abs(now.waves) >= y / (1 + SPARTA_TRUNCATION)
        x = problem.spread(now) + problem.system.correlate(
            trusted * (problem.with_phases(now.waves) - now.waves)
        )
        support = model.select(energy(x))
        yield (now := problem.estimate(support, x.take(support, axis=1)))


def thresholded_flow(problem: Magnitudes, model: Model, now: Estimate | None) -> Iterator[Estimate]:
    """Thresholded Wirtinger flow (Cai et al.). Its soft threshold takes the place of the model."""
    rows, size = problem.system.rows, problem.system.size
    confidence = np.log(rows * size)
    if now is None:
        power = problem.marginals() * rows
        chosen = np.flatnonzero(power >= min(power.max(), 1 + FLOW_SELECTION * np.sqrt(confidence / rows)))
        now = problem.spectral_start(chosen, problem.y[0] ** 2)
    while True:
        gradient = rows * (problem.y**2 - np.abs(now.waves) ** 2) * now.waves
        x = problem.spread(now) + FLOW_STEP * problem.system.correlate(gradient)
        cut = FLOW_STEP * float(np.sqrt(FLOW_THRESHOLD * confidence / rows)) * norm(gradient)
        support = np.flatnonzero(np.abs(x[0]) > cut)
        values = x.take(support, axis=1)
        yield (now := problem.estimate(support, values * (1 - cut / np.abs(values))))


def alternate(problem: Magnitudes, model: Model, now: Estimate | None) -> Iterator[Estimate]:
    """Plain alternating minimisation (Netrapalli et al.), which ignores the model."""
    everything = np.arange(problem.system.size)
    now = now or problem.spectral_start(everything, problem.y[0] ** 2)
    while True:
        yield (now := problem.fit(problem.with_phases(now.waves), everything))


def _expected_waves(problem: Magnitudes, waves: Array) -> Array:
    """The mean of A x given its magnitudes, if `waves` miss it by Gaussian noise of the missing power."""
    missing = max(1 - norm(waves) ** 2, problem.tolerance**2) / problem.system.rows
    certainty = problem.y * np.abs(waves) / missing
    if waves.dtype.kind == "c":  # close to the ratio of Bessel functions I1 / I0 at twice this
        return problem.with_phases(waves) * (certainty / (0.25 + np.sqrt(0.5625 + certainty**2)))
    return problem.with_phases(waves) * np.tanh(certainty)


def grow(problem: Magnitudes, model: Model, now: Estimate) -> Iterator[Estimate]:
    """Expectation-maximisation over the phases, on a support that grows to the model's in stages.

    A few large entries are found from weak evidence, and each stage sharpens the phases for the next.
    """
    room, momentum = float(len(now.support)), np.zeros(1, problem.system.dtype)
    while True:
        target = _expected_waves(problem, now.waves)
        momentum = MOMENTUM * momentum + problem.system.correlate(target - now.waves)
        strength = energy(problem.spread(now) + BOOST * momentum)
        support, room = model.select(strength), min(room * GROWTH + 0.5, problem.system.size)
        partial = room < len(support)
        if partial:
            support = np.sort(support[np.argsort(-strength[support])[: int(room)]])
        now = problem.fit(target, support)
        now = problem.fit(_expected_waves(problem, now.waves), support)
        if not partial:
            yield now


def seeds(problem: Magnitudes, model: Model) -> Iterator[Estimate]:
    """Starts for `grow`: one entry each, or one block, in the order of their marginals."""
    power = problem.system.rows * problem.y[0] ** 2
    weight = power / (power + 2)  # bounded, so that no single measurement decides
    score = marginals(problem.system, weight, problem.rng)
    if np.ptp(score) < 1e-6 * score.max():  # as with coded diffraction, where every entry of A is as large
        score = energy(leading_vector(problem.system, weight, np.arange(problem.system.size), problem.rng))
    score = np.maximum(score - np.median(score), 0) ** 2
    for _ in range(problem.system.size):
        allowed = model.select(score)
        support = np.sort(model.companions(allowed[np.argmax(score[allowed])]))
        score[support] = 0
        start = problem.spectral_start(support, weight)
        yield Estimate(support, start.values * SEED, start.waves * SEED)
