"""Which groups of entries are active, where every group is sparse and several signals share the support.

Both estimators see ``Y = A X + noise`` with X of shape (groups, entries, signals). They return, for
each entry, the energy that it shows when all others are accounted for. For an idle entry that is
a Gamma(signals) variable, which `score` and `idle_law` turn into a test with a known level.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, gammainccinv

from sparsense.operators import Operator
from sparsense.operators.checks import Array

from .runtime import kernel, leaf

# The share of each new message that is taken. Undamped, small problems oscillate.
DAMPING = 0.7
MAX_ITERATIONS, MAX_SWEEPS = 200, 30
# Groups may have any of these powers, relative to the data's; how many have which is learned.
LEVELS = 4.0 ** np.arange(-8, 2)
# The noise estimate stops here, relative to the data's power.
NOISE_FLOOR = 1e-10
# The chance that an idle entry stays in the covariance fit, round by round.
MEMBERSHIP = (0.03, 0.005, 0.002, 0.002, 0.002)


class Evidence(NamedTuple):
    energy: Array  # (groups, entries), in units of the interference and noise
    x: Array  # (groups, entries, signals), the posterior mean
    noise: float  # variance
    share: float  # of the entries of an active group that are non-zero
    iterations: int
    converged: bool


@kernel
def _posterior(
    energy: Array, signals: int, snr: Array, log_prior: Array, share: float
) -> tuple[Array, Array, Array, float]:
    """Posterior under: a group is idle (level 0) or has a level, and then each entry is on by `share`.

    Returns the shrinkage of each entry and its mean square, the count at each level, and the entries on.
    """
    groups, entries = energy.shape
    first, second = np.zeros((groups, entries)), np.zeros((groups, entries))
    counts, on, odds, lit = np.zeros(len(snr)), 0.0, np.empty(len(snr)), np.empty((len(snr), entries))
    wiener, offset = snr / (1 + snr), np.log(share / (1 - share)) - signals * np.log1p(snr)
    for g in range(groups):
        odds[0] = log_prior[0]
        for level in range(1, len(snr)):
            total = log_prior[level] + entries * np.log(1 - share)
            for e in range(entries):
                logit = offset[level] + wiener[level] * energy[g, e]
                small = np.exp(-abs(logit))
                total += max(logit, 0.0) + np.log1p(small)
                lit[level, e] = (1.0 if logit > 0 else small) / (1 + small)
            odds[level] = total
        weights = np.exp(odds - odds.max())
        weights /= weights.sum()
        counts += weights
        for level in range(1, len(snr)):
            for e in range(entries):
                chance = weights[level] * lit[level, e]
                first[g, e] += chance * wiener[level]
                second[g, e] += chance * wiener[level] ** 2
                on += chance
    return first, second, counts, on


def pass_messages(A: Operator, Y: Array, groups: int, outer: Array | None, active: int | None) -> Evidence:
    """Vector approximate message passing with a hierarchical prior that it learns as it goes.

    `A` has unit columns and `Y` unit power. `outer` is ``A A^H`` where that is affordable, and
    `active` the number of active groups if known.
    """
    rows, size = A.shape
    signals, entries = Y.shape[1], size // groups
    spectrum, basis = (np.full(rows, size / rows), None) if outer is None else np.linalg.eigh(outer)
    spectrum = np.maximum(spectrum, 0)[:, None]
    share = 1 - 1e-9 if entries == 1 else min(0.5, 3 / entries)
    busy = min(0.5, rows / (4 * share * size)) if active is None else min(active / groups, 1 - 1e-9)
    powers = np.append(0, LEVELS * rows / max(1.0, busy * share * size))
    mix = np.where((LEVELS > 0.1) & (LEVELS < 2), 1.0, 0.02)
    guess, spread = np.zeros((size, signals), complex), rows / size
    x, converged = guess, False
    for iteration in range(1, MAX_ITERATIONS + 1):
        error = Y - A.matmat(guess)
        power = float(np.mean(np.abs(error) ** 2))
        spread = min(spread, 0.99 * power * rows / size)
        noise = max(power - spread * size / rows, NOISE_FLOOR)
        weight = 1 / (spread * spectrum + noise)
        error = weight * error if basis is None else basis @ (weight * (basis.conj().T @ error))
        gain = float(np.sum(weight * spectrum)) / size
        seen = guess + A.rmatmat(error) / gain
        variance = max(1 / gain - spread, NOISE_FLOOR)
        energy = np.sum(np.abs(seen) ** 2, axis=1).reshape(groups, entries) / variance
        prior = np.append(1 - busy, busy * mix / mix.sum())
        first, second, counts, on = _posterior(
            energy, signals, powers / variance, np.log(prior + 1e-300), share
        )
        before, x = x, first.reshape(-1, 1) * seen
        if converged := np.linalg.norm(x - before) ** 2 <= 1e-5 * variance * signals * max(on, 1):
            break
        slope = min(float(np.mean(first + (second - first**2) * energy / signals)), 0.99)
        guess = guess + (DAMPING if iteration > 1 else 1) * ((x - slope * seen) / (1 - slope) - guess)
        spread += (DAMPING if iteration > 1 else 1) * (variance * slope / (1 - slope) - spread)
        # A level too faint to tell from idle would take up noise, and pass for activity.
        visible = powers[1:] * math.sqrt(signals) > 2 * variance
        mix = (counts[1:] + 0.05) * visible + 1e-12
        if active is None:
            busy = min(max(counts[1:] @ visible, 0.5) / groups, 0.9)
        if share < 0.999:
            share = (on + 3) / (entries * (counts[1:].sum() + 1) + 3)
    # The variance was measured on the same data, which thins the tail of an idle entry's energy.
    energy *= 1 + np.minimum((energy / signals - 1) / (2 * rows), 0.5)
    return Evidence(energy, x.reshape(groups, entries, signals), noise, share, iteration, bool(converged))


@leaf
def _sweep(atoms: Array, order: Array, power: Array, inverse: Array, covariance: Array, work: Array) -> float:
    """Maximise the likelihood over each power in turn. Complex matrices come as (2, rows, rows) reals."""
    rows, moved = atoms.shape[2], 0.0
    for j in order:
        own = seen = 0.0
        for a in range(rows):
            re = im = 0.0
            for b in range(rows):
                re += inverse[0, a, b] * atoms[j, 0, b] - inverse[1, a, b] * atoms[j, 1, b]
                im += inverse[0, a, b] * atoms[j, 1, b] + inverse[1, a, b] * atoms[j, 0, b]
            work[0, a], work[1, a] = re, im
            own += atoms[j, 0, a] * re + atoms[j, 1, a] * im
        for a in range(rows):
            re = im = 0.0
            for b in range(rows):
                re += covariance[0, a, b] * work[0, b] - covariance[1, a, b] * work[1, b]
                im += covariance[0, a, b] * work[1, b] + covariance[1, a, b] * work[0, b]
            seen += work[0, a] * re + work[1, a] * im
        step = max((seen - own) / own**2, -power[j]) if own > 0 else 0.0
        if step == 0 or 1 + step * own < 1e-9:
            continue
        power[j] += step
        moved = max(moved, abs(step) * own)
        for a in range(rows):
            re, im = work[0, a] * step / (1 + step * own), work[1, a] * step / (1 + step * own)
            for b in range(rows):
                inverse[0, a, b] -= re * work[0, b] + im * work[1, b]
                inverse[1, a, b] -= im * work[0, b] - re * work[1, b]
    return moved


def _split(values: Array, axis: int = 0) -> Array:
    return np.ascontiguousarray(np.stack([values.real, values.imag], axis), np.float64)


class _CovarianceFit:
    """``A diag(power) A^H + noise I``, fitted to the sample covariance of `Y`."""

    def __init__(self, A: Array, Y: Array) -> None:
        self.A, self.Y, self.atoms = A, Y, _split(A.T, 1)
        self.sample = Y @ Y.conj().T / Y.shape[1]
        self.power, self.noise, self.sweeps = np.zeros(A.shape[1]), 0.5, 0

    def _fit_noise(self) -> Array:
        on = np.flatnonzero(self.power)
        values, vectors = np.linalg.eigh((self.A[:, on] * self.power[on]) @ self.A[:, on].conj().T)
        values, seen = np.maximum(values, 0), np.sum(vectors.conj() * (self.sample @ vectors), axis=0).real
        for _ in range(20 if self.sweeps else 0):
            total = values + self.noise
            self.noise = max(float(self.noise * np.sum(seen / total**2) / np.sum(1 / total)), 1e-6)
        return (vectors / (values + self.noise)) @ vectors.conj().T

    def descend(self, members: Array, rng: np.random.Generator) -> bool:
        """Fit the powers of `members`, with all others at zero. Returns whether they settled."""
        self.power[~members] = 0
        self.inverse, work = self._fit_noise(), np.empty((2, len(self.A)))
        for _ in range(MAX_SWEEPS):
            order, before = rng.permutation(np.flatnonzero(members)), self.noise
            moved = _sweep(self.atoms, order, self.power, _split(self.inverse), _split(self.sample), work)
            self.sweeps += 1
            self.inverse = self._fit_noise()
            if moved < 0.3 / math.sqrt(self.Y.shape[1]) and abs(self.noise - before) < 0.05 * self.noise:
                return True
        return False

    def energies(self) -> Array:
        """Each entry's statistic, corrected by the Fisher information for the powers that were fitted."""
        filtered, on, signals = self.inverse @ self.A, np.flatnonzero(self.power), self.Y.shape[1]
        own = np.maximum(np.sum(self.A.conj() * filtered, axis=0).real, 1e-300)
        excess = np.sum(filtered.conj() * (self.sample @ filtered), axis=0).real / own - 1
        shared = np.abs(self.A[:, on].conj().T @ filtered) ** 2 / np.outer(own[on], own)
        covariance = np.linalg.inv(shared[:, on] + 1e-6 * np.eye(len(on)))
        excess /= np.sqrt(np.maximum(1 - np.sum(shared * (covariance @ shared), axis=0), 0.05))
        taken = np.minimum(self.power[on] * own[on], 1 - 1e-9)
        excess[on] = taken / (1 - taken) / np.sqrt(covariance.diagonal())
        return signals * np.maximum(1 + excess, 0)


