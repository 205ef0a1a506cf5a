"""Faint sources beside a strong one that a ripple of the sensors' gains would make as well.

The fit takes the gains' errors as independent. On a real array, neighbours share cables, chips and
coupling, and part of the error is a slow ripple. Its sidebands are coherent with the source.
"""

import numpy as np

from sparsense.operators.checks import Array
from sparsense.operators.notices import assume
from sparsense.recovery.offgrid.evidence import MISMATCH
from sparsense.recovery.offgrid.fitting import solve
from sparsense.recovery.offgrid.pursuit import explained

from .phasors import Reading

# A slow ripple has at most so many periods across the array, so its sidebands lie within so many beams.
PERIODS = 4


def _faintest(reading: Reading, points: Array) -> int | None:
    """The source that explains least, if a ripple as large as the independent error could explain that."""
    signals, best = reading.signals, reading.best
    solution = solve(signals, points)
    energy = explained(solution)
    faint = int(np.argmin(energy))
    # In one snapshot, all of the residual may be that error.
    error = max(best.mismatch**2 * signals.energy, solution.misfit * (signals.looks == 1))
    amplitudes = solution.amplitudes[0]
    power = np.sum(np.abs(amplitudes) ** 2, axis=1)
    is_coherent = np.abs(amplitudes @ amplitudes[faint].conj()) ** 2 > power * power[faint] / 2
    is_near = np.linalg.norm(points - points[faint], axis=1) < 2 * PERIODS * signals.cell
    parent = energy[is_coherent & is_near].max(initial=0)
    return faint if energy[faint] < min(error, MISMATCH**2 / 2 * parent) else None


def without_sidebands(reading: Reading) -> Reading:
    sources, kept = reading.best.sources, np.arange(reading.best.size)
    while len(kept) > reading.best.rank and (faint := _faintest(reading, reading.points[kept])) is not None:
        kept = np.delete(kept, faint)
    if len(kept) == reading.best.size:
        return reading
    assume(
        f"{reading.best.size - len(kept)} faint lobe(s) beside a strong source come from the array's errors"
    )
    best = reading.model.fit(sources._replace(parameters=sources.parameters[kept], power=sources.power[kept]))
    return reading._replace(best=best, fits=[best, *(fit for fit in reading.fits if fit.size < best.size)])
