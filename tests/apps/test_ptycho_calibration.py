"""Ptychography on scans as instruments give them: few photons, a scan askew, a faulty detector."""

import h5py
import numpy as np
import pytest
from scipy import fft, ndimage

from sparsense.apps.ptychography import plot, reconstruct, summary
from sparsense.apps.ptychography.comparison import object_error
from sparsense.datasets import InputError, read_ptychography, simulate_ptychography
from sparsense.datasets.simulators.beamlines import simulate_beamline
from sparsense.recovery.phase.ptychography.counts import deviance, expected_deviance, photon_value
from sparsense.recovery.phase.ptychography.rings import half_period, ring_correlation

pytestmark = pytest.mark.filterwarnings("ignore::sparsense.operators.InputWarning")


def small(beam="x-ray", **options):
    return simulate_beamline(beam, **{"shape": (40, 40), "points": 10, "width": 16, "rng": 1} | options)


def phase_scale(result, truth):
    """The slope of the phase on the truth's, in the middle and at the best shift."""
    ours = result.object.interp(y=truth.y, x=truth.x, method="nearest").values
    middle = (slice(len(ours) // 2 - 12, len(ours) // 2 + 12),) * 2
    found, slopes = ndimage.gaussian_filter(np.angle(ours[middle]), 1).ravel(), []
    for shift in np.ndindex(7, 7):
        moved = np.angle(np.roll(truth.values, np.subtract(shift, 3), (0, 1))[middle])
        true = ndimage.gaussian_filter(moved, 1).ravel()
        slopes.append((np.corrcoef(true, found)[0, 1], np.polyfit(true, found, 1)[0]))
    return max(slopes)[1]


def test_the_phase_keeps_its_size_with_few_photons():
    scan = small("electron", photons=5e4, points=14, overlap=0.85)
    result = reconstruct(scan, probe=scan.true_probe)
    assert phase_scale(result, scan.true_object) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("gain", [1.0, 0.37, 250.0])
@pytest.mark.parametrize("photons", [1e4, 1e8])
def test_the_gain_is_found(gain, photons):
    frames = small(photons=photons, gain=gain, width=12).intensity.values
    assert photon_value(np.sqrt(frames)) == pytest.approx(gain, rel=0.25)


def test_counting_noise_has_its_expected_deviance():
    model = np.geomspace(1e-3, 1e3, 100_000)
    counts = np.random.default_rng(0).poisson(model)
    assert deviance(np.sqrt(counts), model, 1.0) == pytest.approx(
        expected_deviance(np.sqrt(counts), model, 1.0), rel=0.02
    )


def test_detector_faults_are_set_aside_and_reported():
    scan = small(hot_pixels=2, gap=2, blank_frames=2, background=0.3, photons=1e5)
    result = reconstruct(scan)
    assert (
        "2 pixel(s) are hot" in result.notes
        and "80 pixel(s)" in result.notes
        and "2 frame(s)" in result.notes
    )
    assert result.verdict == "ok" and 0.05 < result.background < 0.35
    assert object_error(result, scan.true_object) < -22


@pytest.mark.parametrize("probe", ["defocused", "focused", "pinhole"])
def test_a_sound_scan_gets_no_notes(probe):
    result = reconstruct(small(probe=probe, width=12, points=12))
    assert (result.verdict, result.notes, result.rotate) == ("ok", "", 0)


@pytest.mark.parametrize(("rotation", "mirrored", "verdict"), [(25, False, "ok"), (-30, True, "doubtful")])
def test_a_turned_or_mirrored_scan_is_found(rotation, mirrored, verdict):
    result = reconstruct(small(rotation=rotation, mirrored=mirrored))
    assert result.rotate == pytest.approx(rotation, abs=3) and result.verdict == verdict
    assert result.flip == ("columns" if mirrored else "none") and result.explained > 0.9


@pytest.mark.parametrize(("flip", "matrix"), [("rows", [[-1, 0], [0, 1]]), ("swap", [[0, 1], [1, 0]])])
def test_a_stated_flip_undoes_that_flip(flip, matrix):
    scan = small()
    flipped = scan.assign(position=scan.position.copy(data=scan.position.values @ matrix))
    options = {"probe": scan.true_probe, "iterations": 2}
    expected = reconstruct(scan, rotate=0, **options)
    np.testing.assert_allclose(reconstruct(flipped, flip=flip, **options).corner, expected.corner, atol=1e-6)
    with pytest.raises(InputError, match="flip"):
        reconstruct(scan, flip="up")


def test_a_wrong_orientation_that_is_stated_is_doubtful():
    assert "left-out frames" in reconstruct(small(), rotate=70, iterations=15).concerns


def test_frames_that_do_not_overlap_are_doubtful():
    assert "hardly overlaps" in reconstruct(small(overlap=0.0, points=4), iterations=2).concerns


def test_a_defocused_pupil_is_measured():
    scan = simulate_ptychography("fourier", frames=81, rng=1)
    edge = 0.27 / 1.5e-6  # the frequency at which the simulated pupil's phase is 0.8
    assert reconstruct(scan).defocus == pytest.approx(-0.8 / (np.pi * 5e-7 * edge**2), rel=0.25)


def test_the_rings_part_where_the_signal_ends():
    rng, k = np.random.default_rng(0), np.hypot(*np.meshgrid(*[fft.fftfreq(128)] * 2))
    common = fft.ifft2(fft.fft2(rng.standard_normal((128, 128))) * (k < 0.2))
    one, other = (5 + image + 0.1 * rng.standard_normal(k.shape) for image in (common, np.roll(common, 2, 0)))
    lit = np.pad(np.ones((112, 112), bool), 8)
    assert half_period(*ring_correlation(one, other, lit, np.ones(2))) == pytest.approx(2.5, rel=0.15)


def test_more_photons_resolve_more():
    faint, bright = (reconstruct(small(photons=photons), resolution=True) for photons in (1e4, 1e7))
    assert bright.resolution < 0.8 * faint.resolution and "nm" in summary(bright)["resolution"]
    assert "Fourier ring correlation" in [axes.get_title() for axes in plot(bright).axes]


@pytest.mark.realdata
def test_a_measured_aberration(shared):
    pupil = reconstruct(path := shared / "phase/field/blood_aberration_fpm.hdf5").probe.values[0]
    with h5py.File(path) as root:
        turns = np.exp(1j * np.angle(pupil * root["calibrated_pupil"][()].conj()))
    disc = np.hypot(*np.ogrid[-64:64, -64:64]) < 33
    assert np.abs(fft.fft2(turns * disc, (512, 512))).max() > 0.95 * disc.sum()


@pytest.mark.realdata
def test_a_measured_scan_with_a_flipped_axis(shared):
    result = reconstruct(read_ptychography(shared / "phase/field/aps_test235_cpm.hdf5"))
    assert result.flip == "columns" and result.amplitude_error[-1] < 0.02


def test_positions_that_make_up_for_a_wrong_rotation_are_a_concern():
    scan = small(rotation=18, points=12)
    result = reconstruct(scan, probe=scan.true_probe, rotate=0, iterations=60)
    assert "positions were corrected" in result.concerns
