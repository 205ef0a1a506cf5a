import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import maximum_filter1d
from scipy.signal import hilbert

from sparsense.apps.deconvolution import deconvolve, event_table, plot
from sparsense.datasets import InputError, open_result, read_section, ricker, simulate_seismic
from sparsense.operators import Convolution

DT, WAVELET = 0.004, ricker(25, 0.004)


def f1(estimate, truth):
    found, true = np.abs(np.asarray(estimate)) > 0.1, np.abs(np.asarray(truth)) > 0.1
    precision = (found & maximum_filter1d(true, 3, axis=-1)).sum() / found.sum()
    recall = (true & maximum_filter1d(found, 3, axis=-1)).sum() / true.sum()
    return 2 * precision * recall / (precision + recall)


def record(truth, noise, wavelet=WAVELET):
    clean = (Convolution(wavelet, truth.shape[1]) @ truth.T).T
    return clean + noise * np.random.default_rng(0).standard_normal(truth.shape)


@pytest.fixture(scope="module")
def scene():
    return simulate_seismic(80, 300, reflectors=8, snr=8, rng=7)


@pytest.mark.parametrize(("snr", "least"), [(np.inf, 0.99), (0, 0.97), (-5, 0.9)])
def test_reflectors_are_found_in_noise(snr, least):
    scene = simulate_seismic(snr=snr, rng=11)
    result = deconvolve(scene.data.values, dt=DT, wavelet=WAVELET)
    assert f1(result.reflectivity, scene.reflectivity) >= least
    if snr <= 0:
        assert float(result.noise.median()) == pytest.approx(scene.noise, rel=0.2)
        lasso = deconvolve(scene.data, wavelet=WAVELET, method="lasso")
        assert f1(lasso.reflectivity, scene.reflectivity) < least - 0.05


@pytest.mark.parametrize("wavelet", [None, WAVELET])
@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize("traces", [12, 200])
def test_noise_alone_gives_almost_nothing(wavelet, coloured, traces):
    noise = np.random.default_rng(5).standard_normal((traces, 500))
    result = deconvolve(record(noise, 0) if coloured else noise, DT, wavelet)
    assert np.count_nonzero(result.reflectivity) <= 5e-4 * noise.size


def test_a_fault_stays_sharp():
    truth = np.zeros((80, 120))
    truth[:40, 50], truth[40:, 58] = 1, 1
    result = deconvolve(record(truth, 0.12), DT, WAVELET)
    np.testing.assert_array_equal(np.abs(result.reflectivity) > 0.3, truth > 0)
    assert event_table(result).query("spikes > 5").first_trace.tolist() == [0, 40]


