import numpy as np
import pytest
import scipy.io
import xarray as xr

from sparsense.apps.mimo import estimate_channel, estimate_user_channels, plot
from sparsense.datasets import InputError, make_pilots, open_result, read_pilots, simulate_mimo
from sparsense.datasets.simulators.noise import add_noise


def nmse(estimate, truth):
    return 20 * np.log10(np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth) + 1e-20)


def rays(delays, sines, gains, antennas=16, size=128):
    across = np.exp(1j * np.pi * np.outer(np.arange(antennas), sines))
    return across * gains @ np.exp(-2j * np.pi * np.outer(delays, np.arange(size) - size // 2) / size)


def observe(channel, mask, snr=np.inf):
    return np.where(mask, add_noise(channel, snr, np.random.default_rng(0))[0], np.nan)


@pytest.mark.parametrize("shape", [32, (4, 8)])
def test_paths_are_found_off_the_grid(shape):
    scene = simulate_mimo(shape, 256, clusters=5, rays=1, snr=np.inf, rng=1)
    result = estimate_channel(scene.pilots).sortby("delay")
    np.testing.assert_allclose(result.delay, scene.true_delay, atol=1e-12)
    np.testing.assert_allclose(result.angle, scene.true_angle, atol=1e-4)
    np.testing.assert_allclose(result.get("elevation", 0), scene.true_elevation, atol=1e-4)
    np.testing.assert_allclose(result.gain, scene.true_gain, atol=1e-5)
    assert result.delay.units == "s" and nmse(result.channel, scene.true_channel) < -90


def test_clusters_noise_and_an_uncalibrated_array():
    scene = simulate_mimo(32, 256, snr=10, rng=2)
    result = estimate_channel(scene.pilots)
    assert nmse(result.channel, scene.true_channel) < -22 and not result.shared_delays
    assert float(result.noise_variance) == pytest.approx(scene.noise_variance, rel=0.15)
    errors = np.exp(2j * np.pi * np.random.default_rng(0).random((32, 1)))
    crooked = estimate_channel(scene.pilots * errors)
    assert crooked.shared_delays and nmse(crooked.channel, scene.true_channel * errors) < -16
    assert (
        plot(crooked).axes
        and nmse(estimate_channel(scene.pilots, method="hihtp").channel, scene.true_channel) < -10
    )


RNG, TONE, ANTENNA = np.random.default_rng(3), np.arange(150), np.arange(16)[:, None]
MASKS = {
    "comb with guards and a DC gap": (TONE % 4 == 1) & (abs(TONE - 75) < 68) & (abs(TONE - 75) > 2),
    "staggered combs": TONE % 4 == ANTENNA % 4,
    "random tones": RNG.random(150) < 0.3,
    "random entries": RNG.random((16, 150)) < 0.25,
    "half of the antennas": (TONE % 4 == 0) & np.isin(ANTENNA, [0, 1, 4, 6, 7, 11, 13, 15]),
    "a comb that slips": np.isin(TONE, np.r_[0:75:4, 77:150:4]),
    "everything": True,
}


@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_any_pilot_pattern_with_negative_delays_and_tiny_gains(mask):
    channel = 1e-6 * rays([-3.3, 2.7, 14.2], [0.4, -0.71, 0.05], [1, 0.6j, -0.4], size=150)
    result = estimate_channel(observe(channel, mask, 20))
    assert nmse(result.channel, channel) < -30
    np.testing.assert_allclose(result.delay[:3], [-3.3, 2.7, 14.2], atol=0.05)


def test_min_delay_picks_the_period():
    channel = rays([30.0], [0.2], [1])
    pilots = observe(channel, np.arange(128) % 4 == 0)
    assert estimate_channel(pilots).delay[0] == pytest.approx(-2)
    assert estimate_channel(pilots, min_delay=0).delay[0] == pytest.approx(30)


def test_one_antenna_and_degenerate_sizes():
    channel = rays([1.4, 6.6, 9.1], [0, 0, 0], [1, -0.5, 0.4j], antennas=1)[0]
    assert nmse(estimate_channel(observe(channel, np.arange(128) % 4 == 0, 30)).channel, channel) < -32
    for shape in ((1, 1), (4, 1), (1, 2), (2, 2)):
        assert np.isfinite(estimate_channel(np.ones(shape)).channel).all()


def test_batches_types_scale_and_zero():
    one = simulate_mimo(8, 64, pilot_step=4, rng=0).pilots.values.astype(np.complex64)
    stack = xr.DataArray(np.array([one, 0 * one, one * 2.0**-30]), dims=("drop", "rx", "tone"))
    result = estimate_channel(stack.transpose("tone", "drop", "rx"))
    assert result.channel.dims == ("drop", "antenna", "subcarrier") and result.channel.dtype == np.complex64
    assert not result.channel[1].any() and result.noise_variance[1] == 0 and result.delay[1].isnull().all()
    np.testing.assert_allclose(result.channel[2] * 2.0**30, result.channel[0], atol=1e-5)
    assert plot(result.isel(drop=1)).axes


@pytest.mark.parametrize("method", ["hihtp", "hiiht"])
def test_the_papers_estimator_is_exact_on_its_grid(method):
    channel = rays([-2, 3.5, 12], [0.25, -0.5625, 0.875], [1, 0.8j, -0.7])
    result = estimate_channel(observe(channel, np.arange(128) % 4 == 1), method=method, paths=3)
    assert nmse(result.channel, channel) < -100
    np.testing.assert_allclose(result.delay, [-2, 3.5, 12])


def test_sporadic_users_add_a_third_level():
    codes, channels = make_pilots(128, 6, rng=0), np.zeros((6, 16, 128), complex)
    channels[1], channels[4] = rays([1, 5], [0.25, -0.5], [1, 0.7]), rays([2, 6], [0.25, 0.75], [1j, -0.8])
    received = observe(np.einsum("uas,su->as", channels, codes), np.arange(128) % 2 == 0, 30)
    result = estimate_user_channels(received, codes, taps=8, oversampling=1)
    assert np.flatnonzero(result.active).tolist() == [1, 4] and nmse(result.channel, channels) < -40
    assert plot(result).axes


def test_command_and_its_files(cli, refused):
    cli("simulate", "mimo", "-o", "p.npz")
    assert "SNR 10" in cli("mimo", "p.npz", "-o", "a.nc", "--plot", "a.png").out.replace("9.9", "10")
    saved, result = np.load("p.npz"), open_result("a.nc")
    assert nmse(result.channel, saved["true_channel"]) < -24 and result.delay.units == "s"
    scipy.io.savemat("p.mat", {"first": saved["pilots"].T, "second": saved["pilots"]})
    assert "first (512, 64), second (64, 512)" in refused("mimo", "p.mat")
    cli(
        "mimo",
        "p.mat",
        "--variable",
        "first",
        "--axes",
        "subcarrier,antenna",
        "--spacing",
        "30kHz",
        "-o",
        "b.nc",
    )
    xr.testing.assert_allclose(open_result("b.nc"), result)
    assert "--axes" in refused("mimo", "p.npz", "--axes", "a,b")
    assert "64 antennas" in refused("mimo", "p.npz", "--array", "4x4")
    with pytest.raises(InputError, match=r"pilots\[1\] has no observed pilot"):
        estimate_channel(np.array([np.ones((2, 4)), np.full((2, 4), np.nan)]))


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "snr", "lmmse", "half"), [("a", 20, -27.8, -8), ("c", 10, -18.8, -12), ("d", 0, -13.4, -10)]
)
def test_cdl_channels(shared, name, snr, lmmse, half):
    channel, comb = np.load(shared / f"mimo/cdl_{name}.npz")["H"][:2], np.arange(512) % 8 == 0
    assert nmse(estimate_channel(observe(channel, comb, snr)).channel, channel) < lmmse
    some = np.random.default_rng(0).permutation(64)[:, None] < 32
    assert nmse(estimate_channel(observe(channel, comb & some, snr)).channel, channel) < half


@pytest.mark.realdata
def test_measured_wifi(shared, cli, refused):
    path, axes = shared / "mimo/ubilocate/csi_data.mat", "packet,subcarrier,antenna,stream"
    assert "--axes" in refused("mimo", path)
    assert read_pilots(path, axes=axes).pilots.shape == (10, 4, 4, 256)
    out = cli("mimo", path, "--axes", axes, "--every", 4).out
    assert float(out.split("error")[1].split()[0]) < -30
