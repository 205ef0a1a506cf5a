"""The paths' delays and the users' frequency shifts, between the grid points.

Small offsets have a Gaussian prior whose variance is learned from all users, so that a frame without any pays
nothing for them.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..offgrid.fitting import information
from .fit import Fit

# Variances of the offsets that are tried, in squared cells, and the nats by which one has to beat none.
VARIANCES, WORTH = np.geomspace(1e-7, 0.1, 13), 3.0
# Beyond this many cells, an offset is another atom's.
LARGEST = 0.6


class _Slopes:
    """The part of an off-grid `Dictionary` that `information` reads, in steps of one cell or subcarrier."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.dimensions = fit, 1 + fit.frame.signatures.leaks

    def slopes(self, parameters: Array) -> tuple[Array, Array, Array]:
        signatures, paths = self.fit.frame.signatures, self.fit.paths
        plain = signatures.turned(paths.user.clip(0), paths.delay) * (paths.user >= 0)
        turn = 1j * signatures.cell * (signatures.ramp - signatures.ramp.mean())
        parts = [signatures.leak(turn[:, None] * plain, paths.shift)]
        if signatures.leaks:
            parts.append(signatures.leak(plain, paths.shift, slope=True))
        slopes = np.hstack(parts)
        adjoint = slopes.conj().T
        self.cross = adjoint @ paths.atoms
        return self.cross, adjoint @ slopes, adjoint @ self.fit.frame.data


class Linearised(NamedTuple):
    """The log-likelihood near the offsets: each path's delay in cells, then each user's shift."""

    value: Array
    gradient: Array
    curvature: Array
    tie: Array  # (delay or shift of each path, offset)

    def measured(self) -> tuple[Array, Array]:
        """Each offset without a prior, and its standard error."""
        own = np.maximum(self.curvature.diagonal(), 1e-12)
        return self.value + self.gradient / own, own**-0.5


def linearise(fit: Fit) -> Linearised:
    paths, signatures, count = fit.paths, fit.frame.signatures, len(fit.paths.user)
    dictionary: Any = _Slopes(fit)
    matrix, gradient = information(dictionary, fit.solution)
    # The paths' amplitudes are random, so the volume of their covariance changes too.
    volume = np.sum(dictionary.cross.reshape(-1, count, count) * fit.inverse.T, axis=2).real.ravel()
    gradient = gradient - fit.x.shape[1] * fit.noise * volume
    tie, value = np.eye(count), paths.delay / signatures.cell
    if signatures.leaks:
        member = paths.user[:, None] == fit.users
        tie = np.block([[tie, 0 * member], [0 * tie, member]])
        value = np.append(value, paths.shift[member.argmax(axis=0)])
    return Linearised(value, 2 / fit.noise * gradient @ tie, 2 / fit.noise * tie.T @ matrix @ tie, tie)


def _learned_variance(value: Array, error: Array) -> float:
    total = VARIANCES[:, None] + error**2
    gain = np.sum(value**2 * (error**-2 - 1 / total) - np.log(total / error**2), axis=1) / 2
    return float(VARIANCES[np.argmax(gain)]) * bool(gain.max() > WORTH)


def _step(fit: Fit) -> tuple[Fit, float]:
    """One Gauss-Newton step, and the nats that it gained."""
    frame, paths, signatures = fit.frame, fit.paths, fit.frame.signatures
    now, count = linearise(fit), len(paths.user)
    measured, error = now.measured()
    small = (np.arange(len(error)) >= count) | (signatures.taps == 1)
    variance = np.where(small, 0.0, 1.0 * frame.off_grid)
    for kind in (small & (np.arange(len(error)) < count), np.arange(len(error)) >= count):
        variance[kind] = _learned_variance(measured[kind], error[kind])
    variance[:count] *= paths.user >= 0
    free = variance > 0
    precision = 1 / variance[free]
    pull = precision * small[free]  # a delay's prior only damps its step

    def penalty(value: Array) -> float:
        return float(pull @ value[free] ** 2 / 2)

    step = np.where(small & ~free, -now.value, 0.0)
    step[free] = np.linalg.solve(
        now.curvature[np.ix_(free, free)] + np.diag(precision), now.gradient[free] - pull * now.value[free]
    ).clip(-0.3, 0.3)
    price = float(np.log1p(variance / error**2)[small].sum() / 2)
    fit.offset_price = price + penalty(now.value)
    if np.abs(step / error).max() < 0.3:
        return fit, 0.0
    low, high = -LARGEST, (signatures.taps - 1) / signatures.cell + LARGEST
    for share in (1.0, 0.3):
        value = np.clip(now.value + share * step, low, np.where(small, LARGEST, high))
        moved, of_users = now.tie @ value, paths.user >= 0
        delay, shift = moved[:count] * signatures.cell, moved[count:] if signatures.leaks else paths.shift
        atoms = np.where(of_users, signatures.atoms(paths.user.clip(0), delay, shift), paths.atoms)
        trial = Fit(frame, paths._replace(delay=delay, shift=shift, atoms=atoms), 0, price + penalty(value))
        gain = trial.likelihood - trial.offset_price - fit.likelihood + fit.offset_price
        if gain > 0:
            return Fit(frame, trial.paths, 2, trial.offset_price), float(gain)
    return fit, 0.0


def refine_offsets(fit: Fit, steps: int = 8) -> Fit:
    for _ in range(steps if len(fit.users) else 0):
        fit, gain = _step(fit)
        if gain < 1:
            break
    return fit
