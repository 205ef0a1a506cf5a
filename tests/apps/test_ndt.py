import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

from sparsense.apps.ndt import indication_table, inspect, plot
from sparsense.datasets import InputError, open_result, read_scan, simulate_weld

DT, SPEED = 1e-8, 5900.0


def scan(*echoes, noise=0.01, traces=40, samples=1800, ringing=False):
    """Echoes are (arrival in us, amplitude, phase), each a number or one for each trace."""
    data = noise * np.random.default_rng(0).standard_normal((traces, samples))
    for arrival, amplitude, phase in echoes:
        lag = (np.arange(samples) * DT * 1e6 - np.reshape(arrival, (-1, 1))) * 5
        envelope = (
            np.exp(-np.where(lag < 0, (lag / 0.4) ** 2, lag / 1.5))
            if ringing
            else np.exp(-((lag / 0.85) ** 2))
        )
        data += np.reshape(amplitude, (-1, 1)) * envelope * np.cos(2 * np.pi * lag + phase)
    return data


def kinds(result):
    table = indication_table(result)
    return dict(zip(table.time_of_flight_us.round(1), table.kind, strict=True))


def test_tofd_arrivals_depths_and_thickness():
    scene = simulate_weld(snr=6, rng=3)
    result = inspect(scene.data)
    trace, sample = np.nonzero(result.event.values)
    close = np.abs(scene.true_time.values[:, trace] - result.time.values[sample]) < 1e-7
    assert close.any(axis=0).mean() > 0.95 and close.any(axis=0).sum() > 0.93 * scene.true_time.count()
    assert result.mode == "tofd" and float(result.thickness.median()) == pytest.approx(0.025, abs=4e-4)
    lone = simulate_weld(pores=1, lack_of_fusion=0, rng=0)
    found = inspect(lone.data)
    assert found.kind.values.tolist() == ["surface", "indication", "back wall"]
    assert float(found.depth[1]) == pytest.approx(float(lone.true_depth[2]), abs=6e-4)


@pytest.mark.parametrize("pulse", ["echo", "gaussian"])
@pytest.mark.parametrize("phase", [0, 1.6, 3.1])
def test_echoes_half_a_pulse_apart_are_two(phase, pulse):
    result = inspect(
        scan((5, 0.5, 0), (5.26, 0.5, phase), (12, 1, 1), noise=0.03), DT, mode="contact", pulse=pulse
    )
    assert ((result.event.sel(time=slice(4e-6, 6e-6)) > 0).sum("time") == 2).mean() > 0.85


def test_a_ringing_clipped_echo_is_one_spike_and_a_steep_arc_one_event():
    x = np.arange(40) - 20
    arc = 2 * np.hypot(12, 0.6 * x) / 5.9
    data = scan((arc, 0.4, 2), (10, 1.6, 0), ringing=True).clip(-1, 1)
    result = inspect(data, DT, velocity=SPEED, pitch=6e-4)
    assert ((result.event > 0).sum("time") == 2).all() and result.kind.values.tolist() == [
        "indication",
        "back wall",
    ]
    assert result.clipped.values.tolist() == [False, True]
    assert result.depth.values == pytest.approx([0.012, 0.0295], abs=3e-4)
    assert result.indication_position[0] == pytest.approx(0.012, abs=1e-3)


def test_contact_with_ring_down_a_repeat_and_a_flaw():
    flaw = np.where(np.abs(np.arange(40) - 15) < 6, 0.1, 0)
    data = scan((4, flaw, 1), (8.3, 1, 0), (16.3, 0.4, 2), noise=0.003)
    data += 8 * np.exp(-np.arange(1800) / 50) * np.sin(np.arange(1800) * 0.3)
    result = inspect(data, DT, velocity=SPEED, pitch=1e-3)
    assert kinds(result) == {4.0: "indication", 8.3: "back wall", 16.3: "back-wall repeat"}
    assert result.thickness.values == pytest.approx(8e-6 * SPEED / 2, abs=2e-4)
    assert (result.length[0], result.amplitude[0]) == (
        pytest.approx(0.011, abs=1e-3),
        pytest.approx(-20, abs=1),
    )


def test_immersion_with_a_stepped_wall():
    wall = np.where(np.arange(40) < 25, 11.0, 10.0)
    result = inspect(scan((7, 1, 0), (wall, 0.5, 3)), DT, velocity=SPEED)
    assert kinds(result) == {7.0: "surface", 11.0: "back wall", 10.0: "back wall"}
    np.testing.assert_allclose(result.thickness, (wall - 7) * 1e-6 * SPEED / 2, atol=2e-4)


