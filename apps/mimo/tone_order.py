"""Whether tones without numbers were saved in the order of an FFT."""

import numpy as np

from sparsense.operators.checks import Array
from sparsense.recovery.wiener.solve import Wiener

from .screening import FEWEST, Screened
from .steps import REACH, STEP, SUB_BAND, commonest_rows, precision_at


def _continuity(tones: Array, values: Array, cut: int, fit: Wiener) -> tuple[float, float]:
    """How much likelier the pilots around `cut` are as one band than as two; and with a phase step there."""
    start, likelihoods = max(cut - REACH, 0), []
    for part in (slice(start, cut), slice(cut, cut + REACH), slice(start, cut + REACH)):
        precision = precision_at(tones[part], fit)
        terms = precision * (values[:, part].conj().T @ values[:, part])
        likelihoods.append(len(values) * np.linalg.slogdet(precision)[1] - terms.sum().real)
    coupling = -terms[: cut - start, cut - start :].sum()
    joined = likelihoods[2] - likelihoods[1] - likelihoods[0]
    return joined, joined + 2 * (abs(coupling) - coupling.real)


def in_fft_order(tones: Array, values: Array, mask: Array, screened: Screened) -> bool:
    """Whether the band runs on from its last tone to its first, and has its edges in the middle."""
    size, (tones, values) = len(tones), commonest_rows(tones, values, mask & ~screened.aside)
    lower = int(np.sum(tones < size % 2))
    if min(lower, len(tones) - lower) < FEWEST / 2:
        return False
    middle, stepped = _continuity(tones, values, lower, screened.fit)
    wider = tones[lower] - tones[lower - 1] - (tones[0] + size - tones[-1])
    guarded = wider > max(np.median(np.diff(tones)), size / SUB_BAND)  # there are guard tones in the middle
    if not guarded and middle > -STEP:
        return False
    shifted = np.r_[tones[lower:] - size, tones[:lower]]
    ends = _continuity(shifted, np.roll(values, -lower, axis=1), len(tones) - lower, screened.fit)[0]
    return bool(ends > (max(stepped - STEP, 0) if guarded else max(stepped, 0) + STEP))
