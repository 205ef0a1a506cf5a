"""The linear step of message passing: what the data say of x, given a guess whose error is white.

Arrays are (entries or rows, signals). `spread` is the variance of the guess's error, and `noise` that of the
data's.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from sparsense.operators import Dense, Kronecker, Operator, Selection
from sparsense.operators.base import Product, Scaled, energy
from sparsense.operators.checks import Array

# The shorter side of a matrix that is decomposed, and the entries of an operator that is formed for that.
MAX_DECOMPOSED, MAX_FORMED = 2500, 1 << 23
# The noise estimate stops here, relative to the data's power; an eigenvalue, relative to the largest.
NOISE_FLOOR, RANK_FLOOR = 1e-10, 1e-13
# Conjugate gradients stop at this relative residual, or after so many steps; as many find the spectrum.
CG_TOLERANCE, CG_STEPS = 1e-2, 40


class Message(NamedTuple):
    seen: Array  # x plus white noise
    variance: float  # of that noise
    spread: float
    noise: float


def _levels(
    spectrum: Array, weight: Array, power: Array, spread: float, noise: float | None
) -> tuple[float, float]:
    """The spread and the noise at which a residual's `power` along the eigenvectors is as they predict.

    The `spread` that the denoiser states is kept unless it is too large. `noise` is given if known.
    """
    least = noise or NOISE_FLOOR

    def excess(spread: float, noise: float) -> float:
        return float(weight @ (power / (spread * spectrum + noise))) / weight.sum()

    if noise is not None or excess(spread, least) < 1:
        for _ in range(10):
            spread *= min(max(excess(spread, least), 0.5), 2.0) ** (noise is None)
        return spread, least
    low, high = least, float(weight @ power) / weight.sum()
    while high > 1.005 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if excess(spread, middle) > 1 else (low, middle)
    return spread, high


class LinearStep:
    """For an `operator` whose rows are orthogonal, with squared lengths `spectrum`.

    That is A, times `scale` on the right and `rotation` on the left.
    """

    direct = True

    def __init__(
        self,
        operator: Operator,
        spectrum: Array,
        rotation: Operator | None = None,
        scale: Array | None = None,
    ) -> None:
        self.operator, self.spectrum, self.rotation, self.scale = (
            operator,
            np.maximum(spectrum, 0),
            rotation,
            scale,
        )
        self.rows, self.size = (
            (operator.shape[0] if rotation is None else rotation.shape[1]),
            operator.shape[1],
        )

    @classmethod
    def from_outer(cls, A: Operator, outer: Array) -> "LinearStep":
        """With ``A A^H`` at hand."""
        spectrum, basis = np.linalg.eigh(outer)
        rotation = Dense(basis, check_finite=False).H
        return cls(Product(rotation, A), spectrum, rotation)

    def strength(self) -> float:
        """The mean squared length of a column."""
        return float(self.spectrum.sum()) / self.size

    def prepare(self, Y: Array) -> tuple[Array, float]:
        """`Y` as the `operator` gives it, and the power in each row that it does not reach."""
        data = Y if self.rotation is None else self.rotation.matmat(Y)
        outside = self.rows - len(data)
        if self.rotation is None or not outside:
            return data, 0.0
        return data, float(energy(Y - self.rotation.rmatmat(data))) / (outside * Y.shape[1])

    def look(self, data: tuple[Array, float], guess: Array, spread: float, noise: float | None) -> Message:
        error = data[0] - self.operator._matmat(guess)
        power = np.append(np.mean(np.abs(error) ** 2, axis=1), data[1])
        rows = np.append(np.ones(len(error)), self.rows - len(error))
        spread, noise = _levels(np.append(self.spectrum, 0), rows, power, spread, noise)
        weight = 1 / (spread * self.spectrum + noise)
        gain = float(weight @ self.spectrum) / self.size
        seen = guess + self.operator._rmatmat(error * (weight / gain)[:, None])
        return Message(seen, max(1 / gain - spread, NOISE_FLOOR / 100), spread, noise)


class IterativeStep(LinearStep):
    """For any operator: conjugate gradients, and the spectrum by Lanczos quadrature."""

    direct = False

    def __init__(self, operator: Operator, scale: Array) -> None:
        rows = operator.shape[0]
        now, before = np.random.default_rng(0).choice([-1.0, 1.0], (rows, 1)) / rows**0.5, np.zeros((rows, 1))
        diagonal, beside = list[float](), [0.0]
        while len(diagonal) < min(CG_STEPS, rows) and (not diagonal or beside[-1] > 1e-8 * max(diagonal)):
            moved = operator._matmat(operator._rmatmat(now)) - beside[-1] * before
            diagonal.append(np.vdot(now, moved).real)
            moved = moved - diagonal[-1] * now
            beside.append(float(energy(moved)) ** 0.5)
            before, now = now, moved / (beside[-1] or 1)
        nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
        super().__init__(operator, nodes, None, scale)
        self.weights = rows * vectors[0] ** 2

    def strength(self) -> float:
        return float(self.weights @ self.spectrum) / self.size

    def _solve(self, error: Array, spread: float, noise: float) -> tuple[Array, Array]:
        """``w = (spread A A^H + noise)^-1 error``, and ``A^H w``."""
        A, left, direction = self.operator, error, error
        w, back, before = np.zeros_like(error), np.zeros((self.size, 1)), energy(error)
        for _ in range(CG_STEPS):
            if before <= CG_TOLERANCE**2 * energy(error):
                break
            turned = A._rmatmat(direction)
            step = before / (spread * energy(turned) + noise * energy(direction))
            w, back = w + step * direction, back + step * turned
            left = left - step * (spread * A._matmat(turned) + noise * direction)
            direction, before = left + energy(left) / before * direction, energy(left)
        return w, back

    def look(self, data: tuple[Array, float], guess: Array, spread: float, noise: float | None) -> Message:
        error = data[0] - self.operator._matmat(guess)
        if noise is None:
            power, mean = float(np.mean(np.abs(error) ** 2)), float(self.weights @ self.spectrum) / self.rows
            spread = min(spread, 0.99 * power / mean)
            noise = max(power - spread * mean, NOISE_FLOOR)
        gain = float(self.weights @ (self.spectrum / (spread * self.spectrum + noise))) / self.size
        seen = guess + self._solve(error, spread, noise)[1] / gain
        return Message(seen, max(1 / gain - spread, NOISE_FLOOR / 100), spread, noise)


def row_gain(A: Operator) -> float | None:
    """c, if ``A A^H = c I``."""
    probe = np.random.default_rng(0).standard_normal((A.shape[0], 1))
    image = A._matmat(A._rmatmat(probe))
    gain = float(np.vdot(probe, image).real / energy(probe))
    return gain if gain > 0 and energy(image - gain * probe) < 1e-8 * energy(image) else None


def _decomposed(A: Operator) -> LinearStep | None:
    """By the singular values of A with unit columns."""
    rows, size = A.shape
    if min(rows, size) > MAX_DECOMPOSED or not (isinstance(A, Dense) or rows * size <= MAX_FORMED):
        return None
    matrix = A.matrix if isinstance(A, Dense) else A.toarray() if size < rows else A.H.toarray().conj().T
    norms = np.sqrt(energy(matrix, 0))
    scale = 1 / np.where(norms > RANK_FLOOR * norms.max() * (not isinstance(A, Dense)), norms, np.inf)
    matrix = matrix * scale
    spectrum, basis = np.linalg.eigh(matrix @ matrix.conj().T if rows <= size else matrix.conj().T @ matrix)
    kept = spectrum > RANK_FLOOR * spectrum[-1]
    basis = basis[:, kept] if rows <= size else matrix @ (basis[:, kept] / np.sqrt(spectrum[kept]))
    rotation = Dense(basis.conj().T, check_finite=False)
    return LinearStep(Dense(rotation.matrix @ matrix, check_finite=False), spectrum[kept], rotation, scale)


def direct_step(A: Operator) -> LinearStep | None:
    """The step for orthogonal rows, for Kronecker factors or by the SVD; None if A allows none of them."""
    if not isinstance(A, Dense) and A.shape[0] <= A.shape[1] and (gain := row_gain(A)):
        scale = np.full(A.shape[1], (A.shape[1] / (gain * A.shape[0])) ** 0.5)
        return LinearStep(Scaled(A, scale), np.full(A.shape[0], A.shape[1] / A.shape[0]), None, scale)
    if not isinstance(A, Kronecker):
        return _decomposed(A)
    steps = [step for factor in A.factors if (step := direct_step(factor))]
    if len(steps) < len(A.factors):
        return None
    turns = (step.rotation or Selection(step.rows, np.arange(step.rows)) for step in steps)
    spectrum, scale = (
        reduce(np.kron, [getattr(step, name) for step in steps]) for name in ("spectrum", "scale")
    )
    return LinearStep(Kronecker(*(step.operator for step in steps)), spectrum, Kronecker(*turns), scale)
