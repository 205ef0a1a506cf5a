"""A rerun never keeps a stale result, and no run loses another's work."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster

from sparsense.apps import linear
from sparsense.apps.cli import receipts
from sparsense.apps.cli.scratch import scratch
from sparsense.apps.deconvolution import pieces, survey
from sparsense.datasets import open_result, simulate_ptychography, simulate_seismic, write_result, write_segy
from sparsense.datasets.diffraction import write_ptychography

COMMAND = [sys.executable, "-c", "from sparsense.apps.cli import main; main()"]
REDONE, KEPT = "1 done, 0 already done", "0 done, 1 already done"


def problem(name, place=3):
    A = np.random.default_rng(0).standard_normal((20, 40))
    np.savez(name, A=A, y=A[:, place])


def test_an_input_that_is_replaced_under_its_old_size_and_time(cli):
    problem("a.npz")
    command, before = ("recover", "a.npz", "-o", "out/{}.nc"), os.stat("a.npz")
    assert REDONE in cli(*command).out and KEPT in cli(*command).out
    problem("a.npz", 7)
    os.utime("a.npz", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert REDONE in cli(*command).out and open_result("out/a.nc").support[7]


def test_an_input_that_is_replaced_during_the_run(cli, monkeypatch):
    problem("a.npz")
    solve, command = linear.solve, ("recover", "a.npz", "-o", "out/{}.nc")
    with monkeypatch.context() as patch:
        patch.setattr(linear, "solve", lambda *args, **kwargs: problem("a.npz", 7) or solve(*args, **kwargs))
        assert "a.npz changed while it was in use" in cli(*command, "--strict", code=3).out
    assert open_result("out/a.nc").verdict == "doubtful"
    assert REDONE in cli(*command).out and open_result("out/a.nc").support[7]


def test_other_code_redoes_a_file(cli, monkeypatch):
    problem("a.npz")
    cli("recover", "a.npz", "-o", "out/{}.nc")
    monkeypatch.setattr(receipts, "_source_digest", lambda: "edited")
    assert REDONE in cli("recover", "a.npz", "-o", "out/{}.nc").out


def test_a_corrected_geometry_redoes_a_recording(cli):
    cli("simulate", "doa", "-o", "a.wav")
    command = ("doa", "a.wav", "--sources", 1, "--band", "1000-1500", "-o", "out/{}.nc")
    assert REDONE in cli(*command).out and KEPT in cli(*command).out
    Path("a.geometry.csv").write_text(Path("a.geometry.csv").read_text().replace("x,y", "y,x"))
    assert REDONE in cli(*command).out


@pytest.mark.parametrize("link", ["external", "virtual"])
def test_a_file_that_only_the_input_names_counts_and_resume_is_never_kept(cli, link):
    write_ptychography(simulate_ptychography(frames=16, size=32, step=3, rng=0), "a.cxi")
    with h5py.File("a.cxi", "a") as root, h5py.File("frames.h5", "w") as other:
        group = root["entry_1/instrument_1/detector_1"]
        frames = other.create_dataset("data", data=group.pop("data")[()])
        if link == "external":
            group["data"] = h5py.ExternalLink("frames.h5", "data")
        else:
            layout = h5py.VirtualLayout(frames.shape, frames.dtype)
            layout[:] = h5py.VirtualSource(frames)
            group.create_virtual_dataset("data", layout)
        root.pop("entry_1/data_1", None)
    command = ("ptycho", "a.cxi", "--iterations", 2, "--rotate", 0, "-o", "out/{}.nc")
    assert REDONE in cli(*command).out and KEPT in cli(*command).out
    with h5py.File("frames.h5", "a") as other:
        other["data"][0] = other["data"][1]
    assert REDONE in cli(*command).out
    for sweeps in (4, 6):
        assert REDONE in cli(*command, "--resume").out
        assert open_result("out/a.nc").sizes["iteration"] == sweeps


@pytest.fixture
def stopped(cli, monkeypatch):
    """Stop a run on a survey of six pieces after the third."""
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 1)
    lines = [simulate_seismic(60, 160, reflectors=4, snr=10, rng=i).data for i in range(12)]
    write_segy(xr.concat(lines, "inline"), "in.sgy")
    solve, calls = survey.solve_traces, []

    def stopping(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(survey, "solve_traces", stopping)
    cli("seismic", "in.sgy", "-o", "out.nc", code=130)
    return sorted(Path().glob(".sparsense/*/*.npz"))


@pytest.mark.parametrize(("options", "kept"), [([], 3), (["--phase", "10"], 0)])
def test_a_stopped_survey_resumes_unless_its_options_changed(cli, stopped, monkeypatch, options, kept):
    assert not os.path.exists("out.nc")
    monkeypatch.setattr(survey, "solve_traces", solving := Mock(wraps=survey.solve_traces))
    assert f"6, of which {kept} were" in cli("seismic", "in.sgy", "-o", "out.nc", *options).out
    assert solving.call_count == 6 - kept
    cli("seismic", "in.sgy", "-o", "whole.nc", *options)
    xr.testing.assert_identical(open_result("out.nc"), open_result("whole.nc"))


def test_damaged_pieces_are_redone(cli, stopped):
    stopped[0].write_bytes(b"")
    stopped[1].write_bytes(stopped[1].read_bytes()[:200] + bytes(40) + stopped[1].read_bytes()[240:])
    assert "6, of which 1 were" in cli("seismic", "in.sgy", "-o", "out.nc").out


def test_pieces_of_abandoned_options_go(cli, stopped):
    cli("seismic", "in.sgy", "-o", "other.nc", "--phase", 10)
    assert len(stopped) == 3 and not Path(".sparsense").exists()


@pytest.mark.parametrize("options", ["same", "other"])
def test_a_run_that_ends_leaves_the_pieces_of_one_that_goes_on(tmp_path, options):
    with scratch(tmp_path / "state", "survey", "same") as folder:
        (folder / "piece").touch()
        with scratch(tmp_path / "state", "survey", options) as second:
            assert (second / "piece").exists() == (options == "same")
        assert (folder / "piece").exists()
    assert not (tmp_path / "state").exists()


def test_another_survey_keeps_its_pieces_for_a_month(tmp_path):
    for name, days in (("recent-a", 29), ("old-a", 31)):
        (tmp_path / name).mkdir()
        os.utime(tmp_path / name, (time.time() - days * 86400,) * 2)
    with scratch(tmp_path, "survey", "a"):
        pass
    assert os.listdir(tmp_path) == ["recent-a"]


def test_workers_with_several_threads(cli):
    A = np.random.default_rng(0).standard_normal((20, 40))
    for place in range(16):
        write_result(xr.Dataset({"A": (("m", "n"), A), "y": ("m", A[:, place])}), f"{place}.nc")
    with LocalCluster(
        n_workers=1, threads_per_worker=4, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as one:
        files = [f"{place}.nc" for place in range(16)]
        assert "16 done" in cli("recover", *files, "-o", "out", "--scheduler", one.scheduler_address).out
    assert all(open_result(f"out/{place}.nc").support[place] for place in range(16))


def test_netcdf_from_several_threads(tmp_path):
    script = """if True:
        import sys, numpy as np, xarray as xr
        from concurrent.futures import ThreadPoolExecutor
        from sparsense.datasets import open_result, read_problem, write_result
        def again(name):
            for turn in range(8):
                values = {"A": (("m", "n"), np.eye(9) * 1j), "y": ("m", np.ones(9) * turn)}
                write_result(xr.Dataset(values, attrs={"sparsense_format": 1}), name)
                assert open_result(name).y[0] == read_problem(name)[1][0] == turn
        list(ThreadPoolExecutor(6).map(again, [f"{i}.nc" for i in range(6)]))"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, timeout=200).returncode == 0


