"""Convolution with one wavelet, with several, or with one that changes along the signal."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from .base import Band, Operator
from .checks import Array, InputError, answer_type, as_array, as_count

# A wavelet is refused beyond this many taps, where the kernels would take hours.
MAX_TAPS = 4001


class Convolution(Operator):
    """Convolution of a signal with a wavelet, cut to the length of the signal.

    With several wavelets the input is one signal for each, end to end, and the outputs add up.

    Parameters
    ----------
    wavelet : array of shape (taps,) or (wavelets, taps)
    size : int
        Samples in the output, and in the input of each wavelet.
    origin : int, optional
        The tap at time zero. The default is the middle one, ``taps // 2``.

    Examples
    --------
    >>> (Convolution([1.0, 2.0, 3.0], 4) @ np.array([0.0, 1.0, 0.0, 1.0])).round(9)
    array([1., 2., 4., 2.])
    """

    def __init__(self, wavelet: ArrayLike, size: int, origin: int | None = None) -> None:
        self.wavelets = np.atleast_2d(as_array(wavelet, "wavelet", ndim=(1, 2))).copy()
        count, taps = self.wavelets.shape
        size = as_count(size, "size")
        self.origin = taps // 2 if origin is None else as_count(origin, "origin", 0)
        if self.origin >= taps:
            raise InputError(f"origin is {origin}, but the wavelet has {taps} taps; pass 0 to {taps - 1}")
        super().__init__(self.wavelets.dtype, (size, count * size))

    def _filter(self, signals: Array, wavelets: Array, first: int) -> Array:
        """Convolve (wavelets or 1, size, batch) with each wavelet, and keep `size` samples from `first`."""
        from scipy import fft

        dtype = answer_type(self.dtype, signals.dtype)
        size = self.shape[0]
        length = fft.next_fast_len(size + wavelets.shape[1] - 1, real=True)
        forward, inverse = (fft.fft, fft.ifft) if dtype.kind == "c" else (fft.rfft, fft.irfft)
        spectrum = forward(signals.astype(dtype, copy=False), length, axis=1)
        spectrum = spectrum * forward(wavelets.astype(dtype), length, axis=1)[:, :, None]
        return inverse(spectrum, length, axis=1, overwrite_x=True)[:, first : first + size]

    def _matmat(self, x: Array) -> Array:
        signals = x.reshape(len(self.wavelets), self.shape[0], -1)
        return self._filter(signals, self.wavelets, self.origin).sum(axis=0)

    def _rmatmat(self, y: Array) -> Array:
        first = self.wavelets.shape[1] - 1 - self.origin
        return self._filter(y[None], self.wavelets[:, ::-1].conj(), first).reshape(self.shape[1], -1)

    def _columns(self, index: Array) -> Array:
        which, time = np.divmod(index, self.shape[0])
        tap = np.arange(self.shape[0])[:, None] - time + self.origin
        inside = (tap >= 0) & (tap < self.wavelets.shape[1])
        return self.wavelets[which, np.where(inside, tap, 0)] * inside

    def column_norms(self) -> Array:
        size, taps = self.shape[0], self.wavelets.shape[1]
        first = taps - 1 - self.origin
        power = np.square(np.abs(self.wavelets), dtype=np.float64)
        inside = [np.convolve(np.ones(size), row[::-1])[first : first + size] for row in power]
        return np.sqrt(np.concatenate(inside))

    def band(self) -> Band:
        which, time = np.divmod(np.arange(self.shape[1]), self.shape[0])
        return Band(self.wavelets, which, time - self.origin)


class VaryingConvolution(Convolution):
    """Convolution with a wavelet that changes along the signal, as attenuation makes it.

    An input sample has the wavelet that lies on the line between those of the `knots` around it. So that
    kernels find it in their cache, it is held for `STEP` samples at a time.

    Parameters
    ----------
    wavelets : array of shape (knot, tap)
        With time zero at the middle tap.
    knots : array of shape (knot,)
        Rising sample numbers.
    size : int

    Examples
    --------
    >>> VaryingConvolution([[0, 1.0, 0], [0, 3.0, 0]], [10, 20], 40).matmat(np.ones((40, 1)))[[0, -1], 0]
    array([1., 3.])
    """

    STEP = 8

    def __init__(self, wavelets: ArrayLike, knots: ArrayLike, size: int) -> None:
        given, places = as_array(wavelets, "wavelets", ndim=2), as_array(knots, "knots", ndim=1)
        if len(places) != len(given) or (np.diff(places) <= 0).any():
            raise InputError(
                f"knots has {len(places)} values; pass a rising one for each of {len(given)} wavelets"
            )
        super().__init__(given.mean(axis=0), size)
        self.local, self.knots = given, places
        self.shapes = self.at(np.arange(0, size, self.STEP) + (self.STEP - 1) / 2)

    def at(self, times: Array) -> Array:
        """The wavelets (time, tap) at those samples."""
        shares = np.array([np.interp(times, self.knots, row) for row in np.eye(len(self.knots))])
        return (shares.T @ self.local).astype(self.local.dtype)

    def _blocks(self, dtype: np.dtype) -> Iterator[tuple[slice, slice, Array]]:
        """The operator in pieces of columns: their rows, the columns, and the entries."""
        size, taps = self.shape[0], self.shapes.shape[1]
        width = max(64, taps)
        for first in range(0, size, width):
            columns = np.arange(first, min(first + width, size))
            rows = np.arange(max(first - self.origin, 0), min(columns[-1] - self.origin + taps, size))
            yield (
                slice(rows[0], rows[-1] + 1),
                slice(first, columns[-1] + 1),
                self._entries(rows, columns).astype(dtype),
            )

    def _entries(self, rows: Array, columns: Array) -> Array:
        tap = rows[:, None] - columns + self.origin
        inside = (tap >= 0) & (tap < self.shapes.shape[1])
        return self.shapes[columns // self.STEP, np.where(inside, tap, 0)] * inside

    def _matmat(self, x: Array) -> Array:
        y = np.zeros(x.shape, answer_type(self.dtype, x.dtype))
        for rows, columns, block in self._blocks(y.dtype):
            y[rows] += block @ x[columns]
        return y

    def _rmatmat(self, y: Array) -> Array:
        x = np.empty(y.shape, answer_type(self.dtype, y.dtype))
        for rows, columns, block in self._blocks(x.dtype):
            x[columns] = block.conj().T @ y[rows]
        return x

    def _columns(self, index: Array) -> Array:
        return self._entries(np.arange(self.shape[0]), index)

    def column_norms(self) -> Array:
        return np.concatenate(
            [np.linalg.norm(block, axis=0) for *_, block in self._blocks(self.dtype)]
        ).astype(float)

    def band(self) -> Band:
        time = np.arange(self.shape[1])
        return Band(self.shapes, time // self.STEP, time - self.origin)


def minimum_phase(amplitude: Array) -> Array:
    """The factors of modulus 1 that make an `rfft`'s positive `amplitude` causal (Kolmogorov's method)."""
    cepstrum = np.fft.irfft(np.log(amplitude))
    cepstrum[..., cepstrum.shape[-1] // 2 :] = 0
    return np.exp(2j * np.fft.rfft(cepstrum).imag)
