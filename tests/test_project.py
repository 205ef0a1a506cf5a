"""Rules that hold across the project: layers, start-up cost, and examples that run."""

import ast
import doctest
import importlib
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
MAY_IMPORT = {
    "operators": set(),
    "recovery": {"operators"},
    "datasets": {"operators"},
    "apps": {"operators", "recovery", "datasets"},
}
SOURCES = [path.relative_to(ROOT) for layer in MAY_IMPORT for path in sorted((ROOT / layer).rglob("*.py"))]
WITH_EXAMPLES = [path for path in SOURCES if ">>>" in (ROOT / path).read_text()]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]


def imports(path):
    package = ["sparsense", *path.parts[:-1]]
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            yield from (
                [*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names
            )


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_layers_import_only_downwards(layer):
    used = [name for path in SOURCES if path.parts[0] == layer for name in imports(path)]
    assert {name[1] for name in used if name[0] == "sparsense"} - {layer} == MAY_IMPORT[layer]
    if layer != "apps":
        assert "matplotlib" not in {name[0] for name in used}


def test_no_application_imports_another():
    shared = {"common", "cli"}
    applications = {path.parts[1] for path in SOURCES if path.parts[0] == "apps" and len(path.parts) > 2}
    used = {
        (path.parts[1], name[2])
        for path in SOURCES
        if path.parts[0] == "apps" and path.parts[1] != "cli"
        for name in imports(path)
        if name[:2] == ["sparsense", "apps"] and name[2] != path.parts[1]
    }
    assert used == {(name, "common") for name in applications - shared}


def test_every_package_is_installed_and_no_module_lies_loose_in_apps():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["sparsense", *path.parts[:-1]]) for path in SOURCES}
    assert [path.name for path in (ROOT / "apps").glob("*.py")] == ["__init__.py"]


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from sparsense.apps.cli import app; app(['--help'], standalone_mode=False);"
        "print({'numba', 'matplotlib', 'scipy', 'xarray'} & set(sys.modules))"
    )
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "seismic" in out and out.endswith("set()\n")


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=str)
def test_docstring_examples(path):
    name = ".".join(["sparsense", *path.with_suffix("").parts]).removesuffix(".__init__")
    outcome = doctest.testmod(importlib.import_module(name), extraglobs={"np": np})
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    assert code
    exec(compile(code, page.name, "exec"), {"__name__": "manual"})


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_examples_draw_a_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000
