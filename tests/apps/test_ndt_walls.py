"""The model of the part, on scans that a ladder of thresholds misreads, and the inspector's controls."""

import h5py
import numpy as np
import pytest

from sparsense.apps.ndt import indication_table, inspect, summary, wall_thickness
from sparsense.apps.ndt.skirts import from_time
from sparsense.datasets import InputError, read_scan, simulate_plate

pytestmark = pytest.mark.filterwarnings("ignore::sparsense.operators.InputWarning")
DT, SPEED, X = 1e-8, 5900.0, np.arange(60)


def trip(mm):
    return 2e-3 * np.asarray(mm, float) / SPEED


def scan(echoes, traces=60, span=20e-6, noise=0.003, seed=0):
    """`echoes` are (height, time), each a number or one for each trace."""
    time = np.arange(round(span / DT)) * DT
    data = np.random.default_rng(seed).normal(0, noise, (traces, len(time)))
    for height, arrival in echoes:
        lag = (time - np.reshape(arrival, (-1, 1))) * 5e6
        data += np.reshape(height, (-1, 1)) * np.exp(-1.75 * lag**2) * np.cos(2 * np.pi * lag)
    return data


def train(mm, height=1.0, count=8, start=0.0):
    return [(height * 0.6**k, start + (k + 1) * trip(mm)) for k in range(count)]


def read(data, **options):
    result = inspect(data, DT, **{"velocity": SPEED, "pitch": 1e-3} | options)
    return result, indication_table(result).query("kind == 'indication'").depth_mm.tolist()


PLATES = {
    "contact, with delay and ring-down": {"delay": 1e-6, "ring_down": 1.5, "pretrigger": 2e-6, "clipping": 6},
    "contact, a pit": {"pit": 0.6, "wobble": 5e-8, "grain": -35},
    "immersion, tilted": {"mode": "immersion", "tilt": 1.5, "roughness": 1e-4},
    "immersion, the surface's repeat within the wall": {
        "mode": "immersion",
        "water_path": 0.012,
        "thickness": 0.07,
    },
    "immersion, that repeat crossing the wall's echo": {
        "mode": "immersion",
        "material": "acrylic",
        "water_path": 0.0115,
        "tilt": 1.8,
    },
    "immersion, a step": {"mode": "immersion", "step": 0.4, "clipping": 10},
    "tofd, wobbling": {"mode": "tofd", "separation": 0.05, "delay": 4e-6, "wobble": 1e-7},
}


@pytest.mark.parametrize("name", PLATES)
def test_the_wall_at_every_trace_and_no_flaw(name):
    plate = simulate_plate(60, **PLATES[name], rng=1)
    result = inspect(plate.data)
    np.testing.assert_allclose(result.thickness, plate.true_thickness, atol=1.5e-4)
    assert (result.mode, result.verdict) == (name.split(",")[0], "ok")
    assert int((result.kind == "indication").sum()) in ({0, 1} if "crossing" in name else {"pit" in name})
    assert not (result.depth < 0).any()


@pytest.mark.parametrize("mode", ["contact", "immersion", "tofd"])
def test_flaws_a_little_above_the_grain_are_found_and_the_grain_is_not(mode):
    plate = simulate_plate(120, 0.03, mode=mode, flaws=[-22, -22], grain=-34, rng=6)
    found = indication_table(inspect(plate.data)).query("kind == 'indication'").sort_values("depth_mm")
    truth = plate.sortby("true_depth")
    np.testing.assert_allclose(found.depth_mm, truth.true_depth * 1e3, atol=0.4)
    np.testing.assert_allclose(found.position_mm, truth.true_position * 1e3, atol=2)


def test_times_are_read_between_the_samples():
    truth = np.linspace(10, 9.7, 60)
    found = wall_thickness(scan(train(truth, count=2), span=9e-6), DT, velocity=SPEED).thickness
    np.testing.assert_allclose(found * 1e3, truth, atol=0.02)


def test_a_pit_whose_third_echo_meets_the_wall_counts_as_least():
    result, flaws = read(scan(train(np.where(np.abs(X - 30) < 5, 4, 12))))
    assert "12.00 mm (least 4.00)" in summary(result)["thickness"] and flaws == pytest.approx([4], abs=0.1)


def test_every_step_of_a_wedge():
    truth = np.repeat([12.5, 10, 7.5, 5, 2.5], 12)
    result, flaws = read(scan(train(truth)))
    np.testing.assert_allclose(result.thickness * 1e3, truth, atol=0.1)
    assert flaws == []


