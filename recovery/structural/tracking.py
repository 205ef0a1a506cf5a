"""Kernels of the default SSR solver: evidence gathered along structures decides each support.

All scores are log-likelihood ratios in nats. A structure pays `Prior.birth` once and a little for
every step to a similar atom in the next measurement, and earns what its atoms explain. A Viterbi
pass from each side tells every atom what the best structure arriving there has earned. That
credit is the local form of the paper's C_1. C_2 is a hard rule: rival atoms exclude each other.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsense.operators.base import Band
from sparsense.operators.checks import Array

from ..runtime import inline, kernel
from .columns import State, correlate, power, refit_row, subtract, within_sign

# Amplitudes change along a structure by about this share of themselves.
DRIFT = 0.25
# A structure's amplitude is the mean over about this many measurements.
MEMORY = 10
# The most that a step can cost, so that statics and kinks do not end a strong structure.
JUMP = 6.0
# Damps refits of nearly dependent atoms while the support is still changing.
RIDGE = 0.02
# What a structure pays to fork, once it has an active atom to go on to.
FORK = 8.0


class Prior(NamedTuple):
    """What a structure may do. The graphs are in compressed rows, without their diagonal."""

    similar_start: Array
    similar: Array  # atoms that may follow one another; here each atom lists itself too
    rival_start: Array
    rival: Array
    rival_correlation: Array
    position: Array  # where each atom lies, for following a slope
    step_cost: Array  # per atom
    motion: Array  # per age: 1 / (2 variance), log normaliser, position gain, slope gain
    joined: Array  # whether each measurement continues the one before
    birth: float
    half_freedom: float  # 0.5 for real amplitudes, 1 for complex ones
    nonnegative: bool


class Front(NamedTuple):
    """The best structure that arrives at each atom of one measurement."""

    credit: Array
    mean: Array
    age: Array
    position: Array
    slope: Array


@inline
def _front(like: Array) -> Front:
    size = len(like)
    return Front(
        np.zeros(size), np.zeros_like(like), np.zeros(size, np.int64), np.zeros(size), np.zeros(size)
    )


@inline
def _fresh(z: Any, half: float) -> float:
    """Evidence for an amplitude of unknown size: a prior of variance 9 with heavy tails."""
    return half * (power(z) - min(0.1 * power(z), 4.0) - 2.3)


@inline
def _expected(z: Any, mean: Any, age: int, half: float) -> float:
    """Evidence for an amplitude near `mean`, which was averaged over `age` measurements."""
    variance = 1 + 1 / age + DRIFT**2 * power(mean)
    return half * (power(z) - power(z - mean) / variance - np.log(variance))


@kernel
def gather_evidence(state: State, row: int, band: Band, prior: Prior, evidence: Array) -> None:
    """The amplitude that each atom would take in place of itself or of its closest active rival."""
    residual, error, amplitude = state.residual[row], state.error[row], state.amplitude[row]
    starts, rivals, correlations = prior.rival_start, prior.rival, prior.rival_correlation
    closest = np.zeros(len(error))
    evidence[:] = 0
    for j in range(len(error)):
        if amplitude[j] != 0:
            evidence[j], closest[j] = amplitude[j], 2.0
            for e in range(starts[j], starts[j + 1]):
                if power(correlations[e]) > closest[rivals[e]]:
                    closest[rivals[e]] = power(correlations[e])
                    evidence[rivals[e]] = np.conj(correlations[e]) * amplitude[j]
    for j in range(len(error)):
        evidence[j] += correlate(band, residual, j) * error[j]


@kernel
def _advance(
    front: Front,
    spare: Front,
    evidence: Array,
    state: State,
    row: int,
    following: Array,
    prior: Prior,
    live: Array,
) -> None:
    """Add one measurement's evidence to `front`, and carry it on to the amplitudes `following`."""
    error, least = state.error[row], state.least[row]
    credit, mean, age, position, slope = front
    gain, new_mean, new_age, new_position, new_slope = spare
    half, motion, place = prior.half_freedom, prior.motion, prior.position
    count = 0
    for j in range(len(credit)):
        z = within_sign(evidence[j], prior.nonnegative)
        best = _fresh(z, half) if error[j] > 0 else 0.0
        onward = 0.0
        if credit[j] > 0:
            onward = credit[j] + (_expected(z, mean[j], min(age[j], MEMORY), half) if error[j] > 0 else 0.0)
        gain[j] = max(best, onward) - half * least[j] ** 2
        credit[j] = 0.0
        if gain[j] <= 0:
            continue
        live[count] = j
        count += 1
        if onward > best:
            miss = place[j] - position[j]
            new_position[j] = position[j] + motion[age[j], 2] * miss
            new_slope[j] = slope[j] + motion[age[j], 3] * miss
            new_age[j] = min(age[j] + 1, len(motion) - 1)
            new_mean[j] = mean[j] + (z - mean[j]) / min(age[j] + 1, MEMORY) if error[j] > 0 else mean[j]
        else:
            new_position[j], new_slope[j], new_age[j], new_mean[j] = place[j], 0.0, 1, z
    rival_start, rival, similar_start, similar = (
        prior.rival_start,
        prior.rival,
        prior.similar_start,
        prior.similar,
    )
    for j in live[:count]:
        # A structure that has paid for its birth stands without the next atom, so more credit
        # than that is no reason to go on. Its rivals give up as much, and stay behind it.
        top = gain[j]
        for e in range(rival_start[j], rival_start[j + 1]):
            top = max(top, gain[rival[e]])
        carried = gain[j] - max(0.0, top - prior.birth) - prior.step_cost[j]
        if carried <= 0:
            continue
        ahead, sharpness, floor = new_position[j] + new_slope[j], motion[new_age[j], 0], motion[new_age[j], 1]
        heir, nearest = -1, np.inf
        for e in range(similar_start[j], similar_start[j + 1]):
            k = similar[e]
            if (following[k] * np.conj(new_mean[j])).real > 0:
                distance = sharpness * (place[k] - ahead) ** 2 - _expected(following[k], new_mean[j], 2, half)
                if distance < nearest:
                    heir, nearest = k, distance
        for e in range(similar_start[j], similar_start[j + 1]):
            k = similar[e]
            offer = carried - min(JUMP, floor + sharpness * (place[k] - ahead) ** 2)
            if offer > credit[k] and heir >= 0 and k != heir:
                competes = False
                for r in range(rival_start[heir], rival_start[heir + 1]):
                    competes |= rival[r] == k
                offer -= 0.0 if competes else FORK
            if offer > credit[k]:
                credit[k], mean[k], age[k] = offer, new_mean[j], new_age[j]
                position[k], slope[k] = ahead, new_slope[j]


