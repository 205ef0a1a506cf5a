"""Sensors that are inverted, swapped, deaf or far off in gain, found by the evidence for their repair."""

from typing import NamedTuple

import numpy as np

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern, note
from sparsense.recovery.offgrid.evidence import HOPELESS, MISMATCH, Snapshots
from sparsense.recovery.offgrid.fitting import Solution, solve
from sparsense.recovery.offgrid.selection import priced

from .fitting import PlaneWaveDictionary
from .manifold import ArrayManifold
from .phasors import Reading, read

# The prior chance that an array has a fault of one kind.
FAULTY = 0.005
MAX_FAULTS = 3
# An unknown gain, against a known one, is one of about so many that differ by more than the mismatch.
GAINS = (2 / MISMATCH) ** 2


class Fault(NamedTuple):
    """Two `sensors` are swapped, or one has this `gain`."""

    sensors: tuple[int, ...]
    gain: complex = 1

    def price(self, rows: int) -> float:
        choices = rows * (rows - 1) / 2 if len(self.sensors) == 2 else rows
        return float(np.log(choices / FAULTY * (1 if self.gain in (-1, 0, 1) else GAINS)))

    def order(self, rows: int) -> Array:
        order = np.arange(rows)
        order[list(self.sensors)] = self.sensors[::-1]
        return order

    def responses(self, rows: int) -> Array:
        return np.where(np.arange(rows) == self.sensors[0], self.gain, 1)

    def describe(self, numbers: Array) -> str:
        names = " and ".join(str(numbers[sensor]) for sensor in self.sensors)
        if len(self.sensors) == 2:
            return f"channels {names} (counted from 0) are swapped"
        state = {-1: "inverted", 0: "dead but for noise"}.get(self.gain)  # type: ignore[call-overload]
        if state is None:
            level, phase = 20 * np.log10(abs(self.gain)), np.degrees(np.angle(self.gain))
            state = f"off by {level:.0f} dB and {phase:.0f} degrees"
        return f"channel {names} (counted from 0) is {state}"


def _screen(signals: PlaneWaveDictionary, solution: Solution) -> list[tuple[float, Fault]]:
    """The best two faults of each kind at these directions, with the misfit that their repair leaves."""
    data, basis = signals.data[0], np.linalg.qr(signals.atoms(solution.parameters)[0])[0]
    residual = data - basis @ (basis.conj().T @ data)
    kept = np.maximum(1 - np.sum(np.abs(basis) ** 2, axis=1), 1e-6)
    expected = data - residual / kept[:, None]  # at each sensor, from the others
    heard, power = np.sum(expected.conj() * data, axis=1), np.sum(np.abs(expected) ** 2, axis=1) + 1e-30
    misfit, found = float(np.vdot(residual, residual).real), []
    free = heard / power
    for gains in (
        np.full(len(data), -1),
        np.zeros(len(data)),
        np.where(abs(free - 1) > 2 * MISMATCH, free, 1),
    ):
        relief = kept * power * (np.abs(free - 1) ** 2 - np.abs(free - gains) ** 2)
        found += [
            (misfit - relief[m], Fault((int(m),), gains[m].item()))
            for m in np.argsort(-relief)[:2]
            if relief[m] > 0
        ]
    # A swap adds a difference d to one row and takes it from another. One of them stands out.
    rows = np.argsort(-np.linalg.norm(residual, axis=1))[:2]
    for first in rows:
        difference = data - data[first]
        weight = kept[first] + kept + 2 * (basis @ basis[first].conj()).real
        change = np.sum(
            difference.conj() * (2 * (residual[first] - residual) + weight[:, None] * difference), axis=1
        ).real
        second = int(np.argmin(change))
        if change[second] < 0:
            found.append((misfit + change[second], Fault(tuple(sorted((int(first), second))))))
    return found


def suspects(reading: Reading) -> list[Fault]:
    """The two faults that would help plane waves most, if they come near to paying their price."""
    signals, size = reading.signals, reading.best.size
    solutions = [solve(signals, reading.points)] if size else []
    if 4 * (size + 1) >= signals.rows:  # so many sources can stand in for a fault
        fewer = solve(signals, reading.points[:0])
        for _ in range(min(size + 1, len(reading.spectrum.values) + 2)):
            fewer = signals.polish(np.vstack([fewer.parameters, signals.best_addition(fewer)]), 10, 0.1)
            solutions.append(fewer)
    merits: dict[tuple[tuple[int, ...], bool], tuple[float, Fault]] = {}
    for solution in solutions:
        dof, before = signals.residual_dof(len(solution.parameters)) - 1, signals.misfit(solution)
        if dof < 0.5 or before < (2 * MISMATCH) ** 2 * signals.energy / signals.rows / 4:
            continue
        for misfit, fault in _screen(signals, solution):
            merit = (
                dof * np.log(before / max(misfit, MISMATCH**2 / 100 * signals.energy))
                - fault.price(signals.rows) / 2
            )
            key = fault.sensors, True
            if merit > merits.get(key, (0.0,))[0]:
                merits[key] = merit, fault
    return [fault for _, fault in sorted(merits.values(), key=lambda pair: -pair[0])[:2]]


def read_repaired(
    manifold: ArrayManifold, data: Snapshots, count: int | None, numbers: Array
) -> tuple[Reading, Array]:
    """The reading with the faults repaired that the evidence favours, and the order of the rows for it.

    Faults are told of by the sensors' `numbers`.
    """
    reading, order, rows = read(manifold, data, count), np.arange(manifold.rows), manifold.rows
    for _ in range(MAX_FAULTS):
        trials = []
        for fault in suspects(reading):
            repaired = ArrayManifold(
                manifold.waves, manifold.places, reading.manifold.responses * fault.responses(rows)
            )
            other = read(repaired, data._replace(factor=data.factor[order[fault.order(rows)]]), count)
            trials.append((priced(other.best) + fault.price(rows), fault, other))
        trials.sort(key=lambda trial: trial[0])
        if not trials or trials[0][0] >= priced(reading.best):
            break
        cost, fault, other = trials[0]
        rival = min([priced(reading.best), *(trial[0] for trial in trials[1:])])
        if rival - cost > HOPELESS / 2:
            note(f"{fault.describe(numbers[order])}, which was allowed for")
        else:
            concern(
                f"it seems that {fault.describe(numbers[order])}, though another reading fits nearly as well; check the sensors"
            )
        reading, order = other, order[fault.order(rows)]
    return reading, order
