"""The inner loops of the wideband fits.

`waves` (frequency, atom, 1 + parameter, row) holds each atom, and then its derivatives.
"""

import math

import numpy as np

from sparsense.operators.checks import Array

from ..runtime import inline, leaf


@inline
def _inner(first: Array, second: Array) -> np.complex64:
    total = np.complex64(0)
    for row in range(len(first)):
        total += first[row].conjugate() * second[row]
    return total


@leaf
def _whiten(
    wavenumbers: Array, paths: Array, matrix: Array, phasors: Array, parts: Array, waves: Array
) -> None:
    count, terms, sensors = paths.shape
    phasor, turn, real, imag = phasors[0], phasors[1], parts[0], parts[1]
    for atom in range(count):
        step = np.nan
        for f in range(len(wavenumbers)):
            wavenumber = wavenumbers[f]
            needed = wavenumber - (wavenumbers[f - 1] if f else 0.0)
            if not abs(needed - step) < 1e-9 * wavenumber:  # even steps need no new exponentials
                step = needed
                for m in range(sensors):
                    turn[m] = complex(math.cos(step * paths[atom, 0, m]), math.sin(step * paths[atom, 0, m]))
            for m in range(sensors):
                phasor[m] = phasor[m] * turn[m] if f else turn[m]
            for term in range(terms):
                for m in range(sensors):
                    value = phasor[m] * complex(0, wavenumber * paths[atom, term, m]) if term else phasor[m]
                    real[m] = value.real
                    imag[m] = value.imag
                for row in range(matrix.shape[1]):
                    x = y = np.float32(0)
                    for m in range(sensors):
                        x += matrix[f, row, m] * real[m]
                        y += matrix[f, row, m] * imag[m]
                    waves[f, atom, term, row] = complex(x, y)


@leaf
def _normalise(waves: Array, energies: Array) -> None:
    for f in range(len(waves)):
        for atom in range(waves.shape[1]):
            own = waves[f, atom]
            energies[f, atom] = _inner(own[0], own[0]).real + 1e-20
            scale = np.float32(1) / math.sqrt(energies[f, atom])
            for term in range(len(own)):
                along = _inner(own[0], own[term]) if term else np.complex64(0)
                for row in range(own.shape[1]):
                    own[term, row] = (own[term, row] - along * own[0, row]) * scale


def whitened_waves(wavenumbers: Array, paths: Array, matrix: Array) -> tuple[Array, Array]:
    """`waves` of unit length for ``matrix @ exp(1j * wavenumber * path)``, and their energies before that.

    `paths` is (atom, 1 + parameter, sensor), and `matrix` is real. Derivatives are at right angles to atoms.
    """
    count, terms, sensors = paths.shape
    waves = np.empty((len(wavenumbers), count, terms, matrix.shape[1]), np.complex64)
    energies = np.empty((len(wavenumbers), count), np.float32)
    _whiten(
        wavenumbers, paths, matrix, np.empty((2, sensors), complex), np.empty((2, sensors), np.float32), waves
    )
    _normalise(waves, energies)
    return waves, energies


@inline
def _raise(base: Array, exponent: int, out: Array) -> None:
    """Multiply `out` by whole powers of `base`, which is used up."""
    while exponent:
        if exponent & 1:
            for t in range(len(out)):
                out[t] *= base[t]
        exponent >>= 1
        for t in range(len(out) if exponent else 0):
            base[t] *= base[t]


