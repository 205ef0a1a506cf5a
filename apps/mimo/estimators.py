"""Estimators of one channel: the default, and the paper's pursuit on a grid."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sparsense.operators import Dense, Fourier, Kronecker, Operator, Selection, hstack
from sparsense.operators.checks import Array
from sparsense.recovery import Hierarchical, recover
from sparsense.recovery.offgrid.fitting import Solution
from sparsense.recovery.offgrid.pursuit import pursue, significant

from .dictionaries import Delays, Paths
from .pattern import OVERSAMPLING, Pattern, powers

# A path stays while it explains this many noise variances.
KEEP = 3.0
# The cost of a fit grows with the cube of the number of atoms.
MAX_ATOMS = 256
# Choosing paths from the data uses about half as many degrees of freedom again as fitting them.
SELECTION = 1.5
# Paths at one delay, for each antenna with pilots, up to which they predict the other antennas.
SPARSE = 1 / 6
SPECTRUM_ITERATIONS = 20


class Estimate(NamedTuple):
    channel: Array  # (antenna, subcarrier)
    noise: float  # variance
    parameters: Array  # (path, 1 + axes) as in `Pattern`; NaN for a direction that is not known
    gains: Array
    by_paths: bool  # False where only delays are shared


def _by_delays(
    pattern: Pattern, values: Array, window: Array, filler: Array
) -> tuple[Estimate, float, float]:
    """Shared delays, and a Wiener estimate at each antenna. Also returns the misfit and its dof."""
    dictionary = Delays(pattern, np.where(pattern.mask, values, filler), window)
    keep = significant(dictionary.snapshots, np.exp(-KEEP))
    found = pursue(
        dictionary, keep, min(MAX_ATOMS, max(1, int(0.7 * dictionary.rows))), dictionary.noise_ceiling()
    )
    atoms, gains = (
        dictionary.atoms(found.parameters),
        np.zeros((len(found.ridge), len(pattern.observed)), complex),
    )
    misfit, dof = 0.0, len(found.ridge) / 2
    for antennas, tones in pattern.rectangles:
        gram, seen = atoms[tones].conj().T @ atoms[tones], values[np.ix_(antennas, tones)].T
        inverse = np.linalg.inv(gram + np.diag(found.ridge + 1e-12 * len(tones)))
        gains[:, pattern.antennas[antennas]] = fitted = inverse @ (atoms[tones].conj().T @ seen)
        misfit += float(np.sum(np.abs(seen - atoms[tones] @ fitted) ** 2))
        dof += len(antennas) * float(np.sum(inverse * gram.T).real)
    parameters = np.c_[found.parameters, np.full((len(gains), len(pattern.array_shape)), np.nan)]
    sizes = (
        gains[:, 0] if gains.shape[1] == 1 else np.linalg.norm(gains, axis=1) / np.sqrt(len(pattern.antennas))
    )
    noise = misfit / max(pattern.mask.sum() - dof, 0.5)
    if len(pattern.antennas) < gains.shape[1] and len(gains):
        gains = _across_the_array(pattern, gains, (noise + 1e-10) * found.inverse.diagonal().real)
    channel = (powers(-found.parameters[:, 0], pattern.offsets) @ gains).T
    return Estimate(channel, noise, parameters, sizes, False), misfit, dof


def _across_the_array(pattern: Pattern, gains: Array, noise: Array) -> Array:
    """Fill in `gains` (delay, antenna) at antennas without pilots, from a smooth spectrum over the beams.

    Each delay's spectrum is learned as in sparse Bayesian learning. A flat one predicts zero.
    """
    beams = tuple(OVERSAMPLING * size for size in pattern.array_shape)
    grid = np.indices(beams).reshape(len(beams), -1).T / beams
    steering = np.exp(2j * np.pi * pattern.places @ grid.T)
    seen, given = steering[pattern.antennas], gains[:, pattern.antennas, None]
    prior = np.mean(np.abs(given) ** 2, axis=1) / len(grid) * np.ones(len(grid)) + 1e-300

    def smooth(values: Array) -> Array:
        return ndimage.gaussian_filter(
            values.reshape(-1, *beams), [0] + [1] * len(beams), mode="wrap"
        ).reshape(values.shape)

    for _ in range(SPECTRUM_ITERATIONS):
        covariance = (seen * prior[:, None]) @ seen.conj().T + noise[:, None, None] * np.eye(len(seen))
        solved = np.linalg.inv(covariance) @ seen
        gradient = np.sum(solved.conj() * given, axis=1)
        mean, precision = prior * gradient, np.sum(seen.conj() * solved, axis=1).real
        prior = smooth(
            prior * smooth(prior * np.abs(gradient) ** 2) / np.maximum(smooth(prior * precision), 1e-300)
        )
    filled = mean @ steering.T
    filled[:, pattern.antennas] = given[..., 0]
    return filled


def _paths_suffice(dictionary: Paths, found: Solution, cells: int) -> bool:
    """Whether the paths leave no delay unexplained, and cost less than free gains at their `cells` would."""
    delays = Delays(dictionary.pattern, dictionary.residual(found), dictionary.window)
    left = delays.power(delays.data).max() / np.mean(dictionary.pattern.mask) / found.noise(dictionary)
    return bool(
        left < 1.5 * delays.least()
        and SELECTION * found.degrees_of_freedom(dictionary) < cells * delays.snapshots
    )


def estimate_off_grid(pattern: Pattern, values: Array, earliest: float | None) -> Estimate:
    """Paths with a delay and a direction; or shared delays, where those have the lower estimated risk."""
    window = pattern.delay_window(values, earliest)
    if len(pattern.antennas) == 1:
        return _by_delays(pattern, values, window, values)[0]
    dictionary = Paths(pattern, values, window)
    found = pursue(dictionary, KEEP, min(MAX_ATOMS, max(1, dictionary.rows // 4)))
    noise = found.noise(dictionary)
    paths = Estimate(dictionary.channel(found, noise), noise, found.parameters, found.amplitudes[:, 0], True)
    # Many paths at one delay fit the antennas that have pilots in ways that do not carry over to the others.
    cells = np.unique(np.rint(found.parameters[:, 0] / (2 * dictionary.cell[0])), return_counts=True)[1]
    overfitted = len(pattern.antennas) < len(pattern.observed) and cells.max(initial=0) > max(
        1, SPARSE * len(pattern.antennas)
    )
    if not overfitted and _paths_suffice(dictionary, found, len(cells)):
        return paths
    shared, misfit, dof = _by_delays(
        pattern, values, window, paths.channel[np.ix_(pattern.antennas, pattern.tones)]
    )
    noise = min(noise, shared.noise)
    # Mallows' estimates of the squared error at the pilots.
    by_paths = found.misfit + noise * (2 * SELECTION * found.degrees_of_freedom(dictionary) - dictionary.rows)
    by_delays = misfit + noise * (2 * dof - dictionary.rows)
    return paths if by_paths <= by_delays and not overfitted else shared


def estimate_on_grid(
    pattern: Pattern,
    values: Array,
    earliest: float | None,
    method: str,
    oversampling: int,
    sparsity: tuple[int | None, ...],
    signatures: Array | None = None,
    taps: int | None = None,
) -> list[Estimate]:
    """Equation 3 of Roth et al., with levels (user, direction, delay). Returns an estimate for each user.

    `signatures` (subcarrier, user) are the users' pilots, and `taps` the length of their channels.
    """
    size, shape = pattern.observed.shape[1], pattern.array_shape
    step = 2 * np.pi / (size * oversampling)
    if taps is None:
        window = pattern.delay_window(values, earliest) * pattern.delay_step
        first, count = round(window[0] / step), max(1, round(len(window) * pattern.delay_step / step))
    else:
        first, count = round((earliest or 0) / step), taps * oversampling
    delays = Fourier(size, pattern.tones, oversampling=oversampling, columns=min(count, size * oversampling))
    beams: Operator = Kronecker(*(Fourier(n, oversampling=oversampling, sign=1) for n in shape))
    if len(pattern.antennas) < beams.shape[0]:
        beams = Dense(beams.toarray()[pattern.antennas])
    if signatures is None:
        A: Operator = Kronecker(beams, delays)
    else:
        A = hstack(
            [Kronecker(beams, pilot[:, None] * delays.toarray()) for pilot in signatures[pattern.tones].T]
        )
    if not pattern.mask.all():
        A = Selection(A.shape[0], pattern.mask) @ A
    users = 1 if signatures is None else signatures.shape[1]
    model = Hierarchical((users, beams.shape[1], delays.shape[1]), sparsity)
    found = recover(A, (values * np.exp(1j * first * step * pattern.tones))[pattern.mask], model, method)
    estimates = []
    for x in found.x.reshape(users, *(n * oversampling for n in shape), -1):
        *beam, delay = np.nonzero(x)
        parameters = np.column_stack(
            [(delay + first) * step, *(2 * np.pi * b / n for b, n in zip(beam, x.shape, strict=False))]
        )
        gains = (
            x[x != 0] * np.exp(1j * pattern.offsets[0] * parameters[:, 0]) / np.sqrt(pattern.observed.size)
        )
        channel = pattern.synthesise(parameters, gains)
        estimates.append(Estimate(channel, found.info["noise"] ** 2, parameters, gains, True))
    return estimates
