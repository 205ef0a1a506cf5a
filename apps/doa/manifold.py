"""An array's responses to waves of one frequency that are nearly plane, and have nearly the stated speed."""

from functools import cached_property

import numpy as np

from sparsense.operators.checks import Array
from sparsense.recovery.offgrid.evidence import MISMATCH
from sparsense.recovery.wideband.whitening import diffuse_coherence

from .directions import OVERSHOOT
from .fitting import PlaneWaveDictionary

# A source that is not far away is at about five widths of the array: this is its radius over that range.
NEARNESS = 0.1
# The error of the geometry's scale or of the speed, if there is one: that of sound over 30 kelvin.
SCALE_ERROR = 0.05


class ArrayManifold:
    """The `Manifold` of sensors that lie at `places`, in radians, and have the gains `responses`.

    A source is a point of the `DirectionSpace`, its curvature, and an error of scale where the array can
    tell that from a direction.
    """

    def __init__(self, waves: PlaneWaveDictionary, places: Array, responses: Array | None = None) -> None:
        self.waves, self.places = waves, places
        self.space, self.rows, self.dimensions = waves.space, waves.rows, waves.dimensions
        self.positions = waves.positions[0]
        self.responses = np.ones(self.rows) if responses is None else responses
        self.shapes = 1 + self.space.closed
        self.volume: float = self.space.grid_size(waves.cell)
        self.squares = np.sum(self.positions**2, axis=1, keepdims=True)
        self.bend = NEARNESS / np.sqrt(self.squares.max())
        # A radian apart at the array's edge, over three deviations of the prior.
        self.curvatures = np.arange(0, 3, 2 / (self.bend * self.squares.max()))

    def plane(self, points: Array) -> Array:
        """The parameters of plane waves from `points`."""
        return np.hstack([points, np.zeros((len(points), self.shapes))])

    def curved(self, points: Array) -> Array:
        """Waves from `points`: first plane, then with each of the other `curvatures`."""
        parameters = np.tile(self.plane(points), (len(self.curvatures), 1))
        parameters[:, -self.shapes] = np.repeat(self.curvatures, len(points))
        return parameters

    def points(self, parameters: Array) -> Array:
        return parameters[:, : -self.shapes]

    def scales(self, parameters: Array) -> Array:
        """The apparent wavenumber of each source over the stated one."""
        return 1 + SCALE_ERROR * parameters[:, -1] * self.space.closed

    def undo(self, data: Array) -> Array:
        """`data` (..., sensor, column) as sensors of equal gain would give them. A dead one gives none."""
        return data * (self.responses.conj() / np.maximum(np.abs(self.responses), MISMATCH) ** 2)[:, None]

    @cached_property
    def grid(self) -> tuple[Array, Array]:
        points, beams = self.waves.search
        if (self.responses == 1).all():
            return self.plane(points), beams[0]
        return self.plane(points), beams[0] * self.responses.conj().astype(beams.dtype)

    @cached_property
    def lags(self) -> int:
        differences = (self.positions[:, None] - self.positions).reshape(self.rows**2, -1)
        return len(np.unique(differences.round(2) + 0, axis=0)) // 2

    @cached_property
    def coherence(self) -> Array:
        """Between the sensors, of noise that comes evenly from all directions."""
        apart = np.linalg.norm(self.places[:, None] - self.places, axis=2)
        return diffuse_coherence(apart) * np.outer(self.responses, self.responses.conj())

    def _geometry(self, parameters: Array) -> tuple[Array, Array, Array, Array]:
        """Each source's curvature; and at each sensor the phase of a plane wave, the range over that from
        the middle of the array, and the phase of the spherical wave."""
        curvature = self.bend * parameters[:, -self.shapes]
        plane = self.positions @ self.points(parameters).T
        lead = 2 * plane - curvature * self.squares
        ranges = np.sqrt(np.maximum(1 - curvature * lead, NEARNESS**2))
        return curvature, plane, ranges, lead / (1 + ranges)

    def atoms(self, parameters: Array) -> Array:
        _, _, ranges, phase = self._geometry(parameters)
        return self.responses[:, None] * np.exp(1j * phase * self.scales(parameters)) / ranges

    def slopes(self, parameters: Array) -> Array:
        curvature, plane, ranges, phase = self._geometry(parameters)
        turn = 1j * self.scales(parameters)
        by_plane = turn / ranges + curvature / ranges**2
        stretch = (curvature * self.squares - plane) / ranges
        by_curvature = -turn * (self.squares + phase * stretch) / (1 + ranges) - stretch / ranges
        shapes = np.stack([self.bend * by_curvature, 1j * SCALE_ERROR * phase][: self.shapes], axis=1)
        return np.concatenate([self.waves.turns(self.points(parameters))[0] * by_plane[:, None], shapes], 1)

    def move(self, parameters: Array, step: Array) -> Array:
        """No source moves by more than half a beam at once."""
        turn = step[:, : self.dimensions]
        turn = turn / np.maximum(np.linalg.norm(turn, axis=1, keepdims=True), 1)
        points = self.space.move(self.points(parameters), self.waves.cell * turn, OVERSHOOT)
        return np.hstack([points, parameters[:, -self.shapes :] + step[:, self.dimensions :]])
