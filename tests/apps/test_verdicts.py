"""A doubt reaches the result, the warnings, the summary, the picture and the exit status, by every route."""

import importlib
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from sparsense import datasets
from sparsense.apps import deconvolution, doa, linear, mimo, mmtc, ndt, ptychography
from sparsense.apps.cli.demo import SCENES
from sparsense.apps.common.verdicts import judged
from sparsense.apps.deconvolution import pieces
from sparsense.datasets import open_result, read_pilots, simulate_seismic, write_result, write_segy
from sparsense.datasets.formats import segy_headers
from sparsense.operators import Convolution, InputError, InputWarning
from sparsense.operators.notices import assume, concern, note
from sparsense.recovery import Sparse, recover, retrieve_phase, ssr
from sparsense.recovery.structural import solve as ssr_module

A = np.random.default_rng(0).standard_normal((40, 100))
Y = A[:, :8].sum(axis=1)


def heard(call):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = call()
    assert all(one.category is InputWarning and one.filename == __file__ for one in raised)
    return result, [str(one.message) for one in raised]


def interrupted_scan():
    def stop(share):
        raise KeyboardInterrupt

    return ptychography.reconstruct(datasets.simulate_ptychography(frames=16, size=32, rng=0), progress=stop)


def near_field_unnamed():
    scan = datasets.simulate_ptychography(frames=16, size=32, rng=0)
    scan.attrs.pop("geometry", None)
    return ptychography.reconstruct(scan.assign(intensity=scan.intensity * 0 + 100), iterations=1)


def section():
    return simulate_seismic(20, 80, reflectors=2, rng=0).data


def frame_without_taps():
    frame = datasets.simulate_mmtc(30, 2, taps=1, paths=1, rng=0)
    return mmtc.detect_activity(frame.received, frame.pilots, frame.subcarriers)


DOUBTS = {
    "milliseconds": (deconvolution, lambda: deconvolution.deconvolve(section().values, dt=4)),
    "different times": (
        deconvolution,
        lambda: deconvolution.deconvolve(section().assign_coords(start_time=("trace", np.arange(20.0) * 9))),
    ),
    "16 antennas and 8 subcarriers": (mimo, lambda: mimo.estimate_channel(np.ones((16, 8)))),
    "no taps": (mmtc, frame_without_taps),
    "not ultrasound": (ndt, lambda: ndt.inspect(datasets.simulate_weld(20, rng=0).data.values, dt=0.01)),
    "interrupted after 1 of 20": (ptychography, interrupted_scan),
    "bright to their rim": (ptychography, near_field_unnamed),
    "did not converge": (linear, lambda: linear.solve(A, Y, Sparse(8), "iht", max_iterations=2)),
}


@pytest.mark.parametrize("words", DOUBTS)
def test_a_python_caller_gets_each_doubt_once_and_everywhere(words, tmp_path):
    package, call = DOUBTS[words]
    result, said = heard(call)
    assert result.verdict == "doubtful" and result.concerns.splitlines() == said
    assert len([line for line in said if words in line]) == 1
    write_result(result, tmp_path / "a.nc")
    result = open_result(tmp_path / "a.nc")
    lines = package.summary(result)
    assert lines["check"].startswith("doubtful") and lines["concern"] == said[0]
    assert words in " ".join(package.plot(result).get_supxlabel().split())


@pytest.mark.parametrize(
    "call",
    [
        lambda **limit: recover(A, Y, Sparse(8), "iht", **limit),
        lambda **limit: retrieve_phase(A, np.abs(A[:, :2].sum(axis=1)), Sparse(2), "sparta", **limit),
        lambda **limit: ssr(Convolution(np.hanning(5), 40), A[:, :4], method="lasso", noise=0.3, **limit),
    ],
)
def test_a_solver_that_does_not_converge_is_doubtful(call):
    result, said = heard(lambda: call(max_iterations=1))
    assert (result.verdict, list(result.concerns)) == ("doubtful", said) and "did not converge" in said[0]
    result, said = heard(call)
    assert result.verdict != "doubtful" and result.concerns == () and said == []


def test_a_batch_warns_once_and_each_signal_keeps_its_own_verdict():
    data = np.c_[np.tile(Y[:, None], 39), 0 * Y]
    result, said = heard(lambda: recover(A, data, Sparse(8), "iht", max_iterations=2))
    assert len(said) == 1 and said[0].startswith("39 of 40 signals")
    assert [one.verdict == "doubtful" for one in result.info["signals"]] == [True] * 39 + [False]


def test_a_repair_warns_but_casts_no_doubt():
    scene = datasets.simulate_doa(1, rng=0)
    field = scene.field.values * (np.arange(len(scene.field)) != 3)
    result, said = heard(lambda: doa.locate(field, scene.positions, scene.wavenumber))
    assert result.verdict != "doubtful" and result.notes.splitlines() == said and "dead channel" in said[0]
    assert doa.summary(result)["note"] == said[0] and not doa.plot(result).get_supxlabel()


@pytest.mark.parametrize(
    ("check", "tell", "verdict", "warned"),
    [
        (None, assume, "unchecked", 0),
        ("3% left out", assume, "ok", 0),
        ("3% left out", note, "ok", 1),
        ("3% left out", concern, "doubtful", 1),
    ],
)
def test_the_verdict_follows_from_the_check_and_the_concerns(check, tell, verdict, warned):
    @judged
    def application():
        tell("two\nlines")
        tell("two\nlines")
        return xr.Dataset(attrs={"check": check})

    result, said = heard(application)
    assert result.verdict == verdict and said == ["two lines"] * warned


