"""Plain, block, level and hierarchical sparsity."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsense.operators.checks import Array, InputError, as_count, as_indices, as_shape

from ..bayes.supports import NestedSupport
from .base import Counts, Model, log_choose, optional_count
from .thresholding import Nesting, nesting, threshold


class Nested(Model):
    """A model that `threshold` projects on. A subclass says what its tree is, and what each node keeps."""

    _built: tuple[int, Nesting] | None = None
    _kept: tuple[Any, Array] | None = None

    def _nesting(self, size: int) -> Nesting:
        raise NotImplementedError

    def _keep(self, widths: Array) -> Array:
        raise NotImplementedError

    def _tree(self, size: int) -> Nesting:
        built = self._built
        if built is None or built[0] != size:
            built = self._built = size, self._nesting(size)
        return built[1]

    def _select(self, energy: Array, factor: int) -> Array:
        first, children = self._tree(len(energy))
        key, kept = (len(energy), factor, self.counts), self._kept
        if kept is None or kept[0] != key:
            kept = self._kept = key, self._keep(np.diff(first)) * factor
        return threshold(energy, first, children, kept[1])

    def select(self, energy: Array) -> Array:
        return self._select(energy, 1)

    def select_double(self, energy: Array) -> Array:
        return self._select(energy, 2)

    def _amplitude_classes(self, size: int) -> Array:
        return np.zeros(size, np.int64)

    def prior(self, size: int, rows: int) -> NestedSupport:
        first, children = tree = self._tree(size)
        widths, pairs = np.diff(first), list(zip(self.counts, self.limits(size), strict=True))
        most = self.with_counts([limit if count is None else count for count, limit in pairs])._keep(widths)
        least = self.with_counts([count or 0 for count in self.counts])._keep(widths)
        # Nodes are of one kind if they stand equally high, and keep the same share.
        below, height = children[first[:-1]] - size, np.zeros(len(widths))
        while not np.array_equal(height, higher := np.where(below < 0, 0, height[below.clip(0)] + 1)):
            height = higher
        kind = np.unique(2 * height + most / widths, return_inverse=True)[1]
        return NestedSupport(
            size, tree, most / widths, kind, least < most, rows, self._amplitude_classes(size)
        )


class Sparse(Nested):
    """At most `k` non-zeros; by default as many as the data support.

    Examples
    --------
    >>> Sparse(2).project([1.0, -4.0, 2.0, 3.0])
    array([ 0., -4.,  0.,  3.])
    """

    def __init__(self, k: int | None = None) -> None:
        self.counts = (optional_count(k, "the sparsity k"),)

    def limits(self, size: int) -> Counts:
        return (size,)

    def _nesting(self, size: int) -> Nesting:
        return nesting(np.array([size]))

    def _keep(self, widths: Array) -> Array:
        return np.array(self.counts)


class Block(Nested):
    """At most `k` active groups of entries.

    Parameters
    ----------
    size : int or sequence of int, optional
        The length of all consecutive groups, which must divide the signal, or of each of them.
    k : int, optional
        By default as many as the data support.
    labels : array of shape (n,), optional
        In place of `size`: the group of each entry, in any order.

    Examples
    --------
    >>> Block(size=2, k=1).project([3.0, 0.0, 2.0, 2.5])
    array([0. , 0. , 2. , 2.5])
    """

    def __init__(
        self,
        size: int | Sequence[int] | None = None,
        k: int | None = None,
        *,
        labels: ArrayLike | None = None,
    ) -> None:
        if (size is None) == (labels is None):
            raise InputError("Block needs either size or labels; pass one of them")
        self.counts = (optional_count(k, "the sparsity k"),)
        self.size = as_count(size, "size") if size is not None and np.ndim(size) == 0 else None
        self.labels = None
        if labels is not None:
            self.labels = np.unique(np.ravel(labels), return_inverse=True)[1]
        elif self.size is None:
            sizes = as_shape(size, "size")
            self.labels = np.repeat(np.arange(len(sizes)), sizes)

    def groups(self, size: int) -> Array:
        if self.labels is not None:
            self._must_have(len(self.labels), size)
            return self.labels
        if self.size is None or size % self.size:
            raise InputError(f"Block size {self.size} does not divide the {size} entries; list uneven sizes")
        return np.arange(size) // self.size

    def limits(self, size: int) -> Counts:
        return (len(self._tree(size).first) - 2,)

    def _nesting(self, size: int) -> Nesting:
        labels = self.groups(size)
        widths = np.bincount(labels)
        children = np.append(np.argsort(labels, kind="stable"), size + np.arange(len(widths)))
        return nesting(np.append(widths, len(widths)), children)

    def _keep(self, widths: Array) -> Array:
        return np.append(widths[:-1], self.counts)

    def companions(self, index: int) -> Array:
        if self.size is not None:
            return index - index % self.size + np.arange(self.size)
        assert self.labels is not None
        return np.flatnonzero(self.labels == self.labels[index])

    def log_supports(self, size: int, support: Array) -> float:
        return log_choose(*self.limits(size), *self.counts)

    def __repr__(self) -> str:
        return f"Block(size={self.size or '...'}, k={self.counts[0]})"


class Levels(Nested):
    """At most ``sparsity[i]`` non-zeros within ``sets[i]``, and none outside the sets.

    Parameters
    ----------
    sets : sequence of index arrays, ranges or boolean masks
        Disjoint sets of entries.
    sparsity : int or sequence of int

    Examples
    --------
    >>> Levels([[0, 1], [2, 3]], sparsity=1).project([5.0, 4.0, 1.0, 2.0, 9.0])
    array([5., 0., 0., 2., 0.])
    """

    def __init__(self, sets: Sequence[ArrayLike], sparsity: int | Sequence[int]) -> None:
        self.sets = [as_indices(members, f"sets[{i}]") for i, members in enumerate(sets)]
        counts: Any = [sparsity] * len(self.sets) if np.ndim(sparsity) == 0 else sparsity
        if len(counts) != len(self.sets) or not self.sets:
            raise InputError(
                f"Levels has {len(self.sets)} sets and {len(counts)} sparsities; pass one for each"
            )
        self.counts = tuple(as_count(count, "sparsity", 0) for count in counts)
        self.members = np.concatenate(self.sets)
        values, times = np.unique(self.members, return_counts=True)
        if times.max() > 1:
            raise InputError(f"sets hold the index {values[times.argmax()]} twice; make them disjoint")

    def limits(self, size: int) -> Counts:
        as_indices(self.members, "sets", size)
        return tuple(map(len, self.sets))

    def _nesting(self, size: int) -> Nesting:
        widths = np.array([*self.limits(size), len(self.sets)])
        return nesting(widths, np.append(self.members, size + np.arange(len(self.sets))))

    def _keep(self, widths: Array) -> Array:
        return np.array([*self.counts, len(self.sets)])

    def _amplitude_classes(self, size: int) -> Array:
        classes = np.zeros(size, np.int64)
        classes[self.members] = np.repeat(np.arange(len(self.sets)), self.limits(size))
        return classes

    def __repr__(self) -> str:
        return f"Levels({len(self.sets)} sets)"


class Hierarchical(Nested):
    """At most ``sparsity[0]`` active blocks, in each of them ``sparsity[1]`` active parts, and so on.

    Parameters
    ----------
    shape : tuple of int
        The signal as an array, flattened in C order: the paper's (N, n), or deeper.
    sparsity : tuple, optional
        The paper's (s, sigma), or deeper. What is None is chosen from the data.

    Examples
    --------
    >>> Hierarchical(shape=(2, 3), sparsity=(1, 2)).project([3.0, 3.0, 3.0, 4.0, 0.0, 2.0])
    array([0., 0., 0., 4., 0., 2.])
    """

    def __init__(self, shape: Sequence[int], sparsity: Sequence[int | None] | None = None) -> None:
        self.shape = as_shape(shape, "shape")
        counts = [None] * len(self.shape) if sparsity is None else np.atleast_1d(np.array(sparsity, object))
        if len(counts) != len(self.shape):
            raise InputError(f"sparsity is {sparsity}; pass one number for each level of shape {self.shape}")
        self.counts = tuple(optional_count(count, "sparsity") for count in counts)
        self._nodes = [math.prod(self.shape[:depth]) for depth in range(len(self.shape))][::-1]
        self.check(math.prod(self.shape))

    @staticmethod
    def from_tree(tree: tuple[int, Sequence[Any]]) -> Model:
        """Hierarchical sparsity on any rooted tree.

        A node is ``(sparsity, children)``, and a child is a node or the index of an entry.

        Examples
        --------
        >>> model = Hierarchical.from_tree((1, [(2, [0, 1, 2]), 3]))
        >>> model.project([3.0, 1.0, 3.0, 4.0])
        array([3., 0., 3., 0.])
        """
        return RootedTree(tree)

    def limits(self, size: int) -> Counts:
        self._must_have(math.prod(self.shape), size)
        return self.shape

    def _nesting(self, size: int) -> Nesting:
        return nesting(np.repeat(self.shape[::-1], self._nodes))

    def _keep(self, widths: Array) -> Array:
        return np.array(self.counts[::-1]).repeat(self._nodes)

    def groups(self, size: int) -> Array:
        return np.arange(size) // (size // self.shape[0])

    def log_supports(self, size: int, support: Array) -> float:
        levels = enumerate(zip(self.shape, self.counts, strict=True))
        return sum(math.prod(self.counts[:depth]) * log_choose(n, k) for depth, (n, k) in levels)

    def __repr__(self) -> str:
        return f"Hierarchical(shape={self.shape}, sparsity={self.counts})"


class RootedTree(Nested):
    """See `Hierarchical.from_tree`."""

    def __init__(self, tree: Any) -> None:
        nodes, children, keep = [tree], [], []
        for node in nodes:  # breadth first; an inner child is noted as minus its place in `nodes`
            if not (isinstance(node, tuple | list) and len(node) == 2 and np.iterable(node[1])):
                raise InputError(
                    f"a node is {node!r:.60}; pass (sparsity, children) or the index of an entry"
                )
            below = []
            for child in node[1]:
                if isinstance(child, tuple | list):
                    below.append(-len(nodes))
                    nodes.append(child)
                else:
                    below.append(as_count(child, "a leaf", 0))
            if as_count(node[0], "a node's sparsity", 0) > len(below) or not below:
                raise InputError(
                    f"a node has sparsity {node[0]} and {len(below)} children; lower it or add some"
                )
            children.append(np.array(below))
            keep.append(node[0])
        self.widths, self.keep = np.array([len(c) for c in children[::-1]]), np.array(keep[::-1])
        self.children = np.concatenate(children[::-1])
        self.leaves = self.children[self.children >= 0]
        if len(np.unique(self.leaves)) < len(self.leaves):
            raise InputError("the tree holds an index twice; make its leaves distinct")

    def limits(self, size: int) -> Counts:
        as_indices(self.leaves, "the tree's leaves", size)
        return ()

    def _nesting(self, size: int) -> Nesting:
        self.limits(size)
        return nesting(self.widths, self.children + (self.children < 0) * (size + len(self.keep) - 1))

    def _keep(self, widths: Array) -> Array:
        return self.keep

    def groups(self, size: int) -> Array:
        first, children = self._tree(size)
        label = np.arange(size + len(self.keep))
        for node in range(len(self.keep) - 2, -1, -1):
            label[children[first[node] : first[node + 1]]] = label[size + node]
        return np.unique(label[:size], return_inverse=True)[1]
