"""Array files and recordings as they arrive: their units, their gaps, and their absent parts."""

import struct
import subprocess
import sys

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import soundfile
import xarray as xr

from sparsense import datasets
from sparsense.apps.rain import track
from sparsense.datasets import InputError, open_recording, read_gauges, read_scan, read_section
from sparsense.datasets.diffraction import DETECTOR, SOURCE, write_ptychography
from sparsense.datasets.formats import files
from sparsense.operators import InputWarning

DATA = np.sin(np.arange(600.0)).reshape(6, 100)
TIMES = pd.date_range("2024-02-28 23:00", periods=4, freq="h")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gauges(values=1.0, name="rain", time=TIMES, **attrs):
    places = {"lon": ("station", [5, 5.1]), "lat": ("station", [52, 52.1])}
    return xr.Dataset({name: (("station", "time"), np.full((2, 4), values), attrs)}, {"time": time, **places})


def saved(dataset, **encoding):
    dataset.to_netcdf("a.nc", encoding={next(iter(dataset)): encoding})
    return read_gauges("a.nc")


def test_cf_valid_range_and_default_fill():
    with pytest.warns(InputWarning, match="2 value.* valid range"):
        rain = saved(gauges([1, 600, netCDF4.default_fillvals["f8"], 2], valid_max=500.0), _FillValue=None)
    np.testing.assert_array_equal(rain[0], [1, np.nan, np.nan, 2])
    packed = gauges([1, 60, 50, 2.0], valid_range=np.int16([0, 500]))
    with pytest.warns(InputWarning, match="valid range"):
        rain = saved(packed, dtype="i2", scale_factor=0.1, _FillValue=-1)
    np.testing.assert_allclose(rain[0], [1, np.nan, 50, 2], rtol=1e-6)


def test_cf_bounds_and_calendars():
    bounded = gauges(units="mm").assign(ends=(("time", "nv"), np.c_[TIMES, TIMES + pd.Timedelta("1h")]))
    bounded.time.attrs["bounds"], bounded.time.encoding["units"] = "ends", "hours since 2024-01-01"
    assert saved(bounded).time[0] == track(bounded).time[0] == TIMES[1]

    def model(calendar):
        about = {"units": "days since 2024-02-27", "calendar": calendar}
        return gauges(1 / 86400, time=("time", np.arange(4), about), units="kg m-2 s-1")

    rain = saved(model("noleap"))
    assert rain.time.dt.day.values.tolist() == [27, 28, 29, 1, 2]
    np.testing.assert_allclose(rain[0], [1, 1, np.nan, 1, 1])
    with pytest.warns(InputWarning, match="360_day"):
        np.testing.assert_allclose(saved(model("360_day")), 1)


@pytest.mark.parametrize("attrs", [{"units": "K"}, {"standard_name": "air_temperature"}])
def test_a_temperature_is_no_rain(attrs):
    with pytest.raises(InputError, match=next(iter(attrs.values()))):
        saved(gauges(285.0, "t2m", **attrs))


def test_units_of_numbers_in_array_files():
    np.savez("a.npz", data=DATA, fs_MHz=50, velocity_mm_us=5.9, position_in=np.arange(6.0))
    with h5py.File("a.h5", "w") as root:
        root["data"], root["time"], root["velocity"] = DATA, np.arange(100) * 20, 5.9
        root["position"] = np.arange(6) * 25.4
        for name, unit in {"time": "ns", "velocity": "km/s", "position": b"mm"}.items():
            root[name].attrs["units"] = unit
    for scan in map(read_scan, ("a.npz", "a.h5")):
        assert (scan.attrs["dt"], scan.velocity, scan.position[1]) == pytest.approx((2e-8, 5900, 0.0254))
    np.savez("b.npz", data=DATA, time_ms=np.arange(100) * 4)
    assert read_section("b.npz").attrs["dt"] == pytest.approx(0.004)


def test_a_sentinel_in_a_section_is_a_concern():
    np.save("a.npy", np.where(np.arange(100) == 7, 1e30, DATA))
    with pytest.warns(InputWarning, match=r"1e\+30 in 6"):
        assert np.abs(read_section("a.npy", 0.004)).max() <= 1


@pytest.mark.parametrize("packed", [False, True])
def test_a_matlab_object_is_passed_over_and_a_cut_file_is_not(packed, tmp_path):
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("<II", matlab_class, 0))

    handle = flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    names = b"".join(element(1, word) for word in (b"label", b"MCOS", b"string"))
    scipy.io.savemat("a.mat", {"data": DATA, "fs": 5e7}, do_compression=packed)
    whole = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(whole + element(14, flags(17) + names + element(14, handle)))
    np.testing.assert_array_equal(read_scan("a.mat"), DATA)
    (tmp_path / "a.mat").write_bytes(whole[:-20])
    with pytest.raises(InputError, match="truncated"):
        read_scan("a.mat")


@pytest.mark.parametrize("packing", [hdf5plugin.Bitshuffle(), hdf5plugin.LZ4()])
def test_plugin_filters_load_when_needed(packing):
    with h5py.File("a.h5", "w") as root:
        root.create_dataset("data", data=DATA, **packing)
    code = "from sparsense.datasets import read_section; print(float(read_section('a.h5', 1)[0, 1]))"
    assert float(subprocess.check_output([sys.executable, "-c", code])) == DATA[0, 1]


