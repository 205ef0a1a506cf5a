"""Covariance matching over frequencies: uncorrelated atoms, each with a smooth share of the power.

Unlike a fit of waveforms, it resolves more atoms than rows, and atoms that lie under the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import nnls

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from .atoms import NEIGHBOURS, Allowed, Atoms, anywhere, in_parts
from .kernels import covariance_gram, covariance_products
from .whitening import Whitener

# An atom's share of the power is constant within each of so many parts of the band.
BANDS = 4
STEPS = 3


class CovarianceFit(NamedTuple):
    parameters: Array
    waves: Array  # as from `Atoms.at`
    units: Array  # (frequency, atom): the whitened power of an atom that is all of the sound
    gram: Array  # as from `covariance_gram`
    products: Array  # as from `covariance_products`
    normal: Array  # (band, atom, atom): the normal matrix of the shares
    shares: Array  # (band, atom) of the power at a sensor
    each: Array  # (frequency, atom): the same
    evidence: Array  # (frequency,): the squared norm that is explained

    @property
    def atoms(self) -> Array:
        """(frequency, row, atom)."""
        return self.waves[:, :, 0].mT

    @property
    def powers(self) -> Array:
        """(frequency, atom), whitened."""
        return (self.each * self.units).astype(np.float32)

    def mean_shares(self) -> Array:
        """Each atom's, weighted by how well each band measures it."""
        weight = 1 / np.linalg.diagonal(np.linalg.inv(self.normal))
        return np.sum(weight * self.shares, axis=0) / weight.sum(axis=0)


def _nonnegative(normal: Array, target: Array) -> Array:
    """The solutions (band, atom) of normal equations, with no negative entry."""
    shares = np.linalg.solve(normal, target[..., None])[..., 0]
    for band in np.flatnonzero((shares < 0).any(axis=1)):
        factor = np.linalg.cholesky(normal[band])
        shares[band] = nnls(factor.T, np.linalg.solve(factor, target[band]), maxiter=50 * len(factor))[0]
    return shares


