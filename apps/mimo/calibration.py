"""Each antenna's gain and phase error, from what paths at different delays agree on.

An error scales all paths at an antenna alike, whereas a weak path that was missed lies at one delay. So the
strong paths are split by delay into two halves, and only what both halves show is taken for an error.
"""

import numpy as np
from scipy import fft
from scipy.special import stdtrit

from sparsense.operators.base import squared
from sparsense.operators.checks import Array
from sparsense.recovery.offgrid.fitting import Solution, refine, solve

from .paths import Paths

# The chance that a perfect array is corrected.
FALSE_ERROR = 0.002
# A path under this share of the strongest at its delay may be an image of that, which the errors cast.
IMAGE = 0.1
# So many of the strongest paths are used.
STRONGEST = 40


def _halves(paths: Paths, found: Solution) -> tuple[Array, Array]:
    """The paths that are no images, and which of them form the first half."""
    power, delays = squared(paths.by_port(found.amplitudes)).sum(axis=0), found.parameters[:, 0]
    near = np.abs(delays[:, None] - delays) < paths.cell[0]
    chosen = np.flatnonzero(power > IMAGE * np.max(near * power, axis=1))
    chosen = chosen[np.argsort(-power[chosen])[:STRONGEST]]
    first, totals = np.zeros(len(chosen), bool), [0.0, 0.0]
    for place, index in enumerate(chosen):
        beside = np.flatnonzero(near[index, chosen[:place]])
        first[place] = first[beside[0]] if len(beside) else totals[1] <= totals[0]
        totals[int(first[place])] += power[index]
    return chosen, first


def gain_errors(paths: Paths, found: Solution) -> Array | None:
    """The factor (port, antenna) by which `paths.values` differ from plane waves; None if none is seen."""
    pattern = paths.pattern
    dof = paths.ports * (2 * len(pattern.antennas) - 2 - len(pattern.array_shape)) - 1
    if len(found.ridge) < 2 or dof < 2:
        return None
    chosen, first = _halves(paths, found)
    if first.all():
        return None
    main = solve(paths, found.parameters[chosen], found.ridge[chosen])
    main = refine(paths, main, int(len(chosen) < len(found.ridge)))
    across, along = paths.factors(main.parameters)
    halves = np.array([paths.at_pilots(across * half, along, main.amplitudes) for half in (first, ~first)])
    gram = np.einsum("ipsat,jpsat->paij", halves.conj(), halves)
    gram += 1e-9 * gram.real.max() * np.eye(2)
    seen = np.einsum("ipsat,psat->pai", halves.conj(), paths.values - halves.sum(axis=0))
    errors = np.zeros((2, paths.ports, pattern.observed.shape[2]), complex)
    errors[..., pattern.antennas] = np.moveaxis(np.linalg.solve(gram, seen[..., None])[..., 0], -1, 0)
    # A missed path fills few beams, and an error all. In beams, each weighs the same.
    axes = tuple(range(2, 2 + len(pattern.array_shape)))
    beams = fft.fftn(errors.reshape(2, paths.ports, *pattern.array_shape), axes=axes)
    level = np.median(squared(beams).reshape(2, -1), axis=1).reshape(2, *[1] * (beams.ndim - 1)) + 1e-30
    size = np.maximum(np.mean(squared(beams) / level, axis=0), 1)
    one, other = (beams / np.sqrt(size)).reshape(2, -1)
    agreement = np.vdot(one, other).real / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300)
    if agreement * np.sqrt(dof / max(1 - agreement**2, 1e-12)) < -stdtrit(dof, FALSE_ERROR):
        return None
    # Wiener weights in each beam: the halves share the errors, and differ by their noise.
    shared = agreement * np.sqrt(level.prod()) / np.log(2)
    own = np.maximum(level / np.log(2) - shared, 0.01 * shared)
    own = own * np.maximum(squared(beams[0] - beams[1]) / own.sum() / 2, 1)
    likely = np.sum(beams / own, axis=0) / (1 / shared + np.sum(1 / own, axis=0))
    likely = fft.ifftn(likely, axes=[axis - 1 for axis in axes]).reshape(paths.ports, -1)
    return 1 + likely[:, pattern.antennas]
