"""The engine's checks, and problems as users bring them."""

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsense.operators import Convolution, Dense, Fourier, InputWarning, Operator, WaveletSynthesis
from sparsense.recovery import Joint, Sparse, recover
from sparsense.recovery.pursuit.fitting import Problem
from sparsense.recovery.pursuit.neighbours import neighbours
from sparsense.recovery.pursuit.system import System

quiet = pytest.mark.filterwarnings("ignore::sparsense.operators.InputWarning")


def problem(rows, size, count, seed=0):
    rng, x = np.random.default_rng(seed), np.zeros(size)
    x[rng.choice(size, count, replace=False)] = rng.standard_normal(count)
    return rng.standard_normal((rows, size)), x, rng


@pytest.mark.parametrize(
    ("model", "method"), [(60, "auto"), (100, "auto"), (Sparse(), "auto"), (60, "bayes")]
)
def test_a_fit_that_any_data_would_give_is_doubtful(model, method):
    A, x, _ = problem(100, 1000, 60)
    with pytest.warns(InputWarning, match="take more measurements"):
        assert recover(A, A @ x, model, method).verdict == "doubtful"


def test_too_small_a_count_is_named_as_the_cause():
    A, x, rng = problem(150, 600, 20)
    with pytest.warns(InputWarning, match="8 non-zeros do not describe x"):
        recover(A, A @ x + 0.1 * rng.standard_normal(150), 8)


def test_an_exact_fit_with_room_to_spare_costs_nothing_more(monkeypatch):
    monkeypatch.setattr("sparsense.recovery.pursuit.system.direct_step", None)
    A, x, _ = problem(100, 300, 10)
    found = recover(A, A @ x, 10)
    assert found.verdict == "ok" and "90 measurements to spare" in found.check
    assert found.iterations == recover(A, A @ x, 10, "htp").iterations and found.probability is None


@quiet
def test_too_small_a_count_is_doubtful_and_the_right_one_is_not():
    A, x, rng = problem(150, 400, 20)
    y = A @ x + 0.05 * rng.standard_normal(150)
    assert [recover(A, y, count).verdict for count in (8, 20)] == ["doubtful", "ok"]


@pytest.mark.parametrize(
    "adjoint", [lambda A: A.T, lambda A: 1.1 * A.conj().T], ids=["unconjugated", "scaled"]
)
@pytest.mark.parametrize("method", ["auto", "htp"])
def test_a_wrong_adjoint_is_named(adjoint, method):
    A, x, _ = problem(60, 400, 5)
    A, x = A.view(complex), x[:200] + x[200:]
    with pytest.warns(InputWarning, match="not the adjoint"):
        found = recover(LinearOperator(A.shape, A.dot, adjoint(A).dot, dtype=complex), A @ x, 5, method)
    assert found.verdict == "doubtful"
    assert recover(aslinearoperator(A.astype(np.complex64)), A @ x, 5, method).concerns == ()


@pytest.mark.parametrize("method", ["auto", "bayes"])
@pytest.mark.parametrize(("size", "noise"), [(200, 0), (200, 0.1), (5, 0.02)])
def test_gross_outliers_are_set_aside_and_reported(size, noise, method):
    A, x, rng = problem(200, 1000, 15)
    y = A @ x + noise * rng.standard_normal(200)
    y[[3, 50, 51, 199]] += size
    with pytest.warns(InputWarning, match="4 gross outlier.* at 3, 50, 51, 199"):
        found = recover(A, y, Sparse(), method)
    assert found.verdict == "ok" and np.abs(found.x - x).max() < max(noise, 1e-4)


@quiet
def test_outliers_in_one_signal_of_a_batch_and_in_a_shared_row():
    A, x, rng = problem(100, 300, 8)
    X = x[:, None] * rng.standard_normal((300, 2))
    Y = A @ X
    Y[7, 1] = 500
    batch, joint = recover(A, Y, 8), recover(A, Y, Joint(8))
    assert [list(one.info.get("outliers", [])) for one in (*batch.info["signals"], joint)] == [[], [7], [7]]
    np.testing.assert_allclose([batch.x, joint.x], [X, X], atol=1e-8)


@pytest.mark.parametrize("A", [np.eye(200), Convolution(np.hanning(7), 200)], ids=["identity", "convolution"])
def test_data_that_are_peaked_by_nature_hold_no_outliers(A):
    _, x, rng = problem(1, 200, 3)
    found = recover(A, A @ (10 * x) + 0.01 * rng.standard_normal(200), Sparse())
    assert "outliers" not in found.info and np.abs(found.x - 10 * x).max() < 0.05


@quiet
@pytest.mark.parametrize("method", ["auto", "bayes", "htp", "iht", "cosamp", "sp", "omp", "lasso", "sbl"])
def test_nonnegative(method):
    A, x, rng = problem(80, 200, 8)
    found = recover(A, A @ np.abs(x), 8, method, nonnegative=True)
    np.testing.assert_allclose(found.x, np.abs(x), atol=1e-4)
    assert recover(A, A @ x + rng.standard_normal(80), 20, method, nonnegative=True).x.min() >= 0


