"""Fourier ring correlation of two images of one object (van Heel and Schatz, 2005)."""

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.checks import Array


def ring_correlation(one: Array, other: Array, lit: Array, pixel: Array) -> tuple[Array, Array, Array]:
    """The frequencies of the rings, their correlation, and its half-bit threshold, where it is `lit`.

    The images are first brought to one place and one phase slope.
    """
    window = ndimage.gaussian_filter(ndimage.binary_erosion(lit, iterations=4) * 1.0, 2)
    ramp = np.angle(
        [
            np.vdot(
                *(
                    np.moveaxis(one * other.conj() * lit, axis, 0)[part]
                    for part in (slice(-1), slice(1, None))
                )
            )
            for axis in (0, 1)
        ]
    )
    other = other * np.exp(1j * np.tensordot(ramp, np.indices(lit.shape), 1))
    first, second = (
        fft.fft2((image - np.average(image, weights=window + 1e-12)) * window) for image in (one, other)
    )
    cross, k = first * second.conj(), np.array(np.meshgrid(*map(fft.fftfreq, lit.shape), indexing="ij"))
    peak = np.unravel_index(np.argmax(np.abs(fft.ifft2(cross))), lit.shape)
    shift = (np.array(peak) + np.array(lit.shape) // 2) % lit.shape - np.array(lit.shape) // 2 * 1.0
    for spacing in (0.2, 0.04):
        near = shift[:, None] + spacing * np.arange(-5, 6)
        down, across = (
            np.exp(2j * np.pi * np.outer(near[axis], fft.fftfreq(n))) for axis, n in enumerate(lit.shape)
        )
        at = np.unravel_index(np.argmax(np.abs(down @ cross @ across.T)), (11, 11))
        shift = near[[0, 1], at]
    cross *= np.exp(2j * np.pi * np.tensordot(shift, k, 1))
    count = max(4, min(lit.shape) // 4)
    width = 0.5 / pixel.max() / count
    ring = np.minimum(np.hypot(*(k / pixel[:, None, None])) / width, count).astype(int).ravel()

    def summed(values: Array) -> Array:
        return np.bincount(ring, values.ravel(), count + 1)[:count]

    power = np.sqrt(summed(np.abs(first) ** 2) * summed(np.abs(second) ** 2)) + 1e-30
    # A window that covers part of the image leaves fewer independent samples in a ring.
    root = np.sqrt(np.maximum(summed(np.ones(lit.shape)) * window.mean(), 1))
    threshold = (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root)
    return (
        (np.arange(count) + 0.5) * width,
        np.hypot(summed(cross.real), summed(cross.imag)) / power,
        threshold,
    )


def half_period(frequency: Array, correlation: Array, threshold: Array) -> float:
    """Where the correlation falls under the threshold for good; NaN if it never tops it."""
    above = np.flatnonzero(ndimage.median_filter(correlation - threshold, 3, mode="nearest") > 0)
    if not len(above):
        return np.nan
    last = above[np.argmax(np.append(np.diff(above) > 2, True))]
    return float(0.5 / (frequency[last] + frequency[0]))
