"""The detector's faults, set aside and reported."""

import numpy as np

from sparsense.operators.checks import Array
from sparsense.operators.notices import note
from sparsense.recovery.phase.ptychography.counts import photon_value
from sparsense.recovery.phase.ptychography.faults import bad_pixels, blank_frames

# Frames without noise are given this photon, as a share of their mean intensity.
FINEST = 1e-6
NAMED = 6


def set_faults_aside(amplitudes: Array, corners: Array, geometry: str) -> tuple[float, Array]:
    """Mask them in `amplitudes`. Returns the intensity of a photon, and the frames that are left."""
    totals = np.array([np.sum(np.maximum(frame, 0) ** 2, dtype=float) for frame in amplitudes])
    photon = max(photon_value(amplitudes), FINEST * totals.mean() / amplitudes[0].size)
    if geometry == "fourier":  # its images are dark or bright by their angle, and as sharp as a pixel
        blank = totals == 0
    else:
        hot, dead = bad_pixels(amplitudes, np.flatnonzero(totals), photon, geometry != "far-field")
        totals -= np.sum(np.maximum(amplitudes[:, hot], 0).astype(float) ** 2, axis=1)
        blank = blank_frames(np.maximum(totals, 0), corners)
        amplitudes[:, hot | dead] = -1
        for pixels, what in ((hot, "hot or stuck"), (dead, "always zero amid light, as in a gap,")):
            if pixels.any():
                note(f"{pixels.sum()} pixel(s) are {what} and were masked")
        if hot.any():
            photon = max(photon_value(amplitudes), FINEST * totals.mean() / amplitudes[0].size)
    if blank.all():
        return photon, np.arange(len(blank))
    if blank.any():
        named = ", ".join(map(str, np.flatnonzero(blank)[:NAMED])) + ", ..." * bool(blank.sum() > NAMED)
        note(f"{blank.sum()} frame(s) are blank and were left out: {named}")
        amplitudes[blank] = -1
    return photon, np.flatnonzero(~blank)