@pytest.mark.parametrize("traces", [1, 60])
@pytest.mark.parametrize("depth", [6, 10, 13])
def test_a_flaw_early_in_the_record_or_at_mid_wall_is_neither_transmit_pulse_nor_wall(traces, depth):
    result, flaws = read(scan([(0.4, trip(depth)), (1, trip(20))], traces, 9e-6))
    if result.mode == "immersion":  # an echo all along the scan may as well be a surface
        assert traces > 1 and "in contact about as well" in result.concerns
        return
    assert float(result.thickness.median()) == pytest.approx(0.02, abs=1e-4)
    assert flaws == pytest.approx([depth], abs=0.1)


def test_the_wall_goes_on_beneath_a_lamination():
    plate = simulate_plate(100, lamination=0.65, rng=2)
    result = inspect(plate.data)
    np.testing.assert_allclose(result.thickness, 0.02, atol=1e-4)
    (lamination,) = indication_table(result).query("kind == 'indication'").itertuples()
    covered = np.abs(np.arange(100) * 1e-3 - float(plate.true_position[0])) <= float(plate.true_length[0]) / 2
    assert lamination.length_mm == pytest.approx(covered.sum(), abs=2)


def test_a_reflector_in_the_lateral_wave_does_not_move_the_wall():
    def at(mm):
        return 4e-6 + trip(np.hypot(30, mm))

    shallow = 0.5 * (np.abs(X - 30) < 4)
    result = read(scan([(0.3, at(0)), (shallow, at(4.5)), (-1, at(25))]), separation=0.06)[0]
    np.testing.assert_allclose(result.thickness, 0.025, atol=1e-4)


def test_noise_and_a_lone_pin_get_no_thickness():
    noisy = [wall_thickness(scan([], 1, noise=1, seed=seed), DT, velocity=SPEED) for seed in range(10)]
    assert all(one.thickness.isnull().all() and one.verdict == "doubtful" for one in noisy)
    result, flaws = read(scan([(1, trip(np.hypot(30, X[:30] - 12)))], 30, 15e-6))
    assert result.thickness.isnull().all() and flaws == pytest.approx([30], abs=0.1)


def test_a_clipped_ring_down_leaves_nothing_at_the_end_of_the_record():
    time = np.arange(500) / 25e6
    ring = 6 * np.exp(-time / 6e-7) * np.sin(2 * np.pi * 5.5e6 * time)
    ring += 0.3 * np.exp(-time / 3e-7) * np.cos(np.pi * np.arange(500))
    result = inspect((ring + scan([(0.012, 13e-6)], noise=3e-4)[:, ::4]).clip(-1, 1), 4e-8)
    assert indication_table(result).time_of_flight_us.max() == pytest.approx(13, abs=0.1)


@pytest.mark.parametrize(
    ("options", "concern"),
    [
        ({"echoes": 1.3}, "no repeat"),
        (
            {"thickness": 0.002, "frequency": 2.5e6, "mode": "tofd", "separation": 0.005},
            "frequency|no back wall",
        ),
        ({"thickness": 0.005, "ring_down": 2.5, "traces": 1, "echoes": 6}, "hide flaws"),
    ],
)
def test_what_cannot_be_measured_is_doubtful(options, concern):
    with pytest.warns(UserWarning, match=concern):
        assert inspect(simulate_plate(**options, rng=0).data).verdict == "doubtful"


AMBIGUOUS = scan([(1, 7e-6), (0.5, 7e-6 + trip(10))], 1, 12e-6)


@pytest.mark.parametrize(
    ("options", "mm"),
    [
        ({"nominal": 0.0105}, 10),
        ({"nominal": 0.0205}, 20.65),
        ({"surface_gate": (6e-6, 8e-6)}, 10),
        ({"wall_gate": (6e-6, 8e-6), "delay": 0}, 20.65),
        ({"wall_gate": (9e-6, 11e-6), "mode": "contact"}, 30.65),
    ],
)
def test_the_inspector_settles_two_echoes(options, mm):
    assert float(read(AMBIGUOUS, **options)[0].thickness[0]) * 1e3 == pytest.approx(mm, abs=0.05)


