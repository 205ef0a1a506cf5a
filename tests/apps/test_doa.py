"""Directions in recordings."""

import numpy as np
import pytest
import soundfile

from sparsense.apps.doa import locate_recording, plot, spectra, summary
from sparsense.datasets import InputError, make_array, read_geometry, simulate_room, simulate_talkers
from sparsense.datasets.simulators.noise import complex_normal
from sparsense.operators import InputWarning
from sparsense.operators.plane_wave import unit_vectors

RATE = 16000
RING, GRID, LINE = (
    make_array("circular", 6, 0.0463),
    make_array("planar", 16, 0.042),
    make_array("linear", 12, 0.04),
)


def azimuths(result):
    return np.sort(result.azimuth.values)


def in_room(positions, *args, **options):
    return simulate_room(positions, *args, **{"seconds": 2, "rng": 0} | options).sound.values


def plane_waves(positions, directions, spectra, rate=RATE, speed=343):
    frequency = np.linspace(0, rate / 2, spectra.shape[1])
    steering = np.exp(2j * np.pi * frequency[:, None, None] / speed * (positions @ directions.T))
    return np.fft.irfft(np.einsum("fmk,kf->fm", steering, spectra), axis=0)


def test_three_talkers_at_four_microphones_in_blocks(error, monkeypatch):
    talkers = simulate_talkers(rng=1)
    for block in (spectra.BLOCK, 1 << 16):
        monkeypatch.setattr(spectra, "BLOCK", block)
        result = locate_recording(talkers.sound, talkers.position)
        assert error(result, talkers.true_azimuth, talkers.true_elevation) < 4
        assert result.verdict == "ok" and "halves of the band" in result.check


@pytest.mark.parametrize(
    ("kind", "sensors", "size"), [("sphere", 24, 0.1), ("circular", 8, 0.06), ("sphere", 6, 0.04)]
)
@pytest.mark.parametrize("tones", [False, True])
def test_steady_sources_in_a_free_field(error, kind, sensors, size, tones):
    rng, positions, where = np.random.default_rng(0), make_array(kind, sensors, size), ([30, 140], [20, 45])
    signals = (
        100.0 * (np.arange(16001) == np.array([[3000], [4200]])) if tones else complex_normal(rng, 2, 16001)
    )
    sound = plane_waves(positions, unit_vectors(*where), signals)
    sound += 0.05 * sound.std() * rng.standard_normal(sound.shape)
    result = locate_recording(sound, positions, RATE)
    assert error(result, *where) < 2
    np.testing.assert_allclose(result.amplitude, sound.std() / np.sqrt(2), rtol=0.12)
    assert locate_recording(rng.standard_normal(sound.shape), positions, RATE).sizes["source"] == 0


@pytest.mark.parametrize("positions", [RING, GRID, LINE, LINE / 8])
@pytest.mark.parametrize(("snr", "scale"), [(30, 1.0), (60, 0.92)])
def test_diffuse_noise_is_no_source(positions, snr, scale):
    result = locate_recording(
        in_room(positions, [], diffuse_snr=0, snr=snr, scale=scale, gain_error=1), positions, RATE
    )
    assert result.sizes["source"] == 0 and result.verdict == "ok" and plot(result).axes


@pytest.mark.parametrize("kind", ["speech", "noise"])
@pytest.mark.parametrize("seed", range(2))
def test_reflections_are_no_sources(kind, seed):
    positions = make_array("circular", 16, 0.15)
    result = locate_recording(
        in_room(positions, [40, 200], 10, kind=kind, rt60=0.4, rng=seed), positions, RATE
    )
    np.testing.assert_allclose(azimuths(result), [40, 200], atol=2)


def test_a_level_talker_whose_delays_are_longer_than_the_geometry():
    positions = make_array("circular", 4, 0.04)
    result = locate_recording(in_room(positions, [280], rt60=0.25, scale=1.12), positions, RATE)
    np.testing.assert_allclose(result.azimuth, [280], atol=3)


def test_the_reverberation_shows_the_scale_of_a_line():
    positions = make_array("linear", 20, 0.02)
    with pytest.warns(InputWarning, match="delays are 0.9"):
        result = locate_recording(in_room(positions, [40], rt60=0.4, distance=1, scale=0.9), positions, RATE)
    assert result.geometry_scale == pytest.approx(0.9, abs=0.03)
    np.testing.assert_allclose(result.azimuth, [40], atol=3)  # the stated geometry gives 46.4


def test_a_near_source_at_a_wide_array(error):
    positions = make_array("planar", 16, 0.22)
    result = locate_recording(in_room(positions, [75], 30, distance=1.1), positions, RATE)
    assert error(result, [75], [30]) < 1


