import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sparsense.apps.doa import locate, plot
from sparsense.apps.doa.directions import DirectionSpace
from sparsense.apps.doa.fitting import PlaneWaveDictionary
from sparsense.apps.doa.manifold import ArrayManifold
from sparsense.datasets import (
    InputError,
    make_array,
    simulate_doa,
)
from sparsense.datasets.simulators.noise import complex_normal
from sparsense.operators import InputWarning, PlaneWaves, angle_grid
from sparsense.operators.plane_wave import unit_vectors
from sparsense.recovery.offgrid.calibration import Linearised

SPHERE, LINE, K = make_array("sphere", 60, 0.7), make_array("linear", 16, 0.5), 2 * np.pi


def field(positions, azimuth, elevation, amplitude):
    return PlaneWaves(positions, unit_vectors(azimuth, elevation), K) @ np.asarray(amplitude, complex)


@pytest.mark.parametrize(("snr", "limit"), [(np.inf, 1e-7), (40, 1.5)])
@pytest.mark.parametrize("seed", range(3))
def test_six_sources_of_unknown_count(error, snr, limit, seed):
    scene = simulate_doa(snr=snr, rng=seed)
    result = locate(scene.field, scene.positions, wavenumber=4)
    assert error(result, scene.true_azimuth, scene.true_elevation) < limit
    np.testing.assert_allclose(result.amplitude, np.sort(scene.true_amplitude)[::-1], atol=limit / 10)


def test_the_papers_methods(error):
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


def test_poles_and_the_seam(error):
    where = [0, 359.9999, 0, 120], [90, 0, -90, 30]
    result = locate(field(SPHERE, *where, [1, 1j, -1, 0.5]), SPHERE, K)
    assert error(result, *where) < 1e-6 and ((result.azimuth >= 0) & (result.azimuth < 360)).all()
    assert np.isfinite(result.azimuth_error).all()


@pytest.mark.parametrize("turn", [[0, 0, 0], [90, 0, 0], [0, 90, 0], [0, 0, 90], [25, -40, 70]])
@pytest.mark.parametrize("kind", ["linear", "planar", "circular"])
def test_flat_arrays_in_any_orientation_follow_their_rule(error, kind, turn):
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
    noisy = [clean + 0.1 * complex_normal(rng, 16, snapshots) for _ in range(24)]
    right = [locate(one, LINE, K, 2).sortby("azimuth") for one in noisy]
    scatter = np.sqrt(np.mean([(result.azimuth - [70, 95]) ** 2 for result in right]))
    assert scatter == pytest.approx(np.mean([r.azimuth_error for r in right]), rel=0.3)


def test_noise_scale_types_and_a_dead_sensor():
    rng = np.random.default_rng(0)
    assert locate(complex_normal(rng, 60, 200), SPHERE, K).sizes["source"] == 0
    with pytest.warns(InputWarning, match="would be missed below"):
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


MISMATCH = {"gain_error": 1, "phase_error": 5}
RING = make_array("circular", 8, 0.6)
COPRIME, NESTED = np.array([0, 3, 5, 6, 9, 10, 12, 15, 20, 25]) / 2, np.array([1, 2, 3, 4, 8, 12]) / 2


def scene(positions, azimuth, elevation=0, rng=0, **options):
    directions = unit_vectors(azimuth, elevation).reshape(-1, 3)
    data = simulate_doa(positions=positions, wavenumber=K, directions=directions, rng=rng, **options)
    return data.field.values


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return locate(*arguments, **options)


def test_the_simulators_impairments():
    gains = scene(make_array("linear", 4000, 0.5), [90], snr=np.inf, **MISMATCH)
    assert np.std(20 * np.log10(np.abs(gains))) == pytest.approx(1, rel=0.05)
    assert np.degrees(np.std(np.angle(gains))) == pytest.approx(5, rel=0.05)
    noise = scene([0, 0.25], [], snapshots=20000, diffuse=0.5)
    np.testing.assert_allclose(np.cov(noise), [[1, 1 / np.pi], [1 / np.pi, 1]], atol=0.03)
    signals = simulate_doa(2, snapshots=20000, correlation=0.8, spread=6, rng=0).true_amplitude.values
    np.testing.assert_allclose(np.abs(np.cov(signals)), [[1, 0.4], [0.4, 0.25]], atol=0.03)
    near = scene([0, 3], [90], snr=np.inf, distance=4.0)
    assert near[1] / near[0] == pytest.approx(0.8)


