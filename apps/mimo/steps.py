"""Phase steps between sub-bands, as 802.11ac cards leave them."""

import numpy as np

from sparsense.operators.checks import Array
from sparsense.recovery.wiener.likelihood import rectangles
from sparsense.recovery.wiener.solve import Wiener

# Pilots to either side of a cut that tell whether the band runs on across it.
REACH = 12
# In log likelihood, beside the choice of its place: what a phase step costs.
STEP = 8.0
# Smaller steps, in radians, are left to the filter.
SMALLEST = np.radians(8)
# The tones in a 20 MHz sub-band of 802.11. A step between two pilots lies at such a border, if one is there.
SUB_BAND = 64


def phase_turns(tones: Array, steps: dict[int, float]) -> Array:
    phases = np.zeros(len(tones))
    for tone, angle in steps.items():
        phases += angle * ((tones >= tone) * 1.0 - (tone <= 0))
    return np.exp(1j * phases)


def precision_at(tones: Array, fit: Wiener) -> Array:
    """The inverse covariance at `tones` (..., tone)."""
    lags = tones[..., :, None] - tones[..., None, :]
    return np.linalg.inv(fit.covariance(lags) + fit.noise * np.eye(tones.shape[-1]))


def commonest_rows(tones: Array, values: Array, mask: Array) -> tuple[Array, Array]:
    """The tones and values of the largest group of rows with the same pilots."""
    rows, columns = max(rectangles(mask), key=lambda block: len(block[0]) * len(block[1]))
    return tones[columns], values[np.ix_(rows, columns)]


def _couplings(tones: Array, values: Array, fit: Wiener) -> Array:
    """For the cut after each pilot, minus the term of the misfit that joins its two sides.

    Its angle is the likeliest phase step there.
    """
    size = min(3 * REACH, len(tones))
    starts = np.unique(np.minimum(np.arange(0, len(tones), REACH), len(tones) - size))
    index = starts[:, None] + np.arange(size)
    windows = values.T[index]
    terms = precision_at(tones[index], fit) * (windows.conj() @ windows.mT)
    across = np.cumsum(np.cumsum(terms, axis=1)[..., ::-1], axis=2)[..., ::-1].diagonal(1, 1, 2)
    cuts = np.arange(len(tones) - 1)
    nearest = np.abs(cuts[:, None] + 1 - (starts + size / 2)).argmin(axis=1)
    return -across[nearest, cuts - starts[nearest]]


def _border(before: int, after: int) -> int:
    border = after // SUB_BAND * SUB_BAND
    return int(border if border > before else (before + after + 1) // 2)


def next_steps(
    tones: Array, values: Array, fit: Wiener, steps: dict[int, float], outlier: float
) -> tuple[dict[int, float], bool]:
    """The `steps` corrected for what `values` still show, and one more if it explains more than an `outlier`.

    Also whether that changes the fit.
    """
    coupling = _couplings(tones, values, fit)
    gains, angles = 2 * (np.abs(coupling) - coupling.real), np.angle(coupling)
    # Rows that are alike count as one. By chance, the median gain is that of half a chi-square.
    scatter = max(1.0, float(np.median(gains)) / 0.23)
    corrected, changed = {}, False
    for tone, angle in steps.items():
        cut = int(np.searchsorted(tones, tone)) - 1
        if 0 <= cut < len(gains) and abs(total := np.angle(np.exp(1j * (angle + angles[cut])))) > SMALLEST:
            corrected[tone] = float(total)
            changed |= bool(gains[cut] > 0.5)
        else:
            changed = True
    inner = np.where(np.abs(angles) > SMALLEST, gains, 0)[
        2:-2
    ]  # a step beside an end cannot be told from junk
    if not changed and inner.max(initial=0) > max(scatter * (np.log(len(tones)) + STEP), outlier):
        cut = 2 + int(np.argmax(inner))
        return corrected | {_border(*tones[cut : cut + 2]): float(angles[cut])}, True
    return corrected if changed else steps, changed
