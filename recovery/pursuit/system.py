"""An operator with unit columns, as the solvers see it. Vectors are rows: (signals, entries)."""

from functools import cached_property, reduce
from typing import Any

import numpy as np

from sparsense.operators import Dense, Kronecker, Operator
from sparsense.operators.base import Scaled, energy
from sparsense.operators.checks import Array, InputError, as_array

from ..arguments import unscanned
from ..bayes.linear import IterativeStep, LinearStep, direct_step
from ..runtime import leaf

# Column norms that would take more work than this, in matrix entries, are estimated from probes.
EXACT_NORM_ENTRIES = 1 << 25
PROBES = 64
# Whitening factorises A A^H, so it is tried only up to this many rows.
MAX_WHITENED_ROWS = 2500
# Directions of A weaker than this share of the mean power are not amplified further.
WHITENING_FLOOR = 0.03


@leaf
def _add_column_energy(matrix: Array, total: Array) -> None:
    rows, columns = matrix.shape
    for i in range(0, rows - 3, 4):  # four rows at a time keep the pass at memory speed
        for j in range(columns):
            a, b = np.float64(matrix[i, j]), np.float64(matrix[i + 1, j])
            c, d = np.float64(matrix[i + 2, j]), np.float64(matrix[i + 3, j])
            total[j] += a * a + b * b + c * c + d * d
    for i in range(rows - rows % 4, rows):
        for j in range(columns):
            total[j] += np.float64(matrix[i, j]) ** 2


def _dense_norms(matrix: Array) -> Array:
    pairs = 2 if matrix.dtype.kind == "c" else 1
    if matrix.flags.c_contiguous:
        total = np.zeros(pairs * matrix.shape[1])
        _add_column_energy(matrix.view(matrix.real.dtype), total)
        return np.sqrt(total if pairs == 1 else total[::2] + total[1::2])
    parts = matrix.T.view(matrix.real.dtype)
    return np.sqrt(np.einsum("ij,ij->i", parts, parts, dtype=np.float64))


def _probed_norms(operator: Operator, rng: Any) -> Array:
    rng = np.random.default_rng(0 if rng is None else rng)
    probes = (rng.choice([-1.0, 1.0], (operator.shape[0], 4)) for _ in range(PROBES // 4))
    power = reduce(np.add, (energy(operator.rmatmat(probe), 1) for probe in probes)) / PROBES
    typical = np.median(power)
    # Columns that differ by no more than the probes' own scatter are taken as equal.
    alike = np.abs(power - typical) < 5 * np.sqrt(2 / PROBES) * typical
    return np.sqrt(np.where(alike, power[alike].mean() if alike.any() else 0, power))


def column_norms(operator: Operator, rng: Any = None) -> Array:
    """The norms of the columns, estimated where an operator is large and has no formula for them."""
    if isinstance(operator, Dense):
        return _dense_norms(operator.matrix)
    generic = type(operator).column_norms is Operator.column_norms
    if generic and operator.shape[0] * operator.shape[1] > EXACT_NORM_ENTRIES:
        return _probed_norms(operator, rng)
    return operator.column_norms()


def _whiten(operator: Operator) -> tuple[Operator, Operator] | None:
    """W and W A with near-orthonormal rows, where that is affordable."""
    rows, columns = operator.shape
    if isinstance(operator, Kronecker):
        pairs = [_whiten(factor) for factor in operator.factors]
        if None not in pairs:
            return Kronecker(*(p[0] for p in pairs if p)), Kronecker(*(p[1] for p in pairs if p))
    if rows > MAX_WHITENED_ROWS or not (
        isinstance(operator, Dense) or rows * columns <= EXACT_NORM_ENTRIES // 8
    ):
        return None
    matrix = operator.matrix if isinstance(operator, Dense) else operator.H.toarray().conj().T
    norms = _dense_norms(matrix if matrix.flags.forc else matrix.copy())
    unit = matrix / np.where(norms > 0, norms, 1).astype(matrix.real.dtype)
    outer = unit @ unit.conj().T
    outer[np.diag_indices(rows)] += WHITENING_FLOOR * columns / rows
    whitener = np.linalg.inv(np.linalg.cholesky(outer))
    return Dense(whitener), Dense(whitener @ matrix)


class System:
    """``A @ diag(scale)`` in one working type. A zero column has scale 0, and so never matters."""

    def __init__(self, operator: Operator, precision: np.dtype, rng: Any = None) -> None:
        self.dtype = np.result_type(operator.dtype, precision)
        if isinstance(operator, Dense) and operator.dtype != self.dtype:
            operator = Dense(operator.matrix.astype(self.dtype), check_finite=False)
        self.operator = operator
        self.rows, self.size = operator.shape
        self.matrix = operator.matrix if isinstance(operator, Dense) else None
        norms = column_norms(operator, rng)
        largest = float(norms.max())
        if not largest < np.inf:
            if self.matrix is not None:
                as_array(self.matrix, "A")
            raise InputError("A has columns of non-finite norm; remove NaN, infinite or overflowing values")
        # What an FFT leaves of a zero column must not be blown up to unit norm.
        least = 0 if self.matrix is not None else 1e-13 * largest
        self.scale = (1 / np.where(norms > least, norms, np.inf)).astype(np.finfo(self.dtype).dtype)

    @classmethod
    def of(cls, A: Any, precision: np.dtype, rng: Any = None) -> "System":
        return cls(unscanned(A), precision, rng)

    def correlate(self, residuals: Array) -> Array:
        """``A^H r`` for each row r."""
        return np.multiply(self.operator._rmatmat(residuals.T).T, self.scale, dtype=self.dtype, order="C")

    def apply(self, values: Array, support: Array | None = None) -> Array:
        """``A x`` for each row x, or for the x that has `values` on `support`."""
        if support is None:
            x = values * self.scale
        elif self.matrix is not None and 8 * len(support) < self.size:
            return (values * self.scale[support]) @ self.matrix.take(support, axis=1).T
        else:
            x = np.zeros((len(values), self.size), self.dtype)
            x[:, support] = values * self.scale[support]
        return self.operator._matmat(x.T).T.astype(self.dtype, copy=False)

    def gram(self, support: Array) -> Array:
        """The Gram matrix of the unit columns on `support`."""
        return self.operator.gram(support) * self.scale[support] * self.scale[support, None]

    def keep_columns_together(self) -> None:
        """Copy a matrix into column order, which repays itself when many supports are gathered."""
        if self.matrix is not None:
            self.matrix = np.asfortranarray(self.matrix)

    @cached_property
    def linear_step(self) -> LinearStep:
        """For message passing."""
        return direct_step(self.operator) or IterativeStep(Scaled(self.operator, self.scale), self.scale)

    @cached_property
    def whitened(self) -> "tuple[Operator, System] | None":
        """W and the system of W A, whose columns are less coherent; None if there is none to be had."""
        pair = _whiten(self.operator) if self.rows < self.size else None
        return None if pair is None else (pair[0], System(pair[1], self.dtype))
