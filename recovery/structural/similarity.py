"""Which atoms, and which measurements, count as similar (Definition 4 of the paper)."""

import math
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from sparsense.operators.base import Band
from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.matrix import as_operator

from ..runtime import leaf, spans
from .columns import overlap

Graph: TypeAlias = scipy.sparse.csr_array


@leaf
def _correlations(
    band: Band, inside: Array, order: Array, threshold: float, norm: Array, pairs: Array, values: Array
) -> int:
    """Returns how many exceed the `threshold`, and writes those for which `pairs` and `values` have room."""
    count = 0
    for a in range(len(order)):
        for b in range(a, -1, -1):
            i, j = order[a], order[b]
            if band.start[i] - band.start[j] >= band.shapes.shape[1]:
                break
            value = overlap(band, inside, i, j)
            if i == j:
                norm[i] = math.sqrt(value.real)
            elif norm[i] * norm[j] > 0 and abs(value) > threshold * norm[i] * norm[j]:
                if count < len(values):
                    pairs[0, count], pairs[1, count], values[count] = i, j, value / (norm[i] * norm[j])
                count += 1
    return count


def atom_correlations(band: Band, rows: int, threshold: float) -> Graph:
    """The normalised Gram matrix off its diagonal, where its magnitude exceeds `threshold`."""
    before = max(0, -int(band.start.min()))
    inside = np.pad(np.ones(rows), (before, band.shapes.shape[1] + max(0, int(band.start.max()) - rows)))
    shapes = np.array(band.shapes, np.result_type(band.shapes, np.float64), order="C")
    order = np.argsort(band.start, kind="stable")
    band, size = Band(shapes, band.which, band.start + before), len(order)
    room, count = 0, 32 * size  # a guess, which a second pass corrects
    while count > room:
        room = count
        pairs, values = np.empty((2, room), np.int64), np.empty(room, shapes.dtype)
        count = _correlations(band, inside, order, threshold, np.empty(size), pairs, values)
    lower = Graph((values[:count], pairs[:, :count]), shape=(size, size))
    return Graph(lower + lower.conj().T)


def measurement_correlations(data: Array, threshold: float, keep: int | None = None) -> Graph:
    """Correlations above `threshold` between the rows of `data`; at most the `keep` best of each."""
    norm = np.linalg.norm(data, axis=1, keepdims=True)
    unit = data / np.where(norm > 0, norm, 1)
    parts = []
    for rows in spans(len(data), 256):
        block = np.abs(unit[rows] @ unit.conj().T)
        np.fill_diagonal(block[:, rows], 0)
        block[block <= threshold] = 0
        if keep is not None and keep < len(data):
            block[block < np.partition(block, -keep, axis=1)[:, [-keep]]] = 0
        parts.append(Graph(block))
    graph = Graph(scipy.sparse.vstack(parts))
    return Graph(graph.maximum(graph.T))


def as_similarity(value: Any, name: str, size: int) -> Graph:
    """A caller's similarity matrix as a symmetric graph without its diagonal."""
    matrix = value if scipy.sparse.issparse(value) else as_array(value, name, ndim=2)
    if matrix.shape != (size, size):
        raise InputError(f"{name} has shape {matrix.shape}; pass a matrix of shape {(size, size)}")
    graph = Graph(matrix)
    if graph.dtype.kind == "c" or not (np.isfinite(graph.data) & (graph.data >= 0)).all():
        raise InputError(f"{name} holds negative, complex or non-finite entries; pass 0 for dissimilar pairs")
    graph = graph.astype(np.float64)
    lower = scipy.sparse.tril(graph.maximum(graph.T), -1)
    graph = Graph(lower + lower.T)
    graph.eliminate_zeros()
    return graph


def within_shift(size: int, shift: int) -> Graph:
    """The similarity of `size` items on a line that are at most `shift` places apart.

    Examples
    --------
    >>> within_shift(3, 1).toarray()
    array([[1., 1., 0.],
           [1., 1., 1.],
           [0., 1., 1.]])
    """
    offsets = range(-min(shift, size - 1), min(shift, size - 1) + 1)
    return Graph(scipy.sparse.diags_array([1.0] * len(offsets), offsets=list(offsets), shape=(size, size)))


def alpha_for_shift(A: Any, shift: int) -> float:
    """The paper's alpha for a structure that moves at most `shift` atoms between measurements.

    It lies half-way between the correlation of atoms `shift` and ``shift + 1`` places apart.

    Examples
    --------
    >>> from sparsense.operators import Convolution
    >>> round(alpha_for_shift(Convolution([1, 1, 1, 1], 20), 1), 3)
    0.625
    """
    operator = as_operator(A)
    middle = operator.shape[1] // 2
    if not 0 <= shift < operator.shape[1] - middle - 1:
        raise InputError(f"shift is {shift}; pass 0 to {operator.shape[1] - middle - 2} for this A")
    gram = np.abs(operator.gram([middle, middle + shift, middle + shift + 1]))
    norms = np.sqrt(np.diag(gram))
    if not norms.all():
        raise InputError("A has a zero column near its middle; pass alpha yourself")
    return float((gram[0, 1:] / (norms[0] * norms[1:])).mean())


def beta_for_alpha(alpha: float, amplitude_correlation: float = 1.0, snr: float = np.inf) -> float:
    """The paper's beta (eq. 18), lowered by the share of each measurement that is noise.

    Parameters
    ----------
    alpha : float
    amplitude_correlation : float
        How alike the amplitudes along a structure are, Corr(xi, xi').
    snr : float
        Signal power over noise power, not in dB.

    Examples
    --------
    >>> beta_for_alpha(0.8, snr=1.0)
    0.4
    """
    return alpha * amplitude_correlation * (1 - 1 / (1 + snr))


def chains(graph: Graph) -> tuple[Array, Array]:
    """Cover the measurements with paths along the strongest links of `graph`.

    Returns the measurements path by path, and whether each is joined to the one before it.
    Among equal links, those between nearer indices come first.
    """
    count = graph.shape[0]
    edges = scipy.sparse.triu(graph, 1).tocoo()
    neighbours: list[list[int]] = [[] for _ in range(count)]
    other_end = list(range(count))
    ranking = np.lexsort((edges.col - edges.row, -edges.data))
    for a, b in zip(edges.row[ranking].tolist(), edges.col[ranking].tolist(), strict=True):
        if len(neighbours[a]) < 2 and len(neighbours[b]) < 2 and other_end[a] != b:
            neighbours[a].append(b)
            neighbours[b].append(a)
            end_a, end_b = other_end[a], other_end[b]
            other_end[end_a], other_end[end_b] = end_b, end_a
    order, joined = [], []
    for first in range(count):
        if len(neighbours[first]) < 2 and other_end[first] >= first:
            previous, ahead = -1, [first]
            while ahead:
                order.append(ahead[0])
                joined.append(previous >= 0)
                previous, ahead = ahead[0], [n for n in neighbours[ahead[0]] if n != previous]
    return np.array(order), np.array(joined)
