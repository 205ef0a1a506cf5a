"""Phasors for `locate`. Right is the count, and what the array can observe of each direction within 10
degrees or a third of the beam, if that is less. The beam is a wavelength over the array's width."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from common import spelled
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from stress import Stress

from sparsense.apps import doa
from sparsense.apps.doa.directions import DirectionSpace
from sparsense.datasets import make_array, simulate_doa
from sparsense.operators.plane_wave import unit_vectors

WAVENUMBER = 2 * np.pi
# The chances of none to three sources.
COUNTS = 0.1, 0.3, 0.3, 0.3


@dataclass
class Scene:
    kind: str
    spacing: float
    options: dict
    data: xr.Dataset

    def __str__(self):
        given = {k: v for k, v in self.options.items() if v and v != np.inf}
        words = spelled(given)
        array = f"{self.kind} of {self.data.sizes['sensor']} at {self.spacing:.2f}"
        return f"{array}, {len(self.truth)} source(s), {words}"

    @cached_property
    def space(self):
        return DirectionSpace(self.data.positions.values, WAVENUMBER)

    @cached_property
    def truth(self):
        return self.observed(self.data.true_azimuth, self.data.true_elevation)

    @property
    def tolerance(self):
        return min(np.radians(10), beam(self.space) / 3)

    def observed(self, azimuth, elevation):
        return unit_vectors(azimuth, elevation) @ self.space.basis.T

    @cached_property
    def spectra(self):
        """A grid of a twelfth of the beam or finer, the eigenvalues, and each eigenvector's beam power."""
        field = self.data.field.values.reshape(self.data.sizes["sensor"], -1)
        values, vectors = np.linalg.eigh(field @ field.conj().T / field.shape[1])
        points = self.space.grid(self.tolerance / 4)
        beams = np.exp(-1j * WAVENUMBER * points @ self.space.local.T)
        return points, values[::-1], np.abs(beams @ vectors[:, ::-1]) ** 2


def beam(space):
    return np.pi / (WAVENUMBER * space.radius)


def random_array(rng):
    """Neighbours are 0.25 to 0.5 wavelengths apart, and exactly 0.5 in a third of the arrays."""
    kind = str(rng.choice(["linear", "circular", "planar", "sphere"]))
    spacing = 0.5 if rng.random() < 1 / 3 else float(rng.uniform(0.25, 0.5))
    least, most = {"linear": (4, 64), "circular": (5, 32), "planar": (4, 64), "sphere": (8, 64)}[kind]
    sensors = round(np.exp(rng.uniform(np.log(least), np.log(most))))
    if kind == "planar":
        sensors = round(np.sqrt(sensors)) ** 2
    radius = {"circular": 0.5 / np.sin(np.pi / sensors), "sphere": np.sqrt(sensors / (4 * np.pi))}
    return kind, spacing, make_array(kind, sensors, spacing * radius.get(kind, 1))


def random_directions(rng, space, count):
    """Anywhere, but half a beam apart as the array sees them. A small array may have room for fewer."""
    found = np.zeros((0, 3))
    for vector in rng.standard_normal((200, 3)):
        unit = vector / np.linalg.norm(vector)
        apart = np.linalg.norm((found - unit) @ space.basis.T, axis=1)
        if len(found) < count and (apart >= beam(space) / 2).all():
            found = np.vstack([found, unit])
    return found


def scene(rng):
    def sometimes(low, high, otherwise=0.0, chance=1 / 3):
        return float(rng.uniform(low, high)) if rng.random() < chance else otherwise

    kind, spacing, positions = random_array(rng)
    space = DirectionSpace(positions, WAVENUMBER)
    directions = random_directions(rng, space, rng.choice(len(COUNTS), p=COUNTS))
    width, calibrated = 2 * space.radius, rng.random() < 0.15
    options = {
        "snapshots": round(np.exp(rng.uniform(np.log(0.6), np.log(4000)))),
        "snr": float(rng.uniform(-15, 40)),
        "spread": float(rng.uniform(0, 10)),
        "correlation": min(sometimes(0.5, 1.25), 1.0),
        "gain_error": float(rng.uniform(0, 1)) * (not calibrated),
        "phase_error": float(rng.uniform(0, 5)) * (not calibrated),
        "scale_error": sometimes(-0.01, 0.01) * (not calibrated),
        # From a quarter of the Fraunhofer distance to all of it, and at least ten widths.
        "distance": max(sometimes(0.5, 2, np.inf, 1 / 6) * width**2, 10 * width),
        "noise_spread": sometimes(0, 1),
        "diffuse": sometimes(0.2, 0.9, chance=1 / 6),
    }
    data = simulate_doa(positions=positions, wavenumber=WAVENUMBER, directions=directions, **options, rng=rng)
    return Scene(kind, spacing, options, data)


def peaks(scene, spectrum, count):
    points = scene.spectra[0]
    neighbours = KDTree(points).query(points, 3**scene.space.dimensions)[1]
    tops = np.flatnonzero(spectrum >= spectrum[neighbours].max(axis=1))
    return points[tops[np.argsort(-spectrum[tops])[:count]]]


def beamformer(scene, count):
    _, values, powers = scene.spectra
    return peaks(scene, powers @ values, count)


def music(scene, count):
    return peaks(scene, scene.spectra[2][:, : min(count, scene.options["snapshots"])].sum(axis=1), count)


def mdl(scene):
    """The count of Wax and Kailath. With fewer snapshots than sensors, the two change places."""
    size, looks = sorted([scene.data.sizes["sensor"], scene.options["snapshots"]])
    values = scene.spectra[1][:size]
    lengths = [
        looks * (size - k) * (np.log(values[k:].mean()) - np.log(values[k:]).mean())
        + k * (2 * size - k) * np.log(looks) / 2
        for k in range(size)
    ]
    return int(np.argmin(lengths)) if size > 1 else 1  # one snapshot has no count: the highest peak


def misses(scene, points):
    """The distance of each of `points` from the source that it is matched with, and that source."""
    distance = np.linalg.norm(points[:, None] - scene.truth, axis=2)
    rows, columns = linear_sum_assignment(distance)
    return distance[rows, columns], columns


def is_right(scene, answer):
    if isinstance(answer, xr.Dataset):
        answer = scene.observed(answer.azimuth, answer.elevation)
    return len(answer) == len(scene.truth) and bool((misses(scene, answer)[0] <= scene.tolerance).all())


def plain(scene):
    """MUSIC or the beamformer with the MDL count, whichever is right."""
    found = music(scene, mdl(scene))
    return found if is_right(scene, found) else beamformer(scene, mdl(scene))


def solvable(scene):
    return any(is_right(scene, method(scene, len(scene.truth))) for method in (music, beamformer))


def solve(scene):
    return doa.locate(scene.data.field.values, scene.data.positions.values, WAVENUMBER)


def draw(scene, result):
    figure = doa.plot(result, str(scene)[:110])
    figure.axes[0].plot(scene.data.true_azimuth, scene.data.true_elevation, "w+", markersize=14)
    return figure


STRESS = Stress(scene, solve, plain, is_right, draw, solvable, 400)
