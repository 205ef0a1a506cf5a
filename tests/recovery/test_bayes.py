"""Message passing: its priors against brute force, its linear steps against a solve, and its answers."""

from itertools import product

import numpy as np
import pytest
import pywt
from scipy import integrate, stats
from scipy.sparse.linalg import aslinearoperator

from sparsense.operators import Dense, Fourier, Kronecker, RandomTransform, WaveletSynthesis
from sparsense.recovery import (
    Block,
    Hierarchical,
    InputError,
    Joint,
    Levels,
    Model,
    Sparse,
    WaveletTree,
    recover,
)
from sparsense.recovery.bayes.linear import IterativeStep, direct_step
from sparsense.recovery.bayes.priors import slab_posterior

pytestmark = pytest.mark.filterwarnings("ignore::sparsense.operators.InputWarning")
RNG = np.random.default_rng(0)


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def draw(rng, model, size):
    x, support = np.zeros(size), model.select(rng.random(size))
    x[support] = rng.standard_normal(len(support))
    return x


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("seen", [-4.0, -0.3, 1.5, 6.0])
def test_the_slab_against_quadrature(seen, positive):
    snr, weights = np.array([2.0, 30.0]), np.array([[0.3, 0.7]])

    def moment(power):
        def density(x):
            return (1 + positive) * weights[0] @ stats.norm.pdf(x, 0, snr**0.5) * stats.norm.pdf(seen - x)

        return integrate.quad(lambda x: x**power * density(x), 0 if positive else -20, 20, epsabs=0)[0]

    found = slab_posterior(np.array([[seen]]), snr, np.log(weights), np.zeros(1, int), 0.5, positive)
    expected = np.log(moment(0) / stats.norm.pdf(seen)), moment(1) / moment(0), moment(2) / moment(0)
    assert [part.item() for part in found[:3]] == pytest.approx(expected, rel=1e-6)


def test_the_hierarchical_prior_against_enumeration():
    evidence, total, on = RNG.normal(0, 2, (2, 3)), 0.0, np.zeros((2, 3))
    for blocks, entries in product(product([0, 1], repeat=2), product([0, 1], repeat=6)):
        drawn = np.reshape(entries, (2, 3))
        lit = drawn * np.array(blocks)[:, None]
        weight = np.prod(np.where(drawn, 1 / 3, 2 / 3)) * np.exp(np.sum(lit * evidence))
        total, on = total + weight, on + weight * lit
    found = Hierarchical((2, 3), (1, 1)).prior(6, 4).posterior(evidence.ravel())
    np.testing.assert_allclose(found, on.ravel() / total)


