"""Learning a delay profile: an exponential one first, and then as much detail as the rows bear out."""

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array

from .likelihood import Likelihood, Score

# Covariances stay well conditioned with noise of this share of the power.
FLOOR = 1e-11
# Steps end when one gains less than a unit of log likelihood times the first, plus the second for each degree
# of freedom. The latter is about the share by which the error would still fall.
SETTLED = 0.05, 0.01
STEPS = 25
# Steps on the exponential, times the degrees of freedom. With many, it is only the prior of a free profile.
PLENTY = 1500
# The prior's deviation of the log profile from the exponential one.
DETAIL = 2.0
# Detail is smoothed so that it rests on about so many independent numbers.
LOOKS = 4.0
# The least power of the prior, over the noise's.
SEED = 0.03


def _settled(old: Score, new: Score) -> bool:
    return new.likelihood - old.likelihood < SETTLED[0] + SETTLED[1] * new.expected.sum()


def _exponential(delays: Array, shape: Array) -> tuple[Array, Array]:
    """A profile that rises and falls exponentially, and the slopes of its logarithm by the `shape`.

    That is the log of its height, its peak's delay, and the logs of the widths before and after the peak.
    """
    height, peak, rise, fall = shape[0], shape[1], np.exp(shape[2]), np.exp(shape[3])
    lag, step = delays - peak, delays[1] - delays[0]
    rounded = np.hypot(lag, step / 2)  # so that the peak can move between the grid's points
    before, after = (rounded - lag) / 2, (rounded + lag) / 2
    slopes = [np.ones(len(lag)), (after / fall - before / rise) / rounded, before / rise, after / fall]
    return np.exp(np.maximum(height - before / rise - after / fall, -200)), np.array(slopes)


def _first_shape(delays: Array, guess: Array) -> Array:
    """An exponential that falls no faster than the profile `guess`, since the steps widen one but slowly."""
    step, top = delays[1] - delays[0], guess.max()
    peak = np.interp(0.3, np.cumsum(guess) / guess.sum(), delays)
    widths = (delays - peak) / (2 + np.log(top / np.maximum(guess, 1e-30 * top))) * (guess > 0)
    shape = np.array([0, peak, np.log(max(-widths.min(), step)), np.log(max(widths.max(), step))])
    shape[0] = np.log(guess.sum() / _exponential(delays, shape)[0].sum())
    return shape


def exponential_profile(model: Likelihood, guess: Array, noise: float) -> Score:
    """The likeliest exponential profile, by Fisher scoring from a `guess` of the profile and the `noise`."""
    floor, step = FLOOR * model.energy / model.count, model.delays[1] - model.delays[0]
    shape = _first_shape(model.delays, guess)
    low = [-np.inf, model.delays[0], *np.log([step / 6] * 2)]
    high = [np.log(model.energy), model.delays[-1], *np.log([np.ptp(model.delays)] * 2)]
    power, slopes = _exponential(model.delays, shape)
    score, stride = model(power, max(noise, floor)), 1.0
    for _ in range(min(STEPS, 3 + int(PLENTY / (1 + score.expected.sum())))):
        reach = np.array([2, max(np.exp(shape[2:]).min(), step), 1, 1])
        weights = (score.seen + score.expected) / 2
        curvature = (slopes * weights) @ slopes.T + np.diag(0.1 / reach**2)
        change = stride * np.linalg.solve(curvature, slopes @ (score.seen - score.expected))
        moved = np.clip(shape + change / max(1, np.abs(change / reach).max()), low, high)
        power, new_slopes = _exponential(model.delays, moved)
        new = model(power, max(score.next_noise, floor))
        if new.likelihood < score.likelihood:
            if stride < 0.3:
                break
            stride /= 3
            continue
        done = _settled(score, new) and stride > 1
        score, shape, slopes, stride = new, moved, new_slopes, min(2 * stride, 2)
        if done:
            break
    return score


def detail_step(seen: Array, expected: Array, detail: Array) -> Array:
    """The next log ratio of a profile to its prior, from smoothed sums of a `Score`.

    This is MacKay's fixed-point step for a variance, held back by the prior as far as the data are few.
    """
    information = np.maximum(seen, expected) + 1e-30
    ratio = np.log((seen + 1e-30) / (expected + 1e-30)).clip(-5, 5)
    return (detail + ratio) * information / (information + DETAIL**-2)


def detailed_profile(model: Likelihood, start: Score, guess: Array, noise: float) -> tuple[Score, float]:
    """A free profile near that of `start`, and the log likelihood that its freedom costs."""
    floor, step = FLOOR * model.energy / model.count, model.delays[1] - model.delays[0]
    width = max(LOOKS / model.rows * model.cell / step, 1) / np.sqrt(2 * np.pi)
    area = width * np.sqrt(2 * np.pi)
    unit = model.rows / model.count * step / model.cell  # the power at which a delay equals unit noise

    def smooth(values: Array) -> Array:
        return area * ndimage.gaussian_filter1d(values, width, mode="constant")

    def prior(noise: float) -> Array:
        """Where the exponential has died away, an echo must still be able to grow."""
        return start.power + SEED * noise * unit

    looks = model.rows * step / model.cell * prior(noise) / (prior(noise) + noise * unit)
    first = (guess + SEED * noise * unit) / prior(noise)
    detail = detail_step(smooth(looks * first), smooth(looks), np.zeros(len(guess)))
    score = model(prior(noise) * np.exp(detail), max(noise, floor))
    for _ in range(STEPS):
        detail = detail_step(smooth(score.seen), smooth(score.expected), detail)
        old, noise = score, max(score.next_noise, floor)
        score = model(prior(noise) * np.exp(detail), noise)
        if _settled(old, score):
            break
    cells = max(area, model.cell / step)
    information = smooth(score.expected) * cells / area
    return score, float(np.sum(np.log1p(DETAIL**2 * information) + (detail / DETAIL) ** 2) / 2 / cells)
