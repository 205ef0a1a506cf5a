"""The noise at an array, and the number of signals that stand out from it, whatever their form."""

from itertools import product
from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from .evidence import Manifold, Snapshots, Start, rank_costs
from .fitting import RESOLUTION
from .independent import LOADING, IndependentSources


class Background(NamedTuple):
    """A noise covariance of unit mean variance: each sensor's own `deviation`, and a diffuse part.

    Divided by the deviations, its inverse is ``I - absorbed @ absorbed^H``.
    """

    deviation: Array
    absorbed: Array  # (row, n), with orthogonal columns
    cost: float  # its log determinant in all snapshots, and its Occam factor

    @classmethod
    def white(cls, rows: int) -> "Background":
        return cls(np.ones(rows), np.zeros((rows, 0)), 0.0)

    @property
    def is_white(self) -> bool:
        return not self.is_diffuse and bool((self.deviation == 1).all())

    @property
    def is_diffuse(self) -> bool:
        return self.absorbed.size > 0

    def decorrelate(self, values: Array) -> Array:
        """Whiten `values` that are divided by the deviations already. This is a Hermitian map."""
        if not self.is_diffuse:
            return values
        kept = np.sqrt(1 - np.sum(np.abs(self.absorbed) ** 2, axis=0))
        return values - (self.absorbed / (1 + kept)) @ (self.absorbed.conj().T @ values)

    def whiten(self, values: Array) -> Array:
        return self.decorrelate(values / self.deviation[:, None])


class Spectrum(NamedTuple):
    """The signals that stand out from a `background` of the variance `noise`."""

    background: Background
    noise: float
    values: Array  # their eigenvalues, in the whitened covariance
    signals: Array  # (row, signal): the data along each one's unit waveform
    cost: float

    @property
    def is_coloured_noise(self) -> bool:
        """Whether that is all there is, so that a search which expects white noise would find ghosts."""
        return not len(self.values) and not self.background.is_white


def spectrum(data: Snapshots, background: Background, rank: int | None = None) -> Spectrum:
    white = background.whiten(data.factor)
    _, sizes, waveforms = np.linalg.svd(white, full_matrices=False)
    floor = RESOLUTION * float(sizes @ sizes)
    values = (sizes**2 + floor) / data.number
    costs, noises = rank_costs(values, floor, data.number, len(white), len(white))
    rank = int(np.argmin(costs)) if rank is None else rank
    signals = data.factor @ waveforms[:rank].conj().T
    return Spectrum(background, float(noises[rank]), values[:rank], signals, costs[rank] + background.cost)


def _background(parts: list[Array], snapshots: int) -> Background:
    scale = sum(part.diagonal().real.mean() for part in parts)
    deviation = np.sqrt(parts[0].diagonal() / scale)
    values, vectors = np.zeros(0), np.zeros((len(deviation), 0))
    if len(parts) > 1:
        values, vectors = np.linalg.eigh(parts[1] / scale / np.outer(deviation, deviation))
        values = values.clip(0)
    determinant = 2 * np.log(deviation).sum() + np.log1p(values).sum()
    return Background(deviation, vectors * np.sqrt(values / (1 + values)), snapshots * float(determinant))


def coloured_spectrum(manifold: Manifold, data: Snapshots, coherence: Array, white: Spectrum) -> Spectrum:
    """The likeliest of `white` and of fewer signals in unequal or diffuse noise, by factor analysis."""
    best, rows = white, manifold.rows
    values = np.linalg.svd(data.factor, compute_uv=False) ** 2 / data.number
    power = np.sum(np.abs(data.factor) ** 2, axis=1) / data.number
    excess = np.maximum(power - 2 * np.median(power), 0)
    # A sensor far louder than the rest passes for a signal, unless its noise starts out that loud.
    excesses = [0 * excess, excess][: 1 + excess.any()]
    for rank in range(min(len(white.values) + 1, rows - 1, data.number - 1)):
        noise = float(values[rank:].sum()) / (rows - rank)
        start = Start(manifold.grid[0][:0], np.zeros(0), np.zeros(rows, complex), noise)
        for diffuse, loud in product((None, coherence), excesses):
            model = IndependentSources(manifold, data, diffuse, rank)
            state = model.state(start)._replace(levels=np.log1p(loud / (noise + LOADING)))
            state, cost, _, _ = model.converge(state, best.cost)
            if cost < best.cost:
                found = spectrum(data, _background(model.backgrounds(state), data.number), rank)
                background = found.background._replace(cost=found.background.cost + cost - found.cost)
                best = found._replace(background=background, cost=cost)
        if rank > len(best.values):
            break
    return best
