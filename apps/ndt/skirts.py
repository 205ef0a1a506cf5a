"""The flanks and the ringing of the echoes that run along a scan, which hide flaws. Times are in samples."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array

from .transmit import skirt

# No point reflector shows at one time along most of the first number of traces, nor at all along the second.
FEW_TRACES, MANY_TRACES = 10, 20
# Taking off what the traces share lowers a skirt to no less than the first share; or the second, in a
# trace whose wall is unlike that of the traces that the waveforms come from.
CANCELLED, FOREIGN = 0.03, 0.25
# An echo's misfit, as a share of its envelope, is up to so many times as large on its flanks as at its peak.
FLANKS = 3.0
# Copies of a pulse are compared over so many periods to each side.
PULSE = 6
# Walls within so many periods are of one level.
LEVEL = 1.5
# The most traces that a waveform is learned from.
SAMPLED = 128
# The samples around a time that it is read from.
TAPS = np.arange(-2, 4)


class Echo(NamedTuple):
    centre: Array  # (trace,)
    # The transmit pulse is the same in every trace. A lamination's waveform takes in its repeats.
    kind: Literal["wall", "transmit", "lamination"] = "wall"
    pulse: Array | None = None  # see `pulse_hull`


def from_time(signal: Array, first: Array, count: int, period: float) -> Array:
    """`count` samples of each analytic trace from its own `first` (Lagrange interpolation); 0 outside."""
    whole = np.floor(first)
    index = whole.astype(np.int32)[:, None] + np.arange(TAPS[0], count + TAPS[-1], dtype=np.int32)
    values = np.take_along_axis(signal, index.clip(0, signal.shape[1] - 1), axis=1)
    values[(index < 0) | (index >= signal.shape[1])] = 0
    late, read = (first - whole)[:, None], np.zeros((len(first), count), signal.dtype)
    for at, tap in enumerate(TAPS):
        others = np.delete(TAPS, at)
        weight = np.prod((late - others) / (tap - others), axis=1, keepdims=True)
        read += (weight * np.exp(2j * np.pi * (late - tap) / period)).astype(read.dtype) * values[
            :, at : at + count
        ]
    return read


def _quantile(values: Array, weights: Array, share: float) -> Array:
    """Weighted, across the traces."""
    order = np.argsort(values, axis=0)
    below = np.cumsum(np.take_along_axis(weights, order, axis=0), axis=0)
    rank = np.argmax(below >= share * below[-1], axis=0)[None]
    return np.take_along_axis(values, np.take_along_axis(order, rank, axis=0), axis=0)[0]


def _usual(envelopes: Array, weights: Array) -> tuple[Array, Array]:
    """The lower quartile of the traces, and their usual height without a long lamination."""
    least = _quantile(envelopes, weights, 0.25)
    return least, np.minimum(_quantile(envelopes, weights, 0.6), 2 * least)


def _alike(noise: Array) -> float:
    """How many neighbouring traces count as one, if the noise's correlation falls off as a Gaussian beam."""
    phases = noise / (np.abs(noise) + 1e-20)
    # The phases correlate by about pi / 4 of what the values do.
    near = np.abs(np.vdot(phases[:-1], phases[1:])) / (np.sum(np.abs(phases[1:])) + 1) * 4 / np.pi
    return float(np.sum(min(near, 0.9) ** np.arange(-5.0, 6.0) ** 2))


def _shared_ringing(profile: Array, period: float) -> Array:
    """`profile`, which starts at an echo's peak, for as long as it keeps coming back."""
    ahead = [profile[at : round(1.4 * at + 2 * period)].max() for at in range(len(profile))]
    near = 1.3 * ndimage.maximum_filter1d(profile, round(period) | 1)
    return np.minimum(np.minimum.accumulate(ahead), near)


