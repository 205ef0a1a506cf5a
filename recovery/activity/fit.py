"""Gaussian paths in white noise, with the powers that make the data likeliest (sparse Bayesian learning)."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from sparsense.operators.base import energy
from sparsense.operators.checks import Array

from ..offgrid.fitting import Solution
from .signatures import Signatures

# In place of a user: a tone that holds a spur, and a distortion of a strong user.
SPUR, GHOST = -1, -2
# Nats that it costs to state a path's power.
POWER_PRICE = 1.5
# No noise is taken as less than this share of the data's power.
QUIETEST = 1e-10
# Where the paths fill all rows, the noise keeps this share of them, below which it would make no difference.
LEAST_ROOM = 0.03


class Paths(NamedTuple):
    user: Array
    delay: Array
    shift: Array
    snr: Array  # the variance of the atom's amplitude over that of the noise
    atoms: Array  # (row, path)

    @classmethod
    def at(cls, signatures: Signatures, users: Any = (), delays: Any = (), snr: Any = ()) -> "Paths":
        users, delays = np.asarray(users, int), np.asarray(delays, float)
        return cls(users, delays, 0 * delays, np.asarray(snr, float), signatures.turned(users, delays))

    def take(self, index: Any) -> "Paths":
        return Paths(*(values[..., index] for values in self))

    def join(self, other: "Paths") -> "Paths":
        return Paths(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))


class Frame(NamedTuple):
    signatures: Signatures
    received: Array  # (row, antenna), of unit power
    data: Array  # the same, with the antennas' common noise turned down
    noise: float | None  # its variance, if known
    active: int | None  # the number of users, if known
    off_grid: bool = True  # whether delays may lie between the taps
    caution: float = (
        1.0  # the antennas over the number of independent ones, by which the evidence is too sure
    )

    def surprise(self, cost: Any) -> Any:
        """The part of the negative log-likelihood that comes from ``cost = trace(Y^H inverse(Sigma) Y)``."""
        if self.noise is not None:
            return cost / self.noise
        return self.data.size * np.log(np.maximum(cost, QUIETEST * self.data.size))

    def user_price(self, others: Any) -> Any:
        """Nats to name one more user."""
        return self.caution * np.log(self.signatures.users / np.maximum(others + 1, self.active or 0))

    def path_price(self, user: Array, others: Array, snr: Array) -> Array:
        """Nats to state a path beside so many `others` of its `user`. `snr` is that after the correlation."""
        signatures, antennas = self.signatures, self.data.shape[1]
        place = np.log(np.maximum(signatures.cells / (others + 1), 1))
        if self.off_grid and signatures.taps > 1:
            place = place + np.log1p(antennas * snr) / 2
        spur = np.log(signatures.rows / (others + 1)) + POWER_PRICE
        return self.caution * (POWER_PRICE + np.where(user == SPUR, spur, place))


def _inverted(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor and the inverse."""
    factor = np.linalg.cholesky(matrix)
    lower = lapack.zpotri(factor, lower=True)[0] if len(factor) else factor
    return factor, lower + np.tril(lower, -1).conj().T