class CovarianceModel:
    """Covariances `halves` (2, frequency, sensor, sensor), summed over the two halves of the time."""

    def __init__(self, atoms: Atoms, halves: Array, whiten: Whitener) -> None:
        white = whiten(halves)
        self.atoms = atoms
        self.rows = whiten.rows
        self.identity = whiten.identity()
        self.diffuse = float(whiten.diffuse.mean())
        level = np.trace(white, axis1=2, axis2=3).real / whiten.rows
        total = np.where(level.any(axis=0), level.sum(axis=0), np.inf)
        # The noise's own power is unknown, so only the part without a trace is matched.
        self.halves = np.ascontiguousarray(
            (white - level[..., None, None] * self.identity) / total[:, None, None]
        )
        self.data = self.halves.sum(axis=0)
        self.energy = float(squared(self.data).sum())
        self.unit = (np.trace(halves, axis1=2, axis2=3).real.sum(axis=0) / halves.shape[2] / total)[:, None]

    def nothing(self, size: int) -> CovarianceFit:
        return self.at(np.zeros((0, size)))

    def at(self, parameters: Array, bands: int = BANDS) -> CovarianceFit:
        """The powers for fixed parameters."""
        waves, energies = self.atoms.at(parameters)
        units, bands = energies * self.unit, min(bands, len(waves))
        gram, products = (
            covariance_gram(waves, units, self.rows),
            covariance_products(waves, units, self.data),
        )
        overlap, target = gram[:, :, 0, :, 0], products[:, :, 0]
        normal = in_parts(overlap, bands)
        normal += (1e-5 * normal.max(initial=0) + 1e-4) * np.eye(len(parameters))
        shares = _nonnegative(normal, in_parts(target, bands))
        each = shares[((np.arange(len(waves)) + 1) * bands - 1) // len(waves)]
        evidence = np.vecdot(each, 2 * target - np.vecdot(overlap, each[:, None]))
        return CovarianceFit(parameters, waves, units, gram, products, normal, shares, each, evidence)

    def residual(self, fit: CovarianceFit, some: slice = slice(None)) -> Array:
        atoms, powers = fit.atoms[some], fit.powers[some]
        mean = (powers.sum(axis=1) / self.rows[some])[:, None, None]
        return self.data[some] - (atoms * powers[:, None]) @ atoms.conj().mT + mean * self.identity[some]

    def _variance(self, fit: CovarianceFit) -> float:
        """Of an entry of the residual, as if the frequencies were independent."""
        left = (self.energy - fit.evidence.sum()) / max(self.rows @ self.rows - len(self.rows), 1)
        return NEIGHBOURS * max(float(left), 1e-6)

    def _scores(self, fit: CovarianceFit, products: Array) -> Array:
        """(frequency, atom, parameter), for data that have these `products`."""
        return fit.each[..., None] * (
            products[..., 1:] - np.vecdot(fit.gram[:, :, 1:, :, 0], fit.each[:, None, None])
        )

    def _information(self, fit: CovarianceFit) -> Array:
        """The Gauss-Newton matrix, with the powers eliminated."""
        size, gram = fit.parameters.size, in_parts(fit.gram, BANDS) * fit.shares[:, :, None, None, None]
        own = (gram[:, :, 1:, :, 1:] * fit.shares[:, None, None, :, None]).sum(axis=0).reshape(size, size)
        mixed = gram[:, :, 1:, :, 0].reshape(len(gram), size, -1)
        # A power that rests at zero is not free, so a little of what it would take is left.
        return own - 0.95 * np.sum(mixed @ np.linalg.solve(fit.normal, mixed.mT), axis=0)

    def refined(self, parameters: Array) -> CovarianceFit:
        for _ in range(STEPS):
            fit = self.at(parameters)
            gradient, variance = self._scores(fit, fit.products).sum(axis=0), self._variance(fit)
            parameters = self.atoms.step(parameters, gradient / variance, self._information(fit) / variance)
        return self.at(parameters)

    def extended(self, fit: CovarianceFit, allowed: Allowed = anywhere) -> CovarianceFit:
        """The fit with one more atom."""
        parameters, some, atoms, energies = self.atoms.shortlist(
            lambda some: self.residual(fit, some) * self.unit[some, None], allowed
        )
        units, trace = energies * self.unit[some], 1 / self.rows[some, None]
        target = in_parts(
            np.sum(atoms.conj() * (self.residual(fit, some) @ atoms), axis=1).real * units, BANDS
        )
        own = in_parts(units**2 * (1 - trace), BANDS) + 1e-4
        overlap = squared(fit.atoms[some].conj().mT @ atoms) - trace[..., None]
        cross = in_parts(overlap * fit.units[some, :, None] * units[:, None], BANDS)
        normal = fit.normal * len(atoms) / len(self.rows)
        left = np.maximum(own - np.sum(cross * np.linalg.solve(normal, cross), axis=1), 0.1 * own)
        best = np.argmax(np.sum(target.clip(0) ** 2 / left, axis=0) * allowed(parameters))
        return self.refined(np.vstack([fit.parameters, parameters[best]]))

    def without(self, fit: CovarianceFit, atom: int) -> CovarianceFit:
        return self.refined(np.delete(fit.parameters, atom, axis=0))

    def influence(self, fit: CovarianceFit) -> Array:
        """See `atoms.scatter`."""
        halves = [covariance_products(fit.waves, fit.units, half) for half in self.halves]
        scores = np.stack([self._scores(fit, 2 * half) / 2 for half in halves], axis=1)
        information = self._information(fit) + self._variance(fit) * self.atoms.precision(len(fit.parameters))
        return (scores.reshape(len(scores), 2, -1) @ np.linalg.inv(information)).reshape(scores.shape)

    def correlations(self, fit: CovarianceFit, bins: Array, lags: int) -> Array:
        """The correlation coefficients (lag, atom, atom) of each atom with each other one, delayed.

        The frequencies are the `bins` of a transform, whose length is divided into so many `lags`.
        """
        amplitude = np.sqrt(fit.powers[:, :, None] * fit.powers[:, None])
        cross = np.zeros((lags, *amplitude.shape[1:]), complex)
        cross[bins - bins[0]] = amplitude * (fit.atoms.conj().mT @ self.residual(fit) @ fit.atoms)
        seen = amplitude**2 * (1 - squared(fit.atoms.conj().mT @ fit.atoms) / self.rows[:, None, None])
        return (
            np.abs(fft.ifft(cross, axis=0)) * lags / (seen.sum(axis=0) + 1e-20) * (1 - np.eye(len(cross[0])))
        )
