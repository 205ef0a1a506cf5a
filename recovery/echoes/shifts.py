"""Spikes between the samples, and thin beds that the noise lets one resolve.

The search on the grid allows for a coarse model error, and keeps spikes a fifth of a period apart. Here each
spike moves to its best time. Then a few neighbours are replaced by the best one or two at any distance, if
that leaves nothing but noise and explains more than its price.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sparsense.operators import Convolution
from sparsense.operators.checks import Array

from ..loops import argmin, copy_into
from ..runtime import in_threads, inline, inner, leaf, spans

# Wavelets are tabulated at so many shifts in a sample.
PHASES = 32
SWEEPS = 4
# A spike that shrinks to this share when the others have moved was only a patch for their times.
PATCH = 0.3
# What a spike must explain, in noise variances; and how many of those a sample may keep in a resolved bed.
PRICE, QUIET = 14.0, 2.5
# One or two are tried in place of up to so many spikes, where they leave at most the second share of their
# energy.
REPLACED, EXPLAINED = 9, 0.25
# Spikes with less energy than so many noise variances cannot be told from a pair.
CLEAR = 300.0


class Table(NamedTuple):
    """Each of an operator's wavelets (wavelet, shift, tap) at shifts from -1/2 to 1/2, and their slopes."""

    shapes: Array
    slopes: Array
    which: Array  # the wavelet of each sample
    origin: int


class Scratch(NamedTuple):
    """For one trace at a time. Arrays that are passed in cost far less compilation than new ones."""

    residual: Array  # these five are as long as a padded trace
    weight: Array
    target: Array
    trial: Array
    atom: Array
    phases: Array  # of each sample
    spikes: Array
    seen: Array  # these two have an entry for each phase of each sample
    overlap: Array


def tabulate(A: Convolution) -> Table:
    band = A.band()
    taps = band.shapes.shape[1]
    size = fft.next_fast_len(2 * taps, real=True)
    turns = -2j * np.pi * fft.rfftfreq(size)
    spectra, delays = fft.rfft(band.shapes, size), np.exp(np.outer(np.linspace(-0.5, 0.5, PHASES + 1), turns))

    def filtered(responses: Array) -> Array:
        table = np.empty((len(spectra), PHASES + 1, taps))
        for phase, response in enumerate(responses):
            table[:, phase] = fft.irfft(spectra * response, size)[:, :taps]
        return table

    shapes, slopes = in_threads(filtered, (delays, delays * turns))
    return Table(shapes, slopes, band.which.astype(np.int64), A.origin)


@inline
def _add(table: Table, residual: Array, sample: int, phase: int, amplitude: float, start: int) -> None:
    """Rows are padded by the wavelet's origin, so that an atom begins at its own sample, less the `start`."""
    shapes, which, at = table.shapes, np.uint64(table.which[sample]), np.uint64(phase)
    first = np.uint64(sample - start)
    for i in range(np.uint64(shapes.shape[2])):
        residual[first + i] += amplitude * shapes[which, at, i]


@inline
def _energy(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i] ** 2
    return total


@inner
def _move(table: Table, residual: Array, weight: Array, x: Array, phases: Array, noise: Array) -> None:
    """A Gauss-Newton step for each spike in turn, whose shift may lie anywhere in its sample."""
    shapes, slopes = table.shapes, table.slopes
    for j in range(len(x)):
        if x[j] == 0:
            continue
        which, at, first = np.uint64(table.which[j]), np.uint64(phases[j]), np.uint64(j)
        own = steep = along = across = 0.0
        for i in range(np.uint64(shapes.shape[2])):
            shape, slope = shapes[which, at, i] * weight[first + i], slopes[which, at, i] * weight[first + i]
            own += shape * shape
            steep += slope * slope
            along += shape * residual[first + i]
            across += slope * residual[first + i]
        amplitude, prior = x[j] + along / (own + 1e-300), 12 * noise[j] ** 2
        if amplitude / x[j] < PATCH:
            _add(table, residual, j, phases[j], x[j], 0)
            x[j] = 0
            continue
        shift = phases[j] / PHASES - 0.5
        shift += (amplitude * across - prior * shift) / (amplitude**2 * steep + prior + 1e-300)
        _add(table, residual, j, phases[j], x[j], 0)
        x[j], phases[j] = amplitude, int(min(max(shift + 0.5, 0.0), 1.0) * PHASES + 0.5)
        _add(table, residual, j, phases[j], -amplitude, 0)


