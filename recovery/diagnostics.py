"""Coherence of a measurement operator, and the guarantees that follow from it.

All are worst cases: recovery usually works far beyond them. Zero columns are ignored.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsense.operators import Kronecker, Operator, as_operator
from sparsense.operators.base import CHUNK_ENTRIES
from sparsense.operators.checks import Array, InputError, as_count, as_indices, as_positive

from .models import Hierarchical, Levels, Sparse


def _gram_columns(operator: Operator, index: Array, multiple: int = 1) -> Iterator[tuple[Array, Array]]:
    """Columns `index` of the normalised Gram matrix with a zero diagonal, a few at a time."""
    norms = operator.column_norms()
    scale = 1 / np.where(norms > 0, norms, np.inf)
    step = multiple * max(1, CHUNK_ENTRIES // max(operator.shape) // multiple)
    for first in range(0, len(index), step):
        part = index[first : first + step]
        block = operator.rmatmat(operator.columns(part) * scale[part]) * scale[:, None]
        block[part, np.arange(len(part))] = 0
        yield part, block


def mutual_coherence(A: Any) -> float:
    """The largest correlation, in magnitude, between two different columns.

    Examples
    --------
    >>> round(mutual_coherence([[1.0, 1.0], [0.0, 1.0]]), 4)
    0.7071
    """
    operator = as_operator(A)
    if isinstance(operator, Kronecker):
        return max(map(mutual_coherence, operator.factors))
    return restricted_coherence(operator, np.arange(operator.shape[1]))


def restricted_coherence(A: Any, columns: ArrayLike, others: ArrayLike | None = None) -> float:
    """The largest correlation between one of `columns` and another of `others`, by default of `columns`.

    Examples
    --------
    >>> restricted_coherence([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]], [0], [2])
    0.0
    """
    operator = as_operator(A)
    first = as_indices(columns, "columns", operator.shape[1])
    second = first if others is None else as_indices(others, "others", operator.shape[1])
    return max(float(np.abs(block[second]).max()) for _, block in _gram_columns(operator, first))


def _block_rows(A: Any, size: int) -> Iterator[tuple[int, Array]]:
    """For each block of `size` columns, its Gram blocks with all blocks: (blocks, size, size)."""
    operator = as_operator(A)
    if operator.shape[1] % as_count(size, "size"):
        raise InputError(
            f"size {size} does not divide the {operator.shape[1]} columns of A; pass one that does"
        )
    for part, block in _gram_columns(operator, np.arange(operator.shape[1]), size):
        for at in range(0, len(part), size):
            yield part[at] // size, block[:, at : at + size].reshape(-1, size, size)


def sub_coherence(A: Any, size: int) -> float:
    """The largest coherence within one block of `size` consecutive columns (nu).

    Examples
    --------
    >>> sub_coherence(np.hstack([np.eye(2), np.eye(2)]), 2)
    0.0
    """
    return max(float(np.abs(blocks[own]).max()) for own, blocks in _block_rows(A, size))


def block_coherence(A: Any, size: int, sparsity: int | None = None) -> float:
    """The largest spectral norm of the Gram matrix between two blocks of `size` columns, over `size`.

    With `sparsity` (sigma), an upper bound on the sparse block coherence, which is itself NP-hard.

    Examples
    --------
    >>> block_coherence(np.hstack([np.eye(2), np.eye(2)]), 2)
    0.5
    """
    keep = size if sparsity is None else as_count(sparsity, "sparsity")
    largest = 0.0
    for own, blocks in _block_rows(A, size):
        if own:
            bound = np.linalg.norm(blocks[:own], 2, axis=(1, 2))
            if keep < size:  # no keep x keep part has a larger Frobenius norm than this
                rows = np.sort(np.abs(blocks[:own]) ** 2, axis=2)[:, :, -keep:].sum(axis=2)
                bound = np.minimum(bound, np.sqrt(np.sort(rows, axis=1)[:, -keep:].sum(axis=1)))
            largest = max(largest, float(bound.max()))
    return largest / size


def hirip_bound(A: Any, model: Hierarchical | Sparse) -> float:
    """An upper bound on the restricted isometry constant of A, with unit columns, for `model`.

    From Roth et al.: eq. 23 for `Sparse`, Theorem 7 for two levels, and Theorem 4 for a
    `Kronecker` product with a factor for each level.

    Examples
    --------
    >>> round(hirip_bound([[1.0, 0.6], [0.0, 0.8]], Sparse(2)), 6)
    0.6
    """
    operator = as_operator(A)
    if not isinstance(model, Hierarchical | Sparse) or not all(model.counts):
        raise InputError(f"model is {model!r}; pass Sparse or Hierarchical with its sparsity")
    model.check(operator.shape[1])
    shape = model.limits(operator.shape[1])
    if isinstance(operator, Kronecker) and tuple(factor.shape[1] for factor in operator.factors) == shape:
        levels = zip(operator.factors, model.counts, strict=True)
        bound = math.prod(1 + (k - 1) * mutual_coherence(factor) for factor, k in levels) - 1
    elif len(shape) == 2:
        (blocks, entries), size = model.counts, shape[1]
        bound = (blocks - 1) * size * block_coherence(operator, size, entries) + (
            entries - 1
        ) * sub_coherence(operator, size)
    else:
        bound = math.inf
    return min(bound, (math.prod(model.counts) - 1) * mutual_coherence(operator))


def htp_rate(delta3: float, delta2: float | None = None) -> float:
    """The factor by which HiHTP's error at least shrinks in a step (Roth et al., eq. 28).

    `delta3` is the isometry constant for (3 s, 2 sigma), and `delta2`, by default the same, that
    for (2 s, 2 sigma). Convergence is guaranteed where the result is under 1.

    Examples
    --------
    >>> round(htp_rate(3**-0.5), 6)
    1.0
    """
    delta3 = as_positive(delta3, "delta3", or_zero=True)
    delta2 = delta3 if delta2 is None else as_positive(delta2, "delta2", or_zero=True)
    return math.sqrt(2 * delta3**2 / (1 - delta2**2)) if delta2 < 1 else math.inf


def iht_rate(A: Any, model: Sparse | Levels) -> float:
    """The factor by which the l1 error of IHT with unit step at least shrinks in a step.

    From Donato and Levinson: ``3 mu k`` for `Sparse`, and Corollary 3.6 for `Levels`. Convergence
    is guaranteed where it is under 1.

    Examples
    --------
    >>> round(iht_rate([[1.0, 0.1], [0.0, 0.99**0.5]], Sparse(1)), 6)
    0.3
    """
    operator = as_operator(A)
    if not isinstance(model, Sparse | Levels) or None in model.counts:
        raise InputError(f"model is {model!r}; pass Sparse or Levels with its sparsity")
    model.check(operator.shape[1])
    sets: Sequence[Array] = model.sets if isinstance(model, Levels) else [np.arange(operator.shape[1])]
    coupling = np.zeros((len(sets), len(sets)))
    for n, (members, k) in enumerate(zip(sets, model.counts, strict=True)):
        worst = np.max([np.abs(block).max(axis=1) for _, block in _gram_columns(operator, members)], axis=0)
        coupling[n] = [3 * k * worst[others].max() for others in sets]
    within = coupling.diagonal().copy()
    return float(within.max() + (len(sets) - 1) * (coupling - np.diag(within)).max())
