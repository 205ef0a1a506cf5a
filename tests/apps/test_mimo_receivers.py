"""Channels as real receivers give them: diffuse, with junk and uneven tones, array errors, ports and time."""

import numpy as np
import pytest
import scipy.io
import xarray as xr

from sparsense.apps.mimo import estimate_channel, plot, summary
from sparsense.apps.mimo.guards import innovations
from sparsense.datasets import InputError, dmrs_mask, open_result, read_pilots, simulate_mimo
from sparsense.recovery.wiener.solve import blind_wiener

pytestmark = pytest.mark.filterwarnings("ignore::sparsense.operators.InputWarning")
WIFI = 312.5e3


def nmse(estimate, truth):
    return 20 * np.log10(np.linalg.norm(np.asarray(estimate) - np.asarray(truth)) / np.linalg.norm(truth))


def lead(scene, pilots=None, **options):
    """Our result, and by how many dB it is ahead of linear interpolation on the tones that are not empty."""
    pilots, real = scene.pilots if pilots is None else pilots, ~scene.true_empty.values
    ours, plain = (
        estimate_channel(pilots, **options),
        estimate_channel(pilots.where(~scene.true_empty), method="linear"),
    )
    errors = [nmse(r.channel[..., real], scene.true_channel[..., real]) for r in (plain, ours)]
    return ours, errors[0] - errors[1]


def miscalibration(result, truth):
    return 10 * np.log10(float(result.error_variance.mean() / (abs(result.channel - truth) ** 2).mean()))


def three_paths(antennas, tones, noise=0.01):
    across = np.exp(1j * np.pi * np.outer(np.arange(antennas), [0.3, -0.5, 0.8])) * [1, 0.5j, -0.3]
    channel = across @ np.exp(-2j * np.pi * np.outer([62e-9, 130e-9, 260e-9], tones) * WIFI)
    return channel, channel + noise * np.random.default_rng(0).standard_normal((*channel.shape, 2)) @ [1, 1j]


def test_linear_interpolation_removes_the_mean_delay():
    channel = np.exp(-2j * np.pi * np.arange(65) * 0.1) * (1 + np.arange(65) / 64)
    result = estimate_channel(np.where(np.arange(65) % 4 == 0, channel, np.nan), method="linear")
    assert nmse(result.channel[0], channel) < -40 and result.verdict == "unchecked"
    assert "noise" not in summary(result) and plot(result).axes


@pytest.mark.parametrize(("antennas", "diffuse", "least"), [(1, 1, 4), (4, 0.3, 5), (32, 1, 5), (32, 0, 12)])
def test_diffuse_channels_with_holes_and_their_error_variance(antennas, diffuse, least):
    scene = simulate_mimo(
        antennas,
        600,
        pilot_step=2,
        delay_spread=0.12,
        diffuse=diffuse,
        snr=25,
        roll_off=4,
        guard=0,
        holes=0.1,
        rng=1,
    )
    result, gain = lead(scene)
    assert gain > least and result.verdict == "ok" and abs(miscalibration(result, scene.true_channel)) < 2
    assert float(result.noise_variance) == pytest.approx(scene.noise_variance, rel=0.25)


def test_the_check_is_the_error_that_unused_pilots_show():
    scene = simulate_mimo(8, 512, pilot_step=1, delay_spread=0.03, diffuse=0.5, snr=20, rng=0)
    result = estimate_channel(scene.pilots, every=2)
    stated = float(result.check.split(" to ")[1].split()[0])
    assert stated == pytest.approx(10 * np.log10(float(result.held_out_error)), abs=0.5)
    assert result.held_out_error < result.held_out_error_linear


@pytest.mark.parametrize("junk", [0, 30])
@pytest.mark.parametrize("antennas", [1, 8])
def test_junk_is_set_aside_and_not_scored(antennas, junk):
    scene = simulate_mimo(antennas, 128, pilot_step=1, delay_spread=0.05, snr=30, guard=6, junk=junk, rng=2)
    result, gain = lead(scene)
    np.testing.assert_array_equal(result.set_aside, scene.true_empty)
    assert gain > 6 and result.verdict == "ok" and "-64 to -59, 0, 58 to 63" in result.notes
    assert estimate_channel(scene.pilots, every=2).held_out_error < 10**-2.6
    assert plot(result, pilots=scene.pilots).axes


def test_guards_as_strong_as_the_channel_are_found_on_one_antenna():
    options = {"pilot_step": 1, "clusters": 12, "delay_spread": 0.3, "snr": 12, "guard": 5, "junk": 6}
    scenes = [simulate_mimo(1, 82, **options, rng=seed) for seed in range(10)]
    exact = [(estimate_channel(scene.pilots).set_aside == scene.true_empty).all() for scene in scenes]
    assert sum(map(bool, exact)) >= 7


