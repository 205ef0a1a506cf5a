"""One contract for every operator, checked against a matrix built independently."""

from itertools import product

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from sparsense import operators as ops
from sparsense.recovery import SAFT, TFM

RNG = np.random.default_rng(0)
REAL = RNG.standard_normal((6, 9))
COMPLEX = RNG.standard_normal((9, 5)) + 1j * RNG.standard_normal((9, 5))


def convolution(wavelets, size, origin=None):
    rows = np.atleast_2d(wavelets)
    first = rows.shape[1] // 2 if origin is None else origin
    blocks = [scipy.linalg.convolution_matrix(row, size)[first : first + size] for row in rows]
    return ops.Convolution(wavelets, size, origin), np.hstack(blocks)


def varying_convolution(size):
    wavelets, knots, matrix = RNG.standard_normal((3, 7)), [2, 20, 75], np.zeros((size + 6, size))
    for column in range(size):
        time = column // 8 * 8 + 3.5
        matrix[column : column + 7, column] = [np.interp(time, knots, tap) for tap in wavelets.T]
    return ops.VaryingConvolution(wavelets, knots, size), matrix[3:-3]


def wavelet(shape, name, levels):
    op = ops.WaveletSynthesis(shape, name, levels)
    _, slices, shapes = pywt.ravel_coeffs(pywt.wavedecn(np.zeros(shape), name, "periodization", op.levels))
    atoms = [
        pywt.waverecn(pywt.unravel_coeffs(e, slices, shapes), name, "periodization")
        for e in np.eye(op.shape[1])
    ]
    return op, np.array([atom[tuple(map(slice, shape))].ravel() for atom in atoms]).T


def random_transform():
    op = ops.RandomTransform((3, 4), 5, rng=0)
    return op, scipy.fft.dct(np.eye(12), axis=0, norm="ortho")[op.rows] * op.signs.T @ np.eye(12)[op.order]


def coded_diffraction():
    op, dft = (
        ops.CodedDiffraction((3, 4), 2, rng=0),
        np.kron(scipy.linalg.dft(3, "sqrtn"), scipy.linalg.dft(4, "sqrtn")),
    )
    return op, np.vstack([dft * mask.ravel() for mask in op.masks])


def scanning_probe():
    probe, corners, pixels = COMPLEX[:2, :3], [(0, 1), (2, 2)], np.arange(20).reshape(4, 5)
    dft = np.kron(scipy.linalg.dft(2, "sqrtn"), scipy.linalg.dft(3, "sqrtn")) * probe.ravel()
    rows = [dft @ np.eye(20)[pixels[r : r + 2, c : c + 3].ravel()] for r, c in corners]
    return ops.ScanningProbe(probe, corners, (4, 5)), np.vstack(rows)


def interpolation(delay, samples):
    return np.maximum(1 - np.abs(np.arange(samples) - np.float32(delay)), 0) * (0 <= delay < samples - 1)


def saft(shape, axis):
    delays, weights = np.array([[0, 2, 4.5], [0.75, 2.5, 5.25]]), np.array([[1, 1, 1], [0.5, 0, 0.25]])
    matrix = np.zeros((*shape, *shape[:-1], 3))
    for place, depth, step in product(np.ndindex(shape[:-1]), range(3), (-1, 0, 1)):
        other = tuple(at + step * (index == axis) for index, at in enumerate(place))
        if 0 <= other[axis] < shape[axis]:
            echo = weights[abs(step), depth] * interpolation(delays[abs(step), depth], shape[-1])
            matrix[(*other, slice(None), *place, depth)] = echo
    return SAFT(shape, delays, weights, axis), matrix.reshape(np.prod(shape), -1)


def tfm(tx, rx):
    times = np.array([[0.5, 1.25, 3], [1, 0.25, 2.5], [2, 1.5, 0.75]])
    blocks = [[interpolation(t, 6) for t in times[a] + times[b]] for a, b in zip(tx, rx, strict=True)]
    return TFM(tx, rx, times, 6), np.vstack([np.transpose(block) for block in blocks]).astype(complex)


class Duck:
    shape = REAL.shape

    def matvec(self, x):
        return (REAL @ x).real

    def rmatvec(self, y):
        return (REAL.T @ y).real


