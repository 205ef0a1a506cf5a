"""A model of complex entries, for a signal that is solved for as pairs of real numbers."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from sparsense.operators.checks import Array

from ..bayes.supports import PairedSupport
from .base import Counts, Model


def _both(entries: Array) -> Array:
    return (2 * entries[:, None] + np.arange(2)).ravel()


class Paired(Model):
    def __init__(self, model: Model) -> None:
        self.model, self.counts = model, model.counts

    def select(self, energy: Array) -> Array:
        return _both(self.model.select(energy[::2] + energy[1::2]))

    def select_double(self, energy: Array) -> Array:
        return _both(self.model.select_double(energy[::2] + energy[1::2]))

    def limits(self, size: int) -> Counts:
        return self.model.limits(size // 2)

    def companions(self, index: int) -> Array:
        return _both(self.model.companions(index // 2))

    def groups(self, size: int) -> Array:
        groups = self.model.groups(size // 2)
        return np.repeat(np.arange(size // 2) if groups is None else groups, 2)

    def log_supports(self, size: int, support: Array) -> float:
        return self.model.log_supports(size // 2, np.unique(support // 2))

    def prior(self, size: int, rows: int) -> PairedSupport | None:
        support = self.model.prior(size // 2, rows // 2)
        return None if support is None else PairedSupport(support)

    def with_counts(self, counts: Iterable[Any]) -> Self:
        return type(self)(self.model.with_counts(counts))

    def __repr__(self) -> str:
        return repr(self.model)
