"""Hybrid input-output (Fienup 1982), for the Fourier magnitudes of dense objects.

Descent stalls on them, since the object, its shifts and its twin all pull the estimate their way. HIO
reflects in place of projecting, and so has no fixed point but a fit. It runs here on the waves ``A x``,
which serves any operator. L-BFGS then takes its best iterate to the bottom of that basin.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import fft

from sparsense.operators.checks import Array

from ..models import Model
from ..pursuit.fitting import MAX_STORED_ENTRIES, norm
from ..pursuit.greedy import energy
from .methods import Estimate, Magnitudes

# Fienup's feedback, beta.
FEEDBACK = 0.9
# HIO's iterates are averaged over so many steps, which quiets the wandering that noise causes.
AVERAGED = 20
# A is tested at so many of its columns, since some stand at the end of an image's row.
PLACES = 5
# L-BFGS ends when so many steps together lower the loss by less than this share.
WINDOW, LEAST_GAIN = 20, 1e-4
# What rounding leaves of an identity, also in single precision.
ROUNDING = 1e-3


def is_fourier(problem: Magnitudes) -> bool:
    """Whether A is a Fourier transform: neighbouring columns then differ by one and the same phase ramp."""
    system = problem.system
    if system.size < 3:
        return False
    for first in np.linspace(0, system.size - 3, PLACES).astype(int):
        index = first + np.arange(3)
        left, middle, right = (system.operator.columns(index) * system.scale[index]).T
        outer, inner = left * right, middle**2
        if abs(np.vdot(outer, inner)) > (1 - ROUNDING) * norm(outer) * norm(inner) > 0:
            return True
    return False


def allowed_count(model: Model, size: int) -> int:
    return len(model.select(np.ones(size)))


def left_inverse(problem: Magnitudes) -> Callable[[Array], Array]:
    """The map from waves to the x that fits them best, by the cheapest route."""
    system = problem.system
    probe = problem.rng.standard_normal((1, system.size)).astype(system.dtype)
    if norm(system.correlate(system.apply(probe)) - probe) < ROUNDING * norm(probe):
        return system.correlate
    everything = np.arange(system.size)
    if system.size**2 > MAX_STORED_ENTRIES // 8:
        return lambda waves: problem.fit(waves, everything).values
    inverse = np.linalg.pinv(system.gram(everything), ROUNDING**2, hermitian=True).T.astype(system.dtype)
    return lambda waves: system.correlate(waves) @ inverse


def random_waves(problem: Magnitudes) -> Array:
    return (problem.y * np.exp(2j * np.pi * problem.rng.random(problem.y.shape))).astype(problem.system.dtype)


def hybrid_input_output(
    problem: Magnitudes, model: Model, inverse: Callable[[Array], Array], waves: Array
) -> Iterator[Estimate]:
    """Yield an estimate for each `AVERAGED` steps from `waves`."""
    everything = np.arange(problem.system.size)
    free = allowed_count(model, len(everything)) == len(everything)

    def nearest(target: Array) -> Estimate:
        x = inverse(target)
        support = everything if free else model.select(energy(x))
        return problem.estimate(support, x.take(support, axis=1))

    while True:
        total = np.zeros_like(waves)
        for _ in range(AVERAGED):
            measured = problem.with_phases(waves)
            allowed = nearest((1 + FEEDBACK) * measured - waves).waves
            waves = waves + allowed - FEEDBACK * measured
            total += measured
        yield nearest(problem.with_phases(total))


def polish(problem: Magnitudes, start: Estimate, limit: int) -> Estimate:
    """Minimise the misfit over the entries of `start`, by up to `limit` steps of L-BFGS."""
    from scipy.optimize import minimize

    def estimate(parts: Array) -> Estimate:
        return problem.estimate(start.support, parts.view(complex).astype(problem.system.dtype)[None])

    def loss(parts: Array) -> tuple[float, Array]:
        waves = estimate(parts).waves
        excess = waves - problem.with_phases(waves)
        gradient = problem.system.correlate(excess)[0, start.support]
        return norm(excess) ** 2 / 2, gradient.astype(complex).view(float)

    losses: list[float] = []

    def stop(intermediate_result: Any) -> None:  # SciPy goes by this name
        losses.append(intermediate_result.fun)
        level = len(losses) > WINDOW and losses[-1] > (1 - LEAST_GAIN) * losses[-WINDOW]
        if level or 2 * losses[-1] < problem.tolerance**2:
            raise StopIteration

    options = {"maxiter": limit, "ftol": 0, "gtol": 0}
    first = start.values[0].astype(complex).view(float)
    return estimate(minimize(loss, first, method="L-BFGS-B", jac=True, callback=stop, options=options).x)


def ambiguous_distance(x: Array, other: Array) -> float:
    """The relative distance of `other` from the nearest of x's shifts, twins and global phases.

    An image's shift and its twin, the conjugate turned by half a turn, are also those of its flattened form.
    """
    x, other = x.astype(complex), other.astype(complex)
    spectrum, own = fft.fft(other), fft.fft(x)
    overlap = max(np.abs(fft.ifft(spectrum * one)).max() for one in (own.conj(), own))
    return float(np.sqrt(max(norm(x) ** 2 + norm(other) ** 2 - 2 * overlap, 0))) / norm(x)