def test_users_text_in_a_concern_stays_text(tmp_path):
    result = linear.solve(A, Y, Sparse(8)).assign_attrs(concerns="station $\\nope{$ is stuck\n" * 9)
    figure = linear.plot(result)
    figure.savefig(tmp_path / "a.png")
    assert "and 6 more" in figure.get_supxlabel()


def test_what_a_reader_doubts_reaches_the_result(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((16, 8)))
    with pytest.warns(InputWarning, match="--axes"):
        pilots = read_pilots(tmp_path / "a.npy").pilots
    assert heard(lambda: mimo.estimate_channel(pilots))[0].verdict == "doubtful"
    named = read_pilots(tmp_path / "a.npy", axes="antenna,subcarrier").pilots
    assert heard(lambda: mimo.estimate_channel(named))[1] == []


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stack_names_the_member_in_doubt(lazy, tmp_path):
    scans = [datasets.simulate_ptychography(frames=16, size=32, rng=0)[["intensity", "position"]]] * 3
    stack = xr.concat(scans, "scan")
    stack.attrs.pop("geometry", None)
    stack.intensity[1] = 100
    result, said = heard(
        lambda: ptychography.reconstruct(stack.chunk(scan=1) if lazy else stack, iterations=1)
    )
    assert len(said) == 1 and said[0].startswith("scan 1: the frames are bright")
    write_result(result, tmp_path / "a.nc")
    result = open_result(tmp_path / "a.nc")
    assert (result.verdict, result.concerns) == ("doubtful", said[0])
    assert (result.scan_verdict == "doubtful").values.tolist() == [False, True, False]
    assert ptychography.summary(result)["data"] == "a stack of 3 along scan"


def test_a_streamed_survey_keeps_the_doubts_of_its_pieces(cli, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 1)
    monkeypatch.setitem(ssr_module.METHODS, "lasso", 1)
    write_segy(simulate_seismic(400, 80, reflectors=2, rng=0).data, "in.sgy")
    done = cli("seismic", "in.sgy", "--dt", 4, "--method", "lasso", "-o", "out.nc", "--strict", code=3)
    concerns = open_result("out.nc").concerns.splitlines()
    assert "pieces" in done.out and "milliseconds" in concerns[0] and "on 400 of 400 traces" in concerns[1]
    assert all(done.err.count(line) == done.out.count(line) == 1 for line in concerns)


@pytest.mark.parametrize("options", [[], ["--jobs", 2]])
def test_a_batch_counts_doubtful_files_and_strict_sees_those_that_were_kept(cli, options):
    for name, shape in {"a": (4, 32), "b": (16, 8), "c": (16, 8)}.items():
        np.save(f"{name}.npy", np.ones(shape))
    command = ["mimo", "a.npy", "b.npy", "c.npy", "-o", "out", *options]
    first, again = cli(*command), cli(*command, "--strict", code=3)
    assert "3 done, 0 already done, 0 failed, 2 doubtful" in first.out
    assert "0 done, 3 already done, 0 failed, 2 doubtful" in again.out
    assert all(
        "warning: b.npy: taking 16" in run.err and "warning: c.npy" in run.err for run in (first, again)
    )
    assert open_result("out/b.nc").verdict == "doubtful"
    cli("mimo", "a.npy", "-o", "out", "--strict")
    cli("mimo", "b.npy", "absent.npy", "-o", "out", "--strict", code=2)


@pytest.mark.parametrize("name", SCENES)
def test_every_command_is_strict_and_good_input_passes_in_silence(cli, name):
    file = f"in{SCENES[name].endings[0]}"
    cli("simulate", name, "-o", file)
    done = cli(name, file, "-o", "out.nc", "--strict")
    result = open_result("out.nc")
    assert "warning" not in done.err and result.concerns == "" and result.verdict in ("ok", "unchecked")
    package = {
        "seismic": "deconvolution",
        "ptycho": "ptychography",
        "recover": "linear",
        "prach": "mmtc",
    }.get(name, name)
    lines = importlib.import_module(f"sparsense.apps.{package}").summary(result)
    assert "check" in lines and all(text in done.out for text in lines.values())


def test_a_summary_prints_as_lines_and_refuses_another_applications_result():
    result = linear.solve(np.eye(3), [0.0, 2.0, 0.1], Sparse(1))
    assert (
        str(linear.summary(result)).splitlines()[0] == "data      3 measurements of 3 unknowns, 1 signal(s)"
    )
    with pytest.raises(InputError, match="this application"):
        ndt.summary(result)


@pytest.mark.parametrize("options", [[], ["--jobs", 2]])
def test_one_file_into_a_folder_is_not_redone(cli, options):
    write_segy(section(), "in.sgy")
    Path("out").mkdir()
    assert "1 done" in cli("seismic", "in.sgy", "-o", "out", *options).out
    assert "1 already done" in cli("seismic", "in.sgy", "-o", "out", *options).out


def test_segy_headers_are_read_once(cli, monkeypatch):
    write_segy(section(), "in.sgy")
    calls, coordinates = [], segy_headers._trace_coordinates
    monkeypatch.setattr(segy_headers, "_trace_coordinates", lambda *a: calls.append(1) or coordinates(*a))
    cli("seismic", "in.sgy")
    assert len(calls) == 1


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_no_output_of_a_batch_may_be_an_input_under_another_name(cli, refused, link):
    for name in "ab":
        write_result(section().to_dataset(name="data"), f"{name}.nc")
    Path("out").mkdir()
    link(Path("a.nc").absolute(), "out/b.nc")
    assert "never overwritten" in refused("seismic", "a.nc", "b.nc", "-o", "out")
    assert "two outputs" in refused("ndt", "a.nc", "b.nc", "-o", "new/{}.csv", "--csv", "new")
    assert not Path("new").exists()
