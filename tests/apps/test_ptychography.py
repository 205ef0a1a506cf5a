import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.signal import resample

from sparsense.apps.ptychography import plot, reconstruct
from sparsense.apps.ptychography.comparison import object_error
from sparsense.datasets import InputError, open_result, read_ptychography, simulate_ptychography
from sparsense.datasets.diffraction import write_ptychography


def small(**options):
    return simulate_ptychography(**{"frames": 64, "size": 32, "step": 3, "rng": 0} | options)


def final(result):
    return float(result.amplitude_error[-1])


@pytest.mark.parametrize(("geometry", "most"), [("far-field", -28), ("near-field", -19.5), ("fourier", -24)])
def test_each_geometry_fits_its_frames_from_a_physical_guess(geometry, most):
    scan = simulate_ptychography(geometry, frames=81, rng=1)
    result = reconstruct(scan)
    truth, size = scan.true_object, result.sizes["y"]
    if geometry == "fourier":  # the same field of view, on other pixels
        truth = result.object.copy(data=resample(resample(truth.values, size), size, axis=1))
    assert final(result) < 0.004 and object_error(result, truth) < most  # a blank object has -15.5 dB
    assert len(plot(result).axes) >= 4


def test_positions_are_corrected():
    scan = simulate_ptychography(position_error=0.7, rng=0)
    wrong = (scan.true_position - scan.position).values
    left = wrong - reconstruct(scan, iterations=30).position_correction.values
    assert left.std(axis=0).max() < 0.5 * wrong.std()


def test_a_probe_can_be_held():
    scan = small()
    result = reconstruct(scan, probe=scan.true_probe, fix_probe=True, correct_positions=False)
    np.testing.assert_allclose(result.probe, scan.true_probe, rtol=1e-4, atol=1e-4)
    assert not result.position_correction.any() and final(result) < 0.005


@pytest.mark.parametrize("prior", ["auto", "tree"])
def test_a_prior_helps_with_few_scan_points(prior):
    scan = simulate_ptychography(photons=3e4, frames=72, step=8.5, rng=7)
    plain = reconstruct(scan)
    assert (
        object_error(reconstruct(scan, prior=prior), scan.true_object, plain)
        < object_error(plain, scan.true_object) - 1.5
    )


def test_ways_to_mark_bad_pixels_dark_frames_and_offsets_agree():
    scan, bad = small(), np.random.default_rng(0).random((32, 32)) < 0.03
    counts, dims = scan.intensity.values, scan.intensity.dims
    masked = scan.assign(intensity=(dims, np.where(bad, 1e7, counts)), mask=(dims[1:], bad))
    expected = reconstruct(masked, iterations=3)
    others = [
        scan.assign(intensity=(dims, np.where(bad, mark, counts.astype(float)).astype(kind)))
        for mark, kind in ((-1, "i4"), (np.nan, "f4"), (2**32 - 1, "u4"))
    ]
    others += [
        masked.assign(intensity=masked.intensity + 50, dark=(dims[1:], np.full(bad.shape, 50.0))),
        masked.assign(position=scan.position + 0.1),
    ]
    for other in others:
        np.testing.assert_allclose(reconstruct(other, iterations=3).object, expected.object, atol=2e-3)


@pytest.mark.parametrize("name", ["scan.cxi", "scan.h5"])
def test_files_round_trip(tmp_path, name):
    write_ptychography(small(), tmp_path / name)
    found = read_ptychography(tmp_path / name)
    for key in ("intensity", "position"):
        np.testing.assert_allclose(found[key], small()[key])


def test_the_orientation_flag_turns_the_frames(tmp_path):
    write_ptychography(small(), tmp_path / "scan.h5")
    with h5py.File(tmp_path / "scan.h5", "a") as root:
        root["ptychogram"][:], root["orientation"] = small().intensity.values.swapaxes(1, 2), 4
    np.testing.assert_array_equal(read_ptychography(tmp_path / "scan.h5").intensity, small().intensity)


def test_ctrl_c_keeps_the_estimate_and_resume_finishes_it(cli, monkeypatch):
    from sparsense.recovery.phase.ptychography.solver import Solver

    write_ptychography(small(), "scan.cxi")
    sweep, moved = Solver.sweep, []

    def stopping(self, state, order, steps):
        moved.extend([1] * bool(steps.position))
        if len(moved) == 3:
            raise KeyboardInterrupt
        return sweep(self, state, order, steps)

    monkeypatch.setattr(Solver, "sweep", stopping)
    assert "--resume" in cli("ptycho", "scan.cxi", "-o", "out.nc", code=130).out
    early = open_result("out.nc")
    cli("ptycho", "scan.cxi", "-o", "out.nc", "--resume", "--plot", "out.png")
    late = open_result("out.nc")
    xr.testing.assert_equal(early.amplitude_error, late.amplitude_error[:5])
    assert (
        late.sizes["iteration"] >= 20
        and late.amplitude_error[5] < 1.5 * final(early)
        and final(late) < final(early)
    )


def test_resuming_with_other_positions_is_doubted():
    scan = small()
    earlier = reconstruct(scan, iterations=2, rotate=0)
    assert "resumed" not in reconstruct(scan, iterations=1, resume=earlier).concerns
    other = scan.assign(position=scan.position.roll(frame=1))
    assert "from those of the resumed result" in reconstruct(other, iterations=1, resume=earlier).concerns


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("encoder", np.ones((5, 2)), "encoder"),
        ("zo", None, "--distance"),
        ("ptychogram", -np.full((64, 32, 32), 5.0), "negative"),
    ],
)
def test_a_bad_scan_names_its_key(refused, key, value, message):
    write_ptychography(small(), "scan.h5")
    with h5py.File("scan.h5", "a") as root:
        del root[key]
        if value is not None:
            root[key] = value
    assert message in refused("ptycho", "scan.h5", "-o", "out.nc")


def test_positions_in_other_units_are_refused():
    with pytest.raises(InputError, match="units of the positions"):
        reconstruct(small().assign(position=small().position * 1e6))


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "modes", "most"),
    [("siemens_star_cpm", 1, 0.0156), ("siemens_star_cpm", 3, 0.0107), ("bloodsmear_green_fpm", 1, 0.0241)],
)
def test_measured_scans(shared, name, modes, most):
    assert final(reconstruct(shared / f"phase/{name}.hdf5", modes=modes)) <= most