def test_a_reader_that_leaves_does_not_end_the_batch(tmp_path):
    for name in "abc":
        problem(tmp_path / name)
    arguments = ["recover", "a.npz", "b.npz", "c.npz", "-o", "out"]
    with subprocess.Popen(COMMAND + arguments, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0 and len(list(tmp_path.glob("out/*.nc"))) == 3


@pytest.mark.skipif(sys.platform == "win32", reason="it has no process groups")
def test_ctrl_c_under_jobs_prints_no_traceback(tmp_path):
    names = [f"{index}.npz" for index in range(200)]
    for name in names:
        problem(tmp_path / name)
    process = subprocess.Popen(
        [*COMMAND, "recover", *names, "-o", "out", "--plot", "out", "--jobs", "2"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    watchdog = threading.Timer(300, os.killpg, (process.pid, signal.SIGKILL))
    watchdog.start()
    process.stdout.readline()
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate()[1]
    watchdog.cancel()
    assert process.returncode == 130 and "Traceback" not in errors


def test_an_output_that_is_a_loop_of_links(refused):
    problem("a.npz")
    os.symlink("loop.nc", "loop.nc")
    os.symlink("folder", "folder")
    assert "links" in refused("recover", "a.npz", "-o", "loop.nc")
    assert "links" in refused("recover", "a.npz", "-o", "folder/{}.nc")
    assert "loop.nc" in refused("recover", "loop.nc")


@pytest.mark.parametrize("mode", [0o600, 0o440])
def test_overwriting_keeps_the_permissions(cli, mode):
    problem("a.npz")
    for name in ("a.nc", "a.png"):
        Path(name).touch(mode)
    cli("recover", "a.npz", "-o", "a.nc", "--plot", "a.png")
    assert [os.stat(name).st_mode & 0o777 for name in ("a.nc", "a.png")] == [mode, mode]
    assert open_result("a.nc").support[3]
