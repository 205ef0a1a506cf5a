"""Operators as maps between real numbers: for a real x under a complex A, and for A that is linear over the
reals only. Also the dot test, which holds for all of them."""

import numpy as np

from .base import Operator, energy
from .checks import Array
from .matrix import Dense, SparseMatrix

# Products that should be equal may differ by this share. Single precision stays well below it.
MISMATCH = 1e-3


def to_pairs(values: Array) -> Array:
    """Each row as two: its real part, and its imaginary one."""
    return np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])


def from_pairs(values: Array) -> Array:
    return values[::2] + 1j * values[1::2]


class RealView(Operator):
    """`inner`, with its input, its output or both as pairs of real numbers. The other side is real."""

    def __init__(self, inner: Operator, complex_in: bool, complex_out: bool) -> None:
        self.inner, self.complex_in, self.complex_out = inner, complex_in, complex_out
        rows, columns = inner.shape
        super().__init__(np.finfo(inner.dtype).dtype, (rows * (1 + complex_out), columns * (1 + complex_in)))

    def _matmat(self, x: Array) -> Array:
        y = self.inner._matmat(from_pairs(x) if self.complex_in else x)
        return to_pairs(y) if self.complex_out else y.real

    def _rmatmat(self, y: Array) -> Array:
        x = self.inner._rmatmat(from_pairs(y) if self.complex_out else y)
        return to_pairs(x) if self.complex_in else x.real


def _probe(size: int, dtype: np.dtype, seed: int) -> Array:
    values = np.random.default_rng(seed).standard_normal((size, 2))
    return (values.view(complex) if dtype.kind == "c" else values[:, :1]).astype(dtype)


def _has_imaginary_part(values: Array) -> bool:
    return bool(energy(values.imag) > MISMATCH**4 * energy(values))


def sides_if_real_linear(A: Operator) -> tuple[bool, bool] | None:
    """Whether its input and its output are complex, if ``A (i x)`` is not ``i A x``; otherwise None."""
    if isinstance(A, Dense | SparseMatrix) or A.dtype.kind != "c":
        return None
    x = _probe(A.shape[1], A.dtype, 0)
    y, turned = A._matmat(np.hstack([x, 1j * x])).T[..., None]
    if energy(turned - 1j * y) <= MISMATCH**2 * energy(y):
        return None
    return _has_imaginary_part(A._rmatmat(y)), _has_imaginary_part(y)


def adjoint_concerns(A: Operator) -> tuple[str, ...]:
    """The dot test: ``<A x, y> = <x, A^H y>``."""
    if isinstance(A, Dense | SparseMatrix):
        return ()
    x, y = _probe(A.shape[1], A.dtype, 1), _probe(A.shape[0], A.dtype, 2)
    image = A._matmat(x)
    size = (energy(image) / len(y)) ** 0.5
    y = (size * y + image / len(y) ** 0.5).astype(y.dtype)  # so that the product cannot be small by chance
    error: float = abs(np.vdot(image, y.astype(complex)) - np.vdot(x, A._rmatmat(y).astype(complex)))
    error /= size**2 * len(y) ** 0.5 or 1
    if not error > MISMATCH:
        return ()
    return (
        f"A fails the dot test by {error:.2g}, so its rmatvec is not the adjoint of its "
        "matvec; check its scale, and that it conjugates",
    )
