"""Ultrasonic files: what they state of their axes, cell arrays, MFMC and .nde."""

import json

import h5py
import numpy as np
import pytest
import scipy.io

from sparsense.datasets import InputError, read_scan, simulate_capture, simulate_plate, simulate_raster
from sparsense.operators import InputWarning

CAPTURE = simulate_capture(6, samples=400, flaws=[(0.001, 0.004, 1)], noise=0.001, rng=0)
RASTER = simulate_raster((6, 6), samples=300, rng=0)


def test_start_steps_and_layers_are_read(tmp_path):
    about = {"fs": 6e7, "tDelay": 5e-6, "xStep": 1e-3, "yStep": 2e-3, "cc": [1480, 2730, 6320]}
    scipy.io.savemat(tmp_path / "a.mat", {"ptxy": RASTER.values.transpose(2, 0, 1), **about})
    scan = read_scan(tmp_path / "a.mat")
    np.testing.assert_array_equal(scan, RASTER)
    assert (scan.time[0], scan.x[1], scan.y[1]) == (5e-6, 1e-3, 2e-3)
    assert (scan.velocity, scan.couplant_velocity, scan.mode) == (2730, 1480, "immersion")
    assert read_scan(tmp_path / "a.mat", start=1e-6).time[0] == 1e-6


def test_a_square_cube_is_told_by_its_looks_or_by_the_user(tmp_path):
    np.save(tmp_path / "raster.npy", RASTER)
    np.save(tmp_path / "capture.npy", CAPTURE.values.reshape(6, 6, -1))
    assert read_scan(tmp_path / "raster.npy", 6e7).dims == ("x", "y", "time")
    assert read_scan(tmp_path / "raster.npy", 6e7, layout="capture").shape == (6, 300)
    np.testing.assert_array_equal(read_scan(tmp_path / "capture.npy", 6e7), CAPTURE[::7])
    np.testing.assert_array_equal(read_scan(tmp_path / "capture.npy", 6e7, full=True), CAPTURE)
    assert read_scan(tmp_path / "capture.npy", 6e7, layout="raster").shape == (6, 6, 400)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_time_axis_of_finely_sampled_data(tmp_path, transposed):
    data = simulate_plate(200, frequency=1e6, mode="immersion", tilt=2, rng=0).data.values
    np.save(tmp_path / "a.npy", data.T if transposed else data)
    assert read_scan(tmp_path / "a.npy", 1e8).shape == data.shape


def test_a_cell_for_each_transmitter(tmp_path):
    cells = np.empty(6, object)
    cells[:] = [shot.T for shot in CAPTURE.values.reshape(6, 6, -1)]
    scipy.io.savemat(tmp_path / "a.mat", {"shots": cells, "fs": 5e7})
    found = read_scan(tmp_path / "a.mat", full=True)
    np.testing.assert_array_equal(found, CAPTURE)
    np.testing.assert_array_equal(found.tx, CAPTURE.tx)


def write_mfmc(path, frames=1):
    with h5py.File(path, "w") as root:
        root.attrs.update(TYPE="MFMC", VERSION="2.0.0")
        probe, sequence = root.create_group("PROBE<1>"), root.create_group("SEQUENCE<1>")
        probe.attrs["TYPE"] = "PROBE"
        probe["ELEMENT_POSITION"] = np.outer(np.arange(6), [6e-4, 0, 0])
        sequence.attrs.update(
            TYPE="SEQUENCE", TIME_STEP=2e-8, START_TIME=1e-6, SPECIMEN_VELOCITY=[3230, 5900]
        )
        sequence["MFMC_DATA"] = [CAPTURE.values * (1 + frame) for frame in range(frames)]
        laws = [sequence.create_group(f"LAW<{element + 1}>") for element in range(6)]
        for element, law in enumerate(laws):
            law.attrs["TYPE"], law["ELEMENT"] = "LAW", [element + 1]
            law.create_dataset("PROBE", data=[probe.ref], dtype=h5py.ref_dtype)
        sequence.create_dataset("PROBE_LIST", data=[probe.ref], dtype=h5py.ref_dtype)
        for name, elements in (("TRANSMIT_LAW", CAPTURE.tx), ("RECEIVE_LAW", CAPTURE.rx)):
            sequence.create_dataset(name, data=[laws[at].ref for at in elements.values], dtype=h5py.ref_dtype)
    return path


