"""Pieces, many files and Dask: the same answers, and nothing lost or done twice."""

import logging
import os
import signal
import socket
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

from sparsense import datasets
from sparsense.apps import deconvolution, doa, linear, mimo, mmtc, ndt, ptychography, rain
from sparsense.apps.common.stacks import member as member_of
from sparsense.apps.deconvolution import pieces
from sparsense.datasets import (
    InputError,
    open_result,
    read_section,
    simulate_seismic,
    write_result,
    write_segy,
)
from sparsense.operators import InputWarning
from sparsense.recovery import Sparse


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 1)


def cube(lines=12, traces=60):
    return xr.concat(
        [simulate_seismic(traces, 160, reflectors=4, snr=10, rng=i).data for i in range(lines)], "inline"
    )


def same(one, other):
    xr.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("lengths", [[1000], [60] * 20, [1] * 500, [10, 700, 129, 3, 170]])
def test_pieces_cover_each_trace_once_and_overlap_only_inside_lines(small_pieces, lengths):
    line = np.repeat(np.arange(len(lengths)), lengths)
    found = pieces.cut(line, 100)
    assert len(found) > 2
    assert np.concatenate([np.arange(len(line))[p.keep] for p in found]).tolist() == list(range(len(line)))
    for read, keep in found[1:]:
        assert keep.start - read.start == pieces.OVERLAP * (line[keep.start] == line[keep.start - 1])


def test_a_cut_line_keeps_its_spikes_and_events(monkeypatch):
    scene = simulate_seismic(600, 200, reflectors=4, snr=10, rng=3)
    whole = deconvolution.deconvolve(scene.data, wavelet=scene.wavelet)
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 1)
    parts = deconvolution.deconvolve(scene.data, wavelet=scene.wavelet)
    assert ((whole.event > 0) != (parts.event > 0)).sum() < 0.01 * (whole.event > 0).sum()
    lengths = [np.sort(deconvolution.event_table(r).spikes)[-4:] for r in (whole, parts)]
    assert lengths[0].min() > 200
    np.testing.assert_allclose(*lengths, rtol=0.02)


@pytest.mark.parametrize("data", [cube, lambda: cube(1, 500)[0]])
def test_a_streamed_file_equals_the_section_in_memory(cli, small_pieces, tmp_path, data):
    write_segy(data(), tmp_path / "in.sgy")
    wavelets = ["--wavelet", "ricker:25", "--wavelet", "ricker:45"]
    assert (
        "pieces"
        in cli("seismic", "in.sgy", *wavelets, "-o", "out.nc", "--plot", "a.png", "--events", "e.csv").out
    )
    cli("seismic", "in.sgy", *wavelets, "-o", "out.sgy")
    expected, found = (
        deconvolution.deconvolve(read_section("in.sgy"), wavelet=wavelets[1::2]),
        open_result("out.nc"),
    )
    xr.testing.assert_identical(found, expected)
    np.testing.assert_array_equal(read_section("out.sgy"), expected.reflectivity)
    np.testing.assert_allclose(
        pd.read_csv("e.csv"), deconvolution.event_table(expected), rtol=1e-4, atol=1e-7
    )
    assert sorted(os.listdir()) == ["a.png", "e.csv", "in.sgy", "out.nc", "out.sgy"]


def test_a_killed_worker_changes_nothing(cli, small_pieces, client, tmp_path):
    write_segy(cube(80), "in.sgy")
    cli("seismic", "in.sgy", "-o", "here.nc")
    victim, seen = min(client.run(os.getpid).values()), []

    def kill():
        deadline = time.monotonic() + 200
        while len(done := list(tmp_path.glob(".sparsense/*/[0-9]*.npz"))) < 3 and time.monotonic() < deadline:
            time.sleep(0.002)
        os.kill(victim, signal.SIGKILL)
        seen.append(len(done))

    killer = threading.Thread(target=kill)
    killer.start()
    cli("seismic", "in.sgy", "-o", "there.nc", "--scheduler", client.scheduler.address)
    killer.join()
    assert 3 <= seen[0] < 40
    same(open_result("there.nc"), open_result("here.nc"))


@pytest.mark.parametrize("where", ["here", "jobs", "cluster"])
def test_one_bad_file_leaves_the_others_done_and_they_are_not_redone(cli, tmp_path, request, where):
    options = {"here": [], "jobs": ["--jobs", 2]}.get(where)
    if options is None:
        options = ["--scheduler", request.getfixturevalue("cluster").scheduler_address]
    for seed, name in enumerate(["a.npz", "é b.npz"]):
        cli("simulate", "recover", "-o", name, "--seed", seed)
    (tmp_path / "bad.npz").write_bytes(b"PK\x03\x04 cut short")
    command = ["recover", "a.npz", "bad.npz", "é b.npz", "-o", "out", "--plot", "out"]
    first = cli(*command, *options, code=2)
    assert "error: bad.npz: " in first.err and "2 done, 0 already done, 1 failed" in first.out
    cli("recover", "é b.npz", "-o", "one.nc")
    same(open_result("out/é b.nc"), open_result("one.nc"))
    written = (tmp_path / "out/a.nc").stat().st_mtime_ns
    (tmp_path / "out/é b.png").unlink()
    assert "1 done, 1 already done" in cli(*command, code=2).out
    assert (tmp_path / "out/a.nc").stat().st_mtime_ns == written and (tmp_path / "out/é b.png").exists()
    assert "2 done" in cli(*command, "--method", "omp", code=2).out
    cli("simulate", "recover", "-o", "a.npz", "--seed", 5)
    assert "1 done, 1 already done" in cli(*command, "--method", "omp", code=2).out


