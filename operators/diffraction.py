"""Diffraction: propagation to a detector, coded patterns, and a probe scanned over an object."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .base import Operator
from .checks import Array, InputError, answer_type, as_array, as_count, as_finite, as_positive, as_shape


class FarField:
    """The unitary Fourier transform of the last two axes, with zero frequency at [0, 0].

    With `inverse` it leads from a pupil to its image, as in Fourier ptychography. The methods may
    overwrite their argument.

    Examples
    --------
    >>> float(FarField().forward(np.ones((2, 2), complex))[0, 0].real)
    2.0
    """

    def __init__(self, inverse: bool = False) -> None:
        self.inverse = inverse

    def _transform(self, waves: Array, inverse: bool) -> Array:
        from scipy import fft

        return (fft.ifft2 if inverse else fft.fft2)(waves, norm="ortho", overwrite_x=True)

    def forward(self, waves: Array) -> Array:
        return self._transform(waves, self.inverse)

    def backward(self, waves: Array) -> Array:
        return self._transform(waves, not self.inverse)


class NearField(FarField):
    """Fresnel propagation over `distance`, for waves of `shape` with `pixel` (row, column); all in metres.

    Examples
    --------
    >>> wave = NearField((4, 4), (1e-6, 1e-6), 1e-10, 0.01).forward(np.ones((4, 4), complex))
    >>> bool(np.allclose(wave, 1))
    True
    """

    def __init__(
        self, shape: tuple[int, int], pixel: tuple[float, float], wavelength: float, distance: float
    ) -> None:
        rows, columns = (
            np.fft.fftfreq(n, as_positive(size, "pixel")) for n, size in zip(shape, pixel, strict=True)
        )
        spread = np.pi * as_positive(wavelength, "wavelength") * as_finite(distance, "distance")
        self.transfer = np.exp(-1j * spread * (rows[:, None] ** 2 + columns**2)).astype(np.complex64)

    def _filter(self, waves: Array, transfer: Array) -> Array:
        spectrum = self._transform(waves, False)
        spectrum *= transfer
        return self._transform(spectrum, True)

    def forward(self, waves: Array) -> Array:
        return self._filter(waves, self.transfer)

    def backward(self, waves: Array) -> Array:
        return self._filter(waves, self.transfer.conj())


class CodedDiffraction(Operator):
    """The unitary Fourier transforms of a signal or image of `shape` behind several random phase masks.

    Examples
    --------
    >>> CodedDiffraction((8, 8), masks=3, rng=0).shape
    (192, 64)
    """

    def __init__(self, shape: int | tuple[int, ...], masks: int = 1, rng: Any = None) -> None:
        sizes = as_shape(shape, "shape")
        self.masks = np.exp(
            2j * np.pi * np.random.default_rng(rng).random((as_count(masks, "masks"), *sizes))
        )
        self.axes = tuple(range(2, 2 + len(sizes)))
        super().__init__(np.complex128, (self.masks.size, math.prod(sizes)))

    def _matmat(self, x: Array) -> Array:
        from scipy import fft

        waves = x.T.reshape(-1, 1, *self.masks.shape[1:]) * self.masks.astype(
            answer_type(self.dtype, x.dtype), copy=False
        )
        return fft.fftn(waves, axes=self.axes, norm="ortho").reshape(x.shape[1], -1).T

    def _rmatmat(self, y: Array) -> Array:
        from scipy import fft

        waves = fft.ifftn(y.T.reshape(-1, *self.masks.shape), axes=self.axes, norm="ortho")
        return np.sum(waves * self.masks.conj(), axis=1, dtype=waves.dtype).reshape(y.shape[1], -1).T

    def column_norms(self) -> Array:
        return np.full(self.shape[1], math.sqrt(len(self.masks)))


class ScanningProbe(Operator):
    """From a flattened object to the waves (frame, row, column) at the detector, for a known probe.

    Parameters
    ----------
    probe : array of shape (rows, columns)
    corners : whole numbers of shape (frame, 2)
        Where the probe's first pixel lies on the object.
    shape : (rows, columns)
        Of the object.
    propagator : FarField or NearField, optional

    Examples
    --------
    >>> ScanningProbe(np.ones((4, 4)), [(0, 0), (2, 1)], (6, 6)).shape
    (32, 36)
    """

    def __init__(
        self, probe: ArrayLike, corners: ArrayLike, shape: tuple[int, int], propagator: FarField | None = None
    ) -> None:
        self.probe, self.object_shape = as_array(probe, "probe", ndim=2), as_shape(shape, "shape")
        self.propagator, places = propagator or FarField(), np.asarray(corners)
        fitting = places.ndim == 2 and places.shape[1] == 2 and places.dtype.kind in "iu"
        if not fitting or places.min() < 0 or (places + self.probe.shape > self.object_shape).any():
            raise InputError(
                f"corners must be whole numbers (frame, 2) that keep the probe within {self.object_shape}"
            )
        self.windows = [
            np.s_[..., r : r + self.probe.shape[0], c : c + self.probe.shape[1]] for r, c in places
        ]
        dtype = np.result_type(self.probe, np.complex64)
        super().__init__(dtype, (len(places) * self.probe.size, math.prod(self.object_shape)))

    def _matmat(self, x: Array) -> Array:
        objects = x.T.reshape(-1, *self.object_shape).astype(answer_type(self.dtype, x.dtype))
        waves = np.stack([objects[window] * self.probe for window in self.windows], axis=1)
        return self.propagator.forward(waves).reshape(len(objects), -1).T

    def _rmatmat(self, y: Array) -> Array:
        waves = y.T.reshape(y.shape[1], -1, *self.probe.shape).astype(answer_type(self.dtype, y.dtype))
        objects = np.zeros((len(waves), *self.object_shape), waves.dtype)
        for window, wave in zip(self.windows, self.propagator.backward(waves).swapaxes(0, 1), strict=True):
            objects[window] += wave * self.probe.conj()
        return objects.reshape(len(objects), -1).T

    def column_norms(self) -> Array:
        light = np.zeros(self.object_shape)
        for window in self.windows:
            light[window] += np.abs(self.probe) ** 2
        return np.sqrt(light).ravel()
