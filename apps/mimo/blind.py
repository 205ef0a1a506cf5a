"""The default estimator: the blind Wiener filter, blended with paths and their rest."""

from dataclasses import replace

import numpy as np

from sparsense.operators.checks import Array
from sparsense.recovery.wiener.solve import Wiener

from .blend import Blend
from .candidates import Found, by_paths, by_wiener, gains_by_antenna, looks_plane, plane_waves, shared_delays
from .check import is_late, left_out_figures
from .estimate import Estimate, Repairs
from .linear import left_out_errors
from .paths import MAX_ATOMS
from .pattern import Pattern
from .screening import Screened

# Standard deviations by which the Wiener filter's noise estimate may be too low.
CEILING = 4.0
# Paths at one delay, for each antenna with pilots, up to which they predict the other antennas.
SPARSE = 1 / 6


def _listed(pattern: Pattern, found: Found) -> tuple[Array, Array]:
    """The parameters and gains of an `Estimate`."""
    own, solution = found.paths.pattern, found.solution
    parameters = np.full((len(solution.ridge), 2 + len(pattern.array_shape)), np.nan)
    columns = [0] + [1] * own.moving + [2 + axis for axis in range(len(own.array_shape))]
    parameters[:, columns] = solution.parameters
    if own.array_shape:
        return parameters, found.paths.by_port(solution.amplitudes)
    gains = gains_by_antenna(pattern, found)
    if gains.shape[1] == 1:
        return parameters, gains[:, 0]
    return parameters, np.linalg.norm(gains, axis=1) / np.sqrt(len(pattern.antennas))


def _add_paths(blend: Blend, fit: Wiener, earliest: float | None) -> tuple[Found, int]:
    """Add plane waves, and shared delays unless those suffice.

    Returns the paths to report, and which candidate predicts the antennas that have no pilots.
    """
    pattern, values, wiener = blend.pattern, blend.values, blend.wiener
    most, antennas = min(MAX_ATOMS, round(wiener.dof) + 1), len(pattern.antennas)
    if antennas > 1:
        waves = plane_waves(pattern, values, earliest, most)
        risks = blend.add(by_paths(pattern, waves, wiener, fit))
        cells = np.unique_counts(np.rint(waves.solution.parameters[:, 0] / (2 * waves.paths.cell[0]))).counts
        # Many paths at one delay fit the antennas that have pilots in ways that do not carry over to others.
        overfitted = not pattern.has_pilots(2).all() and cells.max(initial=0) > max(1, SPARSE * antennas)
        cheaper = blend.candidates[1].dof < len(cells) * len(values) * antennas
        if risks[1] <= risks[0] and cheaper and not overfitted:
            return waves, 1
    ceiling = wiener.noise * (1 + CEILING / np.sqrt(max(blend.count - wiener.dof, 1)))
    shared = shared_delays(pattern, values, earliest, ceiling, most)
    risks = blend.add(by_paths(pattern, shared, wiener, fit))
    if antennas > 1 and (risks[1] <= risks[2] or looks_plane(pattern, shared)):
        return waves, -1 if overfitted else 1
    return shared, -1


def estimate_blindly(pattern: Pattern, grid: Array, screened: Screened, earliest: float | None) -> Estimate:
    """For the values on the whole `grid`, which have been `screened`."""
    pattern = replace(pattern, observed=pattern.observed & ~screened.aside)
    blend = Blend(
        pattern, grid / screened.turns if screened.steps else grid, by_wiener(pattern, screened.fit)
    )
    found, index = _add_paths(blend, screened.fit, earliest)
    best, errors = blend.result()
    absent, filler = ~pattern.has_pilots(2), blend.candidates[index]
    best.channel[:, :, absent] = filler.channel[:, :, absent]
    best.variance[:, :, absent] = filler.variance[:, :, absent]

    antenna_gains = np.full((len(grid), len(absent)), np.nan, complex)
    if found.antenna_gains is not None:
        antenna_gains[:, ~absent] = found.antenna_gains
    repairs = Repairs(
        screened.aside,
        tuple(sorted(screened.steps.items())),
        antenna_gains,
        left_out_figures(blend.values, errors, left_out_errors(pattern, blend.values)),
        earliest is None and is_late(pattern, screened.fit),
        screened.unsure,
    )
    return Estimate(
        best.channel * screened.turns if screened.steps else best.channel,
        float(best.noise),
        *_listed(pattern, found),
        bool(found.paths.pattern.array_shape),
        best.variance,
        repairs,
    )