@inline
def _worth(z: Any, j: int, least: float, one: Front, other: Front, prior: Prior) -> float:
    """Log odds that atom `j` is active with amplitude `z`, given the credit from both sides."""
    if prior.nonnegative and z.real <= 0:
        return -1.0
    half = prior.half_freedom
    best = _fresh(z, half)
    a, b = one.credit[j], other.credit[j]
    if a > 0:
        best = max(best, a + _expected(z, one.mean[j], min(one.age[j], MEMORY), half))
    if b > 0:
        best = max(best, b + _expected(z, other.mean[j], min(other.age[j], MEMORY), half))
    if a > 0 and b > 0:
        n, m = min(one.age[j], MEMORY), min(other.age[j], MEMORY)
        mean = (n * one.mean[j] + m * other.mean[j]) / (n + m)
        mismatch = half * power(one.mean[j] - other.mean[j]) / (1 / n + 1 / m + 2 * DRIFT**2 * power(mean))
        best = max(best, a + b - mismatch + _expected(z, mean, n + m, half))
    return best - prior.birth - half * least**2


@inline
def _crowded(amplitude: Array, j: int, prior: Prior) -> bool:
    crowded = amplitude[j] != 0
    for e in range(prior.rival_start[j], prior.rival_start[j + 1]):
        crowded |= amplitude[prior.rival[e]] != 0
    return crowded