def test_calibration_and_threshold(cli, refused):
    plate = simulate_plate(80, material="aluminium", mode="immersion", flaws=[-12, -30], rng=4)
    np.save("a.npy", plate.data)
    command = "ndt", "a.npy", "--fs", "100MHz", "--pitch", "1mm", "--calibrate", "20mm"
    said = cli(*command).out
    assert float(said.split(" m/s, calibrated")[0].split()[-1]) == pytest.approx(6320, abs=5)
    assert "2 indication(s)" in said and "1 indication(s)" in cli(*command, "--threshold", "-20dB").out
    assert "--threshold" in refused(*command, "--threshold", "low")
    assert "20mm" in refused("ndt", "a.npy", "--fs", "100MHz", "--velocity", 6320, "--nominal", 20)
    with pytest.raises(InputError, match="no back wall"):
        inspect(scan([], noise=1), DT, calibrate=0.02)


@pytest.mark.realdata
def test_measured_step_block(shared):
    with h5py.File(shared / "ndt/field/calibration_block_5steps_1018steel.h5") as root:
        found = [
            wall_thickness(root[name]["signal"][:], 1 / 60e6, velocity=5920).thickness[0] for name in root
        ]
    np.testing.assert_allclose(found, np.repeat([0.01, 0.015, 0.025], [22, 3, 3]), atol=2e-4)


def point(height, mm, at, start=0.0):
    return height * np.exp(-0.5 * ((X - at) / 2.5) ** 2), start + trip(np.hypot(mm, X - at))


def test_traces_are_read_between_their_samples():
    def pulse(time):
        return np.exp(-0.5 * ((time - 20) / 2.5) ** 2 + 2j * np.pi * time / 5)

    first = np.array([3.5, 7.25])
    read_off = from_time(np.tile(pulse(np.arange(50)), (2, 1)), first, 30, 5.0)
    np.testing.assert_allclose(read_off, pulse(first[:, None] + np.arange(30)), atol=1e-3)


def test_a_flaw_in_the_ring_down_is_found():
    time = np.arange(2000) * 1e-8
    ringing = 3 * np.exp(-time / 6e-7) * np.sin(2 * np.pi * 4.5e6 * time)
    assert read(scan([*train(20), point(0.1, 5, 30)]) + ringing)[1] == pytest.approx([5], abs=0.2)


def test_a_flaw_under_the_repeat_of_a_lamination_is_found():
    cover = 0.5 * (np.abs(X - 30) < 15)
    lamination = [(cover**k * 0.7 ** (k - 1), trip(6 * k)) for k in (1, 2, 3)]
    data = scan([*train(22, 1 - cover), *lamination, point(0.05, 12.2, 28)])
    assert sorted(read(data)[1]) == pytest.approx([6, 12.2], abs=0.2)


@pytest.mark.parametrize(("height", "depths"), [(0.08, [6, 12]), (0.01, [6])])
def test_a_repeat_is_no_stronger_than_two_reflections_allow(height, depths):
    data = scan([*train(22), point(0.1, 6, 30), point(height, 12, 30)], noise=0.001)
    assert sorted(read(data)[1]) == pytest.approx(depths, abs=0.2)


def test_an_a_scan_shows_a_flaw_just_above_the_back_wall():
    data = scan([(3, 8e-6), *train(10, start=8e-6), (0.3, 8e-6 + trip(8.7))], 1, noise=0.001)
    assert read(data, mode="immersion")[1] == pytest.approx([8.7], abs=0.2)
    assert "pass --mode" in read(data)[0].concerns  # its surface may be a back wall under a delay line


def test_the_surface_repeat_does_not_continue_a_wall():
    water = 6e-6 + 3e-9 * X
    wall = np.where(X < 20, 17.8, 12)  # the thicker part's echo comes with the repeat
    result = read(scan([(3, water), (1, 2 * water), *train(wall, 0.5, start=water)], span=25e-6))[0]
    np.testing.assert_allclose(result.thickness[25:] * 1e3, 12, atol=0.1)


def test_a_water_path_as_long_as_the_wall_is_not_silently_the_wall():
    options = {"mode": "immersion", "material": "acrylic", "water_path": 0.025 * 1480 / 2730}
    result = inspect(simulate_plate(40, 0.025, **options, grain=-35, noise=-55, rng=0).data)
    assert result.mode == "immersion" or "grain begins" in result.concerns


@pytest.mark.realdata
def test_holes_are_listed_under_a_wrong_pitch(shared):
    copper = read_scan(shared / "ndt/field/CopperBlock_2degtTilt.mat")[::2]
    result = inspect(copper, velocity=4660, pitch=1e-3)
    found = result.depth.values[result.kind.values == "indication"] * 1e3
    assert np.sum(np.abs(found[:, None] - np.linspace(8.1, 71.5, 17)).min(axis=0) < 1.5) >= 15
