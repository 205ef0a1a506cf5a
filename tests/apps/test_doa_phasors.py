import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from sparsense.apps.doa import locate, plot
from sparsense.datasets import (
    InputError,
    make_array,
    simulate_doa,
)
from sparsense.datasets.simulators.noise import complex_normal
from sparsense.operators import InputWarning, PlaneWaves, angle_grid
from sparsense.operators.plane_wave import unit_vectors

SPHERE, LINE, K = make_array("sphere", 60, 0.7), make_array("linear", 16, 0.5), 2 * np.pi


def error(result, azimuth, elevation):
    """The largest angle in degrees between a true direction and its match."""
    truth, found = (
        unit_vectors(np.asarray(azimuth), np.asarray(elevation)),
        unit_vectors(result.azimuth, result.elevation),
    )
    assert len(found) == len(truth)
    distance = np.linalg.norm(truth[:, None] - found, axis=2)
    return np.degrees(distance[linear_sum_assignment(distance)].max())


def field(positions, azimuth, elevation, amplitude):
    return PlaneWaves(positions, unit_vectors(azimuth, elevation), K) @ np.asarray(amplitude, complex)


@pytest.mark.parametrize(("snr", "limit"), [(np.inf, 1e-7), (40, 1.5)])
@pytest.mark.parametrize("seed", range(3))
def test_six_sources_of_unknown_count(snr, limit, seed):
    scene = simulate_doa(snr=snr, rng=seed)
    result = locate(scene.field, scene.positions, wavenumber=4)
    assert error(result, scene.true_azimuth, scene.true_elevation) < limit
    np.testing.assert_allclose(result.amplitude, np.sort(scene.true_amplitude)[::-1], atol=limit / 10)


def test_the_papers_methods():
    positions, grid = make_array("sphere", 100, 10 / K), angle_grid(40, 20)[[130, 305, 420, 555, 690]]
    on_grid = locate(PlaneWaves(positions, grid, K) @ np.ones(5), positions, K, 5, method="structured-iht")
    assert np.abs(unit_vectors(on_grid.azimuth, on_grid.elevation) @ grid.T).max(axis=0).min() > 1 - 1e-12
    where = [20, 140, 263], [10, -35, 42]
    off_grid = field(positions, *where, [1, 0.9, 1.1])
    coarse, fine = (
        error(locate(off_grid, positions, K, 3, method=m), *where)
        for m in ("structured-iht", "grid-refinement")
    )
    assert fine < 0.01 < coarse < 7
    scene = simulate_doa(snr=np.inf, rng=1001)
    assert (
        error(
            locate(scene.field, scene.positions, 4, method="pruning"),
            scene.true_azimuth,
            scene.true_elevation,
        )
        < 0.01
    )


def test_poles_and_the_seam():
    where = [0, 359.9999, 0, 120], [90, 0, -90, 30]
    result = locate(field(SPHERE, *where, [1, 1j, -1, 0.5]), SPHERE, K)
    assert error(result, *where) < 1e-6 and ((result.azimuth >= 0) & (result.azimuth < 360)).all()
    assert np.isfinite(result.azimuth_error).all()


@pytest.mark.parametrize("turn", [[0, 0, 0], [90, 0, 0], [0, 90, 0], [0, 0, 90], [25, -40, 70]])
@pytest.mark.parametrize("kind", ["linear", "planar", "circular"])
def test_flat_arrays_in_any_orientation_follow_their_rule(kind, turn):
    positions = (
        Rotation.from_euler("xyz", turn, degrees=True).apply(
            make_array(kind, 16, 0.8 if kind == "circular" else 0.45)
        )
        + 3
    )
    given = field(positions, [200, 75], [-30, 20], [1, 0.7j])
    result = locate(given, positions, K)
    np.testing.assert_allclose(
        field(positions, result.azimuth, result.elevation, result.amplitude), given, atol=1e-5
    )
    side = np.array(result.ambiguity.split("(")[1].rstrip(")").split(","), float)
    assert result.sizes["source"] == 2 and (unit_vectors(result.azimuth, result.elevation) @ side > 0).all()
    assert error(locate(given[::-1], positions[::-1], K), result.azimuth, result.elevation) < 1e-4


def test_a_source_in_the_plane_of_the_array():
    ring = make_array("circular", 12, 0.9)
    noisy = field(ring, [40, 170], [0, 0], [1, 1]) + 0.01 * complex_normal(np.random.default_rng(0), 12)
    result = locate(noisy, ring, K).sortby("azimuth")
    np.testing.assert_allclose(result.azimuth, [40, 170], atol=0.2)
    assert (result.elevation < 3 * result.elevation_error + 0.1).all()


@pytest.mark.parametrize("snapshots", [1, 40])
def test_standard_errors_match_the_scatter_of_coherent_sources(snapshots):
    rng = np.random.default_rng(0)
    clean = field(LINE, [70, 95], [0, 0], np.outer([1, 0.8j], np.exp(1j * np.arange(snapshots))))
    results = [locate(clean + 0.1 * complex_normal(rng, 16, snapshots), LINE, K) for _ in range(60)]
    right = [result.sortby("azimuth") for result in results if result.sizes["source"] == 2]
    scatter = np.sqrt(np.mean([(result.azimuth - [70, 95]) ** 2 for result in right]))
    assert len(right) >= 58 and scatter == pytest.approx(np.mean([r.azimuth_error for r in right]), rel=0.2)


def test_noise_scale_types_and_a_dead_sensor():
    rng = np.random.default_rng(0)
    assert locate(complex_normal(rng, 60, 200), SPHERE, K).sizes["source"] == 0
    assert plot(locate(complex_normal(rng, 16), LINE, K)).axes
    given = field(SPHERE, [10], [20], [1e-9]).astype(np.complex64)
    given[7] = 0
    with pytest.warns(InputWarning, match="dead channel.* 7 "):
        result = locate(given, SPHERE, K)
    assert result.amplitude.dtype == np.complex64 and result.amplitude.values == pytest.approx(
        [1e-9], rel=1e-4
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(5), LINE, K), "16 sensors"),
        ((np.zeros(16), LINE, K), "silent"),
        ((np.ones(16), LINE, K, 16), "at most 15"),
        ((np.ones(60), SPHERE * 1000, K), "in metres"),
        ((np.ones(3), np.ones((3, 3)), K), "distinct"),
    ],
)
def test_bad_fields_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        locate(*arguments)
