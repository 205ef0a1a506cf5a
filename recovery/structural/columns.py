"""Kernels on one measurement at a time: correlation, lasso and the refit on a support.

Amplitudes are held in units of their own standard error, so that one threshold suits every atom,
whatever its norm and whatever the noise around it.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsense.operators.base import Band
from sparsense.operators.checks import Array

from ..runtime import in_threads, inline, inner, leaf, spans

# Measurements handed to a thread at a time. It is fixed, so results do not depend on the threads.
BLOCK = 128
# Atoms are padded to a multiple of this length, which spares the vector loops a scalar tail.
LANES = 8


class State(NamedTuple):
    """A weighted problem and its current estimate; every 2-D array has a row per measurement."""

    weight: Array  # 1 / noise variance of each sample; 0 where not observed and in the padding
    residual: Array  # weight * (y - A x)
    error: Array  # standard error of each atom alone; 0 where it may not be used
    amplitude: Array  # x / error
    least: Array  # the smallest amplitude worth having, over error


def prepare(band: Band, data: Array, weight: Array, least: Array) -> tuple[Band, State]:
    """Pad `data` and `weight` (measurement, sample) so that no kernel needs an edge case."""
    shapes = np.pad(
        np.ascontiguousarray(band.shapes, data.dtype), ((0, 0), (0, -band.shapes.shape[1] % LANES))
    )
    before = max(0, -int(band.start.min()))
    after = max(0, int(band.start.max()) + shapes.shape[1] - data.shape[1])
    band = Band(shapes, band.which, band.start + before)
    weight = np.pad(np.ascontiguousarray(weight), ((0, 0), (before, after)))
    residual = np.pad(np.ascontiguousarray(data), ((0, 0), (before, after)))
    residual *= weight
    shape = (len(data), len(band.start))
    state = State(weight, residual, np.zeros(shape), np.zeros(shape, data.dtype), np.zeros(shape, np.float32))
    in_blocks(_standard_errors, state, band, np.abs(band.shapes) ** 2, np.array(least, np.float32, order="C"))
    return band, state


def in_blocks(function: Any, state: State, *arguments: Any) -> list[Any]:
    """Run ``function(state, first, stop, *arguments)`` over all measurements, on all threads."""
    blocks = spans(len(state.weight), BLOCK // 4)
    return in_threads(lambda rows: function(state, rows.start, rows.stop, *arguments), blocks)


@inline
def power(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


@inline
def correlate(band: Band, residual: Array, j: int) -> Any:
    """Inner product of atom `j` with one row of the residual."""
    shapes, k, first = band.shapes, np.uint64(band.which[j]), np.uint64(band.start[j])
    total = residual[0] * 0
    for i in range(np.uint64(shapes.shape[1])):
        total += shapes[k, i].conjugate() * residual[first + i]
    return total


@inline
def subtract(band: Band, residual: Array, weight: Array, j: int, value: Any) -> None:
    """Take `value` times atom `j` out of one row of the residual."""
    shapes, k, first = band.shapes, np.uint64(band.which[j]), np.uint64(band.start[j])
    for i in range(np.uint64(shapes.shape[1])):
        residual[first + i] -= value * weight[first + i] * shapes[k, i]


@inline
def overlap(band: Band, weight: Array, a: int, b: int) -> Any:
    """Weighted inner product of atoms `a` and `b`, where `a` starts no earlier than `b`."""
    shapes, first = band.shapes, np.uint64(band.start[a])
    ka, kb, lag = np.uint64(band.which[a]), np.uint64(band.which[b]), band.start[a] - band.start[b]
    total = shapes[0, 0] * 0
    for i in range(np.uint64(max(0, shapes.shape[1] - lag))):
        total += shapes[ka, i].conjugate() * weight[first + i] * shapes[kb, np.uint64(lag) + i]
    return total


@inline
def within_sign(value: Any, nonnegative: bool) -> Any:
    return value * 0 if nonnegative and value.real < 0 else value


@inline
def list_active(amplitude: Array, atoms: Array) -> int:
    """Write the indices of the non-zeros to the start of `atoms`, and return their number."""
    count = 0
    for j in range(len(amplitude)):
        atoms[count] = j
        count += amplitude[j] != 0
    return count


@leaf
def _standard_errors(state: State, first: int, stop: int, band: Band, squares: Array, least: Array) -> None:
    squared = Band(squares, band.which, band.start)
    for row in range(first, stop):
        weight, error = state.weight[row], state.error[row]
        for j in range(len(error)):
            total = correlate(squared, weight, j)
            if total > 0 and least[row, j] < np.inf:
                error[j], state.least[row, j] = 1 / np.sqrt(total), least[row, j] * np.sqrt(total)


@leaf
def _lasso(
    active: Array,
    state: State,
    first: int,
    stop: int,
    band: Band,
    threshold: float,
    share: float,
    nonnegative: bool,
    tolerance: float,
    sweeps: int,
) -> int:
    """Coordinate descent: a sweep over all atoms, then a few over the active ones, and so on.

    The weight of an atom is `threshold`, or `share` of its least amplitude if that is more.
    Returns the most sweeps that a measurement took; `sweeps` + 1 if one did not settle.
    """
    most = 0
    for row in range(first, stop):
        residual, weight = state.residual[row], state.weight[row]
        error, amplitude = state.error[row], state.amplitude[row]
        sweep, count, full = 1, 0, True
        while sweep <= sweeps:
            visits, kept, change = len(active) if full else count, 0, 0.0
            for visit in range(visits):
                j = visit if full else active[visit]
                z = within_sign(amplitude[j] + correlate(band, residual, j) * error[j], nonnegative)
                cut = max(threshold, share * state.least[row, j])
                new = z * (1 - cut / np.sqrt(power(z))) if power(z) > cut * cut else z * 0
                if new != amplitude[j]:
                    change = max(change, power(new - amplitude[j]))
                    subtract(band, residual, weight, j, (new - amplitude[j]) * error[j])
                    amplitude[j] = new
                if new != 0:
                    active[kept] = j
                    kept += 1
            settled = change < tolerance**2
            if full and settled:
                break
            count, full = kept, settled or sweep % 4 == 0
            sweep += 1
        most = max(most, sweep)
    return most


def lasso(state: State, first: int, stop: int, *settings: Any) -> int:
    """`_lasso`, with a list of active atoms that is this thread's own."""
    return _lasso(np.empty(state.error.shape[1], np.int64), state, first, stop, *settings)


