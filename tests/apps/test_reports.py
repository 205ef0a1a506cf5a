"""The pages that `--report` writes, and what a command says of saving."""

import base64
import hashlib
import re
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
import xarray as xr

from sparsense.apps import ndt
from sparsense.apps.cli.demo import SCENES
from sparsense.apps.common.stacks import member
from sparsense.datasets import simulate_weld

HOSTILE = '<img src=x onerror=alert(1)> & "é" #1?.npz'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags = "", []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + "\n"

    def values(self, name):
        return [attributes[name] for _, attributes in self.tags if name in attributes]


def problem(name, entries=2):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 90))
    np.savez(name, A=A, y=A[:, :entries] @ rng.uniform(1, 2, entries) + 0.01 * rng.standard_normal(30))


@pytest.mark.parametrize("app", SCENES)
def test_every_command_writes_a_page(cli, app):
    name = f"in{SCENES[app].endings[0]}"
    cli("simulate", app, "-o", name)
    quick = ["--iterations", 3, "--rotate", 0] * (app == "ptycho")
    printed = cli(app, name, "--report", "out.html", *quick).out
    page = Page("out.html")
    parts = [
        "Verdict: ",
        "Summary",
        "Picture",
        *["Table"] * (app != "ptycho"),
        f"sparsense {app} {name} --report",
    ]
    places = [page.text.index(part) for part in [*parts, hashlib.sha256(Path(name).read_bytes()).hexdigest()]]
    assert places == sorted(places) and f"numpy {np.__version__}" in page.text
    assert re.split(r"\s{2,}", printed.splitlines()[1])[-1] in page.text
    (picture,) = page.values("src")
    assert base64.b64decode(picture.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert not page.values("href")


@pytest.mark.parametrize(("target", "index"), [("pages", "pages/_index.html"), ("all.html", "all.html")])
def test_the_index_has_doubtful_files_first_and_text_stays_text(cli, target, index):
    problem("index.npz")
    problem(HOSTILE, 60)
    Path("<b>.npz").write_text("no arrays")
    for verb in ("2 done", "2 already done"):
        assert verb in cli("recover", "index.npz", "<b>.npz", HOSTILE, "--report", target, code=2).out
        page = Page(index)
        assert re.findall(r"\n(.*)\n: (\w+)\n", page.text) == [
            (HOSTILE, "doubtful"),
            ("<b>.npz", "failed"),
            ("index.npz", "ok"),
        ]
        assert [source[:15] for source in page.values("src")] == ["data:image/jpeg"] * 2
    own = Page(Path(index).parent / unquote(page.values("href")[0]))
    assert own.text.index("may be wrong") < own.text.index("Summary") and HOSTILE in own.text
    assert not own.values("onerror") and not page.values("onerror")


def test_a_command_without_outputs_ends_by_saying_how_to_save(cli):
    problem("a.npz")
    problem("b.npz")
    assert "-o OUT.nc" in cli("recover", "a.npz").out.splitlines()[-1]
    assert "-o FOLDER" in cli("recover", "a.npz", "b.npz").out.splitlines()[-1]
    assert "saved" not in cli("recover", "a.npz", "--plot", "a.svg").out


def test_the_shell_completes_commands(cli, monkeypatch):
    monkeypatch.setenv("_SPARSENSE_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", "sparsense ndt --rep")
    monkeypatch.setenv("COMP_CWORD", "2")
    assert cli().out.split() == ["--report"]


def test_the_members_of_a_stack_from_an_earlier_version_lose_their_padding():
    scans = [simulate_weld(40, rng=seed).data for seed in range(2)]
    stack = ndt.inspect(xr.concat(scans, "scan"))
    earlier = stack.drop_vars([name for name in stack if name.endswith(("_size", "_concerns"))])
    counts = [len(ndt.inspect(scan).kind) for scan in scans]
    assert counts[0] != counts[1] and [len(member(earlier, "scan", i).kind) for i in range(2)] == counts
    assert len(ndt.plot(earlier).axes) == 2
