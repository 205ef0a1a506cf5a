"""One problem at unit scale, and its answer in the units of the data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sparsense.operators.checks import (
    Array,
)

from ..bayes.posterior import Posterior
from ..result import Result
from .fitting import Fit, Problem, norm
from .greedy import CYCLING, DIVERGED, EXACT, EXHAUSTED, energy
from .system import System

STOPPED = "stopped by callback"


class Signal:
    """One problem, with its data at unit norm. For a real A, complex data count as two real signals."""

    def __init__(
        self,
        system: System,
        data: Array,
        start: Array | None,
        dtype: np.dtype,
        tolerance: float,
        nonnegative: bool,
    ) -> None:
        self.dtype, self.shape = dtype, (system.size, *data.shape[1:])
        self.split = dtype.kind == "c" and system.dtype.kind != "c"
        peak = float(np.abs(data).max()) or 1.0
        rows = self._as_rows(data / peak, system.dtype)
        length = norm(rows) or 1.0
        self.unit, self.problem = peak * length, Problem(system, rows / length, tolerance, nonnegative)
        self.posterior: Posterior | None = None
        self.start = None
        if start is not None:
            self.start = self._as_rows(start / self.unit, system.dtype) / np.where(
                system.scale > 0, system.scale, np.inf
            )

    def _as_rows(self, values: Array, dtype: np.dtype) -> Array:
        rows = values.reshape(len(values), -1).T
        return np.ascontiguousarray(np.concatenate([rows.real, rows.imag]) if self.split else rows, dtype)

    def noise(self, deviation: float | None) -> float | None:
        """A deviation in the units of the data, as one of the problem."""
        return deviation and deviation / self.unit / (math.sqrt(2) if self.split else 1)

    def in_nats(self, length: float) -> float:
        """A description length of the problem, as one of the data."""
        return length + self.problem.data.size * (1 + (self.problem.data.dtype.kind == "c")) * math.log(
            self.unit
        )

    def with_error_bars(self, result: Result, fit: Fit, posterior: Posterior) -> Result:
        system, precision = self.problem.system, np.finfo(self.dtype).dtype
        square = posterior.variance + np.abs(posterior.mean - fit.spread(system.size)) ** 2
        square = square.reshape(2, -1, system.size).sum(axis=0) if self.split else square
        deviation = np.where(system.scale > 0, np.sqrt(square) * system.scale * self.unit, np.nan).T
        chance = np.broadcast_to(posterior.probability[:, None], deviation.shape)
        chance, deviation = (values.reshape(self.shape).astype(precision) for values in (chance, deviation))
        return replace(result, probability=chance, deviation=deviation)

    def result(self, fit: Fit, iterations: int, reason: str, method: str, info: dict[str, Any]) -> Result:
        system = self.problem.system
        values = fit.values * (system.scale[fit.support].astype(np.float64) * self.unit)
        if reason == EXACT:  # a model with room to spare has filled it with round-off
            values[:, energy(fit.values) < self.problem.tolerance**2] = 0
        if self.split:
            values = values[: len(values) // 2] + 1j * values[len(values) // 2 :]
        x = np.zeros((system.size, len(values)), self.dtype)
        x[fit.support] = values.T
        misfit, spare = fit.misfit * self.unit, (system.rows - len(fit.support)) * len(values)
        info = {
            **info,
            "sparsity": len(fit.support),
            "noise": misfit / math.sqrt(spare) if spare > 0 else 0.0,
        }
        return Result(
            x.reshape(self.shape),
            misfit,
            iterations,
            reason not in (EXHAUSTED, CYCLING, DIVERGED, STOPPED),
            reason,
            method,
            info,
        )
