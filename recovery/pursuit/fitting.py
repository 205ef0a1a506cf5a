"""Least squares on a support, by the cheapest route that the operator allows."""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from .normal_equations import ILL_CONDITIONED, assign_slots, factorise, gather, least_squares, substitute
from .system import System

# Beyond these sizes of support, conjugate gradients cost less than a factorisation: with the
# columns at hand, and with one product to pay for each new column.
MAX_DIRECT, MAX_EXTRACTED = 2000, 100
MAX_STORED_ENTRIES = 1 << 23
# Up to this size of support, and number of signals, our own kernels beat BLAS and LAPACK.
SMALL, FEW = 160, 8
MAX_CG_STEPS = 300
# On a large support, negative entries are dropped and the rest refitted so many times.
NONNEGATIVE_ROUNDS = 3


class Fit(NamedTuple):
    """An estimate in a `System`, and what it leaves of the data."""

    support: Array
    values: Array  # (signals, len(support))
    residual: Array  # (signals, rows)
    misfit: float  # the norm of `residual`

    def spread(self, size: int) -> Array:
        x = np.zeros((len(self.values), size), self.values.dtype)
        x[:, self.support] = self.values
        return x


def norm(values: Array) -> float:
    return float(np.vdot(values, values).real) ** 0.5


class Problem:
    """Data (signals, rows) for a `System`. It keeps the columns of the last support, and their Gram."""

    def __init__(self, system: System, data: Array, tolerance: float, nonnegative: bool = False) -> None:
        self.system, self.data, self.tolerance, self.nonnegative = system, data, tolerance, nonnegative
        self.negligible = 300 * float(np.finfo(system.dtype).eps)
        self.held = self.slots = np.zeros(0, np.int64)
        self.columns, self.gram = np.zeros((0, system.rows), system.dtype), np.zeros((0, 0), system.dtype)
        self.correlations: Array | None = None
        self.nothing = Fit(self.held, np.zeros((len(data), 0), system.dtype), data, norm(data))
        self.latest = self.nothing

    def aim_at(self, data: Array) -> "Problem":
        """Turn to other data of the same shape, keeping the columns that are at hand."""
        self.data, self.correlations = np.ascontiguousarray(data, self.system.dtype), None
        self.nothing = self.nothing._replace(residual=self.data, misfit=norm(data))
        return self

    def estimate(self, support: Array, values: Array) -> Fit:
        """The estimate that has `values` on `support`."""
        values = np.maximum(values, 0) if self.nonnegative else values
        return self._leaving(support, values, self.system.apply(values, support))

    def _leaving(self, support: Array, values: Array, explained: Array) -> Fit:
        residual = self.data - explained
        return Fit(support, values, residual, norm(residual))

    def feasible(self, fit: Fit, gradient: Array) -> Array:
        """`gradient`, without what would turn a zero of `fit` negative where that is not allowed."""
        return (
            np.where(fit.spread(self.system.size) > 0, gradient, np.maximum(gradient, 0))
            if self.nonnegative
            else gradient
        )

    def fit(self, support: Array) -> Fit:
        """The least-squares estimate on a sorted `support`; of least norm if it outnumbers the rows."""
        fit = self._least_squares(support)
        if not self.nonnegative or fit.values.min(initial=0) >= 0:
            return fit
        if len(support) * self.system.rows <= MAX_STORED_ENTRIES and len(support) <= MAX_DIRECT // 4:
            from scipy.optimize import nnls

            columns = self.unit_columns(support).T
            values = [nnls(columns, row, maxiter=30 * len(support))[0] for row in self.data]
            return self.estimate(support, np.array(values, self.system.dtype))
        for _ in range(NONNEGATIVE_ROUNDS):
            fit = self._least_squares(fit.support[fit.values.max(axis=0) > 0])
        return self.estimate(support, fit.spread(self.system.size).take(support, axis=1))

    def _least_squares(self, support: Array) -> Fit:
        system, count = self.system, len(support)
        if count == 0:
            return self.nothing
        direct = count <= min(system.rows, MAX_DIRECT)
        storable = count * system.rows <= MAX_STORED_ENTRIES and count <= MAX_EXTRACTED
        if direct and system.operator.fast_gram:
            self.latest = self._from_gram(support)
        elif direct and (system.matrix is not None or storable):
            self.latest = self._from_columns(support)
        elif count > system.rows and (storable or (system.matrix is not None and system.rows <= MAX_DIRECT)):
            self.latest = self._least_norm(support)
        else:
            self.latest = self._iterate(support)
        return self.latest

    def unit_columns(self, index: Array) -> Array:
        rows = self.system.operator._columns(index).T
        return np.multiply(rows, self.system.scale[index, None], dtype=self.system.dtype)

    def _factor(self, gram: Array, slots: Array) -> Array:
        if len(slots) > SMALL:
            try:
                factor = np.linalg.cholesky(gram[np.ix_(slots, slots)])
            except np.linalg.LinAlgError:
                pass
            else:
                if (factor.diagonal().real ** 2).min() > self.negligible:
                    np.fill_diagonal(factor, 1 / factor.diagonal())
                    return np.ascontiguousarray(factor)
        return factorise(gram, slots, self.negligible)

    def _from_columns(self, support: Array) -> Fit:
        if (extra := len(support) - len(self.columns)) > 0:
            extra = max(extra, len(self.columns) // 2)
            columns, gram, had = self.columns, self.gram, len(self.columns)
            self.columns = np.zeros((had + extra, self.system.rows), self.system.dtype)
            self.gram = np.zeros((had + extra, had + extra), self.system.dtype)
            self.columns[:had], self.gram[:had, :had] = columns, gram
        slots, fresh = assign_slots(self.held, self.slots, support, len(self.columns))
        self.held, self.slots = support, slots
        if self.system.matrix is None:
            self.columns[slots[fresh]] = self.unit_columns(support[fresh]) if len(fresh) else 0
        else:
            gather(self.system.matrix, support, self.system.scale, fresh, slots, self.columns)
        if len(support) <= SMALL and len(self.data) <= FEW:
            return Fit(
                support, *least_squares(self.columns, self.gram, slots, fresh, self.data, self.negligible)
            )
        used, places = slots.max() + 1, slots[fresh]
        columns = self.columns[:used]
        inner = (columns if len(fresh) == used else columns[places]).conj() @ columns.T
        self.gram[places, :used], self.gram[:used, places] = inner, inner.conj().T
        factor = self._factor(self.gram, slots)
        values, residual = np.zeros((len(self.data), used), self.system.dtype), self.data
        for _ in range(2 if factor.diagonal().real.max() > ILL_CONDITIONED else 1):
            values[:, slots] += substitute(factor, (residual.conj() @ columns.T).conj().take(slots, axis=1))
            residual = self.data - values @ columns
        return Fit(support, values.take(slots, axis=1), residual, norm(residual))

    def _from_gram(self, support: Array) -> Fit:
        system = self.system
        if self.correlations is None:
            self.correlations = system.correlate(self.data)
        gram = system.gram(support)
        factor = self._factor(np.ascontiguousarray(gram, system.dtype), np.arange(len(support)))
        fit = self.estimate(support, substitute(factor, self.correlations.take(support, axis=1)))
        if factor.diagonal().real.max() > ILL_CONDITIONED:
            step = substitute(factor, system.correlate(fit.residual).take(support, axis=1))
            fit = self.estimate(support, fit.values + step)
        return fit

    def _least_norm(self, support: Array) -> Fit:
        columns = self.unit_columns(support)
        outer = np.ascontiguousarray(columns.T @ columns.conj())
        outer[np.diag_indices(len(outer))] += 10 * self.negligible * len(support) / len(outer)
        values = substitute(self._factor(outer, np.arange(len(outer))), self.data) @ columns.conj().T
        return self._leaving(support, values, values @ columns)

    def _iterate(self, support: Array) -> Fit:
        """Conjugate gradients from the last estimate, until the gradient is small beside the residual."""
        system = self.system
        _, values, residual, misfit = self.estimate(
            support, self.latest.spread(system.size).take(support, axis=1)
        )
        direction, before = np.zeros_like(values), 1.0
        for _ in range(MAX_CG_STEPS):
            gradient = system.correlate(residual).take(support, axis=1)
            slope = norm(gradient) ** 2
            if slope <= (1e-3 * misfit) ** 2 or misfit <= 1e-2 * self.tolerance:
                break
            direction, before = gradient + slope / before * direction, slope
            moved = system.apply(direction, support)
            step = slope / norm(moved) ** 2
            values, residual = values + step * direction, residual - step * moved
            misfit = norm(residual)
        return Fit(support, values, residual, misfit)