def test_an_empty_sub_band_is_not_counted_in_the_expected_error():
    channel, noisy = three_paths(1, np.arange(256), 0.03)
    result = estimate_channel(noisy - channel * (np.arange(256) >= 128), every=2)
    assert result.set_aside[128::2].all() and not result.set_aside[:126].any()
    assert float(summary(result)["error"].split()[0]) < -30


def test_guards_that_cannot_be_told_are_doubtful():
    options = {"pilot_step": 4, "delay_spread": 0.1, "snr": 2, "guard": 6, "junk": 3}
    results = [estimate_channel(simulate_mimo(1, 64, **options, rng=seed).pilots) for seed in range(10)]
    assert any("may hold junk" in result.concerns for result in results)


def test_the_densities_of_the_tones_add_up_to_the_gaussian_likelihood():
    tones, values = np.arange(40), three_paths(2, np.arange(40), 0.1)[1]
    fit, order = blind_wiener(tones, values, values != 0), np.random.default_rng(0).permutation(40)
    covariance = fit.covariance(tones[:, None] - tones) + fit.noise * np.eye(40)
    dense = (
        -2 * np.linalg.slogdet(covariance)[1] - np.vdot(values.T, np.linalg.solve(covariance, values.T)).real
    )
    assert innovations(tones[order], values[:, order], values != 0, fit).sum() == pytest.approx(dense)


@pytest.mark.parametrize(("diffuse", "clusters", "snr"), [(0, 3, 5), (0.4, 16, 1)])
def test_error_variance_of_paths_alone_and_over_faint_scattering(diffuse, clusters, snr):
    options = {"clusters": clusters, "rays": 2, "delay_spread": 0.1 + diffuse / 2, "diffuse": diffuse}
    scene = simulate_mimo(40, 1500, pilot_step=2, snr=snr, **options, rng=0)
    assert abs(miscalibration(estimate_channel(scene.pilots), scene.true_channel)) < 2


def test_a_deep_fade_is_no_junk():
    tones = np.arange(200)
    channel = 1 + np.exp(-2j * np.pi * tones / 130)
    result = estimate_channel(channel + 0.05 * np.random.default_rng(0).standard_normal((200, 2)) @ [1, 1j])
    assert not result.set_aside.any() and not result.notes


@pytest.mark.parametrize(("every", "degrees"), [(1, 180), (4, 90), (2, -30)])
def test_a_phase_step_is_fitted(every, degrees):
    tones = np.arange(-122, 123)
    channel, noisy = (x * np.exp(1j * np.radians(degrees) * (tones < -64)) for x in three_paths(2, tones))
    result = estimate_channel(noisy, every=every, subcarrier_spacing=WIFI)
    assert nmse(result.channel, channel) < -43 and "at tone -64" in result.notes
    np.testing.assert_allclose(result.delay[:3], [62e-9, 130e-9, 260e-9], atol=1e-9)


UNEVEN = np.r_[-28:-1:2, -1, 1:28:2, 28]
TONES = {
    "an option": (UNEVEN, {}, {"subcarriers": UNEVEN, "subcarrier_spacing": WIFI}),
    "text": (UNEVEN, {}, {"subcarriers": "-28:-2:2,-1,1:27:2,28", "subcarrier_spacing": WIFI}),
    "indices, falling": (UNEVEN[::-1], {"subcarrier": UNEVEN[::-1]}, {"subcarrier_spacing": WIFI}),
    "bins of an FFT": (UNEVEN, {"subcarrier": UNEVEN % 64}, {"subcarrier_spacing": WIFI}),
    "Hz": (UNEVEN, {"subcarrier": 5.18e9 + UNEVEN * WIFI}, {}),
    "MHz": (UNEVEN, {"frequency": ("subcarrier", 5180 + UNEVEN * 0.3125, {"units": "MHz"})}, {}),
    "fft": (np.fft.fftfreq(63, 1 / 63), {}, {"subcarriers": "fft", "subcarrier_spacing": WIFI}),
    "FFT order, untold": (np.fft.fftfreq(64, 1 / 64), {}, {"subcarrier_spacing": WIFI}),
}


@pytest.mark.parametrize(("tones", "coords", "options"), TONES.values(), ids=TONES)
def test_tones_as_saved(tones, coords, options):
    channel, noisy = three_paths(3, tones)
    pilots = xr.DataArray(noisy, coords, ("antenna", "subcarrier"))
    result = estimate_channel(pilots, **options)
    np.testing.assert_allclose(result.delay[:3], [62e-9, 130e-9, 260e-9], atol=2e-9)
    np.testing.assert_allclose(result.frequency, tones * WIFI)
    assert nmse(result.channel, channel) < -42 and result.verdict == "ok" and plot(result, pilots=pilots).axes


