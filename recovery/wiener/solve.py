"""`blind_wiener`: the posterior at all tones, under the delay profile that the pilots make likeliest."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit, gammainccinv, gammaincinv, i0

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

from .averaging import Posterior, averaged_exponentials, mixture
from .comb import EARLIEST, OVERSAMPLING, Comb
from .likelihood import Likelihood, Score, powers
from .profile import FLOOR, detailed_profile, exponential_profile

# The chance that noise widens the range of delays, which costs only time.
FALSE_DELAY = 0.003
# How far the first guess of the noise may be too low.
NOISE_ERROR = 1.15
# That range gets a margin of so many resolution cells, and of this share of itself, on either side.
MARGIN_CELLS, MARGIN_SHARE = 5, 0.15
# The cost grows with the cube of the cells in the range. With more, the band is cut into overlapping parts.
MAX_CELLS, OVERLAP = 128, 6
# The profile's grid has so many points for each cell, and at least the second number in all.
FINE, POINTS = 3, 96
# So much of the comb's period is as good as all of it.
WHOLE = 0.9
PASSES = 4
# With more degrees of freedom, averaging over profiles costs time and changes nothing.
FEW = 60
# What a fitted profile gains by chance over the best on a grid, in log likelihood. 1 to 3 do alike.
BY_CHANCE = 2.0
# A receiver's filters cast echoes to both sides of a path, with up to this share of its power.
RIPPLE = 1e-3
# Between these shares of a period after the peak, such an echo is as likely to come before it.
EITHER_SIDE = 0.5, 0.6


class Wiener(NamedTuple):
    mean: Array  # (row, tone); zero in rows without pilots
    variance: Array  # (row, tone), of the error
    scatter: Array  # (row, tone), what the uncertainty of the profile adds to that
    passed: Array  # (row,) the mean power of the noise that the filter lets through
    noise: float
    delays: Array
    power: Array  # at each of the delays

    def covariance(self, lags: Array) -> Array:
        """Of the signal at tones that lie whole `lags` apart."""
        step = np.gcd.reduce(lags, axis=None) or 1
        table = powers(-step * self.delays, np.arange(np.abs(lags).max() // step + 1)) @ self.power
        values = table[np.abs(lags) // step]
        return np.where(lags < 0, values.conj(), values)

    def spectrum(self, comb: Comb) -> Array:
        """The signal's spectrum in the bins of the `comb`'s period. Its mean is the signal's power."""
        step = self.delays[1] - self.delays[0]
        borders = np.r_[self.delays - step / 2, self.delays[-1] + step / 2] / comb.step
        bins = np.arange(round(borders[0]), round(borders[-1]) + 2)
        power = np.diff(np.interp(bins - 0.5, borders, np.r_[0, np.cumsum(self.power)]))
        return np.bincount(bins[:-1] % comb.length, power, comb.length) * comb.length


def _periodogram(comb: Comb, values: Array, mask: Array, bins: Array) -> Array:
    places = (2 * comb.teeth - comb.teeth[-1]) / (comb.teeth[-1] + 2)
    taper = i0(6 * np.sqrt(1 - places**2))  # Kaiser's
    return squared(comb.spectrum(values * taper, bins)).sum(axis=0) / (mask.sum(axis=0) @ taper**2)


