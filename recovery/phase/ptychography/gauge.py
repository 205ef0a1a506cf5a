"""What the data leave open: the scale and phase ramp between object and probe, and the mix of the modes."""

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array

from .solver import State

# The object counts as lit from this share of the usual illumination.
LIT = 0.25


def illumination(state: State) -> Array:
    """The light that all frames put on each pixel of the plane."""
    light, total = np.sum(np.abs(state.probe) ** 2, axis=0), np.zeros(state.plane.shape, np.float32)
    for top, left in np.rint(state.corners).astype(int):
        total[top : top + light.shape[0], left : left + light.shape[1]] += light
    return total


def well_lit(light: Array) -> Array:
    return light >= LIT * np.average(light, weights=light)


def orthogonalise(probe: Array) -> Array:
    """The same mixed state as orthogonal modes, strongest first."""
    flat = probe.reshape(len(probe), -1).astype(complex)
    return (
        (np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1].conj().T @ flat)
        .reshape(probe.shape)
        .astype(np.complex64)
    )


def remove_ramp_and_scale(state: State) -> None:
    """Give the object no median phase slope, no mean phase, and an amplitude of 1 where it is clearest."""
    lit = well_lit(illumination(state))
    for axis in (0, 1):
        for lag in (1, 8):  # the short lag cannot wrap, and the long one is precise
            seen = np.moveaxis(state.plane * lit, axis, 0)
            turns = (seen[:-lag].conj() * seen[lag:]).ravel()
            slope = np.median(np.angle(turns[turns != 0])) / lag if turns.any() else 0.0
            for image, sign in ((state.plane, -1), (state.probe, 1)):
                ramp = np.exp(sign * 1j * slope * np.arange(image.shape[axis - 2])).astype(np.complex64)
                image *= ramp[:, None] if axis == 0 else ramp
    level = np.quantile(ndimage.uniform_filter(np.abs(state.plane), 5)[lit], 0.95)
    factor = np.complex64(level * np.exp(1j * np.angle(state.plane[lit].sum())))
    state.plane /= factor
    state.probe *= factor


def hold_scale(state: State, stated: Array) -> None:
    """Undo a magnification of the scan, which would otherwise trade against the probe's defocus."""
    arms = stated - stated.mean(axis=0)
    state.move_to(state.corners - arms * np.sum((state.corners - stated) * arms) / np.sum(arms**2))