@pytest.mark.parametrize("apart", [0.2, 1.0])
def test_a_wide_pair_uses_the_band_past_aliasing(apart):
    positions = make_array("linear", 2, apart)
    result = locate_recording(
        in_room(positions, [60, 110], rt60=0.15, distance=2, seconds=4), positions, RATE, 2
    )
    np.testing.assert_allclose(azimuths(result), [60, 110], atol=3)


def test_two_errors_cover_the_true_ones():
    rng, ratios = np.random.default_rng(0), []
    for azimuth in rng.uniform(20, 340, 16):
        result = locate_recording(in_room(RING, [azimuth], 15, rt60=0.3, seconds=1, rng=rng), RING, RATE, 1)
        ratios.append(abs(result.azimuth.item() - azimuth) / result.azimuth_error.item())
    assert np.mean(np.less(ratios, 2)) >= 0.85 and np.median(ratios) > 0.1


def test_a_tone_in_a_room_is_doubtful_and_beside_a_talker_is_counted(error):
    with pytest.warns(InputWarning, match="is a tone"):
        assert locate_recording(in_room(RING, [70], kind="tone", rt60=0.6), RING, RATE).verdict == "doubtful"
    result = locate_recording(in_room(GRID, [70, 200], 20, kind=["tone", "speech"]), GRID, RATE)
    assert error(result, [70, 200], [20, 20]) < 2 and "spectral lines" in result.method


def test_harmonics_are_one_source(error):
    signal = 100.0 * np.isin(np.arange(16001), 1130 * np.arange(1, 6))[None]
    sound = plane_waves(RING, unit_vectors([250], [30]), signal)
    sound += 0.02 * sound.std() * np.random.default_rng(0).standard_normal(sound.shape)
    assert error(locate_recording(sound, RING, RATE), [250], [30]) < 1


@pytest.mark.parametrize(("low", "high"), [(900, 1000), (100, 280), (7400, 7600)])
def test_a_sound_that_is_narrow_or_outside_the_default_band(error, low, high):
    rng, frequency = np.random.default_rng(0), np.linspace(0, RATE / 2, 16001)
    positions = make_array("circular", 7, 0.03)
    signal = complex_normal(rng, 1, 16001) * ((frequency > low) & (frequency < high))
    sound = plane_waves(positions, unit_vectors([250], [30]), signal)
    result = locate_recording(sound + 0.05 * sound.std() * rng.standard_normal(sound.shape), positions, RATE)
    assert error(result, [250], [30]) < 2 and "holds nearly all" in result.assumptions


def test_a_talker_who_says_little_is_not_lost():
    much, little = (in_room(RING, [azimuth], 15, rt60=0.25, rng=azimuth) for azimuth in (70, 200))
    result = locate_recording(np.vstack([much] * 10 + [little]), RING, RATE)
    np.testing.assert_allclose(azimuths(result), [70, 200], atol=3)


def test_a_narrow_sound_beside_a_talker_is_told():
    talk, frequency = in_room(RING, [70], 15, rt60=0.25), np.linspace(0, RATE / 2, 16001)
    signal = complex_normal(np.random.default_rng(0), 1, 16001) * (abs(frequency - 950) < 50)
    hum = plane_waves(RING, unit_vectors([200], [0]), signal)
    with pytest.warns(InputWarning, match=r"a sound near 9\d\d"):
        assert locate_recording(talk + hum * talk.std() / hum.std(), RING, RATE).verdict == "doubtful"


def test_a_source_too_many_at_an_anechoic_sphere_is_doubtful(error):
    rng, positions = np.random.default_rng(0), make_array("sphere", 24, 0.1)
    sound = plane_waves(positions, unit_vectors([30], [20]), complex_normal(rng, 1, 8001))
    with pytest.warns(InputWarning, match="source 2 does not stand out"):
        result = locate_recording(
            sound + 0.03 * sound.std() * rng.standard_normal(sound.shape), positions, RATE, 2
        )
    assert result.method == "plane waves" and error(result.isel(source=[0]), [30], [20]) < 0.5


def test_a_source_asked_of_hiss_is_doubtful():
    with pytest.warns(InputWarning, match="does not stand out"):
        result = locate_recording(np.random.default_rng(0).standard_normal((2 * RATE, 6)), RING, RATE, 1)
    assert result.sizes["source"] == 1 and result.verdict == "doubtful"


def test_grating_lobes_in_a_narrow_band_are_said():
    positions = make_array("linear", 4, 0.2)
    with pytest.warns(InputWarning, match="grating lobes"):
        locate_recording(
            in_room(positions, [60], kind="noise", distance=20), positions, RATE, band=(2950, 3050)
        )