@quiet
def test_nonnegative_is_nnls_with_a_full_support_and_needs_fewer_measurements():
    A, x, _ = problem(40, 20, 20)
    np.testing.assert_allclose(recover(A, A @ x, 20, "htp", nonnegative=True).x, nnls(A, A @ x)[0], atol=1e-8)
    exact = np.zeros(2)
    for seed in range(5):
        A, x, _ = problem(46, 200, 22, seed)
        exact += [
            np.allclose(recover(A, A @ abs(x), 22, nonnegative=told).x, abs(x)) for told in (False, True)
        ]
    assert exact[1] >= 4 > exact[0]


@quiet
@pytest.mark.parametrize("dense", [False, True])
def test_a_real_signal_needs_half_the_complex_measurements(dense):
    _, x, rng = problem(1, 256, 20)
    A = Fourier(256, rng.choice(128, 34, replace=False))
    A = A.toarray() if dense else A
    found = recover(A, A @ x, 20, real=True)
    assert found.x.dtype == float and np.allclose(found.x, x) and not np.allclose(recover(A, A @ x, 20).x, x)


class RealSynthesis:
    """Samples of the real signal with a one-sided spectrum, in the manner of PyLops."""

    shape, dims, dimsd, dtype = (60, 100), (10, 10), (6, 10), complex
    matrix = np.exp(2j * np.pi * np.outer(np.random.default_rng(0).uniform(size=60), np.arange(100)))

    def matvec(self, x):
        return (self.matrix @ x).real

    def rmatvec(self, y):
        assert not np.iscomplexobj(y)
        return self.matrix.conj().T @ y


@pytest.mark.parametrize(
    ("model", "method"), [(3, "auto"), (Sparse(), "auto"), (3, "omp"), (Sparse(), "bayes")]
)
def test_shaped_data_of_an_operator_that_is_linear_over_the_reals(model, method):
    x = np.zeros((10, 10), complex)
    x[[1, 4, 7], [2, 0, 9]] = 1j, 2 - 1j, -1
    found = recover(RealSynthesis(), RealSynthesis().matvec(x.ravel()).reshape(6, 10), model, method)
    np.testing.assert_allclose(found.x, x, atol=1e-5)
    assert found.verdict != "doubtful" and found.info["sparsity"] == 3


def test_ours_composed_with_theirs():
    matrix, W = problem(16, 9, 1)[0], WaveletSynthesis(16, "haar")
    product = W @ aslinearoperator(matrix)
    assert isinstance(product, Operator)
    np.testing.assert_allclose(product.toarray(), W.toarray() @ matrix)


@quiet
def test_the_regressor():
    checks = pytest.importorskip("sklearn.utils.estimator_checks")
    from sparsense.recovery.regressor import SparseRegressor

    checks.check_estimator(SparseRegressor())
    A, x, _ = problem(60, 150, 5)
    fitted = SparseRegressor(5).fit(A + 3, A @ x - 2)
    np.testing.assert_allclose(fitted.coef_, x, atol=1e-8)
    assert fitted.intercept_ == pytest.approx(-2 - 3 * x.sum()) and fitted.result_.verdict == "ok"


@pytest.mark.parametrize("kind", [float, complex])
def test_the_neighbours_of_a_support_against_least_squares(kind):
    rng = np.random.default_rng(5)
    A, Y = (rng.standard_normal((rows, 12 * (1 + (kind is complex)))).view(kind) for rows in (9, 2))
    task, support = Problem(System(Dense(A.T), np.dtype(float)), Y, 1e-10), np.array([1, 4, 6])
    near, left = neighbours(task, fit := task.fit(support)), fit.misfit**2
    assert task.fit(np.array([1, 6])).misfit ** 2 - left == pytest.approx(near.dropped[1])
    assert left - task.fit(np.array([1, 2, 4, 6])).misfit ** 2 == pytest.approx(near.added[2])
    assert task.fit(np.array([1, 6, 8])).misfit ** 2 - left == pytest.approx(near.swapped[1, 8])


@pytest.mark.parametrize("method", ["auto", "bayes"])
def test_coherent_columns_are_told_apart_or_their_ambiguity_is_told(method):
    _, x, rng = problem(1, 300, 8, seed=1)
    A = Convolution(np.exp(-0.5 * (np.arange(-15, 16) / 3) ** 2), 300)
    assert np.abs(recover(A, A @ x + 0.003 * rng.standard_normal(300), Sparse(), method).x - x).max() < 0.1
    A, x, rng = problem(60, 100, 4)
    A[:, np.flatnonzero(x == 0)[0]] = A[:, np.abs(x).argmax()] + 1e-4 * rng.standard_normal(60)
    with pytest.warns(InputWarning, match="do not determine"):
        recover(A, A @ x + 0.05 * rng.standard_normal(60), Sparse(), method)


def test_entries_that_nothing_measures_are_named():
    A, x, _ = problem(40, 80, 3)
    with pytest.warns(InputWarning, match="2 column.* are zero"):
        recover(A * (np.arange(80) > 1), A @ x, 3)
