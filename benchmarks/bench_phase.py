"""Sparse phase retrieval on the experiments of Jagatap and Hegde, and dense objects in CDI."""

import warnings
from collections import Counter
from functools import partial
from itertools import product

import numpy as np
import pywt
from common import figure, heading, run, timed

from sparsense.operators import CodedDiffraction, Kronecker, RandomTransform, WaveletSynthesis
from sparsense.recovery import Block, Sparse, phase_error, retrieve_phase

TRIALS = 50


def trials(rows, model, method, sparsity=25, noise=0.0, decay=None, count=TRIALS):
    """Errors and seconds for signals of unit norm in blocks of 5, n=3000."""
    outcomes = []
    for seed in range(count):
        rng, x = np.random.default_rng([seed, rows]), np.zeros(3000)
        support = Block(5, sparsity // 5).select(rng.random(3000))
        x[support] = rng.standard_normal(sparsity)
        if decay:
            x[support] = np.sign(x[support]) * rng.permutation(np.arange(1.0, sparsity + 1) ** (-decay / 2))
        A, x = rng.standard_normal((rows, 3000)), x / np.linalg.norm(x)
        y = np.maximum(np.abs(A @ x) + np.sqrt(noise) * rng.standard_normal(rows), 0)
        result, seconds = timed(lambda A=A, y=y: retrieve_phase(A, y, model, method))
        outcomes.append((phase_error(result.x, x), seconds))
    return np.transpose(outcomes)


def transitions():
    heading("n=3000, s=25, blocks of 5, 50 trials: share with a relative error under 0.05")
    seconds = {}
    for rows, model, method, target in (
        (1600, Sparse(25), "copram", (">=", 0.95)),
        (1400, Block(5, 5), "copram", (">=", 0.95)),
        (1600, Sparse(25), "auto", ()),
        (700, Sparse(25), "auto", (">=", 0.9)),
        (500, Block(5, 5), "auto", (">=", 0.9)),
        (700, Sparse(25), "copram", ()),
        (500, Block(5, 5), "copram", ()),
        (1800, Sparse(25), "sparta", ()),
        (2000, Sparse(25), "thwf", ()),
    ):
        errors, times = trials(rows, model, method)
        seconds[rows, method] = np.median(times)
        figure(
            f"m={rows}, {model}, {method} ({np.median(times) * 1e3:.0f} ms)", np.mean(errors < 0.05), *target
        )
    figure("time of auto over copram at m=1600", seconds[1600, "auto"] / seconds[1600, "copram"], "<=", 1)


def noise_and_decay():
    heading("s=20, m=1600, 20 trials: mean relative error by noise-to-signal ratio")
    cases = {
        "copram": (Sparse(20), "copram"),
        "block copram": (Block(5, 4), "copram"),
        "sparta": (Sparse(20), "sparta"),
        "block auto": (Block(5, 4), "auto"),
    }
    for ratio in (0.1, 0.5, 1.0):
        figure(
            str(ratio),
            ", ".join(
                f"{name} {trials(1600, *case, 20, ratio, count=20)[0].mean():.2f}"
                for name, case in cases.items()
            ),
        )
    heading("s=20, m=400, 20 trials: share recovered by copram, by the power law's decay")
    for decay in (None, 2, 4, 8):
        figure(str(decay), np.mean(trials(400, Sparse(20), "copram", 20, decay=decay, count=20)[0] < 0.05))


def image():
    heading(
        "The 128 x 128 camera image, 9% sparse in Haar, from 16,384 matrix-free magnitudes: relative error"
    )
    W, model = WaveletSynthesis((128, 128), "haar"), Sparse(1475)
    x = model.project(W.analyze(pywt.data.camera().reshape(128, 4, 128, 4).mean(axis=(1, 3))))
    for A in (CodedDiffraction((128, 128), 1, rng=100) @ W, RandomTransform((128, 128), 16384, rng=100) @ W):
        for method in ("auto", "copram", "altmin"):
            result, seconds = timed(
                lambda A=A, method=method: retrieve_phase(A, np.abs(A @ x), model, method)
            )
            figure(f"{type(A.left).__name__}, {method} ({seconds:.1f} s)", phase_error(result.x, x))


def dense_scene(seed, side, grid, phases, noise):
    """An object of side x side on a grid x grid transform; `noise` is a share of the rms magnitude."""
    rng = np.random.default_rng([seed, side])
    line = np.exp(-2j * np.pi * np.outer(np.arange(grid), np.arange(side)) / grid)
    x = rng.uniform(0.5, 1.5, side**2) * np.exp(1j * rng.uniform(-phases, phases, side**2))
    A = Kronecker(line, line)
    y = np.abs(A @ x)
    return A, np.maximum(y + noise * np.sqrt(np.mean(y**2)) * rng.standard_normal(len(y)), 0), x


def dense():
    heading("Dense objects from Fourier magnitudes, 10 trials; right is an error under 0.1, or the twin's")
    objects = {"positive": 0, "phase within 1 rad": 1, "any phase": np.pi}
    settings = [*product(((8, 20), (16, 32), (32, 64)), (0, 0.02)), ((8, 20), 0.05), ((8, 20), 0.1)]
    for ((side, grid), noise), name in product(settings, objects):
        outcomes, seconds = Counter(), []
        for seed in range(100, 110):
            A, y, x = dense_scene(seed, side, grid, objects[name], noise)
            with warnings.catch_warnings(action="ignore"):
                result, took = timed(partial(retrieve_phase, A, y, Sparse(len(x))))
            right = min(phase_error(result.x, x), phase_error(result.x, x[::-1].conj())) < 0.1
            outcomes[("wrong", "right")[right] + ", flagged" * (result.verdict == "doubtful")] += 1
            seconds.append(took)
        figure(f"{side} on {grid}, {name}, noise {noise} ({np.median(seconds):.2f} s)", dict(outcomes))


if __name__ == "__main__":
    run(transitions, noise_and_decay, image, dense)
