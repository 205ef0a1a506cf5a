"""The blind Wiener filter along time, for channels that have been filtered along frequency."""

import numpy as np

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.wiener.likelihood import rectangles

from .pattern import Pattern, antennas_as_ports, ports_as_antennas

# Candidates for the Doppler spread, and for the mean shift in each bin of the pattern's grid.
SPREADS, SHIFTS = 24, 16


def _correlation(lags: Array, shift: float, spread: float) -> Array:
    """Of Doppler shifts that lie evenly within `spread` of `shift`."""
    return np.exp(1j * shift * lags) * np.sinc(spread * lags / np.pi)


def _likeliest(pattern: Pattern, blocks: list[tuple[Array, Array, float, float]]) -> tuple[float, float]:
    """The shift and spread, for blocks of (lags, sample covariance, signal power, noise power)."""
    limit, span = np.abs(pattern.dopplers).max(), np.ptp(pattern.times[pattern.used[1]])
    shifts = np.linspace(-limit, limit, SHIFTS * len(pattern.dopplers) + 1)
    # The mean phase step between neighbours is exact where the grid is too coarse for little noise.
    gap = np.diff(pattern.times[pattern.used[1]]).min()
    shifts = np.append(shifts, np.angle(sum(sample[lags == gap].sum() for lags, sample, *_ in blocks)) / gap)
    turns, best = np.exp(-1j * np.outer(shifts, np.arange(span + 1))), (np.inf, 0.0, 0.0)
    for spread in np.r_[0, np.geomspace(0.01 / span, limit, SPREADS)]:
        cost = np.zeros(len(shifts))
        for lags, sample, signal, noise in blocks:
            covariance = signal * _correlation(lags, 0, spread).real + noise * np.eye(len(lags))
            sums = np.zeros(span + 1, complex)
            terms = np.linalg.inv(covariance) * sample * np.where(lags > 0, 2, 1)
            np.add.at(sums, lags[lags >= 0], terms[lags >= 0])
            cost += np.linalg.slogdet(covariance)[1] + (turns @ sums).real
        best = min(best, (cost.min(), shifts[np.argmin(cost)], spread))
    return best[1:]


def across_symbols(pattern: Pattern, mean: Array, variance: Array, passed: Array) -> tuple[Array, Array]:
    """The channel and its error variance in all symbols, from estimates in the symbols with pilots.

    `passed` (port, symbol, antenna) is the power of the noise in each estimate. With pilots in a single
    symbol, the channel is taken to stand still.
    """
    antennas, tones, blocks = mean.shape[2], pattern.used[3], []
    mean, variance = (np.array(antennas_as_ports(part)[:, :, 0]) for part in (mean, variance))
    passed = antennas_as_ports(passed[..., None])[:, :, 0, 0]
    groups = rectangles(pattern.without_array().has_pilots(0, 1))
    for rows, symbols in groups:
        given = mean[np.ix_(rows, symbols, tones)].swapaxes(0, 1).reshape(len(symbols), -1)
        sample = given @ given.conj().T / given.shape[1]
        total = sample.diagonal().real.mean() + 1e-30
        noise = np.clip(passed[np.ix_(rows, symbols)].mean(), 1e-10 * total, 0.9 * total)
        blocks.append((pattern.times[symbols, None] - pattern.times[symbols], sample, total - noise, noise))
    shift, spread = _likeliest(pattern, blocks) if pattern.moving else (0.0, 0.0)
    for (rows, symbols), (lags, _, signal, noise) in zip(groups, blocks, strict=True):
        # The estimates are shrunk already, so that their covariance with the channel is their whole power.
        cross = (signal + noise) * _correlation(
            pattern.times[:, None] - pattern.times[symbols], shift, spread
        )
        weights = cross @ np.linalg.inv(
            signal * _correlation(lags, shift, spread) + noise * np.eye(len(lags))
        )
        mean[rows] = weights @ mean[np.ix_(rows, symbols)]
        change = (signal + noise - np.sum(weights * cross.conj(), axis=1).real)[:, None]
        own = squared(weights) / (squared(weights).sum(axis=1, keepdims=True) + 1e-300)
        before = own @ variance[np.ix_(rows, symbols)]
        share = np.maximum(1 + change / (before[..., tones].mean() + 1e-300), 1 / len(symbols))
        variance[rows] = np.where(change > 0, before + change, before * share)
    return ports_as_antennas(mean[:, :, None], antennas), ports_as_antennas(variance[:, :, None], antennas)