OPERATORS = {
    "wide": Dense(RNG.standard_normal((8, 20)) * RNG.uniform(1, 9, 20)),
    "tall": Dense(RNG.standard_normal((20, 16)).view(complex)),
    "repeated rows": Dense(np.repeat(RNG.standard_normal((5, 20)), 2, axis=0)),
    "orthogonal rows": 3 * RandomTransform(20, 8, rng=0),
    "kronecker": Kronecker(RNG.standard_normal((3, 5)), Fourier(4, [0, 3]), RNG.standard_normal((3, 2))),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_each_linear_step_is_the_unbiased_lmmse_estimate(name):
    step = direct_step(OPERATORS[name])
    A = OPERATORS[name].toarray() * step.scale
    Y, guess = RNG.standard_normal((len(A), 2)), RNG.standard_normal((A.shape[1], 2))
    filter = A.conj().T @ np.linalg.inv(0.7 * A @ A.conj().T + 0.2 * np.eye(len(A)))
    gain = np.trace(filter @ A).real / A.shape[1]
    found = step.look(step.prepare(Y), guess, 0.7, 0.2)
    np.testing.assert_allclose(found.seen, guess + filter @ (Y - A @ guess) / gain, atol=1e-10)
    assert found.variance == pytest.approx(1 / gain - 0.7)


def test_conjugate_gradients_agree_with_the_svd():
    A = RNG.standard_normal((300, 600))
    exact = direct_step(Dense(A))
    steps, Y = (exact, IterativeStep(Dense(A * exact.scale), exact.scale)), RNG.standard_normal((300, 1))
    one, other = (step.look(step.prepare(Y), np.zeros((600, 1)), 0.5, 0.1) for step in steps)
    assert error(other.seen, one.seen) < 0.05 and other.variance == pytest.approx(one.variance, rel=0.1)


MODELS = [
    Sparse(25),
    Block(5, 8),
    Hierarchical((10, 40), (3, 10)),
    Hierarchical((4, 10, 10), (2, 3, 5)),
    Levels([range(100), range(100, 300)], (25, 5)),
    Hierarchical.from_tree((1, [(15, range(200)), (25, range(200, 400))])),
    WaveletTree(400, 25),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_model_has_a_prior(model):
    rng, size = np.random.default_rng(1), len(model.parent) if isinstance(model, WaveletTree) else 400
    A, x = rng.standard_normal((110, size)), draw(rng, model, size)
    y = A @ x + 0.01 * rng.standard_normal(110)
    found = recover(A, y, model, "bayes")
    assert error(found.x, x) < 0.01 and found.verdict == "ok"
    assert found.info["noise"] == pytest.approx(0.01, rel=0.4)
    assert (found.probability[np.abs(x) > 0.02] > 0.99).all() and np.sum(found.probability[x == 0] > 0.5) < 4


@pytest.mark.parametrize("kind", ["complex", "split", "single", "joint", "batch", "matrix-free", "kronecker"])
def test_kinds_of_data(kind, monkeypatch):
    rng = np.random.default_rng(2)
    A, x = rng.standard_normal((80, 200)), draw(rng, Sparse(10), 200)
    if kind == "complex":
        A = rng.standard_normal((80, 400)).view(complex)
    if kind == "kronecker":
        A = Kronecker(rng.standard_normal((8, 10)), rng.standard_normal((16, 20)))
    if kind == "matrix-free":
        monkeypatch.setattr("sparsense.recovery.bayes.linear.MAX_FORMED", 0)
        A = aslinearoperator(A)
    x = x * np.exp(1j * np.arange(200)) if kind in ("complex", "split") else x
    x = x[:, None] * rng.standard_normal((200, 3)) if kind in ("joint", "batch") else x
    A, x = (A.astype(np.float32), x.astype(np.float32)) if kind == "single" else (A, x)
    y = A @ x
    y += (
        0.01
        * rng.standard_normal(y.shape)
        * (np.exp(2j * np.pi * rng.random(y.shape)) if np.iscomplexobj(y) else 1)
    )
    found = recover(A, 1e9 * y, Joint(Sparse()) if kind == "joint" else Sparse(), "bayes")
    assert found.x.dtype == x.dtype and found.probability.shape == found.deviation.shape == x.shape
    assert error(found.x / 1e9, x) < 0.01
    assert 0.4 < np.linalg.norm(found.deviation) / np.linalg.norm(found.x - 1e9 * x) < 2.5


@pytest.mark.parametrize("method", ["bayes", "auto"])
def test_intervals_cover_the_truth(method):
    inside = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        A, x = rng.standard_normal((120, 300)), draw(rng, Sparse(25), 300)
        found = recover(A, A @ x + 0.3 * rng.standard_normal(120), Sparse(), method)
        inside += list((np.abs(found.x - x) < 1.96 * found.deviation)[found.probability > 0.5])
    assert 0.9 <= np.mean(inside) <= 0.98


def test_auto_is_exact_from_twice_the_non_zeros():
    model, exact = Hierarchical((30, 100), (4, 20)), 0
    for seed in range(6):
        rng = np.random.default_rng([seed, 160])
        A, x = rng.standard_normal((160, 3000)), draw(rng, model, 3000) * 10.0 ** (seed - 3)
        found = recover(A, A @ x, model)
        np.testing.assert_array_equal(model.project(found.x), found.x)
        exact += error(found.x, x) < 1e-8
    assert exact >= 5


def test_a_nearly_sparse_signal_gains_over_the_pursuits():
    A, W, signal = (
        np.random.default_rng(0).standard_normal((256, 1024)),
        WaveletSynthesis(1024),
        pywt.data.ecg(),
    )
    found = recover(A @ W, A @ signal, WaveletTree(W), "bayes")
    assert error(W @ found.x, signal) < 10 ** (-23 / 20) and found.verdict == "ok"


def test_a_model_without_a_prior_is_refused_by_bayes_alone():
    class FirstOfEachPair(Model):
        def select(self, energy):
            return 2 * np.sort(np.argsort(-energy[::2])[:3])

    A = np.random.default_rng(3).standard_normal((30, 60))
    y = A[:, [4, 10, 20]].sum(axis=1) + 0.01 * np.sin(np.arange(30))
    found = recover(A, y, FirstOfEachPair())
    assert found.support.tolist() == [4, 10, 20] and found.verdict == "ok"
    with pytest.raises(InputError, match="needs a prior"):
        recover(A, y, FirstOfEachPair(), "bayes")


def test_limit_callback_warm_start_and_nothing():
    rng = np.random.default_rng(4)
    A, x = rng.standard_normal((80, 200)), draw(rng, Sparse(15), 200)
    y = A @ x + 0.01 * rng.standard_normal(80)
    cold = recover(A, y, 15, "bayes")
    assert recover(A, y, 15, "bayes", x0=cold.x).iterations < cold.iterations
    assert not recover(A, y, 15, "bayes", max_iterations=2).converged
    assert recover(A, y, 15, "bayes", callback=lambda now: now.iterations == 3).iterations == 3
    assert not recover(A, 0 * y, 15, "bayes").x.any() and not recover(0 * A, y, 15, "bayes").x.any()
