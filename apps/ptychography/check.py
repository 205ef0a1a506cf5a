"""What speaks against a reconstruction."""

import numpy as np
from scipy import fft

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern
from sparsense.recovery.phase.ptychography.counts import deviance, expected_deviance
from sparsense.recovery.phase.ptychography.gauge import illumination
from sparsense.recovery.phase.ptychography.solver import MAX_DRIFT, State

from .setup import Setup

# A far-field pattern's rim is darker than this share of its mean.
DARK_RIM = 0.3
# A sound object predicts this share of how left-out frames differ from a blank object's, beyond the noise.
EXPLAINED = 0.45
# The part of the object under a frame's probe gets at least so many times that frame's light from all frames.
OVERLAP = 1.3
# Up to this share of the frames may stray, as those at the rim of a scan do, where little overlaps them.
STRAYS = 0.05


def check_far_field(setup: Setup) -> None:
    """Whether the frames look like the far field."""
    mean = fft.fftshift(setup.mean)
    rim = np.mean([mean[0].mean(), mean[-1].mean(), mean[:, 0].mean(), mean[:, -1].mean()])
    if rim > DARK_RIM * mean.mean():
        concern("the frames are bright to their rim; for the near field pass --focus-distance")


def check_overlap(state: State) -> None:
    light, total = np.sum(np.abs(state.probe) ** 2, axis=0, dtype=float), illumination(state)
    if np.sum(total.astype(float) ** 2) < OVERLAP * len(state.corners) * np.sum(light**2):
        concern(
            "the probe hardly overlaps from frame to frame, so the phase is not determined; check the units "
            "of the positions, and for the near field pass --focus-distance"
        )


def check_positions(setup: Setup, state: State) -> None:
    """Corrections that near their limit have not arrived, and stand in for a wrong geometry."""
    moved = np.linalg.norm(state.corners - setup.corners, axis=1)[setup.usable]
    if np.mean(far := moved > 0.6 * MAX_DRIFT) > STRAYS:
        concern(
            f"{far.sum()} positions were corrected by up to {moved.max():.0f} pixels, near the limit; "
            "check the scan's rotation and units, or pass --rotate"
        )


def check_left_out(setup: Setup, frames: Array, model: Array) -> dict[str, float | str]:
    """The check, as attributes, from the intensities `model` of `frames` that the object has not seen."""
    measured = setup.amplitudes[frames].reshape(model.shape)
    blank = setup.mean.reshape(1, -1)
    if setup.geometry == "fourier":  # a blank object gives even images, each of its own brightness
        blank = np.ma.masked_less(measured, 0)
        blank = np.mean(blank**2, axis=1, keepdims=True).filled(0)
        total = np.sum(model * (measured >= 0), axis=1, keepdims=True) + 1e-30
        model = model * np.sum(np.maximum(measured, 0) ** 2, axis=1, keepdims=True) / total  # LEDs differ
    ours, plain = (deviance(measured, one, setup.photon) for one in (model, blank))
    noise = expected_deviance(measured, model, setup.photon)
    explained = float(np.clip((plain - ours) / max(plain - noise, 1e-3 * noise), 0, 1))
    if explained < EXPLAINED:
        concern(
            f"the object predicts only {explained:.0%} of the signal in left-out frames; check the geometry, "
            "the positions and the overlap, or pass --probe, --modes or a --prior"
        )
    return {
        "check": f"{len(frames)} left-out frames have {ours / noise:.2f} times the deviance of counting "
        f"noise; the object predicts {explained:.0%} of their signal",
        "deviance_ratio": ours / noise,
        "explained": explained,
    }
