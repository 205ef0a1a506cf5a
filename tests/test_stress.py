"""The stress harness sorts scenes as it says, and its scenes for `recover` can be run and drawn."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from sparsense.operators import InputError


@pytest.fixture
def stress(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[1] / "benchmarks")
    return importlib.import_module("stress")


def test_each_outcome_is_counted_and_its_seed_listed(stress, capsys):
    outcomes = ["right"] * 4 + ["right, flagged", "flagged", "refused", "wrong", "crashed", "beyond, flagged"]
    scenes = iter(outcomes)

    def solve(scene):
        if scene in ("refused", "crashed"):
            raise (InputError if scene == "refused" else ZeroDivisionError)("no")
        return xr.Dataset(
            attrs={"verdict": "doubtful" if "flagged" in scene else "unchecked", "concerns": ""}
        )

    def is_right(scene, answer):
        return scene == "wrong" if isinstance(answer, str) else scene.startswith("right")

    app = stress.Stress(lambda rng: next(scenes), solve, str, is_right, None, lambda s: "beyond" not in s)
    trials = {seed: stress.attempt(app, seed) for seed in range(len(outcomes))}
    assert list(stress.shares(list(trials.values())).values()) == pytest.approx(
        [0.5, 0.3, 0.2, 5 / 9, 1 / 9, 0.2]
    )
    stress.report(trials)
    out = capsys.readouterr().out
    assert "silently wrong: 0.2  (target <= 0.02: MISSED)" in out
    assert (
        "seeds silently wrong: 7 8\n" in out
        and "wrong and flagged: 5 6\n" in out
        and "but flagged: 4\n" in out
    )


def test_the_transition_is_that_of_donoho_and_tanner(stress):
    transition = importlib.import_module("stress_recover").transition
    assert transition(500, 1000, False) / 500 == pytest.approx(0.385, abs=0.003)
    assert transition(100, 1000, False) / 100 == pytest.approx(0.19, abs=0.003)
    assert transition(500, 1000, True) > 1.1 * transition(500, 1000, False)


def test_ultrasonic_scenes_are_scored_and_drawn(stress, tmp_path):
    app = stress.load("ndt")
    scene = app.scene(np.random.default_rng(2))
    result = app.solve(scene)
    assert app.is_right(scene, result) and not app.is_right(
        scene, result.assign(thickness=1.1 * result.thickness)
    )
    stress.main(["ndt", "--draw", "2", "--folder", str(tmp_path)])
    assert (tmp_path / "ndt-2.png").stat().st_size > 10_000


def test_a_frame_with_its_users_swapped_is_not_right(stress):
    app = stress.load("mmtc")
    scene = app.scene(np.random.default_rng(10_005))
    result = app.solve(scene)
    assert app.is_right(scene, result) and not app.is_right(scene, result.roll(user=1))


def test_the_blind_wiener_peer_beats_linear_interpolation(stress):
    app = stress.load("mimo")
    scene = app.scene(np.random.default_rng(27))
    result = app.solve(scene)
    assert scene.peers[1] < scene.peers[0] - 3 and app.is_right(scene, result)
    assert not app.is_right(scene, app.plain(scene))


def test_a_seed_gives_one_scene_which_can_be_drawn(stress, tmp_path):
    app = stress.load("recover")
    one, again = (app.scene(np.random.default_rng(3)) for _ in range(2))
    np.testing.assert_array_equal(one.y, again.y)
    assert app.is_right(one, xr.Dataset({"x": ("index", one.x)}))
    assert not app.is_right(one, xr.Dataset({"x": ("index", 0 * one.x)}))
    stress.main(["recover", "--draw", "3", "--folder", str(tmp_path)])
    assert (tmp_path / "recover-3.png").stat().st_size > 10_000