def test_gate_given_pulse_one_trace_noise_and_scale():
    data = scan((5, 0.3, 1), (12, 1, 0))
    expected = {5.0, 12.0}
    assert set(kinds(inspect(data, DT, gate=(4e-6, 6e-6)))) == expected
    assert set(kinds(inspect(data, DT, pulse=scan((1, 1, 0), noise=0, traces=1, samples=201)[0]))) == expected
    assert set(kinds(inspect(data[0], DT))) == expected
    tiny = inspect((data * 1e-9).astype(np.float32), DT)
    assert tiny.reflectivity.dtype == np.float32 and float(np.abs(tiny.reflectivity).max()) == pytest.approx(
        1e-9, rel=0.1
    )
    quiet = inspect(scan(), DT)
    assert np.count_nonzero(quiet.event) < 10 and plot(quiet).axes


DATA = scan((3, 0.4, 0), (6, 1, 1), traces=12, samples=800)
TIME = np.arange(800) * DT
PAIRS = np.array(np.triu_indices(12))
WRITERS = {
    "rows.npz": lambda path: np.savez(path, bscan=DATA, fs=1 / DT),
    "columns.mat": lambda path: scipy.io.savemat(path, {"anything": DATA.T, "Fs": 1 / DT}),
    "half.mat": lambda path: scipy.io.savemat(
        path,
        {
            "s": {
                "time_data": (DATA[PAIRS[0]] * (PAIRS[0] == PAIRS[1])[:, None]).T,
                "tx": PAIRS[0] + 1,
                "rx": PAIRS[1] + 1,
                "time": TIME,
            }
        },
    ),
    "full.npz": lambda path: np.savez(path, data=np.einsum("it,ij->tij", DATA, np.eye(12)), dt=DT),
    "a.nc": lambda path: xr.DataArray(
        DATA.T, {"t": ("t", TIME * 1e6, {"units": "us"})}, ("t", "x")
    ).to_netcdf(path),
    "a.csv": lambda path: pd.DataFrame(DATA.T, pd.Index(TIME * 1e6, name="Time (us)")).to_csv(
        path, sep=";", decimal=","
    ),
    "bare.csv": lambda path: np.savetxt(path, np.c_[TIME, DATA.T]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_scan(tmp_path, name):
    WRITERS[name](tmp_path / name)
    found = read_scan(tmp_path / name)
    np.testing.assert_allclose(found, DATA, atol=1e-12)
    np.testing.assert_allclose(found.time, TIME, atol=1e-15)


def test_command(cli, refused):
    np.save("a.npy", DATA.T)
    np.save("noise.npy", np.random.default_rng(0).standard_normal((200, 200)))
    assert "--fs" in refused("ndt", "a.npy")
    assert "100MHz" in refused("ndt", "a.npy", "--fs", 100)
    assert "--time-axis" in refused("ndt", "noise.npy", "--fs", "100MHz")
    assert "separation" in refused("ndt", "a.npy", "--fs", "100MHz", "--mode", "tofd")
    assert "pass --velocity" in cli("ndt", "a.npy", "--fs", "100MHz").out
    cli(
        "ndt",
        "a.npy",
        "--fs",
        1e8,
        "--velocity",
        5900,
        "--mode",
        "contact",
        "--gate",
        "5us-7us",
        "-o",
        "a.nc",
        "--csv",
        "a.csv",
        "--plot",
        "a.png",
    )
    assert pd.read_csv("a.csv").depth_mm.tolist() == pytest.approx([8.85, 17.7], abs=0.2)
    assert plot(open_result("a.nc")).axes
    with pytest.raises(InputError, match="constant"):
        inspect(np.ones((4, 100)), DT)


@pytest.mark.realdata
def test_measured_blocks(shared):
    old, new, contact = (
        inspect(read_scan(shared / "ndt" / name))
        for name in ("exp_data.mat7.mat", "exp_data.mat73.mat", "contact_notch_aluminium.mat")
    )
    xr.testing.assert_equal(old, new)
    assert kinds(old) == {6.4: "indication", 13.1: "back wall"} and (old.event == 1).sum() > 50
    assert np.abs(old.thickness.median() - 0.04) < 0.0015
    assert min(kinds(contact).items()) == (6.2, "indication") and kinds(contact)[12.9] == "back wall"
