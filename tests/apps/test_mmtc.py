import numpy as np
import pytest
from scipy import stats

from sparsense.apps.mmtc import detect_activity, plot
from sparsense.datasets import InputError, make_pilots, open_result, simulate_mmtc
from sparsense.datasets.simulators.noise import complex_normal
from sparsense.recovery.activity.significance import beta_law, user_scores


def detect(frame, **options):
    return detect_activity(
        frame.received, frame.pilots, frame.subcarriers, int(frame.fft_size), int(frame.taps), **options
    )


def errors(frames, **options):
    pairs = [(detect(frame, **options).active.values, frame.true_active.values) for frame in frames]
    return sum((true & ~found).sum() for found, true in pairs), sum(
        (found & ~true).sum() for found, true in pairs
    )


def test_the_default_misses_fewer_than_the_papers_pursuits():
    frames = [simulate_mmtc(length=96, rng=seed) for seed in range(25)]
    auto, hihtp, htp = (
        errors(frames, active=8, paths=3, method=name)[0] for name in ("auto", "hihtp", "htp")
    )
    assert auto <= 4 and auto < hihtp < htp


@pytest.mark.parametrize(
    "scene", [{}, {"active": 0}, {"antennas": 4, "length": 64}, {"pilots": "zadoff-chu", "users": 120}]
)
def test_false_alarms_come_at_the_stated_rate(scene):
    frames = [simulate_mmtc(**scene, rng=seed) for seed in range(20)]
    missed, false = errors(frames, false_alarm=0.02)
    assert missed <= 1 and 0.01 < false / sum(int((~f.true_active).sum()) for f in frames) < 0.04


@pytest.mark.parametrize("cells", [1, 2, 16, 119])
def test_a_users_p_value_matches_a_simulation(cells):
    nats = np.random.default_rng(0).exponential(size=(40_000, 2 * cells - 1))
    assert 0.007 < np.mean(user_scores(nats) > -np.log(0.01)) < 0.0115


@pytest.mark.parametrize(("a", "b"), [(1, 31), (4, 200), (30, 20)])
def test_the_law_of_a_share_is_found_from_its_moments(a, b):
    share = stats.beta(a, b, scale=(a + b) / a)
    law = beta_law(share.var(), share.stats("s") * share.var() ** 1.5)
    np.testing.assert_allclose(law(share.isf([0.1, 1e-3, 1e-8])), -np.log([0.1, 1e-3, 1e-8]), rtol=0.01)


@pytest.mark.parametrize("taps", [1, 2])
def test_more_active_users_than_pilot_symbols(taps):
    frame = simulate_mmtc(
        300, 50, length=32, fft_size=64, taps=taps, paths=1, antennas=200, snr=5, snr_per_user=True, rng=0
    )
    missed, false = errors([frame])
    assert missed == 0 and false <= 2


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_impulse_responses_noise_types_and_scale(scale):
    frame = simulate_mmtc(antennas=2, snr=25, rng=1)
    frame["received"] = (frame.received.T * scale).astype(np.complex64)
    result = detect(frame, active=8)
    assert result.impulse_response.dtype == np.complex64
    np.testing.assert_allclose(result.impulse_response / scale, frame.true_impulse_response, atol=0.06)
    assert float(result.noise_variance) / scale**2 == pytest.approx(frame.noise_variance, rel=0.4)


def test_exact_data_unequal_powers_and_a_narrow_band():
    rng = np.random.default_rng(0)
    pilots, response = make_pilots(128, 100, rng=rng), np.zeros((100, 8), complex)
    response[[3, 40, 41, 77], :3] = complex_normal(rng, 4, 3) * np.array([[10], [1], [1], [0.5]])
    for subcarriers in (rng.choice(1024, 128, replace=False), np.arange(-64, 64)):
        clean = np.einsum(
            "ku,ut,kt->k", pilots, response, np.exp(-2j * np.pi * np.outer(subcarriers, range(8)) / 1024)
        )
        for noise in (0, 0.1):
            received = clean + noise * complex_normal(rng, 128)
            result = detect_activity(received, pilots, subcarriers, 1024, 8, false_alarm=1e-5)
            assert np.flatnonzero(result.active).tolist() == [3, 40, 41, 77]


def test_silence():
    result = detect_activity(np.zeros(8), make_pilots(8, 20, rng=0))
    assert not result.active.any() and not result.impulse_response.any() and plot(result).axes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"received": np.ones(7)}, r"received has shape \(7,\)"),
        ({"subcarriers": [1, 2]}, "subcarriers lists 2"),
        ({"fft_size": None}, "fft_size is missing"),
        ({"subcarriers": None}, "subcarriers is missing"),
        ({"active": 21}, "20 users"),
        ({"false_alarm": 5}, "probability"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {
        "received": np.ones(8),
        "pilots": np.ones((8, 20)),
        "subcarriers": range(8),
        "fft_size": 64,
        "taps": 2,
    }
    with pytest.raises(InputError, match=message):
        detect_activity(**(good | change))


@pytest.mark.parametrize("name", ["f.npz", "f.nc"])
def test_command(cli, refused, name):
    cli("simulate", "mmtc", "-o", name)
    assert "0 missed" in cli("mmtc", name, "-o", "a.nc", "--plot", "a.png").out
    assert (open_result("a.nc").active >= simulate_mmtc(rng=0).true_active).all()
    np.savez("other.npz", signal=np.ones(3))
    assert "signal (3,)" in refused("mmtc", "other.npz")
