"""The check of a reading of phasors, and the reasons to doubt it."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern
from sparsense.operators.plane_wave import angles
from sparsense.recovery.offgrid.evidence import MISMATCH, POWER_RANGE, Fit, Snapshots, location_cost
from sparsense.recovery.offgrid.fitting import solve
from sparsense.recovery.offgrid.selection import PRICE, priced

from .directions import OVERSHOOT, DirectionSpace
from .fitting import MAX_GRID_ENTRIES, SMALL_ARRAY, PlaneWaveDictionary, find_sources
from .manifold import SCALE_ERROR
from .phasors import MANY_SNAPSHOTS, Reading

# Another reading casts doubt if the odds against it are less than this.
ODDS = 4.0
# An answer is doubtful if a source this many dB under the strongest could hide; an empty one, under the noise.
DYNAMIC_RANGE, EMPTY_RANGE = 6.0, 15.0


def tolerance(space: DirectionSpace, wavenumber: float) -> float:
    """How far off a direction may be, in radians: 10 degrees, or a third of the beam if that is less."""
    return min(np.radians(10), np.pi / (3 * wavenumber * space.radius))


def _decibels(ratio: float) -> float:
    return 10 * float(np.log10(max(ratio, 1e-30)))


def detection_limit(reading: Reading, snapshots: int) -> float:
    """The power of a further independent source that would be found half of the time."""
    best, manifold = reading.best, reading.manifold
    needed = (PRICE + location_cost(manifold, 1) + np.log(POWER_RANGE * np.sqrt(snapshots))) / snapshots
    # Where x - log(1 + x) reaches that, for the signal-to-noise ratio x after beamforming.
    return float((needed + np.sqrt(2 * needed)) * best.sources.noise / max(manifold.rows - best.size, 1))


def _differs(reading: Reading, other: Fit, allowed: float) -> bool:
    if other.size != reading.best.size:
        return True
    apart = np.linalg.norm(
        reading.points[:, None] - reading.manifold.points(other.sources.parameters), axis=2
    )
    return bool((apart[linear_sum_assignment(apart)] > 2 * allowed).any())


def doubt_count(reading: Reading, snapshots: int, given: bool, allowed: float) -> None:
    best = reading.best
    rivals = [
        fit
        for fit in reading.fits
        if _differs(reading, fit, allowed) and not (given and fit.size > best.size)
    ]
    rival = min(rivals, key=priced, default=None)
    limit, strongest = detection_limit(reading, snapshots), best.sources.power.max(initial=0)
    more = "take more snapshots"
    if rival is not None and priced(rival) - priced(best) < np.log(ODDS) - given * PRICE * (
        rival.size < best.size
    ):
        if rival.size == best.size:
            concern(f"other directions fit nearly as well; {more}")
        elif given:
            concern(
                f"the data do not support {best.size} source(s), so a direction may be noise; leave out --sources"
            )
        else:
            concern(f"{rival.size} source(s) fit nearly as well as {best.size}; {more}, or give --sources")
    if given:
        return
    if not best.size and _decibels(limit / best.sources.noise) > -EMPTY_RANGE:
        level = _decibels(limit / best.sources.noise)
        concern(f"a source at up to {level:.0f} dB over a sensor's noise would have been missed; {more}")
    if best.size and _decibels(strongest / limit) < DYNAMIC_RANGE:
        level = _decibels(strongest / limit)
        concern(
            f"the strongest source is only {level:.0f} dB over the detection limit, so others may be missed; {more}"
        )


def _fits_slower_waves(reading: Reading) -> bool:
    """Whether fewer waves fit better beyond a flat array's horizon, down to half the speed.

    Coherent waves within the horizon can add up to one of those.
    """
    signals, rank, space = reading.signals, reading.best.rank, reading.manifold.space
    if space.closed or reading.best.size <= rank or signals.rows > SMALL_ARRAY:
        return False
    if 4 * signals.search[1].size > MAX_GRID_ENTRIES / 2:
        return False
    slower = PlaneWaveDictionary(space, 2 * signals.wavenumbers, signals.data, signals.looks)
    found = find_sources(slower, rank)
    allowance = MISMATCH**2 / 2 * signals.energy
    is_beyond = 2 * np.linalg.norm(found.parameters, axis=1).max() > OVERSHOOT
    ours = [solve(signals, reading.points).misfit, find_sources(signals, rank).misfit]
    return bool(is_beyond and found.misfit < min(ours[0] + allowance, ours[1] / 2))


def doubt_model(reading: Reading, given: bool, errors: Array) -> None:
    best, signals = reading.best, len(reading.spectrum.values)
    if not given and best.size > 1 and (best.dof < 0.5 or best.size >= reading.model.most):
        concern(f"{best.size} source(s) are all that this array can fit, so there may be more; add sensors")
    if not given and signals > best.size:
        concern(
            f"{signals} independent signals stand out, but only {best.size} fit plane waves; check the positions and the wavenumber"
        )
    if best.mismatch > 1.5 * MISMATCH:
        concern(
            f"the sensors depart from plane waves by {best.mismatch:.0%}; check the positions and the wavenumber, or calibrate the array"
        )
    speeds = np.linalg.norm(reading.points, axis=1) * reading.manifold.scales(best.sources.parameters)
    if reading.manifold.space.closed:
        off = np.abs(speeds - 1) > 3 * SCALE_ERROR
    else:
        off = speeds > 1 + 2 * SCALE_ERROR + 2 * errors
    if off.any() or _fits_slower_waves(reading):
        concern(
            "a wave crosses the array at another speed than the wavenumber allows; check that and the positions"
        )


def doubt_errors(errors: Array, allowed: float) -> None:
    if (1.5 * errors > allowed).any():
        concern(
            f"a direction is uncertain by {np.degrees(errors.max()):.2g} degrees, which is much for this beam; take more snapshots"
        )


def tell_aliases(space: DirectionSpace, found: list[Array]) -> str:
    """Raise a concern about sources with aliases, and return what to add to the attribute `ambiguity`."""
    pairs = [points for points in found if len(points) > 1]
    if not pairs:
        return ""
    azimuth, elevation = angles(space.directions(pairs[0][:2]))
    first, second = (f"azimuth {a:.1f}, elevation {e:.0f}" for a, e in zip(azimuth, elevation, strict=True))
    concern(
        f"grating lobes: {first} gives the same field as {second}"
        + (" and others" if len(pairs[0]) > 2 else "")
        + "; check that positions are in metres, or bring sensors within half a wavelength"
    )
    return f"grating lobes give {len(pairs)} source(s) aliases"


def halves_apart(reading: Reading, data: Array, allowed: float) -> float | None:
    """The most that a source moves from the first half of the snapshots to the second, in radians."""
    halves = np.array_split(data, 2, axis=1)
    if not reading.best.size or halves[1].shape[1] < MANY_SNAPSHOTS or not all(half.any() for half in halves):
        return None
    fits = [reading.model.with_data(Snapshots.of(half)).fit(reading.best.sources) for half in halves]
    first, second = (reading.manifold.points(fit.sources.parameters) for fit in fits)
    apart = np.linalg.norm(first - second, axis=1)
    error = (
        np.sqrt(sum(np.trace(fit.covariance, axis1=1, axis2=2) for fit in fits)) * reading.manifold.waves.cell
    )
    if (apart > np.maximum(allowed, 3 * error)).any():
        concern(
            f"a source moves by {np.degrees(apart.max()):.2g} degrees between the halves of the snapshots; take a shorter stretch"
        )
    return float(apart.max())


def check_line(reading: Reading, snapshots: int, apart: float | None) -> str:
    best = reading.best
    limit = _decibels(detection_limit(reading, snapshots))
    parts = [f"{best.size} source(s) explain {np.clip(1 - best.sources.noise, 0, 1):.1%} of the field"]
    parts.append(f"a further one would show from {limit:.0f} dB of it")
    if apart is not None:
        parts.append(f"halves of the snapshots agree to {np.degrees(apart):.2g} degrees")
    return "; ".join(parts)
