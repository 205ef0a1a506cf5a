"""Kronecker products, applied factor by factor."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .base import CHUNK_ENTRIES, Operator
from .checks import Array, InputError, as_array
from .matrix import as_operator, multiply


class Kronecker(Operator):
    """``kron(A, B, ...)``, which is never formed.

    The input is an array with one axis for each factor, flattened in C order.

    Parameters
    ----------
    *factors : arrays, sparse matrices or operators

    Examples
    --------
    >>> Kronecker([[1.0, 2.0]], np.eye(2)).toarray()
    array([[1., 0., 2., 0.],
           [0., 1., 0., 2.]])
    """

    fast_gram = True

    def __init__(self, *factors: Any) -> None:
        if not factors:
            raise InputError("Kronecker got no factors; pass one or more")
        self.factors = [as_operator(factor) for factor in factors]
        shape = [math.prod(factor.shape[axis] for factor in self.factors) for axis in (0, 1)]
        super().__init__(np.result_type(*(factor.dtype for factor in self.factors)), shape)

    @staticmethod
    def _apply(factors: list[Operator], x: Array) -> Array:
        # Each product turns the leading axis and moves it to the back, so the batch ends up in front.
        batch = x.shape[1]
        for factor in factors:
            x = factor._matmat(x.reshape(factor.shape[1], -1)).T
        return x.reshape(batch, -1).T

    def _matmat(self, x: Array) -> Array:
        return self._apply(self.factors, x)

    def _rmatmat(self, y: Array) -> Array:
        return self._apply([factor.H for factor in self.factors], y)

    def _by_factor(self, indices: ArrayLike) -> Any:
        sizes = [factor.shape[1] for factor in self.factors]
        return zip(self.factors, np.unravel_index(np.asarray(indices, np.intp), sizes), strict=True)

    def _columns(self, index: Array) -> Array:
        out = np.ones((1, len(index)), self.dtype)
        for factor, part in self._by_factor(index):
            out = (out[:, None] * factor.columns(part)).reshape(-1, len(index))
        return out

    def column_norms(self) -> Array:
        return reduce(np.kron, (factor.column_norms() for factor in self.factors))

    def gram(self, indices: ArrayLike) -> Array:
        out = np.ones((1, 1), self.dtype)
        for factor, part in self._by_factor(indices):
            distinct, back = np.unique(part, return_inverse=True)
            out = out * factor.gram(distinct)[np.ix_(back, back)]
        return out


class KhatriRao(Operator):
    """Row k is ``kron(left[k], right[k])``, which is never formed.

    With users' pilots on the left and a Fourier matrix of delays on the right, it maps impulse
    responses (user, tap) to what is received on each subcarrier.

    Examples
    --------
    >>> KhatriRao([[1.0, 2.0]], [[1.0, 10.0]]).toarray()
    array([[ 1., 10.,  2., 20.]])
    """

    def __init__(self, left: ArrayLike, right: ArrayLike) -> None:
        self.left, self.right = as_array(left, "left", ndim=2), as_array(right, "right", ndim=2)
        if len(self.left) != len(self.right):
            raise InputError(f"left has {len(self.left)} rows and right {len(self.right)}; they must match")
        shape = len(self.left), self.left.shape[1] * self.right.shape[1]
        super().__init__(np.result_type(self.left, self.right), shape)

    def _matmat(self, x: Array) -> Array:
        mixed = multiply(self.left, x.reshape(self.left.shape[1], -1))
        return np.einsum("kt,ktb->kb", self.right, mixed.reshape(*self.right.shape, -1))

    def _rmatmat(self, y: Array) -> Array:
        spread = (self.right[:, :, None] * y.conj()[:, None]).reshape(len(y), -1)
        return multiply(self.left.T, spread).conj().reshape(self.shape[1], -1)

    def _columns(self, index: Array) -> Array:
        first, second = np.divmod(index, self.right.shape[1])
        return self.left[:, first] * self.right[:, second]

    def column_norms(self) -> Array:
        power = np.abs(self.right).astype(np.float64) ** 2
        parts = np.array_split(self.left, 1 + self.left.size // CHUNK_ENTRIES, axis=1)
        return np.sqrt(
            np.concatenate([np.abs(part.T).astype(np.float64) ** 2 @ power for part in parts]).ravel()
        )
