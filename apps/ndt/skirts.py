"""The flanks and the ringing of the walls' echoes, which reach into the part. Times are in samples."""

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array

from .transmit import skirt

# No point reflector shows at one time along most of the first number of traces, nor at all along the second.
FEW_TRACES, MANY_TRACES = 10, 20
# Taking off what the traces share lowers a skirt to no less than this share.
CANCELLED = 0.25


def from_time(signal: Array, first: Array, count: int, period: float) -> Array:
    """`count` samples of each analytic trace from its own `first`, read between the samples. Zero outside."""
    whole = np.floor(first)
    index = whole.astype(np.int32)[:, None] + np.arange(count + 1, dtype=np.int32)
    values = np.take_along_axis(signal, index.clip(0, signal.shape[1] - 1), axis=1)
    values[(index < 0) | (index >= signal.shape[1])] = 0
    late = (first - whole)[:, None]
    before, after = (
        (weight * np.exp(2j * np.pi * lag / period)).astype(values.dtype)
        for weight, lag in ((1 - late, late), (late, late - 1))
    )
    return before * values[:, :-1] + after * values[:, 1:]


def _some(signal: Array) -> slice:
    return slice(None, None, 1 + len(signal) // 128)


def _around(signal: Array, centre: Array, period: float) -> Array:
    """Some of the traces, with their `centre` in the middle."""
    size, some = signal.shape[1], _some(signal)
    return from_time(signal[some], centre[some] - size, 2 * size + 1, period)


def _shared_ringing(profile: Array, period: float) -> Array:
    """`profile`, which starts at an echo's peak, for as long as it keeps coming back."""
    ahead = [profile[at : round(1.4 * at + 2 * period)].max() for at in range(len(profile))]
    near = 1.3 * ndimage.maximum_filter1d(profile, round(period) | 1)
    return np.minimum(np.minimum.accumulate(ahead), near)


def _usual(envelopes: Array) -> tuple[Array, Array]:
    """The lower quartile of the traces, and their usual height without a long lamination."""
    least, usual = np.quantile(envelopes, [0.25, 0.6], axis=0)
    return least, np.minimum(usual, 2 * least)


def _hull(envelopes: Array, period: float) -> Array:
    """The usual height around the echo in the middle of `envelopes` (trace, sample), without other echoes."""
    middle, many = envelopes.shape[1] // 2, len(envelopes) >= MANY_TRACES
    least, usual = _usual(envelopes)
    before, after = (
        skirt(side, period if many else period / 2) for side in (usual[middle::-1], usual[middle:])
    )
    return np.append(before[:0:-1], np.maximum(after, _shared_ringing(least[middle:], period) * many))


def _shared(around: Array, hull: Array, period: float) -> Array:
    """The median of the traces `around` an echo, where it is more than noise gives; at most the `hull`."""
    seen = np.isfinite(around).sum(axis=0)
    around = np.where(seen < FEW_TRACES, 0, around)
    shared = np.nanmedian(around.real, axis=0) + 1j * np.nanmedian(around.imag, axis=0)
    chance = 3 * np.nanmedian(np.abs(around - shared), axis=0) / np.sqrt(seen + 1)
    height = ndimage.uniform_filter1d(np.abs(shared), round(period) | 1) + 1e-12
    return shared * np.maximum(1 - (chance / height) ** 4, 0) * np.minimum(1, hull / (np.abs(shared) + 1e-12))


def _cancel(
    signal: Array, centre: Array, hull: Array, at: Array, own: Array, period: float, steady: bool
) -> Array:
    """Take one echo off the samples that are its `own`. They lie `at` these places of its `hull`."""
    size, some = signal.shape[1], _some(signal)
    around = _around(signal, centre, period)
    peak = np.ones((len(signal), 1), signal.dtype) if steady else from_time(signal, centre, 1, period)
    gain = peak / (np.median(np.abs(peak)) + 1e-12)
    near = np.zeros(around.shape, bool)
    np.put_along_axis(near, at[some], own[some], axis=1)
    unit = np.where(near, around * gain[some].conj() / (np.abs(gain[some]) ** 2 + 1e-4), np.nan)
    shared = _shared(unit, hull, period).astype(signal.dtype)
    copies = np.broadcast_to(shared, (len(signal), len(shared)))
    return signal - own * gain * from_time(copies, size - centre, size, period)


def take_off(signal: Array, centres: list[Array], transmit: bool, period: float) -> tuple[Array, Array]:
    """`signal` less what its traces share of the echoes at `centres` (trace), and the height of what is left.

    With `transmit`, the first of them is the transmit pulse, which is the same in every trace.
    """
    size, left = signal.shape[1], np.zeros(signal.shape, np.float32)
    hulls = [_hull(np.abs(_around(signal, centre, period)), period).astype(np.float32) for centre in centres]
    places = [
        (np.arange(size, 2 * size, dtype=np.int32) - np.rint(centre).astype(np.int32)[:, None]).clip(
            0, 2 * size
        )
        for centre in centres
    ]
    # A sample belongs to the echo whose skirt is highest there, and in the noise to the nearest.
    nearness = (1 + np.abs(np.arange(-size, size + 1, dtype=np.float32))) ** -0.5
    owner = np.argmax(
        [(hull * nearness)[at] for hull, at in zip(hulls, places, strict=True)] or [left], axis=0
    )
    echoes, enough = list(enumerate(zip(centres, hulls, places, strict=True))), len(signal) >= FEW_TRACES
    for index, (centre, hull, at) in echoes if enough else ():
        signal = _cancel(signal, centre, hull, at, owner == index, period, transmit and index == 0)
    for index, (centre, hull, at) in echoes:
        measured = ndimage.maximum_filter1d(
            _usual(np.abs(_around(signal, centre, period)))[1], round(period) | 1
        )
        measured = np.minimum(measured, hull) if enough else hull
        # An echo that was timed a little off leaves most near its peak.
        least = hull * np.clip(3 * hull / (hull[size] + 1e-12), CANCELLED, 1)
        elsewhere, own = ndimage.maximum_filter1d(
            [measured, np.maximum(measured, least)], 2 * round(0.2 * period) + 1
        )
        np.maximum(left, np.where(owner == index, own[at], elsewhere[at]), out=left)
    return signal, left
