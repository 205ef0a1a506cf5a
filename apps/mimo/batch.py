"""Running an estimator over a stack of channels, whose tones may be in any order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsense.datasets.tones import fft_order
from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import note
from sparsense.recovery.runtime import in_threads

from .blind import estimate_blindly
from .estimate import Estimate, nothing
from .layout import Layout, Link
from .pattern import Pattern
from .screening import Screened, screen
from .tone_order import in_fft_order

# So many channels of a stack vote on the order of the tones.
VOTES = 3
# Ports stay together unless that raises the error by more than this factor; symbols, if it lowers it by that.
TOGETHER = 1.15


def observed(grid: Array) -> Array:
    """Where (..., antenna, subcarrier) has pilots. Guard bands and gaps are often saved as zeros."""
    seen = ~np.isnan(grid)
    lit = seen & (grid != 0)
    in_use = lit.any(axis=-2, keepdims=True) & lit.any(axis=-1, keepdims=True)
    return seen & (in_use | ~lit.any(axis=tuple(range(max(grid.ndim - 3, 0), grid.ndim)), keepdims=True))


@dataclass(frozen=True)
class Channel:
    """One (port, symbol, antenna, subcarrier) grid, with its tones sorted and its largest value 1."""

    pattern: Pattern
    values: Array
    scale: float
    order: Array
    earliest: float | None

    @classmethod
    def of(cls, grid: Array, times: Array, link: Link) -> "Channel":
        order = np.argsort(link.tones.offsets)
        grid = grid[..., order] if (np.diff(order) < 0).any() else grid
        pattern = Pattern(observed(grid), link.array_shape, link.tones.offsets[order], times)
        values = np.where(pattern.observed, grid, 0).astype(complex, copy=False)
        scale = float(np.abs(pattern.at_pilots(values)).max())
        return cls(pattern, values / (scale or 1), scale, order, link.earliest)

    @property
    def rows(self) -> tuple[Array, Array, Array]:
        size = self.values.shape[-1]
        return self.pattern.offsets, self.values.reshape(-1, size), self.pattern.observed.reshape(-1, size)

    @cached_property
    def screened(self) -> Screened:
        return screen(*self.rows, self.earliest)

    def in_fft_order(self) -> bool:
        return in_fft_order(*self.rows, self.screened)

    def restored(self, estimate: Estimate) -> Estimate:
        return estimate.restored(
            self.scale, np.argsort(self.order) if (np.diff(self.order) < 0).any() else slice(None)
        )


Estimator = Callable[[Channel], list[Estimate]]


def blind(channel: Channel) -> list[Estimate]:
    if not channel.scale:
        return [nothing(channel.pattern)]
    return [estimate_blindly(channel.pattern, channel.values, channel.screened, channel.earliest)]


def junk_only(channel: Channel) -> list[Estimate]:
    """No channel, but the tones that the default method sets aside."""
    empty = nothing(channel.pattern)
    assert empty.repairs is not None
    return [
        empty._replace(repairs=empty.repairs._replace(aside=channel.screened.aside))
        if channel.scale
        else empty
    ]


class Batch:
    """The channels of a `Layout`. Its first ones are kept, so that a look at them costs nothing twice."""

    def __init__(self, layout: Layout, link: Link) -> None:
        self.layout, self.link, self.stack = layout, link, layout.stack
        self.first = [Channel.of(grid, layout.times, link) for grid in self.stack[:VOTES]]
        self.done: dict[int, list[Estimate]] = {}

    def with_tones_in_order(self) -> "Batch":
        """This batch; or one in FFT order, where that is what the channels show and no numbers were given."""
        lit = [channel for channel in self.first if channel.scale and not self.link.tones.given]
        if sum(in_threads(Channel.in_fft_order, lit)) <= len(lit) / 2:
            return self
        note(
            "the tones are in the order of an FFT, 0 first, and were sorted; confirm that with "
            "--subcarriers fft"
        )
        tones = self.link.tones._replace(offsets=fft_order(self.stack.shape[-1]), given=True)
        return Batch(self.layout, replace(self.link, tones=tones))

    def one(self, estimator: Estimator, index: int) -> list[Estimate]:
        if index not in self.done:
            kept = self.first[index : index + 1]
            channel = kept[0] if kept else Channel.of(self.stack[index], self.layout.times, self.link)
            self.done[index] = [channel.restored(estimate) for estimate in estimator(channel)]
        return self.done[index]

    def run(self, estimator: Estimator, progress: Any = None) -> list[Estimate]:
        def estimate(index: int) -> list[Estimate]:
            found = self.one(estimator, index)
            if progress:
                progress((index + 1) / len(self.stack))
            return found

        return [one for several in in_threads(estimate, range(len(self.stack))) for one in several]

    def is_worse(self, apart: "Batch", factor: float) -> bool:
        """Whether the first members' error is over `factor` times that of estimating them `apart`."""
        count = min(2, len(apart.stack) // len(self.stack))
        alone: Any = [apart.one(blind, index)[0].variance for index in range(count)]
        together: Any = self.one(blind, 0)[0].variance
        return bool(together.reshape(-1, *np.shape(alone[0]))[:count].sum() > factor * np.sum(alone))


def check_pilots(layout: Layout) -> None:
    """Refuse a channel without any pilot. Where symbols are estimated together, one of them may have all."""
    like = layout.like
    seen = ~np.isnan(layout.stack).all(axis=(2, 3, 4))
    if not seen.all():
        shape = like.shape[: -3 if len(layout.times) > 1 else -2]
        where = [int(index) for index in np.unravel_index(np.argmin(seen), shape)]
        raise InputError(
            f"pilots{where or ''} has no observed pilot; the last two axes of shape {like.shape} are "
            "taken as "
            "(antenna, subcarrier), so check their order, and name an axis of time symbol (--axes)"
        )
