"""Kronecker products, applied factor by factor."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .base import Operator
from .checks import Array, InputError
from .matrix import as_operator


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
