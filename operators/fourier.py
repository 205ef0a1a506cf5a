"""Selection of entries, and the Fourier and fast random transforms built on it."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .base import Operator
from .checks import Array, InputError, as_count, as_indices, as_shape


def scatter(values: Array, index: Array, size: int) -> Array:
    """The adjoint of taking the rows `index`: repeated ones add up."""
    out = np.zeros((size, *values.shape[1:]), values.dtype)
    np.add.at(out, index, values)
    return out


class Selection(Operator):
    """Keeps the entries `indices`, or those where a boolean mask is true, of a vector of `size`.

    Examples
    --------
    >>> Selection(4, [3, 0]) @ np.array([5.0, 6.0, 7.0, 8.0])
    array([8., 5.])
    """

    def __init__(self, size: int, indices: ArrayLike) -> None:
        self.indices = as_indices(indices, "indices", as_count(size, "size"))
        super().__init__(np.float32, (len(self.indices), size))

    def _matmat(self, x: Array) -> Array:
        return x[self.indices]

    def _rmatmat(self, y: Array) -> Array:
        return scatter(y, self.indices, self.shape[1])

    def column_norms(self) -> Array:
        return np.sqrt(np.bincount(self.indices, minlength=self.shape[1]))


class Fourier(Operator):
    """Rows of a discrete Fourier transform, on a grid that may be oversampled.

    Entry (k, j) is ``exp(sign * 2j * pi * k * j / (size * oversampling)) / sqrt(size)``, so the
    whole transform without oversampling is unitary.

    Parameters
    ----------
    size : int or tuple
        The number of frequencies k; or the shape of an image, which is transformed along every axis.
    rows : indices or boolean mask, optional
        The frequencies that are measured, in the order of ``fftfreq``; all by default. For an image, a mask
        of its shape or flat indices.
    oversampling : int
        Columns for each frequency, along each axis.
    columns : int, optional
        Keep only the first so many columns, such as the delays within a cyclic prefix.
    sign : {-1, 1}

    Examples
    --------
    >>> Fourier(64, rows=[0, 5, 9], oversampling=2).shape
    (3, 128)
    >>> Fourier((8, 8), rows=np.eye(8, dtype=bool)).shape
    (8, 64)
    """

    fast_gram = True

    def __init__(
        self,
        size: int | tuple[int, ...],
        rows: ArrayLike | None = None,
        *,
        oversampling: int = 1,
        columns: int | None = None,
        sign: int = -1,
    ) -> None:
        shape = as_shape(size, "size") if np.ndim(size) else (as_count(size, "size"),)
        self.grid = tuple(side * as_count(oversampling, "oversampling") for side in shape)
        self.size, self.length = math.prod(shape), math.prod(self.grid)
        if rows is not None and np.ndim(rows) > 1 and len(shape) > 1:
            if np.shape(rows) != shape or not np.isin(rows, (0, 1)).all():
                raise InputError(
                    f"rows has shape {np.shape(rows)}; pass a mask of true and false of shape {shape}"
                )
            rows = np.ravel(rows).astype(bool)
        self.rows = np.arange(self.size) if rows is None else as_indices(rows, "rows", self.size)
        self.places = np.ravel_multi_index(np.unravel_index(self.rows, shape), self.grid)
        count = self.length if columns is None else as_count(columns, "columns")
        if count > self.length or sign not in (-1, 1):
            raise InputError(
                f"columns is {count} and sign is {sign}; pass at most {self.length}, and -1 or 1"
            )
        self.sign = sign
        super().__init__(np.complex128, (len(self.rows), count))

    def _transform(self, x: Array, sign: int) -> Array:
        from scipy import fft

        if len(x) < self.length:
            x = np.concatenate([x, np.zeros((self.length - len(x), *x.shape[1:]), x.dtype)])
        cube, axes = x.reshape(*self.grid, *x.shape[1:]), range(len(self.grid))
        return (
            fft.fftn(cube, axes=axes) if sign < 0 else fft.ifftn(cube, axes=axes, norm="forward")
        ).reshape(x.shape)

    def _matmat(self, x: Array) -> Array:
        return self._transform(x, self.sign)[self.places] / math.sqrt(self.size)

    def _rmatmat(self, y: Array) -> Array:
        spread = scatter(y / math.sqrt(self.size), self.places, self.length)
        return self._transform(spread, -self.sign)[: self.shape[1]]

    def _columns(self, index: Array) -> Array:
        axes = zip(
            np.unravel_index(self.places, self.grid),
            np.unravel_index(index, self.grid),
            self.grid,
            strict=True,
        )
        turns = sum(np.outer(k, j) % side / side for k, j, side in axes)
        return np.exp(self.sign * 2j * np.pi * turns) / math.sqrt(self.size)

    def column_norms(self) -> Array:
        return np.full(self.shape[1], math.sqrt(len(self.rows) / self.size))

    def gram(self, indices: ArrayLike) -> Array:
        index = np.asarray(indices, np.intp)
        by_lag = self._transform(np.bincount(self.places, minlength=self.length) / self.size, self.sign)
        lags = [j - j[:, None] for j in np.unravel_index(index, self.grid)]
        return by_lag[np.ravel_multi_index(lags, self.grid, mode="wrap")]


class RandomTransform(Operator):
    """A fast stand-in for a Gaussian matrix: shuffle, flip signs, take the DCT, keep some entries.

    Its rows are orthonormal, and a product costs O(n log n).

    Parameters
    ----------
    shape : int or tuple
        The shape of the signal or image, which is passed flattened.
    measurements : int
    rng : seed or Generator, optional

    Examples
    --------
    >>> RandomTransform((16, 16), 100, rng=0).shape
    (100, 256)
    """

    def __init__(self, shape: int | tuple[int, ...], measurements: int, rng: Any = None) -> None:
        size, rng = math.prod(as_shape(shape, "shape")), np.random.default_rng(rng)
        if as_count(measurements, "measurements") > size:
            raise InputError(f"measurements is {measurements}; pass at most the {size} unknowns")
        self.order = rng.permutation(size)
        self.signs = rng.choice(np.array([-1, 1], np.float32), (size, 1))
        self.rows = np.sort(rng.choice(size, measurements, replace=False))
        super().__init__(np.float64, (measurements, size))

    def _matmat(self, x: Array) -> Array:
        from scipy import fft

        return fft.dct(x[self.order] * self.signs, axis=0, norm="ortho")[self.rows]

    def _rmatmat(self, y: Array) -> Array:
        from scipy import fft

        shuffled = fft.idct(scatter(y, self.rows, self.shape[1]), axis=0, norm="ortho") * self.signs
        out = np.empty_like(shuffled)
        out[self.order] = shuffled
        return out
