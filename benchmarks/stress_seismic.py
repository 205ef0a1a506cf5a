"""Sections for `deconvolve`. Right is a `broadband` that correlates with the truth, up to polarity and a
shift, within 0.02 of the better of Wiener deconvolution and FISTA. Both get one zero-phase statistical
wavelet, and the weight that is best by the truth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from common import spelled
from scipy import fft
from stress import Stress

from sparsense.apps import deconvolution
from sparsense.datasets import simulate_strata
from sparsense.recovery.echoes.wavelets import statistical_wavelet

DT = 0.004


def spectra(data):
    """Of the traces and of their statistical wavelet."""
    wavelet, size = statistical_wavelet(data), 2 * fft.next_fast_len(data.shape[1])
    centred = np.roll(np.pad(wavelet, (0, size - len(wavelet))), -(len(wavelet) // 2))
    return fft.rfft(data, size), fft.rfft(centred).real


def wiener(data, damping):
    traces, wavelet = spectra(data)
    return fft.irfft(traces * wavelet / (wavelet**2 + damping * wavelet.max() ** 2))[:, : data.shape[1]]


def fista(data, share, iterations=150):
    traces, wavelet = spectra(data)
    step, gram = 1 / wavelet.max() ** 2, (wavelet**2).astype(np.float32)
    image = fft.irfft(traces * wavelet).astype(np.float32)
    x, ahead, cut = 0 * image, 0 * image, step * share * np.abs(image).max()
    for count in range(iterations):
        moved = ahead + np.float32(step) * (image - fft.irfft(fft.rfft(ahead) * gram))
        new = moved - moved.clip(-cut, cut)
        x, ahead = new, new + np.float32(count / (count + 3)) * (new - x)
    return x[:, : data.shape[1]]


@dataclass
class Scene:
    data: xr.Dataset
    options: dict

    def __str__(self):
        return spelled(self.options)

    def score(self, x):
        """The correlation from a fifth of the peak frequency to three times it, at the best shift."""
        size, ends = 2 * x.shape[1], np.hanning(61)[:30]
        corners = np.array([0.2, 0.4, 2.7, 3.3]) * self.options["frequency"]
        band = np.sin(np.pi / 2 * np.interp(fft.rfftfreq(size, DT), corners, [0, 1, 1, 0], 0, 0)) ** 2
        taper = np.r_[ends, np.ones(x.shape[1] - 60), ends[::-1]]
        ours, true = (fft.rfft(values * taper, size) * band for values in (x, self.data.reflectivity.values))
        lags = 8 * size * fft.irfft(np.sum(ours * true.conj(), axis=0), 8 * size) / 2
        return np.abs(lags).max() / (np.linalg.norm(ours) * np.linalg.norm(true) + 1e-300)

    @cached_property
    def best_wiener(self):
        return max(
            (wiener(self.data.data.values, d) for d in (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)), key=self.score
        )

    @cached_property
    def peers(self):
        sparse = max(self.score(fista(self.data.data.values, share)) for share in (0.1, 0.03, 0.01))
        return self.score(self.best_wiener), sparse


def scene(rng):
    options = {
        "traces": int(rng.integers(24, 97)),
        "samples": int(rng.integers(300, 701)),
        "kind": str(rng.choice(["sparse", "blocky", "log"])),
        "snr": float(rng.uniform(0, 30)),
        "phase": [0.0, float(rng.uniform(-90, 90)), "minimum"][rng.integers(3)],
        "q": float(30 / rng.random()) if rng.random() < 2 / 3 else np.inf,
        "dip": float(0.45 * rng.random() ** 2),
        "faults": int(rng.integers(3)),
        "frequency": float(rng.uniform(18, 35)),
    }
    return Scene(simulate_strata(**options, dt=DT, rng=rng), options)


def is_right(scene, answer):
    return scene.score(answer.broadband.values) >= max(scene.peers) - 0.02


def solve(scene):
    return deconvolution.deconvolve(scene.data.data)


def plain(scene):
    return xr.Dataset({"broadband": (scene.data.data.dims, scene.best_wiener)})


def draw(scene, result):
    return deconvolution.plot(result, str(scene))


STRESS = Stress(scene, solve, plain, is_right, draw)