@pytest.mark.parametrize("sign", [1, -1])
def test_crossing_events_both_survive(sign):
    truth, trace = np.zeros((100, 160)), np.arange(100)
    truth[trace, 40 + trace * 4 // 5] += 1
    truth[trace, 120 - trace * 4 // 5] += 0.7 * sign
    result = deconvolve(record(truth, 0.08), DT, WAVELET)
    assert f1(result.reflectivity, truth) > 0.96
    table = event_table(result).query("spikes > 90")
    assert sorted(table.dip_s_per_trace) == pytest.approx([-0.8 * DT, 0.8 * DT], rel=0.05)


def test_max_dip_decides_whether_a_steep_event_is_one():
    truth = np.zeros((40, 300))
    truth[np.arange(40), 20 + 6 * np.arange(40)] = 1
    data = record(truth, 0.1)
    assert int(deconvolve(data, DT, WAVELET, max_dip=7 * DT).event.max()) == 1
    assert int(deconvolve(data, DT, WAVELET, max_dip=2 * DT).event.max()) > 20


def test_dead_traces_mutes_decay_and_a_noisy_trace(scene):
    decay = np.exp(-np.arange(300) / 70)
    data, truth = scene.data.values.copy(), scene.reflectivity.values.copy()
    data[60] += 3 * np.random.default_rng(0).standard_normal(300)
    data *= decay
    muted = np.arange(300) < 60 - np.arange(80)[:, None]
    muted[[10, 11, 12]] = True
    data[muted], truth[muted] = 0, 0
    result = deconvolve(data, DT, WAVELET)
    assert result.dead_traces == 3 and not result.reflectivity.values[muted].any()
    assert f1(result.reflectivity / decay, truth) > 0.97
    assert set(result.event.values[9, 100:]) == set(result.event.values[13, 100:])


@pytest.mark.parametrize("wavelet", [None, "ricker"])
def test_the_wavelet_is_estimated(scene, wavelet):
    result = deconvolve(scene.data, wavelet=wavelet)
    assert np.correlate(result.wavelet, WAVELET, "full").max() > 0.97
    assert f1(result.reflectivity, scene.reflectivity) > 0.95


@pytest.mark.parametrize("angle", [-50, 0, 35])
def test_constant_phase_is_estimated(scene, angle):
    rotated = (hilbert(np.pad(WAVELET, 20)) * np.exp(1j * np.radians(angle))).real
    result = deconvolve(record(scene.reflectivity.values, 0.03, rotated), DT, phase="auto")
    assert result.phase == pytest.approx(angle, abs=10)
    assert f1(result.reflectivity, scene.reflectivity) > 0.95


def test_two_wavelets_separate_their_events():
    slow, fast = np.zeros((2, 50, 200))
    slow[:, 60], fast[np.arange(50), 110 + np.arange(50)] = 1, -1
    data = record(slow, 0.05, ricker(12, DT)) + record(fast, 0, ricker(40, DT))
    result = deconvolve(data, DT, ["ricker:12", "ricker:40"])
    assert f1(result.component[0], slow) > 0.98 and f1(result.component[1], fast) > 0.98
    assert len(plot(result).axes) >= 5


def test_a_causal_wavelet_with_its_own_time_axis(scene):
    fine = ricker(25, 0.001)
    causal = xr.DataArray(fine * 2, {"t": ("t", np.arange(len(fine)), {"units": "ms"})})
    result = deconvolve(scene.data, wavelet=causal)
    np.testing.assert_allclose(result.wavelet.sel(lag=slice(-1e-9, None))[:31], WAVELET, atol=1e-3)
    assert f1(np.roll(result.reflectivity, 15, axis=1), scene.reflectivity) > 0.97


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaling_changes_nothing_else(scene, scale):
    plain, scaled = deconvolve(scene.data), deconvolve(scene.data * scale)
    np.testing.assert_array_equal(scaled.event, plain.event)
    np.testing.assert_allclose(scaled.reflectivity / scale, plain.reflectivity, atol=1e-5)


def test_types_and_layouts(scene):
    single = np.asfortranarray(scene.data.values.astype(np.float32))
    single.flags.writeable = False
    result = deconvolve(single, DT)
    assert {result[name].dtype for name in ("reflectivity", "fit", "wavelet")} == {np.dtype(np.float32)}
    np.testing.assert_array_equal(deconvolve(scene.data.T.astype(np.float32)).event, result.event)
    assert f1(deconvolve((single * 1000).astype(np.int16), DT).reflectivity / 1000, scene.reflectivity) > 0.95
    turned = deconvolve(single * np.complex64(1j), DT, WAVELET).reflectivity
    assert turned.dtype == np.complex64 and f1(turned.imag, scene.reflectivity) > 0.9


def test_one_trace_and_unrelated_traces():
    rng = np.random.default_rng(0)
    truth = np.zeros((20, 400))
    for row in truth:
        row[rng.choice(np.arange(20, 380, 12), 5, replace=False)] = rng.choice([-1, 0.6], 5)
    data = record(truth, 0.02)
    np.testing.assert_allclose(deconvolve(data[0], DT, WAVELET).reflectivity, truth[0], atol=0.08)
    assert f1(deconvolve(data, DT, WAVELET).reflectivity, truth) > 0.97


def test_events_stay_within_the_lines_of_a_cube():
    truth = np.zeros((30, 80))
    truth[:, 40] = 1
    result = deconvolve(record(truth, 0.05).reshape(3, 10, 80), DT, WAVELET)
    np.testing.assert_array_equal(result.event[:, :, 40], np.repeat([[1], [2], [3]], 10, axis=1))


def test_all_zero_data_is_an_empty_result():
    result = deconvolve(np.zeros((10, 50)), DT)
    assert not result.reflectivity.any() and event_table(result).empty and result.dead_traces == 10
    assert plot(result).axes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass dt"),
        ({"dt": -1}, "dt is -1"),
        ({"dt": DT, "wavelet": "gauss"}, "wavelet is 'gauss'"),
        ({"dt": DT, "wavelet": np.zeros(5)}, "zero everywhere"),
        ({"dt": 4, "wavelet": "ricker:25"}, "correct dt"),
        ({"dt": DT, "max_dip": 8}, "in seconds"),
        ({"dt": DT, "phase": "left"}, "phase"),
    ],
)
def test_bad_arguments_are_named(scene, options, message):
    with pytest.raises(InputError, match=message):
        deconvolve(scene.data.values, **options)


