"""Operators side by side, or one above the other."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from .base import Operator
from .checks import Array, InputError
from .matrix import as_operator


class Stack(Operator):
    """Operators joined along `axis`, which have the same size along the other axis."""

    def __init__(self, operators: Sequence[Any], axis: int) -> None:
        self.parts = [as_operator(part) for part in operators]
        shapes = [part.shape for part in self.parts]
        if len({shape[1 - axis] for shape in shapes}) != 1:
            raise InputError(
                f"cannot stack operators of shapes {shapes}; pass one or more with the same "
                f"number of {'rows' if axis else 'columns'}"
            )
        self.edges = np.cumsum([0] + [shape[axis] for shape in shapes])
        shape = list(shapes[0])
        shape[axis] = int(self.edges[-1])
        super().__init__(np.result_type(*(part.dtype for part in self.parts)), shape)

    def _split(self, x: Array) -> Any:
        return zip(self.parts, np.split(x, self.edges[1:-1]), strict=True)


class SideBySide(Stack):
    def _matmat(self, x: Array) -> Array:
        return reduce(np.add, (part._matmat(piece) for part, piece in self._split(x)))

    def _rmatmat(self, y: Array) -> Array:
        return np.vstack([part._rmatmat(y) for part in self.parts])

    def _columns(self, index: Array) -> Array:
        out = np.empty((self.shape[0], index.size), self.dtype)
        for part, first in zip(self.parts, self.edges, strict=False):
            mine = (index >= first) & (index < first + part.shape[1])
            out[:, mine] = part.columns(index[mine] - first)
        return out

    def column_norms(self) -> Array:
        return np.concatenate([part.column_norms() for part in self.parts])


class OneAboveTheOther(Stack):
    def _matmat(self, x: Array) -> Array:
        return np.vstack([part._matmat(x) for part in self.parts])

    def _rmatmat(self, y: Array) -> Array:
        return reduce(np.add, (part._rmatmat(piece) for part, piece in self._split(y)))

    def _columns(self, index: Array) -> Array:
        return np.vstack([part._columns(index) for part in self.parts])

    def column_norms(self) -> Array:
        return np.sqrt(sum(part.column_norms() ** 2 for part in self.parts))


def hstack(operators: Sequence[Any]) -> Operator:
    """The operator ``[A, B, ...]``: several dictionaries for one signal.

    Examples
    --------
    >>> hstack([np.eye(2), np.ones((2, 1))]).toarray()
    array([[1., 0., 1.],
           [0., 1., 1.]])
    """
    return SideBySide(operators, axis=1)


def vstack(operators: Sequence[Any]) -> Operator:
    """The operator ``[A; B; ...]``: several measurements of one signal.

    Examples
    --------
    >>> vstack([np.eye(2), np.ones((1, 2))]) @ np.array([1.0, 2.0])
    array([1., 2., 3.])
    """
    return OneAboveTheOther(operators, axis=0)