CASES = {
    "fourier of an image": (
        ops.Fourier((3, 4), np.eye(3, 4, dtype=bool), oversampling=2),
        np.kron(scipy.linalg.dft(6)[:3], scipy.linalg.dft(8)[:4])[[0, 5, 10]] / 12**0.5,
    ),
    "saft": saft((4, 6), 0),
    "saft along a raster's x": saft((3, 2, 6), 0),
    "saft along a raster's y": saft((2, 3, 6), 1),
    "tfm, full matrix": tfm(*np.divmod(np.arange(9), 3)),
    "tfm, half matrix": tfm(*np.triu_indices(3)),
    "dense": (ops.Dense(REAL), REAL),
    "dense complex": (ops.Dense(COMPLEX), COMPLEX),
    "dense strided": (ops.Dense(REAL[::2, ::-1]), REAL[::2, ::-1]),
    "sparse": (ops.as_operator(scipy.sparse.csr_array(np.triu(COMPLEX))), np.triu(COMPLEX)),
    "scipy": (ops.as_operator(aslinearoperator(COMPLEX)), COMPLEX),
    "duck": (ops.as_operator(Duck()), REAL),
    "convolution": convolution(REAL[0, :5], 11),
    "varying convolution": varying_convolution(90),
    "convolution even": convolution(REAL[0, :4], 11),
    "convolution causal": convolution(COMPLEX[:4, 0], 8, 0),
    "convolution longer than the signal": convolution(REAL[1], 4),
    "convolution of several": convolution(REAL[:2, :5], 7, 1),
    "product": (ops.Dense(REAL) @ ops.Dense(COMPLEX), REAL @ COMPLEX),
    "scaled": (2j * ops.Dense(REAL), 2j * REAL),
    "negated": (-ops.Dense(REAL) / 4, -REAL / 4),
    "adjoint": (ops.Dense(COMPLEX).H, COMPLEX.conj().T),
    "kronecker": (
        ops.Kronecker(REAL[:2, :3], COMPLEX, REAL[2:4, :2]),
        np.kron(np.kron(REAL[:2, :3], COMPLEX), REAL[2:4, :2]),
    ),
    "kronecker of operators": (
        ops.Kronecker(ops.Fourier(3), ops.Selection(4, [1])),
        np.kron(scipy.linalg.dft(3, "sqrtn"), np.eye(4)[[1]]),
    ),
    "khatri-rao": (ops.KhatriRao(COMPLEX, REAL.T), scipy.linalg.khatri_rao(COMPLEX.T, REAL).T),
    "plane waves": (ops.PlaneWaves(REAL[:, :3], np.eye(3), 2.0), np.exp(2j * REAL[:, :3])),
    "coded diffraction": coded_diffraction(),
    "scanning probe": scanning_probe(),
    "selection": (ops.Selection(5, [4, 0, 4]), np.eye(5)[[4, 0, 4]]),
    "partial fourier": (ops.Fourier(9, [7, 1, 2]), scipy.linalg.dft(9, "sqrtn")[[7, 1, 2]]),
    "oversampled fourier": (
        ops.Fourier(4, oversampling=3, columns=10, sign=1),
        scipy.linalg.dft(12)[:4, :10].conj() / 2,
    ),
    "random transform": random_transform(),
    "wavelet": wavelet((16,), "db4", None),
    "wavelet of odd length": wavelet((13,), "db2", 3),
    "wavelet biorthogonal": wavelet((14,), "bior2.2", 2),
    "wavelet image": wavelet((6, 5), "sym3", 2),
    "hstack": (ops.hstack([REAL.T, COMPLEX]), np.hstack([REAL.T, COMPLEX])),
    "vstack": (ops.vstack([REAL, COMPLEX.T]), np.vstack([REAL, COMPLEX.T])),
}
every_operator = pytest.mark.parametrize(("op", "matrix"), CASES.values(), ids=CASES)


@every_operator
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_products(op, matrix, dtype, batch):
    rng = np.random.default_rng(1)
    tolerance = 100 * np.finfo(dtype).eps * np.abs(matrix).sum(axis=0).max()
    for apply, reference in ((op, matrix), (op.H, matrix.conj().T)):
        x = rng.standard_normal((reference.shape[1], *batch)).astype(dtype)
        if x.dtype.kind == "c":
            x += 1j * x[::-1]
        x.flags.writeable = False
        np.testing.assert_allclose(apply @ x, reference @ x, atol=tolerance)


@every_operator
def test_columns_norms_and_gram(op, matrix):
    index = [matrix.shape[1] - 1, 0, 2, 2]
    np.testing.assert_allclose(op.toarray(), matrix, atol=1e-12)
    np.testing.assert_allclose(op.columns(index), matrix[:, index], atol=1e-12)
    np.testing.assert_allclose(op.column_norms(), np.linalg.norm(matrix, axis=0), atol=1e-12)
    np.testing.assert_allclose(op.gram(index), matrix[:, index].conj().T @ matrix[:, index], atol=1e-11)
    assert op.columns([]).shape == (matrix.shape[0], 0)
    with pytest.raises(ops.InputError, match="indices"):
        op.columns([matrix.shape[1]])


@every_operator
def test_band_holds_the_columns(op, matrix):
    shapes, which, start = op.band()
    rebuilt = np.zeros_like(matrix)
    for j in range(matrix.shape[1]):
        rows = start[j] + np.arange(shapes.shape[1])
        inside = (rows >= 0) & (rows < len(matrix))
        rebuilt[rows[inside], j] = shapes[which[j], inside]
    np.testing.assert_allclose(rebuilt, matrix, atol=1e-12)


@every_operator
def test_works_in_scipy_solvers(op, matrix):
    assert isinstance(op, LinearOperator) and isinstance(op, ops.Operator)
    y = matrix @ np.ones(matrix.shape[1])
    x = lsqr(op, y, atol=1e-13, btol=1e-13, iter_lim=1000)[0]
    np.testing.assert_allclose(matrix @ x, y, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ops.Dense([[1.0, np.nan]]), r"A holds 1 non-finite.*\(0, 1\)"),
        (lambda: ops.Dense(np.ones(3)), r"shape \(3,\)"),
        (lambda: ops.Dense([["a"]]), "pass numbers"),
        (lambda: ops.Dense(REAL) @ ops.Dense(REAL), "compose"),
        (lambda: ops.hstack([REAL, COMPLEX]), "rows"),
        (lambda: ops.Convolution([1, 2], 5, origin=2), "origin"),
        (lambda: ops.Convolution([], 5), "wavelet is empty"),
        (lambda: ops.as_operator(LinearOperator((2, 2), matvec=lambda x: x)), "rmatvec"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ops.InputError, match=message):
        build()
