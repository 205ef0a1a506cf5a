"""The plain method: remove the mean delay, and join the pilots by lines in frequency and then in time."""

import numpy as np

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wiener.comb import EARLIEST, FINER, Comb
from sparsense.recovery.wiener.likelihood import rectangles

from .pattern import Pattern


def _ramp(tones: Array, rows: Array, mask: Array) -> Array:
    """The response of the strongest delay."""
    seen = mask.any(axis=0)
    comb = Comb(tones[seen], FINER)
    period = (
        round(comb.length * comb.spacing / np.median(np.diff(tones[mask[np.argmax(mask.sum(axis=1))]])))
        if mask.sum(axis=1).max() > 1
        else 1
    )
    bins = np.arange(period) - int(EARLIEST * period)
    power = squared(comb.spectrum(np.where(mask, rows, 0)[:, seen].astype(np.complex64), bins)).sum(axis=0)
    return np.exp(-1j * tones * comb.step * bins[np.argmax(power)])


def _between(places: Array, known: Array, before: Array, after: Array, values: Array) -> Array:
    """On the lines through `values` (..., known) at the indices `before` and `after`."""
    share = (places - known[before]) / np.maximum(known[after] - known[before], 1)
    return values[..., before] + (values[..., after] - values[..., before]) * share


def _joined(places: Array, rows: Array, mask: Array) -> Array:
    """`rows` (row, place, ...) at all places, held beyond the outermost; zero in rows without any."""
    joined = np.zeros(rows.shape, complex)
    for members, index in rectangles(mask):
        after = np.searchsorted(places[index], places)
        ends = np.maximum(after - 1, 0), np.minimum(after, len(index) - 1)
        known = np.moveaxis(rows[np.ix_(members, index)], 1, -1)
        joined[members] = np.moveaxis(_between(places, places[index], *ends, known), -1, 1)
    return joined


def interpolate(pattern: Pattern, values: Array) -> Array:
    """The channel on the whole grid."""
    rows, mask = (x.reshape(-1, values.shape[-1]) for x in (values, pattern.observed))
    ramp = _ramp(pattern.offsets, rows, mask)
    channel = (_joined(pattern.offsets, rows / ramp, mask) * ramp).reshape(values.shape).swapaxes(1, 2)
    symbols = pattern.has_pilots(0, 1, 2).swapaxes(1, 2).reshape(-1, len(pattern.times))
    joined = _joined(pattern.times, channel.reshape(-1, *channel.shape[2:]), symbols)
    return joined.reshape(channel.shape).swapaxes(1, 2)


def left_out_errors(pattern: Pattern, values: Array) -> Array:
    """The error of `values` at each pilot, when it is predicted from its neighbours in frequency."""
    tones = pattern.comb.tones
    rows, mask = (x.reshape(-1, len(tones)) for x in (values, pattern.mask))
    flat, errors = rows / _ramp(tones, rows, mask), rows.copy()
    for members, index in rectangles(mask):
        if len(index) > 1:
            before, after = np.r_[1, : len(index) - 1], np.r_[1 : len(index), len(index) - 2]
            known = flat[np.ix_(members, index)]
            errors[np.ix_(members, index)] = known - _between(
                tones[index], tones[index], before, after, known
            )
    return errors.reshape(values.shape)
