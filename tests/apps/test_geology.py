"""Deconvolution of real geology: changing wavelets, thin beds, impedance, horizons, wells and odd headers."""

import os

import numpy as np
import pandas as pd
import pytest
import segyio
import xarray as xr
from scipy import fft, signal

from sparsense.apps.deconvolution import (
    deconvolve,
    event_table,
    horizon_table,
    pieces,
    plot,
    summary,
    tie_well,
)
from sparsense.datasets import (
    InputError,
    open_result,
    read_section,
    read_well,
    ricker,
    simulate_strata,
    write_segy,
)
from sparsense.recovery.echoes import horizons

pytestmark = pytest.mark.filterwarnings("ignore::sparsense.operators.InputWarning")
DT, TRACE = 0.004, np.arange(40)


def echoes(times, amplitudes, samples, wavelet, noise=0.01):
    """Reflectors at `times` (reflector, trace) between the samples."""
    size = 4 * samples
    spectrum = fft.rfft(np.roll(np.pad(wavelet, (0, size - len(wavelet))), -(len(wavelet) // 2)))
    spikes = np.tensordot(amplitudes, np.exp(-2j * np.pi * np.multiply.outer(times, fft.rfftfreq(size))), 1)
    data = fft.irfft(spikes * spectrum)[:, :samples]
    return data + noise * np.random.default_rng(0).standard_normal(data.shape)


def layers(wavelet, noise=0.01):
    times = np.array([40 + 45 * k + 2 * np.sin(TRACE / 11 + k) for k in range(7)])
    return echoes(times, [1, 0.7, -0.8, -1, 0.6, 0.9, -0.7], 360, wavelet, noise), times


def likeness(one, other, top=75):
    low = signal.butter(4, [5, top], "band", fs=1 / DT, output="sos")
    return np.corrcoef(*(signal.sosfiltfilt(low, np.asarray(x))[:, 30:-30].ravel() for x in (one, other)))[
        0, 1
    ]


@pytest.mark.parametrize(
    ("kind", "snr", "dip"), [("log", 20, 0.03), ("log", 3, 0.3), ("blocky", 5, 0.1), ("sparse", 10, 0.1)]
)
def test_broadband_beats_both_the_data_and_the_spikes(kind, snr, dip):
    scene = simulate_strata(48, 400, kind=kind, snr=snr, dip=dip, faults=1, rng=1)
    result = deconvolve(scene.data)
    data, spikes, ours = (
        likeness(x, scene.reflectivity) for x in (scene.data, result.reflectivity, result.broadband)
    )
    assert ours > max(data + 0.1, spikes - 0.01)
    assert likeness(result.impedance, 2 * scene.reflectivity.cumsum("time") - scene.reflectivity, 45) > 0.85


def test_the_wavelet_follows_attenuation_and_leaves_noise_out():
    scene = simulate_strata(48, 800, kind="blocky", q=40, snr=30, frequency=35, rng=0)
    hiss = signal.sosfilt(
        signal.butter(4, [85, 100], "band", fs=250, output="sos"),
        np.random.default_rng(0).standard_normal((48, 800)),
    )
    result = deconvolve(scene.data + 2 * float(scene.data.std()) * hiss)
    f = fft.rfftfreq(500, DT)
    for time in (0.4, 2.8):
        found = np.abs(fft.rfft(result.local_wavelet.sel(wavelet_time=time, method="nearest").values, 500))
        true = f**2 * np.exp(-((f / 35) ** 2) - np.pi * f * time / 40)
        assert np.corrcoef(found, true)[0, 1] > 0.95 and found[f > 85].max() < 0.15 * found.max()


def test_the_water_above_a_sharp_sea_floor_stays_empty():
    deep = np.r_[np.zeros(130), 0.2 * np.random.default_rng(2).laplace(size=470)]
    data = echoes([60 + TRACE / 9], [3], 600, ricker(34, DT), 0.005) + np.convolve(
        deep, ricker(16, DT), "same"
    )
    spikes = deconvolve(data, DT).reflectivity.values
    assert not (np.abs(spikes) > 0.15)[np.arange(600) < 58 + TRACE[:, None] / 9].any()


def test_a_turned_phase_is_adopted_or_doubted():
    data, _ = layers((signal.hilbert(np.pad(ricker(25, DT), 20)) * np.exp(1.2j)).real)
    result = deconvolve(data, DT)
    assert result.phase == pytest.approx(69, abs=8) and result.verdict == "ok"
    assert (event_table(result).spikes > 20).sum() == 7
    for options in ({"phase": "zero"}, {"wavelet": "ricker:25"}):
        assert "--phase 6" in deconvolve(data, DT, **options).concerns.replace("phase 7", "phase 6")


def likeness_at_best_shift(one, other):
    spectra = [fft.rfft(np.asarray(x)[:, 30:-30], 1024)[:, 20:300] for x in (one, other)]
    lags = 4096 * fft.irfft(np.sum(spectra[0] * spectra[1].conj(), axis=0), 8192)
    return np.abs(lags).max() / np.prod([np.linalg.norm(x) for x in spectra])


@pytest.mark.parametrize(("kind", "q"), [("sparse", 40), ("blocky", 80)])
def test_the_dispersion_of_an_attenuated_causal_pulse_is_found(kind, q):
    scene = simulate_strata(32, 600, kind=kind, phase="minimum", q=q, rng=2)
    found, plain = deconvolve(scene.data), deconvolve(scene.data, phase="zero")
    ours, zero = (likeness_at_best_shift(x.broadband, scene.reflectivity) for x in (found, plain))
    assert "dispersed" in found.wavelet_source and "dispersed" in found.assumptions
    assert ours > max(0.8, zero + 0.05)


@pytest.mark.parametrize("seed", range(4))
def test_dense_reflectivity_lends_the_wavelet_no_phase_and_no_lobes(seed):
    result = deconvolve(simulate_strata(24, 350, kind="log", snr=15, rng=seed).data)
    assert result.phase == 0 and result.wavelet_source == "statistical"
    np.testing.assert_allclose(result.wavelet, result.wavelet[::-1], atol=0.01)


def test_broadband_is_spiky_where_sparse_reflectors_lie_in_strong_noise():
    scene = simulate_strata(48, 500, kind="sparse", snr=1, q=50, dip=0.3, frequency=20, rng=0)
    assert likeness(deconvolve(scene.data).broadband, scene.reflectivity, 55) > 0.9


def test_an_echo_cut_off_by_the_end_adds_no_high_frequencies_to_the_wavelet():
    data = echoes(np.add.outer([50, 120, 210, 299], 0 * TRACE), [0.5, -0.5, 0.5, 1], 300, ricker(20, DT))
    spectra = np.abs(fft.rfft(deconvolve(data, DT).local_wavelet.values, 250))
    assert spectra[:, 80:].max() < 0.02 * spectra.max()


def test_a_minimum_phase_pulse_puts_spikes_at_its_onset():
    pulse = signal.lfilter(*signal.butter(3, [10, 50], "band", fs=250), np.eye(1, 50)[0])
    data, times = layers(np.r_[np.zeros(49), pulse / np.linalg.norm(pulse)])
    picks = horizon_table(deconvolve(data, DT, phase="minimum")).query("abs(amplitude) > 0.3")
    assert len(picks) == times.size and np.abs(picks.time_s / DT - times.T.ravel()).max() < 1.2


@pytest.mark.parametrize(("apart", "second"), [(3, 1), (2.6, 0.7), (3.4, 1)])
def test_thin_beds_are_resolved_in_little_noise(apart, second):
    times = 60 + np.array([[0], [apart]]) + TRACE / 50
    picks = horizon_table(
        deconvolve(echoes(times, [1, second], 130, ricker(25, DT), 0.003), DT, ricker(25, DT))
    )
    assert len(picks) == 80 and np.abs(picks.time_s / DT - times.T.ravel()).max() < 0.3
    np.testing.assert_allclose(picks.amplitude, [1, second] * 40, atol=0.15)


def test_a_dipping_reflector_keeps_its_amplitude_and_its_dip_is_measured():
    times = 20 + 0.13 * TRACE
    picks = horizon_table(deconvolve(echoes([times], [1], 80, ricker(40, DT)), DT, ricker(40, DT)))
    assert (
        len(picks) == 40 and np.ptp(picks.amplitude) < 0.1 and np.abs(picks.time_s / DT - times).max() < 0.06
    )
    steep = deconvolve(echoes([20 + 4.3 * TRACE], [1], 220, ricker(25, DT), 0.05), DT, ricker(25, DT))
    assert steep.max_dip == 5 * DT and steep.event.max() == 1


def test_horizons_cross_gaps_and_stop_at_small_faults():
    times = np.array([40 + 0.3 * TRACE, 90 + 2.6 * (TRACE >= 20)])
    data = echoes(times, [1, -1], 130, ricker(25, DT))
    data[15:25, :70] = 0.01 * np.random.default_rng(1).standard_normal((10, 70))
    result = deconvolve(data, DT, ricker(25, DT))
    assert horizon_table(result).groupby("horizon").size().tolist() == [30, 20, 20]


def test_a_horizon_stops_where_a_fault_puts_a_like_reflector_beside_it():
    left, right = np.array([30, 65, 100, 120, 170, 215]), np.array([50, 85, 120, 140, 190, 235])
    times = np.where(TRACE < 20, left[:, None], right[:, None]) + 0.1 * TRACE
    data = echoes(times, [1, -0.8, 0.6, 0.9, -1, 0.7], 270, ricker(25, DT), 0.02)
    picks = horizon_table(deconvolve(data, DT, ricker(25, DT)))
    assert picks.groupby("horizon").size().tolist() == [20] * 12


def test_a_horizon_crosses_the_dead_lines_of_a_cube():
    cube = np.array([echoes([30 + 0.1 * TRACE + 0.4 * line], [1], 70, ricker(25, DT)) for line in range(8)])
    cube[3:5] = 0
    assert horizon_table(deconvolve(cube, DT, ricker(25, DT))).horizon.tolist() == [1] * 240


def test_a_horizon_runs_through_the_pieces_of_a_long_line(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 1)
    monkeypatch.setattr(horizons, "BATCH", 0)
    data = echoes([30 + 5 * np.sin(np.arange(600) / 40)], [1], 60, ricker(25, DT))
    assert horizon_table(deconvolve(data, DT, ricker(25, DT))).horizon.tolist() == [1] * 600


@pytest.mark.parametrize("batch", [0, 1000])
def test_each_fault_block_of_a_cube_is_one_horizon(cli, monkeypatch, batch):
    monkeypatch.setattr(horizons, "BATCH", batch)
    scene = simulate_strata(40, 150, lines=10, kind="sparse", snr=10, dip=0.08, faults=1, rng=4)
    east = xr.DataArray(500_000.25 + 12.5 * np.arange(40), dims="xline")
    cube = scene.data.rename(line="iline", trace="xline").assign_coords(
        iline=70 + np.arange(10), xline=300 + 2 * TRACE, cdp_x=east, cdp_y=6e6
    )
    write_segy(cube.astype(np.float32), "cube.sgy")
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 1)
    out = cli(
        "seismic", "cube.sgy", "--horizons", "h.csv", "--events", "e.csv", "-o", "a.nc", "--plot", "a.png"
    ).out
    picks, result = pd.read_csv("h.csv"), open_result("a.nc")
    assert (
        "pieces" in out
        and "event" in pd.read_csv("e.csv")
        and list(picks) == ["horizon", "trace", "inline", "crossline", "x", "y", "time_s", "amplitude"]
    )
    np.testing.assert_allclose(picks, horizon_table(result), rtol=1e-6)
    np.testing.assert_allclose(picks.x, 500_000.25 + 12.5 * (picks.crossline - 300) / 2)
    times, blocks = (scene[name].values.reshape(400, -1) for name in ("time_of", "block"))
    inside = (times.min(axis=0) > 0.05) & (times.max(axis=0) < 0.55) & (abs(scene.coefficient.values) > 0.4)
    assert inside.sum() >= 2 and picks.inline.min() == 70 and len(plot(result).axes) > 12
    for time, block in zip(times.T[inside], blocks.T[inside], strict=True):
        near = picks[abs(picks.time_s - time[picks.trace]) < 0.5 * DT]
        counts = pd.crosstab(near.horizon, block[near.trace])
        assert (counts.max() >= 0.9 * np.bincount(block)).all() and counts.idxmax().is_unique


def test_a_streamed_result_is_small(cli, monkeypatch):
    write_segy(simulate_strata(600, 400, rng=0).data.astype(np.float32), "in.sgy")
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 1)
    cli("seismic", "in.sgy", "-o", "out.nc")
    assert os.path.getsize("out.nc") < 3 * os.path.getsize("in.sgy")
    result = open_result("out.nc")
    np.testing.assert_allclose(result.fit + result.residual, read_section("in.sgy"), atol=1e-5)


@pytest.mark.parametrize("streamed", [False, True])
def test_changing_delays_a_window_and_the_impedance_as_segy(cli, monkeypatch, streamed):
    delay = np.where(np.arange(300) < 150, 1000, 1100)
    data = echoes([(1400 - delay) / 4], [1], 150, ricker(25, DT)).astype(np.float32)
    write_segy(xr.DataArray(data, {"time": DT * np.arange(150)}, ("trace", "time")), "in.sgy")
    with segyio.open("in.sgy", "r+", ignore_geometry=True) as file:
        for header, value in zip(file.header, delay, strict=True):
            header[segyio.TraceField.DelayRecordingTime] = value
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 1 if streamed else 1 << 20)
    cli(
        "seismic",
        "in.sgy",
        "--window",
        "1.05s:1.6s",
        "--events",
        "e.csv",
        "-o",
        "z.sgy",
        "--traces",
        "impedance",
    )
    assert pd.read_csv("e.csv").query("spikes > 5").mean_time_s.round(4).tolist() == [1.4]
    np.testing.assert_array_equal(
        np.gradient(read_section("z.sgy").values, axis=1).argmax(axis=1), (1400 - delay) / 4
    )
    write_segy(deconvolve(read_section("in.sgy")).reflectivity, "r.sgy", like="in.sgy")
    np.testing.assert_array_equal(read_section("r.sgy").argmax("time"), (1400 - delay) / 4)


