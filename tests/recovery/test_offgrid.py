"""`recover_off_grid` against known parameters, its stated error rate and its error bars."""

import numpy as np
import pytest

from sparsense.datasets.simulators.noise import complex_normal
from sparsense.operators import InputError, InputWarning
from sparsense.recovery import recover_off_grid

TIME = np.arange(48.0)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_two_axes_and_snapshots_are_exact_without_noise(scale):
    rng = np.random.default_rng(0)
    places, x = rng.uniform([100, 0], [110, 1e-3], (40, 2)), complex_normal(rng, 3, 2) * [[9], [3], [1]]
    truth = np.array([[0.3, 5e3], [-1.1, -9e3], [1.7, 1e3]])
    found = recover_off_grid(places, scale * np.exp(1j * places @ truth.T) @ x, [(-2, 2), (-2e4, 2e4)])
    np.testing.assert_allclose(found.info["parameters"], truth, rtol=1e-6)
    np.testing.assert_allclose(found.x / scale, x, rtol=1e-4)
    assert found.verdict == "unchecked"


def test_many_equal_tones_are_counted_and_their_errors_are_as_stated():
    rng, ratios = np.random.default_rng(1), []
    for _ in range(8):
        truth = np.sort(rng.choice(np.linspace(-2.8, 2.8, 22), 10, replace=False))
        y = np.exp(1j * np.outer(TIME, truth)) @ np.exp(7j * rng.random(10)) + 0.1 * complex_normal(rng, 48)
        info = recover_off_grid(TIME, y, (-3, 3)).info
        order = np.argsort(info["parameters"])
        assert len(order) == 10
        ratios += list((info["parameters"][order] - truth) / info["deviation"][order])
    assert 0.7 < np.std(ratios) < 1.3


def test_noise_alone_keeps_the_stated_rate():
    rng = np.random.default_rng(2)
    found = [
        recover_off_grid(TIME[:24], complex_normal(rng, 24), (-3, 3), false_alarm=0.1) for _ in range(60)
    ]
    assert sum(len(one.x) > 0 for one in found) <= 6


def test_a_given_count_single_precision_and_silence():
    y = np.cos(0.5 * TIME).astype(np.float32)
    found = recover_off_grid(TIME, y, (-3, 3), 2)
    assert found.x.dtype == np.complex64
    np.testing.assert_allclose(np.sort(found.info["parameters"]), [-0.5, 0.5], atol=1e-6)
    assert recover_off_grid(TIME, 0 * y, (-3, 3)).x.shape == (0,)


def test_a_tone_beyond_the_bounds_is_doubtful():
    with pytest.warns(InputWarning, match="widen"):
        assert recover_off_grid(TIME, np.exp(1.02j * TIME), (-1, 1), 1).verdict == "doubtful"


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((TIME, TIME[1:], (0, 1)), "rows"),
        ((TIME, TIME, (1, 0)), "bounds"),
        ((TIME, TIME, (0, 1e9)), "limit"),
        ((0 * TIME, TIME, (0, 1)), "positions"),
        ((TIME, TIME, (0, 1), 40), "sparsity"),
    ],
)
def test_bad_input_is_named(arguments, named):
    with pytest.raises(InputError, match=named):
        recover_off_grid(*arguments)
