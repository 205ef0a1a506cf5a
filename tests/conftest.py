from pathlib import Path
from types import SimpleNamespace

import pytest

from sparsense.apps.cli import main

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_runtest_setup(item):
    if item.get_closest_marker("realdata") and not DATA.is_dir():
        pytest.skip("the measured data are not at ../shared/data")


@pytest.fixture
def shared():
    return DATA


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in a scratch folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert stop.value.code == code, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def refused(cli, tmp_path):
    """Run a command that must fail with one line and leave the folder as it was. Returns the line."""

    def run(*arguments):
        before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
        lines = [line for line in cli(*arguments, code=2).err.splitlines() if "compiling" not in line]
        assert len(lines) == 1 and lines[0].startswith("sparsense: error: "), lines
        assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
        return lines[0]

    return run
