"""Vector approximate message passing (VAMP; Rangan, Schniter and Fletcher), with its parameters learned."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from sparsense.operators.base import energy
from sparsense.operators.checks import Array

from .linear import NOISE_FLOOR, LinearStep, Message

MAX_ITERATIONS = 200
# The estimate has settled when it moves by this share of its own posterior variance; with easing, at most
# the second.
SETTLED, NEARLY_SETTLED = 1e-5, 0.03


class Denoiser(Protocol):
    def denoise(self, seen: Array, variance: float) -> tuple[Array, float]:
        """The posterior mean of x (entries, signals) that is `seen` in white noise, and its mean slope."""

    def learn(self) -> None:
        """Refit the prior to the last posterior."""


class Iterate(NamedTuple):
    x: Array
    message: Message  # that it was denoised from
    settled: bool


def vamp(
    step: LinearStep,
    Y: Array,
    denoiser: Denoiser,
    damping: float,
    noise: float | None = None,
    start: Array | None = None,
    easing: float = 1.0,
) -> Iterator[Iterate]:
    """The estimates, until one has settled. `Y` has unit power; the variance `noise` is given if known.

    `damping` is the share of each new message that is taken. Undamped, small problems oscillate. A prior that
    is learned may keep moving a little, so the tolerance grows by the factor `easing` at each step.
    """
    data, taken, tolerance = step.prepare(Y), 1.0, SETTLED
    guess = x = np.zeros((step.size, Y.shape[1]), np.result_type(Y, step.operator.dtype))
    spread = step.rows / (step.size * step.strength())
    if start is not None:  # its residual is taken for noise, and for as large an error of its own
        guess, spread = (
            guess + start,
            spread
            * max(float(np.mean(np.abs(data[0] - step.operator._matmat(start)) ** 2)) / 2, NOISE_FLOOR),
        )
    while True:
        seen, variance, spread, _ = message = step.look(data, guess, spread, noise)
        before, (x, slope) = x, denoiser.denoise(seen, variance)
        settled = energy(x - before) <= tolerance * variance * Y.shape[1] * max(slope * step.size, 1)
        yield Iterate(x, message, bool(settled))
        if settled:
            return
        slope = min(max(slope, 1e-3 / step.size), 0.99)
        guess = guess + taken * ((x - slope * seen) / (1 - slope) - guess)
        spread += taken * (variance * slope / (1 - slope) - spread)
        taken, tolerance = damping, min(tolerance * easing, NEARLY_SETTLED)
        denoiser.learn()
