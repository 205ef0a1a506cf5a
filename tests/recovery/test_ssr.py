import numpy as np
import pytest
import scipy.optimize
from scipy.sparse.linalg import aslinearoperator

from sparsense.datasets import ricker, simulate_structures
from sparsense.operators import Convolution
from sparsense.recovery import InputError, alpha_for_shift, ssr, within_shift
from sparsense.recovery.echoes.linking import link
from sparsense.recovery.structural.gradient import Penalty
from sparsense.recovery.structural.similarity import as_similarity, atom_correlations, chains


def correlation(matrix):
    unit = matrix / np.linalg.norm(matrix, axis=0)
    return unit.conj().T @ unit


def dense_c(A, Y, alpha, beta, lambda1, lambda2):
    """Equations 14 and 15, for the column-major vector of X."""
    atoms, columns = (np.abs(correlation(A)) > alpha) * 1.0, (np.abs(correlation(Y)) > beta) * 1.0
    eye = np.eye(len(columns))
    return lambda1 * np.kron(columns - eye, 1 - atoms) + lambda2 * np.kron(eye, atoms - np.eye(len(atoms)))


@pytest.fixture
def small():
    rng = np.random.default_rng(0)
    A = Convolution([0.3, 0.8, 1, 0.8, 0.3], 10).toarray()
    X = np.zeros((10, 5))
    X[[2, 2, 3, 3, 4], range(5)], X[8] = 1, -0.7
    return A, A @ X + 0.02 * rng.standard_normal((10, 5)), X


def test_factored_penalty_equals_the_kronecker_form(small):
    A, Y, _ = small
    atoms = as_similarity(np.abs(correlation(A)) > 0.7, "atoms", 10)
    penalty = Penalty(atoms, atoms, as_similarity(np.abs(correlation(Y)) > 0.8, "columns", 5), 0.3, 2.0)
    z = np.random.default_rng(1).random((2, 10, 5))
    expected = dense_c(np.hstack([A, -A]), Y, 0.7, 0.8, 0.3, 2.0) @ z.reshape(20, 5).ravel("F")
    np.testing.assert_allclose(penalty(z).reshape(20, 5).ravel("F"), expected)


def test_atom_correlations_match_the_gram_matrix():
    op = Convolution(np.random.default_rng(0).standard_normal((2, 10)).view(complex), 9)
    expected = correlation(op.toarray()) - np.eye(18)
    expected[np.abs(expected) <= 0.3] = 0
    np.testing.assert_allclose(atom_correlations(op.band(), 9, 0.3).toarray(), expected, atol=1e-12)


def test_projected_gradient_ends_at_a_stationary_point_of_equation_28(small):
    A, Y, X = small
    r = ssr(A, Y, method="projected-gradient", beta=0.8, lambda1=0.01, lambda2=0.1)
    both = np.hstack([A, -A])
    z = np.vstack([r.x.clip(0), (-r.x).clip(0)])
    gradient = (both.T @ (both @ z - Y)).ravel("F") + dense_c(both, Y, 0.7, 0.8, 0.01, 0.1) @ z.ravel("F")
    assert r.converged and gradient.min() > -1e-4 and np.abs(gradient[z.ravel("F") > 0]).max() < 1e-4
    assert np.abs(r.x - X).max() < 0.15


def test_lasso_matches_a_general_optimiser(small):
    A, Y, _ = small
    weights = 3 * 0.05 * np.linalg.norm(A, axis=0)

    def cost(z):
        return np.sum((A @ (z[:10] - z[10:]) - Y[:, 0]) ** 2) / 2 + np.tile(weights, 2) @ z

    z = scipy.optimize.minimize(cost, np.zeros(20), bounds=[(0, None)] * 20, tol=1e-14).x
    np.testing.assert_allclose(
        ssr(A, Y[:, 0], method="lasso", noise=0.05, threshold=3).x, z[:10] - z[10:], atol=1e-4
    )


def test_default_amplitudes_are_least_squares_on_the_true_support(small):
    A, Y, X = small
    r = ssr(aslinearoperator(A), Y)
    np.testing.assert_array_equal(r.support, np.flatnonzero(X))
    assert np.abs((A.T @ (Y - A @ r.x))[X != 0]).max() < 1e-5
    assert r.residual_norm == pytest.approx(np.linalg.norm(Y - A @ r.x))
    assert r.info["noise"] == pytest.approx(0.02, rel=0.4)


