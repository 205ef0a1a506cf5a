"""Scans are written here as each format's own description lays them out, and must read back as the truth."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr

from sparsense.apps import ptychography
from sparsense.apps.ptychography.export import unwrapped_phase, write_cxi, write_tiff
from sparsense.datasets import InputError, open_result, read_ptychography, simulate_ptychography
from sparsense.datasets.formats import tiff
from sparsense.operators import InputWarning

DETECTOR, SOURCE = "entry_1/instrument_1/detector_1/", "entry_1/instrument_1/source_1/"
MOVES = "entry_1/sample_1/geometry_1/translation"
RASTER = np.random.default_rng(0).poisson(np.pad(np.full((4, 4), 500), ((3, 3), (5, 5))) + 1, (3, 4, 10, 14))
FRAMES = RASTER.reshape(12, 10, 14)
Y, X = np.array([0.0, 2, 4]), np.array([0.0, 3, 6, 9])  # in micrometres
MICRONS = np.array([(y, x) for y in Y for x in X])
POSITIONS = MICRONS * 1e-6


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hdf5(content, name="scan.h5", classes=None):
    """A value with attributes is given as a pair."""
    with h5py.File(name, "w") as root:
        for key, value in content.items():
            value, attributes = value if isinstance(value, tuple) else (value, {})
            if value is not None:
                root[key] = value
            if attributes:
                root[key].attrs.update(attributes)
        for key, kind in (classes or {}).items():
            root.require_group(key).attrs.update(kind if isinstance(kind, dict) else {"NX_class": kind})
    return name


def unit(value, name):
    return value, {"units": name}


def cxi(changes=(), classes=None):
    content = {
        DETECTOR + "data": FRAMES,
        DETECTOR + "distance": 2.0,
        DETECTOR + "x_pixel_size": 75e-6,
        SOURCE + "energy": 1.9864459e-15,
        MOVES: np.c_[POSITIONS[:, ::-1], np.zeros(12)],
    }
    return hdf5(content | dict(changes), "scan.cxi", classes)


def assert_true(scan, **about):
    np.testing.assert_array_equal(scan.intensity, FRAMES)
    np.testing.assert_allclose(scan.position, POSITIONS, atol=1e-15)
    for name, value in about.items():
        np.testing.assert_allclose(scan.attrs[name], value, rtol=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {SOURCE + "energy": unit(12.39842, "keV")},
        {SOURCE + "energy": unit(np.full(12, 12398.42), "eV"), DETECTOR + "distance": np.full(12, 2.0)},
        {SOURCE + "energy": None, SOURCE + "wavelength": unit([1.0], "angstrom")},
        {SOURCE + "wavelength": 0.0},
        {DETECTOR + "distance": unit(2000, "mm"), DETECTOR + "x_pixel_size": unit(np.full(12, 75), "um")},
        {DETECTOR + "distance": None, DETECTOR + "corner_position": np.tile([0.01, 0.02, 2], (12, 1))},
        {DETECTOR + "basis_vectors": np.tile([[0, -75e-6, 0], [-75e-6, 0, 0]], (12, 1, 1))},
        {DETECTOR + "data": RASTER, MOVES: np.c_[POSITIONS[:, ::-1], np.zeros(12)].reshape(3, 4, 3)},
        {DETECTOR + "data": (FRAMES.T, {"axes": "x:y:translation"})},
        {MOVES: unit(np.r_[MICRONS.T[::-1], np.zeros((1, 12))], "um")},
        {"entry_1/sample_1/geometry_1/orientation": np.tile([1.0, 0, 0, 0, 1, 0], (12, 1))},
    ],
)
def test_the_ways_of_cxi(changes):
    assert_true(read_ptychography(cxi(changes)), wavelength=1e-10, distance=2, detector_pixel=75e-6)


@pytest.mark.parametrize(
    ("key", "value", "name", "reason"),
    [
        (SOURCE + "energy", 12398.0, "wavelength", "12398 without a unit"),
        (SOURCE + "energy", unit(12.4, "furlongs"), "wavelength", "furlongs"),
        (SOURCE + "energy", unit(np.linspace(8, 9, 12), "keV"), "wavelength", "varies"),
        (SOURCE + "energy", "high", "wavelength", "energy"),
        (DETECTOR + "distance", np.nan, "distance", "distance"),
        (DETECTOR + "distance", -2.0, "distance", "no possible distance"),
        (DETECTOR + "x_pixel_size", 75.0, "detector_pixel", "75 without a unit"),
    ],
)
def test_a_value_that_cannot_be_used_is_left_to_the_option(key, value, name, reason):
    with pytest.warns(InputWarning, match="not used"):
        scan = read_ptychography(cxi({key: value}))
    assert name not in scan.attrs and reason in scan.attrs[f"why_no_{name}"]
    assert_true(scan)


def test_only_the_bad_bits_of_a_mask_count():
    mask = np.zeros((10, 14), "u4")
    mask.flat[:32] = 1 << np.arange(32)
    masked = read_ptychography(cxi({DETECTOR + "mask": mask})).intensity.isnull().all("frame")
    assert np.flatnonzero(masked).tolist() == [0, 1, 2, 3, 4, 7, 9, 10]


def test_a_mask_for_each_frame_and_several_dark_frames():
    bad, dark = FRAMES % 7 == 0, np.array([np.full((10, 14), level) for level in (4, 6)])
    scan = read_ptychography(cxi({DETECTOR + "mask": bad, DETECTOR + "dark": dark}))
    np.testing.assert_array_equal(scan.intensity.isnull(), bad)
    assert (scan.dark == 5).all()


def test_nxcxi_ptycho_takes_the_energy_of_the_beam_not_the_ring():
    changes = {
        SOURCE + "energy": unit(3.0, "GeV"),
        "entry_1/instrument_1/beam_1/energy": unit(12.39842, "keV"),
        MOVES: None,
        "entry_1/sample_1/transformations/x": unit(MICRONS[:, 1], "um"),
        "entry_1/sample_1/transformations/y": unit(MICRONS[:, 0], "um"),
    }
    classes = {
        "entry_1": "NXentry",
        "entry_1/sample_1": "NXsample",
        "entry_1/sample_1/transformations": "NXtransformations",
    }
    assert_true(read_ptychography(cxi(changes, classes)), wavelength=1e-10)


def nexus(changes, **data_attributes):
    content = {
        "entry/instrument/eiger/distance": unit(2000.0, "mm"),
        "entry/instrument/eiger/x_pixel_size": unit(75.0, "um"),
        "entry/instrument/eiger/y_pixel_size": unit(50.0, "um"),
        "entry/instrument/ring/energy": unit(6.0, "GeV"),
        "entry/instrument/mono/energy": unit(12.39842, "keV"),
    }
    classes = {
        "entry": "NXentry",
        "entry/data": {"NX_class": "NXdata"} | data_attributes,
        "entry/instrument": "NXinstrument",
        "entry/instrument/eiger": "NXdetector",
        "entry/instrument/ring": "NXsource",
        "entry/instrument/mono": "NXmonochromator",
        "entry/sample": "NXsample",
        "entry/sample/moves": "NXtransformations",
    }
    return hdf5(content | changes, "scan.nxs", classes)


def motor(values, vector):
    return values, {"units": "um", "transformation_type": "translation", "vector": vector}


MOTORS = {"entry/data/sample_x": unit(MICRONS[:, 1], "um"), "entry/data/sample_y": unit(MICRONS[:, 0], "um")}


@pytest.mark.parametrize(
    ("changes", "attributes"),
    [
        (MOTORS | {"entry/data/counts": FRAMES}, {"signal": "counts"}),
        (MOTORS | {"entry/data/counts": (FRAMES, {"signal": 1})}, {}),
        (MOTORS | {"entry/data/data_000001": FRAMES[:7], "entry/data/data_000002": FRAMES[7:]}, {}),
        (MOTORS | {"entry/data/data": FRAMES, "entry/data/sample_x_set": np.zeros(12)}, {}),
        (
            {"entry/data/data": RASTER, "entry/data/x": unit(X, "um"), "entry/data/y": unit(Y, "um")},
            {"signal": "data", "axes": ["y", "x", ".", "."]},
        ),
        (
            {
                "entry/instrument/eiger/data": FRAMES,
                "entry/sample/moves/first": motor(-MICRONS[:, 1], [-1, 0, 0]),
                "entry/sample/moves/second": motor(MICRONS[:, 0], [0, 1, 0]),
            },
            {},
        ),
        (
            {
                "entry/instrument/eiger/data": FRAMES,
                "entry/instrument/samx/value": unit(MICRONS[:, 1], "um"),
                "entry/instrument/samy/value": unit(MICRONS[:, 0], "um"),
            },
            {},
        ),
    ],
)
def test_the_ways_of_nexus(changes, attributes):
    scan = read_ptychography(nexus(changes, **attributes))
    assert_true(scan, wavelength=1e-10, distance=2, detector_pixel=[50e-6, 75e-6])


def test_a_square_nexus_raster_follows_its_axes():
    changes = {"entry/data/data": RASTER[:, :3], "entry/data/x": X[:3], "entry/data/y": Y}
    scan = read_ptychography(nexus(changes, axes=["x", "y", ".", "."]))
    np.testing.assert_array_equal(scan.position, [(y, x) for x in X[:3] for y in Y])


def test_the_detector_axes_of_nexus_are_no_positions():
    changes = {"entry/data/data": np.ones((9, 9, 9)), "entry/data/x": np.r_[:9], "entry/data/y": np.r_[:9]}
    with pytest.raises(InputError, match="--positions"):
        read_ptychography(nexus(changes, axes=[".", "y", "x"]))


def test_the_mask_and_saturation_of_nexus():
    mask = np.zeros((10, 14), "u4")
    mask[0, :3] = 1, 1 << 8, 1 << 31
    detector = {"entry/instrument/eiger/pixel_mask": mask, "entry/instrument/eiger/saturation_value": 530}
    scan = read_ptychography(nexus(MOTORS | detector | {"entry/data/data": FRAMES}))
    expected = FRAMES > 530
    expected[:, 0, :2] = True
    np.testing.assert_array_equal(scan.intensity.isnull(), expected)


@pytest.mark.parametrize("save", [lambda name, content: np.savez(name, **content), scipy.io.savemat])
@pytest.mark.parametrize(
    "content",
    [
        {"intensity": FRAMES, "position": POSITIONS, "wavelength": 1e-10},
        {"stack": FRAMES, "positions_um": MICRONS.T, "energy_keV": 12.39842},
        {"dp": FRAMES.transpose(1, 2, 0), "x_um": MICRONS[:, 1], "y_um": MICRONS[:, 0], "lambda": 1e-10},
        {"data": RASTER, "scan_x_um": X, "scan_y_um": Y, "wavelength_nm": 0.1},
        {"ptychogram": FRAMES[:, ::-1], "encoder": POSITIONS, "orientation": 2, "wavelength": 1e-10},
    ],
)
def test_plain_arrays(save, content):
    name = "scan.mat" if save is scipy.io.savemat else "scan.npz"
    save(name, content)
    assert_true(read_ptychography(name), wavelength=1e-10)


def test_a_scan_saved_by_xarray():
    truth = simulate_ptychography("fourier", frames=9, size=16, rng=0)[["intensity", "position"]]
    truth.to_netcdf("scan.nc")
    scan = read_ptychography("scan.nc")
    np.testing.assert_array_equal(scan.intensity, truth.intensity)
    np.testing.assert_array_equal(scan.position, truth.position)
    for name in ("geometry", "wavelength", "distance", "magnification", "numerical_aperture"):
        assert scan.attrs[name] == truth.attrs[name]


@pytest.mark.parametrize("good", [False, True])
def test_a_plain_mask_may_mark_either_kind(good):
    bad = FRAMES[0] % 7 == 0
    np.savez("scan.npz", frames=FRAMES, position=POSITIONS, mask=bad ^ good)
    np.testing.assert_array_equal(read_ptychography("scan.npz").intensity[3].isnull(), bad)


@pytest.mark.parametrize("stack", [RASTER, RASTER.transpose(2, 3, 0, 1)])
@pytest.mark.parametrize(("volts", "picometres"), [(80e3, 4.1757), (200e3, 2.5079), (300e3, 1.9687)])
def test_4d_stem(stack, volts, picometres):
    np.save("scan.npy", stack.astype("u2"))
    assert_true(
        read_ptychography("scan.npy", voltage=volts, step=(2e-6, 3e-6)), wavelength=picometres * 1e-12
    )


def test_4d_stem_in_plain_hdf5_and_matlab_7_3(tmp_path):
    assert_true(read_ptychography(hdf5({"cube/data": RASTER, "cube/dim1": Y}), step=(2e-6, 3e-6)))
    with h5py.File("scan.mat", "w", userblock_size=512) as root:  # MATLAB writes its axes in reverse
        root["cbed"] = RASTER.transpose(2, 3, 0, 1).T
    assert_true(read_ptychography("scan.mat", step=(2e-6, 3e-6)))


def test_an_absent_part_of_a_series_is_an_error():
    parts = {"entry/data/data_000001": FRAMES, "entry/data/data_000002": h5py.ExternalLink("two.h5", "data")}
    with pytest.raises(InputError, match=r"two\.h5.*absent"):
        read_ptychography(nexus(MOTORS | parts))


def rows(pattern):
    return "".join(pattern.format(i=i, y=y, x=x) + "\n" for i, (y, x) in enumerate(MICRONS))


@pytest.mark.parametrize(
    "text",
    [
        "x (um),y (um)\n" + rows("{x},{y}"),
        "frame;Sample Y [um];Sample X [um];I0\n" + rows("{i};{y};{x};7.5").replace(".", ","),
        "# units: um\nrow\tcolumn\n" + rows("{y}\t{x}"),
        "pos_x_um pos_y_um\n" + rows("{x} {y}"),
        rows("{y}e-6 {x}e-6"),
        rows("{i},{y}e-6,{x}e-6"),
        rows("{x}e-6,{y}e-6,0"),
    ],
)
def test_a_table_of_positions_replaces_the_files_own(tmp_path, text):
    (tmp_path / "positions.txt").write_text(text)
    assert_true(read_ptychography(cxi({MOVES: np.full(5, np.nan)}), positions="positions.txt"))


def test_an_array_of_positions_for_a_bare_stack():
    np.save("scan.npy", FRAMES)
    np.save("positions.npy", POSITIONS)
    assert_true(read_ptychography("scan.npy", positions="positions.npy"))


@pytest.mark.parametrize(
    ("options", "text", "message"),
    [
        ({}, "", "--positions or --step"),
        ({"step": 1e-6}, "", "no square raster"),
        ({"step": (1, 2, 3)}, "", "3 values"),
        ({"step": 0}, "", "step is 0"),
        ({"voltage": 80}, "", "80kV"),
        ({"step": 1, "positions": "p.csv"}, "", "one of them"),
        ({"positions": "p.csv"}, "x,y\n0,0\n1,1\n", "12 frames, but p.csv has 2"),
        ({"positions": "p.csv"}, "x (px),y (px)\n" + rows("{x},{y}"), "p.csv: .*'px'"),
        ({"positions": "p.csv"}, "a,b\n" + rows("{x},{y}"), "headed x and y"),
        ({"positions": "p.csv"}, "x,y\n0,\n" + rows("{x},{y}"), "line 2"),
        ({"positions": "p.csv"}, "x,stage_x,y\n" + rows("{x},{x},{y}"), "x could be any"),
    ],
)
def test_bad_options_name_their_cause(tmp_path, options, text, message):
    np.save("scan.npy", FRAMES)
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_ptychography("scan.npy", **options)


def test_bitshuffled_frames_are_read():
    import hdf5plugin

    with h5py.File(cxi({DETECTOR + "data": None}), "a") as root:
        root.create_dataset(DETECTOR + "data", data=FRAMES, **hdf5plugin.Bitshuffle())
    assert_true(read_ptychography("scan.cxi"))


def lens(pixel=(2e-8, 3e-8)):
    """A result whose phase spans three turns, with noise where no light fell; and that phase."""
    y, x = np.ogrid[-30:30, -40:40]
    phase, lit = 20 * np.exp(-(y**2 + x**2) / 200), np.hypot(y, x) < 28
    noisy = np.where(lit, phase, np.random.default_rng(0).uniform(-3, 3, lit.shape))
    variables = {
        "object": (("y", "x"), (0.8 * np.exp(1j * noisy)).astype("c8")),
        "illumination": (("y", "x"), lit * 1.0),
        "probe": (("mode", "probe_y", "probe_x"), np.ones((2, 8, 8), "c8")),
        "amplitude_error": ("iteration", [0.1, 0.01]),
    }
    coords = {"y": y[:, 0] * pixel[0], "x": x[0] * pixel[1]}
    coords |= {"probe_y": np.r_[:8] * pixel[0], "probe_x": np.r_[:8] * pixel[1]}
    about = {"wavelength": 1e-10, "verdict": "doubtful", "concerns": "a 5 \u00b5m drift"}
    return xr.Dataset(variables, coords, about), np.where(lit, phase, np.nan)


def test_the_phase_is_unwrapped_by_whole_turns():
    result, truth = lens()
    phase = unwrapped_phase(result)
    np.testing.assert_allclose(phase[np.isfinite(truth)], truth[np.isfinite(truth)], atol=1e-5)
    np.testing.assert_allclose(0.8 * np.exp(1j * phase), result["object"], atol=1e-5)


@pytest.mark.parametrize("pixel", [(3e-11, 2e-11), (2e-8, 3e-8), (4e-6, 4e-6)])
def test_tiff_holds_the_pixel_size(pixel):
    write_tiff(lens(pixel)[0], "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        (amplitude, phase), about = file.asarray(), file.imagej_metadata
        sizes = {"nm": 1e-9, "micron": 1e-6}[about["unit"]] / np.array(file.pages[0].resolution[::-1])
    np.testing.assert_allclose(sizes, pixel, rtol=1e-6)
    assert phase.dtype == np.float32 and "doubtful" in about["Info"]
    assert amplitude.mean() == pytest.approx(0.8) and phase.max() == pytest.approx(20)


def test_a_result_as_cxi():
    result, truth = lens()
    write_cxi(result, "out.cxi")
    with h5py.File("out.cxi") as root:
        image = root["entry_1/image_1"]
        np.testing.assert_array_equal(root["entry_1/data_1/data"], result["object"])
        np.testing.assert_array_equal(image["mask"][()] == 0x10000, np.isfinite(truth))
        np.testing.assert_allclose(image["image_size"][:2], [80 * 3e-8, 60 * 2e-8])
        assert image["data_space"][()] == b"real" and root["entry_1/image_2/data"].shape == (2, 8, 8)


def test_an_absent_extra_is_told_before_the_work(refused, monkeypatch):
    monkeypatch.setattr(tiff, "find_spec", lambda name: None)
    assert "sparsense[tiff]" in refused("ptycho", cxi(), "--tiff", "out.tif")


def test_the_command_writes_tiff_and_cxi(cli):
    simulate_ptychography(frames=36, size=32, step=3, rng=0)[["intensity", "position"]].to_netcdf("scan.nc")
    cli("ptycho", "scan.nc", "--iterations", 2, "-o", "out.nc", "--tiff", "out.tif", "--cxi", "out.cxi")
    image = open_result("out.nc")["object"]
    np.testing.assert_allclose(tifffile.imread("out.tif")[0], abs(image), rtol=1e-6)
    with h5py.File("out.cxi") as root:
        np.testing.assert_array_equal(root["entry_1/image_1/data"], image)


def test_the_command_passes_its_options_in_si_units(cli, monkeypatch):
    passed = {}

    def reconstruct(file, **options):
        passed.update(options)
        raise InputError("seen")

    monkeypatch.setattr(ptychography, "reconstruct", reconstruct)
    earlier = {"sparsense_format": 1, "rotate": 30.0, "flip": "rows", "wavelength": 1e-10}
    xr.Dataset(attrs=earlier).to_netcdf("out.nc")
    options = "--voltage 80kV --step 0.9A,1.2A --pixel-angle 0.8mrad --flip swap --resolution --resume"
    cli("ptycho", cxi(), "-o", "out.nc", *options.split(), code=2)
    np.testing.assert_allclose(passed["step"], [0.9e-10, 1.2e-10])
    assert passed["detector_pixel"] / passed["distance"] == pytest.approx(8e-4)
    assert [passed[name] for name in ("voltage", "rotate", "flip", "resolution")] == [80e3, 30, "swap", True]
    assert "wavelength" not in passed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--voltage 80kV --wavelength 4pm", "one of them"),
        ("--voltage 80mm", "no known voltage"),
        ("--step 0,9A", "decimal point"),
        ("--pixel-angle 0.8", "0.8mrad"),
        ("--pixel-angle 1mrad --distance 1 --detector-pixel 1mm", "leave one out"),
        ("--cxi scan.cxi", "never overwritten"),
        ("--tiff out.png", ".tif"),
    ],
)
def test_the_command_refuses_what_does_not_agree(refused, options, message):
    assert message in refused("ptycho", cxi(), *options.split())
