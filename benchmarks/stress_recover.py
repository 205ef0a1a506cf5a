"""Scenes for `recover` with an open count. Right is within 6 dB of least squares on the true support."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import signal
from stress import Stress

from sparsense.apps import linear
from sparsense.datasets.simulators.noise import add_noise
from sparsense.recovery import Sparse

MATRICES = ("Gaussian", "0/1", "partial Fourier", "correlated")
AMPLITUDES = ("Gaussian", "equal", "spread over 20 dB")


@dataclass
class Scene:
    A: np.ndarray
    x: np.ndarray
    y: np.ndarray
    load: float  # the non-zeros, over the most that l1 minimisation recovers without noise
    about: str

    def __str__(self):
        return self.about


def transition(rows, size, is_complex):
    """The non-zeros at the phase transition of Donoho and Tanner, from the statistical dimension."""
    radius, step = np.linspace(0, 8, 801, retstep=True)
    parts = 2 if is_complex else 1
    law = radius ** (parts - 1) * np.exp(-(radius**2) / 2)
    law[0] /= 2
    thresholds = np.arange(step, 4, step)
    beyond = np.maximum(radius - thresholds[:, None], 0) ** 2 @ law / law.sum()
    return size * np.max((parts * rows / size - beyond) / (parts + thresholds**2 - beyond))


def matrix(kind, rows, size, rng):
    if kind == "0/1":
        return rng.integers(2, size=(rows, size)).astype(float)
    if kind == "partial Fourier":
        return np.exp(-2j * np.pi * np.outer(rng.choice(size, rows, replace=False), np.arange(size)) / size)
    A = rng.standard_normal((rows, size))
    return signal.lfilter([1], [1, -rng.uniform(0.3, 0.9)], A) if kind == "correlated" else A


def scene(rng):
    kind, law, snr = rng.choice(MATRICES), rng.choice(AMPLITUDES), rng.uniform(10, 60)
    rows = int(rng.integers(60, 301))
    A = matrix(kind, rows, int(rows * rng.uniform(2, 8)), rng)
    limit = transition(*A.shape, np.iscomplexobj(A))
    count = max(1, round(limit * rng.uniform(0.05, 1.5)))
    values = rng.standard_normal(count * A.itemsize // 8).view(A.dtype)
    if law != "Gaussian":
        values *= 10 ** -rng.uniform(0, law != "equal", count) / np.abs(values)
    x = np.zeros(A.shape[1], A.dtype)
    x[rng.choice(len(x), count, replace=False)] = values
    about = f"{kind} {rows} x {len(x)}, {count} non-zeros ({law}), load {count / limit:.2f}, {snr:.0f} dB"
    return Scene(A, x, add_noise(A @ x, snr, rng)[0], count / limit, about)


def lasso_path(A, y, penalties, steps=500):
    """FISTA for complex data, which scikit-learn does not take; a column for each penalty."""
    step = 1 / np.linalg.norm(A, 2) ** 2
    x = ahead = np.zeros((A.shape[1], len(penalties)), complex)
    for k in range(1, steps + 1):
        moved = ahead + step * (A.conj().T @ (y[:, None] - A @ ahead))
        new = moved * np.maximum(0, 1 - step * len(y) * penalties / np.maximum(np.abs(moved), 1e-300))
        x, ahead = new, new + (k - 1) / (k + 2) * (new - x)
    return x


def cross_validated_lasso(scene):
    A, y = scene.A, scene.y
    if not np.iscomplexobj(A):
        from sklearn.linear_model import LassoCV

        with warnings.catch_warnings(action="ignore"):
            return xr.Dataset({"x": ("index", LassoCV(eps=1e-4, cv=5).fit(A, y).coef_)})
    penalties = np.abs(A.conj().T @ y).max() / len(y) * np.geomspace(1, 1e-4, 25)
    errors = np.zeros(len(penalties))
    for fold in range(5):
        left = np.arange(len(y)) % 5 == fold
        errors += np.sum(
            np.abs(y[left, None] - A[left] @ lasso_path(A[~left], y[~left], penalties)) ** 2, axis=0
        )
    return xr.Dataset({"x": ("index", lasso_path(A, y, penalties[[errors.argmin()]], 3000)[:, 0])})


def is_right(scene, answer):
    support = np.flatnonzero(scene.x)
    oracle = np.linalg.lstsq(scene.A[:, support], scene.y)[0]
    return np.linalg.norm(answer.x.values - scene.x) <= 2 * np.linalg.norm(oracle - scene.x[support])


def draw(scene, result):
    picture = linear.plot(result, str(scene))
    support = np.flatnonzero(scene.x)
    truth = np.abs(scene.x[support]) if np.iscomplexobj(scene.x) else scene.x[support]
    picture.axes[0].plot(support, truth, "o", color="C1", fillstyle="none", label="truth")
    picture.axes[0].legend()
    return picture


STRESS = Stress(
    scene,
    lambda scene: linear.solve(scene.A, scene.y, Sparse()),
    cross_validated_lasso,
    is_right,
    draw,
    solvable=lambda scene: scene.load <= 1,
)
