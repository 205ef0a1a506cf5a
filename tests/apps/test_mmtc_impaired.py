"""The false-alarm rate and the users' figures, on frames as receivers see them."""

import numpy as np
import pytest

from sparsense.apps.mmtc import detect_activity, summary
from sparsense.datasets import make_pilots, prach_preambles, read_frame, simulate_mmtc
from sparsense.datasets.simulators.noise import complex_normal
from sparsense.operators import InputWarning
from sparsense.recovery.activity.signatures import Signatures

pytestmark = pytest.mark.filterwarnings("ignore::sparsense.operators.InputWarning")
TONES = np.arange(839) - 419


def detect(frame, **options):
    return detect_activity(
        frame.received, frame.pilots, frame.subcarriers, int(frame.fft_size), int(frame.taps), **options
    )


def found(result):
    return np.flatnonzero(result.active).tolist()


@pytest.mark.parametrize("antennas", [1, 4, 100])
@pytest.mark.parametrize(
    "pilots", [np.fft.fft(np.eye(32)), make_pilots(32, 16, rng=0), make_pilots(32, 200, rng=0)]
)
def test_p_values_of_noise_alone_are_uniform(pilots, antennas):
    rng, frames = np.random.default_rng(0), 1000 // pilots.shape[1]
    p = [detect_activity(complex_normal(rng, 32, antennas), pilots).p_value for _ in range(frames)]
    assert 0.03 < np.mean(np.array(p) < 0.05) < 0.07 and np.sum(np.array(p) < 1e-3) <= 4


@pytest.mark.parametrize(
    "scene",
    [
        {"spread": 40},
        {"off_grid": True, "band": 300, "spread": 30},
        {"frequency_offset": 0.2, "timing_offset": 0.3, "spread": 30, "fft_size": 96},
        {"spur": 40},
        {"interferer": 20, "antennas": 8},
        {"correlation": 0.9, "antennas": 16},
    ],
)
def test_impairments_hide_no_user_and_make_none(scene):
    options = {"length": 64, "fft_size": 512, "taps": 4, "paths": 2, "snr": 5, "snr_per_user": True} | scene
    frames = [simulate_mmtc(150, 4, **options, rng=seed) for seed in range(6)]
    p = np.array([detect(frame).p_value for frame in frames])
    true = np.array([frame.true_active for frame in frames])
    assert p[true].max() < 1e-3 and np.mean(p[~true] < 0.02) < 0.035 and np.sum(p[~true] < 1e-3) <= 3


def test_timing_frequency_and_power_are_measured():
    options = {
        "length": 128,
        "band": 128,
        "fft_size": 256,
        "paths": 1,
        "off_grid": True,
        "frequency_offset": 0.3,
    }
    frame = simulate_mmtc(100, 5, **options, spread=25, snr=10, snr_per_user=True, antennas=2, rng=0)
    result = detect(frame, false_alarm=1e-5)
    np.testing.assert_allclose(result.timing_advance, frame.true_timing_advance, atol=0.03)
    np.testing.assert_allclose(result.frequency_offset, frame.true_frequency_offset, atol=0.03)
    np.testing.assert_allclose(result.power, frame.true_power, rtol=0.1)


def test_a_pilot_in_time_gives_its_offset_in_turns():
    rng, pilots = np.random.default_rng(0), make_pilots(50, 100, rng=1)
    sent = pilots[:, [7, 9]] * np.exp(2j * np.pi * np.outer(np.arange(50) / 50, [0.2, -0.1]))
    result = detect_activity(30 * sent.sum(axis=1) + complex_normal(rng, 50), pilots, false_alarm=1e-5)
    assert found(result) == [7, 9] and result.timing_advance.isnull().all()
    np.testing.assert_allclose(result.frequency_offset[[7, 9]], [0.2, -0.1], atol=0.01)


def test_what_is_set_aside_is_named():
    frame = simulate_mmtc(antennas=4, interferer=15, rng=0)
    frame.received[5] += 300
    with pytest.warns(InputWarning):
        result = detect(frame)
    assert f"subcarrier(s) {int(frame.subcarriers[5])}\n" in result.notes and "1 direction" in result.notes
    assert result.verdict == "ok" and "idle users have p" in summary(result)["check"]


def test_a_known_noise_tells_a_full_frame_from_an_empty_one():
    rng, pilots = np.random.default_rng(0), np.fft.fft(np.eye(32))
    received = pilots @ complex_normal(rng, 32, 8) + complex_normal(rng, 32, 8)
    assert len(found(detect_activity(received, pilots))) <= 1
    assert detect_activity(received, pilots, noise_variance=1).active.all()
    assert len(found(detect_activity(complex_normal(rng, 32, 8), pilots, noise_variance=1))) <= 1


