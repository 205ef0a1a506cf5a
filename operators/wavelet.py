"""Wavelet synthesis for signals and images of any size."""

import math
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .base import Operator
from .checks import Array, InputError, as_array, as_count, as_shape


def level_shapes(shape: tuple[int, ...], levels: int | None) -> list[tuple[int, ...]]:
    """The shape of the bands at each level, coarsest first, and last that of the signal."""
    deepest = (min(shape) - 1).bit_length()
    if levels is not None and as_count(levels, "levels", 0) > deepest:
        raise InputError(f"levels is {levels}; shape {shape} has at most {deepest}")
    depth = deepest if levels is None else levels
    return [tuple(-(-size >> level) for size in shape) for level in range(depth, -1, -1)]


class WaveletSynthesis(Operator):
    """From periodised wavelet coefficients to the flattened signal or image.

    Coefficients run from coarse to fine, in the order of ``pywt.ravel_coeffs``. Where a level has
    an odd length, there are a few more coefficients than samples.

    Parameters
    ----------
    shape : int or tuple
    wavelet : str
        A discrete wavelet of PyWavelets.
    levels : int, optional
        By default as many as the shape allows.

    Examples
    --------
    >>> W = WaveletSynthesis(7, "db2")
    >>> (W @ W.analyze(np.arange(1.0, 8.0))).round(6)
    array([1., 2., 3., 4., 5., 6., 7.])
    """

    def __init__(self, shape: int | tuple[int, ...], wavelet: str = "db4", levels: int | None = None) -> None:
        import pywt

        self.signal_shape = as_shape(shape, "shape")
        self.shapes = level_shapes(self.signal_shape, levels)
        self.levels = len(self.shapes) - 1
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise InputError(f"wavelet is {wavelet!r}; pass a discrete one such as 'haar', 'db4' or 'sym8'")
        self.wavelet = pywt.Wavelet(wavelet)
        self.transposed = pywt.Wavelet(filter_bank=self.wavelet.inverse_filter_bank)
        self.bands = ["".join(key) for key in product("ad", repeat=len(self.signal_shape))]
        details = sum(map(math.prod, self.shapes[:-1])) * (len(self.bands) - 1)
        super().__init__(np.float64, (math.prod(self.signal_shape), math.prod(self.shapes[0]) + details))

    def _matmat(self, x: Array) -> Array:
        import pywt

        axes, used = range(len(self.signal_shape)), math.prod(self.shapes[0])
        x = np.array(x)  # PyWavelets needs writable memory
        smooth = x[:used].reshape(*self.shapes[0], -1)
        for shape, finer in zip(self.shapes, self.shapes[1:], strict=False):
            count = (len(self.bands) - 1) * math.prod(shape)
            details = x[used : used + count].reshape(len(self.bands) - 1, *shape, -1)
            bands = dict(zip(self.bands, [smooth, *details], strict=True))
            smooth = pywt.idwtn(bands, self.wavelet, "periodization", axes)[tuple(map(slice, finer))]
            used += count
        return smooth.reshape(self.shape[0], -1)

    def _decompose(self, y: Array, wavelet: Any, padding: Any) -> Array:
        import pywt

        smooth, parts = np.array(y).reshape(*self.signal_shape, -1), []
        for shape in self.shapes[:0:-1]:
            if any(size % 2 for size in shape):
                smooth = np.pad(smooth, [*((0, size % 2) for size in shape), (0, 0)], padding)
            bands = pywt.dwtn(smooth, wavelet, "periodization", range(len(shape)))
            smooth = bands[self.bands[0]]
            parts += [bands[key] for key in self.bands[:0:-1]]
        return np.concatenate([part.reshape(-1, y.shape[1]) for part in [smooth, *parts[::-1]]])

    def _rmatmat(self, y: Array) -> Array:
        return self._decompose(y, self.transposed, "constant")

    def analyze(self, signal: ArrayLike) -> Array:
        """Coefficients that synthesise `signal`: those of ``pywt.wavedecn``."""
        values = as_array(signal, "signal")
        if values.shape not in (self.signal_shape, (self.shape[0],)):
            raise InputError(f"signal has shape {values.shape}; pass one of shape {self.signal_shape}")
        return self._decompose(values.reshape(-1, 1), self.wavelet, "edge")[:, 0]
