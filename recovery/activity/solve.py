"""`find_users`: the fit with the most evidence, and each user's test against it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from sparsense.operators.checks import Array

from .antennas import cautious, whitened
from .fit import GHOST, QUIETEST, Fit, Frame, Paths
from .ghosts import parents
from .offsets import refine_offsets
from .search import MAX_ROUNDS, cancel, candidates, prune
from .signatures import Signatures
from .significance import scores
from .starts import by_covariance, by_message_passing

STARTS = {"message-passing": by_message_passing, "covariance": by_covariance}
# The covariance fit forms its matrix, of at most so many entries.
MAX_DENSE_ENTRIES = 1 << 23
# "auto" passes messages on so few entries, or from so many paths a row.
FEW_ENTRIES, LIGHT = 5e5, 1 / 16
# It spends so many products on a sweep of the covariance fit; the second from so many paths a row.
CHEAP_SWEEP, DEAREST_SWEEP, CROWDED = 3e6, 1e8, 0.5
# It does both, too, if idle users pass this p-value more often than chance explains.
SIGN = 0.01
# A start that is this many nats a path behind another fit is given up.
HOPELESS = 2.0
# Users are tested against the paths that pay this many times their price. Those that barely do may be there
# by chance, and would then support each other.
SURE = 1.55


class Detection(NamedTuple):
    score: Array  # (user,): -ln p
    active: Array
    best: Fit  # with the most evidence
    fit: Fit  # of the active users
    ghosts: dict[int, int]  # users who passed the test, and the ones whose distortions they may be
    method: str
    rounds: int
    converged: bool


def _polished(frame: Frame, paths: Paths, rival: float) -> tuple[Fit, int]:
    """The price is raised in steps, so that a user's paths can support each other."""
    fit = Fit(frame, paths, 6)
    for share in (0.3, 0.6, 1.0):
        fit = prune(refine_offsets(prune(fit, share), 2), share)
    if fit.evidence < rival - HOPELESS * len(fit.x):
        return fit, 0
    fit, rounds = cancel(refine_offsets(fit), whiten=False)
    fit.frame = frame  # all fits are compared at the same prices
    return fit, rounds


def _worth_trying(fit: Fit) -> list[str]:
    """The estimators that are cheap here, or whose cost a frame justifies that cancellation may have left."""
    signatures, idle = fit.frame.signatures, np.delete(scores(fit), fit.users)
    entries, load = signatures.pilots.size * signatures.cells, np.sum(fit.paths.user >= 0) / signatures.rows
    more = special.bdtrc(np.sum(idle > -np.log(SIGN)) - 1, len(idle), SIGN) < SIGN
    tried = ["message-passing"] if more or load > LIGHT or entries <= FEW_ENTRIES else []
    budget = DEAREST_SWEEP if more or load > CROWDED else CHEAP_SWEEP
    return tried + ["covariance"] * (entries <= MAX_DENSE_ENTRIES and entries * signatures.rows <= budget)


def best_fit(frame: Frame, method: str) -> tuple[Fit, str, int]:
    """Cancellation starts from the frame of noise alone, and finds the spurs and the common noise for all."""
    first, rounds = cancel(Fit(frame, Paths.at(frame.signatures)), whiten=False)
    if (
        turned := whitened(first)
    ) is not first:  # only now, since strong users stand out as an interferer does
        first, rounds = cancel(turned, whiten=True)
    frame, signatures = first.frame, frame.signatures
    grids = (False, True) if signatures.taps > 1 and signatures.cell == 1 else (True,)
    fits = [] if method in STARTS else [(first, "correlator", rounds)]
    for name in _worth_trying(first) if method == "auto" else {method} & STARTS.keys():
        paths = STARTS[name](first)
        for off_grid in grids:
            rival = max((fit.evidence for fit, *_ in fits), default=-np.inf)
            fit, rounds = _polished(frame._replace(off_grid=off_grid), paths, rival)
            fits.append((fit, name, rounds))
    top = max(fit.evidence for fit, *_ in fits)
    fit, method, rounds = next(one for one in fits if one[0].evidence > top - 0.5)
    if fit is not first and frame.data.shape[1] > 1:
        fit, rounds = cancel(prune(cautious(whitened(fit))), whiten=True)
    return fit, method, rounds


def as_frame(signatures: Signatures, received: Array, noise: float | None, active: int | None) -> Frame:
    """`received` has unit power. Exact data get a trace of noise, without which no test has a scale."""
    parts = np.random.default_rng(0).standard_normal((2, *received.shape))
    received = received + np.sqrt(QUIETEST / 2) * (parts[0] + 1j * parts[1])
    return Frame(signatures, received, received, noise and max(noise, 10 * QUIETEST), active)


def find_users(frame: Frame, false_alarm: float, method: str) -> Detection:
    best, method, rounds = best_fit(frame, method)
    score = scores(prune(best, SURE))

    def declared() -> Array:
        if frame.active is None:
            return np.flatnonzero(score > -np.log(false_alarm))
        return np.argsort(-score, kind="stable")[: frame.active]

    def missing() -> Paths:
        return candidates(best, np.setdiff1d(declared(), best.users), not best.frame.off_grid)

    paths, new = best.paths, missing()
    suspects = paths.join(new)
    # Two paths can cancel, so each counts with what it alone explains.
    alone = best.solution.evidence()[0] / (best.noise * frame.data.shape[1])
    parent = parents(best, suspects.user, suspects.atoms, np.append(alone, new.snr))
    ghosts = {
        int(user): int(parent[suspects.user == user][0])
        for user in np.intersect1d(suspects.user[parent >= 0], declared())
        if (parent[suspects.user == user] >= 0).all()
    }
    if ghosts:
        score[list(ghosts)] = 0
        new = missing()
    active = np.isin(np.arange(len(score)), declared())
    paths = paths._replace(user=np.where((paths.user < 0) | active[paths.user.clip(0)], paths.user, GHOST))
    fit = Fit(best.frame, paths.join(new), 2 * bool(len(new.user)))
    return Detection(score, active, best, fit, ghosts, method, rounds, rounds < MAX_ROUNDS)
