"""Detector faults that no mask names: hot and stuck pixels, gaps stored as zero, and blank frames."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from sparsense.operators.checks import Array

# A sampled pattern changes by less than this factor from a pixel to its second brightest neighbour.
STEEPEST = 8.0
# So many photons are absent by chance once in ten million pixels.
CERTAIN = 16.0
# Dead patches are found up to this width, in pixels; whole rows and columns at any width.
WIDEST = 9
# Frames overlap, so none has less than this share of the light of its neighbours.
BLANK = 0.05


def blank_frames(totals: Array, corners: Array) -> Array:
    near = KDTree(corners).query(corners, min(7, len(corners)))[1].reshape(len(corners), -1)
    return totals <= BLANK * np.median(totals[near], axis=1)


def _gaps(totals: Array) -> Array:
    """The empty lines between lines that have counted."""
    filled = np.flatnonzero(totals > 0)
    return (totals == 0) & (np.interp(np.arange(len(totals)), filled, totals[filled], 0, 0) > CERTAIN)


def bad_pixels(amplitudes: Array, frames: Array, photon: float, centred: bool) -> tuple[Array, Array]:
    """The hot and the dead ones, by these `frames`. Unless `centred`, the detector's middle is at [0, 0]."""
    total, square, seen = np.zeros((3, *amplitudes.shape[1:]))
    for frame in frames:
        counts = np.maximum(amplitudes[frame], 0).astype(float) ** 2 / photon
        total += counts
        square += counts**2
        seen += amplitudes[frame] >= 0
    if not centred:
        total, square, seen = np.fft.fftshift([total, square, seen], axes=(1, 2))
    mean = total / np.maximum(seen, 1)
    ring = np.ones((3, 3), bool)
    ring[1, 1] = False
    around = ndimage.rank_filter(mean, -2, footprint=ring, mode="nearest")
    hot = (mean - STEEPEST * around) * seen > CERTAIN
    stuck = (square / np.maximum(seen, 1) - mean**2 < 1e-6 * mean) & (mean > 2 * around) & (seen >= CERTAIN)
    total = np.where(hot | stuck, around * seen, total)
    dead = (total == 0) & (ndimage.grey_closing(ndimage.grey_opening(total, 3), WIDEST) > CERTAIN)
    if total.any():
        dead |= _gaps(total.sum(axis=1))[:, None] | _gaps(total.sum(axis=0))
    found = np.array([hot | stuck, dead & (seen > 0)])
    hot, dead = found if centred else np.fft.ifftshift(found, axes=(1, 2))
    return hot, dead
