"""The marginal likelihood of a delay profile, for rows of pilots that share it.

A row is ``sum(x * exp(-1j * tones * delays))`` plus white noise, with independent Gaussian x on a fine grid
of delays, whose variances are the profile. Delays are in radians for each tone.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import ztrtri

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

# The atoms of a range of delays are spanned by a few more vectors than it has resolution cells.
SPARE_SHARE, SPARE = 1.1, 10


def _geometric(first: Array, phases: Array, count: int) -> Array:
    """`count` rows, of which each is the one before turned by the `phases`."""
    rows = np.empty((count, len(phases)), complex)
    rows[0] = first
    turn, filled = np.exp(1j * phases), 1
    while filled < count:
        more = min(filled, count - filled)
        np.multiply(rows[:more], turn, out=rows[filled : filled + more])
        turn *= turn
        filled += more
    return rows


def powers(phases: Array, exponents: Array) -> Array:
    """``exp(1j * outer(exponents, phases))`` for whole exponents, from one table or two small ones."""
    first = exponents.min()
    count, start = int(exponents.max() - first) + 1, np.exp(1j * first * phases)
    if count <= 2 * len(exponents):
        return _geometric(start, phases, count)[exponents - first]
    size = int(np.sqrt(count)) + 1
    coarse, fine = np.divmod(exponents - first, size)
    return _geometric(start, phases, size)[fine] * _geometric(np.ones(1), size * phases, size)[coarse]


def rectangles(mask: Array) -> list[tuple[Array, Array]]:
    """`mask` (row, tone) as groups of rows, each with the tones that all of them observe."""
    groups: dict[bytes, list[int]] = {}
    packed = np.packbits(mask, axis=1)
    for index in np.flatnonzero(packed.any(axis=1)).tolist():
        groups.setdefault(packed[index].tobytes(), []).append(index)
    return [(np.array(rows), np.flatnonzero(mask[rows[0]])) for rows in groups.values()]


class Block(NamedTuple):
    """Rows with the same tones, in an orthonormal basis that holds all the atoms."""

    rows: Array
    atoms: Array  # (basis, delay)
    data: Array  # (basis, row)


class Score(NamedTuple):
    """A profile and a noise variance with their log likelihood.

    Its slope by the logarithm of one delay's power is `seen` minus `expected`. The latter is also the
    degrees of freedom that the delay takes.
    """

    power: Array
    noise: float
    likelihood: float
    seen: Array
    expected: Array
    next_noise: float  # MacKay's update


class Likelihood:
    """Of `values` (row, tone) where `mask` is true, for profiles on the grid `delays`."""

    def __init__(self, tones: Array, values: Array, mask: Array, delays: Array) -> None:
        self.delays, self.cell = delays, 2 * np.pi / (np.ptp(tones) + 1)
        self.count, self.rows = int(mask.sum()), int(mask.any(axis=1).sum())
        self.energy = float(np.sum(np.abs(values[mask]) ** 2))
        self.blocks: list[Block] = []
        size = int(SPARE_SHARE * np.ptp(delays) / self.cell) + SPARE
        for rows, columns in rectangles(mask):
            atoms, data = powers(-delays, tones[columns]), values[np.ix_(rows, columns)].T
            if size < len(columns):
                spanning = np.linspace(delays[0] - self.cell, delays[-1] + self.cell, size)
                adjoint = np.linalg.qr(powers(-spanning, tones[columns]))[0].conj().T
                atoms, data = adjoint @ atoms, adjoint @ data
            self.blocks.append(Block(rows, atoms, data))
        self.outside = max(self.energy - sum(float(np.vdot(b.data, b.data).real) for b in self.blocks), 0)
        self.outside_count = self.count - sum(block.data.size for block in self.blocks)

    def __call__(self, power: Array, noise: float) -> Score:
        likelihood = -self.outside_count * np.log(noise) - self.outside / noise
        seen, expected, misfit = np.zeros(len(power)), np.zeros(len(power)), self.outside
        for rows, atoms, data in self.blocks:
            factor = np.linalg.cholesky((atoms * power) @ atoms.conj().T + noise * np.eye(len(atoms)))
            whitener = ztrtri(factor, lower=True)[0]
            white = whitener @ data
            # The slopes only steer the search, so single precision will do.
            white_atoms = whitener.astype(np.complex64) @ atoms.astype(np.complex64)
            likelihood -= 2 * len(rows) * np.log(factor.diagonal().real).sum() + np.vdot(white, white).real
            seen += power * np.sum(squared(white.conj().T.astype(np.complex64) @ white_atoms), axis=0)
            expected += power * len(rows) * np.sum(squared(white_atoms), axis=0)
            misfit += noise**2 * float(np.sum(squared(whitener.conj().T @ white)))
        left = max(self.count - expected.sum(), 1e-3)
        return Score(power, noise, float(likelihood), seen, expected, misfit / left)
