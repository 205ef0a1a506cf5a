import os
import subprocess
import sys

import numpy as np
import pytest
import pywt
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from sparsense.operators import Convolution, Fourier, Kronecker, RandomTransform, WaveletSynthesis
from sparsense.recovery import (
    Block,
    Clustered,
    Hierarchical,
    InputError,
    Joint,
    Levels,
    Model,
    Sparse,
    WaveletTree,
    recover,
)

GREEDY = ["auto", "htp", "iht", "cosamp", "sp", "omp"]
METHODS = [*GREEDY, "fista", "sbl"]


class Even(Model):
    def select(self, energy):
        return sorted(2 * np.argsort(-energy[::2])[:6])


MODELS = [
    Sparse(6),
    Block(4, 2),
    Hierarchical((8, 16), (2, 3)),
    Hierarchical.from_tree((2, [(3, range(i, i + 32)) for i in range(0, 128, 32)])),
    Levels([range(40), range(60, 128)], [2, 4]),
    WaveletTree(128, 8),
    Clustered(8, 2),
    Even(),
]


def problem(model=MODELS[0], rows=80, size=128, kind=float, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, size * np.dtype(kind).itemsize // 8)).view(kind)
    x, support = np.zeros(size, kind), model.select(rng.random(size))
    x[support] = rng.uniform(0.5, 2, len(support)) * rng.choice(
        [1, -1, 1j][: 2 + (kind is complex)], len(support)
    )
    return A, x


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_model_with_every_method(model, method):
    A, x = problem(model)
    r = recover(A, A @ x, model, method)
    np.testing.assert_allclose(r.x, x, atol=1e-7)
    np.testing.assert_array_equal(r.support, np.flatnonzero(x))
    assert r.converged and r.iterations >= 1 and r.residual_norm < 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
@pytest.mark.parametrize("wrap", [np.asfortranarray, aslinearoperator, scipy.sparse.csr_array])
def test_types_and_kinds_of_operator(method, dtype, wrap):
    A, x = problem(kind=float if dtype is np.float32 else complex)
    A, y = A.astype(dtype), (A @ x).astype(dtype)
    A.flags.writeable = y.flags.writeable = False
    r = recover(wrap(A), y, Sparse(6), method)
    assert r.x.dtype == dtype and r.converged
    np.testing.assert_allclose(r.x, x, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_what_trips_other_libraries(method):
    A, x = problem()
    y, model = A @ x, Sparse(6)
    norms = np.logspace(-3, 3, 128)
    for wrap in (np.asarray, aslinearoperator):
        np.testing.assert_allclose(recover(wrap(A * norms), y, model, method).x * norms, x, atol=1e-6)
    for scale in (1e-9, 1e9):
        np.testing.assert_allclose(recover(A, y * scale, model, method).x / scale, x, atol=1e-6)
        np.testing.assert_allclose(
            recover(aslinearoperator(A * scale), y, model, method).x * scale, x, atol=1e-6
        )
    nothing = recover(A, 0 * y, model, method)
    assert nothing.converged and not nothing.x.any()
    assert not recover(0 * A, y, model, method).x.any()
    np.testing.assert_allclose(recover(1j * A, y, model, method).x, -1j * x, atol=1e-6)
    np.testing.assert_allclose(recover(A, (1 + 2j) * y, model, method).x, (1 + 2j) * x, atol=1e-6)
    padded = np.c_[np.zeros(80), A, A[:, np.abs(x).argmax()]]
    r = recover(padded, y, Sparse(6 if method in ("auto", "htp", "cosamp", "sp", "omp") else 7), method)
    assert r.x[0] == 0 and r.residual_norm < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_equals_its_columns(method):
    A, x = problem()
    X = np.transpose([np.roll(x, shift) for shift in range(33)] + [0 * x])
    batch = recover(A, A @ X, Sparse(6), method)
    np.testing.assert_allclose(batch.x, X, atol=1e-6)
    assert batch.info["signals"][3].iterations == recover(A, A @ X[:, 3], Sparse(6), method).iterations


@pytest.mark.parametrize("method", ["auto", "sbl"])
def test_a_shared_support_needs_fewer_measurements(method):
    A, x = problem(Sparse(14), rows=20, size=60)
    X = x[:, None] * np.random.default_rng(1).standard_normal((60, 40))
    np.testing.assert_allclose(recover(A, A @ X, Joint(Sparse(14)), method).x, X, atol=1e-6)
    assert not np.allclose(recover(A, A @ X[:, 0], Sparse(14), method).x, X[:, 0], atol=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_joint_with_any_model(method):
    A, x = problem(MODELS[2], kind=complex)
    X = x[:, None] * np.random.default_rng(1).standard_normal((128, 10))
    np.testing.assert_allclose(recover(A, A @ X, Joint(MODELS[2]), method).x, X, atol=1e-6)


@pytest.mark.parametrize(("noise", "told"), [(0, False), (0.3, False), (0.3, True)])
@pytest.mark.parametrize("method", ["auto", "omp", "fista"])
@pytest.mark.parametrize("model", [MODELS[i] for i in (0, 1, 2, 5, 6)], ids=repr)
def test_sparsity_is_chosen_from_the_data(model, method, noise, told):
    A, x = problem(model, seed=2)
    y = A @ x + noise * np.random.default_rng(3).standard_normal(80)
    r = recover(A, y, model.with_counts([None] * len(model.counts)), method, noise=noise if told else None)
    np.testing.assert_array_equal(r.support, np.flatnonzero(x))
    assert r.info["noise"] == pytest.approx(noise, rel=0.25, abs=1e-6)


def test_noise_alone_rarely_gives_a_support():
    A, rng = problem()[0], np.random.default_rng(4)
    assert np.count_nonzero(recover(A, rng.standard_normal((80, 30)), Sparse()).x.any(axis=0)) <= 3


def test_structure_and_the_default_method_need_fewer_measurements():
    model = Hierarchical((30, 100), (4, 20))

    def successes(rows, assumed, method):
        problems = (problem(model, rows, 3000, seed=seed) for seed in range(5))
        problems = ((A, x * np.random.default_rng(0).standard_normal(3000)) for A, x in problems)
        return sum(np.allclose(recover(A, A @ x, assumed, method).x, x) for A, x in problems)

    assert successes(250, model, "htp") == 5 and successes(200, Sparse(80), "htp") == 0
    assert successes(180, model, "auto") == 5 > successes(180, model, "htp")


def test_heavisine_with_the_wavelet_tree():
    signal, W = pywt.data.demo_signal("HeaviSine", 1024), WaveletSynthesis(1024, "db4")
    A = np.random.default_rng(0).standard_normal((80, 1024))
    tree, plain = (
        W @ recover(A @ W, A @ signal, m, name).x
        for m, name in ((WaveletTree(W, 26), "auto"), (Sparse(26), "cosamp"))
    )
    assert np.linalg.norm(tree - signal) < 0.045 * np.linalg.norm(signal) < np.linalg.norm(plain - signal)


@pytest.mark.parametrize("method", GREEDY[:-1])
def test_large_matrix_free_problems(method):
    rng = np.random.default_rng(0)
    W = WaveletSynthesis((97, 111), "sym4", 3)
    for A, model in (
        (RandomTransform((97, 111), 4000, rng) @ W, Block(k=3, labels=np.arange(W.shape[1]) // 50)),
        (
            Kronecker(rng.standard_normal((40, 60)), Fourier(128, rng.permutation(128)[:64])),
            Hierarchical((60, 128), (3, 5)),
        ),
    ):
        x = model.project(rng.standard_normal(A.shape[1]) * (np.arange(A.shape[1]) >= A.shape[1] - 6000))
        assert np.linalg.norm(A @ (recover(A, A @ x, model, method).x - x)) < 1e-6


def test_coherent_columns_neither_diverge_nor_trap_the_default():
    A, x = Convolution(np.hanning(13), 100), np.zeros(100)
    x[[20, 28, 60, 80]] = 1, 1, -1, 0.5
    np.testing.assert_allclose(recover(A, A @ x, Sparse(4)).x, x, atol=1e-6)
    fixed = recover(A, A @ x, Sparse(4), "iht", step=1)
    assert (
        not fixed.converged
        and "diverged" in fixed.stop_reason
        and fixed.residual_norm <= np.linalg.norm(A @ x)
    )
    assert recover(A, A @ x, Sparse(4), "iht").residual_norm < 0.6 * np.linalg.norm(A @ x)


@pytest.mark.parametrize(
    ("method", "penalty"), [("lasso", 2.0), ("group-lasso", 3.0), ("hilasso", (1.0, 2.0))]
)
def test_the_lassos_meet_their_optimality_conditions(method, penalty):
    A, x = problem(MODELS[2])
    y, A = A @ x, A / np.linalg.norm(A, axis=0)
    z = recover(A, y, MODELS[2], method, penalty=penalty).x
    entry, group = {"lasso": (penalty, 0), "group-lasso": (0, penalty)}.get(method, penalty)
    for gradient, block in zip((A.T @ (y - A @ z)).reshape(8, 16), z.reshape(8, 16), strict=True):
        if block.any():
            wanted = entry * np.sign(block) + group * block / np.linalg.norm(block)
            assert (
                np.abs(gradient - wanted)[block != 0].max() < 1e-3
                and (np.abs(gradient[block == 0]) <= entry + 1e-3).all()
            )
        else:
            assert np.linalg.norm(np.maximum(np.abs(gradient) - entry, 0)) <= group + 1e-3
    assert z.any() and not z.all()


def test_warm_start_callback_and_limit():
    A, x = problem(Sparse(20), rows=70)
    y, seen = A @ x, []
    cold = recover(A, y, Sparse(20), "iht", callback=lambda r: seen.append(r.residual_norm))
    assert len(seen) == cold.iterations - 1 and (np.diff(seen) < 0).all()
    for method in GREEDY:
        warm = recover(A, y, Sparse(20), method, x0=(1 + 1e-8) * x)
        assert warm.iterations < cold.iterations / 2 and np.allclose(warm.x, x)
    stopped = recover(A, y, Sparse(20), "iht", callback=lambda r: r.iterations == 3)
    assert (stopped.iterations, stopped.converged, stopped.residual_norm) == (3, False, seen[2])
    short = recover(A, y, Sparse(20), "iht", max_iterations=3)
    assert (short.iterations, short.converged, short.stop_reason) == (3, False, "reached max_iterations")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(79)}, r"y has shape \(79,\)"),
        ({"y": np.full(80, np.nan)}, "y holds 80 non-finite"),
        ({"A": np.full((80, 128), np.nan)}, "A holds 10240 non-finite"),
        ({"model": Sparse(129)}, "sparsity 129"),
        ({"model": 5.5}, "model is 5.5"),
        ({"method": "magic"}, "choose one of"),
        ({"method": "group-lasso"}, "needs groups"),
        ({"x0": np.ones(3)}, "x0"),
        ({"penalty": 1.0}, "penalty"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        recover(**({"A": problem()[0], "y": np.ones(80), "model": Sparse(3)} | change))


def test_a_second_process_compiles_nothing():
    code = (
        "import numpy as np; from sparsense.recovery import *;"
        "print(recover(np.eye(4), np.arange(4.0), Hierarchical((2, 2), (1, 1))).support)"
    )
    for _ in range(2):
        done = subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | {"NUMBA_DEBUG_CACHE": "1"},
            capture_output=True,
            text=True,
        )
    assert done.stdout.endswith("[3]\n") and "data loaded" in done.stdout and "data saved" not in done.stdout
