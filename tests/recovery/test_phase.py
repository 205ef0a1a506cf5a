import numpy as np
import pytest

from sparsense.operators import CodedDiffraction, InputError, InputWarning, Kronecker
from sparsense.recovery import Block, Sparse, phase_error, retrieve_phase


def problem(seed, rows, kind=float, size=500):
    rng, x = np.random.default_rng(seed), np.zeros(size, kind)
    x[Block(5, 2).select(rng.random(size))] = rng.standard_normal(10 * x.itemsize // 8).view(kind)
    A = rng.standard_normal((rows, size * x.itemsize // 8)).view(kind)
    return A, np.abs(A @ x), x


def successes(rows, model, method, kind=float):
    problems = (problem(seed, rows, kind) for seed in range(10))
    return sum(phase_error(retrieve_phase(A, y, model, method).x, x) < 0.05 for A, y, x in problems)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("method", ["auto", "copram", "sparta", "thwf"])
def test_ample_magnitudes_are_enough(method, kind):
    assert successes(900, Sparse(10), method, kind) >= 9


def test_structure_and_the_default_need_fewer_magnitudes():
    assert successes(170, Sparse(10), "auto") >= 9
    assert successes(170, Sparse(10), "copram") <= 6
    assert successes(110, Block(5, 2), "auto") >= 9
    assert successes(170, Sparse(10), "altmin") == 0


def test_matrix_free_diffraction_patterns():
    x = problem(0, 1, complex, 400)[2]
    A = CodedDiffraction((20, 20), 4, rng=0)
    assert phase_error(retrieve_phase(A, np.abs(A @ x), Sparse(10)).x, x) < 1e-4


def test_the_error_ignores_only_the_global_phase():
    x = np.array([3, 4j])
    assert phase_error(np.exp(0.7j) * x, x) == pytest.approx(0, abs=1e-7)
    assert phase_error(2 * x, x) == pytest.approx(1)


@pytest.mark.parametrize(("change", "message"), [(np.negative, "negative"), (lambda y: y[1:], "magnitudes")])
def test_bad_magnitudes_are_refused(change, message):
    A, y, _ = problem(0, 50)
    with pytest.raises(InputError, match=message):
        retrieve_phase(A, change(y), Sparse(10))


def transform(grid, side):
    return np.exp(-2j * np.pi * np.outer(np.arange(grid), np.arange(side)) / grid)


def dense_object(seed, side, phases=0.0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 1.5, (side, side)) * np.exp(1j * rng.uniform(-phases, phases, (side, side)))


def diffraction(x, grid, noise=0.0):
    y = np.abs(np.fft.fft2(x, (grid, grid))).ravel()
    return np.abs(y + noise * np.sqrt(np.mean(y**2)) * np.random.default_rng(0).standard_normal(len(y)))


def twin_error(result, x):
    return min(phase_error(result.x, one.ravel()) for one in (x, x[::-1, ::-1].conj()))


@pytest.mark.parametrize(("side", "grid"), [(7, 18), (12, 24)])
@pytest.mark.parametrize("phases", [0, np.pi])
@pytest.mark.parametrize(("noise", "most"), [(0, 1e-6), (0.01, 0.05)])
def test_a_dense_object_from_its_fourier_magnitudes(side, grid, phases, noise, most):
    x, line = dense_object(side, side, phases), transform(grid, side)
    result = retrieve_phase(Kronecker(line, line), diffraction(x, grid, noise), Sparse(x.size))
    assert twin_error(result, x) < most and result.verdict == "ok" and result.converged


@pytest.mark.parametrize(("kind", "scale"), [(np.complex128, 1e9), (np.complex64, 1e-9)])
def test_a_beamstop_in_either_precision(kind, scale):
    x, A = scale * dense_object(0, 8), np.kron(transform(20, 8), transform(20, 8)).astype(kind)
    result = retrieve_phase(A[2:], diffraction(x, 20)[2:].astype(A.real.dtype), Sparse(64))
    assert twin_error(result, x) < 1e-3 and result.x.dtype == kind


def test_an_open_sparsity_reaches_a_dense_object():
    x, A = dense_object(0, 5), np.kron(transform(12, 5), transform(12, 5))
    assert twin_error(retrieve_phase(A, diffraction(x, 12), Sparse(), restarts=5), x) < 1e-6


def test_a_start_chooses_between_the_twins():
    x, A = dense_object(0, 8, 1), np.kron(transform(20, 8), transform(20, 8))
    for one in (x.ravel(), x.ravel()[::-1].conj()):
        assert phase_error(retrieve_phase(A, diffraction(x, 20), Sparse(64), x0=one + 0.1).x, one) < 1e-6


def test_one_dimension_has_many_answers():
    x = dense_object(0, 4, np.pi).ravel()
    with pytest.warns(InputWarning, match="other signals may fit"):
        result = retrieve_phase(transform(64, 16), np.abs(np.fft.fft(x, 64)), Sparse(16))
    assert result.verdict == "doubtful" and result.residual_norm < 1e-6


def test_an_object_wider_than_its_support_is_doubtful():
    A = np.kron(transform(20, 6), transform(20, 6))
    with pytest.warns(InputWarning, match="unexplained"):
        result = retrieve_phase(A, diffraction(dense_object(0, 9, np.pi), 20), Sparse(36), restarts=6)
    assert result.verdict == "doubtful"


def test_a_stalled_search_says_so():
    A, y, x = problem(0, 40)
    with pytest.warns(InputWarning, match="did not converge"):
        result = retrieve_phase(A, y, Sparse(10))
    assert phase_error(result.x, x) > 0.5 and not result.converged


def test_noise_alone_is_no_concern():
    A, y, x = problem(0, 400)
    result = retrieve_phase(A, np.abs(y + 0.3 * np.random.default_rng(1).standard_normal(400)), Sparse(10))
    assert phase_error(result.x, x) < 0.05 and result.verdict == "ok"
