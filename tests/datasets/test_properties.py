"""Seeded properties of all readers: what is written is read back, and damage gives our error alone."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sparsense import datasets
from sparsense.apps.cli.demo import SCENES
from sparsense.datasets import InputError
from sparsense.datasets.diffraction import write_ptychography
from sparsense.datasets.formats.tables import read_table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
numbers = st.floats(-(2.0**40), 2.0**40, width=32, allow_subnormal=False)
matrices = arrays(np.float32, array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=9), elements=numbers)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mesuré à 2")


def write_section(values, path):
    section, ending = (
        xr.DataArray(values, {"time": np.arange(values.shape[1]) * 0.002}, ("trace", "time")),
        path.suffix.lower(),
    )
    if ending in (".sgy", ".su"):
        return datasets.write_segy(section, path)
    if ending == ".nc":
        return datasets.write_result(section.to_dataset(name="Data"), path)
    with path.open("wb") as stream:
        if ending == ".mat":
            return scipy.io.savemat(stream, {"DATA": values})
        return np.save(stream, values) if ending == ".npy" else np.savez(stream, data=values)


@pytest.mark.parametrize("ending", [".SGY", ".nc", ".npy", ".NPZ", ".mat"])
@seeded
@given(matrices)
def test_sections_round_trip(folder, ending, values):
    write_section(values, folder / f"a{ending}")
    np.testing.assert_array_equal(datasets.read_section(folder / f"a{ending}", 0.002), values)


@seeded
@given(
    matrices,
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["", "Messung März\n\n"]),
)
def test_tables_round_trip(folder, values, marks, encoding, ending, title):
    table = pd.DataFrame(
        values.astype(float), columns=[f"größe_{name}" for name in "abcdefghi"[: values.shape[1]]]
    )
    text = title + table.to_csv(
        sep=marks[0], decimal=marks[1], index=False, lineterminator=ending, float_format="%.9e"
    )
    (folder / "a.CSV").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_table(folder / "a.CSV").numbers(None), values.astype(float), rtol=1e-8)


def read_sound(path):
    return datasets.open_recording(path).frames


def simulated(name):
    return lambda path: SCENES[name].simulate(path, 0)


def section(path):
    write_section(np.random.default_rng(0).standard_normal((5, 20)).astype(np.float32), path)


def gauges(path):
    datasets.simulate_rain(12, 6, storms=1, rng=0).rainfall_amount.to_dataframe().to_csv(path)


def scan(path):
    write_ptychography(datasets.simulate_ptychography(frames=4, size=16, rng=0), path)


READERS = {
    **{
        f"section.{ending}": (section, lambda path: datasets.read_section(path, 0.002))
        for ending in ("sgy", "su", "npy", "npz")
    },
    "pilots.npz": (simulated("mimo"), datasets.read_pilots),
    "frame.npz": (simulated("mmtc"), datasets.read_frame),
    "problem.npz": (simulated("recover"), datasets.read_problem),
    "weld.npz": (simulated("ndt"), datasets.read_scan),
    "sound.wav": (simulated("doa"), read_sound),
    "gauges.csv": (gauges, datasets.read_gauges),
    "array.csv": (lambda path: path.write_text("x,y,z\n0,0,0\n0.1,0,0\n0,0.1,0\n"), datasets.read_geometry),
    "wavelet.csv": (
        lambda path: path.write_text("time (ms),amplitude\n-2,-0.5\n0,1\n2,-0.5\n"),
        datasets.read_wavelet,
    ),
    "section.mat": (section, lambda path: datasets.read_section(path, 0.002)),
    "section.nc": (section, datasets.read_section),
    "scan.cxi": (scan, datasets.read_ptychography),
}


@cache
def whole(path):
    write, read = READERS[path.name]
    write(path)
    read(path)
    return path.read_bytes()


@pytest.mark.parametrize("name", READERS)
@seeded
@given(st.floats(0, 1, exclude_max=True), st.none() | st.binary(min_size=1, max_size=6))
def test_damage_gives_our_error_or_none(folder, name, share, junk):
    raw, damaged = whole(folder / name), folder / f"damaged {name}"
    at = int(share**2 * len(raw))  # mostly in the headers
    damaged.write_bytes(raw[:at] if junk is None else raw[:at] + junk + raw[at + len(junk) :])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            READERS[name][1](damaged)
    except InputError as error:
        assert damaged.name in str(error)
    else:  # text, sound and traces can end anywhere, but a container knows its length
        assert junk is not None or damaged.suffix in (".csv", ".wav", ".sgy", ".su")
