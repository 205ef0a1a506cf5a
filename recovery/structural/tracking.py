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

from ..runtime import inline, inner, leaf
from .columns import State, correlate, list_active, overlap, power, refit_row, subtract, within_sign

# Amplitudes change along a structure by about this share of themselves.
DRIFT = 0.25
# A structure's amplitude is the mean over about this many measurements.
MEMORY = 10
# The most that a step can cost, so that statics and kinks do not end a strong structure.
JUMP = 6.0
# A structure this far behind a rival is not followed further; the rival covers its ground.
BEAM = 2.0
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
    half_dof: float  # 0.5 for real amplitudes, 1 for complex ones
    nonnegative: bool


class Front(NamedTuple):
    """The best structure that arrives at each atom of one measurement."""

    credit: Array
    mean: Array
    age: Array
    position: Array
    slope: Array


class Credit(NamedTuple):
    """The part of a `Front` that is kept for every measurement, until the sweep back."""

    credit: Array
    mean: Array
    age: Array


def new_front(like: Array) -> Front:
    size = len(like)
    return Front(
        np.zeros(size), np.zeros_like(like), np.zeros(size, np.uint8), np.zeros(size), np.zeros(size)
    )


def new_credit(like: Array) -> Credit:
    single = np.complex64 if like.dtype.kind == "c" else np.float32
    return Credit(
        np.zeros(like.shape, np.float32), np.zeros(like.shape, single), np.zeros(like.shape, np.uint8)
    )


@inline
def _rough_log(value: float) -> float:
    """The logarithm to within 0.03, read from the bits of a float. Scores need no better."""
    return (np.float32(value).view(np.int32) - 1064992506) * (0.6931472 / 2**23)


@inline
def _fresh(z: Any, half: float) -> float:
    """Evidence for an amplitude of unknown size: a prior of variance 9 with heavy tails."""
    return half * (power(z) - min(0.1 * power(z), 4.0) - 2.3)


@inline
def _expected(z: Any, mean: Any, age: int, half: float) -> float:
    """Evidence for an amplitude near `mean`, which was averaged over `age` measurements."""
    variance = 1 + 1 / age + DRIFT**2 * power(mean)
    return half * (power(z) - power(z - mean) / variance - _rough_log(variance))


@inner
def gather_evidence(state: State, row: int, band: Band, prior: Prior, evidence: Array) -> None:
    """The amplitude that each atom would take in place of itself or of its strongest active rival."""
    residual, error, amplitude = state.residual[row], state.error[row], state.amplitude[row]
    starts, rivals, correlations = prior.rival_start, prior.rival, prior.rival_correlation
    for j in range(len(error)):
        evidence[j] = amplitude[j]
    for j in range(len(error)):
        if amplitude[j] != 0:
            for e in range(starts[j], starts[j + 1]):
                share = correlations[e].conjugate() * amplitude[j]
                if power(share) > power(evidence[rivals[e]]):
                    evidence[rivals[e]] = share
    for j in range(len(error)):
        evidence[j] += correlate(band, residual, j) * error[j]


@inner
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
    half, motion, place = prior.half_dof, prior.motion, prior.position
    count = 0
    for j in range(len(credit)):
        z = within_sign(evidence[j], prior.nonnegative)
        best = _fresh(z, half) if error[j] > 0 else 0.0
        onward = 0.0
        if credit[j] > 0:
            onward = credit[j] + (
                _expected(z, mean[j], min(int(age[j]), MEMORY), half) if error[j] > 0 else 0.0
            )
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
        if carried <= 0 or gain[j] < top - BEAM:
            continue
        ahead, sharpness, floor = new_position[j] + new_slope[j], motion[new_age[j], 0], motion[new_age[j], 1]
        heir, nearest = -1, np.inf
        for e in range(similar_start[j], similar_start[j + 1]):
            k = similar[e]
            if (following[k] * new_mean[j].conjugate()).real > 0:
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
def _worth(z: Any, row: int, j: int, least: float, one: Front, other: Credit, prior: Prior) -> float:
    """Log odds that atom `j` is active with amplitude `z`, given the credit from both sides."""
    if prior.nonnegative and z.real <= 0:
        return -1.0
    half = prior.half_dof
    a, mean_a, n = one.credit[j], one.mean[j], min(int(one.age[j]), MEMORY)
    b, mean_b, m = other.credit[row, j], other.mean[row, j], min(int(other.age[row, j]), MEMORY)
    best = _fresh(z, half)
    if a > 0:
        best = max(best, a + _expected(z, mean_a, n, half))
    if b > 0:
        best = max(best, b + _expected(z, mean_b, m, half))
    if a > 0 and b > 0:
        mean = (n * mean_a + m * mean_b) / (n + m)
        mismatch = half * power(mean_a - mean_b) / (1 / n + 1 / m + 2 * DRIFT**2 * power(mean))
        best = max(best, a + b - mismatch + _expected(z, mean, n + m, half))
    return best - prior.birth - half * least**2


