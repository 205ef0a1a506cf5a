"""Every release's interface still stands: its exports, its flags and the layout of its results.

`released/COMMIT.json` is what ``python tests/test_released.py`` printed at that commit. It is never edited.
"""

import importlib
import inspect
import json
import pkgutil
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr

from sparsense import apps, datasets, recovery
from sparsense.apps import deconvolution, doa, linear, mimo, mmtc, ndt, ptychography, rain
from sparsense.apps.cli import app

RELEASES = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("released/*.json")}
EMPTY = inspect.Parameter.empty


def parameters(function):
    """[name, kind, default] of each parameter; the default is None for one that is required."""
    return [
        [p.name, p.kind.name, None if p.default is EMPTY else getattr(p.default, "__name__", repr(p.default))]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """The public methods and attributes that sparsense gives a class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("sparsense")]
    names = {name for base in own for name in [*vars(base), *vars(base).get("__annotations__", ())]}
    return sorted(name for name in names if not name.startswith("_"))


def exports():
    packages = [
        "sparsense.operators",
        "sparsense.recovery",
        "sparsense.recovery.models",
        "sparsense.datasets",
    ]
    packages += [f"sparsense.apps.{found.name}" for found in pkgutil.iter_modules(apps.__path__)]
    found = {}
    for package in map(importlib.import_module, packages):
        for name in getattr(package, "__all__", ()):
            value, key = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                found[key] = []
                continue
            found[key] = parameters(value)
            for member in members(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                found[f"{key}.{member}"] = parameters(method) if inspect.isroutine(method) else []
    return found


def flags():
    """[takes no value, may be repeated, is required] of every flag and argument."""
    root, found = typer.main.get_command(app), {}
    for name, command in {"sparsense": root, **root.commands}.items():
        for place, option in enumerate(command.params):
            positional = option.param_type_name == "argument"
            for flag in [f"argument {place}"] if positional else [*option.opts, *option.secondary_opts]:
                many = option.multiple or option.nargs == -1
                found[f"{name} {flag}"] = [getattr(option, "is_flag", False), many, option.required]
    return found


@cache
def results():
    """A small result of each kind that the applications return."""
    section = datasets.simulate_seismic(30, 120, reflectors=3, snr=15, rng=0).data
    frame, field = (
        datasets.simulate_mmtc(40, 3, antennas=2, rng=0),
        datasets.simulate_doa(2, snapshots=3, rng=0),
    )
    talk = datasets.simulate_talkers([40], [20], seconds=1, rng=0)
    channel, weld = datasets.simulate_mimo(8, 64, rng=0).pilots, datasets.simulate_weld(30, rng=0).data
    codes = np.exp(2j * np.pi * np.random.default_rng(0).random((32, 3)))
    A = np.random.default_rng(0).standard_normal((30, 60))
    users = frame.received, frame.pilots, frame.subcarriers, 1024, 16
    with warnings.catch_warnings(action="ignore"):
        return {
            "section": deconvolution.deconvolve(section),
            "cube": deconvolution.deconvolve(
                xr.concat([section] * 2, "line"), wavelet=["ricker:25", "ricker:45"]
            ),
            "channel": mimo.estimate_channel(channel, subcarrier_spacing=30e3),
            "planar channels": mimo.estimate_channel(np.array([channel] * 2), array_shape=(2, 4)),
            "user channels": mimo.estimate_user_channels(np.ones((4, 1)) * codes[:, 1], codes, taps=4),
            "activity": mmtc.detect_activity(*users),
            "activity by pursuit": mmtc.detect_activity(*users, active=3, method="hihtp"),
            "roc": mmtc.roc([3.0, 2.0, 1.0], [True, False, True]),
            "field": doa.locate(field.field, field.positions, field.wavenumber),
            "recording": doa.locate_recording(talk.sound, talk.position, 16000, window=0.5),
            "scan": ndt.inspect(weld),
            "stack of scans": ndt.inspect(xr.concat([weld] * 2, "scan")),
            "rain": rain.track(datasets.simulate_rain(200, 24, storms=1, rng=0)),
            "ptychography": ptychography.reconstruct(
                datasets.simulate_ptychography(frames=16, size=32, rng=0), iterations=2
            ),
            "signal": linear.solve(A, A[:, 3], recovery.Sparse(1)),
            "signals": linear.solve(A, A[:, :2], recovery.Sparse(1)),
            "transition": linear.phase_transition(30, [10], recovery.Sparse(1), "omp", trials=1, rng=0),
        }


def layouts():
    """The dimensions, kind of type and units of each variable; the attributes; the tables' columns."""
    found = {}
    for kind, result in results().items():
        found |= {f"{kind}: attribute {name}": [] for name in result.attrs}
        for name, values in result.variables.items():
            found[f"{kind}: {name}"] = [list(values.dims), values.dtype.kind, values.attrs.get("units")]
    tables = {"section": deconvolution.event_table, "scan": ndt.indication_table, "rain": rain.track_table}
    for kind, table in tables.items():
        found |= {f"{kind}: column {name}": [place] for place, name in enumerate(table(results()[kind]))}
    return found


def breaks(old, new):
    """How the parameters `new` would break a call that was written for `old`."""
    faults, now = [], {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            faults.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            faults.append(f"{name} has moved")
        elif default is not None and now[name][2] is None:
            faults.append(f"{name} has lost its default")
    known = {name for name, _, _ in old}
    added = [(name, kind, default) for name, kind, default in new if name not in known]
    return faults + [f"{name} is required" for name, kind, default in added if not (default or "VAR" in kind)]


def test_a_broken_signature_is_seen():
    old = parameters(lambda a, b=1, *, c=2: None)
    assert breaks(old, parameters(lambda a, b=1, d=0, *, e=0, c=2, **rest: None)) == []
    assert breaks(old, parameters(lambda a, d=0, b=1, *, c=2: None)) == ["b has moved"]
    assert breaks(old, parameters(lambda a, b, *, d: None)) == [
        "b has lost its default",
        "c is gone",
        "d is required",
    ]


@pytest.mark.parametrize("release", RELEASES)
def test_exports_take_the_same_calls(release):
    released, now = RELEASES[release]["exports"], exports()
    assert sorted(released.keys() - now.keys()) == []
    assert {name: faults for name in released if (faults := breaks(released[name], now[name]))} == {}


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("part", [flags, layouts])
def test_flags_and_results_are_only_added_to(release, part):
    released, now = RELEASES[release][part.__name__], part()
    assert {name: now.get(name, "gone") for name in released} == released


@pytest.mark.parametrize("release", RELEASES)
def test_no_new_flag_is_required(release):
    released = RELEASES[release]["flags"]
    commands = {name.split()[0] for name in released}
    added = {name: flag for name, flag in flags().items() if name not in released}
    assert [name for name, (*_, required) in added.items() if required and name.split()[0] in commands] == []


if __name__ == "__main__":
    parts = [
        f'"{part.__name__}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in part().items())
        for part in (exports, flags, layouts)
    ]
    print("{\n" + "\n},\n".join(parts) + "\n}\n}")
