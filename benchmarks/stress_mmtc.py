"""Frames for `detect_activity`. Right is every user found that is plain to see once the others are known, and
no more false alarms than the stated rate gives in 99 frames of 100."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from common import spelled
from scipy import stats
from stress import Stress

from sparsense.apps import mmtc
from sparsense.apps.mmtc.check import path_limit
from sparsense.datasets import simulate_mmtc

RATE = 1e-3
# Pilots times taps have at most so many entries, since the covariance method forms them all.
ENTRIES = 1 << 24


@dataclass
class Scene:
    frame: xr.Dataset
    options: dict
    in_time: bool
    load: float

    def __str__(self):
        given = {k: v for k, v in self.options.items() if v and v != -np.inf} | {"load": self.load}
        return spelled(given)

    def arguments(self):
        f = self.frame
        tones = () if self.in_time else (f.subcarriers.values, int(f.fft_size), int(f.taps))
        return f.received.values, f.pilots.values, *tones


def scene(rng):
    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def sometimes(low, high, otherwise=0.0):
        return float(rng.uniform(low, high)) if rng.random() < 1 / 3 else otherwise

    length, antennas, in_time = round(spread(32, 839)), round(spread(0.6, 64)), bool(rng.random() < 0.5)
    users = round(length * spread(0.5, 20))
    taps = 1 if in_time else int(np.clip(ENTRIES // (length * users), 1, rng.integers(2, 17)))
    paths, load = int(rng.integers(1, min(taps, 3) + 1)), float(rng.random() * (rng.random() > 0.15))
    fft_size = length if in_time else round(length * spread(1, 8))
    options = {
        "users": users,
        "active": min(int(load * path_limit(length, antennas) / paths), users // 2),
        "length": length,
        "fft_size": fft_size,
        "taps": taps,
        "paths": paths,
        "antennas": antennas,
        # The weakest users are at 12 to 24 dB after the correlation, less what the antennas gain.
        "snr": float(rng.uniform(12, 24) - 10 * np.log10(length * antennas**0.7)),
        "pilots": "zadoff-chu" if rng.random() < 0.25 and users < length else "random",
        "band": round(length + (fft_size - length) * sometimes(0, 1, 1.0)),
        "off_grid": bool(sometimes(1, 1)) and taps > 1,
        "timing_offset": sometimes(0, 0.3),
        "frequency_offset": sometimes(0, 0.2) * (not in_time),
        "spread": float(rng.uniform(0, 40)),
        "spur": sometimes(15, 40, -np.inf),
        "interferer": sometimes(-5, 15, -np.inf),
        "correlation": sometimes(0.3, 0.9),
    }
    return Scene(simulate_mmtc(**options, snr_per_user=True, fading=True, rng=rng), options, in_time, load)


def dictionary(scene, oversampling=1):
    """Unit atoms (row, user x delay)."""
    f = scene.frame
    delays = np.arange(oversampling * (int(f.taps) - 1) + 1) / oversampling
    turns = np.exp(-2j * np.pi * np.outer(f.subcarriers, delays) / int(f.fft_size))
    return (f.pilots.values[:, :, None] * turns[:, None]).reshape(len(turns), -1) / np.sqrt(len(turns))


def correlator(scene):
    """The plain method: the strongest correlation, on half taps, is cancelled until none is left.

    All that were found are fitted anew at each step. A user's score is -ln p of its highest peak.
    """
    A, users = dictionary(scene, 2).conj().T.astype(np.complex64), scene.options["users"]
    residual = scene.frame.received.values.reshape(A.shape[1], -1)
    (rows, antennas), delays = residual.shape, len(A) // users
    z, basis, score = A @ residual.astype(np.complex64), np.zeros((rows, 0)), np.zeros(users)
    while True:
        peaks = np.sum(np.abs(z) ** 2, axis=1)
        peaks *= residual.size / np.sum(np.abs(residual) ** 2)
        best, threshold = int(np.argmax(peaks)), stats.gamma.isf(RATE / delays, antennas)
        if peaks[best] < threshold or basis.shape[1] >= 0.75 * rows:
            score = np.maximum(score, peaks.reshape(users, -1).max(axis=1))
            return xr.Dataset({"score": ("user", score), "active": ("user", score >= threshold)})
        score[best // delays] = max(score[best // delays], peaks[best])
        new = A[best].conj() - basis @ (basis.conj().T @ A[best].conj())
        new /= np.linalg.norm(new)
        share = new.conj() @ residual
        basis, residual = np.column_stack([basis, new]), residual - np.outer(new, share)
        z -= np.outer(A @ new.astype(np.complex64), share).astype(np.complex64)


def covariance_method(scene):
    """The maximum-likelihood powers of Haghighatshoar, Jung and Caire, told the variance of the noise.

    The likelihood is climbed by fixed-point steps on the columns that would gain, which is quicker than their
    coordinate descent. A user's score is the sum of its powers, or without any how near it is to gaining.
    """
    A, noise = dictionary(scene), scene.frame.noise_variance * (1 + 10 ** (scene.options["interferer"] / 10))
    Y, power = scene.frame.received.values.reshape(len(A), -1), np.zeros(A.shape[1])

    def gains(columns):
        on = power > 0
        covariance = (A[:, on] * power[on]) @ A[:, on].conj().T + noise * np.eye(len(A))
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        white = whitener @ A[:, columns]
        own = np.sum(np.abs(white) ** 2, axis=0)
        return np.mean(np.abs(white.conj().T @ (whitener @ Y)) ** 2, axis=1) / own, own

    for _ in range(6):
        ratio, own = gains(slice(None))
        new = np.argsort(-ratio * (power == 0))[: len(A) // 2]
        new = new[(ratio[new] > 1) & (power[new] == 0)]
        power[new] = (ratio[new] - 1) / own[new]
        for _ in range(10):
            ratio, own = gains(on := np.flatnonzero(power))
            power[on] *= ratio * ((ratio > 1) | (power[on] * own > 0.02))
    ratio = gains(slice(None))[0].reshape(scene.options["users"], -1).max(axis=1)
    total = power.reshape(len(ratio), -1).sum(axis=1)
    return xr.Dataset({"score": ("user", np.where(total > 0, total, -1 / ratio))})


def is_right(scene, answer):
    f, found, true = scene.frame, answer.active.values, scene.frame.true_active.values
    length, antennas = scene.options["length"], scene.options["antennas"]
    # Plain to see is 6 dB over the test's threshold, in the noise and the interferer together.
    noise = f.noise_variance * (1 + 10 ** (scene.options["interferer"] / 10))
    edge = stats.gamma.isf(RATE / scene.options["taps"], antennas) / antennas - 1
    plain = f.true_power.values * length / noise > 4 * edge * scene.options["paths"]
    return bool(found[plain].all() and np.sum(found & ~true) <= stats.binom.isf(0.01, np.sum(~true), RATE))


def solve(scene):
    return mmtc.detect_activity(*scene.arguments())


def draw(scene, result):
    return mmtc.plot(result, str(scene)[:130], scene.frame.true_active.values)


STRESS = Stress(scene, solve, correlator, is_right, draw)