def test_orthogonal_pilots_of_which_most_are_in_use():
    rng, pilots = np.random.default_rng(0), np.fft.fft(np.eye(64))
    gains = complex_normal(rng, 40, 4) * 10 ** rng.uniform(0, 1, (40, 1))
    result = detect_activity(pilots[:, :40] @ gains + complex_normal(rng, 64, 4), pilots)
    assert found(result) == list(range(40))


@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_wrong_noise_variance_is_doubted(factor):
    frame = simulate_mmtc(antennas=2, rng=0)
    assert detect(frame, noise_variance=frame.noise_variance).verdict == "ok"
    assert detect(frame, noise_variance=factor * frame.noise_variance).verdict == "doubtful"


def test_too_many_users_and_a_coloured_residual_are_doubted():
    crowd = simulate_mmtc(600, 150, length=48, taps=1, paths=1, antennas=16, rng=0)
    assert detect(crowd).verdict == "doubtful"
    frame = simulate_mmtc(active=2, antennas=4, rng=0)
    frame.received[:] += np.exp(0.3j * np.arange(128))[:, None] * complex_normal(np.random.default_rng(0), 4)
    frame.received[:] += np.exp(0.35j * np.arange(128))[:, None] * complex_normal(np.random.default_rng(1), 4)
    assert "not white" in detect(frame.isel(antenna=0)).concerns


@pytest.mark.parametrize(
    ("count", "verdict"), [(7, "doubtful"), (8, "ok"), (9, "doubtful"), (12, "doubtful")]
)
def test_a_given_count_that_is_wrong_is_doubted(count, verdict):
    assert detect(simulate_mmtc(active=8, rng=0), active=count).verdict == verdict


def test_a_user_that_is_taken_for_a_shift_of_its_sequence_is_doubted():
    frame = simulate_mmtc(length=96, pilots="zadoff-chu", rng=204)
    concerns = detect(frame).concerns
    assert frame.true_active[189] and "look alike" in concerns and "93" in concerns and "189" in concerns


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 5, 3), (2, 1, 1), (3, 9, 50), (16, 1, 2)])
def test_the_smallest_frames_give_finite_scores(shape):
    rows, users, antennas = shape
    result = detect_activity(
        complex_normal(np.random.default_rng(0), rows, antennas), make_pilots(rows, users, rng=0)
    )
    assert np.isfinite(result.score).all() and not result.active.any()


def test_unused_subcarriers_and_silent_pilots_change_nothing():
    frame = simulate_mmtc(60, 3, length=64, taps=1, paths=1, rng=0)
    pilots = np.pad(frame.pilots.values, ((0, 20), (0, 5)))
    result = detect_activity(np.append(frame.received, np.full(20, 50)), pilots, false_alarm=1e-5)
    assert found(result) == np.flatnonzero(frame.true_active).tolist()


def test_a_strong_preambles_image_and_ripple_are_no_preambles():
    pilots = prach_preambles(0, 13)
    ripple = 1 + 0.003 * np.cos(2 * np.pi * 9 * TONES / 839)
    sent = 300 * pilots[:, 20] * np.exp(-2j * np.pi * TONES * 6.3 / 839) * ripple
    received = sent + 3 * pilots[:, 40] + complex_normal(np.random.default_rng(0), 839)
    assert found(detect_activity(received, pilots, TONES, 839, 13, false_alarm=1e-5)) == [20, 40]
    pilots = prach_preambles(0, 119)
    sent = 30 * pilots[:, 0] * np.exp(-2j * np.pi * TONES * 40 / 839)
    received = sent + 0.03 * sent[::-1].conj() + complex_normal(np.random.default_rng(0), 839)
    assert found(detect_activity(received, pilots, TONES, 839, 119, false_alarm=1e-5)) == [0]


@pytest.mark.parametrize("taps", [5, 200])
def test_correlations_and_leakage_match_their_definitions(taps):
    rng, tones = np.random.default_rng(0), np.arange(-100.0, 100)
    signatures, columns = (
        Signatures(make_pilots(200, 3, rng=0), tones, 200, taps),
        complex_normal(rng, 200, 2),
    )
    atoms = signatures.turned(np.ones(len(signatures.grid), int), signatures.grid)
    np.testing.assert_allclose(
        signatures.energies(columns)[1], np.sum(abs(atoms.conj().T @ columns) ** 2, axis=1)
    )
    time = (np.arange(4000) + 0.5) / 4000
    waves = np.exp(2j * np.pi * np.outer(time, tones))
    shifted = waves.conj().T @ (np.exp(2j * np.pi * 0.3 * (time - 0.5))[:, None] * (waves @ columns)) / 4000
    np.testing.assert_allclose(signatures.leak(columns, np.full(2, 0.3)), shifted, atol=1e-3)


@pytest.mark.realdata
@pytest.mark.parametrize(("name", "preamble"), [("a", 20), ("b", 0)])
def test_measured_prach_captures(shared, name, preamble):
    frame = read_frame(shared / f"mimo/field/prach_lte_{name}.npz")
    del frame["true_active"]
    assert found(detect_activity(**frame, method="correlator")) == [preamble]
