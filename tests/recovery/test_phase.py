import numpy as np
import pytest

from sparsense.operators import CodedDiffraction, InputError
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
