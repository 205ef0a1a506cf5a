"""Kernels for small least-squares problems, where a call into BLAS costs as much as the arithmetic.

Columns are stored as rows, in slots that they keep from one support to the next.
"""

import math

import numpy as np

from sparsense.operators.checks import Array

from ..runtime import leaf

# The normal equations square the condition number. Where the inverse of a pivot exceeds this, a
# second pass wins the digits back.
ILL_CONDITIONED = 10.0


@leaf
def _cholesky(gram: Array, slots: Array, negligible: float, factor: Array) -> None:
    count = len(slots)
    for a in range(count):
        for b in range(a + 1):
            factor[a, b] = gram[slots[a], slots[b]]
    for b in range(np.uint64(count)):
        pivot = factor[b, b].real
        for c in range(b):
            pivot -= (factor[b, c] * factor[b, c].conjugate()).real
        inverse = 1 / math.sqrt(pivot) if pivot > negligible else 0.0
        factor[b, b] = inverse
        for a in range(np.int64(b) + 1, count, 4):  # four rows share each load of row b
            r0, r1, r2, r3 = np.uint64(a), np.uint64(a + 1), np.uint64(a + 2), np.uint64(a + 3)
            s0, s1, s2, s3 = factor[r0, b], factor[r1, b], factor[r2, b], factor[r3, b]
            for c in range(b):
                shared = factor[b, c].conjugate()
                s0 -= factor[r0, c] * shared
                s1 -= factor[r1, c] * shared
                s2 -= factor[r2, c] * shared
                s3 -= factor[r3, c] * shared
            factor[r0, b], factor[r1, b] = s0 * inverse, s1 * inverse
            factor[r2, b], factor[r3, b] = s2 * inverse, s3 * inverse


def factorise(gram: Array, slots: Array, negligible: float) -> Array:
    """The Cholesky factor of ``gram[slots][:, slots]``, with its diagonal inverted.

    A column that depends on earlier ones gets a zero there, and so a zero coefficient.
    """
    factor = np.zeros((len(slots) + 3, len(slots)), gram.dtype)  # the last four rows may run over
    _cholesky(gram, slots, negligible, factor)
    return factor[:-3]


@leaf
def _substitute(factor: Array, x: Array) -> None:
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
                x[row, b] -= factor[a, b].conjugate() * known


def substitute(factor: Array, right: Array) -> Array:
    """Solve ``L L^H x = b`` for each row b of `right`, with `factor` as from `factorise`."""
    x = right.copy()
    _substitute(factor, x)
    return x


@leaf
def _assign(held: Array, slots: Array, support: Array, taken: Array, assigned: Array, fresh: Array) -> int:
    old = 0
    for i in range(len(support)):
        while old < len(held) and held[old] < support[i]:
            old += 1
        assigned[i] = -1
        if old < len(held) and held[old] == support[i]:
            assigned[i], taken[slots[old]] = slots[old], True
    count, free = 0, 0
    for i in range(len(support)):
        if assigned[i] < 0:
            while taken[free]:
                free += 1
            assigned[i], taken[free], fresh[count] = free, True, i
            count += 1
    return count


def assign_slots(held: Array, slots: Array, support: Array, capacity: int) -> tuple[Array, Array]:
    """Keep the slots of columns that stay, and give new columns the lowest free ones.

    Returns the slot of each column of `support`, and the places in it of the new ones.
    """
    assigned, fresh = np.empty(len(support), np.int64), np.empty(len(support), np.int64)
    count = _assign(held, slots, support, np.zeros(capacity, np.bool_), assigned, fresh)
    return assigned, fresh[:count]


