"""`recover_image` beside total variation, on the three photographs of PyWavelets."""

from functools import partial

import numpy as np
import pywt
from common import figure, heading, peak_megabytes, run, timed

from sparsense.operators import Fourier, RandomTransform
from sparsense.recovery import recover_image

SHAPE = 128, 128


def total_variation(A, y, steps=500):
    """The least total variation with ``A x = y``, by Chambolle and Pock, for orthonormal rows."""
    x = ahead = (A.H @ y).reshape(SHAPE)
    dual = np.zeros((2, *SHAPE), x.dtype)
    for _ in range(steps):
        dual += np.array([np.roll(ahead, -1, axis) - ahead for axis in (0, 1)]) / 24
        dual /= np.maximum(1, np.linalg.norm(dual, axis=0))
        moved = x + 3 * (dual[0] - np.roll(dual[0], 1, 0) + dual[1] - np.roll(dual[1], 1, 1))
        moved += (A.H @ (y - A @ moved.ravel())).reshape(SHAPE)
        x, ahead = moved, 2 * moved - x
    return x


def fourier(seed):
    """A third of the frequencies: all low ones, and ever fewer further out."""
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, SHAPE)))
    chance = np.where(radius < 0.05, 1, 0.9 * (1 - radius / 0.72) ** 2.2)
    return Fourier(SHAPE, np.random.default_rng(seed).random(SHAPE) < chance)


def photographs():
    for noise in (0, 5):
        heading(f"128 x 128, noise of {noise} grey levels, 3 operators of each kind: PSNR in dB")
        gains, times = [], []
        for kind, make in (("random", partial(RandomTransform, SHAPE, 5000)), ("Fourier", fourier)):
            for name in ("camera", "ascent", "aero"):
                picture, errors = getattr(pywt.data, name)().reshape(128, 4, 128, 4).mean(axis=(1, 3)), []
                for A in map(make, range(100, 103)):
                    y = A @ picture.ravel() + noise * np.random.default_rng(0).standard_normal(A.shape[0])
                    found, ours = timed(partial(recover_image, A, y, SHAPE), 2)
                    peer, theirs = timed(partial(total_variation, A, y), 2)
                    errors.append([np.mean(np.abs(x - picture) ** 2) for x in (found.x, peer)])
                    times.append(ours / theirs)
                own, other = np.mean(10 * np.log10(255**2 / np.array(errors)), axis=0)
                figure(f"{name}, {kind}, beside total variation", own, ">=", other)
                gains.append(own - other)
        figure("mean gain", np.mean(gains), ">=", 0.5)
        figure(f"time over total variation's, at most (median {np.median(times):.2f})", max(times), "<=", 3)


def memory():
    heading("512 x 512 from 30% as many measurements: peak MB")
    start = "import numpy as np, pywt\nfrom sparsense.operators import *\nfrom sparsense.recovery import *\n"
    for A in (
        "RandomTransform((512, 512), 80000, 0)",
        "Fourier((512, 512), np.random.default_rng(0).random((512, 512)) < 0.3)",
    ):
        code = f"{start}A = {A}\nrecover_image(A, A @ pywt.data.camera().ravel().astype(float), (512, 512))"
        figure(A.split("(")[0], peak_megabytes(code), "<", 500)


if __name__ == "__main__":
    run(photographs, memory)
