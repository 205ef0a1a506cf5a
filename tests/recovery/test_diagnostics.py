from itertools import combinations

import numpy as np
import pytest

from sparsense import recovery as rec
from sparsense.operators import Kronecker

RNG = np.random.default_rng(0)
A = RNG.standard_normal((60, 24)).view(complex) * np.logspace(-2, 2, 12)
UNIT = A / np.linalg.norm(A, axis=0)
GRAM = UNIT.conj().T @ UNIT - np.eye(12)
BLOCKS = np.arange(12).reshape(3, 4)


def isometry_constant(matrix):
    """Over all supports with 2 of 3 blocks and 2 of 4 entries."""
    unit = matrix / np.linalg.norm(matrix, axis=0)
    supports = (
        [*first, *second]
        for a, b in combinations(BLOCKS, 2)
        for first in combinations(a, 2)
        for second in combinations(b, 2)
    )
    return max(np.abs(np.linalg.svd(unit[:, s], compute_uv=False) ** 2 - 1).max() for s in supports)


def test_coherences_match_their_definitions():
    assert rec.mutual_coherence(np.c_[A, np.zeros(60)]) == pytest.approx(np.abs(GRAM).max())
    assert rec.restricted_coherence(A, [0, 1, 2], [2, 7]) == pytest.approx(np.abs(GRAM[:3, [2, 7]]).max())
    assert rec.sub_coherence(A, 4) == pytest.approx(max(np.abs(GRAM[np.ix_(b, b)]).max() for b in BLOCKS))
    between = max(np.linalg.norm(GRAM[np.ix_(a, b)], 2) for a, b in combinations(BLOCKS, 2))
    assert rec.block_coherence(A, 4) == pytest.approx(between / 4)
    assert rec.mutual_coherence(Kronecker(A[:, :3], A)) == pytest.approx(
        rec.mutual_coherence(np.kron(A[:, :3], A))
    )


def test_hirip_bounds_hold_and_are_not_idle():
    model = rec.Hierarchical((3, 4), (2, 2))
    assert isometry_constant(A) <= rec.hirip_bound(A, model) < 2 * isometry_constant(A)
    product = Kronecker(A[:, :3], A[:, 3:7])
    assert rec.hirip_bound(product, model) == pytest.approx(isometry_constant(product.toarray()))


def test_iht_contracts_at_least_at_its_guaranteed_rate():
    matrix = np.eye(12) + 0.01 * RNG.standard_normal((12, 12))
    matrix /= np.linalg.norm(matrix, axis=0)
    model = rec.Levels(BLOCKS, 1)
    rate, x = rec.iht_rate(matrix, model), model.project(RNG.standard_normal(12))
    assert rate < rec.iht_rate(matrix, rec.Sparse(3)) * (1 + 1e-12) < 1
    error = rec.recover(matrix, matrix @ x, model, "iht", step=1, max_iterations=2).x - x
    assert np.abs(error).sum() <= rate**2 * np.abs(x).sum()
