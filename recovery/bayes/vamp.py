"""Vector approximate message passing (VAMP; Rangan, Schniter and Fletcher)."""

import math

import numpy as np

from sparsense.operators import Operator
from sparsense.operators.checks import Array

from .activity import Evidence
from .denoisers import hierarchical_posterior

# The share of each new message that is taken. Undamped, small problems oscillate.
DAMPING = 0.7
MAX_ITERATIONS = 200
# Groups may have any of these powers, relative to the data's; how many have which is learned.
LEVELS = 4.0 ** np.arange(-8, 2)
# The noise estimate stops here, relative to the data's power.
NOISE_FLOOR = 1e-10


def vamp(A: Operator, Y: Array, groups: int, outer: Array | None, active: int | None) -> Evidence:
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
        first, second, counts, on = hierarchical_posterior(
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