@partial(inner, allocates=True)
def refit_row(state: State, row: int, band: Band, ridge: float) -> None:
    """Least squares on the support of one measurement, by a Cholesky factor in skyline form.

    `ridge` damps the change and not the amplitudes, so repeated refits leave no bias.
    """
    residual, weight = state.residual[row], state.weight[row]
    error, amplitude = state.error[row], state.amplitude[row]
    atoms = np.empty(len(amplitude), np.int64)
    count = list_active(amplitude, atoms)
    lowest, offset = np.empty(count, np.int64), np.empty(count, np.int64)  # L[a, b] is at offset[a] + b
    for a in range(1, count):  # by their first row; one wavelet's atoms are in that order already
        while a > 0 and band.start[atoms[a]] < band.start[atoms[a - 1]]:
            atoms[a], atoms[a - 1] = atoms[a - 1], atoms[a]
            a -= 1
    low, entries = 0, 0
    for a in range(count):
        while band.start[atoms[a]] - band.start[atoms[low]] >= band.shapes.shape[1]:
            low += 1
        lowest[a], offset[a] = low, entries - low
        entries += a - low
    factor = np.empty(entries, residual.dtype)
    inverse = np.empty(count)
    step = np.empty(count, residual.dtype)
    for a in range(count):
        j = atoms[a]
        pivot, value = 1 + ridge, correlate(band, residual, j) * error[j]
        for b in range(lowest[a], a):
            entry = overlap(band, weight, j, atoms[b]) * (error[j] * error[atoms[b]])
            for c in range(max(lowest[a], lowest[b]), b):
                entry -= factor[offset[a] + c] * factor[offset[b] + c].conjugate()
            entry *= inverse[b]
            factor[offset[a] + b] = entry
            pivot -= power(entry)
            value -= entry * step[b]
        inverse[a] = 1 / np.sqrt(max(pivot, ridge))
        step[a] = value * inverse[a]
    for a in range(count - 1, -1, -1):
        step[a] *= inverse[a]
        for b in range(lowest[a], a):
            step[b] -= factor[offset[a] + b].conjugate() * step[a]
        amplitude[atoms[a]] += step[a]
        subtract(band, residual, weight, atoms[a], step[a] * error[atoms[a]])


@leaf
def refit(state: State, first: int, stop: int, band: Band, ridge: float, nonnegative: bool) -> None:
    """Refit each measurement, dropping atoms that turn negative where they may not."""
    for row in range(first, stop):
        amplitude = state.amplitude[row]
        dropped = True
        while dropped:
            refit_row(state, row, band, ridge)
            dropped = False
            for j in range(len(amplitude)):
                if nonnegative and amplitude[j].real < 0:
                    value = -amplitude[j] * state.error[row, j]
                    subtract(band, state.residual[row], state.weight[row], j, value)
                    amplitude[j], dropped = 0, True