def test_depth_is_in_metres(cli, refused):
    np.save("a.npy", layers(ricker(25, DT))[0])
    out = cli(
        "seismic",
        "a.npy",
        "--dt",
        "5m",
        "--window",
        "100:500",
        "--horizons",
        "h.csv",
        "-o",
        "a.sgy",
        "--plot",
        "a.png",
    ).out
    assert "at 5 m, from 100 m of depth" in out and pd.read_csv("h.csv").depth_m[0] == pytest.approx(
        200, abs=1
    )
    assert read_section("a.sgy").time.units == "m" and float(read_section("a.sgy").time[1]) == 105
    assert "run from 0 to 1795 m" in refused("seismic", "a.npy", "--dt", "5m", "--window", "2km:3km")


def test_the_check_and_its_concerns():
    data, _ = layers(ricker(25, DT))
    assert "agree to 0.9" in deconvolve(data, DT).check
    assert "envelope" in deconvolve(np.abs(signal.hilbert(data)), DT).concerns
    assert "is left in the residual" in deconvolve(data, DT, min_amplitude=1.2).concerns
    assert "hold noise" in deconvolve(np.random.default_rng(0).standard_normal(data.shape), DT).concerns
    data[:3, :9] = 1e30
    marked = deconvolve(data, DT)
    assert "27 sample(s) in 3 trace(s)" in marked.concerns and (event_table(marked).spikes == 40).sum() == 7


