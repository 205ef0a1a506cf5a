"""What speaks against a reconstruction."""

import numpy as np
from scipy import fft

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern

# A far-field pattern's rim is darker than this share of its mean.
DARK_RIM = 0.3


def check_far_field(amplitudes: Array) -> None:
    """Whether frames (frame, row, column), with the beam at their corner, look like the far field."""
    mean = fft.fftshift(np.mean(np.maximum(amplitudes[:64], 0) ** 2, axis=0))
    rim = np.mean([mean[0].mean(), mean[-1].mean(), mean[:, 0].mean(), mean[:, -1].mean()])
    if rim > DARK_RIM * mean.mean():
        concern("the frames are bright to their rim; for the near field pass --focus-distance")