class Fit:
    """`paths` in a `frame`. The data's covariance Sigma is ``A diag(snr) A^H + I``, in units of the noise."""

    def __init__(self, frame: Frame, paths: Paths, steps: int = 0, offset_price: float = 0.0) -> None:
        """The powers take up to so many `steps` towards their maximum likelihood."""
        self.frame, self.paths, self.offset_price = frame, paths, offset_price
        adjoint = paths.atoms.conj().T
        moments = adjoint @ paths.atoms, adjoint @ frame.data, float(energy(frame.data))
        self._solve(*moments)
        for _ in range(steps):
            snr = self._likelier_snr().clip(1e-9, 10 / QUIETEST)
            if np.abs(np.log(snr / self.paths.snr)).max(initial=0) < 0.1 / np.sqrt(self.x.shape[1]):
                break
            self.paths = self.paths._replace(snr=snr)
            self._solve(*moments)

    def _solve(self, gram: Array, correlation: Array, total: float) -> None:
        (rows, antennas), ridge = self.frame.data.shape, 1 / self.paths.snr
        matrix = gram + np.diag(ridge)
        self.factor, self.inverse = _inverted(matrix)
        self.x = self.inverse @ correlation
        self.x += self.inverse @ (correlation - matrix @ self.x)
        self.cost = max(total - np.vdot(correlation, self.x).real, QUIETEST * rows * antennas / 100)
        self.solution = Solution(self.paths.delay, ridge, self.inverse, self.x, self.cost)
        kept = self.inverse * ridge
        # The traces of inverse(Sigma) and of its square give the residual's dimensions.
        self.room = max(rows - len(kept) + kept.trace().real, 1e-6)
        square = max(rows - len(kept) + np.sum(kept * kept.T).real, self.room**2 / rows)
        self.dimensions = float(self.room**2 / square)
        self.measured_noise = max(self.solution.misfit / (antennas * self.room), QUIETEST)
        self.noise = self.frame.noise or self.measured_noise

    def _likelier_snr(self) -> Array:
        """MacKay's fixed-point step."""
        rows, antennas = self.frame.data.shape
        taken = np.maximum(1 - self.solution.ridge * self.inverse.diagonal().real, 1e-12)
        snr = energy(self.x, 1) / (antennas * self.noise * taken)
        if self.frame.noise is not None or len(snr) < rows / 2:
            return snr
        if len(snr) > rows:  # the noise hardly shows and would creep, so it takes a Newton step
            excess = np.log(self.noise * rows * antennas / self.cost)
            speed = 1 / max(self.room * (1 / self.dimensions - 1 / rows), 1e-3)
            snr = snr * np.exp(-np.clip(max(speed - 1, 0) * excess / 2, -0.5, 0.5))
        growth = np.exp(np.mean(np.log(snr / self.paths.snr + 1e-300).clip(-3, 3)))
        return snr * min(1, self.room / growth / max(1, LEAST_ROOM * rows))

    def filtered(self, columns: Array) -> Array:
        """``inverse(Sigma) columns``: what the paths leave of them."""
        atoms = self.paths.atoms
        return columns - atoms @ (self.inverse @ (atoms.conj().T @ columns))

    @cached_property
    def residual(self) -> Array:
        return self.frame.data - self.paths.atoms @ self.x

    @cached_property
    def spanned(self) -> Array:
        """B, such that ``inverse(Sigma) = I - B B^H``."""
        factor = solve_triangular(self.factor, self.paths.atoms.conj().T, lower=True, check_finite=False)
        if len(factor) > factor.shape[1]:
            factor = np.asarray(np.linalg.qr(factor, "r"))
        return factor.conj().T

    def own(self, users: Array | None = None) -> Array:
        """(user, grid): the share of each atom that the paths leave to it."""
        return np.maximum(1 - self.frame.signatures.energies(self.spanned, users), QUIETEST)

    def screen(self, residual: Array, tolerance: float) -> tuple[Array, Array]:
        """(user, grid): the energy of `residual` along each atom, and `own`.

        The mean stands in for `own` where that moves their ratio by under `tolerance` standard deviations.
        """
        signatures, (rows, antennas) = self.frame.signatures, residual.shape
        scale = np.abs(residual).max() or 1.0
        seen = signatures.energies((residual / scale).astype(np.complex64)) * scale**2
        scatter = np.sqrt(max(1 / self.dimensions - 1 / rows, 0))
        exact = scatter * np.sqrt(antennas) > tolerance
        return seen, self.own() if exact else np.full(seen.shape, self.room / rows)

    @cached_property
    def users(self) -> Array:
        return np.unique(self.paths.user[self.paths.user >= 0])

    @property
    def likelihood(self) -> float:
        """Its logarithm, with the amplitudes integrated out."""
        volume = 2 * np.log(self.factor.diagonal().real).sum() + np.log(self.paths.snr).sum()
        return float(-self.frame.surprise(self.cost) - self.x.shape[1] * volume)

    @property
    def evidence(self) -> float:
        """The log-likelihood, less the nats that it takes to describe the paths."""
        frame, user, snr = self.frame, self.paths.user, self.paths.snr
        before = np.tril(user[:, None] == user, -1).sum(axis=1)
        price = frame.path_price(user, before, snr * self.solution.evidence()[1]).sum()
        price += frame.user_price(np.arange(len(self.users))).sum() + self.offset_price
        return float(self.likelihood - price)