def las(path, feet=False):
    """A log from 500 to 1500 m at 2500 m/s, which is 0.8 s; and its reflectivity at 4 ms."""
    density = 2.2 * np.exp(0.05 * np.random.default_rng(3).standard_normal(200))
    depth, unit = 500.25 + np.arange(2000) / 2, 0.3048 if feet else 1
    rows = "\n".join(
        f"{z / unit:.3f} {400 * unit:.4f} {rho:.4f}" for z, rho in zip(depth, density.repeat(10), strict=True)
    )
    length = "F" if feet else "M"
    path.write_text(
        "~V\nVERS. 2.0 :\nWRAP. NO :\n~W\nNULL. -999.25 :\n~C\n"
        f"DEPT.{length} :\nDT.US/{length} :\nRHOB.G/C3 :\n~A\n{rows}\n1500.5 -999.25 2\n"
    )
    return np.r_[0, np.diff(np.log(density)) / 2]


@pytest.mark.parametrize("feet", [False, True])
def test_a_well_ties_at_its_time_and_shows_the_phase(cli, refused, tmp_path, feet):
    pytest.importorskip("lasio")
    reflectivity, wavelet = (
        las(tmp_path / "w.las", feet),
        (signal.hilbert(np.pad(ricker(25, DT), 10)) * np.exp(0.7j)).real,
    )
    np.save("a.npy", echoes(np.add.outer(75 + np.arange(200), 0 * TRACE), reflectivity, 400, wavelet, 0.005))
    out = cli(
        "seismic",
        "a.npy",
        "--dt",
        "4ms",
        "--well",
        "w.las",
        "--well-trace",
        7,
        "-o",
        "a.nc",
        "--plot",
        "a.png",
    ).out
    result = open_result("a.nc")
    assert (
        result.tie_correlation > 0.9
        and result.tie_shift == pytest.approx(0.3, abs=0.004)
        and "well tie" in out
    )
    assert result.tie_phase + result.phase == pytest.approx(40, abs=15)
    assert np.correlate(result.tie_wavelet, wavelet, "full").max() > 0.95 * np.linalg.norm(wavelet)
    other = tie_well(deconvolve(simulate_strata(20, 400, rng=0).data), read_well("w.las"), 3)
    assert "chance gives" in other.concerns and "well tie" in summary(other)
    assert "0 to 39" in refused("seismic", "a.npy", "--dt", "4ms", "--well", "w.las", "--well-trace", 40)
    (tmp_path / "w.las").write_text((tmp_path / "w.las").read_text().replace("DT.", "GR."))
    with pytest.raises(InputError, match="no sonic log among DEPT, GR"):
        read_well("w.las")


