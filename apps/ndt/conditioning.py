"""From recorded A-scans to analytic signals: the band, clipping and oversampling."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.checks import Array
from sparsense.recovery.runtime import thread_count

# The band that is kept, in centre frequencies; it falls off smoothly to half and to 1.3 times these.
LOW, HIGH = 0.35, 2.0
# Samples in a period that are enough to follow the carrier's phase; more only cost time.
SAMPLES_PER_PERIOD = 5
# A limit that this many samples share exactly, in at least 0.02% of all, is clipping and not chance.
CLIPPED_SAMPLES = 6


class Conditioned(NamedTuple):
    signal: Array  # analytic, (trace, time)
    clipped: Array  # bool, like `signal`
    step: int  # of the decimation
    period: float  # in the new samples


def centre_period(traces: Array) -> float:
    """The period of the echoes, in samples. The start, where the ring-down is, counts little."""
    size = traces.shape[1]
    taper = (
        np.minimum(1, np.minimum(np.arange(size) / (0.15 * size), np.arange(size)[::-1] / (0.05 * size))) ** 2
    )
    power = np.mean(np.abs(fft.rfft(traces[:: 1 + len(traces) // 256] * taper)) ** 2, axis=0)
    power = ndimage.gaussian_filter1d(power, max(1, size / 400))
    frequency = fft.rfftfreq(size)
    # Weighting by frequency hides the slow drift of the baseline.
    weight = np.maximum(power - np.median(power), 0) * frequency
    main = weight >= 0.25 * weight.max()
    return float(
        np.clip(
            (weight[main].sum() + 1e-300) / (weight[main] @ frequency[main] + 1e-300), 2.2, max(2.2, size / 4)
        )
    )


def _passband(size: int, period: float) -> Array:
    ratio = fft.rfftfreq(size) * period
    rise, fall = np.clip(2 * ratio / LOW - 1, 0, 1), np.clip((1.3 - ratio / HIGH) / 0.3, 0, 1)
    # A band that ended abruptly at half the sampling rate would spread the ring-down over the whole record.
    fall = np.minimum(fall, (period / 2 - ratio) / ((period / 2 - 1) / 2 + 1e-9)).clip(0, 1)
    return np.sin(np.pi / 2 * rise) ** 2 * np.sin(np.pi / 2 * fall) ** 2


def find_clipping(traces: Array) -> Array:
    """The samples at a limit of the digitiser, which shows as a plateau that they share."""
    clipped = np.zeros(traces.shape, bool)
    for limit in (traces.max(), traces.min()):
        at = traces == limit
        places = np.count_nonzero(at.any(axis=0))  # a noise-free flat echo shares its peak, but at one time
        if (
            limit != 0
            and np.count_nonzero(at) >= max(CLIPPED_SAMPLES, 2e-4 * at.size)
            and (at[:, 1:] & at[:, :-1]).any() | (places > 3)
        ):
            clipped |= at
    return clipped


def _declip(traces: Array, clipped: Array, period: float) -> Array:
    """Raise clipped samples to what the band implies, by alternating projections."""
    near = np.ix_(clipped.any(axis=1), ndimage.maximum_filter1d(clipped.any(axis=0), 24 * int(period)))
    given, free = traces[near], clipped[near]
    size, estimate = fft.next_fast_len(given.shape[1] + 8 * int(period)), given
    low_pass = np.where(fft.rfftfreq(size) * period < 1, 1, _passband(size, period / 1.2))
    for _ in range(40):
        smooth = fft.irfft(fft.rfft(estimate, size) * low_pass, size)[:, : given.shape[1]]
        estimate = np.where(free & (smooth * given > given**2), smooth, given)
    restored = traces.copy()
    restored[near] = estimate
    return restored


def to_analytic(traces: Array, period: float, step: int) -> Array:
    """The band around `period`, as an analytic signal at every `step`-th sample, as precise as `traces`."""
    count, pad = traces.shape[-1], 12 * int(period)
    size = fft.next_fast_len(-(-(count + 2 * pad) // step), real=True)
    padded = np.zeros((*traces.shape[:-1], size * step), traces.dtype)
    padded[..., :count] = traces
    # Fading from the ends keeps the baseline there from ringing, and the gap keeps them from meeting.
    fade = (np.cos(np.linspace(0, np.pi / 2, pad // 2 + 1)[1:]) ** 2).astype(traces.dtype)
    padded[..., count : count + len(fade)] = traces[..., -1:] * fade
    padded[..., size * step - len(fade) :] = traces[..., :1] * fade[::-1]
    threads = thread_count() if traces.size > 1 << 18 else 1
    spectrum = fft.rfft(padded, workers=threads)[..., :size]
    spectrum *= (2 / step * _passband(size * step, period)[:size]).astype(traces.dtype)
    return fft.ifft(spectrum, size, workers=threads)[..., : -(-count // step)]


def condition(traces: Array, declip: bool = True) -> Conditioned:
    """`traces` are real, (trace, time), and scaled to about 1."""
    clipped = find_clipping(traces)
    traces = traces - np.median(traces[:, :: 1 + traces.shape[1] // 100], axis=1, keepdims=True)
    period = centre_period(traces)
    step = max(1, int(period / SAMPLES_PER_PERIOD))
    signal = to_analytic(
        _declip(traces, clipped, period) if declip and clipped.any() else traces, period, step
    )
    if step > 1:
        clipped = np.logical_or.reduceat(clipped, np.arange(0, clipped.shape[1], step), axis=1)
    return Conditioned(signal, clipped, step, period / step)
