"""The engine's image prior on the object, at the strength that best predicts left-out frames."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array

from ...images.prior import shrink

# All but the first mean the same: the data choose the strength.
PRIORS = ("none", "auto", "sparse", "block", "tree")
# The thresholds that are tried, as shares of the object's amplitude.
STRENGTHS = np.geomspace(0.002, 0.5, 13)
# What shrinking takes from details wider than this many pixels is put back, so that the phase keeps its size.
KEPT = 2.5


def denoised(image: Array, strength: float, lit: Array) -> Array:
    if not strength:
        return image
    shrunk = shrink(image, strength * float(np.mean(np.abs(image[lit]))))
    return (shrunk + ndimage.gaussian_filter(image - shrunk, KEPT)).astype(image.dtype)


def best_strength(image: Array, lit: Array, loss: Callable[[Array], float]) -> float:
    """The one, or 0, whose denoised `image` has the least `loss`."""
    return min((0.0, *map(float, STRENGTHS)), key=lambda strength: loss(denoised(image, strength, lit)))
