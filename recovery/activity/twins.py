"""Idle users that could stand in for active ones, because their pilots look alike after a delay."""

import numpy as np

from sparsense.operators.base import energy

from .fit import Fit, Paths
from .offsets import refine_offsets

# Atoms look alike from this squared correlation.
ALIKE = 0.5
# An active user has to fit this many nats better than its look-alike, which makes it 150 times as likely.
LEAD = 5.0


def _in_place_of(fit: Fit, user: int, twin: int) -> Fit:
    """Each of the `user`'s paths becomes the most similar one of the `twin`."""
    signatures, own = fit.frame.signatures, fit.paths.take(fit.paths.user == user)
    places = [signatures.energies(atom[:, None], np.array([twin])).argmax() for atom in own.atoms.T]
    moved = Paths.at(signatures, [twin] * len(places), signatures.grid[places], own.snr)
    return refine_offsets(Fit(fit.frame, fit.paths.take(fit.paths.user != user).join(moved), 2))


def find_twins(fit: Fit) -> dict[int, int]:
    """For each user that has one, an idle user who explains the frame about as well.

    One correlation with the sum of the users' strongest paths gives the few that are worth comparing.
    """
    signatures, paths, power = fit.frame.signatures, fit.paths, energy(fit.x, 1)
    if not 0 < len(fit.users) < signatures.users:
        return {}
    strongest = paths.atoms[:, [np.argmax(power * (paths.user == user)) for user in fit.users]]
    likeness = signatures.energies(strongest.sum(axis=1, keepdims=True).astype(np.complex64))
    likeness[fit.users] = 0
    idle = np.argsort(-likeness.max(axis=1))[: min(4 * len(fit.users), signatures.users - len(fit.users))]
    atoms = signatures.turned(idle, signatures.grid[likeness[idle].argmax(axis=1)])
    twins = {}
    for row, column in np.argwhere(np.abs(strongest.conj().T @ atoms) ** 2 > ALIKE):
        user, twin = int(fit.users[row]), int(idle[column])
        if user not in twins and _in_place_of(fit, user, twin).evidence > fit.evidence - LEAD:
            twins[user] = twin
    return twins