class _Frame:
    """Traces in the time of one echo, whose peak is at the sample `middle`."""

    def __init__(self, echo: Echo, size: int, period: float) -> None:
        self.echo, self.size, self.period = echo, size, period
        self.middle = max(0, int(np.ceil(echo.centre.max())))
        self.length = self.middle + max(1, size - int(echo.centre.min())) + 1

    def gather(self, signal: Array, traces: Array) -> Array:
        return from_time(signal, self.echo.centre[traces] - self.middle, self.length, self.period)

    def weights(self, weights: Array, traces: Array) -> Array:
        """Those of the samples of the record, in this frame. What is not recorded has none."""
        at = np.rint(self.echo.centre[traces] - self.middle).astype(int)[:, None] + np.arange(self.length)
        return np.take_along_axis(weights, at.clip(0, self.size - 1), axis=1) * ((at >= 0) & (at < self.size))

    def level(self, profile: Array, traces: Array) -> Array:
        """A height along this frame, at the samples of the record."""
        first = np.rint(self.middle - self.echo.centre[traces]).astype(np.int32)
        widened = ndimage.maximum_filter1d(profile, 2 * round(0.2 * self.period) + 1)
        return widened.take(first[:, None] + np.arange(self.size, dtype=np.int32), mode="clip")

    def core(self, signal: Array, traces: Array) -> Array:
        """The period around the peak."""
        half = round(self.period / 2)
        return from_time(signal, self.echo.centre[traces] - half, 2 * half + 1, self.period)

    def fit(self, signal: Array, shape: Array, traces: Array) -> Array:
        """The waveform `shape` in each trace, with its gain by least squares."""
        first = self.middle - self.echo.centre[traces]
        waves = from_time(np.broadcast_to(shape, (len(first), len(shape))), first, self.size, self.period)
        if self.echo.kind != "transmit":
            core = self.core(signal, traces)
            own = shape.take(self.middle + np.arange(core.shape[1]) - core.shape[1] // 2, mode="clip")
            waves *= core @ own[:, None].conj() / (np.vdot(own, own).real + np.float32(1e-20))
        return waves

    def hull(self, around: Array, weights: Array) -> Array:
        """The usual height around the echo, without other echoes."""
        many = len(around) >= MANY_TRACES
        least, usual = _usual(np.abs(around), weights)
        bridge = self.period if many else self.period / 2
        before, after = skirt(usual[self.middle :: -1], bridge), skirt(usual[self.middle :], bridge)
        if self.echo.kind == "lamination":
            after = np.maximum(after, 1.3 * least[self.middle :])
        elif many:
            after = np.maximum(after, _shared_ringing(least[self.middle :], self.period))
        hull = np.append(before[:0:-1], after)
        if (pulse := self.echo.pulse) is not None:
            lags = np.arange(len(pulse)) - len(pulse) // 2
            limit = np.interp(np.arange(self.length) - self.middle, lags, pulse, np.inf, np.inf)
            hull = np.fmin(hull, limit * (hull[self.middle] + 1e-12))
        return hull.astype(np.float32)

    def shared(self, around: Array, weights: Array, hull: Array) -> Array:
        """The median of the traces `around` the echo, where it tops their noise; at most the `hull`."""
        peak = np.ones((len(around), 1)) if self.echo.kind == "transmit" else around[:, [self.middle]]
        gain = peak / (np.median(np.abs(peak)) + 1e-12)
        unit = around * gain.conj() / (np.abs(gain) ** 2 + 1e-4)
        shared = _quantile(unit.real, weights, 0.5) + 1j * _quantile(unit.imag, weights, 0.5)
        seen = (weights.sum(axis=0) / (np.linalg.norm(weights, axis=0) + 1e-30)) ** 2
        chance = (
            3 * _quantile(np.abs(unit - shared), weights, 0.5) / np.sqrt(seen / _alike(unit - shared) + 1)
        )
        height = ndimage.uniform_filter1d(np.abs(shared), round(self.period) | 1) + 1e-12
        shared *= np.maximum(1 - (chance / height) ** 4, 0) * np.minimum(1, hull / (np.abs(shared) + 1e-12))
        return (shared * (seen >= FEW_TRACES - 0.5)).astype(around.dtype)


def pulse_hull(signal: Array, centres: Sequence[Array], period: float) -> Array:
    """The envelope that the echoes at all these `centres` keep under, with their peak of 1 in the middle.

    They are copies of one pulse, so what only some of them have beside them is another echo.
    """
    half, hulls = round(PULSE * period), []
    for centre in centres:
        envelope = np.median(np.abs(from_time(signal, centre - half, 2 * half + 1, period)), axis=0)
        before, after = skirt(envelope[half::-1], period / 2), skirt(envelope[half:], period / 2)
        hull = np.append(before[:0:-1], after) / (envelope[half] + 1e-12)
        hulls.append(np.where(hull > 0, hull, np.inf))
    return np.min(hulls, axis=0)


def _weights(frames: list[_Frame], hulls: list[Array], one: int, traces: Array, share: float = 1.0) -> Array:
    """A sample says less of `one` echo where this `share` of another's hull is higher than its own."""
    levels = [frame.level(hull, traces) for frame, hull in zip(frames, hulls, strict=True)]
    own = levels.pop(one) + np.float32(1e-12)
    return frames[one].weights(
        own**2 / (own**2 + sum((share * level) ** 2 for level in levels)) + 1e-9, traces
    )


def _some(traces: Array) -> Array:
    return traces[:: 1 + len(traces) // SAMPLED]


def _waveforms(signal: Array, traces: Array, frames: list[_Frame], hulls: list[Array]) -> list[Array]:
    """Each echo's in turn, from what the others leave of these `traces` (backfitting)."""
    rest, shapes = signal[traces], [np.zeros(0)] * len(frames)
    fits = np.zeros((len(frames), *rest.shape), rest.dtype)
    for share in (1.0, 0.3)[: len(frames)]:
        for index, frame in enumerate(frames):
            rest += fits[index]
            weights = _weights(frames, hulls, index, traces, share)
            shapes[index] = frame.shared(frame.gather(rest, traces), weights, hulls[index])
            fits[index] = frame.fit(rest, shapes[index], traces)
            rest -= fits[index]
    return shapes


def _groups(spacing: Array, clear: Array) -> Iterator[tuple[Array, Array]]:
    """Traces, and those to learn their waveforms from: each level of a stepped wall, and then all others."""
    free = np.ones(len(clear), bool)
    while (free & clear).any():
        values, counts = np.unique(np.rint(spacing[free & clear]), return_counts=True)
        alike = free & (np.abs(spacing - values[counts.argmax()]) < LEVEL)
        if (alike & clear).sum() < MANY_TRACES:
            break
        free &= ~alike
        yield np.flatnonzero(alike), _some(np.flatnonzero(alike & clear))
    if free.any():
        yield np.flatnonzero(free), _some(np.flatnonzero(clear))


def take_off(
    signal: Array, echoes: Sequence[Echo], clear: Array, clipped: Array, period: float
) -> tuple[Array, Array]:
    """`signal` less what its traces share of the `echoes`, and the height of what is left of those.

    Each echo is a waveform with a gain for each trace. The waveforms come from the traces that are `clear`,
    and leave the echo whole where the samples are `clipped`.
    """
    frames = [_Frame(echo, signal.shape[1], period) for echo in echoes]
    sampled, left = _some(np.flatnonzero(clear)), np.zeros(signal.shape, np.float32)
    ones = np.ones(signal[sampled].shape)
    hulls = [
        frame.hull(frame.gather(signal[sampled], sampled), frame.weights(ones, sampled)) for frame in frames
    ]
    if len(sampled) < FEW_TRACES or not echoes:
        for frame, hull in zip(frames, hulls, strict=True):
            np.maximum(left, frame.level(hull, np.arange(len(signal))), out=left)
        return signal, left
    rest, spacing = signal.copy(), (echoes[-1].centre - echoes[0].centre) / period
    for traces, known in _groups(spacing, clear):
        own, fits = signal[traces], [np.zeros(1, signal.dtype)] * len(frames)
        for index, shape in 2 * list(enumerate(_waveforms(signal, known, frames, hulls))):
            own += fits[index]
            fits[index] = frames[index].fit(own, shape, traces)
            own -= fits[index]
        rest[traces] = own
        foreign = np.abs(spacing[traces, None] - np.median(spacing[known])) > LEVEL
        for index, (frame, hull) in enumerate(zip(frames, hulls, strict=True)):
            usual = _usual(np.abs(frame.gather(rest[known], known)), _weights(frames, hulls, index, known))[1]
            usual = np.minimum(ndimage.maximum_filter1d(usual, round(period) | 1), hull)
            misfit = np.abs(frame.core(own, traces)).max(axis=1, keepdims=True) / (hull[frame.middle] + 1e-12)
            share = np.maximum(
                np.clip(FLANKS * misfit, np.where(foreign, FOREIGN, CANCELLED), 1), clipped[traces]
            )
            level = np.maximum(frame.level(usual, traces), share * frame.level(hull, traces))
            left[traces] = np.maximum(left[traces], level)
    # Where taking off adds an echo, the waveform holds one that this trace lacks.
    return rest, np.maximum(left, np.abs(rest) - np.abs(signal))