def test_command_writes_every_output(cli, tmp_path):
    name = "l\u00ednea [red]$x^$.SGY"
    cli("simulate", "seismic", "-o", name)
    out = cli("seismic", name, "-o", "a.nc", "--plot", "a.png", "--events", "a.csv").out
    result = open_result("a.nc")
    assert name in out and f"{np.count_nonzero(result.reflectivity)} spikes" in out
    assert f1(result.reflectivity, simulate_seismic(rng=0).reflectivity) > 0.98
    assert pd.read_csv("a.csv").spikes.sum() == np.count_nonzero(result.event)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    cli("seismic", name, "-o", "a.sgy")
    np.testing.assert_allclose(read_section("a.sgy"), result.reflectivity)


def test_command_refuses_bad_files_and_outputs(cli, refused, tmp_path):
    cli("simulate", "seismic", "-o", "good.sgy")
    (tmp_path / "cut.sgy").write_bytes((tmp_path / "good.sgy").read_bytes()[:-100])
    (tmp_path / "empty.sgy").touch()
    (tmp_path / "text.sgy").write_text("not seismic\n" * 999)
    np.save("nan.npy", np.full((4, 9), np.nan))
    np.save("fine.npy", np.eye(9)[3:6])
    outputs = "-o", "out.nc", "--plot", "out.png"
    assert "truncated" in refused("seismic", "cut.sgy", *outputs)
    assert "empty.sgy: the file is empty" in refused("seismic", "empty.sgy", *outputs)
    assert "not a whole SEG-Y" in refused("seismic", "text.sgy", *outputs)
    assert "no such file" in refused("seismic", "absent.sgy", *outputs)
    assert "non-finite" in refused("seismic", "nan.npy", "--dt", "4ms", *outputs)
    assert "--dt" in refused("seismic", "fine.npy", *outputs)
    assert "never overwritten" in refused("seismic", "good.sgy", "-o", "./good.sgy")
    assert "does not exist" in refused("seismic", "good.sgy", "-o", "out.nc", "--plot", "no/out.png")
    assert "end it in" in refused("seismic", "good.sgy", "-o", "out.xyz")
    assert "out.sgy: 9 samples" in refused(
        "seismic", "fine.npy", "--dt", "1ns", "-o", "out.sgy", "--plot", "p.png"
    )


@pytest.mark.realdata
def test_the_alaska_line(shared):
    data = read_section(shared / "seismic/31_81_PR.sgy")
    result = deconvolve(data)
    spikes = result.reflectivity.values != 0
    assert np.linalg.norm(data - result.fit) <= 0.453 * np.linalg.norm(data)
    assert spikes.mean() <= 0.12
    assert (spikes[:-1] & ~maximum_filter1d(spikes, 3, axis=1)[1:]).sum() < 0.09 * spikes[:-1].sum()