def fit_covariance(A: Array, Y: Array, groups: int) -> Evidence:
    """Coordinate descent on the powers that make the sample covariance likeliest.

    With many signals it finds more active entries than `A` has rows. Idle entries that take up a
    little power blur the test, so the fit is repeated on those that stand out.
    """
    fit, rng, signals = _CovarianceFit(A, Y), np.random.default_rng(0), Y.shape[1]
    members = np.ones(A.shape[1], bool)
    for chance in MEMBERSHIP:
        converged = fit.descend(members, rng)
        energy = fit.energies()
        members = energy > gammainccinv(signals, chance)
    x = (fit.power[:, None] * (A.conj().T @ (fit.inverse @ Y))).reshape(groups, -1, signals)
    share = min(1.0, 3 * groups / A.shape[1])
    return Evidence(energy.reshape(groups, -1), x, fit.noise, share, fit.sweeps, converged)


def _entry_score(energy: Array, signals: int, share: float) -> Array:
    # The test is tuned to an entry at the edge of detection; stronger ones are found anyway.
    snr = 6 / signals**0.7
    return np.logaddexp(
        math.log(max(1 - share, 1e-9)), math.log(share) + energy * snr / (1 + snr) - signals * math.log1p(snr)
    )


def score(energy: Array, signals: int, share: float) -> Array:
    """The log-likelihood ratio of each group, between weakly active and idle."""
    return _entry_score(energy, signals, share).sum(axis=1)


def idle_law(entries: int, signals: int, share: float) -> tuple[Array, Array]:
    """Rising values of `score`, and the chance that an idle group reaches each; by convolution."""
    edges = np.linspace(
        max(0, signals - 8 * math.sqrt(signals)), signals + 10 * math.sqrt(signals) + 40, 20_001
    )
    mass, values = (
        -np.diff(gammaincc(signals, edges)),
        _entry_score((edges[1:] + edges[:-1]) / 2, signals, share),
    )
    step = np.ptp(values) / 2000
    below, beyond = np.divmod((values - values[0]) / step, 1)
    law = np.bincount(below.astype(int), mass * (1 - beyond), 2002) + np.bincount(
        below.astype(int) + 1, mass * beyond, 2002
    )
    total = np.fft.irfft(np.fft.rfft(law, 2048 * entries) ** entries)
    tail = np.maximum.accumulate(np.cumsum(total[::-1]))[::-1].clip(1e-12, 1)
    return entries * values[0] + step * np.arange(len(tail)), tail
