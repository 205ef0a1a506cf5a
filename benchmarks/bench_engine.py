"""The recovery engine on the papers' experiments, and beside scikit-learn."""

import subprocess
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pywt
from common import figure, heading, peak_megabytes, run, timed
from sklearn.linear_model import orthogonal_mp
from stress import REPORTED
from stress_recover import scene

from sparsense.operators import Fourier, InputWarning, Kronecker, RandomTransform, WaveletSynthesis
from sparsense.recovery import Block, Hierarchical, Levels, Sparse, WaveletTree, recover

TRIALS = 100
MODEL = Hierarchical((30, 100), (4, 20))


def draw(rng, model, size, kind=float):
    x, support = np.zeros(size, kind), model.select(rng.random(size))
    x[support] = rng.standard_normal(len(support) * x.itemsize // 8).view(kind)
    return x


def gaussian(seed, rows, model=MODEL, size=3000):
    rng = np.random.default_rng([seed, rows])
    return rng.standard_normal((rows, size)) / np.sqrt(rows), draw(rng, model, size) * 10 ** rng.uniform(
        -3, 3
    )


def exact(problem, model, method, trials=TRIALS):
    return np.mean(
        [
            np.linalg.norm(recover(A, A @ x, model, method).x - x) < 1e-6 * np.linalg.norm(x)
            for A, x in map(problem, range(trials))
        ]
    )


def hierarchical():
    heading("N=30, n=100, s=4, sigma=20, Gaussian: share recovered exactly")
    for rows, model, method, target in (
        (250, MODEL, "htp", (">=", 0.9)),
        (250, Sparse(80), "htp", ("<", 0.1)),
        (250, Sparse(80), "auto", ()),
        (200, MODEL, "htp", ()),
        (200, MODEL, "auto", (">=", 0.9)),
        (160, MODEL, "auto", (">=", 0.9)),
        (300, Sparse(), "auto", ()),
    ):
        figure(
            f"m={rows}, {model}, {method}",
            exact(lambda seed, m=rows: gaussian(seed, m), model, method),
            *target,
        )
    heading("N=20, n=50, s=3, sigma=10, partial Fourier: share recovered exactly")
    model = Hierarchical((20, 50), (3, 10))
    for rows in (60, 70, 80, 100):

        def problem(seed, rows=rows):
            rng = np.random.default_rng([seed, rows])
            return Fourier(1000, rng.choice(1000, rows, replace=False)), draw(rng, model, 1000, complex)

        shares = (
            exact(problem, Sparse(30), "htp"),
            exact(problem, model, "htp"),
            exact(problem, model, "auto"),
        )
        figure(f"m={rows}", "HTP {:.2f}, HiHTP {:.2f}, auto {:.2f}".format(*shares))


def speed():
    heading("The same Gaussian problem at m=400, by default: medians over the trials")
    ours, products, peer = np.zeros((3, TRIALS))
    for seed in range(TRIALS):
        A, x = gaussian(seed, 400)
        y = A @ x
        r, ours[seed] = timed(lambda A=A, y=y: recover(A, y, MODEL), 5)
        products[seed] = timed(lambda A=A, y=y, r=r: [A.T @ y for _ in range(r.iterations)], 5)[1]
    for seed in range(TRIALS):  # apart, since the idle threads of SciPy's BLAS and NumPy's slow each other
        A, x = gaussian(seed, 400)
        y = A @ x
        peer[seed] = timed(lambda A=A, y=y: orthogonal_mp(A, y, n_nonzero_coefs=80), 3)[1]
    figure(f"speed-up over orthogonal_mp ({np.median(ours) * 1e3:.2f} ms)", np.median(peer / ours), ">=", 10)
    figure(
        f"time over its own products ({np.median(products) * 1e3:.2f} ms)",
        np.median(ours / products),
        "<=",
        1.5,
    )
    Y = A @ np.transpose([draw(np.random.default_rng(seed), MODEL, 3000) for seed in range(256)])
    single = timed(lambda: [recover(A, y, MODEL) for y in Y.T], 3)[1]
    figure("speed-up in a batch of 256", single / timed(lambda: recover(A, Y, MODEL), 3)[1], ">=", 2.5)


def trees_and_blocks():
    heading("HeaviSine, N=1024, M=80, K=26, db4: median relative error")
    signal, W = pywt.data.demo_signal("HeaviSine", 1024), WaveletSynthesis(1024, "db4")
    for model, method in (
        (WaveletTree(W, 26), "auto"),
        (WaveletTree(W, 26), "cosamp"),
        (Sparse(26), "cosamp"),
    ):
        errors = []
        for seed in range(TRIALS):
            A = np.random.default_rng(seed).standard_normal((80, 1024))
            errors.append(np.linalg.norm(W @ recover(A @ W, A @ signal, model, method).x - signal))
        target = ("<=", 0.04) if isinstance(model, WaveletTree) else ()
        figure(f"{model}, {method}", np.median(errors) / np.linalg.norm(signal), *target)
    heading("Blocks, N=4096, J=64, K=6, M=960: share recovered exactly")
    model = Block(64, 6)
    for method in ("auto", "cosamp"):
        figure(method, exact(lambda seed: gaussian(seed, 960, model, 4096), model, method), ">=", 1)


def image():
    heading("The 128 x 128 camera image from 5,000 measurements, K=1200, db4, 10 trials: PSNR in dB")
    picture = pywt.data.camera().reshape(128, 4, 128, 4).mean(axis=(1, 3)).ravel()
    W = WaveletSynthesis((128, 128), "db4")
    for method in ("cosamp", "auto"):
        scores = {}
        for model in (Sparse(1200), WaveletTree(W, 1200)):
            runs = [
                recover(A @ W, A @ picture, model, method)
                for A in (RandomTransform((128, 128), 5000, s) for s in range(10))
            ]
            scores[type(model)] = np.mean(
                [10 * np.log10(255**2 / np.mean((W @ r.x - picture) ** 2)) for r in runs]
            )
        figure(f"{method}, tree beside plain sparsity", scores[WaveletTree], ">", scores[Sparse])


def nearly_sparse():
    heading("1,024 samples from 256 measurements, WaveletTree on db4, 10 trials: median error in dB")
    W, rows = WaveletSynthesis(1024, "db4"), pywt.data.camera()[200:202].ravel()
    for name, signal in (("ECG", pywt.data.ecg()), ("two rows of a photograph", rows)):
        errors = {"bayes": [], "auto": []}
        for A, method in product(np.random.default_rng(100).standard_normal((10, 256, 1024)), errors):
            found = W @ recover(A @ W, A @ signal, WaveletTree(W), method).x
            errors[method].append(20 * np.log10(np.linalg.norm(found - signal) / np.linalg.norm(signal)))
        figure(f"{name}, bayes beside auto", np.median(errors["bayes"]), "<", np.median(errors["auto"]))


def intervals():
    heading("The 200 stress scenes: share of the detected entries within their 95% intervals")
    for method in ("bayes", "auto"):
        inside, trusted = [], []
        for drawn in (scene(np.random.default_rng(seed)) for seed in range(REPORTED, REPORTED + 200)):
            found, width = (
                recover(drawn.A, drawn.y, Sparse(), method),
                1.73 if np.iscomplexobj(drawn.x) else 1.96,
            )
            inside += list((np.abs(found.x - drawn.x) < width * found.deviation)[found.probability > 0.5])
            trusted += [found.verdict == "ok"] * (len(inside) - len(trusted))
        figure(f"{method} ({np.mean(inside, where=trusted):.3f} where ok)", np.mean(inside), ">=", 0.9)
        figure(method, np.mean(inside), "<=", 0.98)


def levels():
    heading("Figure 3 of Donato and Levinson (400 x 1000 plane waves): share of exact supports")
    height, turn = 1 - (2 * np.arange(400) + 1) / 400, np.pi * (3 - np.sqrt(5)) * np.arange(400)
    A = np.exp(
        275j * np.sqrt(1 - height**2)[:, None] * np.cos(turn[:, None] - 2 * np.pi * np.arange(1000) / 1000)
    )
    for name, k, options in (
        ("the paper's step", 20, {"method": "iht", "step": 1.0, "max_iterations": 100}),
        ("safeguarded step", 20, {"method": "iht"}),
        ("auto", 100, {}),
    ):
        wins = dict.fromkeys((1, 20), 0)
        for seed in range(TRIALS):
            support = np.sort(np.random.default_rng([seed, k]).choice(1000, k, replace=False))
            for count in wins:
                sparsity = np.bincount(support * count // 1000, minlength=count)
                model = Levels(np.arange(1000).reshape(count, -1), sparsity) if count > 1 else Sparse(k)
                wins[count] += np.array_equal(
                    recover(A, A[:, support].sum(axis=1), model, **options).support, support
                )
        figure(f"{name}, k={k}: 20 sets beside Sparse", wins[20] / TRIALS, ">", wins[1] / TRIALS)


def kronecker_problem(side):
    rng = np.random.default_rng(side)
    A = Kronecker(*(rng.standard_normal((side // 3, side)) for _ in range(2)))
    model = Hierarchical((side, side), (10, 20))
    return A, draw(rng, model, side**2), model


def kronecker():
    heading("Kronecker, 200 non-zeros, a ninth as many rows as columns")
    seconds = {}
    for side in (500, 1000, 2000):
        A, x, model = kronecker_problem(side)
        r, seconds[side] = timed(lambda A=A, x=x, model=model: recover(A, A @ x, model), 3)
        figure(
            f"{side**2} unknowns, {seconds[side]:.2f} s, {r.iterations} iterations: error",
            np.linalg.norm(r.x - x),
            "<",
            1e-5,
        )
    figure(
        "exponent of time in the size (the products with two dense factors have 1.5)",
        np.log(seconds[2000] / seconds[500]) / np.log(16),
    )
    code = """
import numpy as np
from sparsense.operators import Kronecker
from sparsense.recovery import Hierarchical, recover
rng, model = np.random.default_rng(0), Hierarchical((1000, 1000), (10, 20))
A, x = Kronecker(*rng.standard_normal((2, 333, 1000))), model.project(rng.standard_normal(10**6))
assert np.allclose(recover(A, A @ x, model).x, x)"""
    figure("peak MB with a million unknowns", peak_megabytes(code), "<", 300)


def start_up():
    heading("A second process: import and first solve, beside a minimal Numba and SciPy script")
    scripts = {
        "ours": "import numpy as np\nfrom sparsense.recovery import recover, Hierarchical\n"
        "A = np.random.default_rng(0).standard_normal((100, 300))\n"
        "recover(A, A[:, :3].sum(axis=1), Hierarchical((10, 30), (1, 3)))",
        "floor": "import numba, scipy.sparse.linalg\n@numba.njit(cache=True)\ndef f(x): return x + 1\nf(1)",
    }
    best = dict.fromkeys(scripts, np.inf)
    with tempfile.TemporaryDirectory() as folder:
        for name, code in scripts.items():
            Path(folder, f"{name}.py").write_text(code)
        for name in [*scripts] * 10:
            command = [sys.executable, f"{folder}/{name}.py"]
            best[name] = min(
                best[name], timed(lambda command=command: subprocess.run(command, check=True))[1]
            )
    figure(f"time ratio ({best['ours']:.2f} s)", best["ours"] / best["floor"], "<", 1.3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", InputWarning)
    run(hierarchical, speed, trees_and_blocks, image, nearly_sparse, intervals, levels, kronecker, start_up)
