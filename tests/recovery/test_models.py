"""Every projection against a search through all supports."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsense.operators import WaveletSynthesis
from sparsense.recovery import Block, Clustered, Hierarchical, InputError, Levels, Sparse, WaveletTree

N = 12
SUBSETS = [set(s) for k in range(N + 1) for s in combinations(range(N), k)]
MASKS = np.array([[j in s for j in range(N)] for s in SUBSETS])
LABELS = [2, 0, 0, 1, 2, 2, 3, 1, 3, 3, 3, 0]
SETS = [[0, 5, 7], [1, 2, 3, 11], [8, 9]]
TREE = (2, [(1, [0, 1, (2, [2, 3, 4])]), 5, (2, [(1, [11, 6]), 7, 8, 9])])
PARENT = [-1, -1, -1, 0, 1, 2, 3, 3, 4, 4, 5, 5]  # 12 samples, 2 levels


def in_tree(node, s):
    """Whether `s` keeps the node's rule, and whether it touches the node."""
    if isinstance(node, int):
        return True, node in s
    below = [in_tree(child, s) for child in node[1]]
    active = sum(touched for _, touched in below)
    return all(ok for ok, _ in below) and active <= node[0], active > 0


def nested(s, sizes, counts):
    if len(sizes) == 1:
        return len(s) <= counts[0]
    width = int(np.prod(sizes[1:]))
    blocks = {j // width for j in s}
    inside = ({j % width for j in s if j // width == b} for b in blocks)
    return len(blocks) <= counts[0] and all(nested(part, sizes[1:], counts[1:]) for part in inside)


RULES = [
    *((Sparse(k), lambda s, k=k: len(s) <= k) for k in (0, 1, 5, N)),
    (Block(3, 2), lambda s: len({j // 3 for j in s}) <= 2),
    (Block([5, 1, 6], 1), lambda s: len({(j > 4) + (j > 5) for j in s}) <= 1),
    (Block(k=2, labels=LABELS), lambda s: len({LABELS[j] for j in s}) <= 2),
    (
        Levels(SETS, [2, 1, 0]),
        lambda s: len(s & {0, 5, 7}) <= 2 >= 2 * len(s & {1, 2, 3, 11}) and not s & {4, 6, 8, 9, 10},
    ),
    (Hierarchical((3, 4), (2, 2)), lambda s: nested(s, (3, 4), (2, 2))),
    (Hierarchical((2, 3, 2), (1, 2, 1)), lambda s: nested(s, (2, 3, 2), (1, 2, 1))),
    (Hierarchical.from_tree(TREE), lambda s: in_tree(TREE, s)[0] and 10 not in s),
    *(
        (WaveletTree(N, k, levels=2), lambda s, k=k: len(s) <= k and all(PARENT[j] in s | {-1} for j in s))
        for k in (0, 1, 4, 7, N)
    ),
    *(
        (Clustered(k, c), lambda s, k=k, c=c: len(s) <= k and sum(j - 1 not in s for j in s) <= c)
        for k, c in ((5, 2), (3, 1), (4, 6), (N, 1), (0, 0))
    ),
]
CASES = [(model, rule, MASKS[[rule(s) for s in SUBSETS]]) for model, rule in RULES]
energies = st.lists(st.one_of(st.floats(0, 100), st.sampled_from([0.0, 1.0])), min_size=N, max_size=N).map(
    np.array
)


@pytest.mark.parametrize(("model", "rule", "allowed"), CASES, ids=[repr(model) for model, _ in RULES])
@settings(derandomize=True, deadline=None, max_examples=60)
@given(energies)
def test_projection_is_exact(model, rule, allowed, energy):
    support = model.select(energy)
    assert (np.diff(support) > 0).all() and rule(set(support.tolist()))
    assert energy[support].sum() == pytest.approx((allowed @ energy).max())
    assert energy[model.select_double(energy)].sum() >= energy[support].sum() - 1e-9


@pytest.mark.parametrize("shape", [(101,), (64, 64), (37, 50)])
def test_lagrangian_tree_is_connected_and_near_the_exact_one(shape):
    W = WaveletSynthesis(shape, "haar")
    rng = np.random.default_rng(0)
    energy = W.analyze(rng.standard_normal(shape).cumsum(axis=0).cumsum(axis=-1)) ** 2
    exact, priced = (WaveletTree(W, 40, exact=flag) for flag in (True, False))
    a, b = exact.select(energy), priced.select(energy)
    for support in (a, b):
        assert len(support) == 40 and set(exact.parent[support]) <= {-1, *support}
    assert 1 - 1e-9 <= np.delete(energy, b).sum() / np.delete(energy, a).sum() < 1.1


def test_a_parent_covers_its_child_in_the_image():
    W = WaveletSynthesis((8, 16), "haar")
    atoms, parent = np.abs(W.toarray()) > 1e-12, WaveletTree(W).parent
    assert all((atoms[:, p] >= atoms[:, j]).all() for j, p in enumerate(parent) if p >= 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sparse(-1), "sparsity k is -1"),
        (lambda: Sparse(2.5), "whole number"),
        (lambda: Sparse(N + 1), "sparsity 13"),
        (lambda: Sparse(), "open"),
        (lambda: Block(5, 1), "does not divide"),
        (lambda: Block(3, 5), "sparsity 5"),
        (lambda: Hierarchical((3, 4), (2, 5)), "sparsity 5"),
        (lambda: Hierarchical((3, 5), (2, 2)), "15 entries, but the signal has 12"),
        (lambda: Hierarchical((3, 4), (2,)), "each level"),
        (lambda: Hierarchical.from_tree((3, [0, 1])), "sparsity 3 and 2 children"),
        (lambda: Levels([[0, 1], [1, 2]], 1), "index 1 twice"),
        (lambda: Levels([[0, N]], 1), "0 to 11"),
        (lambda: WaveletTree(16, 3), "16 entries"),
    ],
)
def test_bad_models_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build().project(np.ones(N))
