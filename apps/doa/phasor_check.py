"""The check of a reading of phasors, and the reasons to doubt it."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern
from sparsense.recovery.offgrid.evidence import MISMATCH, POWER_RANGE, Fit, Snapshots, location_cost
from sparsense.recovery.offgrid.fitting import solve
from sparsense.recovery.offgrid.selection import PRICE, priced

from .directions import OVERSHOOT
from .fitting import MAX_GRID_ENTRIES, SMALL_ARRAY, PlaneWaveDictionary, find_sources
from .manifold import SCALE_ERROR
from .phasors import MANY_SNAPSHOTS, Reading

# Another reading casts doubt if the odds against it are less than this.
ODDS = 4.0
# An answer is doubtful if a source of half the strongest one's amplitude could hide, and an empty one if
# a source could that is as far under the noise as the stress benchmark goes. Both are in dB.
DYNAMIC_RANGE, EMPTY_RANGE = 6.0, 15.0
# A direction may be off by so many radians, or by this share of the beam if that is less.
TOLERANCE, BEAM_SHARE = np.radians(10), 1 / 3
# In two dimensions, one error in ten exceeds so many times their rms.
ONE_IN_TEN = 1.5
# Sources that fill an array's capacity must be so many times the noise, in which others could be.
CLEAR = 30
MORE = "take more snapshots"
GEOMETRY = "check the positions and the wavenumber"


def _decibels(ratio: float) -> float:
    return 10 * float(np.log10(max(ratio, 1e-30)))


def _tolerance(reading: Reading) -> float:
    beam = np.pi / np.sqrt(reading.manifold.squares.max())
    return float(min(TOLERANCE, BEAM_SHARE * beam))


def _errors(reading: Reading, fit: Fit) -> Array:
    """The rms error of what the array observes of each direction, in radians."""
    return np.sqrt(np.trace(fit.covariance, axis1=1, axis2=2)) * reading.manifold.waves.cell


def detection_limit(reading: Reading, snapshots: int) -> float:
    """The power of a further independent source that would be found half of the time."""
    best, manifold = reading.best, reading.manifold
    needed = (PRICE + location_cost(manifold, 1) + np.log(POWER_RANGE * np.sqrt(snapshots))) / snapshots
    # About where x - log(1 + x) reaches that, for the signal-to-noise ratio x after beamforming.
    return float((needed + np.sqrt(2 * needed)) * best.sources.noise / max(manifold.rows - best.size, 1))


def _differs(reading: Reading, other: Fit) -> bool:
    if other.size != reading.best.size:
        return True
    points = reading.manifold.points(other.sources.parameters)
    apart = np.linalg.norm(reading.points[:, None] - points, axis=2)
    return bool((apart[linear_sum_assignment(apart)] > 2 * _tolerance(reading)).any())


def _doubt_rivals(reading: Reading, is_given: bool) -> None:
    best = reading.best
    close = [fit for fit in reading.fits if priced(fit) < priced(best) + np.log(ODDS)]
    rivals = [fit for fit in close if _differs(reading, fit) and not (is_given and fit.size > best.size)]
    if not rivals:
        return
    size = min(rivals, key=priced).size
    if size == best.size:
        concern(f"other directions fit nearly as well; {MORE}")
    elif is_given:
        concern(f"the data hardly show {best.size} source(s), so one may be noise; leave out --sources")
    else:
        concern(f"{size} source(s) fit nearly as well as {best.size}; {MORE}, or give --sources")


def _doubt_hidden_sources(reading: Reading, limit: float) -> None:
    best, signals = reading.best, len(reading.spectrum.values)
    if not best.size and (level := _decibels(limit / best.sources.noise)) > -EMPTY_RANGE:
        concern(f"a source would be missed below a signal-to-noise ratio of {round(level)} dB; {MORE}")
    if best.size and (level := _decibels(best.sources.power.max() / limit)) < DYNAMIC_RANGE:
        concern(
            f"the strongest source is {round(level)} dB over the detection limit, so others may hide; {MORE}"
        )
    # At capacity, further sources add to the noise; or, among coherent ones, leave no trace at all.
    is_full = best.size > 1 and (best.dof < 0.5 or best.size >= reading.model.most)
    if is_full and (best.rank < best.size or best.sources.power.min() < CLEAR * best.sources.noise):
        concern(f"{best.size} sources are all that this array can fit, so there may be more; add sensors")
    if signals > best.size:
        concern(f"{signals} independent signals stand out, but {best.size} fit plane waves; {GEOMETRY}")


def _fits_slower_waves(reading: Reading) -> bool:
    """Whether as few waves as there are signals fit beyond a flat array's horizon, down to half the speed.

    On a small array, coherent waves within the horizon can add up to one of those.
    """
    signals, rank, space = reading.signals, reading.best.rank, reading.manifold.space
    if space.closed or reading.best.size <= rank or signals.rows > SMALL_ARRAY:
        return False
    if 2 ** (space.dimensions + 1) * signals.search[1].size > MAX_GRID_ENTRIES:
        return False
    slower = PlaneWaveDictionary(space, 2 * signals.wavenumbers, signals.data, signals.looks)
    found = find_sources(slower, rank)
    if 2 * np.linalg.norm(found.parameters, axis=1).max() <= OVERSHOOT:
        return False
    is_as_good = found.misfit < solve(signals, reading.points).misfit + MISMATCH**2 / 2 * signals.energy
    return is_as_good and found.misfit < find_sources(signals, rank).misfit / 2


def _doubt_array(reading: Reading) -> None:
    best = reading.best
    if best.mismatch > ONE_IN_TEN * MISMATCH:
        concern(f"the sensors depart from plane waves by {best.mismatch:.0%}; {GEOMETRY}, or calibrate")
    slowness = np.linalg.norm(reading.points, axis=1) * reading.manifold.scales(best.sources.parameters)
    if reading.manifold.space.closed:
        is_off = np.abs(slowness - 1) > 3 * SCALE_ERROR
    else:
        is_off = slowness > 1 + 2 * SCALE_ERROR + 2 * _errors(reading, best)
    if is_off.any() or _fits_slower_waves(reading):
        concern(f"a wave crosses the array at a speed that the wavenumber does not allow; {GEOMETRY}")


def _halves_apart(reading: Reading, data: Array) -> float | None:
    """The most that a source moves from the first half of the snapshots to the second, in degrees."""
    halves = np.array_split(data, 2, axis=1)
    if not reading.best.size or halves[1].shape[1] < MANY_SNAPSHOTS or not all(half.any() for half in halves):
        return None
    fits = [reading.model.with_data(Snapshots.of(half)).fit(reading.best.sources) for half in halves]
    first, second = (reading.manifold.points(fit.sources.parameters) for fit in fits)
    apart = np.linalg.norm(first - second, axis=1)
    error = np.hypot(*(_errors(reading, fit) for fit in fits))
    most = float(np.degrees(apart.max()))
    if (apart > np.maximum(_tolerance(reading), 3 * error)).any():
        concern(f"a source moves by {most:.2g} degrees between the halves of the snapshots; take fewer")
    return most


def check(reading: Reading, data: Array, is_given: bool) -> str:
    """Raise the concerns about a reading of `data`, whose count `is_given` or not, and return its check."""
    best, limit = reading.best, detection_limit(reading, data.shape[1])
    _doubt_rivals(reading, is_given)
    if not is_given:
        _doubt_hidden_sources(reading, limit)
    _doubt_array(reading)
    error = _errors(reading, best).max(initial=0)
    if ONE_IN_TEN * error > _tolerance(reading):
        degrees = min(np.degrees(error), 90)
        concern(f"a direction is uncertain by {degrees:.2g} degrees, which is much for this beam; {MORE}")
    explained = np.clip(1 - best.sources.noise, 0, 1) * bool(best.size)
    parts = [f"{explained:.1%} of the field explained", f"detection limit {round(_decibels(limit))} dB of it"]
    if (apart := _halves_apart(reading, data)) is not None:
        parts.append(f"halves of the snapshots agree to {apart:.2g} degrees")
    return "; ".join(parts)