@pytest.mark.parametrize("positions", [LINE, RING, SPHERE])
def test_the_manifolds_slopes_are_its_derivatives(positions):
    space = DirectionSpace(positions, K)
    waves = PlaneWaveDictionary(space, np.array([K]), np.ones((1, len(positions), 1)), 1)
    manifold = ArrayManifold(waves, K * positions)
    point = space.limit(np.array([[0.3, -0.5, 0.4][: space.rank]]))
    parameters = np.hstack([point, np.full((1, manifold.shapes), 0.7)])
    for index, step in enumerate(1e-6 * np.eye(manifold.dimensions + manifold.shapes)):
        ahead, behind = (manifold.atoms(manifold.move(parameters, sign * step[None])) for sign in (1, -1))
        np.testing.assert_allclose(
            manifold.slopes(parameters)[:, index], np.log(ahead / behind) / 2e-6, atol=1e-6
        )


def test_eliminating_the_gains_agrees_with_dense_algebra():
    rng = np.random.default_rng(0)
    spanned, cross, score = complex_normal(rng, 6, 2), complex_normal(rng, 6, 3), complex_normal(rng, 6)
    system = Linearised(np.full(6, 30.0), spanned, cross, np.eye(3), score, np.ones(3), 1.0)
    gains, _, occam = system.eliminate_gains(np.array([0.5]))
    matrix = 32 * np.eye(6) - spanned @ spanned.conj().T
    np.testing.assert_allclose(gains[0], np.linalg.solve(matrix, np.column_stack([cross, score])))
    assert occam[0] == pytest.approx(np.linalg.slogdet(0.5 * matrix)[1])


@pytest.mark.parametrize(
    ("positions", "options"),
    [
        (LINE[4:12], {"snapshots": 2000, **MISMATCH}),
        (LINE, {"snapshots": 2000, "spread": 30, **MISMATCH}),
        (LINE, {"snapshots": 300, "correlation": 1, "noise_spread": 2, **MISMATCH}),
        (LINE, {"snapshots": 4, "snr": np.inf, **MISMATCH}),
        (LINE, {"snapshots": 100, "distance": 40.0}),
        (make_array("linear", 64, 0.5), {"distance": 120.0}),
        (SPHERE, {"scale_error": 0.08}),
        (make_array("sphere", 20, 0.4), {"snapshots": 1000, "snr": 5, "diffuse": 0.9, **MISMATCH}),
    ],
)
def test_errors_of_the_array_are_no_sources(error, positions, options):
    result = locate(scene(positions, [70, 110], **options), positions, K)
    assert error(result, [70, 110], [0, 0]) < 3 and result.verdict == "ok"


def test_diffuse_noise_is_no_source():
    result = locate(scene(RING / 2, [], snapshots=2000, diffuse=0.95, **MISMATCH), RING / 2, K)
    assert result.sizes["source"] == 0 and result.verdict == "ok" and result.check.startswith("0.0% of")


def test_a_ripple_of_the_gains_makes_neither_sidebands_nor_twins(error):
    line, rng = make_array("linear", 86, 0.5), np.random.default_rng(0)
    ripple = np.exp(0.08j * np.cos(2.5 * np.pi * np.linspace(-1, 1, 86)) + 0.1 * complex_normal(rng, 86))
    result = locate(ripple * field(line, [60], [0], [1]), line, K)
    assert error(result, [60], [0]) < 0.1 and "faint lobe" in result.assumptions
    assert abs(result.amplitude.item()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("options", "scatter"), [({"snr": -15}, 0.4), ({"snr": 20, **MISMATCH}, 0.4)])
def test_error_bars_and_amplitudes_in_many_snapshots(options, scatter):
    line = make_array("linear", 8, 0.5)
    results = [
        quietly(scene(line, [70], rng=seed, snapshots=4000, **options), line, K, 1) for seed in range(10)
    ]
    misses, stated = np.array([(r.azimuth.item() - 70, r.azimuth_error.item()) for r in results]).T
    assert np.mean(np.abs(misses) < 2 * stated) > 0.85 and np.median(stated) == pytest.approx(
        scatter, rel=0.3
    )
    assert np.mean([np.mean(np.abs(r.amplitude) ** 2) for r in results]) == pytest.approx(1, rel=0.1)


def test_the_mismatch_is_measured():
    result = locate(scene(SPHERE, [70], snapshots=50, **MISMATCH), SPHERE, K)
    assert result.sensor_mismatch == pytest.approx(np.hypot(np.log(10) / 20, np.radians(5)), rel=0.2)
    assert np.isnan(locate(scene(SPHERE, [70], **MISMATCH), SPHERE, K).sensor_mismatch)