@pytest.mark.realdata
def test_real_logs_are_matched_better_than_by_the_data(shared):
    for well in ("F02-1", "F03-2"):
        scene = np.load(shared / f"seismic/field/f3_{well}_synthetic.npz")
        ours, data = (
            likeness(x, scene["true_reflectivity"])
            for x in (deconvolve(scene["data"], DT).broadband, scene["data"])
        )
        assert ours > max(0.8, data + 0.05)


@pytest.mark.realdata
@pytest.mark.parametrize("end", [2.5, 3, 4])
def test_a_window_of_real_dense_strata_keeps_the_zero_phase(shared, end):
    result = deconvolve(read_section(shared / "seismic/field/penobscot_xl1155.sgy"), window=(0, end))
    assert result.phase == 0 and result.wavelet_source == "statistical"


@pytest.mark.realdata
def test_one_number_in_every_header_is_no_map_position(shared):
    assert "x" not in read_section(shared / "seismic/31_81_PR.sgy").coords


@pytest.mark.realdata
def test_the_strongest_horizon_of_f3_spans_the_cube(shared):
    picks = horizon_table(deconvolve(read_section(shared / "seismic/f3.sgy")))
    inlines = picks[picks.horizon == picks.horizon.mode()[0]].inline
    assert inlines.min() == 111 and inlines.max() >= 131