@leaf
def _expect(
    cells: Array,
    heard: Array,
    rows: Array,
    waves: Array,
    ratios: Array,
    weights: Array,
    activity: Array,
    scratch: tuple[Array, ...],
    found: tuple[Array, ...],
) -> None:
    frequencies, count, terms, width = waves.shape
    size = cells.shape[3]
    real, imag, ratio, gain, base, share, pull = scratch
    likelihood, scores, counts, information = found
    for f in range(frequencies):
        for t in range(size):
            likelihood[f, t] = 1 - activity[f]
        largest = 10.0 ** (250 / rows[f])
        for k in range(count):
            for term in range(terms):
                for t in range(size):
                    real[k, term, t] = imag[k, term, t] = 0
                for row in range(width):
                    x, y = waves[f, k, term, row].real, waves[f, k, term, row].imag
                    for t in range(size):
                        real[k, term, t] += x * cells[f, 0, row, t] + y * cells[f, 1, row, t]
                        imag[k, term, t] += x * cells[f, 1, row, t] - y * cells[f, 0, row, t]
            for level in range(len(ratios)):
                gamma = ratios[level] / (1 + ratios[level])
                for t in range(size):
                    match = min(real[k, 0, t] * real[k, 0, t] + imag[k, 0, t] * imag[k, 0, t], 1.0)
                    base[t] = min(1 / (1 - gamma * match), largest)
                    gain[k, level, t] = gamma * base[t]
                    ratio[k, level, t] = activity[f] * weights[k, level] * (1 - gamma)
                _raise(base, rows[f], ratio[k, level])
                for t in range(size):
                    likelihood[f, t] += ratio[k, level, t]
        for t in range(size):
            share[t] = heard[f, t] / likelihood[f, t]
            likelihood[f, t] = likelihood[f, t] if heard[f, t] else 1.0
        for k in range(count):
            for t in range(size):
                pull[t] = 0
            for level in range(len(ratios)):
                total = 0.0
                for t in range(size):
                    total += ratio[k, level, t] * share[t]
                    pull[t] += ratio[k, level, t] * share[t] * gain[k, level, t] * 2 * rows[f]
                counts[f, k, level] = total
            strength = 0.0
            for t in range(size):
                strength += pull[t] * (real[k, 0, t] * real[k, 0, t] + imag[k, 0, t] * imag[k, 0, t])
            for p in range(1, terms):
                for t in range(size):
                    scores[k, p - 1, f, t] = pull[t] * (
                        real[k, 0, t] * real[k, p, t] + imag[k, 0, t] * imag[k, p, t]
                    )
                for q in range(1, terms):
                    information[k, p - 1, k, q - 1] += strength * _inner(waves[f, k, p], waves[f, k, q]).real


def mixture_step(
    cells: Array, heard: Array, rows: Array, waves: Array, ratios: Array, weights: Array, activity: Array
) -> tuple[Array, Array, Array, Array]:
    """The expectation step, on the real and imaginary parts of `cells` (frequency, 2, row, cell).

    Returns each cell's likelihood over that of noise, the gradients of its logarithm (atom, parameter,
    frequency, cell), the posterior counts (frequency, atom, ratio), and the complete-data information.
    """
    (frequencies, count, terms, _), size = waves.shape, cells.shape[3]
    likelihood = np.empty((frequencies, size))
    scores = np.empty((count, terms - 1, frequencies, size), np.float32)
    counts = np.empty((frequencies, count, len(ratios)))
    found = likelihood, scores, counts, np.zeros((count, terms - 1, count, terms - 1))
    parts, levels = np.empty((2, count, terms, size), np.float32), np.empty((2, count, len(ratios), size))
    _expect(
        cells, heard, rows, waves, ratios, weights, activity, (*parts, *levels, *np.empty((3, size))), found
    )
    return found


@leaf
def _products(waves: Array, units: Array, data: Array, image: Array, products: Array) -> None:
    frequencies, count, terms, width = waves.shape
    for f in range(frequencies):
        for k in range(count):
            for row in range(width):
                total = np.complex64(0)
                for column in range(width):
                    total += data[f, row, column] * waves[f, k, 0, column]
                image[row] = total
            for term in range(terms):
                products[f, k, term] = (
                    (2 if term else 1) * units[f, k] * _inner(waves[f, k, term], image).real
                )


def covariance_products(waves: Array, units: Array, data: Array) -> Array:
    """Inner products (frequency, atom, term) of `data` with each atom's covariance and its derivatives."""
    products = np.empty(waves.shape[:3])
    _products(waves, units, data, np.empty(waves.shape[3], np.complex64), products)
    return products


@leaf
def _gram(waves: Array, units: Array, rows: Array, inner: Array, gram: Array) -> None:
    frequencies, count, terms, _ = waves.shape
    for f in range(frequencies):
        for k in range(count):
            for j in range(k + 1):
                for p in range(terms):
                    for q in range(terms):
                        inner[p, q] = _inner(waves[f, k, p], waves[f, j, q])
                for p in range(terms):
                    for q in range(terms):
                        value = (
                            inner[p, q] * inner[0, 0].conjugate() + inner[p, 0] * inner[0, q].conjugate()
                        ).real
                        value = value * (1 if p else 0.5) * (2 if q else 1) - (0 if p or q else 1 / rows[f])
                        gram[f, k, p, j, q] = gram[f, j, q, k, p] = value * units[f, k] * units[f, j]


def covariance_gram(waves: Array, units: Array, rows: Array) -> Array:
    """Inner products (frequency, atom, term, atom, term) of those covariances, without their traces."""
    frequencies, count, terms, _ = waves.shape
    gram = np.empty((frequencies, count, terms, count, terms))
    _gram(waves, units, rows, np.empty((terms, terms), np.complex64), gram)
    return gram
