import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparsense.recovery import advection
from sparsense.recovery.kriging import STENCIL, Variogram, predict, stencils


@pytest.mark.parametrize(("sites", "lead"), [(30, 0.0), (30, 1.5), (2, 0.0)])
def test_stencils_solve_the_ordinary_kriging_system(sites, lead):
    rng, model = np.random.default_rng(0), Variogram(0.3, 0.2, 4)
    offsets, velocities = rng.uniform(-3, 3, (sites, 2)), rng.normal(size=(5, 2))
    size = min(STENCIL, 2 * sites)
    found = stencils(offsets, velocities, np.full(5, lead), model)
    for velocity, site, lag, weights in zip(velocities, *(part[:, :size] for part in found), strict=True):
        age = lag[:, None] + lead
        points = np.c_[offsets[site] + age * velocity, model.evolution * age]
        variogram = cdist(points, points) - model.nugget * np.eye(size)
        system = np.block([[variogram, np.ones((size, 1))], [np.ones(size), 0]])
        exact = np.linalg.solve(system, np.r_[np.linalg.norm(points, axis=1), 1])[:-1]
        np.testing.assert_allclose(weights, exact, atol=1e-6)
        ages = np.arange(model.lags + 1)[:, None, None] + lead
        nearest = np.hypot(np.linalg.norm(offsets + ages * velocity, axis=2), model.evolution * ages[..., 0])
        assert np.linalg.norm(points[0]) == pytest.approx(nearest.min())
    series = rng.random((sites, 9), np.float32)
    direct = np.sum(series[found[0], 7 - found[1]] * found[2], axis=1)
    np.testing.assert_allclose(predict(series, np.array([7]), *found)[0], direct, atol=1e-5)


def test_a_frozen_field_is_best_predicted_along_its_velocity():
    rng, velocities = np.random.default_rng(1), advection.velocity_grid(0.1, 2.0)
    true, place, waves = velocities[100], rng.uniform(0, 6, (40, 2)), rng.normal(0, 1.5, (2, 30))
    moved = place[:, None] - np.arange(30)[:, None] * true
    values = np.cos(moved @ waves + rng.uniform(0, 7, 30)).sum(axis=2).astype(np.float32)
    others = np.argsort(cdist(place, place), axis=1)[:, 1:]
    around = advection.Neighbourhoods(others, place[others] - place[:, None])
    errors, counts = advection.left_out_errors(
        values,
        np.zeros(values.shape, int),
        1,
        around,
        velocities,
        [Variogram(0.1, 0.1, 3)],
        lambda share: None,
    )
    assert counts[0] == 2 * 40 * (30 - 3)
    assert errors[0, 0].argmin() == 100 and errors[0, 0, 100] < errors[0, 0, 0] / 3
