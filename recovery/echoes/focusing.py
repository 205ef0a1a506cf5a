"""Delay and sum: SAFT for a probe that is moved, and TFM for an array's matrix capture.

Each operator maps a reflectivity to the echoes that it would give, so its adjoint focuses. Data should be
analytic, at five or more samples a period, since they are read between samples by linear interpolation.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from sparsense.operators import Operator
from sparsense.operators.checks import (
    Array,
    InputError,
    answer_type,
    as_array,
    as_count,
    as_indices,
    as_positive,
    as_shape,
)

from ..runtime import in_threads, leaf, spans, thread_count

# Pixels that a thread sums at a time, so that they and their delays stay in its cache.
PIXELS = 4096


def travel_time(
    offset: ArrayLike, depth: ArrayLike, speed: float, layers: Sequence[tuple[float, float]] = ()
) -> Array:
    """The time of the ray to a point `offset` aside and `depth` into a medium, by Snell's law.

    `layers` above that medium are (thickness, speed). `offset` and `depth` broadcast, and any units serve.

    Examples
    --------
    >>> float(travel_time(3.0, 4.0, 2.0)), round(float(travel_time(0.0, 4.0, 2.0, [(3.0, 1.0)])), 6)
    (2.5, 5.0)
    """
    aside, down = np.broadcast_arrays(np.abs(as_array(offset, "offset")), as_array(depth, "depth"))
    speed = as_positive(speed, "speed")
    if not layers:
        return np.hypot(aside, down) / speed
    legs = [
        (down, speed),
        *((as_positive(h, "a layer", or_zero=True), as_positive(c, "a speed")) for h, c in layers),
    ]
    low, high = np.zeros(aside.shape), np.full(aside.shape, 1 / max(c for _, c in legs))
    for _ in range(16):  # the time is stationary in the ray parameter, so its error is of second order
        ray = (low + high) / 2
        beyond = sum(h * ray * c / np.sqrt(1 - (ray * c) ** 2) for h, c in legs) > aside
        low, high = np.where(beyond, low, ray), np.where(beyond, ray, high)
    return ray * aside + sum(h * np.sqrt(c**-2.0 - ray**2) for h, c in legs)


@leaf
def _saft(
    data: Array, image: Array, delays: Array, weights: Array, first: int, stop: int, focus: bool
) -> None:
    """On (line, trace, column, sample), for the traces of the output from `first` to `stop`."""
    lines, traces, columns, samples = data.shape
    for line in range(lines):
        for own in range(first, stop):
            for other in range(max(0, own - len(delays) + 1), min(traces, own + len(delays))):
                delay, weight = delays[abs(other - own)], weights[abs(other - own)]
                for column in range(columns):
                    record = data[line, other if focus else own, column]
                    pixels = image[line, own if focus else other, column]
                    for k in range(len(delay)):
                        if weight[k] != 0 and 0 <= delay[k] < samples - 1:
                            at = int(delay[k])
                            late = (delay[k] - np.float32(at)) * weight[k]
                            if focus:
                                pixels[k] += (weight[k] - late) * record[at] + late * record[at + 1]
                            else:
                                record[at] += (weight[k] - late) * pixels[k]
                                record[at + 1] += late * pixels[k]


class SAFT(Operator):
    """Synthetic aperture focusing along one axis of an evenly spaced scan. For a raster, compose two.

    Parameters
    ----------
    shape : (traces, samples) or (x, y, samples)
        Of the data. The image has as many traces, and a depth for each column of `delays`.
    delays : array of shape (offsets, depths)
        The sample at which a point echoes, in the trace 0, 1, 2, ... traces aside. See `travel_time`.
    weights : array like `delays`, optional
        The aperture; 1 by default.
    axis : int

    Examples
    --------
    >>> A = SAFT((21, 60), 2 * travel_time(np.arange(8)[:, None], np.arange(25), 1.0))
    >>> point = np.zeros((21, 25))
    >>> point[10, 20] = 1
    >>> int(np.argmax(A.H @ (A @ point.ravel()))) == int(np.argmax(point))
    True
    """

    def __init__(
        self, shape: Sequence[int], delays: ArrayLike, weights: ArrayLike | None = None, axis: int = 0
    ) -> None:
        *across, samples = as_shape(shape, "shape")
        self.delays = np.ascontiguousarray(as_array(delays, "delays", ndim=2), np.float32)
        given = np.ones(self.delays.shape) if weights is None else as_array(weights, "weights", ndim=2)
        if given.shape != self.delays.shape or not 0 <= as_count(axis, "axis", 0) < len(across):
            raise InputError(
                f"weights has shape {given.shape}, delays {self.delays.shape}, and axis is {axis}; "
                f"pass them alike, and one of the {len(across)} axes of the scan"
            )
        self.weights = np.ascontiguousarray(given, np.float32)
        grid = math.prod(across[:axis]), across[axis], math.prod(across[axis + 1 :])
        self.shapes = (*grid, samples), (*grid, self.delays.shape[1])
        super().__init__(np.dtype(np.float32), (math.prod(self.shapes[0]), math.prod(self.shapes[1])))

    def _apply(self, columns: Array, focus: bool) -> Array:
        given = np.require(columns.T, answer_type(self.dtype, columns.dtype), ["C", "W"])
        given = given.reshape(-1, *self.shapes[not focus][1:])
        out = np.zeros((len(given), *self.shapes[focus][1:]), given.dtype)
        data, image = (given, out) if focus else (out, given)
        parts = spans(out.shape[1], -(-out.shape[1] // thread_count()))
        in_threads(
            lambda part: _saft(data, image, self.delays, self.weights, part.start, part.stop, focus), parts
        )
        return out.reshape(columns.shape[1], -1).T

    def _matmat(self, x: Array) -> Array:
        return self._apply(x, False)

    def _rmatmat(self, y: Array) -> Array:
        return self._apply(y, True)


@leaf
def _tfm_focus(data: Array, pairs: Array, times: Array, image: Array, first: int, stop: int) -> None:
    last, pixels = np.float32(data.shape[1] - 1), image[first:stop]
    for pair in range(len(pairs)):
        record, out, back = data[pair], times[pairs[pair, 0], first:stop], times[pairs[pair, 1], first:stop]
        for pixel in range(len(pixels)):
            delay = out[pixel] + back[pixel]
            if 0 <= delay < last:
                at = np.uint32(delay)
                late, one, other = delay - np.float32(at), record[at], record[at + np.uint32(1)]
                pixels[pixel] += one + complex(late * (other.real - one.real), late * (other.imag - one.imag))


@leaf
def _tfm_model(data: Array, pairs: Array, times: Array, image: Array, first: int, stop: int) -> None:
    for pair in range(first, stop):
        record, out, back = data[pair], times[pairs[pair, 0]], times[pairs[pair, 1]]
        for pixel in range(len(image)):
            delay = out[pixel] + back[pixel]
            if 0 <= delay < len(record) - 1:
                at = int(delay)
                record[at] += (at + 1 - delay) * image[pixel]
                record[at + 1] += (delay - at) * image[pixel]


class TFM(Operator):
    """The total focusing method, for a full or a half matrix capture of shape (pair, sample).

    Parameters
    ----------
    tx, rx : arrays of int, of shape (pair,)
        The elements, counted from 0.
    times : array of shape (element, ...)
        From each element to each pixel, one way and in samples; less half the time of the first sample.
    samples : int

    Examples
    --------
    >>> times = travel_time(np.arange(4)[:, None, None] - np.arange(4)[:, None], np.arange(1, 9), 0.5)
    >>> TFM(*np.triu_indices(4), times, 40).shape
    (400, 32)
    """

    def __init__(self, tx: ArrayLike, rx: ArrayLike, times: ArrayLike, samples: int) -> None:
        delays = np.atleast_2d(as_array(times, "times"))
        self.times = np.ascontiguousarray(delays.reshape(len(delays), -1), np.float32)
        out, back = (as_indices(elements, name, len(delays)) for name, elements in (("tx", tx), ("rx", rx)))
        if len(out) != len(back):
            raise InputError(
                f"tx lists {len(out)} elements and rx {len(back)}; pass one of each for every trace"
            )
        # A pair and its reverse have one path, so they are summed first and focused once.
        self.pairs, which = np.unique(np.sort(np.c_[out, back]), axis=0, return_inverse=True)
        self.which, self.samples = which.ravel(), as_count(samples, "samples")
        self.fold = csr_array((np.ones(len(out), np.float32), (self.which, np.arange(len(out)))))
        super().__init__(np.dtype(np.complex64), (len(out) * self.samples, self.times.shape[1]))

    def _matmat(self, x: Array) -> Array:
        images = np.ascontiguousarray(x.T, answer_type(self.dtype, x.dtype))
        data = np.zeros((len(images), len(self.pairs), self.samples), images.dtype)
        work = product(range(len(images)), spans(len(self.pairs), 64))
        in_threads(
            lambda w: _tfm_model(data[w[0]], self.pairs, self.times, images[w[0]], w[1].start, w[1].stop),
            work,
        )
        return data[:, self.which].reshape(len(images), -1).T

    def _rmatmat(self, y: Array) -> Array:
        dtype = answer_type(self.dtype, y.dtype)
        data = [np.asarray(self.fold @ column.reshape(-1, self.samples), dtype) for column in y.T]
        images = np.zeros((len(data), self.shape[1]), dtype)
        work = product(range(len(data)), spans(self.shape[1], PIXELS, even=True))
        in_threads(
            lambda w: _tfm_focus(data[w[0]], self.pairs, self.times, images[w[0]], w[1].start, w[1].stop),
            work,
        )
        return images.T
