"""The transmit pulse and its ring-down, where a record shows them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array
from sparsense.recovery.echoes.picks import rayleigh_level

from .conditioning import Conditioned

# The ring-down lasts until its envelope is within this factor of the quiet level.
RINGING = 4.0


class Transmit(NamedTuple):
    """In samples from the start of the record."""

    onset: float
    end: int  # of its ringing
    level: Array  # (time,): the height of that ringing
    certain: bool  # otherwise it may as well be an echo


def _bridged(profile: Array, period: float) -> Array:
    size = max(1, round(1.5 * period))
    return ndimage.maximum_filter1d(profile, size, origin=-(size // 2))


def skirt(profile: Array, period: float) -> Array:
    """The falling hull of an envelope from an echo's peak on. It bridges ripples, but no later echo."""
    return np.minimum.accumulate(_bridged(profile, period))


def find_transmit(ready: Conditioned, start: float, latest: float) -> Transmit | None:
    """The first arrival, if it comes by the time `latest`, and at one time in all traces.

    It is certainly the transmitter's if it comes at time zero, or if the record starts within it. `start` is
    the time of the first sample. Times are in samples.
    """
    some = slice(None, None, 1 + len(ready.signal) // 64)
    envelope, period = np.abs(ready.signal[some]), ready.period
    level = np.median(envelope, axis=0)
    quiet = rayleigh_level(level) + 1e-4 * level.max()
    early = level[: max(round(latest - start + 3 * period), round(2 * period))]
    if not (loud := early > max(3 * RINGING * quiet, 0.3 * early.max())).any():
        return None
    first = int(np.argmax(loud))
    peak = first + int(np.argmax(level[first : first + round(2 * period)]))
    onset = first + int(np.argmax(level[first:] >= level[peak] / 2))
    at_zero = abs(start + onset) < 0.7 * period
    certain = at_zero or (onset < period and 0 < start < 10 * period)
    # Away from time zero, it has to be as strong as any echo, and that in every trace.
    strong = np.quantile(envelope[:, peak : peak + round(3 * period)].max(axis=1), 0.1) > 0.7 * level.max()
    if not certain and (start + onset > latest or not strong):
        return None
    plateau = (level >= 0.7 * level[peak]) | (ready.clipped[some].mean(axis=0) > 0.5)
    peak += int(np.argmin(np.append(_bridged(plateau[peak:], period), False))) - 1
    decay = ndimage.uniform_filter1d(level, max(1, round(period)))[peak:]
    over = np.append((decay < RINGING * quiet) | (decay > 3 * np.minimum.accumulate(decay)), True)
    ringing = np.concatenate([np.full(peak, level[: peak + 1].max()), skirt(level[peak:], period)])
    end = min(peak + int(np.argmax(over)), len(level) // 2)
    return Transmit(-start if certain else float(onset), end, ringing * (ringing > 2 * quiet), certain)