def test_names_of_many_outputs(cli, refused, tmp_path, monkeypatch):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        write_result(simulate_seismic(20, 80, reflectors=1, rng=0), f"{folder}/x.nc")
    cli("seismic", "a/x.nc", "b/x.nc", "-o", "out/{}.sgy")
    assert sorted(path.name for path in tmp_path.glob("out/*.sgy")) == ["a-x.nc.sgy", "b-x.nc.sgy"]
    assert "name a folder" in refused("seismic", "a/x.nc", "b/x.nc", "-o", "one.nc")
    assert "never overwritten" in refused("seismic", "a/x.nc", "-o", "a")
    assert "--jobs" in refused("seismic", "a/x.nc", "--jobs", 0)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{silent.getsockname()[1]}", "no such://"):
            assert "check the address" in refused("seismic", "a/x.nc", "b/x.nc", "--scheduler", address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "sparsense[dask]" in refused("seismic", "a/x.nc", "b/x.nc", "--jobs", 2)


def test_a_dask_cube_equals_one_in_memory(small_pieces, client):
    data = cube()
    same(deconvolution.deconvolve(data.chunk(inline=5)), deconvolution.deconvolve(data))


def stacks():
    frames = [datasets.simulate_mmtc(40, 2 + i, rng=i) for i in range(2)]
    fields = [datasets.simulate_doa(rng=i) for i in range(2)]
    talks = [
        datasets.simulate_talkers(azimuth=a, elevation=[20] * len(a), seconds=1, rng=0)
        for a in ([40], [90, 200])
    ]
    scans = [datasets.simulate_ptychography(frames=16, size=32, step=3 + i, rng=i) for i in range(2)]
    return {
        "mimo": (
            "drop",
            mimo.estimate_channel,
            [(datasets.simulate_mimo(rng=i).pilots,) for i in range(2)],
            {},
        ),
        "mmtc": (
            "frame",
            mmtc.detect_activity,
            [(f.received, f.pilots, f.subcarriers) for f in frames],
            {"fft_size": 1024, "taps": 16},
        ),
        "field": (
            "recording",
            doa.locate,
            [(f.field, f.positions) for f in fields],
            {"wavenumber": fields[0].wavenumber},
        ),
        "sound": (
            "recording",
            doa.locate_recording,
            [(t.sound, t.position) for t in talks],
            {"sample_rate": 16000},
        ),
        "ndt": ("scan", ndt.inspect, [(datasets.simulate_weld(40, rng=i).data,) for i in range(2)], {}),
        "rain": (
            "member",
            rain.track,
            [(datasets.simulate_rain(200, 24, storms=2, rng=0) * a,) for a in (1, 0.02)],
            {},
        ),
        "ptycho": (
            "scan",
            ptychography.reconstruct,
            [(s[["intensity", "position"]],) for s in scans],
            {"iterations": 2},
        ),
    }


@pytest.mark.parametrize("name", ["mimo", "mmtc", "field", "sound", "ndt", "rain", "ptycho"])
def test_a_dask_stack_equals_its_members(client, name, tmp_path):
    dim, function, members, options = stacks()[name]
    first, *others = (
        xr.concat(parts, dim).assign_coords({dim: [10, 20]}) for parts in zip(*members, strict=True)
    )
    found = function(first.chunk({dim: 1}), *others, **options)
    assert found[dim].values.tolist() == [10, 20]
    same(found, function(first, *others, **options))
    for index, member in enumerate(members):
        for key, values in function(*member, **options).items():
            part = found[key].variable[index][tuple(map(slice, values.shape))]
            same(part, values.variable)
    write_result(found, tmp_path / "stack.nc")
    stored = open_result(tmp_path / "stack.nc")
    assert set(stored) == set(found)
    for index, one in enumerate(members):
        alone, taken = function(*one, **options), member_of(stored, dim, index)
        same(taken[list(alone)].reset_coords(drop=True), alone.reset_coords(drop=True))
        assert taken.concerns == alone.concerns
    figure = sys.modules[function.__module__.rpartition(".")[0]].plot(stored, "both")
    assert ("(drop 0)" if name == "mimo" else f"both: 2 of 2 along {dim}") in figure.get_suptitle()


def test_a_bad_member_of_a_stack_is_named():
    scans = xr.concat([datasets.simulate_weld(20, rng=0).data] * 2, "scan")
    scans[1, 3, 4] = np.nan
    with pytest.raises(InputError, match="scan 1: "):
        ndt.inspect(scans.chunk(scan=1))


def test_a_phase_transition_uses_an_open_client(cluster):
    def sweep(**options):
        return linear.phase_transition(60, [10, 25, 40], Sparse(5), "htp", trials=4, rng=0, **options)

    def elsewhere(rows, size, rng, here=os.getpid()):  # noqa: B008
        assert os.getpid() != here
        return linear.transition.gaussian(rows, size, rng)

    expected = sweep()
    with Client(cluster):
        same(sweep(operator=elsewhere), expected)


def test_a_concern_comes_back_from_a_worker(client):
    scans = xr.concat([datasets.simulate_weld(20, rng=0).data.drop_vars("time")] * 2, "scan")
    with pytest.warns(InputWarning, match="not ultrasound"):
        assert ndt.inspect(scans.chunk(scan=1), dt=0.01).verdict == "doubtful"
