"""Shrinkage of undecimated Haar wavelets, each by the energy around it and in its parent.

At the finest level alone, with soft thresholds, this would be a step of anisotropic total variation.
"""

import numpy as np

from sparsense.operators.checks import Array

LEVELS = 3
# Of the energy that a coefficient is judged by, these shares are its own and its parent's. The rest is its
# neighbours'. These and the next were chosen on the benchmark's photographs.
OWN, PARENT = 0.5, 0.05
# The threshold falls by this factor from each level to the next coarser one.
COARSER = 0.6


def _split(bands: Array, axis: int, shift: int) -> Array:
    moved, both = np.roll(bands, -shift, axis), np.empty((2, *bands.shape), bands.dtype)
    np.add(bands, moved, out=both[0])
    np.subtract(bands, moved, out=both[1])
    return both.reshape(-1, *bands.shape[1:])


def _merge(bands: Array, axis: int, shift: int) -> Array:
    low, high = np.split(bands, 2)
    merged = np.roll(low - high, shift, axis)
    merged += low
    merged += high
    return merged


def _smoothed(energy: Array, axes: list[int]) -> Array:
    for axis in axes:
        energy = energy + np.roll(energy, 1, axis)
        energy += np.roll(energy, -1, axis)
    return energy * 0.25 ** len(axes)


def shrink(image: Array, threshold: float) -> Array:
    """`image`, of any number of axes, without the details under the `threshold`. Its edges are mirrors."""
    axes = [axis + 1 for axis, size in enumerate(image.shape) if size > 1]
    margins = [(min(size - 1, 2 ** (LEVELS - 1)),) * 2 for size in image.shape]
    smooth, details = np.pad(image, margins, "symmetric")[None], []
    for level in range(LEVELS):
        for axis in axes:
            smooth = _split(smooth, axis, 2**level)
        details.append(smooth)
        smooth = smooth[:1]
    parent = None
    for level in reversed(range(LEVELS)):
        details[-1][0] = smooth[0]
        smooth = details.pop()
        bands = smooth[1:]
        own = np.square(np.abs(bands))
        energy = OWN * own + (1 - OWN - PARENT) * _smoothed(own, axes)
        energy += PARENT * (own if parent is None else np.roll(parent, 2**level, axes) * 0.25 ** len(axes))
        least = (threshold * COARSER**level) ** 2 * 2.0 ** (len(axes) * (level + 1))
        # The gain lies between those of soft thresholding and of the garrote, with the power 3/4.
        root = np.sqrt(least / np.maximum(energy, least))
        bands *= 1 - root * np.sqrt(root)
        parent = own
        for axis in reversed(axes):
            smooth = _merge(smooth, axis, 2**level)
        smooth *= 0.25 ** len(axes)
    return smooth[0][
        tuple(slice(low, low + size) for (low, _), size in zip(margins, image.shape, strict=True))
    ]
