"""The spikes of a section: how weak one may be, and SSR along the traces to find them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy import ndimage

from sparsense.operators import Convolution
from sparsense.operators.checks import Array

from ..result import Result
from ..structural.similarity import within_shift
from ..structural.solve import ALPHA, ssr

# An event must stand this far above the clutter. Among reflectors too dense to resolve, it keeps
# about one spike for each half period.
ABOVE_CLUTTER = 1.25
# Within half a period of a strong echo, this share of it may be the error of placing that echo
# on a sample, or of the wavelet.
BESIDE_PEAK = 0.2


@dataclass(frozen=True)
class Geometry:
    """How events may run through a section."""

    line: Array  # the line of each trace; events stay within one
    reach: int  # the greatest dip, in samples per trace
    unit: float  # the resolution, in samples
    rival: float = ALPHA  # echoes more correlated than this are one


def least_amplitude(A: Convolution, data: Array, clutter: Array, period: float) -> Array:
    """The weakest spike worth placing, shape (trace, wavelet, time)."""
    norms = np.linalg.norm(A.wavelets, axis=1).astype(np.float32)[:, None]
    single = data.astype(np.complex64 if np.iscomplexobj(data) else np.float32)
    echo = np.abs(A.rmatmat(single.T).T).reshape(len(data), len(norms), -1) / norms
    peak = ndimage.maximum_filter1d(echo.max(axis=1), 2 * round(period / 2) + 1, axis=1)
    return np.maximum(ABOVE_CLUTTER * clutter, BESIDE_PEAK * peak)[:, None] / norms


def find_spikes(
    A: Convolution,
    data: Array,
    misfit: Array,
    least: Array,
    geometry: Geometry,
    method: str,
    progress: Callable[[float], None] | None,
) -> Result:
    """Run SSR on `data` (trace, time), with `least` as from `least_amplitude`."""
    count, samples = len(A.wavelets), data.shape[1]
    # A spike whose main lobe is muted would be fitted to its tails.
    lobes = np.abs(A.wavelets).argmax(axis=1) - A.origin
    seen = np.isfinite(misfit)[:, np.clip(np.arange(samples) + lobes[:, None], 0, samples - 1)]
    same_line = np.append(np.diff(geometry.line) == 0, False).astype(float)
    return ssr(
        A,
        data.T,
        method=method,
        noise=misfit.T,
        min_amplitude=np.where(seen, least, np.inf).reshape(len(data), -1).T,
        atom_similarity=scipy.sparse.block_diag([within_shift(samples, geometry.reach)] * count),
        measurement_similarity=scipy.sparse.dia_array((same_line, [-1]), shape=(len(data),) * 2),
        atom_position=np.tile(np.arange(samples) / geometry.unit, count),
        rival_alpha=geometry.rival,
        progress=progress,
    )