@pytest.mark.parametrize(
    ("positions", "count", "given"), [(COPRIME, 12, None), (NESTED, 8, None), (NESTED, 8, 8)]
)
def test_more_sources_than_sensors(error, positions, count, given):
    azimuth = np.degrees(np.arccos(np.linspace(-0.8, 0.8, count)))
    result = locate(scene(positions, azimuth, snapshots=2000, snr=20, phase_error=1), positions, K, given)
    assert error(result, azimuth, 0) < 1
    np.testing.assert_allclose(np.mean(np.abs(result.amplitude) ** 2, axis=1), 1, atol=0.2)


@pytest.mark.parametrize("snapshots", [1, 100])
@pytest.mark.parametrize(
    ("gain", "order", "said"),
    [
        (-1, [], "channel 2 .* inverted"),
        (0, [], "channel 2 .* dead but for noise"),
        (3j, [], r"channel 2 .* off by (9|10) dB and (8|9)\d degrees"),
        (1, [1, 6], "channels 1 and 6 .* swapped"),
    ],
)
def test_a_faulty_sensor_is_named_and_allowed_for(error, snapshots, gain, order, said):
    given = scene(LINE, [70], snapshots=snapshots, snr=np.inf)
    given[2] *= gain
    given[order] = given[order[::-1]]
    with pytest.warns(InputWarning, match=said):
        result = locate(given + 0.03 * complex_normal(np.random.default_rng(1), *given.shape), LINE, K)
    assert error(result, [70], [0]) < 0.2 and result.verdict == "ok"


@pytest.mark.parametrize("positions", [2 * LINE, 1000 * LINE, make_array("planar", 9, 1.2)])
def test_grating_lobes_are_said_and_widen_the_error(positions):
    with pytest.warns(InputWarning, match="grating lobes"):
        result = locate(scene(positions, [53.1], 10, snr=60), positions, K)
    assert result.sizes["source"] == 1 and result.direction_error > 20 and "aliases" in result.ambiguity


def test_a_source_beside_the_end_of_a_line_is_not_taken_for_its_alias(error):
    result = locate(scene(LINE, [168], snapshots=20), LINE, K)
    assert error(result, [168], [0]) < 0.2 and result.verdict == "ok"


@pytest.mark.parametrize(
    ("positions", "azimuth", "options", "sources", "said"),
    [
        (LINE, [], {"snapshots": 100}, 1, "hardly show 1"),
        (LINE, [], {}, 1, "hardly show 1"),
        (LINE, [70], {"snapshots": 200, "snr": -12}, None, "detection limit"),
        (LINE[:4], [50, 90, 130], {"snapshots": 1000, "snr": 10}, None, "all that this array can fit"),
        (RING, [70], {"snapshots": 100, "scale_error": 0.5}, None, "speed"),
        (RING / 4, [70], {"snr": 10}, 1, "uncertain"),
    ],
)
def test_doubts(positions, azimuth, options, sources, said):
    result = quietly(scene(positions, azimuth, **options), positions, K, sources)
    assert result.verdict == "doubtful" and said in result.concerns


def test_a_moving_source_fails_the_check_of_the_halves():
    rng = np.random.default_rng(0)
    given = field(LINE, np.linspace(70, 80, 40), 0, np.eye(40)) + 0.1 * complex_normal(rng, 16, 40)
    with pytest.warns(InputWarning, match="moves by"):
        result = locate(given, LINE, K, 1)
    assert float(result.check.split()[-2]) == pytest.approx(5, abs=0.5)


def test_level_sources_and_the_scale_of_the_data(error):
    given = scene(RING, [70, 200], 10, snapshots=100, snr=20, **MISMATCH)
    result, tiny = (locate(given * scale, RING, K, horizon=True) for scale in (1, 1e-9))
    assert error(result, [70, 200], [0, 0]) < 3 and not result.elevation.any()
    np.testing.assert_allclose(tiny.azimuth, result.azimuth, atol=1e-5)
    np.testing.assert_allclose(1e9 * tiny.amplitude, result.amplitude, atol=1e-5)


@pytest.mark.parametrize("sensors", [86, 600])
def test_the_map_is_as_fine_as_the_beam(sensors):
    line = make_array("linear", sensors, 0.5)
    sky = locate(scene(line, [83.2, 90], correlation=1), line, K, 2).sky_map
    assert sky.sel(map_azimuth=83.2, map_elevation=0, method="nearest") > 0.3 and sky.nbytes < 2e6


@pytest.mark.realdata
def test_two_reflectors_on_a_measured_radar(error, shared):
    with np.load(shared / "doa/field/radar86.npz") as file:
        result = locate(file["field"], file["positions"], float(file["wavenumber"]))
    assert error(result, [83, 90], [0, 0]) < 0.1
    np.testing.assert_allclose(np.abs(result.amplitude), 1, atol=0.05)
