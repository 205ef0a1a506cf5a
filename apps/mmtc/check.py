"""Whether a detection can be trusted: the residual is white, and the idle users score by their law."""

from typing import Any

import numpy as np
from scipy import special

from sparsense.operators.base import energy
from sparsense.operators.checks import Array
from sparsense.operators.notices import concern, note
from sparsense.recovery.activity.antennas import common_noise
from sparsense.recovery.activity.fit import SPUR, Fit
from sparsense.recovery.activity.solve import Detection
from sparsense.recovery.activity.twins import find_twins
from sparsense.recovery.result import not_converged

# Each check fails on a sound frame with at most this chance.
CHANCE = 1e-3
# The residual is compared in so many parts of the rows, and of their transform. It counts as white while none
# has this many times the mean power.
PARTS, UNEVEN = 8, 3.0
# The idle users under this p-value are counted.
TAIL = 0.05
# Between these p-values a user is neither plainly idle nor plainly active.
BORDERLINE = 1e-2, 1e-6
# A given noise variance may be off by this factor.
NOISE_TOLERANCE = 1.5
# The time grows with the cube of the paths, so no more than these have been tried.
MOST_PATHS = 400
LISTED = 8


def path_limit(rows: int, antennas: int) -> float:
    """The paths of all active users together that a frame can carry."""
    return min(rows * np.sqrt(antennas) / 4, MOST_PATHS)


def _listed(values: Any) -> str:
    values = list(values)
    return ", ".join(map(str, values[:LISTED])) + ", ..." * (len(values) > LISTED)


def _whiteness(fit: Fit) -> float:
    """The largest power of a part of the residual, over the mean."""
    parts = min(PARTS, len(fit.residual))
    domains = fit.residual, np.fft.fft(fit.residual, axis=0, norm="ortho")
    ratio = max(part.mean() for one in domains for part in np.array_split(energy(one, 1), parts))
    ratio /= energy(fit.residual, 1).mean()
    samples = fit.dimensions * fit.residual.shape[1] / parts
    if ratio > UNEVEN and 2 * parts * special.gammaincc(samples, samples * ratio) < CHANCE:
        concern(
            f"what the users leave is not white: a part of it has {ratio:.1f} times the mean power, which "
            "hides weak users; check the taps, and look for interference"
        )
    return float(ratio)


def _idle_share(score: Array) -> str:
    high = int(np.sum(score > -np.log(TAIL)))
    if high > 1.5 * TAIL * len(score) and special.bdtrc(high - 1, len(score), TAIL) < CHANCE:
        concern(
            f"{high} of {len(score)} idle users have p < {TAIL}, where {TAIL * len(score):.0f} should, so "
            "some active ones are missed; raise --false-alarm, or use longer pilots"
        )
    return f"{high} of {len(score)} idle users have p < {TAIL}"


def _borderline(score: Array) -> None:
    likely, sure = -np.log(BORDERLINE)
    near, rest = int(np.sum((score > likely) & (score < sure))), int(np.sum(score < sure))
    if special.bdtrc(near - 1, rest, BORDERLINE[0]) < CHANCE:
        concern(
            f"{near} users lie near the threshold, where chance puts {BORDERLINE[0] * rest:.0f}, so some are "
            "likely missed or false; go by p_value, or use longer pilots"
        )


def _given_count(found: Detection) -> None:
    """Too high a count adds the luckiest idle users, and too low a one leaves active ones out."""
    active, idle = found.score[found.active], found.score[~found.active]
    if weak := np.sum(active < np.log((len(idle) + 1) / TAIL)):
        concern(
            f"{weak} of the {len(active)} users score no higher than the luckiest idle one may; lower or "
            "leave out --active"
        )
    if strong := np.sum(idle > np.log((len(idle) + 1) / CHANCE)):
        concern(f"{strong} more user(s) score too high to be idle; raise or leave out --active")


def _given_noise(fit: Fit) -> None:
    if fit.frame.noise is None:
        return
    ratio, samples = fit.measured_noise / fit.frame.noise, fit.dimensions * fit.residual.shape[1]
    tails = special.gammaincc(samples, samples * ratio), special.gammainc(samples, samples * ratio)
    if abs(np.log(ratio)) > np.log(NOISE_TOLERANCE) and min(tails) < CHANCE:
        concern(
            f"the users leave {ratio:.2g} times the given noise variance, so some are missed or false; "
            "correct --noise-variance, or leave it out"
        )


def check_detection(found: Detection) -> dict[str, Any]:
    """Raise the concerns and notes, and return the check and what was set aside as attributes."""
    fit, signatures = found.best, found.best.frame.signatures
    rows = np.argmax(np.abs(fit.paths.atoms[:, fit.paths.user == SPUR]), axis=0)
    if len(rows):
        place = "sample(s)" if signatures.in_time else "subcarrier(s)"
        note(f"spurs were set aside on {place} {_listed(f'{k:g}' for k in np.sort(signatures.tones[rows]))}")
    if len(excess := common_noise(fit).excess):
        note(
            f"noise that the antennas share was turned down in {len(excess)} direction(s), the strongest "
            f"{10 * np.log10(excess[0]):.0f} dB over the rest"
        )
    if found.ghosts:
        note(
            f"user(s) {_listed(found.ghosts)} cannot be told from distortions of user(s) "
            f"{_listed(sorted(set(found.ghosts.values())))}, which are far stronger, and count as idle"
        )
    if twins := find_twins(found.fit):
        concern(
            f"user(s) {_listed(twins)} may be user(s) {_listed(twins.values())}, whose pilots look alike and "
            "fit about as well; give them pilots that differ more"
        )
    if not found.converged:
        concern(not_converged(found.method, f"unsettled after {found.rounds} rounds"))
    paths, limit = np.count_nonzero(fit.paths.user >= 0), path_limit(*fit.residual.shape)
    if paths > max(1.25 * limit, 1) and signatures.users * signatures.cells > signatures.rows:
        concern(
            f"{paths} paths were found, and this frame carries about {limit:.0f}, so users may be missed; "
            "use longer pilots or more antennas"
        )
    if fit.frame.active is not None:
        _given_count(found)
    _borderline(found.score)
    _given_noise(fit)
    white = f"the residual's power is even to a factor of {_whiteness(fit):.1f}"
    return {"check": f"{_idle_share(found.score[~found.active])}; {white}", "spurs": len(rows)}
