"""Sensors that are inverted, swapped, dead or far off in gain, found by the evidence for their repair."""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern, note
from sparsense.recovery.offgrid.evidence import HOPELESS, MISMATCH, Snapshots
from sparsense.recovery.offgrid.fitting import Solution, refine, solve
from sparsense.recovery.offgrid.selection import priced

from .fitting import SMALL_ARRAY, PlaneWaveDictionary
from .manifold import ArrayManifold
from .phasors import MANY_SNAPSHOTS, TYPICAL_MISMATCH, Reading, read

# The prior chance that an array has a fault of one kind.
FAULTY = 0.005
MAX_FAULTS = 3
# Of each kind, so many faults are tried on plane waves, and of all so many in a full reading.
SHORTLIST = 2
INVERTED, DEAD = -1, 0


class Fault(NamedTuple):
    """Two `sensors` are swapped, or one has this `gain`."""

    sensors: tuple[int, ...]
    gain: complex = 1

    def price(self, rows: int) -> float:
        """Its prior odds as a cost. An odd gain is one of the many that the mismatch can tell apart."""
        if len(self.sensors) == 2:
            return float(np.log(rows * (rows - 1) / 2 / FAULTY))
        gains = 1 if self.gain in (INVERTED, DEAD) else (2 / MISMATCH) ** 2
        return float(np.log(rows * gains / FAULTY))

    def order(self, rows: int) -> Array:
        order = np.arange(rows)
        order[list(self.sensors)] = self.sensors[::-1]
        return order

    def responses(self, rows: int) -> Array:
        return np.where(np.arange(rows) == self.sensors[0], self.gain, 1)

    def describe(self, numbers: Array) -> str:
        names = " and ".join(str(number) for number in np.sort(numbers[list(self.sensors)]))
        if len(self.sensors) == 2:
            return f"channels {names} (counted from 0) are swapped"
        if self.gain in (INVERTED, DEAD):
            state = "inverted" if self.gain == INVERTED else "dead but for noise"
        else:
            level, phase = 20 * np.log10(abs(self.gain)), np.degrees(np.angle(self.gain))
            state = f"off by {round(level)} dB and {round(phase)} degrees"
        return f"channel {names} (counted from 0) is {state}"


def _residual(signals: PlaneWaveDictionary, points: Array) -> tuple[Array, Array, Array]:
    """The residual of waves from `points`, their basis, and the share of each sensor that they leave."""
    data, basis = signals.data[0], np.linalg.qr(signals.atoms(points)[0])[0]
    kept = np.maximum(1 - np.sum(np.abs(basis) ** 2, axis=1), 1e-6)
    return data - basis @ (basis.conj().T @ data), basis, kept


def _refit(signals: PlaneWaveDictionary, data: Array, points: Array) -> Solution:
    repaired = signals.with_data(data[None], signals.looks)
    return refine(repaired, solve(repaired, points), 2)


def _gain_faults(signals: PlaneWaveDictionary, points: Array) -> list[tuple[Solution, Fault]]:
    """The sensors that the others predict worst, each with its gain and the fit without it."""
    residual, _, kept = _residual(signals, points)
    found = []
    for sensor in np.argsort(-np.sum(np.abs(residual) ** 2, axis=1) / kept)[:SHORTLIST]:
        data, moved = signals.data[0].copy(), points
        for _ in range(3):
            residual, _, shares = _residual(signals.with_data(data[None], signals.looks), moved)
            data[sensor] -= residual[sensor] / shares[sensor]
            solution = _refit(signals, data, moved)
            moved = solution.parameters
        gain = complex(
            np.vdot(data[sensor], signals.data[0, sensor]) / (np.vdot(data[sensor], data[sensor]) + 1e-30)
        )
        if abs(gain - INVERTED) < 2 * MISMATCH:
            gain = INVERTED
        if abs(gain - 1) > 2 * MISMATCH:
            found.append((solution, Fault((int(sensor),), gain)))
    return found


