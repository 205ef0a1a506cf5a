"""The short-time spectra of a recording, and the little that is kept of them while it streams by."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from sparsense.datasets.audio import Recording
from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wideband.whitening import Whitener, real_product

# Samples, over all channels, in one block.
BLOCK = 1 << 21
# A segment of fewer frames than this is taken for an impulse response.
SHORT = 8
# A voice does not keep its phase for so many frames.
LONG = 4
# At an onset the direct sound has arrived and the room's echoes have not. A cell is compared with so many
# frames before it, and this share of the cells is kept, within limits for each frequency.
BEFORE, KEPT, FEWEST, MOST = 3, 0.1, 12, 96

Progress = Callable[[int], None]  # is told the sample that a pass has come to


def unreported(sample: int) -> None:
    """For a pass whose progress is not shown."""


@dataclass(frozen=True)
class Analysis:
    """How a recording is cut into frames, and which channels and frequencies are used."""

    recording: Recording
    channels: Array
    gains: Array  # that each is multiplied by
    frame: int
    bins: Array  # consecutive

    def spectra(self, start: int, stop: int) -> Iterator[tuple[Array, int]]:
        """Blocks (bin, sensor, frame) of half-overlapping frames, and the sample that each ends at."""
        hop = self.frame // 2
        window = np.hanning(self.frame + 1)[:-1].astype(np.float32)
        window *= np.sqrt(2 / (self.frame * np.sum(window**2)))  # the bins' power sums to the mean square
        length = hop * max(64, BLOCK // (self.recording.channels * hop))
        # A short segment is padded so that its ends count fully. In a long one, the cut would be a click
        # from no direction.
        margin = hop if self.is_short((start, stop)) else 0
        for low in range(start - margin, stop + margin - self.frame + 1, length):
            high = min(low + length + hop, stop + margin)
            samples = self.recording.read(max(low, start), min(high, stop))
            padded = np.zeros((len(self.channels), high - low), np.float32)
            for row, channel, gain in zip(padded, self.channels, self.gains, strict=True):
                values = samples[:, channel] * gain
                row[max(0, start - low) :][: len(values)] = values - values.mean()
            frames = np.lib.stride_tricks.sliding_window_view(padded, self.frame, axis=1)[:, ::hop]
            spectra = fft.rfft(frames * window)[..., self.bins[0] : self.bins[-1] + 1]
            yield np.ascontiguousarray(spectra.transpose(2, 0, 1)), min(high, stop)

    def is_short(self, span: tuple[int, int]) -> bool:
        return span[1] - span[0] < SHORT * self.frame

    def frames(self, span: tuple[int, int]) -> int:
        return (span[1] - span[0]) // (self.frame // 2) + (1 if self.is_short(span) else -1)


def channel_levels(recording: Recording, channels: Array) -> Array:
    """The rms of each channel."""
    length, total = max(1, BLOCK // recording.channels), np.zeros(len(channels))
    for first in range(0, recording.frames, length):
        block = recording.read(first, min(first + length, recording.frames))
        total += [np.var(np.subtract(block[:, c], block[0, c], dtype=float)) * len(block) for c in channels]
    return np.sqrt(total / recording.frames)


class Moments(NamedTuple):
    halves: Array  # (2, bin, sensor, sensor): what each half of the time adds to the covariance
    # (bin,): the correlation of a cell with the one a frame earlier, and with the one `LONG` frames earlier.
    next_frame: Array
    much_later: Array
    swing: Array  # (bin,): the deviation of the power over its mean
    block: Array | None  # the spectra themselves, if they are one block

    @property
    def covariance(self) -> Array:
        return self.halves.sum(axis=0)

    @property
    def power(self) -> Array:
        """(bin,), at the mean sensor."""
        return np.linalg.diagonal(self.halves).real.sum(axis=0).mean(axis=1)


def moments(analysis: Analysis, span: tuple[int, int], progress: Progress) -> Moments:
    sensors, frames, done = len(analysis.channels), analysis.frames(span), 0
    halves = np.zeros((2, len(analysis.bins), sensors, sensors), np.complex64)
    sums = np.zeros((4, len(analysis.bins)), complex)
    for spectra, end in analysis.spectra(*span):
        for total, part in zip(halves, np.split(spectra, [max(0, frames // 2 - done)], axis=2), strict=True):
            total += part @ part.conj().mT / frames
        power = squared(spectra).sum(axis=1)
        lagged = [np.vecdot(spectra[..., :-lag], spectra[..., lag:]).sum(axis=1) for lag in (2, 2 * LONG)]
        sums += [power.sum(axis=1), np.square(power, dtype=float).sum(axis=1), *lagged]
        done += spectra.shape[2]
        progress(end)
    power = sums[0].real + 1e-100
    swing = np.sqrt(np.abs(frames * sums[1].real / power**2 - 1))
    return Moments(
        halves, sums[2] / power, sums[3] / power, swing, spectra if spectra.shape[2] == frames else None
    )


def onsets(
    analysis: Analysis,
    span: tuple[int, int],
    found: Moments,
    whiten: Whitener,
    progress: Progress,
) -> tuple[Array, Array]:
    """The whitened cells (bin, cell, row) whose power rises most, and their times as shares of the span.

    Whitened noise has a power that says nothing of its direction, so choosing by it makes up no source.
    """
    frames, done = analysis.frames(span), 0
    wanted = np.clip(KEPT * frames, min(FEWEST, frames), MOST)
    cells, times = [], []
    for spectra, end in analysis.spectra(*span) if found.block is None else [(found.block, span[1])]:
        white, count = real_product(whiten.matrix, spectra), spectra.shape[2]
        power = uniform_filter1d(squared(white).sum(axis=1), 3, axis=0).clip(0)
        earlier = np.pad(power, ((0, 0), (BEFORE, 0)), "reflect")
        before = sum(earlier[:, lag : lag + count] for lag in range(BEFORE)) / BEFORE
        quiet = np.partition(power, count // 5, axis=1)[:, count // 5, None]
        quota = round(wanted * (done + count) / frames) - round(wanted * done / frames)
        share = min(max(round(KEPT * count), quota, 1), count)
        highest = np.sort(np.argpartition(-power / (before + quiet + 1e-30), share - 1, axis=1)[:, :share])
        chosen = highest[:, np.arange(quota) * share // max(quota, 1)]
        cells.append(white[np.arange(len(white))[:, None], :, chosen])
        times.append((done + chosen) / frames)
        done += count
        progress(end)
    return np.concatenate(cells, axis=1), np.concatenate(times, axis=1)


def coherence(covariance: Array) -> Array:
    """The covariance (bin, sensor, sensor) of channels of unit power, without its diagonal."""
    level = np.sqrt(np.linalg.diagonal(covariance).real) + 1e-15
    return covariance / level[:, :, None] / level[:, None] * ~np.eye(covariance.shape[1], dtype=bool)
