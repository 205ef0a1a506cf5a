import numpy as np
import pytest
import scipy.io
import segyio
import xarray as xr

from sparsense.datasets import InputError, read_section, read_wavelet, write_result, write_segy
from sparsense.datasets.sections import as_section

VALUES = np.random.default_rng(0).standard_normal((6, 20)).astype(np.float32)
SECTION = as_section(xr.DataArray(VALUES, dims=("trace", "time"), attrs={"start": -0.0125}), 0.002)


@pytest.mark.parametrize("code", [1, 2, 3, 5])
@pytest.mark.parametrize("endian", ["big", "little"])
def test_segy_is_read_and_rewritten_as_segyio_sees_it(tmp_path, code, endian):
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount, spec.endian, spec.ext_headers = (
        code,
        np.arange(20) * 2,
        6,
        endian,
        1,
    )
    source, copy = tmp_path / "a.sgy", tmp_path / "b.sgy"
    with segyio.create(source, spec) as file:
        for i, row in enumerate(VALUES * 1000):
            file.header[i], file.trace[i] = (
                {segyio.su.cdp: 100 + i, segyio.su.sx: 7 * i},
                row.astype(file.dtype),
            )
    section = read_section(source)
    write_segy(section / 7, copy, like=source)
    with (
        segyio.open(source, ignore_geometry=True, endian=endian) as a,
        segyio.open(copy, ignore_geometry=True, endian=endian) as b,
    ):
        np.testing.assert_array_equal(section, a.trace.raw[:])
        np.testing.assert_allclose(b.trace.raw[:], a.trace.raw[:] / 7, rtol=1e-6)
        assert [dict(h) for h in a.header] == [dict(h) for h in b.header]
        assert dict(a.bin) | {segyio.BinField.Format: 1 if code == 1 else 5} == dict(b.bin)
        assert (a.text[0], a.text[1]) == (b.text[0], b.text[1])
    assert section.attrs["dt"] == 0.002 and section.cdp.values.tolist() == list(range(100, 106))


def test_new_segy_opens_in_segyio(tmp_path):
    write_segy(SECTION, tmp_path / "a.sgy")
    with segyio.open(tmp_path / "a.sgy") as file:
        np.testing.assert_array_equal(file.trace.raw[:], VALUES)
        np.testing.assert_allclose(file.samples, SECTION.time * 1e3)


WRITERS = {
    "a.sgy": lambda path: write_segy(SECTION, path),
    "a.nc": lambda path: write_result(SECTION.to_dataset(name="anything"), path),
    "ms.nc": lambda path: xr.DataArray(
        VALUES.T, {"twt": ("twt", np.arange(20) * 2 - 12.5, {"units": "ms"})}, ("twt", "cdp")
    ).to_netcdf(path, format="NETCDF3_CLASSIC"),
    "a.npz": lambda path: np.savez(path, Data=VALUES, time=SECTION.time),
    "a.mat": lambda path: scipy.io.savemat(path, {"line": {"d": VALUES.T, "t": SECTION.time.values}}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_section_and_no_truncated_one(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    section = read_section(path)
    np.testing.assert_array_equal(section, VALUES)
    np.testing.assert_allclose(section.time, SECTION.time, atol=1e-12)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=name):
        read_section(path)


def test_ambiguous_pickled_and_oversized_arrays(tmp_path):
    np.savez(tmp_path / "two.npz", near=VALUES, far=2 * VALUES, dt=0.004)
    with pytest.raises(InputError, match=r"near \(6, 20\), far \(6, 20\).*--variable"):
        read_section(tmp_path / "two.npz")
    np.testing.assert_array_equal(read_section(tmp_path / "two.npz", variable="FAR"), 2 * VALUES)
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="pickled"):
        read_section(tmp_path / "objects.npy", 1, "array")
    with (tmp_path / "huge.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    with pytest.raises(InputError, match="above the limit"):
        read_section(tmp_path / "huge.npy", 1)


def test_wavelet_files(tmp_path):
    (tmp_path / "w.csv").write_text("Amplitude;Time (ms)\n-0,5;-4\n1;0\n-0,25;4\n")
    wavelet = read_wavelet(tmp_path / "w.csv")
    assert wavelet.values.tolist() == [-0.5, 1, -0.25]
    assert wavelet.lag.values.tolist() == [-4, 0, 4] and wavelet.lag.units == "ms"


# name: traces, samples, interval in us, start in ms
FORMATS = {
    "f3-lsb.sgy": (414, 75, 4000, 4),
    "Format1lsb.sgy": (414, 75, 4000, 4),
    "Format5msb.sgy": (414, 75, 4000, 4),
    "Format6msb.sgy": (414, 75, 4000, 4),
    "Format8msb.sgy": (414, 75, 4000, 4),
    "f3-withdead.sgy": (239, 75, 4000, 4),
    "delay-scalar.sgy": (1, 251, 4000, 1000),
    "interval-neg-bin-pos-trace.sgy": (1, 1, 4000, 0),
    "multi-text.sgy": (1, 1, 4000, 0),
    "shot-gather.sgy": (61, 25, 1000, 0),
    "small.sgy": (25, 50, 4000, 0),
    "small-2d.sgy": (25, 50, 4000, 0),
    "small_hole.sgy": (24, 50, 4000, 0),
    "small-traceheader-samplerate.sgy": (25, 50, 4000, 0),
    "small-ps-dec-il-xl-off.sgy": (24, 10, 4000, 0),
    "00001034.sgy_first_trace": (1, 2001, 2000, 0),
    "1.sgy_first_trace": (1, 8000, 250, -100),
    "1.su_first_trace": (1, 8000, 250, -100),
    "example.y_first_trace": (1, 500, 2000, 0),
    "ld0042_file_00018.sgy_first_trace": (1, 2050, 2000, 0),
    "planes.segy_first_trace": (1, 512, 4000, 0),
}


@pytest.mark.realdata
@pytest.mark.parametrize("name", FORMATS)
def test_files_from_the_field(shared, name):
    path = shared / "seismic/formats" / name
    section = read_section(path)
    assert (*section.shape, section.attrs["dt"] * 1e6, float(section.time[0]) * 1e3) == pytest.approx(
        FORMATS[name]
    )
    if "first_trace" in name:
        expected = np.load(path.with_name(name.replace(".su", ".sgy") + ".npy"))
        np.testing.assert_array_equal(section.values.ravel(), expected.ravel())
    else:
        with segyio.open(path, ignore_geometry=True, endian="little" if "lsb" in name else "big") as file:
            np.testing.assert_array_equal(section, file.trace.raw[:])


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["small.su", "small-lsb.su"])
def test_su_without_an_interval(shared, tmp_path, name):
    path = shared / "seismic/formats" / name
    with pytest.raises(InputError, match="--dt"):
        read_section(path)
    section = read_section(path, 0.004)
    np.testing.assert_allclose(section, read_section(path.with_name("small.sgy")), rtol=1e-6)
    write_segy(section, tmp_path / "a.sgy", like=path)
    with (
        segyio.su.open(path, ignore_geometry=True, endian="little" if "lsb" in name else "big") as su,
        segyio.open(tmp_path / "a.sgy", ignore_geometry=True) as sgy,
    ):
        assert dict(sgy.header[7]) == dict(su.header[7]) | {segyio.su.dt: 4000}
    write_segy(section, tmp_path / "a.su", like=path)
    xr.testing.assert_equal(read_section(tmp_path / "a.su"), section)
