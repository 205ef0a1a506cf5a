import numpy as np
import pytest
from scipy.linalg import solve

from sparsense.recovery.wiener.likelihood import Likelihood, powers
from sparsense.recovery.wiener.solve import blind_wiener


def complex_normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def test_powers_are_exponentials():
    exponents, phases = np.array([7, -300, 0, 4000]), np.array([0.1, -2.5])
    np.testing.assert_allclose(
        powers(phases, exponents), np.exp(1j * np.outer(exponents, phases)), atol=1e-10
    )


def test_the_likelihood_and_its_slope_are_those_of_dense_matrices():
    rng, tones, delays = np.random.default_rng(0), np.arange(80), np.linspace(0, 0.5, 30)
    values, mask, power = complex_normal(rng, 3, 80), rng.random((3, 80)) < 0.8, rng.random(30)

    def dense(power):
        total = 0
        for row, seen in zip(values, mask, strict=True):
            atoms = np.exp(-1j * np.outer(tones[seen], delays))
            covariance = atoms * power @ atoms.conj().T + 0.5 * np.eye(seen.sum())
            total -= np.linalg.slogdet(covariance)[1] + np.vdot(row[seen], solve(covariance, row[seen])).real
        return total

    score = Likelihood(tones, values, mask, delays)(power, 0.5)
    assert score.likelihood == pytest.approx(dense(power), abs=0.01)
    slope = (dense(power * np.exp(1e-5 * (np.arange(30) == 9))) - dense(power)) / 1e-5
    assert score.seen[9] - score.expected[9] == pytest.approx(slope, abs=0.002)


@pytest.mark.parametrize(("size", "width"), [(120, 0.05), (1500, 0.002), (900, 0.12)])
def test_it_is_as_good_as_the_filter_that_knows_the_profile(size, width):
    rng, tones = np.random.default_rng(1), np.arange(size)
    channel = (
        complex_normal(rng, 4, 3000) @ np.exp(-1j * np.outer(rng.exponential(width, 3000), tones)) / 3000**0.5
    )
    values, seen = channel + 0.1 * complex_normal(rng, 4, size), rng.random(size) < 0.9
    kernel = 1 / (1 + 1j * width * (tones[:, None] - tones[seen]))
    told = (kernel @ solve(kernel[seen] + 0.01 * np.eye(seen.sum()), values[:, seen].T)).T
    fit = blind_wiener(tones, values, np.broadcast_to(seen, values.shape))
    error = np.mean(np.abs(fit.mean - channel) ** 2)
    assert error < 1.15 * np.mean(np.abs(told - channel) ** 2) and fit.noise == pytest.approx(0.01, rel=0.15)
    assert fit.variance.mean() == pytest.approx(error, rel=0.35)


@pytest.mark.parametrize("exponents", [np.arange(-5, 60), np.array([3])])
def test_powers_of_neighbouring_exponents(exponents):
    np.testing.assert_allclose(powers(np.array([0.3]), exponents)[:, 0], np.exp(0.3j * exponents), atol=1e-12)


def test_few_pilots_are_averaged_over_profiles(monkeypatch):
    rng, tones = np.random.default_rng(2), np.arange(48)
    mask = tones[None] % 4 == 0
    channels = [
        complex_normal(rng, 1, 50) @ np.exp(-1j * np.outer(rng.exponential(0.02, 50), tones)) / 50**0.5
        for _ in range(60)
    ]
    noisy = [channel + 0.1 * complex_normal(rng, 1, 48) for channel in channels]

    def error_and_variance():
        fits = [blind_wiener(tones, values, mask) for values in noisy]
        error = np.mean(
            [np.abs(fit.mean - channel) ** 2 for fit, channel in zip(fits, channels, strict=True)]
        )
        return error, np.mean([fit.variance + fit.scatter for fit in fits])

    averaged, variance = error_and_variance()
    monkeypatch.setattr("sparsense.recovery.wiener.solve.FEW", 0)
    assert averaged < 0.97 * error_and_variance()[0] and variance == pytest.approx(averaged, rel=0.3)