@inline
def _crowded(amplitude: Array, j: int, prior: Prior) -> bool:
    crowded = amplitude[j] != 0
    for e in range(prior.rival_start[j], prior.rival_start[j + 1]):
        crowded |= amplitude[prior.rival[e]] != 0
    return crowded


@inner
def _fuse(state: State, row: int, band: Band, prior: Prior, one: Front, other: Credit, active: Array) -> int:
    """Replace two active atoms by a rival of both, where that is worth more. Returns how often.

    Neither of two atoms that straddle the right one can improve by moving alone.
    """
    residual, weight = state.residual[row], state.weight[row]
    error, amplitude, least = state.error[row], state.amplitude[row], state.least[row]
    starts, rivals, correlations = prior.rival_start, prior.rival, prior.rival_correlation
    fused = 0
    for j in active:
        for e in range(starts[j], starts[j + 1]):
            k, partner, link, count = rivals[e], j, 0, 0
            for f in range(starts[k], starts[k + 1]):
                if amplitude[rivals[f]] != 0 and rivals[f] != j:
                    partner, link, count = rivals[f], f, count + 1
            if count != 1 or partner < j or amplitude[j] == 0 or error[k] == 0:
                continue
            a, b = (j, partner) if band.start[j] >= band.start[partner] else (partner, j)
            shared = (
                amplitude[a].conjugate() * overlap(band, weight, a, b) * amplitude[b] * error[a] * error[b]
            )
            pair = 2 * prior.half_dof * shared.real
            pair += _worth(amplitude[a], row, a, least[a], one, other, prior)
            pair += _worth(amplitude[b], row, b, least[b], one, other, prior)
            z = correlate(band, residual, k) * error[k]
            z += correlations[e].conjugate() * amplitude[j] + correlations[link] * amplitude[partner]
            if _worth(z, row, k, least[k], one, other, prior) > pair:
                for atom, value in ((int(j), z * 0), (int(partner), z * 0), (int(k), z)):
                    subtract(band, residual, weight, atom, (value - amplitude[atom]) * error[atom])
                    amplitude[atom] = value
                fused += 1
    return fused


@inner
def _revise(
    state: State, row: int, band: Band, prior: Prior, one: Front, other: Credit, active: Array
) -> int:
    """Move each of the `active` atoms to the best of its rivals, or drop it. Returns the changes."""
    residual, weight = state.residual[row], state.weight[row]
    error, amplitude, least = state.error[row], state.amplitude[row], state.least[row]
    changes = 0
    for j in active:
        held = amplitude[j]
        amplitude[j] = 0
        best, where, value = 0.0, -1, held
        for e in range(prior.rival_start[j] - 1, prior.rival_start[j + 1]):
            itself = e < prior.rival_start[j]
            k = j if itself else prior.rival[e]
            if itself or (error[k] > 0 and not _crowded(amplitude, k, prior)):
                z = correlate(band, residual, k) * error[k]
                z += held if itself else held * prior.rival_correlation[e].conjugate()
                worth = _worth(z, row, k, least[k], one, other, prior)
                if worth > best:
                    best, where, value = worth, k, z
        if where == j:
            amplitude[j] = held
            continue
        changes += 1
        subtract(band, residual, weight, j, -held * error[j])
        if where >= 0:
            amplitude[where] = value
            subtract(band, residual, weight, where, value * error[where])
    return changes


