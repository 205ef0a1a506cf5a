"""A user's own linear problem: a matrix and its measurements."""

from typing import Any

import numpy as np

from sparsense.operators.checks import Array, InputError, as_array

from .formats.arrays import Variables, open_arrays
from .formats.files import PathLike


def read_problem(path: PathLike, matrix: str | None = None, data: str | None = None) -> tuple[Any, Array]:
    """Read A and y from an array file.

    Parameters
    ----------
    path : path
    matrix, data : str, optional
        Their names, unless they are called A (or Phi, matrix) and y (or b, data, measurements).

    Returns
    -------
    A : array or sparse matrix of shape (m, n)
    y : array of shape (m,) or (m, signals)
    """
    with open_arrays(path) as variables:
        first = variables.choose(matrix, ("A", "Phi", "matrix"), (2,), "--matrix")
        rest = Variables({name: entry for name, entry in variables.items() if name != first})
        second = rest.choose(data, ("y", "b", "data", "measurements"), (1, 2), "--data")
        A, y = variables.read(first), variables.read(second)
        A = A if hasattr(A, "tocsc") else as_array(A, first, ndim=2)
        y = as_array(y.toarray() if hasattr(y, "tocsc") else y, second, ndim=(1, 2))
        y = np.ravel(y) if variables[second].rank == 1 else y
        if len(y) != A.shape[0]:
            raise InputError(
                f"{first} has shape {A.shape} but {second} has shape {y.shape}; their rows must match"
            )
        return A, y