@pytest.mark.parametrize("kind", ["diagonal", "oscillating", "rows"])
def test_both_ssr_methods_beat_lasso_on_the_papers_structures(kind):
    A, Y, X = simulate_structures(kind, 12.46, rng=3)
    given = {
        "alpha": alpha_for_shift(A, int(kind != "rows")),
        "measurement_similarity": within_shift(32, 1),
        "nonnegative": True,
    }
    errors = {}
    for method in ("auto", "projected-gradient", "lasso"):
        x = ssr(A, Y, method=method, max_iterations=2000, **given).x
        assert x.min() >= 0
        errors[method] = np.abs(x * X.sum() / x.sum() - X).sum()
    assert errors["auto"] < errors["projected-gradient"] < errors["lasso"]


def test_a_random_matrix_and_the_order_of_its_columns():
    rng = np.random.default_rng(2)
    A, X = rng.standard_normal((16, 32)), np.zeros((32, 24))
    X[5, :16], X[20, 8:] = 1, -1
    Y = A @ X + 0.3 * rng.standard_normal((16, 24))
    atoms, columns = rng.permutation(32), rng.permutation(24)
    x = ssr(A, Y).x
    np.testing.assert_array_equal(x != 0, X != 0)
    np.testing.assert_allclose(ssr(A[:, atoms], Y[:, columns]).x, x[atoms][:, columns], atol=1e-4)


def test_complex_single_precision():
    wavelet = (np.hanning(9) * np.exp(1j * np.arange(9))).astype(np.complex64)
    A, X = Convolution(wavelet, 40), np.zeros((40, 12), np.complex64)
    X[10], X[25 + np.arange(12) // 3, range(12)] = 1j, 0.5 - 0.5j
    x = ssr(A, A @ X).x
    assert x.dtype == np.complex64
    np.testing.assert_allclose(x, X, atol=1e-4)


def test_unobserved_samples_and_barred_entries(small):
    A, Y, X = small
    noise, least = np.full(Y.shape, 0.02), np.zeros(X.shape)
    Y[3, 1], noise[3, 1] = 5, np.inf
    np.testing.assert_allclose(ssr(A, Y, noise=noise).x, X, atol=0.05)
    least[8] = np.inf
    for method in ("auto", "lasso", "projected-gradient"):
        assert not ssr(A, Y, noise=noise, min_amplitude=least, method=method, max_iterations=50).x[8].any()


def test_threads_do_not_change_the_answer(monkeypatch):
    A = Convolution(ricker(25, 0.004), 60)
    Y = A @ np.outer(np.arange(60) == 30, np.ones(300)) + 0.5 * np.random.default_rng(0).standard_normal(
        (60, 300)
    )
    given = {"noise": 0.5, "measurement_similarity": within_shift(300, 1)}
    x = ssr(A, Y, **given).x
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    np.testing.assert_array_equal(ssr(A, Y, **given).x, x)
    assert np.count_nonzero(x[29:32]) > 280


@pytest.mark.parametrize("method", ["auto", "projected-gradient", "lasso"])
def test_zero_data_and_zero_columns(small, method):
    A, Y, _ = small
    assert not ssr(A, 0 * Y, method=method).x.any()
    A[:, 0] = 0
    x = ssr(A, Y, method=method).x
    assert np.isfinite(x).all() and x.any() and not x[0].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fista"}, "choose one of auto"),
        ({"noise": -1}, "noise"),
        ({"noise": np.ones(3)}, "noise has shape"),
        ({"alpha": 2}, "alpha"),
        ({"lambda1": 1.0}, "lambda1 belongs"),
        ({"atom_similarity": np.eye(3)}, "atom_similarity has shape"),
        ({"measurement_similarity": -np.ones((5, 5))}, "negative"),
    ],
)
def test_bad_options_are_named(small, options, message):
    with pytest.raises(InputError, match=message):
        ssr(*small[:2], **options)


def test_chains_follow_the_strongest_links_and_never_close():
    ring = np.zeros((5, 5))
    ring[0, 2], ring[2, 3], ring[3, 1], ring[1, 0] = 4, 3, 2, 1
    order, joined = chains(as_similarity(ring, "ring", 5))
    assert order.tolist() == [0, 2, 3, 1, 4] and joined.tolist() == [False, True, True, True, False]


def test_linked_tracks_keep_their_identity_through_a_crossing_and_a_gap():
    frame = np.tile(np.arange(30), 2)
    position = np.r_[np.arange(30.0), 29 - np.arange(30.0)]
    keep = np.abs(frame - 14.5) > 1
    label = link(frame[keep], position[keep], np.ones(56), np.arange(30), reach=2, tolerance=2, max_gap=3)
    assert label.tolist() == [0] * 28 + [1] * 28
