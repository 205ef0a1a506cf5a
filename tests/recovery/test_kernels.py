"""The cache of compiled kernels, and the loops that stand in for NumPy's."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from sparsense import recovery
from sparsense.recovery import loops
from sparsense.recovery.kernel_cache import kernel_sources

CALLEE = "from .runtime import kernel\n\n@kernel\ndef value():\n    return {}\n"
CALLER = (
    "from .callee import value\nfrom .runtime import kernel\n\n@kernel\ndef call():\n    return value()\n"
)


def test_the_cache_follows_a_callee_in_another_file_and_survives_damage(tmp_path):
    folder = tmp_path / "package"
    folder.mkdir()
    for name in ("runtime.py", "kernel_cache.py", "compiler.py"):
        shutil.copy(Path(recovery.__path__[0], name), folder)
    (folder / "caller.py").write_text(CALLER)

    def run():
        code = "from package.caller import call; print(call(), len(call.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-Bc", code], cwd=tmp_path, env=environment).split()

    (folder / "callee.py").write_text(CALLEE.format(1))
    assert [run(), run()] == [[b"1", b"0"], [b"1", b"1"]]
    (folder / "callee.py").write_text(CALLEE.format(2))
    assert run() == [b"2", b"0"]
    for ending in ("nbi", "nbc"):
        for file in tmp_path.rglob(f"*.{ending}"):
            file.write_bytes(b"")
        assert run() == [b"2", b"0"]
    assert run() == [b"2", b"1"]


def test_all_that_a_kernel_reads_is_in_the_key():
    """Constants are compiled in, so one from a file without kernels could go stale."""
    root, keyed = Path(recovery.__path__[0]), b"\n".join(kernel_sources().values()).decode()
    assert len(kernel_sources()) > 10
    for file in kernel_sources():
        name = ".".join(["sparsense.recovery", *file.relative_to(root).with_suffix("").parts])
        scope = vars(importlib.import_module(name))
        for function in (value.py_func for value in scope.values() if hasattr(value, "py_func")):
            for used in filter(str.isupper, set(function.__code__.co_names) & set(function.__globals__)):
                defined = [line.partition(" = ")[0].split(", ") for line in keyed.splitlines()]
                assert any(used in names for names in defined), f"{name}.{function.__name__} reads {used}"


@numba.njit
def _all_loops(values, rank):
    return loops.argmax(values), loops.argmin(values), loops.nth_largest(values, rank)


@pytest.mark.parametrize("rank", [1, 2, 7, 30])
def test_loops_equal_numpy_among_ties(rank):
    values = np.random.default_rng(rank).integers(0, 9, 30).astype(float)
    assert _all_loops(values, rank) == (values.argmax(), values.argmin(), np.sort(values)[-rank])


def test_after_the_warm_up_a_command_compiles_nothing(cli):
    assert "compiled" in cli("warm-up").out
    command = [sys.executable, "-c", "from sparsense.apps.cli import main; main()", "demo", "seismic"]
    assert "compiling" not in subprocess.run(command, capture_output=True, text=True, check=True).stderr


@pytest.mark.parametrize("command", ["seismic", "ndt", "recover"])
def test_the_second_compiler_makes_only_what_the_command_uses(command):
    code = f"""if True:
        import gc
        from numba.core.registry import CPUDispatcher
        from sparsense.apps.cli.second_compiler import LATER, PARTS
        def variants():
            return sum(len(k.signatures) for k in gc.get_objects() if type(k) is CPUDispatcher)
        PARTS["{command}"]()
        used = variants()
        for part in LATER["{command}"]:
            part()
        print(used, variants())"""
    used, made = map(int, subprocess.check_output([sys.executable, "-c", code]).split())
    assert made == used > 5
