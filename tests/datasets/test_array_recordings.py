"""An array's recording as one file for each channel or as SigMF, and its geometry as XML."""

import json
import tarfile
import warnings

import numpy as np
import pytest
import soundfile

from sparsense.datasets import InputError, open_recording, read_geometry
from sparsense.datasets.audio import as_recording
from sparsense.datasets.formats import files
from sparsense.datasets.formats.sigmf_array import open_sigmf_array
from sparsense.datasets.iq import sigmf_field
from sparsense.datasets.simulators.noise import complex_normal
from sparsense.operators import InputWarning
from sparsense.operators.notices import held

POINTS = [[0.02, 0.01, 0], [-0.02, 0.03, 0], [0, -0.04, 0.5]]
GEOMETRY = {"spatial:element_geometry": [{"point": point} for point in POINTS]}
XML = """<?xml version="1.1" encoding="utf-8"?>
<MicArray name="größe">
  <!-- <pos x="9" y="9" z="9"/> -->
  <pos Name="Point 1" x="0.02" y="0.01" z="0"/>
  <pos Name="Point 2" x="-0.02" y="0.03" z="0"/>
  <pos Name="Point 3" x="0" y="-0.04" z="0.5"/>
</MicArray>"""
IQ = complex_normal(np.random.default_rng(0), 400, 3).astype(np.complex64)


@pytest.fixture(autouse=True)
def no_stray_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        yield


def mono(folder, numbers, length=50, rate=8000):
    """Files whose samples tell their numbers."""
    paths = [folder / f"ch{number}.wav" for number in numbers]
    for path, number in zip(paths, numbers, strict=True):
        soundfile.write(path, np.full(length, number / 16), rate)
    return paths


def numbers_of(recording):
    return (16 * recording.read(3, 5)[0]).tolist()


def test_channel_files_are_taken_in_order_and_that_order_reaches_the_caller(tmp_path):
    recording = open_recording(mono(tmp_path, [0, 1, 2]))
    assert (recording.rate, recording.frames, numbers_of(recording)) == (8000, 50, [0, 1, 2])
    with held() as told:
        as_recording(recording, None)
    assert told["assumptions"] == ["the channels are, in order, ch0.wav, ch1.wav, ch2.wav"]


@pytest.mark.parametrize(
    ("given", "used", "message"),
    [
        ([1, 10, 11, 2], [1, 2, 10, 11], "in the order of their numbers, not of the alphabet"),
        ([10, 11, 1, 2], [1, 2, 10, 11], "in the order of their numbers, not of the alphabet"),
        ([2, 0, 1], [2, 0, 1], "as they were given"),
    ],
)
def test_a_shells_order_is_mended_and_any_other_is_kept(tmp_path, given, used, message):
    with pytest.warns(InputWarning, match=message):
        assert numbers_of(as_recording(tuple(map(str, mono(tmp_path, given))), None)) == used


def test_files_that_are_no_channels_of_one_recording(tmp_path):
    first = mono(tmp_path, [0])
    with pytest.warns(InputWarning, match="ch1.wav has 40 samples and ch0.wav has 50"):
        assert open_recording(first + mono(tmp_path, [1], length=40)).frames == 40
    soundfile.write(tmp_path / "two.wav", np.zeros((50, 2)), 8000)
    for paths, message in (
        (first + mono(tmp_path, [1], rate=16000), "8000 Hz and ch1.wav at 16000 Hz"),
        (first * 2, "named twice"),
        ([*first, tmp_path / "two.wav"], "two.wav: has 2 channels"),
        ([*first, tmp_path / "ch9.wav"], "ch9.wav: no such file"),
        ([], "empty list"),
    ):
        with pytest.raises(InputError, match=message):
            open_recording(paths)


def sigmf(path, samples, captures=({},), datatype="cf32_le", **fields):
    about = {"core:datatype": datatype, "core:sample_rate": 1e6, "core:num_channels": samples.shape[1]}
    about |= {name.replace("_", ":", 1): value for name, value in fields.items()}
    meta = path.with_suffix(".sigmf-meta")
    meta.write_text(json.dumps({"global": about, "captures": list(captures)}))
    samples.tofile(path.with_suffix(".sigmf-data"))
    return meta


def field_of(*paths):
    return sigmf_field(open_sigmf_array(paths))


def test_interleaved_sigmf_and_its_archive(tmp_path):
    meta = sigmf(tmp_path / "a", IQ, [{"core:frequency": 433e6, **GEOMETRY}])
    with tarfile.open(tmp_path / "b.sigmf", "w") as archive:
        for part in (meta, meta.with_suffix(".sigmf-data")):
            archive.add(part, f"a/{part.name}")
    for path in (meta, meta.with_suffix(".sigmf-data"), tmp_path / "b.sigmf"):
        found = field_of(path)
        assert found["frequency"] == 433e6 and np.array_equal(found["field"], IQ.T)
        assert read_geometry(path).tolist() == POINTS


@pytest.mark.parametrize("where", ["collection", "own point", "all points"])
def test_a_collection_is_ordered_by_channel_index_and_aligned_in_phase(tmp_path, where):
    for index, name in enumerate("cab"):
        points = GEOMETRY["spatial:element_geometry"]
        stated = {"collection": None, "own point": [points[index]], "all points": points}[where]
        capture = {"spatial:phase_offset": 40 * index, "spatial:element_geometry": stated}
        turned = (IQ[:, [index]] * np.exp(1j * np.radians(40 * index))).astype(np.complex64)
        sigmf(tmp_path / name, turned, [capture], spatial_channel_index=index)
    streams = [{"name": "a", "hash": ""}, ["b", ""], {"name": "c", "hash": ""}]
    collection = tmp_path / "all.sigmf-collection"
    about = {"core:streams": streams} | (GEOMETRY if where == "collection" else {})
    collection.write_text(json.dumps({"collection": about}))
    np.testing.assert_allclose(field_of(collection)["field"], IQ.T, atol=1e-6)
    assert read_geometry(collection).tolist() == POINTS


