"""The sources in one segment of a recording."""

from collections.abc import Callable
from itertools import compress

import numpy as np
from scipy.ndimage import binary_opening, median_filter

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wideband.covariance import CovarianceModel
from sparsense.recovery.wideband.mixture import Mixture
from sparsense.recovery.wideband.whitening import diffuse_scale, whitener

from .broadband import Reading
from .directions import interpolator
from .free_field import in_free_field, plane_waves
from .sources import LINES, STEADY, Source, merged
from .spectra import Analysis, Moments, Progress, onsets
from .steering import Wavefronts, WhitenedWavefronts
from .tones import AROUND, PROMINENCE, direct_power, find_lines, locate_lines

# A tone is not listed if another source has so many times its power, nor is broadband sound beside a tone.
RANGE = 40.0
# A weaker one than this, which never dominates a cell, cannot be told from the errors of the sensors.
STEADY_RANGE = 20.0
# The power of steady noise swings by its mean, and that of speech by far more than this.
GAUSSIAN = 1.2
# Amplitudes follow the spectrum in so many bands.
BANDS = 16
# With this margin for each of a given number of sources, no other reading is tried.
SURE = 1.2


def _least_margin(sources: list[Source]) -> float:
    return min(source.margin for source in sources)


class Segment:
    """What is known of the samples `span`, whose moments have been `found`."""

    def __init__(
        self,
        analysis: Analysis,
        waves: Wavefronts,
        span: tuple[int, int],
        found: Moments,
        progress: Progress,
    ) -> None:
        self.waves = waves
        self.moments = found
        self.resolution = analysis.recording.rate / analysis.frame  # in Hz
        self.lines, self.free = find_lines(found, analysis.bins)
        self.whiten = whitener(waves.phases_apart(), found.covariance).only(self.free)
        self.atoms = WhitenedWavefronts(waves, self.whiten)
        cells, times = onsets(analysis, span, found, self.whiten, progress)
        self.mixture = Mixture(self.atoms, cells, self.whiten.rows, times)
        self.model = CovarianceModel(self.atoms, found.halves, self.whiten)
        self.frames = analysis.frames(span)
        echoes = not analysis.is_short((0, analysis.recording.frames))
        self.readings = [Reading(model, self.model, waves, echoes) for model in (self.mixture, self.model)]

    def _broadband_powers(self, sources: list[Source]) -> Array:
        shares = self.model.at(self._parameters(sources), BANDS).each
        return (self.moments.power * self.free) @ (shares / np.maximum(shares.sum(axis=1, keepdims=True), 1))

    def _parameters(self, sources: list[Source]) -> Array:
        return np.reshape([source.parameters for source in sources], (-1, self.waves.size))

    def _with_lines(self, broadband: list[Source]) -> tuple[list[Source], Array]:
        """Those of the sources and of the tones that are within range of each other, and their powers."""
        powers = self._broadband_powers(broadband)
        loudest = max((line.power for line in self.lines), default=0.0)
        steady = np.array([source.method == STEADY for source in broadband], bool)
        kept = (RANGE * powers >= loudest) & (STEADY_RANGE * powers >= steady * powers.max(initial=0))
        lines = [line for line in self.lines if RANGE * line.power >= max(loudest, *powers, 0)]
        located = locate_lines(self.waves, lines, list(compress(broadband, kept)))
        tonal = np.array(
            [direct_power(self.waves, own, one.parameters) if own else 0.0 for one, own in located]
        )
        tonal[: kept.sum()] += powers[kept]
        return [one for one, _ in located], tonal

    def _counted(self) -> list[Source]:
        if in_free_field(self.waves, self.moments):
            return plane_waves(self.waves, self.moments, self.frames, self.model, None)
        first, second = self.readings
        return merged(first.sources, second.sources, self.waves.cell)

    def _forced(self, count: int) -> list[Source]:
        """So many broadband sources, from the first reading that is sure of them, or else the surer."""
        if in_free_field(self.waves, self.moments) and count < len(self.waves.squares):
            return plane_waves(self.waves, self.moments, self.frames, self.model, count)
        first, second = self.readings
        if _least_margin(found := first.forced(count)) >= SURE:
            return found
        return max(found, second.forced(count), key=_least_margin)

    def sources(self, count: int | None) -> tuple[list[Source], Array]:
        """The sources, strongest first, and the power of their direct sound."""
        sources, powers = self._with_lines(self._counted() if count is None or self.lines else [])
        if count is not None and len(sources) < count:
            tonal = np.array([source.method == LINES for source in sources], bool)
            broadband = self._forced(count - tonal.sum())
            sources = broadband + list(compress(sources, tonal))
            powers = np.r_[self._broadband_powers(broadband), powers[tonal]]
        order = np.argsort(-powers, kind="stable")[:count]
        return [sources[index] for index in order], powers[order]

    def unexplained(self, sources: list[Source]) -> Array:
        """Each bin's power, if it is steady and has a direction, but none of the `sources`."""
        fit = self.model.at(self._parameters(sources), len(self.free))
        total, rows = squared(self.model.data).sum(axis=(1, 2)), self.whiten.rows
        directional = total > (rows**2 - rows) / 2  # half of what a single wave gives
        left = directional & (fit.evidence < total / 2) & (self.moments.swing < GAUSSIAN)
        power = self.moments.power
        loud = power > PROMINENCE * median_filter(power, 3 * AROUND, mode="mirror")
        return power * (binary_opening(left, np.ones(3)) | (left & loud))  # a room's resonance is neither

    def scale(self, sources: list[Source]) -> tuple[float, float]:
        """The size of the array over the stated one, as the reverberation shows it, and its error."""
        broadband = [source for source in sources if source.method != LINES]
        if self.free.sum() < 2:
            return 1.0, np.inf
        responses = self.waves.responses(self._parameters(broadband))
        return diffuse_scale(
            self.waves.phases_apart()[self.free], self.moments.covariance[self.free], responses[self.free]
        )

    def sky(self, sources: list[Source]) -> tuple[Callable[[Array], Array], str]:
        """A function of points that shows the sources, and what it is.

        A beam that is wide would blur them, so there it is the votes of the onsets.
        """
        grid = self.waves.search[0]
        if self.atoms.whole is not None and all(source.method != LINES for source in sources):
            values, name = self.mixture.votes(self.atoms.whole), "votes"
        else:
            values, name = self._beam_power(sources), "beam power"
        layers = np.count_nonzero((grid[:, :-1] == grid[0, :-1]).all(axis=1))
        points = grid[: len(grid) // layers, :-1]
        return interpolator(self.waves.space, points, values.reshape(layers, -1).max(axis=0)), name

    def _beam_power(self, sources: list[Source]) -> Array:
        """On the grid, less the sensors' own, with the same weight for each tone as for all the rest."""
        covariance = self.moments.covariance
        weight = self.free / max(self.free.sum(), 1)
        for line in self.lines if any(source.method == LINES for source in sources) else []:
            weight[round(line.bin) - self.waves.bins[0]] = RANGE * line.power >= self.lines[0].power
        unit = covariance * (weight / (self.moments.power + 1e-30))[:, None, None].astype(np.float32)
        return self.waves.steered(unit).clip(0)
