"""Priors on the support, for `priors.SpikeAndSlab`: nested groups, and wavelet coefficients in context."""

import math

import numpy as np
from scipy.special import expit, logit

from sparsense.operators.checks import Array

from ..runtime import leaf
from .priors import Support

# Where nothing says otherwise, the search starts from so many non-zeros for each measurement.
START = 0.25
# No rate that is learned exceeds this.
FULL = 0.99
# A wavelet coefficient is classed by its level, and by where its relatives rank within that: at these shares.
RANKS = np.array([0.5, 0.75, 0.9])
# Shaken odds are off by this many nats, and keep this share of that from one step to the next.
SHAKE, MEMORY = 0.6, 0.95


@leaf
def _propagate(size: int, first: Array, children: Array, rate: Array, ratio: Array, chance: Array) -> None:
    nodes = len(first) - 1
    for node in range(nodes):
        on, off = math.log(max(rate[node], 1e-300)), math.log(max(1 - rate[node], 1e-300))
        for child in children[first[node] : first[node + 1]] if rate[node] > 0 else children[:0]:
            odds = np.inf if rate[node] == 1 else on + ratio[child] - off
            small = math.exp(-abs(odds))
            ratio[size + node] += (on + ratio[child] if odds > 0 else off) + math.log1p(small)
            chance[child] = (1.0 if odds > 0 else small) / (1 + small)
    chance[-1] = 1
    for node in range(nodes - 1, -1, -1):
        for child in children[first[node] : first[node + 1]]:
            chance[child] *= chance[size + node]


def nested_posterior(evidence: Array, first: Array, children: Array, rate: Array) -> Array:
    """Belief propagation on a `Nesting`, where each child of a node that is on is on at that node's `rate`.

    Returns the chance of each entry, and then of each node.
    """
    ratio = np.append(evidence, np.zeros(len(first) - 1))
    chance = np.zeros(len(ratio))
    _propagate(len(evidence), first, children, rate, ratio, chance)
    return chance


class NestedSupport:
    """Each node of a tree has at most the share `most` of its children on; less if the data say so.

    Nodes of one `kind` share their rate. Those that are `open` start from a guess that suits the `rows`.
    """

    def __init__(
        self,
        size: int,
        tree: tuple[Array, Array],
        most: Array,
        kind: Array,
        open: Array,
        rows: int,
        labels: Array,
    ) -> None:
        self.size, (self.first, self.children), self.kind, self.labels = size, tree, kind, labels
        self.most, self.learned = np.where(open, FULL, most), open | (most < 1)
        self.rate = self.most
        self.expected = self.posterior(np.zeros(size)).sum()
        if open.any():
            lower = min(0.5, START * rows / self.expected) ** (1 / len(np.unique(kind[open])))
            self.rate = np.where(open, lower, most)
            self.expected = self.posterior(np.zeros(size)).sum()

    def classes(self, seen: Array, variance: float) -> Array:
        return self.labels

    def posterior(self, evidence: Array) -> Array:
        self.chance = nested_posterior(evidence, self.first, self.children, self.rate)
        return self.chance[: self.size]

    def learn(self) -> None:
        on = np.bincount(self.kind, np.add.reduceat(self.chance[self.children], self.first[:-1]))
        places = np.bincount(self.kind, np.diff(self.first) * self.chance[self.size :])
        rate = ((on + 0.1) / (places + 0.2))[self.kind]
        self.rate = np.where(self.learned, np.minimum(rate, self.most), self.most)


class WaveletSupport:
    """Each coefficient is on at the rate of its class: its level, and the energy of its relatives."""

    def __init__(self, parent: Array, rows: int) -> None:
        self.parent, self.level = parent, np.zeros(len(parent), np.int64)
        for _ in range(len(parent).bit_length()):
            self.level = np.where(parent < 0, 0, self.level[parent] + 1)
        self.members = [np.flatnonzero(self.level == level) for level in range(self.level.max() + 1)]
        sizes = np.array([len(members) for members in self.members])
        rate = np.minimum(FULL, START * rows / len(sizes) * 2 / sizes)
        self.rate, self.expected = np.repeat(rate, len(RANKS) + 1), float(rate @ sizes)

    def classes(self, seen: Array, variance: float) -> Array:
        own = np.mean(np.abs(seen) ** 2, axis=1)
        below = np.bincount(self.parent + 1, own, len(own) + 1)[1:]
        number = np.bincount(self.parent + 1, minlength=len(own) + 1)
        siblings = (np.append(0, below)[self.parent + 1] - own) / np.maximum(number[self.parent + 1] - 1, 1)
        self.labels = np.empty(len(own), np.int64)
        for level, members in enumerate(self.members):
            relatives = (own[self.parent[members]], siblings[members], below[members])
            context = sum(part / (part.mean() + variance) for part in relatives)
            edges = np.quantile(context, RANKS)
            self.labels[members] = level * (len(RANKS) + 1) + np.searchsorted(edges, context)
        return self.labels

    def posterior(self, evidence: Array) -> Array:
        self.chance = expit(evidence + logit(self.rate)[self.labels])
        return self.chance

    def learn(self) -> None:
        on, places = (np.bincount(self.labels, w, len(self.rate)) for w in (self.chance, None))
        by_level = (on.reshape(len(self.members), -1).sum(axis=1) + 0.1) / [
            len(m) + 0.2 for m in self.members
        ]
        self.rate = np.minimum((on + 2 * np.repeat(by_level, len(RANKS) + 1)) / (places + 2), FULL)


class PairedSupport:
    """The entries of `support` are pairs of neighbours here."""

    def __init__(self, support: Support) -> None:
        self.support, self.expected = support, 2 * support.expected

    def classes(self, seen: Array, variance: float) -> Array:
        return np.repeat(self.support.classes(seen.reshape(len(seen) // 2, -1), variance), 2)

    def posterior(self, evidence: Array) -> Array:
        return np.repeat(self.support.posterior(evidence[::2] + evidence[1::2]), 2)

    def learn(self) -> None:
        self.support.learn()


class ShakenSupport:
    """`support`, with the odds of each entry off by a random amount that drifts from step to step."""

    def __init__(self, support: Support) -> None:
        self.support, self.expected, self.rng = support, support.expected, np.random.default_rng(0)
        self.classes, self.learn, self.offset = support.classes, support.learn, np.zeros(1)

    def posterior(self, evidence: Array) -> Array:
        self.offset = MEMORY * self.offset + math.sqrt(1 - MEMORY**2) * self.rng.normal(
            0, SHAKE, len(evidence)
        )
        return self.support.posterior(evidence + self.offset)