@pytest.mark.parametrize("positions", [RING, GRID])
@pytest.mark.parametrize(
    ("fault", "said", "verdict"),
    [
        ("inverted", "channel 2 .* inverted", "ok"),
        ("swapped", "channels 1 and 3 .* swapped", "doubtful"),
        ("deaf", r"dead channel\(s\) 4 ", "ok"),
    ],
)
def test_a_faulty_channel_is_named_and_mended(positions, fault, said, verdict):
    sound = in_room(positions, [50], 15, rt60=0.25)
    if fault == "inverted":
        sound[:, 2] *= -1
    elif fault == "swapped":
        sound[:, [1, 3]] = sound[:, [3, 1]]
    else:
        sound[:, 4] = 0.1 * np.random.default_rng(1).standard_normal(len(sound))
    with pytest.warns(InputWarning, match=said):
        result = locate_recording(sound, positions, RATE)
    assert result.verdict == verdict
    np.testing.assert_allclose(result.azimuth, [50], atol=2)


def test_scale_and_a_loud_channel_change_nothing_else(error):
    sound = in_room(RING, [50], 15, rt60=0.25)
    plain, small = (locate_recording(sound * factor, RING, RATE) for factor in (1, 1e-9))
    assert error(small, plain.azimuth, plain.elevation) < 0.01
    np.testing.assert_allclose(small.amplitude, 1e-9 * plain.amplitude, rtol=1e-3)
    assert (
        error(locate_recording(sound * [1, 1, 10, 1, 1, 1], RING, RATE), plain.azimuth, plain.elevation) < 0.5
    )


def test_the_horizon(error):
    result = locate_recording(in_room(RING, [10, 130], rt60=0.2), RING, RATE, horizon=True)
    assert error(result, [10, 130], [0, 0]) < 2 and result.ambiguity == "none" and plot(result).axes


@pytest.mark.parametrize(("speed", "width", "rate"), [(380, 150, 100), (6000, 3000, 40)])
def test_an_unknown_speed_is_measured(speed, width, rate):
    rng = np.random.default_rng(0)
    positions = np.c_[width * (rng.random((6, 2)) - 0.5), np.zeros(6)]
    sound = plane_waves(positions, unit_vectors([130], [0]), complex_normal(rng, 1, 6001), rate, speed)
    result = locate_recording(
        sound + sound.std() * rng.standard_normal(sound.shape), positions, rate, speed="auto"
    )
    np.testing.assert_allclose(result.apparent_speed, [speed], rtol=0.01)
    np.testing.assert_allclose(result.back_azimuth, [320], atol=0.5)
    assert np.isnan(result.elevation).all() and "apparent speed" in summary(result)["source 1"]
    with pytest.raises(InputError, match="in a line"):
        locate_recording(sound, positions * [1, 0, 0], rate, speed="auto")


def test_windows_follow_a_change_of_talker():
    first, second = (simulate_talkers([azimuth], [20], seconds=1.5, rng=0) for azimuth in (40, 220))
    sound = np.vstack([first.sound, np.zeros((24000, 4)), second.sound])
    result = locate_recording(sound, first.position, 16000, window=1.5)
    np.testing.assert_allclose(result.window_azimuth[:, 0], [40, np.nan, 220], atol=4)
    assert plot(result).axes and result.window_track.shape == result.window_azimuth_error.shape


@pytest.mark.realdata
def test_measured_talkers_and_spheres(error, shared):
    folder = shared / "doa/respeaker"
    files = sorted(folder.glob("*.wav"))
    assert len(files) == 12
    for file in files:
        count = file.name.count("_a")
        result = locate_recording(file, read_geometry(folder / "geometry.csv"))
        assert error(result, [180, 225, 270][:count], [20, 35, 50][:count]) < 4 and result.verdict == "ok"
    for name, azimuth in (("A4", [180]), ("A3", [45, 15, 345, 315])):
        result = locate_recording(
            shared / f"doa/sofia/{name}_ir.wav", read_geometry(shared / f"doa/sofia/{name}_geometry.csv")
        )
        assert error(result, azimuth, 0) < 3


@pytest.mark.realdata
def test_measured_level_talkers_and_infrasound(shared):
    folder = shared / "doa/field"
    for room in ("indoor", "hall"):
        result = locate_recording(
            folder / f"pi4_{room}_speech.flac", read_geometry(folder / "pi4.geometry.csv")
        )
        np.testing.assert_allclose(result.azimuth, [285], atol=6)
    sound, rate = soundfile.read(folder / "brp.wav")
    for start, stop, azimuth, speed in ((415, 445, 130.4, 381), (660, 720, 199.7, 336)):
        part = sound[start * rate : stop * rate]
        result = locate_recording(part, read_geometry(folder / "brp.geometry.csv"), rate, speed="auto")
        np.testing.assert_allclose(result.azimuth, [azimuth], atol=1)
        np.testing.assert_allclose(result.apparent_speed, [speed], rtol=0.02)