@leaf
def gather(source: Array, index: Array, scale: Array, fresh: Array, slots: Array, columns: Array) -> None:
    """Copy the columns ``index[fresh]`` of `source`, times `scale`, into their slots."""
    rows = source.shape[0]
    step = rows if source.strides[0] < source.strides[1] else 16  # a few pages of a row-major matrix
    for first in range(0, rows, step):
        for i in fresh:
            j, slot = np.uint64(index[i]), np.uint64(slots[i])
            factor = scale[j]
            for row in range(np.uint64(first), np.uint64(min(first + step, rows))):
                columns[slot, row] = source[row, j] * factor


@leaf
def _extend_gram(columns: Array, gram: Array, slots: Array, fresh: Array, order: Array) -> None:
    """Inner products of the new columns with all, in tiles of 3 x 4 that fill the registers.

    `order` takes the slots of the old columns, then of the new ones, then the last three times more.
    """
    old, new = len(slots) - len(fresh), 0
    for i in range(len(slots)):
        if new < len(fresh) and fresh[new] == i:
            order[old + new] = slots[i]
            new += 1
        else:
            order[i - new] = slots[i]
    for i in range(len(slots), len(order)):
        order[i] = order[i - 1]
    for i in range(old, len(slots), 3):
        p, q, r = order[i], order[i + 1], order[i + 2]
        for j in range(0, min(i + 3, len(slots)), 4):
            a, b, c, d = order[j], order[j + 1], order[j + 2], order[j + 3]
            pa = pb = pc = pd = qa = qb = qc = qd = ra = rb = rc = rd = columns[0, 0] - columns[0, 0]
            for t in range(columns.shape[1]):
                u, v, w = columns[p, t].conjugate(), columns[q, t].conjugate(), columns[r, t].conjugate()
                pa, qa, ra = pa + u * columns[a, t], qa + v * columns[a, t], ra + w * columns[a, t]
                pb, qb, rb = pb + u * columns[b, t], qb + v * columns[b, t], rb + w * columns[b, t]
                pc, qc, rc = pc + u * columns[c, t], qc + v * columns[c, t], rc + w * columns[c, t]
                pd, qd, rd = pd + u * columns[d, t], qd + v * columns[d, t], rd + w * columns[d, t]
            for row, products in ((p, (pa, pb, pc, pd)), (q, (qa, qb, qc, qd)), (r, (ra, rb, rc, rd))):
                for n in range(4):
                    gram[row, order[j + n]], gram[order[j + n], row] = products[n], products[n].conjugate()


@leaf
def _project(
    columns: Array, slots: Array, factor: Array, step: Array, values: Array, residual: Array
) -> float:
    """Move all that the columns explain from `residual` to `values`, and return the norm of the rest."""
    signals, size = residual.shape
    passes, left = 1, 0.0
    for i in range(len(slots)):
        passes = 2 if factor[i, i].real > ILL_CONDITIONED else passes
    for _ in range(passes):
        for row in range(signals):
            for i in range(len(slots)):
                slot, total = np.uint64(slots[i]), residual[0, 0] - residual[0, 0]
                for t in range(size):
                    total += columns[slot, t].conjugate() * residual[row, t]
                step[row, i] = total
        _substitute(factor, step)
        left = 0.0
        for row in range(signals):
            for i in range(len(slots)):
                slot, change = np.uint64(slots[i]), step[row, i]
                values[row, i] += change
                for t in range(size):
                    residual[row, t] -= change * columns[slot, t]
            for t in range(size):
                left += residual[row, t].real ** 2 + residual[row, t].imag ** 2
    return math.sqrt(left)


def least_squares(
    columns: Array, gram: Array, slots: Array, fresh: Array, data: Array, negligible: float
) -> tuple[Array, Array, float]:
    """Fit each row of `data` by the columns in `slots`. Returns values, residual and its norm."""
    _extend_gram(columns, gram, slots, fresh, np.empty(len(slots) + 3, np.uint64))
    factor = factorise(gram, slots, negligible)
    values, residual = np.zeros((len(data), len(slots)), data.dtype), data.copy()
    return values, residual, _project(columns, slots, factor, values.copy(), values, residual)
