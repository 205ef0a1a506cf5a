"""A second look at a line scan without its laminations, whose echoes and repeats hide smaller flaws."""

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array

from .flaws import Flaw, find_flaws
from .imaging import Inside, Lamination, look_inside
from .skirts import FEW_TRACES
from .thickness import Wall

# A lamination is taken off as far along the scan as it has this share of its height.
TAPER = 0.2
# The middle half of its heights lie within this share; a Gaussian beam spreads them twice as far.
EVEN = 0.4


def _extent(inside: Inside, flaw: Flaw) -> slice:
    """The traces in a row that show the flaw's echo at its time."""
    sample, span = round(flaw.time), flaw.box[0]
    heights = inside.raw[:, sample]
    shown = heights > max(TAPER * np.median(heights[span]), 2 * inside.noise[sample])
    shown[span] = True
    runs = ndimage.label(shown)[0]
    return ndimage.find_objects(runs)[runs[flaw.trace] - 1][0]


def _is_flat(heights: Array, traces: int) -> bool:
    """Whether an echo keeps its height and then ends, where a small reflector's swells and fades."""
    low, usual, high = np.quantile(heights, [0.25, 0.5, 0.75])
    return bool(FEW_TRACES <= len(heights) < traces and high - low < EVEN * usual)


def search(wall: Wall, pulse: Array, least_height: float | None) -> tuple[Inside, list[Flaw]]:
    """The image and its flaws, strongest first."""
    inside = look_inside(wall)
    flaws = find_flaws(wall, inside, pulse, least_height)
    if len(wall.scan.shape) > 1 or wall.scan.capture:
        return inside, flaws
    long = [(flaw, _extent(inside, flaw)) for flaw in flaws if len(flaw.region) >= FEW_TRACES]
    flat = [
        (flaw, traces)
        for flaw, traces in long
        if _is_flat(inside.raw[traces, round(flaw.time)], len(inside.raw))
    ]
    if not flat:
        return inside, flaws
    under = look_inside(wall, [Lamination(traces, flaw.time) for flaw, traces in flat])
    flaws = [flaw for flaw, _ in flat] + find_flaws(wall, under, pulse, least_height, flat)
    kept, margin = np.zeros(inside.raw.shape, bool), round(wall.ready.period)
    for flaw, traces in flat:
        kept[traces, max(0, flaw.box[1].start - margin) : flaw.box[1].stop + margin] = True
    both = {
        name: np.where(kept, getattr(inside, name), getattr(under, name))
        for name in ("raw", "image", "least")
    }
    return under._replace(**both), sorted(flaws, key=lambda flaw: -flaw.peak)
