"""Operators around what users already have: arrays, sparse matrices and foreign operators."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .base import Operator, energy
from .checks import Array, InputError, as_array, float_type


def multiply(matrix: Array, x: Array) -> Array:
    """``matrix @ x`` for a 2-D `x`, without the complex copy of a real matrix that NumPy makes."""
    if matrix.dtype.kind != "c" and x.dtype.kind == "c":
        pairs = matrix @ np.ascontiguousarray(x).view(x.real.dtype)
        return pairs.view(np.result_type(pairs.dtype, np.complex64))
    return matrix @ x


class Dense(Operator):
    """An explicit matrix.

    Parameters
    ----------
    matrix : array of shape (rows, columns)
    check_finite : bool
        False saves a pass over the matrix.

    Examples
    --------
    >>> Dense([[3.0, 0.0], [4.0, 2.0]]).column_norms()
    array([5., 2.])
    """

    def __init__(self, matrix: ArrayLike, *, check_finite: bool = True) -> None:
        array = as_array(matrix, "A", ndim=2, check_finite=check_finite)
        # BLAS takes either order, but would copy a strided matrix in every product.
        self.matrix = array if array.flags.forc else np.ascontiguousarray(array)
        super().__init__(array.dtype, array.shape)

    def _matmat(self, x: Array) -> Array:
        return multiply(self.matrix, x)

    def _rmatmat(self, y: Array) -> Array:
        if self.dtype.kind == "c":
            return (y.T.conj() @ self.matrix).conj().T
        return multiply(self.matrix.T, y) if y.dtype.kind == "c" else (y.T @ self.matrix).T

    def _columns(self, index: Array) -> Array:
        return self.matrix[:, index]

    def column_norms(self) -> Array:
        return np.sqrt(energy(self.matrix, 0))


class SparseMatrix(Operator):
    """A SciPy sparse matrix."""

    def __init__(self, matrix: Any) -> None:
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise InputError(f"A has shape {matrix.shape}; pass a matrix with rows and columns")
        self.matrix = scipy.sparse.csc_array(matrix, dtype=float_type(matrix.dtype), copy=True)
        self.matrix.sum_duplicates()
        if self.matrix.nnz:
            as_array(self.matrix.data, "A")
        self.adjoint_matrix = self.matrix.conj().T
        super().__init__(self.matrix.dtype, self.matrix.shape)

    def _matmat(self, x: Array) -> Array:
        return self.matrix @ x

    def _rmatmat(self, y: Array) -> Array:
        return self.adjoint_matrix @ y

    def _columns(self, index: Array) -> Array:
        return self.matrix[:, index].toarray()

    def column_norms(self) -> Array:
        return np.sqrt(abs(self.matrix).astype(np.float64).power(2).sum(axis=0))


class Foreign(Operator):
    """Anything with `shape`, `matvec` and `rmatvec`, such as a SciPy or PyLops operator."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        shape = tuple(int(size) for size in inner.shape)
        if len(shape) != 2 or min(shape) < 1:
            raise InputError(f"A has shape {shape}; pass an operator with rows and columns")
        # A declared dtype is often missing or wrong, so one product each way settles it.
        declared = float_type(getattr(inner, "dtype", None) or np.float64)
        forward = as_array(inner.matvec(np.ones(shape[1], declared)), "A.matvec(ones)")
        if forward.size != shape[0]:
            raise InputError(f"A.matvec returns {forward.size} values, but A.shape is {shape}")
        try:
            backward = as_array(inner.rmatvec(np.ones(shape[0], forward.dtype)), "A.rmatvec(ones)")
        except NotImplementedError:
            raise InputError("A has no adjoint; define its rmatvec") from None
        if backward.size != shape[1]:
            raise InputError(f"A.rmatvec returns {backward.size} values, but A.shape is {shape}")
        # An operator that is linear over the reals only may refuse complex numbers on its real side.
        self.real_output = forward.dtype.kind != "c"
        takes = backward.dtype if backward.imag.any() else declared  # complex x, though y is real
        super().__init__(np.result_type(declared, forward.dtype, takes), shape)

    def _each_column(self, function: Any, x: Array, real: bool = False) -> Array:
        if x.dtype.kind == "c" and self.dtype.kind != "c":  # a real operator may drop imaginary parts
            return self._each_column(function, x.real) + 1j * self._each_column(function, x.imag)
        columns = np.array(
            x.T.real if real else x.T, np.finfo(self.dtype).dtype if real else self.dtype, order="C"
        )
        return np.stack([np.array(function(column)).ravel() for column in columns], axis=1)

    def _matmat(self, x: Array) -> Array:
        return self._each_column(self.inner.matvec, x)

    def _rmatmat(self, y: Array) -> Array:
        return self._each_column(self.inner.rmatvec, y, self.real_output and not y.imag.any())


def as_operator(A: Any) -> Operator:
    """Wrap an array, a sparse matrix or anything with `shape`, `matvec` and `rmatvec`.

    Examples
    --------
    >>> as_operator(np.eye(3)[:2]).shape
    (2, 3)
    """
    if isinstance(A, Operator):
        return A
    if scipy.sparse.issparse(A):
        return SparseMatrix(A)
    if hasattr(A, "matvec"):
        if not (hasattr(A, "rmatvec") and hasattr(A, "shape")):
            raise InputError("A has matvec, but an operator also needs shape and rmatvec")
        return Foreign(A)
    return Dense(A)
