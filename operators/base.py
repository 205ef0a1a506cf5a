"""The operator base class, and the operators that its algebra produces."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .checks import Array, InputError, answer_type

# Columns are extracted this many matrix entries at a time, which bounds the scratch memory.
CHUNK_ENTRIES = 1 << 21
# The most matrix entries that `Operator.band` stores: 2 GB in double precision.
MAX_BAND_ENTRIES = 1 << 28
# Entries this far below a column's peak are FFT round-off, and do not widen its band.
ROUND_OFF = 1e-13


class Band(NamedTuple):
    """Columns as short runs: column j is ``shapes[which[j]]``, placed from row ``start[j]`` on.

    The part of a run that falls outside the matrix is ignored.
    """

    shapes: Array
    which: Array
    start: Array


class Operator(LinearOperator):
    """A SciPy `LinearOperator` that also gives its columns, their norms and their Gram matrix.

    A subclass implements `_matmat` and `_rmatmat` on 2-D batches, and overrides the other
    methods where its structure allows something faster. ``A @ B``, ``2 * A`` and ``A.H``
    are again an `Operator`.
    """

    fast_gram = False  # whether `gram` is much cheaper than forming the columns

    def _matmat(self, x: Array) -> Array:
        raise NotImplementedError

    def _rmatmat(self, y: Array) -> Array:
        raise NotImplementedError

    def _matvec(self, x: Array) -> Array:
        return self._matmat(x.reshape(-1, 1))

    def _rmatvec(self, y: Array) -> Array:
        return self._rmatmat(y.reshape(-1, 1))

    def _adjoint(self) -> "Operator":
        return Adjoint(self)

    def dot(self, x: Any) -> Any:
        """Apply to an array, compose with an operator, or scale by a number."""
        if isinstance(x, Operator):
            return Product(self, x)
        if hasattr(x, "rmatvec"):
            from .matrix import as_operator

            return Product(self, as_operator(x))
        if np.isscalar(x):
            return Scaled(self, np.full(self.shape[1], x))
        return super().dot(x)

    def __rmul__(self, x: Any) -> Any:
        return self.dot(x) if np.isscalar(x) else super().__rmul__(x)

    def __neg__(self) -> "Operator":
        return self.dot(-1.0)

    def __truediv__(self, x: Any) -> "Operator":
        return self.dot(1.0 / x)

    def columns(self, indices: ArrayLike) -> Array:
        """The columns at `indices`, as a dense array of shape (rows, len(indices))."""
        index = np.atleast_1d(np.asarray(indices, dtype=np.intp))
        if index.size == 0:
            return np.zeros((self.shape[0], 0), self.dtype)
        if index.min() < 0 or index.max() >= self.shape[1]:
            raise InputError(
                f"indices run from {index.min()} to {index.max()}; pass 0 to {self.shape[1] - 1}"
            )
        return self._columns(index)

    def _columns(self, index: Array) -> Array:
        out = np.empty((self.shape[0], index.size), self.dtype)
        for part in self._chunks(index.size):
            unit = np.zeros((self.shape[1], part.size), self.dtype)
            unit[index[part], np.arange(part.size)] = 1
            out[:, part] = self._matmat(unit)
        return out

    def _chunks(self, count: int) -> Iterator[Array]:
        step = max(1, CHUNK_ENTRIES // max(self.shape))
        return (np.arange(i, min(i + step, count)) for i in range(0, count, step))

    def column_norms(self) -> Array:
        """The Euclidean norm of every column, shape (columns,)."""
        rows, cols = self.shape
        if rows < cols:  # the rows hold the same entries and take fewer products
            adjoint = self.H
            return np.sqrt(sum(energy(adjoint.columns(part), 1) for part in self._chunks(rows)))
        return np.sqrt(np.concatenate([energy(self.columns(part), 0) for part in self._chunks(cols)]))

    def gram(self, indices: ArrayLike) -> Array:
        """``A[:, indices]^H A[:, indices]``."""
        columns = self.columns(indices)
        return columns.conj().T @ columns

    def toarray(self) -> Array:
        """The whole matrix. Meant for small operators and for tests."""
        return self.columns(np.arange(self.shape[1]))

    def band(self) -> Band:
        """The columns in the form that coordinate-wise kernels read."""
        rows, cols = self.shape
        runs: list[Array] = []
        start = np.zeros(cols, np.int64)
        width = 1
        for part in self._chunks(cols):
            block = self.columns(part)
            used = np.abs(block) > ROUND_OFF * np.abs(block).max(axis=0)
            start[part] = used.argmax(axis=0)
            stop = np.where(used.any(axis=0), rows - used[::-1].argmax(axis=0), 0)
            width = max(width, int((stop - start[part]).max()))
            if width * cols > MAX_BAND_ENTRIES:
                raise InputError(
                    f"A has {cols} columns of up to {width} entries, above the limit of "
                    f"{MAX_BAND_ENTRIES} stored entries; use a Convolution or split the problem"
                )
            runs += [block[start[j] : stop[i], i].copy() for i, j in enumerate(part)]
        shapes = np.zeros((cols, width), self.dtype)
        for j, run in enumerate(runs):
            shapes[j, : run.size] = run
        return Band(shapes, np.arange(cols), start)


def squared(values: Array) -> Array:
    """The squared magnitude of each entry."""
    return values.real**2 + values.imag**2


def energy(values: Array, axis: int | None = None) -> Any:
    """Sum of squared magnitudes, in double precision so that single precision cannot overflow."""
    return np.square(np.abs(values), dtype=np.float64).sum(axis=axis)


class Adjoint(Operator):
    """The conjugate transpose of an operator."""

    def __init__(self, inner: Operator) -> None:
        super().__init__(inner.dtype, inner.shape[::-1])
        self.inner = inner

    def _matmat(self, x: Array) -> Array:
        return self.inner._rmatmat(x)

    def _rmatmat(self, y: Array) -> Array:
        return self.inner._matmat(y)

    def _adjoint(self) -> Operator:
        return self.inner


class Product(Operator):
    """``left @ right``."""

    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape[1] != right.shape[0]:
            raise InputError(
                f"cannot compose operators of shapes {left.shape} and {right.shape}; "
                "the inner sizes must be equal"
            )
        super().__init__(np.result_type(left.dtype, right.dtype), (left.shape[0], right.shape[1]))
        self.left, self.right = left, right

    def _matmat(self, x: Array) -> Array:
        return self.left._matmat(self.right._matmat(x))

    def _rmatmat(self, y: Array) -> Array:
        return self.right._rmatmat(self.left._rmatmat(y))

    def _columns(self, index: Array) -> Array:
        parts = [self.left._matmat(self.right._columns(index[part])) for part in self._chunks(index.size)]
        return np.hstack(parts)


class Scaled(Operator):
    """``inner @ diag(factors)``."""

    def __init__(self, inner: Operator, factors: Array) -> None:
        super().__init__(answer_type(factors.dtype, inner.dtype), inner.shape)
        self.inner, self.factors, self.fast_gram = inner, factors, inner.fast_gram

    def _scale(self, x: Array, factors: Array) -> Array:
        return np.multiply(x, factors, dtype=answer_type(factors.dtype, x.dtype))

    def _matmat(self, x: Array) -> Array:
        return self.inner._matmat(self._scale(x, self.factors[:, None]))

    def _rmatmat(self, y: Array) -> Array:
        return self._scale(self.inner._rmatmat(y), self.factors.conj()[:, None])

    def _columns(self, index: Array) -> Array:
        return self._scale(self.inner._columns(index), self.factors[index])

    def column_norms(self) -> Array:
        return self.inner.column_norms() * np.abs(self.factors)

    def gram(self, indices: ArrayLike) -> Array:
        factors = self.factors[np.asarray(indices, dtype=np.intp)]
        return self.inner.gram(indices) * np.outer(factors.conj(), factors)