def test_tones_from_a_file_and_bad_ones(cli, refused):
    scipy.io.savemat("a.mat", {"csi": three_paths(3, UNEVEN)[1], "freq_MHz": 2437 + UNEVEN * 0.3125})
    cli("mimo", "a.mat", "-o", "a.nc")
    assert float(open_result("a.nc").delay[0]) == pytest.approx(62e-9, abs=1e-9)
    assert "30 different" in refused("mimo", "a.mat", "--subcarriers", "1:29")
    assert "-28:-1,1:28" in refused("mimo", "a.mat", "--subcarriers", "all")
    assert "above the limit" in refused("mimo", "a.mat", "--subcarriers", "1:29,99999999")
    labelled = xr.DataArray(three_paths(1, range(8))[1][0], {"subcarrier": list("abcdefgh")})
    assert "evenly spaced" in estimate_channel(labelled).concerns


def test_what_cannot_be_trusted_is_doubtful():
    noisy = three_paths(4, np.arange(64))[1]
    assert "magnitudes" in estimate_channel(abs(noisy)).concerns
    assert (
        "less than half"
        in estimate_channel(
            np.random.default_rng(0).permuted(noisy, axis=1) * np.exp(1j * np.arange(64) ** 2)
        ).concerns
    )
    late = np.where(np.arange(64) % 4 == 0, noisy * np.exp(-2j * np.pi * np.arange(64) * 0.12), np.nan)
    assert (
        "--min-delay" in estimate_channel(late).concerns
        and estimate_channel(late, min_delay=0).verdict == "ok"
    )


@pytest.mark.parametrize("shape", [16, (4, 4)])
def test_antenna_errors_are_learned(shape):
    exact, scene = (
        simulate_mimo(shape, 128, pilot_step=2, clusters=4, rays=1, snr=30, array_error=e, rng=2)
        for e in (0, 8)
    )
    result = estimate_channel(scene.pilots)
    errors = (scene.true_channel / exact.true_channel).values[:, 0]
    assert np.std(np.log(result.antenna_gain.values / errors)) < 0.4 * np.std(np.log(errors))
    assert float(result.angle[0]) == pytest.approx(float(scene.true_angle[0]), abs=2) and "array" in summary(
        result
    )
    assert (
        nmse(result.channel, scene.true_channel) < -40
        and estimate_channel(exact.pilots).antenna_gain.isnull().all()
    )


def test_ports_share_their_paths_on_different_combs():
    scene = simulate_mimo(8, 144, pilot_step=1, delay_spread=0.2, rays=1, snr=0, ports=2, rng=0)
    pilots = scene.pilots.where(xr.concat([dmrs_mask(12, cdm_group=group)[2] for group in (0, 1)], "port"))
    together, alone = estimate_channel(pilots), estimate_channel(pilots.rename(port="user"))
    assert nmse(together.channel, scene.true_channel) < nmse(alone.channel, scene.true_channel) - 1
    np.testing.assert_array_equal(together.delay[0], together.delay[1])


@pytest.mark.parametrize("turns", [False, True])
def test_a_dual_polarised_panel_in_either_order(turns):
    scene = simulate_mimo((2, 4), 128, pilot_step=2, clusters=3, rays=1, snr=30, ports=2, rng=1)
    pilots, truth = (
        (x.values.swapaxes(0, 1) if turns else x.values).reshape(16, 128)
        for x in (scene.pilots, scene.true_channel)
    )
    result = estimate_channel(pilots, array_shape=(2, 4), polarizations=2, every=1)
    assert (
        nmse(result.channel, truth) < -45
        and result.gain.dims == ("polarization", "path")
        and plot(result, pilots=pilots).axes
    )
    np.testing.assert_allclose(np.sort(result.angle[:3]), np.sort(scene.true_angle), atol=0.3)
    with pytest.raises(InputError, match="--polarizations 2"):
        estimate_channel(pilots, array_shape=(2, 4))


@pytest.mark.parametrize("name", ["symbol", "port"])
def test_unrelated_members_are_estimated_as_before(name):
    pilots = xr.concat([simulate_mimo(4, 128, pilot_step=2, rng=i).pilots for i in range(3)], name)
    result, each = estimate_channel(pilots), estimate_channel(pilots.rename({name: "drop"}))
    for variable in ("channel", "delay", "noise_variance"):
        xr.testing.assert_allclose(result[variable], each[variable].rename(drop=name))