def _swaps(signals: PlaneWaveDictionary, points: Array) -> list[tuple[Solution, Fault]]:
    """The swaps that lower the misfit most, each with its fit."""
    data, rows = signals.data[0], signals.rows
    residual, basis, kept = _residual(signals, points)
    # A swap adds the difference of two rows to the one, and takes it from the other.
    linear, square = (residual @ data.conj().T).real, (data @ data.conj().T).real
    linear, square = (m + m.T - m.diagonal() - m.diagonal()[:, None] for m in (linear, square))
    change = np.triu(2 * linear - square * (kept + kept[:, None] + 2 * (basis @ basis.conj().T).real), 1)
    pairs = [divmod(int(pair), rows) for pair in np.argsort(change, axis=None)[: 2 * SHORTLIST]]
    faults = [Fault(pair) for pair in pairs if change[pair] < 0]
    return [(_refit(signals, data[fault.order(rows)], points), fault) for fault in faults]


def _trial_points(reading: Reading) -> list[Array]:
    """The sources that were found; on a small array, where a fault passes for sources or hides them, also
    the strongest few."""
    signals, rank = reading.signals, len(reading.spectrum.values)
    if rank == 0 and signals.looks >= MANY_SNAPSHOTS:  # a signal that could show a fault would stand out
        return []
    trials = [reading.points] if reading.best.size else []
    if signals.rows <= SMALL_ARRAY and (reading.best.size != rank or rank == 0):
        fewer = solve(signals, reading.points[:0])
        for size in range(1, min(rank + 2, signals.rows - 1) + 1):
            fewer = signals.polish(np.vstack([fewer.parameters, signals.best_addition(fewer)]), 5, 0.1)
            if size >= rank and size != reading.best.size:
                trials.append(fewer.parameters)
    return trials


def suspects(reading: Reading) -> list[Fault]:
    """The faults that would help plane waves most, if they go at least half way to paying their price."""
    signals = reading.signals
    merits: dict[tuple[int, ...], tuple[float, Fault]] = {}
    for points in _trial_points(reading):
        dof, before = signals.residual_dof(len(points)), solve(signals, points).misfit
        worst = np.sum(np.abs(_residual(signals, points)[0]) ** 2, axis=1).max()
        if dof < 1.5 or worst < MISMATCH**2 * signals.energy / signals.rows:
            continue
        for solution, fault in _gain_faults(signals, points) + _swaps(signals, points):
            after = solution.misfit + TYPICAL_MISMATCH**2 * signals.energy
            merit = (dof - 1) * np.log(before / after) - fault.price(signals.rows) / 2
            if merit > merits.get(fault.sensors, (0.0,))[0]:
                merits[fault.sensors] = merit, fault
    faults = [fault for _, fault in sorted(merits.values(), key=lambda pair: -pair[0])[:SHORTLIST]]
    return faults + [fault._replace(gain=DEAD) for fault in faults if abs(fault.gain) < 2 * MISMATCH]


def read_repaired(
    manifold: ArrayManifold, data: Snapshots, count: int | None, numbers: Array
) -> tuple[Reading, Array]:
    """The reading with those faults repaired that the evidence favours, and the order of the rows for it.

    Faults are told of by the sensors' `numbers`.
    """
    rows = manifold.rows
    reading, order = read(manifold, data, count), np.arange(rows)
    repaired: set[int] = set()
    for _ in range(MAX_FAULTS):
        trials = []
        for fault in (fault for fault in suspects(reading) if repaired.isdisjoint(fault.sensors)):
            array = ArrayManifold(
                manifold.waves, manifold.places, reading.manifold.responses * fault.responses(rows)
            )
            other = read(array, data._replace(factor=data.factor[order[fault.order(rows)]]), count)
            trials.append((priced(other.best) + fault.price(rows), fault, other))
        trials.sort(key=lambda trial: trial[0])
        if not trials or trials[0][0] >= priced(reading.best):
            break
        cost, fault, other = trials[0]
        if count is None and other.best.size <= reading.model.most:
            # The second search may just have been luckier, so its sources are tried without the repair.
            again = reading.model.fit(other.best.sources._replace(colour=None))
            if priced(again) <= cost:
                return reading._replace(best=again, fits=[*reading.fits, again]), order
        rival = min(
            [priced(reading.best), *(trial[0] for trial in trials if trial[1].sensors != fault.sensors)]
        )
        if rival - cost > HOPELESS / 2:
            note(f"{fault.describe(numbers)}, which was allowed for")
        else:
            concern(
                f"it seems that {fault.describe(numbers)}, but other readings come close; check the sensors"
            )
        reading, order = other, order[fault.order(rows)]
        repaired.update(fault.sensors)
    return reading, order
