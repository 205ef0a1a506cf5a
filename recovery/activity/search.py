"""Successive cancellation: add the paths that pay their price in evidence, move them, and drop the others."""

import numpy as np

from sparsense.operators.base import energy
from sparsense.operators.checks import Array

from .antennas import cautious, whitened
from .fit import GHOST, QUIETEST, SPUR, Fit, Frame, Paths
from .ghosts import parents
from .offsets import refine_offsets

MAX_ROUNDS = 40
# A round takes paths down to this share of its strongest, since that one's side lobes are not yet cancelled.
SIDE_LOBE = 0.05
# So many users are looked at closely in a round, or more with every one that is found.
SHORTLIST = 8


def _worth(frame: Frame, cost: float, seen: Array, own: Array) -> tuple[Array, Array]:
    """The log-likelihood that each new atom would gain, and its likeliest SNR after the correlation."""
    (rows, antennas), explained = frame.data.shape, seen / own
    noise = frame.noise or np.maximum((cost - explained) / (antennas * max(rows - 1, 1)), QUIETEST)
    ratio = np.maximum(explained / (antennas * noise), 1)
    gain = frame.surprise(cost) - frame.surprise(cost - explained * (1 - 1 / ratio))
    return gain - antennas * np.log(ratio), ratio - 1


def _price(frame: Frame, users: Array, present: Array, snr: Array, counted: int = 0) -> Array:
    """Of a path for each of the `users`, beside the paths of those `present`; `counted` if among them."""
    paths = np.bincount(present - GHOST, minlength=frame.signatures.users - GHOST)
    others, named = paths[users - GHOST] - counted, np.count_nonzero(paths[-GHOST:]) - counted
    return frame.path_price(users, others, snr) + frame.user_price(max(named, 0)) * (
        (others == 0) & (users >= 0)
    )


def candidates(fit: Fit, users: Array, on_grid: bool = False) -> Paths:
    """The best further path of each of the `users`."""
    signatures, step = fit.frame.signatures, 1 + on_grid
    own = fit.own(users)[:, ::step]
    explained = signatures.energies(fit.residual, users)[:, ::step] / own
    best = np.arange(len(users)), explained.argmax(axis=1)
    snr = np.maximum(explained[best] / (fit.residual.shape[1] * fit.noise) - 1, 1e-3) / own[best]
    new = Paths.at(signatures, users, signatures.grid[::step][best[1]], snr)
    shifts = np.zeros(signatures.users - GHOST)
    shifts[fit.paths.user - GHOST] = fit.paths.shift
    return new._replace(shift=shifts[users - GHOST], atoms=signatures.leak(new.atoms, shifts[users - GHOST]))


def _shortlist(fit: Fit) -> Paths:
    """The users' paths and the spurs that come near to paying their price."""
    frame, paths, signatures = fit.frame, fit.paths, fit.frame.signatures
    seen, own = fit.screen(fit.residual, 0.5)
    step, everyone = 1 if frame.off_grid else 2, np.arange(signatures.users)
    gain, snr = _worth(frame, fit.cost, np.max((seen / own)[:, ::step], axis=1), np.ones(1))
    net = 1.5 * gain - _price(frame, everyone, paths.user, snr)
    if signatures.taps == 1:
        net[fit.users] = 0
    else:  # beside a user's own paths the screening is too coarse
        net[fit.users] = np.inf
    users = np.argsort(-net)[: min(np.count_nonzero(net > 0), SHORTLIST + 2 * len(fit.users))]
    own = np.maximum(1 - energy(fit.spanned, 1), QUIETEST)
    gain, snr = _worth(frame, fit.cost, energy(fit.residual, 1), own)
    net = gain - _price(frame, np.full(len(gain), SPUR), paths.user, snr)
    net[np.argmax(np.abs(paths.atoms[:, paths.user == SPUR]), axis=0)] = 0
    rows = np.argsort(-net)[: min(np.count_nonzero(net > 0), SHORTLIST)]
    spikes = 1.0 * (np.arange(len(net))[:, None] == rows)
    spurs = Paths(np.full(len(rows), SPUR), 0.0 * rows, 0.0 * rows, snr[rows], spikes)
    return candidates(fit, users, not frame.off_grid).join(spurs)


