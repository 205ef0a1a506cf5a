"""Result files: those of every released format still open, and a failed write spoils none."""

import errno
import importlib
import os
from pathlib import Path

import pytest
import xarray as xr

from sparsense.datasets import InputError, open_result, write_result

STORED = Path(__file__).with_name("results")
PACKAGES = {
    "seismic": "deconvolution",
    "ptycho": "ptychography",
    "recover": "linear",
    "phase_transition": "linear",
}
NAMES = [
    "seismic",
    "mimo",
    "mmtc",
    "doa",
    "doa-recording",
    "ndt",
    "rain",
    "ptycho",
    "recover",
    "phase-transition",
]


@pytest.mark.parametrize("name", NAMES)
def test_format_1_opens_whole_and_has_a_summary_and_a_picture(name, tmp_path):
    result = open_result(STORED / f"{name}-1.nc")
    xr.testing.assert_equal(
        result, xr.load_dataset(STORED / f"{name}-1.nc", auto_complex=True, decode_timedelta=False)
    )
    package = PACKAGES.get(result.application, result.application)
    application = importlib.import_module(f"sparsense.apps.{package}")
    assert application.summary(result)["check"].startswith("unchecked")
    application.plot(result).savefig(tmp_path / "a.png", dpi=50)
    assert (tmp_path / "a.png").stat().st_size > 3000


def test_a_later_format_is_refused(tmp_path):
    write_result(open_result(STORED / "recover-1.nc").assign_attrs(sparsense_format=99), tmp_path / "a.nc")
    with pytest.raises(InputError, match="upgrade"):
        open_result(tmp_path / "a.nc")


@pytest.mark.parametrize(
    ("fault", "code"), [(OSError(errno.ENOSPC, "No space left on device"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_or_ctrl_c_leaves_earlier_output_whole(cli, monkeypatch, fault, code):
    cli("simulate", "recover", "-o", "in.npz")
    command = ["recover", "in.npz", "-o", "out.nc", "--plot", "out.png"]
    cli(*command)
    before = {name: Path(name).read_bytes() for name in os.listdir()}

    def failing(path, picture, write=Path.write_bytes):
        write(path, picture[:100])
        raise fault

    monkeypatch.setattr(Path, "write_bytes", failing)
    assert ("out.png: cannot be written (No space" in cli(*command, "--method", "omp", code=code).err) == (
        code == 2
    )
    assert before == {name: Path(name).read_bytes() for name in os.listdir()}