def _noise_level(level: Array, rows: int) -> float:
    """From the quiet quarter of a periodogram."""
    cells = max(1, min(8 // rows, len(level) // 32))
    smooth = ndimage.uniform_filter1d(level, OVERSAMPLING * cells, mode="wrap")
    looks = rows * (1 + cells) / 2
    return float(np.quantile(smooth, 0.25) * looks / gammaincinv(looks, 0.25))


def _above_noise(level: Array, noise: float, rows: int, holes: float) -> Array:
    """The bins that stand out in a periodogram, alone or as part of a wider stretch.

    The share `holes` of the comb is missing, and leaks that share of the signal into all bins.
    """
    found, width = np.zeros(len(level), bool), 1
    leak = holes * np.mean(np.maximum(level - 2 * noise, 0)) * np.log(len(level) / FALSE_DELAY)
    while width < len(level) / 3:
        looks = rows * max(1, width / (2 * OVERSAMPLING))
        limit = leak + NOISE_ERROR * noise * gammainccinv(looks, FALSE_DELAY * width / len(level)) / looks
        high = ndimage.uniform_filter1d(np.where(found, noise, level), width, mode="nearest") > limit
        found |= ndimage.maximum_filter1d(high, width)
        width *= 4
    return found


def _responses(tones: Array, comb: Comb, delays: Array, power: Array) -> Array:
    """Of the delays at all `tones`. Faint ones that could as well lie a period earlier are shared out."""
    responses, period = powers(-delays, tones), 2 * np.pi / comb.spacing
    lag = (delays - delays[np.argmax(power)]) / period
    early = np.interp(lag, EITHER_SIDE, (0, 1)) * (np.cumsum(power[::-1])[::-1] < RIPPLE * power.sum())
    if comb.spacing > 1:
        late = slice(np.sum(early < 1e-3), None)
        responses[:, late] *= 1 + np.outer(np.exp(1j * period * (tones - comb.tones[0])) - 1, early[late])
    return responses


def _posterior(
    model: Likelihood, responses: Array, seen: Array, rows: int, power: Array, noise: float
) -> Posterior:
    """Under one profile, at the tones of the `responses`, of which those `seen` have pilots."""
    shape = rows, len(responses)
    mean, variance, passed = np.zeros(shape, complex), np.full(shape, power.sum()), np.zeros(rows)
    for members, atoms, data in model.blocks:
        weighted = atoms * power
        signal, modes = np.linalg.eigh(weighted @ atoms.conj().T)
        modes, total = modes[:, signal > 1e-4 * noise], signal[signal > 1e-4 * noise] + noise
        cross = responses @ (weighted.conj().T @ modes)
        mean[members] = (data.T @ modes.conj() / total) @ cross.T
        shares = squared(cross) / total
        variance[members] = np.maximum(power.sum() - shares.sum(axis=1), 0)
        passed[members] = noise * np.mean(shares[seen] @ (1 / total))
    return Posterior(mean, variance, np.zeros(shape), passed, noise)


def _averaged(
    tones: Array, values: Array, mask: Array, model: Likelihood, plain: Score
) -> tuple[Posterior, float]:
    """`averaged_exponentials` around the `plain` profile."""
    share = plain.power / plain.power.sum()
    centre = share @ model.delays
    spread = np.sqrt(share @ (model.delays - centre) ** 2)
    # Cramer and Rao's bound on the delay of a single path.
    leeway = np.sqrt(6 / (1 + model.count * plain.power.sum() / plain.noise)) * model.cell / (2 * np.pi)
    widest = min(3 * spread + model.cell, np.ptp(model.delays) / 4)
    return averaged_exponentials(tones, values, mask, centre, leeway, widest)


def _fit(
    tones: Array, values: Array, mask: Array, delays: Array, guess: Array, noise: float, fixed: bool
) -> Wiener:
    """On a grid of `delays`, whose period is `fixed` if the user has given it."""
    seen = np.asarray(mask.any(axis=0))
    model = Likelihood(tones[seen], values[:, seen], mask[:, seen], delays)
    plain = exponential_profile(model, guess, noise)
    detailed, cost = detailed_profile(model, plain, guess, noise)
    weight = expit(detailed.likelihood - cost - plain.likelihood)
    power = plain.power + weight * (detailed.power - plain.power)
    noise = plain.noise + weight * (detailed.noise - plain.noise)
    if np.ptp(delays) * np.median(np.diff(tones[seen], prepend=-np.inf)) > WHOLE * 2 * np.pi:
        white = np.quantile(power, 1 - WHOLE)  # a floor under the whole period cannot be told from noise
        power, noise = np.maximum(power - white, 1e-3 * power), noise + white * len(power)
    responses = powers(-delays, tones) if fixed else _responses(tones, Comb(tones[seen]), delays, power)
    posterior = _posterior(model, responses, seen, len(values), power, noise)
    if plain.expected.sum() < FEW and weight < 1 - 1e-4 and seen.sum() > 2:
        averaged, likelihood = _averaged(tones, values, mask, model, plain)
        weight = expit(np.logaddexp(plain.likelihood, detailed.likelihood - cost) - BY_CHANCE - likelihood)
        posterior = mixture([averaged, posterior], np.array([1 - weight, weight]))
    return Wiener(*posterior, delays, power)


def _fit_parts(
    tones: Array, values: Array, mask: Array, coarse: Array, level: Array, noise: float, fixed: bool
) -> Wiener:
    """Fit the range of the delays `coarse`, where the periodogram has the `level`.

    A band with too many cells is fitted in parts, which fade into each other.
    """
    low, high = coarse[[0, -1]]
    seen = tones[mask.any(axis=0)]
    span = np.ptp(seen) + 1
    cells = (high - low) * span / (2 * np.pi)
    count = int(np.ceil(min(cells, len(seen)) / MAX_CELLS))
    overlap = 0 if count == 1 else OVERLAP * span / cells
    cuts = np.r_[-np.inf, np.quantile(seen, np.arange(1, count) / count, method="nearest"), np.inf]
    delays = np.linspace(low, high, max(POINTS, round(FINE * (cells / count + 2 * OVERLAP * (count > 1)))))
    excess = np.maximum(level - noise * (1 + 2 / np.sqrt(len(values))), 1e-3 * level * (level == level.max()))
    edges = np.r_[-np.inf, (delays[1:] + delays[:-1] - coarse[1] + coarse[0]) / 2, np.inf]
    guess = np.diff(np.interp(edges, coarse, np.cumsum(excess), left=0)).clip(0)
    guess *= (coarse[1] - coarse[0]) * span / (2 * np.pi * len(seen))
    if count == 1:
        return _fit(tones, values, mask, delays, guess, noise, fixed)
    mean, parts = np.zeros(values.shape, complex), []
    variance, scatter = np.zeros((2, *values.shape))
    for start, end in pairwise(cuts):
        inside = (tones > start - overlap) & (tones < end + overlap)
        part = _fit(tones[inside], values[:, inside], mask[:, inside], delays, guess, noise, fixed)
        rising, falling = (np.clip(0.5 + (tones[inside] - cut) / overlap, 0, 1) for cut in (start, end))
        mean[:, inside] += (rising - falling) * part.mean
        variance[:, inside] += (rising - falling) * part.variance
        scatter[:, inside] += (rising - falling) * part.scatter
        parts.append(part)
    passed, power = np.mean([p.passed for p in parts], axis=0), np.mean([p.power for p in parts], axis=0)
    return Wiener(mean, variance, scatter, passed, float(np.mean([p.noise for p in parts])), delays, power)


def blind_wiener(tones: Array, values: Array, mask: Array, earliest: float | None = None) -> Wiener:
    """Filter and interpolate rows that share a delay profile.

    `tones` are whole and rising, and `values` (row, tone) count where `mask` is true. Delays start at
    `earliest`, in radians for each tone, or else a little before the first path.
    """
    values, seen, rows = np.where(mask, values, 0), mask.any(axis=0), int(mask.any(axis=1).sum())
    comb, given, known = Comb(tones[seen]), values[:, seen], mask[:, seen]
    window = comb.window(given, comb.lobes(known), earliest)
    if earliest is None and len(window) < comb.length:  # an uneven comb can tell ripple from its alias
        window = np.arange(
            max(window[0] - int(EARLIEST * len(window)), window[-1] + 1 - comb.length), window[-1] + 1
        )
    level = _periodogram(comb, given, known, window)
    noise = _noise_level(level, rows)
    holes = 1 - known.sum() / (rows * (comb.teeth[-1] + 1))
    found = _above_noise(level, noise, rows, holes)
    found[np.argmax(level)] = True
    for _ in range(PASSES):
        first, last = np.flatnonzero(found)[[0, -1]]
        margin = MARGIN_CELLS * OVERSAMPLING + int(MARGIN_SHARE * (last - first))
        first, last = max(first - margin, 0), min(last + margin, len(window) - 1)
        bins = np.arange(first, last + 2)
        fit = _fit_parts(
            tones,
            values,
            mask,
            (window[0] + bins) * comb.step,
            level[bins % len(level)],
            noise,
            earliest is not None,
        )
        # What the leak of strong paths has hidden shows in the residual.
        left = _periodogram(comb, (given - fit.mean[:, seen]) * known, known, window)
        outside = np.ones(len(window), bool)
        outside[first : last + 1] = False
        guessed, noise = noise, _noise_level(left[outside], rows) if outside.sum() > 2 * margin else fit.noise
        more = _above_noise(np.where(outside, left, noise), noise, rows, holes) & outside
        if not more.any() and (noise > guessed / 3 or noise < FLOOR * level.mean()):
            break
        found |= more
        density = np.interp(window * comb.step, fit.delays, fit.power) / (fit.delays[1] - fit.delays[0])
        level = np.where(outside, left, noise + density * 2 * np.pi / comb.spacing * (1 - holes))
    return fit