@inner
def _extend(
    state: State,
    row: int,
    band: Band,
    prior: Prior,
    one: Front,
    other: Credit,
    evidence: Array,
    spare: Front,
    atoms: Array,
) -> int:
    """Activate the atoms that are worth it, best first. Returns how many."""
    residual, weight = state.residual[row], state.weight[row]
    error, amplitude, least = state.error[row], state.amplitude[row], state.least[row]
    worths, count, added = spare.credit, 0, 0
    for j in range(len(error)):
        ceiling = one.credit[j] + other.credit[row, j] + prior.half_dof * (power(evidence[j]) - least[j] ** 2)
        if (
            (ceiling > prior.birth) & (amplitude[j] == 0)
            and error[j] > 0
            and not _crowded(amplitude, j, prior)
        ):
            worths[count] = _worth(
                correlate(band, residual, j) * error[j], row, j, least[j], one, other, prior
            )
            atoms[count] = j
            count += worths[count] > 0
    for left in range(count, 0, -1):
        best = 0
        for i in range(left):
            best = i if worths[i] > worths[best] else best
        j = atoms[best]
        atoms[best], worths[best] = atoms[left - 1], worths[left - 1]
        z = correlate(band, residual, j) * error[j]
        if not _crowded(amplitude, j, prior) and _worth(z, row, j, least[j], one, other, prior) > 0:
            amplitude[j] = z
            subtract(band, residual, weight, j, z * error[j])
            added += 1
    return added


@leaf
def merge_rivals(state: State, first: int, stop: int, band: Band, prior: Prior, evidence: Array) -> None:
    """Turn a lasso estimate into a start for `sweep`: only the largest among rivals stays."""
    for row in range(first, stop):
        residual, weight = state.residual[row], state.weight[row]
        error, amplitude = state.error[row], state.amplitude[row]
        for j in range(len(amplitude)):
            if amplitude[j] == 0:
                continue
            for e in range(prior.rival_start[j], prior.rival_start[j + 1]):
                k = prior.rival[e] if power(amplitude[prior.rival[e]]) <= power(amplitude[j]) else j
                if amplitude[k] != 0:
                    subtract(band, residual, weight, k, -amplitude[k] * error[k])
                    amplitude[k] = 0
                if k == j:
                    break
        refit_row(state, row, band, RIDGE)
        gather_evidence(state, row, band, prior, evidence[row])


@leaf
def sweep(
    state: State,
    path: Array,
    lead: int,
    update: bool,
    band: Band,
    prior: Prior,
    kept: Credit,
    evidence: Array,
    halo: Array,
    beyond: Array,
    front: Front,
    spare: Front,
    atoms: Array,
) -> int:
    """Walk the measurements in `path`, and `update` all but the first `lead`. Returns the changes.

    Each gets credit from behind through `front`, and from ahead through `kept`, where the last
    sweep, which ran the other way, left it. The first `lead` belong to another thread, so their
    evidence and amplitudes are read from the copies `halo` and `beyond`. `atoms` is scratch.
    """
    changes = 0
    for i, row in enumerate(path):
        if i > 0 and not prior.joined[max(row, path[i - 1])]:
            for j in range(len(atoms)):
                front.credit[j] = 0
        if i >= lead:
            if update:
                active = atoms[: list_active(state.amplitude[row], atoms)]
                changes += _fuse(state, row, band, prior, front, kept, active)
                active = atoms[: list_active(state.amplitude[row], atoms)]
                changes += _revise(state, row, band, prior, front, kept, active)
                changes += _extend(state, row, band, prior, front, kept, evidence[row], spare, atoms)
                refit_row(state, row, band, RIDGE)
                gather_evidence(state, row, band, prior, evidence[row])
            for j in range(len(atoms)):
                kept.credit[row, j], kept.mean[row, j], kept.age[row, j] = (
                    front.credit[j],
                    front.mean[j],
                    front.age[j],
                )
        if i + 1 < len(path):
            following = beyond[i + 1] if i + 1 < lead else state.amplitude[path[i + 1]]
            _advance(
                front, spare, halo[i] if i < lead else evidence[row], state, row, following, prior, atoms
            )
    return changes
