"""The sources in one segment of a recording: by a joint fit over frequencies, or from a DOA histogram."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from sparsense.datasets.audio import Recording
from sparsense.operators.checks import Array
from sparsense.recovery.offgrid.fitting import Solution

from .directions import DirectionSpace
from .fitting import PlaneWaveDictionary, chance_share, find_sources
from .histogram import DoaHistogram
from .narrowband import as_source_count, beam_power

# Frequencies up to the top of the band, and how many of them enter a joint fit.
BINS, FITTED_BINS = 128, 40
# The fewest frequencies that are worth using alone.
MIN_BINS = 8
# Samples, over all channels, in one block.
BLOCK = 1 << 21
# The eigenvectors of each covariance that a fit looks at.
RANK = 12
# Recorded arrays never match the model, so a source must explain this many times what its share
# of the residual would be.
MISMATCH = 4.0
# A fit within this share of the energy of the best possible has met free-field sound, and is preferred.
ANECHOIC = 0.02
# Sound whose loudness varies by less than this share has no onsets for a histogram to rely on.
STEADY = 0.4
# In frames.
SHORT = 8
# Eigenvalues under this share of the largest are not counted as signals.
FAINTEST = 0.05


class Sources(NamedTuple):
    points: Array
    covariance: Array
    amplitude: Array  # rms
    method: str
    power: Callable[[Array], Array]  # of any points, for the sky map


@dataclass(frozen=True)
class Analysis:
    """How a recording is cut into frames, and which channels and frequencies are used."""

    recording: Recording
    channels: Array
    frame: int
    bins: Array
    wavenumbers: Array
    unaliased: int  # how many of them lie below spatial aliasing
    scale: float

    def spectra(self, start: int, stop: int) -> Iterator[tuple[Array, int]]:
        """Blocks (frequency, frame, sensor) of half-overlapping frames, and the sample that each ends at."""
        hop = self.frame // 2
        window = np.hanning(self.frame + 1)[:-1].astype(np.float32)
        window *= np.sqrt(
            2 / (self.frame * np.sum(window**2))
        )  # the bins' power then sums to the mean square
        length = hop * max(64, BLOCK // (self.recording.channels * hop))
        # A short segment, such as an impulse response, is padded so that its ends count fully. In a long
        # one, the cut would be a click from no direction.
        margin = hop if stop - start < SHORT * self.frame else 0
        for low in range(start - margin, stop + margin - self.frame + 1, length):
            high = min(low + length + hop, stop + margin)
            samples = self.recording.read(max(low, start), min(high, stop))[:, self.channels] / self.scale
            samples = np.pad(
                (samples - samples.mean(axis=0)).astype(np.float32),
                ((max(0, start - low), max(0, high - stop)), (0, 0)),
            )
            frames = np.lib.stride_tricks.sliding_window_view(samples, self.frame, axis=0)[::hop]
            yield fft.rfft(frames * window)[:, :, self.bins].transpose(2, 0, 1), min(high, stop)


def _as_waves(
    space: DirectionSpace, wavenumbers: Array, covariance: Array, frames: int
) -> tuple[PlaneWaveDictionary, Array]:
    """The frequencies that best show sources, each scaled by its noise. Also returns those weights."""
    values, vectors = np.linalg.eigh(covariance)
    sensors, values = values.shape[1], np.maximum(values, 0)
    total = values.sum(axis=1) + 1e-6 * values.sum(axis=1).max() + 1e-30
    contrast = values[:, -1] / total
    chosen = np.array(
        [
            part[np.argmax(values[part, -1])]
            for part in np.array_split(np.arange(len(total)), min(len(total), FITTED_BINS))
        ]
    )
    lit = (
        contrast[chosen] > 1.3 * (1 + np.sqrt(2 * sensors / frames)) ** 2 / sensors
    )  # the edge for noise alone
    chosen = chosen[lit] if lit.any() and frames > 4 * sensors else chosen
    weight = 1 / (total[chosen] * (1.1 - contrast[chosen]))
    factor = vectors[chosen, :, -RANK:] * np.sqrt(values[chosen, -RANK:] * weight[:, None])[:, None]
    energy = float(values[chosen].sum(axis=1) @ weight) + 1e-30
    return PlaneWaveDictionary(space, wavenumbers[chosen], factor, max(1.0, frames / 2), energy), weight


def _needed(waves: PlaneWaveDictionary, count: int) -> float:
    return max(chance_share(waves, count), min(MISMATCH / (waves.rows - count + MISMATCH), 0.4), 0.08)


def _in_free_field(waves: PlaneWaveDictionary, found: Solution, signals: int) -> bool:
    """Whether the plane waves explain nearly as much as any so many `signals` could."""
    best = np.sum(np.abs(waves.data[:, :, waves.data.shape[2] - signals :]) ** 2)
    return bool(
        found.misfit < waves.energy - best + ANECHOIC * waves.energy * (1 - signals / waves.rows) ** 2
    )


def _fit_jointly(waves: PlaneWaveDictionary, count: int | None) -> Solution:
    """Without a `count`, no more sources than independent signals, unless they fit too well to be ghosts.

    Directional sensors, a body that scatters, and echoes all add plane waves that repeat one signal.
    """
    found = find_sources(waves, as_source_count(count, waves.rows), _needed)
    strengths = np.sum(np.abs(waves.data) ** 2, axis=1)
    signals = max(1, int(np.median(np.sum(strengths > FAINTEST * strengths[:, -1:], axis=1))))
    if count is not None or len(found.parameters) <= signals or _in_free_field(waves, found, signals):
        return found
    return find_sources(waves, signals)


def locate_segment(
    analysis: Analysis,
    space: DirectionSpace,
    histogram: DoaHistogram | None,
    span: tuple[int, int],
    count: int | None,
    progress: Callable[[int], None],
) -> Sources:
    """The sources between the samples `span`. A small array has a `histogram`."""
    sensors = len(space.local)
    covariance, moments = np.zeros((len(analysis.bins), sensors, sensors), complex), np.zeros(3)
    if histogram is not None:
        histogram.clear()
    for spectra, done in analysis.spectra(*span):
        covariance += np.ascontiguousarray(spectra.mT) @ spectra.conj()
        loudness = np.sum(np.abs(spectra) ** 2, axis=(0, 2), dtype=np.float64)
        moments += [np.sum(loudness**power) for power in range(3)]
        if histogram is not None:
            histogram.add(spectra[: analysis.unaliased])
        progress(done)
    frames, level = int(moments[0]), analysis.scale * np.sqrt(moments[1] / max(1, moments[0] - 1) / sensors)
    waves, weight = _as_waves(space, analysis.wavenumbers, covariance, frames)
    nothing = Sources(
        np.zeros((0, space.rank)),
        np.zeros((0, space.dimensions, space.dimensions)),
        np.zeros(0),
        "joint fit",
        partial(beam_power, waves),
    )
    if level == 0:
        return nothing
    peaks = None if histogram is None else histogram.peaks(count)
    if histogram is not None and peaks is not None:
        from_histogram = Sources(
            peaks[0], peaks[1], level * np.sqrt(peaks[2]), "sparse votes", histogram.density
        )
        steady = moments[0] * moments[2] < (1 + STEADY**2) * moments[1] ** 2
        if 2 * (count or (1 if steady else len(from_histogram.points))) > sensors:
            return from_histogram
        found = _fit_jointly(waves, count) if steady else waves.polish(from_histogram.points, 10, 1.0)
        echoes = (
            not steady
            and found.misfit > ANECHOIC * waves.energy * (1 - len(from_histogram.points) / sensors) ** 2
        )
        if echoes or len(found.parameters) == 0 or not _in_free_field(waves, found, len(found.parameters)):
            return from_histogram
    else:
        found = _fit_jointly(waves, count)
        if (
            histogram is not None
            and count is None
            and not _in_free_field(waves, found, len(found.parameters))
        ):
            return nothing  # a small array finds some direction even in the diffuse noise of a room
    if len(found.parameters) == 1 and (safe := analysis.unaliased) >= MIN_BINS:  # nothing to resolve
        waves, weight = _as_waves(space, analysis.wavenumbers[:safe], covariance[:safe], frames)
        found = waves.polish(found.parameters)
    shares = np.sum(found.evidence()[0] / weight[:, None], axis=0)
    errors = waves.covariance(found, found.misfit / max(waves.residual_dof(len(shares)), 0.5))
    return nothing._replace(
        points=found.parameters, covariance=errors, amplitude=level * np.sqrt(shares / (shares.sum() or 1))
    )
