"""Each user's channel, power and offsets, from its paths."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz

from sparsense.operators.base import energy
from sparsense.operators.checks import Array
from sparsense.recovery.activity.fit import Fit
from sparsense.recovery.activity.offsets import linearise
from sparsense.recovery.activity.solve import Detection

# The timing is that of the first path with this share of the strongest's power.
FIRST_PATH = 0.1
# An offset whose standard error passes this many cells or subcarriers is not measured.
VAGUE = 0.1
# The taps leave out what the band shows of them at less than this share of the strongest's amplitude.
FAINT = 1e-3


class Users(NamedTuple):
    """Arrays along the users, for data of unit power."""

    active: Array
    score: Array
    p_value: Array
    response: Array  # (user, tap, antenna)
    power: Array
    timing: Array
    frequency: Array
    noise: float


def _responses(fit: Fit, x: Array) -> Array:
    """The taps that come nearest to the paths on the band."""
    signatures, paths = fit.frame.signatures, fit.paths
    response = np.zeros((signatures.users, signatures.taps, x.shape[1]), complex)
    if not len(fit.users):
        return response
    mine, taps = paths.user >= 0, np.arange(signatures.taps)
    # The Gram matrix of the taps is Toeplitz, and its ridge keeps what a narrow band cannot see at zero.
    turns = np.exp(-1j * signatures.ramp)[:, None].repeat(len(taps), axis=1)
    turns[:, 0] = 1
    adjoint = np.cumprod(turns, axis=1).T / signatures.rows
    first = adjoint.sum(axis=1) + FAINT**2 * (taps == 0)
    spread = solve_toeplitz(first, adjoint @ np.exp(1j * np.outer(signatures.ramp, paths.delay[mine])))
    gains = x[mine] * signatures.scale[paths.user[mine], None]
    np.add.at(response, paths.user[mine], spread.T[:, :, None] * gains[:, None])
    return response


def describe_users(found: Detection) -> Users:
    fit, signatures = found.fit, found.fit.frame.signatures
    paths, count = fit.paths, len(fit.x)
    x = fit.inverse @ (paths.atoms.conj().T @ fit.frame.received)
    power, timing, frequency = np.full((3, signatures.users), np.nan)
    if len(fit.users):
        value, error = (now := linearise(fit)).measured()
        # A path is placed within its cell by being found at all.
        is_path = (np.arange(len(value)) < count) & (signatures.taps > 1)
        value = np.where(error < VAGUE, value, np.where(is_path, now.value, np.nan))
        for index, user in enumerate(fit.users):
            mine = np.flatnonzero(paths.user == user)
            power[user] = energy(paths.atoms[:, mine] @ x[mine]) / fit.frame.data.size
            strong = mine[energy(x[mine], 1) >= FIRST_PATH * energy(x[mine], 1).max()]
            first = strong[np.argmin(paths.delay[strong])]
            timing[user] = value[first] * signatures.cell
            frequency[user] = value[count + index] if signatures.leaks else np.nan
    if signatures.in_time:
        timing, frequency = frequency, -timing
    noise = fit.frame.noise or found.best.noise
    return Users(
        found.active, found.score, np.exp(-found.score), _responses(fit, x), power, timing, frequency, noise
    )