def _add(fit: Fit) -> Fit:
    """Take from the shortlist one at a time, each with the ones before it cancelled."""
    frame, new, cost, present = fit.frame, _shortlist(fit), fit.cost, fit.paths.user
    if not len(new.user):
        return fit
    new.user[parents(fit, new.user, new.atoms, new.snr) >= 0] = GHOST
    gram, z = new.atoms.conj().T @ fit.filtered(new.atoms), new.atoms.conj().T @ fit.residual
    taken, least = list[int](), 0.0
    while True:
        own, seen = np.maximum(gram.diagonal().real, QUIETEST), energy(z, 1)
        gain, snr = _worth(frame, cost, seen, own)
        net = np.where(seen / own >= least, gain - _price(frame, new.user, present, snr), 0)
        net[taken] = 0
        if net[best := int(np.argmax(net))] <= 0:
            break
        least, new.snr[best] = max(least, SIDE_LOBE * seen[best] / own[best]), snr[best] / own[best]
        weight = new.snr[best] / (1 + snr[best])
        cost, present = cost - weight * seen[best], np.append(present, new.user[best])
        z, gram = (a - weight * np.outer(gram[:, best], a[best]) for a in (z, gram))
        taken.append(best)
    return Fit(frame, fit.paths.join(new.take(taken)), 4, fit.offset_price) if taken else fit


def _weakest(frame: Frame, paths: Paths, inverse: Array, x: Array, cost: float, share: float) -> Array:
    """The path, or else all paths of a user, that fall furthest short of this `share` of their price."""
    antennas, variance = frame.data.shape[1], np.maximum(inverse.diagonal().real, 1e-300)
    ratio = np.maximum(paths.snr / variance, 1)
    gain = frame.surprise(cost + energy(x, 1) / variance) - frame.surprise(cost) - antennas * np.log(ratio)
    price = _price(frame, paths.user, paths.user, ratio - 1, 1)
    if (net := gain - share * price).min() < 0:
        return np.array([np.argmin(net)])
    users, counts = np.unique(paths.user[paths.user >= 0], return_counts=True)
    for user, count in zip(users[counts > 1], counts[counts > 1], strict=True):
        own = np.flatnonzero(paths.user == user)
        whole = frame.path_price(paths.user[own], np.arange(count), ratio[own] - 1).sum()
        whole = share * (whole + frame.user_price(len(users) - 1))
        if gain[own].max() < whole:
            block = inverse[np.ix_(own, own)]
            rise = np.vdot(x[own], np.linalg.solve(block, x[own])).real
            volume = np.log(paths.snr[own]).sum() - np.linalg.slogdet(block)[1]
            if frame.surprise(cost + rise) - frame.surprise(cost) - antennas * volume < whole:
                return own
    return np.zeros(0, int)


def prune(fit: Fit, share: float = 1.0) -> Fit:
    """Drop what does not pay this `share` of its price, weakest first."""
    while True:
        paths, inverse, x, cost = (
            fit.paths._replace(atoms=np.arange(len(fit.x))),
            fit.inverse,
            fit.x,
            fit.cost,
        )
        while len(x) > 0.8 * len(fit.x) and len(gone := _weakest(fit.frame, paths, inverse, x, cost, share)):
            kept, block = np.delete(np.arange(len(x)), gone), np.linalg.inv(inverse[np.ix_(gone, gone)])
            cost += np.vdot(x[gone], block @ x[gone]).real
            onto = inverse[np.ix_(kept, gone)] @ block
            x, inverse = x[kept] - onto @ x[gone], (inverse[kept] - onto @ inverse[gone])[:, kept]
            paths = paths.take(kept)
        if len(x) == len(fit.x):
            return fit
        fit = Fit(fit.frame, fit.paths.take(paths.atoms), 4, fit.offset_price * len(x) / len(fit.x))


def cancel(fit: Fit, whiten: bool) -> tuple[Fit, int]:
    """Rounds of adding, moving and dropping until nothing changes. Also returns their number."""
    seen = set[bytes]()
    while len(seen) < MAX_ROUNDS:
        fit = cautious(whitened(fit) if whiten else fit)
        if (more := _add(fit)) is fit:
            break
        fit = prune(refine_offsets(more))
        if (state := np.sort(fit.paths.user).tobytes()) in seen:
            break
        seen.add(state)
    return fit, min(len(seen) + 1, MAX_ROUNDS)