def test_dmrs_masks_follow_the_standard():
    assert np.flatnonzero(dmrs_mask(1, 1, cdm_group=1)[11]).tolist() == [1, 3, 5, 7, 9, 11]
    assert np.flatnonzero(dmrs_mask(1, 2, cdm_group=2, pilot_symbols=3)[3]).tolist() == [4, 5, 10, 11]
    assert np.flatnonzero(dmrs_mask(2).any("subcarrier")).tolist() == [2, 11]
    with pytest.raises(InputError, match="groups 0 to 1"):
        dmrs_mask(1, cdm_group=2)


@pytest.mark.parametrize(("kind", "diffuse"), [(1, 0), (1, 1), (2, 0.3)])
def test_a_moving_slot_is_well_ahead_of_linear_interpolation(kind, diffuse):
    scene = simulate_mimo(
        8, 288, pilot_step=1, delay_spread=0.06, diffuse=diffuse, symbols=14, doppler=400, rng=3
    )
    result, gain = lead(scene, scene.pilots.where(dmrs_mask(24, kind)))
    assert gain > 5 and result.verdict == "ok" and abs(miscalibration(result, scene.true_channel)) < 2.5


def test_doppler_shifts_and_the_next_slot(cli):
    scene = simulate_mimo(8, 144, pilot_step=2, clusters=3, rays=1, snr=20, symbols=28, doppler=400, rng=0)
    np.savez("slot.npz", pilots=scene.pilots.values[:14].transpose(1, 0, 2), scs=30e3)
    out = cli(
        "mimo", "slot.npz", "--axes", "rx,symbol,tone", "--predict", 14, "-o", "a.nc", "--plot", "a.png"
    ).out
    result = open_result("a.nc")
    np.testing.assert_allclose(result.doppler[0, :3], scene.true_doppler, atol=15)
    assert nmse(result.channel[14:], scene.true_channel[14:]) < -28 and "Hz on the strongest" in out
    assert result.error_variance[27].mean() > 3 * result.error_variance[6].mean()
    lazy = estimate_channel(scene.pilots[:14].chunk(symbol=1))
    np.testing.assert_allclose(lazy.channel, result.channel[:14], atol=1e-4)


def test_the_papers_estimator_is_exact_on_its_grid_in_time():
    shifts = np.array([1, -2]) / 72  # cycles for each symbol
    parts = np.exp(
        2j
        * np.pi
        * (
            np.arange(14)[:, None, None, None] * shifts
            + np.arange(8)[:, None, None] * np.array([2, -5]) / 16
            - np.arange(48)[:, None] * np.array([1, 4.5]) / 48
        )
    )
    channel = xr.DataArray(parts @ [1, 0.6j], dims=("symbol", "antenna", "subcarrier"))
    result = estimate_channel(channel.where(dmrs_mask(4)), method="hihtp", paths=2)
    assert nmse(result.channel, channel) < -100
    np.testing.assert_allclose(result.doppler[0], shifts)


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["feitcsi", "atheros"])
@pytest.mark.parametrize("every", [2, 4])
def test_measured_cards_are_not_behind_interpolation(shared, name, every):
    result = estimate_channel(read_pilots(shared / f"mimo/field/{name}_ht20.npz").pilots, every=every)
    assert result.held_out_error.mean() < 10**0.1 * result.held_out_error_linear.mean() < 0.01


@pytest.mark.realdata
def test_a_card_whose_delay_aliases_is_doubtful(shared):
    concerns = estimate_channel(read_pilots(shared / "mimo/field/feitcsi_ht20.npz").pilots, every=8).concerns
    assert "could as well be early" in concerns and "far from their estimate" in concerns


@pytest.mark.realdata
def test_the_check_holds_where_paths_take_most_degrees_of_freedom(shared):
    csi, tones = np.load(shared / "mimo/field/nexmon_pi_raw.npz")["csi"][0], np.arange(-128, 128)
    distance = np.minimum(abs(tones + 96), abs(tones + 32))
    used = (distance > 0) & (distance <= 26) & (tones % 2 == 0)
    assert estimate_channel(np.where(used, np.fft.fftshift(csi), np.nan)).verdict == "ok"


@pytest.mark.realdata
def test_a_nexmon_capture_as_saved(shared):
    csi = np.load(shared / "mimo/field/nexmon_pi_raw.npz")["csi"][:3]
    result, good = (
        estimate_channel(csi),
        np.concatenate([middle + np.r_[-26:0, 1:27] for middle in (-96, -32)]),
    )
    assert nmse(result.channel[..., good], csi[..., good]) < -24 and result.set_aside[..., :132].all()