@kernel
def _choose_support(
    state: State, row: int, band: Band, prior: Prior, one: Front, other: Front, evidence: Array
) -> int:
    """Move or drop each active atom, then add new ones, best first. Returns the number of changes."""
    residual, weight = state.residual[row], state.weight[row]
    error, amplitude, least = state.error[row], state.amplitude[row], state.least[row]
    changes = 0
    for j in np.flatnonzero(amplitude):
        subtract(band, residual, weight, j, -amplitude[j] * error[j])
        amplitude[j] = 0
        best, where, value = 0.0, -1, amplitude[j]
        for e in range(prior.rival_start[j] - 1, prior.rival_start[j + 1]):
            k = j if e < prior.rival_start[j] else prior.rival[e]
            if error[k] > 0 and not _crowded(amplitude, k, prior):
                z = correlate(band, residual, k) * error[k]
                worth = _worth(z, k, least[k], one, other, prior)
                if worth > best:
                    best, where, value = worth, k, z
        if where >= 0:
            amplitude[where] = value
            subtract(band, residual, weight, where, value * error[where])
        changes += where != j
    candidates, worths, count = np.empty(len(error), np.int64), np.empty(len(error)), 0
    for j in range(len(error)):
        ceiling = one.credit[j] + other.credit[j] + prior.half_freedom * (power(evidence[j]) - least[j] ** 2)
        if ceiling > prior.birth and error[j] > 0 and not _crowded(amplitude, j, prior):
            worth = _worth(correlate(band, residual, j) * error[j], j, least[j], one, other, prior)
            if worth > 0:
                candidates[count], worths[count] = j, -worth
                count += 1
    for j in candidates[:count][np.argsort(worths[:count], kind="mergesort")]:
        z = correlate(band, residual, j) * error[j]
        if not _crowded(amplitude, j, prior) and _worth(z, j, least[j], one, other, prior) > 0:
            amplitude[j] = z
            subtract(band, residual, weight, j, z * error[j])
            changes += 1
    return changes


@kernel
def merge_rivals(state: State, first: int, stop: int, band: Band, prior: Prior, evidence: Array) -> None:
    """Turn a lasso estimate into a start for `sweep`: only the largest among rivals stays."""
    for row in range(first, stop):
        residual, weight = state.residual[row], state.weight[row]
        error, amplitude = state.error[row], state.amplitude[row]
        atoms = np.flatnonzero(amplitude)
        for j in atoms[np.argsort(-np.abs(amplitude[atoms]), kind="mergesort")]:
            for e in range(prior.rival_start[j], prior.rival_start[j + 1]):
                k = prior.rival[e]
                if amplitude[j] != 0 and amplitude[k] != 0:
                    subtract(band, residual, weight, k, -amplitude[k] * error[k])
                    amplitude[k] = 0
        refit_row(state, row, band, RIDGE)
        gather_evidence(state, row, band, prior, evidence[row])


@kernel
def sweep(
    state: State,
    path: Array,
    lead: int,
    tail: int,
    band: Band,
    prior: Prior,
    before: Array,
    old: Array,
    new: Array,
) -> int:
    """Update the measurements ``path[lead:tail]`` in that order; the rest of `path` is only read.

    Other measurements are read from `before` (amplitudes) and `old` (evidence), and evidence is
    written to `new`, so blocks can be swept side by side.
    Returns the number of atoms that changed.
    """
    size = old.shape[1]
    front, spare, live = _front(old[0]), _front(old[0]), np.empty(size, np.int64)
    credit = np.empty((tail - lead, size))
    mean = np.empty((tail - lead, size), old.dtype)
    age = np.empty((tail - lead, size), np.int64)
    for i in range(len(path) - 1, lead - 1, -1):
        if i < tail:
            for j in range(size):
                credit[i - lead, j], mean[i - lead, j], age[i - lead, j] = (
                    front.credit[j],
                    front.mean[j],
                    front.age[j],
                )
        _advance(front, spare, old[path[i]], state, path[i], before[path[max(i - 1, 0)]], prior, live)
        if i == lead or not prior.joined[max(path[i], path[i - 1])]:
            front.credit[:] = 0
    changes = 0
    for i in range(tail):
        row = path[i]
        if i > 0 and not prior.joined[max(row, path[i - 1])]:
            front.credit[:] = 0
        if i >= lead:
            other = Front(credit[i - lead], mean[i - lead], age[i - lead], spare.position, spare.slope)
            changes += _choose_support(state, row, band, prior, front, other, old[row])
            refit_row(state, row, band, RIDGE)
            gather_evidence(state, row, band, prior, new[row])
        following = before[path[min(i + 1, len(path) - 1)]]
        _advance(front, spare, new[row] if i >= lead else old[row], state, row, following, prior, live)
    return changes
