"""How a far-field scan lies on its detector, from the frames alone.

A rotation by 180 degrees cannot be seen: it gives the same frames from the conjugate, inverted object.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import Delaunay, KDTree, QhullError

from sparsense.operators.checks import Array

# The bright field has at least this share of the mean frame's usual high level.
BRIGHT = 0.2
# Neighbours of a frame that its shadow image is correlated with.
NEIGHBOURS = 4


class Orientation(NamedTuple):
    """What is done to the stated positions: first a mirror that negates their columns, then a rotation."""

    mirrored: bool = False
    degrees: float = 0.0

    def matrix(self) -> Array:
        """It multiplies positions (row, column) from the right."""
        cos, sin = np.cos(np.radians(self.degrees)), np.sin(np.radians(self.degrees))
        return np.diag([1, -1 if self.mirrored else 1]) @ np.array([[cos, -sin], [sin, cos]])


def bright_field(mean: Array) -> Array:
    """Of the `mean` intensity."""
    return mean > BRIGHT * np.average(mean, weights=mean)


def from_shadows(frames: Array, mean: Array, positions: Array, pixel: Array) -> tuple[Orientation, float]:
    """The orientation and the defocus that best explain how shadow images move from frame to frame.

    A defocused probe casts the object's shadow in the bright field. `frames` are intensities with the beam
    at [0, 0], and `positions` are in the units of `pixel`. The defocus is ``a`` in the pupil's phase
    ``pi a k**2``, in those units squared.
    """
    shape, window = np.array(mean.shape), ndimage.gaussian_filter(bright_field(mean) * 1.0, 1, mode="wrap")
    shadows = (frames - frames.mean(axis=0)) / (mean + 0.1 * np.average(mean, weights=mean)) * window**2
    spectra = fft.rfft2(shadows.astype(np.float32))
    # Partial whitening sharpens the peaks, and keeps the noise beyond the shadows' band down.
    spectra /= (np.mean(np.abs(spectra) ** 2, axis=0) + 1e-20) ** 0.25
    near = KDTree(positions).query(positions, NEIGHBOURS + 1)[1]
    one, other = np.repeat(np.arange(len(frames)), NEIGHBOURS), near[:, 1:].ravel()
    match = fft.irfft2(spectra[other] * spectra[one].conj(), tuple(shape))
    match -= match.mean(axis=0)
    steps, field = positions[other] - positions[one], shape * pixel
    pairs = np.arange(len(steps))

    def scores(orientation: Orientation, defoci: Array) -> Array:
        shifts = (steps @ orientation.matrix() * field).T[:, None] / defoci[:, None]
        places = [np.broadcast_to(pairs, shifts.shape[1:]), *shifts]
        return ndimage.map_coordinates(match, places, order=1, mode="grid-wrap").sum(axis=1)

    def best(orientations: list[Orientation], defoci: Array) -> tuple[Orientation, float]:
        table = np.array([scores(orientation, defoci) for orientation in orientations])
        row, column = np.unravel_index(np.argmax(table), table.shape)
        return orientations[row], float(defoci[column])

    # From a shadow that moves across the whole bright field in a step, to a probe that fills its window.
    diameter = 2 * np.sqrt(bright_field(mean).sum() / np.pi)
    step = np.median(np.hypot(*steps.T)) + 1e-3 * pixel.min()
    sizes = np.geomspace(step, field.max(), 30) * field.mean() / diameter
    coarse = [Orientation(mirrored, degrees) for mirrored in (False, True) for degrees in range(-90, 90, 6)]
    found, defocus = best(coarse, np.append(sizes, -sizes))
    fine = [found._replace(degrees=found.degrees + turn) for turn in np.arange(-6, 6.1, 0.5)]
    return best(fine, defocus * np.geomspace(0.85, 1 / 0.85, 17))


def from_curl(frames: Array, positions: Array, pixel: Array) -> list[Orientation]:
    """The orientations, plain and mirrored, in which the frames' centres of mass are most nearly a gradient.

    That holds for any probe, as in differential phase contrast, where the scan resolves the object.
    """
    total = frames.sum(axis=(1, 2))[:, None] + 1e-20
    rows, columns = (fft.fftfreq(n, size) for n, size in zip(frames.shape[1:], pixel, strict=True))
    centres = np.c_[frames.sum(axis=2) @ rows, frames.sum(axis=1) @ columns] / total
    try:
        triangles = Delaunay(positions / pixel.mean()).simplices
    except QhullError:  # the scan is a line
        return []
    sides, rises = (values[triangles[:, 1:]] - values[triangles[:, :1]] for values in (positions, centres))
    plump = np.abs(np.linalg.det(sides)) > 0.1 * np.sum(sides**2, axis=(1, 2))
    slopes, found = np.linalg.solve(sides[plump], rises[plump]), []
    for mirrored in (False, True):
        turned = Orientation(mirrored).matrix() @ slopes
        parts = np.c_[turned[:, 0, 1] - turned[:, 1, 0], turned[:, 0, 0] + turned[:, 1, 1]]
        cos, sin = np.linalg.eigh(parts.T @ parts)[1][:, 0]
        found.append(Orientation(mirrored, float((np.degrees(np.arctan2(sin, cos)) + 90) % 180 - 90)))
    return found
