"""Rooms for `locate_recording`. Right is the count, and each bearing to 10 degrees or a third of the beam.

The bearing is the azimuth, or at a line the angle to its axis: at a flat array, the elevation cannot be told
from an error in the geometry's scale. The beam is a wavelength over the aperture, at 2 kHz or at a tone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import signal
from scipy.optimize import linear_sum_assignment
from stress import Stress

from sparsense.apps import doa
from sparsense.datasets import make_array
from sparsense.datasets.simulators.rooms import KINDS, SPEED, simulate_room
from sparsense.operators.plane_wave import unit_vectors

# Between the bearings of two sources, in degrees.
APART = 25


@dataclass
class Scene:
    room: xr.Dataset
    shape: str
    aperture: float
    options: dict

    def __str__(self):
        told = {k: np.round(v, 2).tolist() if k != "kind" else v for k, v in self.options.items()}
        head = f"{self.shape} of {self.room.sizes['channel']}, {self.aperture:.2f} m"
        return " ".join([head, *(f"{k}={v}" for k, v in told.items())])

    def bearings(self, azimuth, elevation):
        return bearings(self.shape, np.asarray(azimuth), np.asarray(elevation))

    @cached_property
    def spectra(self):
        """Wavenumbers, and covariances (frequency, sensor, sensor) without and with the phase transform."""
        rate = self.options["sample_rate"]
        frequency, _, x = signal.stft(self.room.sound.values.T, rate, nperseg=round(0.032 * rate))
        band = (frequency >= 300) & (frequency <= min(4000, 0.45 * rate))
        x = x[:, band].transpose(1, 0, 2)
        phases = x / (np.abs(x) + 1e-30)
        return 2 * np.pi * frequency[band] / SPEED, x @ x.conj().mT, phases @ phases.conj().mT, x.shape[2]


def bearings(shape, azimuth, elevation):
    if shape != "linear":
        return azimuth
    return np.degrees(np.arccos(np.cos(np.radians(azimuth)) * np.cos(np.radians(elevation))))


def differences(first, second):
    return np.abs((first[:, None] - second + 180) % 360 - 180)


def scene(rng):
    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    sensors, aperture = round(spread(1.8, 32)), spread(0.03, 1)
    shape = str(rng.choice(["linear", "circular", "planar"][: sensors - 1]))
    positions = make_array(shape, sensors, 1.0)
    positions *= aperture / np.linalg.norm(positions[:, None] - positions, axis=2).max()
    count = int(rng.choice(4, p=[0.1, 0.35, 0.3, 0.25]))
    while True:
        azimuth = rng.uniform(*((20, 160) if shape == "linear" else (0, 360)), count)
        elevation = rng.uniform(0, 35, count) * (rng.random() < 0.7)
        seen = bearings(shape, azimuth, elevation)
        if (differences(seen, seen) + 360 * np.eye(count) >= APART).all():
            break
    kinds = rng.choice(KINDS, count if rng.random() < 0.3 else 1, p=[0.5, 0.3, 0.2])
    options = {
        "azimuth": azimuth,
        "elevation": elevation,
        "kind": np.resize(kinds, count).tolist(),
        "distance": rng.uniform(1, 2.5, count),
        "level": rng.uniform(-3, 3, count),
        "rt60": rng.uniform(0.15, 0.7) * (rng.random() < 0.85),
        "seconds": rng.uniform(2, 5),
        "sample_rate": int(rng.choice([8000, 16000, 16000, 22050, 44100, 48000])),
        "snr": rng.uniform(15, 45),
        "diffuse_snr": rng.uniform(5, 35),
        "scale": 1 + rng.uniform(-0.12, 0.12) * (rng.random() < 0.5),
        "misplacement": min(0.001, 0.01 * aperture) * rng.random(),
        "gain_error": rng.random(),
    }
    return Scene(simulate_room(positions, **options, rng=rng), shape, aperture, options)


def steered(scene, matrices, wavenumbers):
    """``a^H Q a`` (frequency, azimuth, elevation)."""
    line = scene.shape == "linear"
    azimuth = np.arange(181.0 if line else 360.0)
    directions = unit_vectors(azimuth[:, None], np.array([0.0] if line else [0, 20, 30, 40]))
    paths = (directions @ scene.room.position.values.T).astype(np.float32)
    maps = []
    for matrix, k in zip(matrices.astype(np.complex64), wavenumbers.astype(np.float32), strict=True):
        a = np.cos(k * paths) + 1j * np.sin(k * paths)
        maps.append(np.sum((a.conj().reshape(-1, len(matrix)) @ matrix).reshape(a.shape) * a, axis=2).real)
    return np.array(maps)


def peaks(scene, maps, count):
    power = maps.sum(axis=0).max(axis=1)
    padded = np.pad(power, 1, "reflect" if scene.shape == "linear" else "wrap")
    tops = np.flatnonzero((power >= padded[:-2]) & (power > padded[2:]))
    tops = tops[np.argsort(-power[tops])][:count] * 1.0
    return xr.Dataset({"azimuth": ("source", tops), "elevation": ("source", 0 * tops)})


def srp_phat(scene, count):
    wavenumbers, _, phat, _ = scene.spectra
    return peaks(scene, steered(scene, phat, wavenumbers), count)


def music(scene, count=None):
    """Normalised MUSIC, on the frequencies within 20 dB of the loudest tone if there are only tones.

    Without a `count`, it is the median over the frequencies of Wax and Kailath's MDL.
    """
    wavenumbers, covariance, _, frames = scene.spectra
    values, vectors = np.linalg.eigh(covariance)
    sensors, tonal = values.shape[1], set(scene.options["kind"]) == {"tone"}
    used = values[:, -1] > 0.01 * values.max() * tonal
    if count is None:
        k, noise = np.arange(sensors)[::-1], np.arange(1, sensors + 1)
        fit = noise * np.log(values.cumsum(axis=1) / noise) - np.log(values.clip(1e-30)).cumsum(axis=1)
        count = int(
            np.median(k[np.argmin(frames * fit + k * (2 * sensors - k) * np.log(frames) / 2, 1)][used])
        )
    rest = vectors[used, :, : max(1, sensors - (1 if tonal else count))]
    maps = 1 / np.maximum(steered(scene, rest @ rest.conj().mT, wavenumbers[used]), 1e-6)
    return peaks(scene, maps / maps.max(axis=(1, 2), keepdims=True), count)


def misses(scene, answer):
    """The indices of true sources, of their matches, and the errors of their bearings in degrees."""
    true = scene.bearings(scene.room.true_azimuth, scene.room.true_elevation)
    apart = differences(true, scene.bearings(answer.azimuth, answer.elevation))
    rows, columns = linear_sum_assignment(apart)
    return rows, columns, apart[rows, columns]


def is_right(scene, answer):
    if answer.sizes["source"] != scene.room.sizes["source"]:
        return False
    beam = np.degrees(SPEED / scene.room.true_frequency.fillna(2000).values / scene.aperture)
    return bool((misses(scene, answer)[2] <= np.minimum(10, beam / 3)).all())


def solvable(scene):
    count = scene.room.sizes["source"]
    return count == 0 or is_right(scene, srp_phat(scene, count)) or is_right(scene, music(scene, count))


def solve(scene):
    return doa.locate_recording(scene.room.sound, scene.room.position)


def draw(scene, result):
    return doa.plot(result, str(scene)[:110])


STRESS = Stress(scene, solve, music, is_right, draw, solvable, 400)