@inner
def _correlate(shapes: Array, signal: Array, step: int, out: Array) -> None:
    """The products of `signal` with one wavelet's `shapes`, placed at every `step`-th phase."""
    for k in range(len(out)):
        sample, phase = np.uint64(k * step // PHASES), np.uint64(k * step % PHASES)
        total = 0.0
        for i in range(np.uint64(shapes.shape[1])):
            total += shapes[phase, i] * signal[sample + i]
        out[k] = total


@inner
def _best_few(
    shapes: Array, target: Array, step: int, price: float, scratch: Scratch
) -> tuple[int, int, float, float]:
    """The one or two spikes with a wavelet's `shapes` that explain most of `target` for their `price`.

    Returns their places in phases from its start, at multiples of `step`, and their amplitudes. The places
    of a single spike are equal, and its second amplitude is 0.
    """
    taps = shapes.shape[1]
    count = (len(target) - taps + 1) * PHASES // step
    seen, overlap, atom = scratch.seen[:count], scratch.overlap[:count], scratch.atom
    for i in range(len(target)):
        atom[i] = shapes[0, i] if i < taps else 0.0
    _correlate(shapes, target, step, seen)
    _correlate(shapes, atom, step, overlap)  # of two atoms, by their distance
    own, first, apart = overlap[0], 0, 0
    for k in range(count):
        first = k if abs(seen[k]) > abs(seen[first]) else first
    best = seen[first] ** 2 / own + price
    for lag in range(-(-3 * PHASES // (2 * step)), count):
        determinant = own**2 - overlap[lag] ** 2
        if determinant <= 0.02 * own**2:
            continue
        later, square, cross = seen[lag:], own / determinant, 2 * overlap[lag] / determinant
        for k in range(len(later)):
            gain = square * (seen[k] ** 2 + later[k] ** 2) - cross * seen[k] * later[k]
            if gain > best:
                best, first, apart = gain, k, lag
    if apart == 0:
        return first * step, first * step, seen[first] / own, 0.0
    one, other, shared = seen[first], seen[first + apart], overlap[apart]
    determinant = own**2 - shared**2
    early, late = (own * one - shared * other) / determinant, (own * other - shared * one) / determinant
    return first * step, (first + apart) * step, early, late


@inner
def _resolve(
    table: Table, scratch: Scratch, x: Array, members: Array, noise: float, period: float, error: float
) -> None:
    """Try one or two spikes in place of a cluster's `members`.

    `error` is the wavelet's, as a share of an echo.
    """
    phases, taps, reach = scratch.phases, table.shapes.shape[2], int(period / 2) + 1
    first, last = max(members[0] - reach, 0), min(members[-1] + reach, len(x) - 1)
    live, variance, power = scratch.weight[first + table.origin : last + table.origin + 1], noise**2, 0.0
    for j in members:
        power += x[j] ** 2
    if live[argmin(live)] == 0 or power * _energy(table.shapes[0, 0]) < CLEAR * variance:
        return
    left = scratch.residual[first : last + taps]
    target, trial = scratch.target[: len(left)], scratch.trial[: len(left)]
    low, high = max(table.origin - reach, 0), min(table.origin + reach + 1, taps) + last - first
    copy_into(target, left)
    for j in members:
        _add(table, target, j, phases[j], x[j], first)
    energy, before = _energy(target[low:high]), _energy(left[low:high])
    price, excess = PRICE * variance + error**2 * energy, before - (high - low) * variance
    if excess > EXPLAINED * energy or (len(members) == 1 and excess < price):
        return
    # Among dense reflectors, no few spikes leave only noise.
    if _energy(left) - before > QUIET * (len(left) - (high - low)) * variance + excess / 4:
        return
    # Coarse searches rule most out.
    limit = min(QUIET * (high - low) * variance + price, before + price * (len(members) - 1))
    shapes, coarse = table.shapes[table.which[(first + last) // 2]], PHASES if period >= 8 else PHASES // 2
    for stride in (coarse, coarse // 4, coarse // 16):
        rounding = energy * (np.pi * stride / PHASES / period) ** 2  # what the stride may leave
        one, other, early, late = _best_few(shapes, target, stride, price, scratch)
        found = ((other, late), (one, early))
        copy_into(trial, target)
        for place, amplitude in found:
            _add(table, trial, first + place // PHASES, place % PHASES, -amplitude, first)
        after = _energy(trial[low:high])
        gain = before - after + price * (len(members) - 1 - (other != one)) - variance
        if after > limit + rounding / 2 or gain < -rounding - (price if stride == coarse else 0.0):
            return
        if rounding < price / 2:
            break
    if gain > 0:
        copy_into(left, trial)
        for j in members:
            x[j] = 0
        for place, amplitude in found:
            x[first + place // PHASES], phases[first + place // PHASES] = amplitude, place % PHASES


@leaf
def _refine(
    table: Table,
    scratch: Scratch,
    data: Array,
    live: Array,
    noise: Array,
    x: Array,
    shift: Array,
    period: float,
    error: float,
) -> None:
    residual, weight, phases, spikes = scratch.residual, scratch.weight, scratch.phases, scratch.spikes
    for row in range(len(data)):
        for i in range(len(residual)):
            residual[i] = 0
        for j in range(len(phases)):
            residual[table.origin + j], weight[table.origin + j] = data[row, j], live[row, j]
            phases[j] = PHASES // 2
        for j in range(len(phases)):
            if x[row, j] != 0:
                _add(table, residual, j, phases[j], -x[row, j], 0)
        for sweep in range(SWEEPS):
            count = start = 0
            for j in range(len(phases) if sweep == SWEEPS // 2 else 0):
                spikes[count] = j
                count += x[row, j] != 0
            for end in range(1, count + 1):
                if end == count or spikes[end] - spikes[end - 1] > period + 1:
                    if end - start <= REPLACED:
                        members = spikes[start:end]
                        _resolve(table, scratch, x[row], members, noise[row, members[0]], period, error)
                    start = end
            _move(table, residual, weight, x[row], phases, noise[row])
        for j in range(len(phases)):
            shift[row, j] = phases[j] / PHASES - 0.5 if x[row, j] != 0 else 0.0


def refine_spikes(
    table: Table, data: Array, live: Array, noise: Array, spikes: Array, period: float, error: float
) -> tuple[Array, Array]:
    """The real `spikes` (trace, time) refined, and their shifts in samples.

    `noise` is the deviation at each sample, and `error` that of the wavelet as a share of its norm.
    """
    x = np.array(spikes, np.float64, order="C")
    shift = np.zeros(x.shape, np.float32)

    def solve(rows: slice) -> None:
        given = np.array(data[rows], np.float64, order="C"), np.array(live[rows], order="C")
        level = np.nan_to_num(np.array(noise[rows], np.float64, order="C"))
        samples = x.shape[1]
        padded, whole = np.zeros((5, samples + table.shapes.shape[2])), np.zeros((2, samples), np.int64)
        scratch = Scratch(*padded, *whole, *np.empty((2, samples * PHASES)))
        _refine(table, scratch, *given, level, x[rows], shift[rows], float(period), float(error))

    in_threads(solve, spans(len(x), 32))
    return x, shift


@leaf
def _echo(table: Table, trace: Array, sample: Array, phase: Array, amplitude: Array, out: Array) -> None:
    for k in range(len(trace)):
        _add(table, out[trace[k]], sample[k], phase[k], amplitude[k], 0)


def echo(table: Table, spikes: Array, shift: Array) -> Array:
    """The traces that real `spikes` (trace, time) give at their `shift`s."""
    where = np.divmod(np.flatnonzero(spikes != 0), spikes.shape[1])
    out = np.zeros((len(spikes), spikes.shape[1] + table.shapes.shape[2]))
    phases = np.rint((shift[where] + 0.5) * PHASES).astype(np.int64)
    _echo(table, where[0], where[1], phases, spikes[where].astype(np.float64), out)
    return out[:, table.origin : table.origin + spikes.shape[1]]
