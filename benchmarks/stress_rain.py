"""Rain fields for `track`. A motion is right within 30% and 30 degrees of the wind under the track's rain,
and a scene is right if two thirds of all its rain lie in tracks with a right motion. A scene is solvable
from 100 gauges, if the rain crosses at most a quarter of the network in a step. The plain method is lagged
cross-correlation of pairs, which gives all the rain one motion.

Run as a script, this prints the shares of the rain that have a right and a wrong motion.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from common import figure, heading, spelled
from scipy.spatial import KDTree
from stress import REPORTED, Stress

from sparsense.apps import rain
from sparsense.datasets.simulators.rainfields import KINDS, simulate_rain_field

# Scenes with fewer tips than this for each gauge hold no rain to track, and are drawn again.
LEAST_TIPS = 2


@dataclass
class Scene:
    data: xr.Dataset
    options: dict

    def __str__(self):
        return spelled(self.options)

    def shares(self, answer):
        data = self.data
        return motion_shares(answer, data.true_amount.values, data.true_east.values, data.true_north.values)


def agrees(speed, towards, east, north):
    """Whether a speed and a heading are right for the true velocity."""
    turn = (towards - np.degrees(np.arctan2(east, north)) + 180) % 360 - 180
    return (np.abs(speed - np.hypot(east, north)) < 0.3 * np.hypot(east, north)) & (np.abs(turn) < 30)


def motion_shares(answer, amount, east, north):
    """The shares of all rain with a right and with a wrong motion. The rest has no track, or no speed."""
    area, amount, speed = answer.area.values.ravel(), np.nan_to_num(amount), answer.speed.values
    total, east, north = (
        np.bincount(area, np.nan_to_num(amount * values).ravel(), len(speed) + 1)[1:]
        for values in (1, east, north)
    )
    right = agrees(speed * total, answer.heading.values, east, north)
    return np.array([total[right].sum(), total[~right & np.isfinite(speed)].sum()]) / amount.sum()


def scene(rng):
    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    minutes = int(rng.choice([1, 5, 10, 15, 30, 60]))
    options = {
        "stations": round(between(10, 2000)),
        "steps": max(12, round(rng.uniform(3, 12) * 60 / minutes)),
        "kind": str(rng.choice(list(KINDS))),
        "side": between(20e3, 600e3),
        "step": 60 * minutes,
        "speed": float(rng.uniform(10, 110) / 3.6),
        "heading": float(rng.uniform(0, 360)),
        "veer": float(rng.normal(0, 20)),
        "bucket": float(rng.choice([0.1, 0.2, 0.254])),
        "clustered": float(rng.uniform(0, 0.5)),
        "bias": float(rng.uniform(0.05, 0.3)),
        "faulty": float(rng.uniform(0, 0.1)),
        "missing": float(rng.uniform(0, 0.1)),
    }
    while True:
        data = simulate_rain_field(**options, rng=rng)
        if data.true_amount.sum("time").mean() >= LEAST_TIPS * options["bucket"]:
            return Scene(data, options)


def solvable(scene):
    options = scene.options
    return options["stations"] >= 100 and options["speed"] * options["step"] <= options["side"] / 4


def is_right(scene, answer):
    return scene.shares(answer)[0] >= 2 / 3


def solve(scene):
    return rain.track(scene.data.rainfall_amount)


def cross_correlation(amount, lon, lat, step):
    """The plane wave, east and north in m/s, that fits the lags at which pairs of gauges correlate best.

    Ranks stand in for the readings, so that faulty gauges do little harm.
    """
    ranks = xr.DataArray(np.nan_to_num(amount)).to_pandas().rank(axis=1).to_numpy()
    series = ranks - ranks.mean(axis=1, keepdims=True)
    series /= np.linalg.norm(series, axis=1, keepdims=True) + 1e-12
    place = 111_195 * np.c_[(lon - lon.mean()) * np.cos(np.radians(lat)), lat]
    others = KDTree(place).query(place, min(len(place), 41))[1][:, 1:]
    one, other = np.repeat(np.arange(len(place)), others.shape[1]), others.ravel()
    steps = series.shape[1]
    most = int(np.clip(7200 / step, 2, max(2, steps // 2)))
    spectra = np.fft.rfft(series.astype(np.float32), 2 * steps)
    curves = np.fft.irfft(spectra[other] * spectra[one].conj())[:, np.arange(-most - 1, most + 2)]
    peak = curves[:, 1:-1].argmax(axis=1) + 1
    before, top, after = (curves[np.arange(len(peak)), peak + shift] for shift in (-1, 0, 1))
    lag = peak - most - 1 + np.clip((after - before) / (2 * (2 * top - before - after) + 1e-12), -0.5, 0.5)
    apart, weight = place[other] - place[one], np.maximum(top, 0) ** 2
    robust = weight
    for _ in range(10):  # least absolute deviations
        slowness = np.linalg.lstsq(apart * robust[:, None], lag * robust)[0]
        robust = weight / np.sqrt(np.maximum(np.abs(apart @ slowness - lag), 0.1))
    return slowness / (slowness @ slowness + 1e-30) / step


def plain(scene):
    amount, data = scene.data.rainfall_amount, scene.data
    east, north = cross_correlation(amount.values, data.lon.values, data.lat.values, scene.options["step"])
    return xr.Dataset(
        {
            "area": (amount.dims, np.ones(amount.shape, int)),
            "speed": ("track", [np.hypot(east, north)]),
            "heading": ("track", [np.degrees(np.arctan2(east, north))]),
        }
    )


def draw(scene, result):
    return rain.plot(result, str(scene))


STRESS = Stress(scene, solve, plain, is_right, draw, solvable)


def by_share_of_the_rain(first=REPORTED, count=STRESS.scenes):
    """Each scene counts the same, however many gauges it has."""
    heading(f"rain, by share of the rain: seeds {first} to {first + count - 1}")
    ours, peers, resolved = [], [], []
    for seed in range(first, first + count):
        drawn = scene(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore"):
            ours.append(drawn.shares(solve(drawn)))
        peers.append(drawn.shares(plain(drawn)))
        resolved.append(solvable(drawn))
    ours, peers = np.array(ours), np.array(peers)
    figure(f"wrong motion (cross-correlation {peers[:, 1].mean():.3f})", ours[:, 1].mean(), "<=", 0.1)
    figure(f"right motion (cross-correlation {peers[:, 0].mean():.3f})", ours[:, 0].mean())
    figure(
        f"right motion in the {sum(resolved)} solvable scenes "
        f"(cross-correlation {peers[resolved, 0].mean():.3f})",
        ours[resolved, 0].mean(),
        ">=",
        0.85,
    )


if __name__ == "__main__":
    by_share_of_the_rain(*map(int, sys.argv[1:]))
