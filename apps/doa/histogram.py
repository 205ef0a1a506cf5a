"""A DOA histogram at a small array: most time-frequency bins hold one talker, and vote for it."""

from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from sparsense.operators.checks import Array

from .directions import OVERSHOOT, DirectionSpace

# A bin votes if it is this far above its frequency's quiet level, and above the frames just before
# it. At an onset the direct sound has arrived and the room's echoes have not.
LOUD, ONSET = 5.0, 3.0
# The grid's step, in radians, and the width of a source's cloud of votes in such steps.
STEP, WIDTH = 0.05, 1.6
# A source has at least this share of the strongest one's votes, and this many deviations of chance.
SHARE, DEVIATIONS = 0.17, 8.0
# Neighbouring bins share their sound, so about this many count as one.
DEPENDENT = 4


class DoaHistogram:
    """Counts on a grid of directions, gathered block by block. `wavenumbers` are evenly spaced."""

    def __init__(self, space: DirectionSpace, wavenumbers: Array) -> None:
        self.space, self.wavenumbers = space, wavenumbers
        self.step = min(STEP, space.cell(wavenumbers.max()) / 4)
        self.points = space.grid(self.step, OVERSHOOT)
        self.pairs = np.triu_indices(len(space.local), 1)
        lags = self.points @ (space.local[self.pairs[0]] - space.local[self.pairs[1]]).T
        self.first_beams = np.exp(1j * wavenumbers[0] * lags).astype(np.complex64)
        self.next_beams = np.exp(1j * (wavenumbers[1] - wavenumbers[0]) * lags).astype(np.complex64)
        self.tree = KDTree(self.points)
        pairs = self.tree.sparse_distance_matrix(self.tree, 3 * WIDTH * self.step, output_type="ndarray")
        self.kernel = coo_array(
            (np.exp(-0.5 * (pairs["v"] / (WIDTH * self.step)) ** 2), (pairs["i"], pairs["j"]))
        )
        self.near = pairs[pairs["v"] < 1.5 * WIDTH * self.step]
        self.clear()

    def clear(self) -> None:
        self.votes, self.sharp_votes, self.energy = np.zeros((3, len(self.points)))

    def add(self, spectra: Array) -> None:
        """Count the bins of `spectra` (frequency, frame, sensor)."""
        power = np.mean(np.abs(spectra) ** 2, axis=2)
        before = np.pad(power, ((0, 0), (3, 0)))
        before = (before[:, :-3] + before[:, 1:-2] + before[:, 2:-1]) / 3
        voting = (power > LOUD * np.quantile(power, 0.2, axis=1, keepdims=True)) & (power > ONSET * before)
        frequency, bins = np.nonzero(voting)[0], spectra[voting]
        bins = bins / (np.abs(bins) + 1e-30)
        # The beam's power is linear in the phase differences of pairs, so a real product finds its peak.
        pairs = np.ascontiguousarray(bins[:, self.pairs[0]] * bins[:, self.pairs[1]].conj()).view(np.float32)
        beams, winner = self.first_beams.copy(), np.zeros(len(bins), int)
        for start, stop in pairwise(np.searchsorted(frequency, np.arange(len(spectra) + 1))):
            winner[start:stop] = (pairs[start:stop] @ beams.view(np.float32).T).argmax(axis=1)
            beams *= self.next_beams
        # Short waves point more sharply, and echoes bend them less.
        sharpness, size = self.wavenumbers[frequency] / self.wavenumbers[-1], len(self.points)
        self.votes += np.bincount(winner, sharpness, size)
        self.sharp_votes += np.bincount(winner, sharpness**4, size)
        self.energy += np.bincount(winner, power[voting], size)

    def density(self, points: Array) -> Array:
        return (self.kernel @ self.votes)[self.tree.query(points)[1]]

    def _centre(self, point: Array) -> tuple[Array, Array]:
        """The mode of the votes near `point`, by mean shift, and the covariance of that estimate."""
        near = self.tree.query_ball_point(point, 6 * WIDTH * self.step)
        points, sharp_votes = self.points[near], self.sharp_votes[near]
        for _ in range(12):
            distance = np.sum((points - point) ** 2, axis=1) / (WIDTH * self.step) ** 2
            weight = sharp_votes * np.exp(-distance / 2)
            point = self.space.limit(weight @ points / weight.sum())
        weight = self.votes[near] * np.exp(-distance / 8)
        offsets = (points - point) @ self.space.tangents(point[None])[0].T
        scatter = (offsets.T * weight) @ offsets / weight.sum() + self.step**2 / 12 * np.eye(
            self.space.dimensions
        )
        return point, scatter * DEPENDENT / weight.sum()

    def peaks(self, count: int | None) -> tuple[Array, Array, Array] | None:
        """The points, covariances and shares of energy of the sources; None if no direction stands out."""
        density, mass = self.kernel @ self.votes, self.kernel.sum(axis=1)
        highest = np.zeros(len(density))
        np.maximum.at(highest, self.near["i"], density[self.near["j"]])
        # Noise votes for the rim of a flat array's grid more often than for the rest.
        rim = np.linalg.norm(self.points, axis=1) > OVERSHOOT - self.step
        chance = mass * self.votes.mean() * 2
        peaks = np.flatnonzero((density == highest) & (density > 0) & ~rim)
        peaks = peaks[np.argsort(-density[peaks], kind="stable")]
        strong = (density[peaks] > chance[peaks] + DEVIATIONS * np.sqrt(chance[peaks] / 2 + 1)) | (
            density[peaks] > 0.3 * self.votes.sum() + DEVIATIONS
        )
        if not strong[:1].any() or len(peaks) < (count or 1):
            return None
        peaks = peaks[:count] if count else peaks[density[peaks] > SHARE * density[peaks[0]]]
        points, covariance = map(np.array, zip(*map(self._centre, self.points[peaks]), strict=True))
        energy = np.bincount(KDTree(points).query(self.points)[1], self.energy, len(points))
        return points, covariance, energy / energy.sum()