def virtual(root, key, values):
    layout = h5py.VirtualLayout(values.shape, values.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "data", values.shape)
    root.create_virtual_dataset(key, layout)


def linked(root, key, values):
    root[key] = h5py.ExternalLink("part.h5", "data")


@pytest.mark.parametrize("refer", [virtual, linked])
def test_an_absent_source_is_an_error(refer, tmp_path):
    scan = datasets.simulate_ptychography(frames=4, size=16, rng=0)
    (folder := tmp_path / "elsewhere").mkdir()
    write_ptychography(scan, folder / "a.cxi")
    with h5py.File(folder / "a.cxi", "a") as cxi, h5py.File(folder / "a.h5", "w") as plain:
        del cxi[DETECTOR + "data"]
        refer(cxi, DETECTOR + "data", scan.intensity.values)
        refer(plain, "data", scan.intensity.values)
    readers = [
        lambda: datasets.read_ptychography(folder / "a.cxi").intensity,
        lambda: read_section(folder / "a.h5", 1),
    ]
    for read in readers:
        with pytest.raises(InputError, match=r"part\.h5.*absent"):
            read()
    with h5py.File(folder / "part.h5", "w") as part:
        part["data"] = scan.intensity.values
    for read in readers:
        np.testing.assert_array_equal(read(), scan.intensity)


def test_a_short_external_store_is_an_error(tmp_path):
    with h5py.File("a.h5", "w") as root:
        root.create_dataset("data", data=DATA, external=[("raw.bin", 0, DATA.nbytes)])
    np.testing.assert_array_equal(read_section("a.h5", 1), DATA)
    (tmp_path / "raw.bin").write_bytes(DATA[:3].tobytes())
    with pytest.raises(InputError, match=r"raw\.bin"):
        read_section("a.h5", 1)


def test_a_wavelength_in_angstrom():
    write_ptychography(datasets.simulate_ptychography(frames=4, size=16, rng=0), "a.cxi")
    with h5py.File("a.cxi", "a") as root:
        root[SOURCE + "wavelength"][()], root[SOURCE + "wavelength"].attrs["units"] = 1.5, "Angstrom"
    assert datasets.read_ptychography("a.cxi").wavelength == pytest.approx(1.5e-10)


@pytest.mark.parametrize(("rows", "words"), [(20_000, r"work on data .* 16 GiB"), (50, "never written")])
def test_a_small_file_that_declares_much_is_refused_unread(monkeypatch, rows, words):
    monkeypatch.setattr(files, "memory_size", lambda: 16 << 30)
    with netCDF4.Dataset("a.nc", "w") as root:
        root.createDimension("trace", rows), root.createDimension("time", 100_000)
        root.createVariable("data", "f4", ("trace", "time"), zlib=True)
    with pytest.raises(InputError, match=words):
        read_section("a.nc", 0.004)


def test_only_a_damaged_file_is_called_so(tmp_path):
    np.savez("a.npz", data=DATA)
    (tmp_path / "cut.npz").write_bytes((tmp_path / "a.npz").read_bytes()[:900])
    with pytest.raises(InputError, match="damaged"):
        read_section("cut.npz", 1)
    with pytest.raises(InputError, match=r"check its format$"):
        open_recording("a.npz")
    time = ("time", np.arange(100) * 4.0, {"units": "milliseconds since the shot"})
    xr.DataArray(DATA, {"time": time}, ("trace", "time"), "data").to_netcdf("a.nc")
    assert read_section("a.nc").attrs["dt"] == pytest.approx(0.004)


SOUND = np.random.default_rng(0).integers(-9000, 9000, (70_001, 3), np.int16)


def test_flac_of_unknown_length(tmp_path):
    soundfile.write("a.flac", SOUND, 16000)
    raw = bytearray((tmp_path / "a.flac").read_bytes())
    raw[21:26] = bytes([raw[21] & 0xF0, 0, 0, 0, 0])
    (tmp_path / "a.flac").write_bytes(raw)
    recording = open_recording("a.flac")
    assert recording.frames == len(SOUND)
    np.testing.assert_array_equal(recording.read(60_000, len(SOUND)) * 2**15, SOUND[60_000:])


@pytest.mark.parametrize("kind", ["WAV", "RF64", "W64", "AIFF"])
def test_a_cut_recording_is_reported(kind, tmp_path):
    soundfile.write("a.wav", SOUND, 16000, format=kind)
    assert open_recording("a.wav").frames == len(SOUND)
    (tmp_path / "a.wav").write_bytes((tmp_path / "a.wav").read_bytes()[:-600])
    with pytest.raises(InputError, match="truncated"):
        open_recording("a.wav")


def test_an_energy_without_its_unit_is_not_guessed(cli, refused):
    write_ptychography(datasets.simulate_ptychography(frames=4, size=16, rng=0), "a.cxi")
    with h5py.File("a.cxi", "a") as root:
        wavelength = root.pop(SOURCE + "wavelength")[()]
        root[SOURCE + "energy"] = 12398.0
    assert "energy with its units" in refused("ptycho", "a.cxi")
    assert "not used" in cli("ptycho", "a.cxi", "--wavelength", wavelength, "--iterations", 1).out
