"""Focusing, C-scans and matrix captures."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from sparsense.apps.ndt import indication_table, inspect, plot, summary
from sparsense.datasets import open_result, read_scan, simulate_capture, simulate_plate, simulate_raster
from sparsense.operators import InputError, InputWarning
from sparsense.recovery import travel_time

pytestmark = pytest.mark.filterwarnings("ignore::sparsense.operators.InputWarning")


def flaws(result):
    return indication_table(result).query("kind == 'indication'").sort_values("depth_mm")


def test_a_ray_through_layers_takes_the_least_time():
    def time(cuts):
        return np.sum(np.hypot(np.diff([0, *cuts, 25]), [30, 10, 20]) / [1.48, 2.73, 6.3])

    assert travel_time(25, 20, 6.3, [(30, 1.48), (10, 2.73)]) == pytest.approx(minimize(time, [1, 2]).fun)


@pytest.mark.parametrize("mode", ["contact", "immersion"])
def test_focusing_sizes_a_point_below_the_width_of_the_beam(mode):
    plate = simulate_plate(80, 0.05, mode=mode, flaws=[-10], rng=3)
    focused, unfocused = inspect(plate.data), inspect(plate.data.values, 1e-8, velocity=5900)
    assert focused.focusing.startswith("SAFT") and unfocused.focusing == "none"
    assert flaws(focused).length_mm.item() < 0.6 * flaws(unfocused).length_traces.item()


def test_a_raster_gives_maps_and_joins_flaws_across_lines(cli):
    scan = simulate_raster(
        (24, 24), flaws=[(0.006, 0.016, 0.005, 0.2)], pits=[(0.017, 0.006, 0.0032, 0.008)], rng=0
    )
    np.savez("a.npz", data=scan, fs=1 / float(scan.time[1]), cc=5900, xStep=1e-3, yStep=1e-3)
    assert "24 x 24 traces" in cli("ndt", "a.npz", "-o", "a.nc", "--csv", "a.csv", "--plot", "a.png").out
    result, table = open_result("a.nc"), pd.read_csv("a.csv")
    pit = np.hypot(result.x - 0.017, result.y - 0.006) <= 0.0032
    np.testing.assert_allclose(result.thickness, np.where(pit, 0.008, 0.012), atol=5e-5)
    found = table.query("kind == 'indication'")
    np.testing.assert_allclose(found[["position_mm", "y_mm", "depth_mm"]], [[6, 16, 5], [17, 6, 8]], atol=0.1)
    np.testing.assert_allclose(found[["length_mm", "width_mm"]], [[1.5, 1.5], [7, 7]], atol=0.6)
    assert "below threshold" not in set(table.kind)
    assert float(result.depth_map[6, 16]) == pytest.approx(0.005, abs=1e-4) and result.depth_map.count() < 10
    assert np.unravel_index(np.nanargmax(result.amplitude_map), (24, 24)) == (6, 16)
    assert plot(result).axes and "least 8.00" in summary(result)["thickness"]


@pytest.mark.parametrize("half", [False, True])
def test_tfm_finds_what_the_pulse_echo_traces_cannot(half):
    capture = simulate_capture(32, flaws=[(0.006, 0.012, 0.3), (0.012, 0.02, 0.04)], noise=0.15, rng=0)
    capture = capture[capture.tx <= capture.rx] if half else capture
    result = inspect(capture)
    assert result.focusing == "TFM" and float(result.thickness.median()) == pytest.approx(0.03, abs=2e-4)
    np.testing.assert_allclose(flaws(result)[["position_mm", "depth_mm"]], [[6, 12], [12, 20]], atol=0.4)
    assert len(flaws(inspect(capture[capture.tx == capture.rx]))) == 1


@pytest.mark.realdata
def test_measured_holes(shared):
    folder = shared / "ndt" / "field"
    result = inspect(read_scan(folder / "LineScan2D_PinsPlexiAluSDH.mat"))
    acrylic, beyond = flaws(result), result.event.sel(time=slice(124e-6, None))
    assert beyond.any() and not beyond.isin(acrylic.event.values).any()
    holes = acrylic.nlargest(4, "amplitude_db").sort_values("depth_mm")
    np.testing.assert_allclose(holes.depth_mm, [6, 11.8, 17.8, 23.7], atol=0.3)
    assert len(acrylic) <= 6 and (holes.length_mm < 4).all()
    copper = flaws(inspect(read_scan(folder / "CopperBlock_2degtTilt.mat"), velocity=4660))
    np.testing.assert_allclose(copper.depth_mm, np.linspace(8.1, 71.5, 17), atol=0.5)


@pytest.mark.realdata
def test_measured_captures(shared):
    notch = inspect(read_scan(shared / "ndt/exp_data.mat7.mat", full=True))
    assert notch.focusing == "TFM" and flaws(notch).depth_mm.tolist() == pytest.approx([20], abs=0.3)
    scan = read_scan(shared / "ndt/field/ArraySteelPins.mat", 50e6, start=40e-6, full=True)
    pins = inspect(scan, velocity=1480, pitch=1e-3)
    strongest = flaws(pins).nlargest(2, "amplitude_db").sort_values("depth_mm")
    assert pins.thickness.isnull().all() and (strongest.length_mm < 2).all()
    assert strongest.depth_mm.tolist() == pytest.approx([38.1, 43.1], abs=0.2)


@pytest.mark.realdata
def test_the_aluminium_under_the_acrylic(shared):
    with pytest.warns(InputWarning, match="layers above hold"):
        result = inspect(read_scan(shared / "ndt/field/LineScan2D_PinsPlexiAluSDH.mat"), layer=2)
    holes = flaws(result).query("length_mm < 5 and amplitude_db > -14 and depth_mm < 45")
    np.testing.assert_allclose(holes.position_mm, [30, 50, 70, 90], atol=1)
    np.testing.assert_allclose(np.diff(holes.depth_mm), 10, atol=0.5)


def test_a_hole_under_a_first_layer():
    x, time = np.arange(61) * 1e-3, np.arange(2400) / 50e6
    top, interface = 0.02 * 2 / 1480, 0.02 * 2 / 1480 + 0.015 * 2 / 2730
    hole = 2 * travel_time(x - 0.03, 0.012, 6320, [(0.02, 1480), (0.015, 2730)])
    beam = 0.1 * np.exp(-0.5 * ((x - 0.03) / 0.006) ** 2)
    data = 1e-3 * np.random.default_rng(0).standard_normal((61, 2400))
    for height, when in ((1, top), (0.6, interface), (0.4, interface + 0.05 / 6320), (beam, hole)):
        lag = (time - np.reshape(when, (-1, 1))) * 5e6
        data += np.reshape(height, (-1, 1)) * np.exp(-(lag**2)) * np.cos(2 * np.pi * lag)
    options = {"dt": 2e-8, "velocity": 2730, "pitch": 1e-3, "mode": "immersion", "layer": 2}
    result = inspect(data, **options, lower_velocities=[6320])
    assert float(result.thickness.median()) == pytest.approx(0.025, abs=1e-4)
    np.testing.assert_allclose(flaws(result)[["position_mm", "depth_mm"]], [[30, 12]], atol=0.2)
    assert flaws(result).length_mm.item() < 4
    with pytest.raises(InputError, match="--lower-velocity"):
        inspect(data, **options)