@pytest.mark.parametrize("offset", [0, 1000])
def test_calibration_captures_are_left_out(tmp_path, offset):
    captures = [{"core:sample_start": offset + start} for start in (0, 100, 150)]
    captures[1] |= {"spatial:calibration": {"caltype": "xcorr"}, "core:frequency": 1e9}
    with pytest.warns(InputWarning, match="left out the 50 samples"):
        array = open_sigmf_array([sigmf(tmp_path / "a", IQ, captures, core_offset=offset)])
    assert array.frequency() is None
    np.testing.assert_array_equal(array.samples(90, 110), IQ[np.r_[90:100, 150:160]])


def test_a_receivers_dc_offset_is_removed_but_a_carrier_is_kept(tmp_path):
    with pytest.warns(InputWarning, match="removed a constant"):
        long = complex_normal(np.random.default_rng(0), 4000, 3).astype(np.complex64)
        np.testing.assert_allclose(field_of(sigmf(tmp_path / "a", long + 0.2))["field"], long.T, atol=0.05)
    with pytest.warns(InputWarning, match="taken as a carrier"):
        np.testing.assert_array_equal(field_of(sigmf(tmp_path / "a", IQ + 1))["field"], IQ.T + 1)


def test_real_sigmf_is_a_recording(tmp_path):
    samples = np.arange(-300, 300, dtype=">i2").reshape(-1, 3)
    recording = open_recording(sigmf(tmp_path / "a", samples, datatype="ri16_be"))
    assert (recording.rate, recording.frames, recording.channels) == (1e6, 200, 3)
    np.testing.assert_array_equal(recording.read(10, 20), samples[10:20] / 2**15)
    with pytest.warns(InputWarning, match="mixed down"):
        open_recording(sigmf(tmp_path / "a", samples, [{"core:frequency": 1e8}], "ri16_be"))
    with pytest.raises(InputError, match="holds complex samples"):
        open_recording(sigmf(tmp_path / "a", IQ))


def test_sigmf_that_cannot_be_one_field(tmp_path, monkeypatch):
    hopping = [{"core:frequency": 433e6}, {"core:sample_start": 200, "core:frequency": 868e6}]
    with pytest.raises(InputError, match="tuned to 433, 868 MHz"):
        field_of(sigmf(tmp_path / "a", IQ, hopping))
    with pytest.warns(InputWarning, match="band reaches 25%"):
        field_of(sigmf(tmp_path / "a", IQ, [{"core:frequency": 2e6}]))
    for points, message in (
        ([{"unknown": True}] * 3, "no point"),
        ([{"point": [0, 0, 0]}] * 2, "has 2 point"),
    ):
        with pytest.raises(InputError, match=message):
            read_geometry(sigmf(tmp_path / "a", IQ, [{"spatial:element_geometry": points}]))
    monkeypatch.setattr(files, "memory_size", lambda: 50_000)
    with pytest.raises(InputError, match="400 samples on 3 channels would take"):
        field_of(sigmf(tmp_path / "a", IQ))


@pytest.mark.parametrize(
    "content",
    [
        XML.encode(),
        XML.encode("utf-8-sig"),
        XML.encode("utf-16"),
        XML.replace("utf-8", "ISO-8859-1").replace("\n", "\r\n").encode("latin-1"),
        ("\n\n" + XML.replace("MicArray", "BKArray").replace('"0.02"', '"\t2e-2 "')).encode(),
        XML.partition("\n")[2].replace("0.0", "0,0").replace("x=", "X=").encode(),
        XML.replace('"0.5"', '"50 cm"').replace("<MicArray", "<!DOCTYPE MicArray><MicArray").encode(),
    ],
    ids=range(7),
)
def test_acoular_geometry_as_it_is_saved(tmp_path, content):
    (tmp_path / "g.txt").write_bytes(content)
    np.testing.assert_allclose(read_geometry(tmp_path / "g.txt"), POINTS)


def test_units_of_an_acoular_geometry(tmp_path):
    (tmp_path / "g.xml").write_text(XML.replace("<MicArray", '<MicArray units="cm"'), "utf-8")
    np.testing.assert_allclose(100 * read_geometry(tmp_path / "g.xml"), POINTS)
    np.testing.assert_allclose(1000 * read_geometry(tmp_path / "g.xml", units="mm"), POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (XML[:-20], "no well-formed XML at line 6"),
        ("\n" + XML.replace(' z="0.5"', ""), "line 7 has no z"),
        (XML.replace("0.03", "NaN"), "y in line 5 is 'NaN'"),
        ('<?xml version="1.0"?><Calib><pos Name="Point 1" factor="0.01"/></Calib>', "of the kind <calib>"),
        ('<!DOCTYPE a [<!ENTITY b "1"><!ENTITY c "&b;&b;">]><a><pos x="&c;"/></a>', "DOCTYPE"),
        ('<!DOCTYPE a SYSTEM "a.dtd"><a><pos x="1"/></a>', "DOCTYPE"),
    ],
    ids=range(6),
)
def test_bad_xml_is_named(tmp_path, text, message):
    (tmp_path / "g.xml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        read_geometry(tmp_path / "g.xml")