def test_mfmc(tmp_path):
    found = read_scan(write_mfmc(tmp_path / "a.mfmc"), full=True)
    np.testing.assert_array_equal(found, CAPTURE)
    np.testing.assert_allclose(found.position, CAPTURE.position)
    assert (found.velocity, found.time[0], found.attrs["dt"]) == (5900, 1e-6, pytest.approx(2e-8))
    with pytest.raises(InputError, match="2 frames"):
        read_scan(write_mfmc(tmp_path / "b.mfmc", 2))
    np.testing.assert_array_equal(read_scan(tmp_path / "b.mfmc", variable=":2"), 2 * CAPTURE[::7])
    with h5py.File(tmp_path / "a.mfmc", "r+") as root:
        del root["SEQUENCE<1>"].attrs["TIME_STEP"]
    with pytest.raises(InputError, match="TIME_STEP"):
        read_scan(tmp_path / "a.mfmc")


def write_nde(path, values, unscanned=0, **acquisition):
    steps = {"UCoordinate": 1e-3, "VCoordinate": 2e-3, "Ultrasound": 1e-8}
    axes = [
        {"axis": name, "quantity": size, "resolution": step, "offset": 100 * step}
        for (name, step), size in zip(steps.items(), values.shape, strict=True)
    ]
    scale = {"min": -32767, "max": 32767, "unitMin": -200, "unitMax": 200, "unit": "Percent"}
    datasets = [
        {"dataClass": "AScanAmplitude", "path": "/Public/Groups/0/a", "dimensions": axes, "dataValue": scale},
        {"dataClass": "AScanStatus", "path": "/Public/Groups/0/s", "dataValue": {"hasData": 1}},
    ]
    process = {"ultrasonicConventional": {"velocity": 5890, "rectification": "None"} | acquisition}
    with h5py.File(path, "w") as root:
        root["Public/Setup"] = json.dumps(
            {"groups": [{"id": 0, "datasets": datasets, "processes": [process]}]}
        )
        root["Public/Groups/0/a"] = np.rint(values * 32767 / 2).astype(np.int16)
        status = np.arange(values[..., 0].size) >= unscanned
        root["Public/Groups/0/s"] = status.reshape(values.shape[:2]).astype(np.uint8)
    return path


def test_nde(tmp_path):
    found = read_scan(write_nde(tmp_path / "a.nde", RASTER.values))
    np.testing.assert_allclose(found, 100 * RASTER, atol=0.01)
    assert (found.x[1], found.y[1], found.time[1]) == pytest.approx((0.101, 0.202, 1.01e-6))
    line = read_scan(write_nde(tmp_path / "b.nde", RASTER.values[:, :1], tofd={"pcs": 0.06}))
    assert (line.shape, line.velocity, line.separation) == ((6, 300), 5890, 0.06)
    with pytest.warns(InputWarning, match="3 of 36 places"):
        read_scan(write_nde(tmp_path / "c.nde", RASTER.values, unscanned=3))


@pytest.mark.parametrize(
    ("acquisition", "message"),
    [({"rectification": "Full"}, "rectified"), ({"beams": [{"refractedAngle": 60}]}, "60 degrees")],
)
def test_nde_that_cannot_be_inspected(tmp_path, acquisition, message):
    with pytest.raises(InputError, match=message):
        read_scan(write_nde(tmp_path / "a.nde", RASTER.values, **acquisition))
