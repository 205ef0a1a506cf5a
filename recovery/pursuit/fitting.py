"""Least squares on a support, by the cheapest route that the operator allows."""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array

from ..runtime import kernel
from .system import System

# Beyond these sizes of support, conjugate gradients cost less than a factorisation: with the
# columns at hand, and with one product to pay for each new column.
MAX_DIRECT, MAX_EXTRACTED = 2000, 100
MAX_STORED_ENTRIES = 1 << 23
# Up to this size our own Cholesky kernel beats the overheads of LAPACK's.
SMALL = 200
MAX_CG_STEPS = 300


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


@kernel
def factorise(gram: Array, slots: Array, negligible: float) -> Array:
    """The Cholesky factor of ``gram[slots][:, slots]``, with its diagonal inverted.

    A column that depends on earlier ones gets a zero there, and so a zero coefficient.
    """
    count = len(slots)
    factor = np.zeros((count + 3, count), gram.dtype)
    for a in range(count):
        for b in range(a + 1):
            factor[a, b] = gram[slots[a], slots[b]]
    for b in range(np.uint64(count)):
        pivot = factor[b, b].real
        for c in range(b):
            pivot -= (factor[b, c] * np.conj(factor[b, c])).real
        inverse = 1 / np.sqrt(pivot) if pivot > negligible else 0.0
        factor[b, b] = inverse
        for a in range(np.int64(b) + 1, count, 4):  # four rows share each load of row b
            r0, r1, r2, r3 = np.uint64(a), np.uint64(a + 1), np.uint64(a + 2), np.uint64(a + 3)
            s0, s1, s2, s3 = factor[r0, b], factor[r1, b], factor[r2, b], factor[r3, b]
            for c in range(b):
                shared = np.conj(factor[b, c])
                s0 -= factor[r0, c] * shared
                s1 -= factor[r1, c] * shared
                s2 -= factor[r2, c] * shared
                s3 -= factor[r3, c] * shared
            factor[r0, b], factor[r1, b] = s0 * inverse, s1 * inverse
            factor[r2, b], factor[r3, b] = s2 * inverse, s3 * inverse
    return factor[:count]


@kernel
def substitute(factor: Array, right: Array) -> Array:
    """Solve ``L L^H x = b`` for each row b of `right`, with `factor` as from `factorise`."""
    x = right.copy()
    for row in range(len(x)):
        for a in range(np.uint64(len(factor))):
            total = x[row, a]
            for b in range(a):
                total -= factor[a, b] * x[row, b]
            x[row, a] = total * factor[a, a]
        for a in range(len(factor) - 1, -1, -1):
            x[row, a] *= factor[a, a]
            known = x[row, a]
            for b in range(np.uint64(a)):
                x[row, b] -= np.conj(factor[a, b]) * known
    return x


@kernel
def _assign_slots(held: Array, slots: Array, support: Array, capacity: int) -> tuple[Array, Array]:
    """Keep the slots of columns that stay, and give new columns the lowest free ones.

    Returns the slot of each column of `support`, and the places in it of the new ones.
    """
    assigned, fresh = np.full(len(support), -1), np.empty(len(support), np.int64)
    taken = np.zeros(capacity, np.bool_)
    old = 0
    for i in range(len(support)):
        while old < len(held) and held[old] < support[i]:
            old += 1
        if old < len(held) and held[old] == support[i]:
            assigned[i], taken[slots[old]] = slots[old], True
    count, free = 0, 0
    for i in range(len(support)):
        if assigned[i] < 0:
            while taken[free]:
                free += 1
            assigned[i], taken[free], fresh[count] = free, True, i
            count += 1
    return assigned, fresh[:count]


class Problem:
    """Data (signals, rows) for a `System`. It keeps the columns of the last support, and their Gram."""

    def __init__(self, system: System, data: Array, tolerance: float) -> None:
        self.system, self.data, self.tolerance = system, data, tolerance
        self.negligible = 300 * float(np.finfo(system.dtype).eps)
        self.held = self.slots = np.zeros(0, np.int64)
        self.columns, self.gram = np.zeros((0, system.rows), system.dtype), np.zeros((0, 0), system.dtype)
        self.correlations: Array | None = None
        self.nothing = Fit(self.held, np.zeros((len(data), 0), system.dtype), data, norm(data))
        self.latest = self.nothing

    def estimate(self, support: Array, values: Array) -> Fit:
        """The estimate that has `values` on `support`."""
        return self._leaving(support, values, self.system.apply(values, support))

    def _leaving(self, support: Array, values: Array, explained: Array) -> Fit:
        residual = self.data - explained
        return Fit(support, values, residual, norm(residual))

    def fit(self, support: Array) -> Fit:
        """The least-squares estimate on a sorted `support`; of least norm if it outnumbers the rows."""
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

    def _unit_columns(self, index: Array) -> Array:
        matrix = self.system.matrix
        if matrix is None:
            rows = self.system.operator._columns(index).T
        else:
            rows = matrix.T[index] if matrix.flags.f_contiguous else matrix.take(index, axis=1).T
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
        slots, fresh = _assign_slots(self.held, self.slots, support, len(self.columns))
        used = slots.max() + 1
        columns = self.columns[:used]
        if len(fresh):
            new, places = self._unit_columns(support[fresh]), slots[fresh]
            columns[places] = new
            inner = (columns if len(fresh) == used else new).conj() @ columns.T
            self.gram[places, :used], self.gram[:used, places] = inner, inner.conj().T
        self.held, self.slots = support, slots
        factor = self._factor(self.gram, slots)
        values, residual = np.zeros((len(self.data), used), self.system.dtype), self.data
        # The normal equations square the condition number; a second pass wins the digits back.
        for _ in range(2 if factor.diagonal().real.max() > 10 else 1):
            values[:, slots] += substitute(factor, (residual.conj() @ columns.T).conj().take(slots, axis=1))
            residual = self.data - values @ columns
        return Fit(support, values.take(slots, axis=1), residual, norm(residual))

    def _from_gram(self, support: Array) -> Fit:
        system = self.system
        if self.correlations is None:
            self.correlations = system.correlate(self.data)
        gram = system.operator.gram(support) * system.scale[support] * system.scale[support, None]
        factor = self._factor(np.ascontiguousarray(gram, system.dtype), np.arange(len(support)))
        fit = self.estimate(support, substitute(factor, self.correlations.take(support, axis=1)))
        if factor.diagonal().real.max() > 10:
            step = substitute(factor, system.correlate(fit.residual).take(support, axis=1))
            fit = self.estimate(support, fit.values + step)
        return fit

    def _least_norm(self, support: Array) -> Fit:
        columns = self._unit_columns(support)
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
