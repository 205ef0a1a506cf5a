"""Noise that the antennas share: an interferer, or coupling between them."""

from typing import NamedTuple

import numpy as np

from sparsense.operators.base import energy
from sparsense.operators.checks import Array

from .fit import Fit

# White noise's largest singular value hardly ever passes sqrt(rows) + sqrt(columns) by this much.
MARGIN = 1.5


class Common(NamedTuple):
    whitener: Array  # (antenna, antenna): turns the directions that stand out down to the others' level
    excess: Array  # their powers, over that level
    level: float  # the energy of an entry of the residual in the others


def _beyond_the_edge(values: Array, rows: float) -> tuple[int, Array]:
    """How many of the falling eigenvalues pass the Marchenko-Pastur edge of the others, and that level."""
    antennas = len(values)
    count = np.arange(min(antennas - 1, int(rows / 2)) + 1)
    level = np.cumsum(values[::-1].clip(1e-13 * values[0]))[::-1][count] / (
        (antennas - count) * (rows - count)
    )
    edge = level * (np.sqrt(antennas - count + 1) + np.sqrt(rows - count + 1) + MARGIN) ** 2
    return int(np.flatnonzero(np.append(True, values[count[:-1]] > edge[1:]))[-1]), level


def common_noise(fit: Fit) -> Common:
    """The directions that stand out in the residual."""
    received = fit.frame.received
    rows, antennas = received.shape
    if antennas == 1:
        return Common(np.eye(1), np.zeros(0), 0.0)
    residual = fit.filtered(received)
    values, vectors = np.linalg.eigh(residual.conj().T @ residual)
    values, vectors = values[::-1], vectors[:, ::-1]
    found, level = _beyond_the_edge(values, fit.dimensions)
    if (
        found and len(fit.x) > rows / 2
    ):  # then the residual's rows weigh unequally, which spreads its spectrum
        found = min(found, _beyond_the_edge(np.linalg.eigvalsh(received.conj().T @ residual)[::-1], rows)[0])
    excess, directions = values[:found] / (level[found] * (fit.dimensions + antennas - 1)), vectors[:, :found]
    whitener = np.eye(antennas) + directions * (excess**-0.5 - 1) @ directions.conj().T
    return Common(whitener, excess, float(level[found]))


def share_moments(fit: Fit, residual: Array) -> tuple[float, float]:
    """The variance and the third central moment of a random atom's share of `residual`, over its mean.

    The share is ``g^H Q g / g^H S g`` for Gaussian g, ``Q = residual residual^H`` and ``S = inverse(Sigma)``.
    """
    r = residual * np.sqrt(fit.room / energy(residual))
    again, n, kept = fit.filtered(r), fit.dimensions, fit.inverse * fit.solution.ridge
    q, qs = r.conj().T @ r, r.conj().T @ again
    cubed = len(r) - len(kept) + np.sum((kept @ kept) * kept.T)
    second = (energy(q) - 2 * qs.trace() + fit.room**2 / n).real / fit.room**2
    third = 2 * (np.vdot(q, q @ q) - 3 * np.vdot(q, qs) + 3 * energy(again) - cubed).real / fit.room**3
    return float(second * n / (n + 1)), float(third * n**2 / ((n + 1) * (n + 2)))


def cautious(fit: Fit) -> Fit:
    """`fit`, with prices that allow for what the antennas still share."""
    if (antennas := fit.x.shape[1]) > 1:
        caution = np.clip(antennas * share_moments(fit, fit.residual)[0], 1, antennas)
        fit.frame = fit.frame._replace(caution=float(caution))
    return fit


def whitened(fit: Fit) -> Fit:
    """`fit`, on data in which the common noise of its residual is turned down."""
    frame, plain = fit.frame._replace(data=fit.frame.received), fit
    if fit.frame.data is not frame.received:  # a user who was turned down with it has its power back
        snr = np.maximum(Fit(frame, fit.paths, 3).paths.snr, fit.paths.snr)
        plain = Fit(frame, fit.paths._replace(snr=snr), 0, fit.offset_price)
    if len((common := common_noise(plain)).excess):
        frame = frame._replace(data=frame.received @ common.whitener)
    return fit if frame.data is fit.frame.data else Fit(frame, plain.paths, 4, fit.offset_price)
