"""The indications in a focused image: peaks above the grain that no wall and no stronger flaw explains."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array
from sparsense.recovery.echoes.picks import ABOVE_NOISE
from sparsense.recovery.echoes.trains import SHEAR

from .echoes import shadows
from .imaging import APERTURES, Inside, surface_repeats
from .skirts import FEW_TRACES
from .thickness import Wall

# Peaks of the grain that pass the default threshold in a scan, on average.
FALSE_INDICATIONS = 0.05
# Along a stronger flaw's arc, and the mirror image of that, focusing leaves up to this share of it.
SIDE_LOBE = 0.35
# An echo on a stronger flaw's arc is a flaw of its own if it tops what the arc has faded to by this factor.
RISE = 1.5
# A peak is in focus if focusing lowers the grain to this share, and keeps so much of the peak's height as of
# a stronger flaw's.
SHARP = 0.7
# Under a flaw, up to this share of it may be its creeping waves, for so many periods, or its shear waves.
CODA, CODA_PERIODS = 0.1, 6
# A flaw sends back, at its repeat, at most so many times its share of the back wall's echo.
REPEAT = 1.5
# The strongest peaks that are looked at.
MOST = 3000


class Flaw(NamedTuple):
    place: tuple[int, ...]  # of its peak, along each axis of the scan
    trace: int
    time: float  # after the surface, in samples
    height: float  # of its echo in the A-scans
    peak: float  # in the image
    box: tuple[slice, ...]  # of the image (..., sample), around its 6 dB drop
    region: Array  # within that box


def grain_threshold(inside: Inside, period: float) -> float:
    """The multiple of the grain's rms that its peaks pass `FALSE_INDICATIONS` times in the scan."""
    cells = max(inside.within.sum() / period / min(len(inside.raw), 2), 3.0)
    images = (
        1 if inside.moveout is None else 1 + len(APERTURES)
    )  # of which the one with the top peak is taken
    square = np.log(images * cells / FALSE_INDICATIONS)
    return float(np.sqrt(square + np.log(square) / 2) * (1 + 1 / np.sqrt(cells)))


def _around(image: Array, index: tuple[int, ...], reach: int) -> tuple[tuple[slice, ...], Array] | None:
    """The box and the region joined to a peak above half its height; None if that holds a higher one."""
    top, size = image[index], 16
    while True:
        widths = [*[size] * (image.ndim - 1), reach * size // 16]
        window = tuple(slice(max(0, i - w), i + w + 1) for i, w in zip(index, widths, strict=True))
        labels = ndimage.label(image[window] >= top / 2, np.ones((3,) * image.ndim))[0]
        region = labels == labels[tuple(i - part.start for i, part in zip(index, window, strict=True))]
        if image[window][region].max() > top:
            return None
        inner = ndimage.find_objects(region.astype(np.int8))[0]
        box = tuple(slice(w.start + i.start, w.start + i.stop) for w, i in zip(window, inner, strict=True))
        edges = zip(box, window, image.shape, strict=True)
        if not any((b.start == w.start > 0) or (b.stop == w.stop < n) for b, w, n in edges):
            return box, region[inner]
        size *= 4


def _beside(
    image: Array, taken: Array, index: tuple[int, ...], reach: int
) -> tuple[tuple[slice, ...], Array] | None:
    """As `_around`, for a long reflector that touches a small and stronger one, which is `taken`."""
    found = _around(np.where(taken, np.minimum(image, image[index]), image), index, reach)
    if found is None:
        return None
    shared = int(np.sum((taken[found[0]] & found[1]).any(axis=1)))
    return found if len(found[1]) >= max(FEW_TRACES, 4 * shared) else None


def _is_explained(flaw: Flaw, stronger: Flaw, wall: Wall, inside: Inside, repeats: list[Array]) -> bool:
    """Whether `flaw` is a side lobe of the `stronger` one, or its echo come again."""
    period, pitches = wall.ready.period, np.array(wall.scan.pitches)
    gaps = [
        max(part.start - at, at - part.stop + 1, 0)
        for at, part in zip(flaw.place, stronger.box, strict=False)
    ]
    near = all(gap <= 2 + (own.stop - own.start) / 2 for gap, own in zip(gaps, flaw.box, strict=False))
    tolerance = period * max(1.0, 2 * wall.part.width)
    reflects = np.fmin(1, REPEAT * stronger.height / wall.part.height[stronger.trace])
    if near and not wall.scan.separation:
        paths = [0.0, *(path[flaw.trace] * period for path in repeats)]
        # A later repeat counts only where the one before it shows.
        before = inside.raw[flaw.trace, max(0, round(flaw.time - stronger.time - tolerance)) :][
            : round(2 * tolerance)
        ]
        orders = np.arange(1, 7 if before.max() > flaw.height / 2 else 2)
        times = np.add.outer(paths, stronger.time * orders).ravel()[1:]
        twice = np.abs(times - flaw.time) < tolerance
        twice[: len(orders) - 1] &= flaw.height < reflects * stronger.height
        if twice.any():
            return True
    if near and flaw.peak < CODA * stronger.peak and not wall.scan.separation:
        late, shear = flaw.time - stronger.time, 1 / np.array(SHEAR) - 1
        delays = [(0, CODA_PERIODS * period), shear[::-1] / 2 * stronger.time, shear[::-1] * stronger.time]
        if any(first - tolerance < late < last + tolerance for first, last in delays):
            return True
    if inside.moveout is None:
        return False
    # An array also hears the stronger one by way of the wall and of shear waves, and those do not focus.
    blurred = flaw.peak / flaw.height < SHARP * stronger.peak / stronger.height
    if wall.scan.capture and blurred and flaw.peak < CODA * stronger.peak and flaw.time > stronger.time:
        return True
    apex = np.array(
        [
            np.clip(at, part.start + 4, part.stop - 5) if part.stop - part.start > 9 else other
            for at, other, part in zip(flaw.place, stronger.place, stronger.box, strict=False)
        ]
    )
    steps, own = flaw.place - apex, inside.raw[flaw.trace, round(flaw.time)]
    offset = round(np.linalg.norm(steps * pitches) / pitches.min())
    arc = inside.moveout[np.minimum(np.arange(offset + 3), len(inside.moveout) - 1), int(stronger.time)]
    if not stronger.time * 2 - arc[-1] - 2 * tolerance < flaw.time < arc[-1] + 2 * CODA_PERIODS * period:
        return False
    sample = round(flaw.time)
    sharp = not blurred and inside.grain[sample] < SHARP * inside.noise[sample]
    # On the arc, which does not focus there, and which fades and does not rise again.
    if not sharp and flaw.time > arc[max(0, offset - 2)] - tolerance:
        way = np.rint(apex + np.linspace(0, 1, offset + 1)[:-1, None] * steps).astype(int)
        rows = inside.raw[np.ravel_multi_index(tuple(way.T), wall.scan.shape)]
        on_arc = (
            np.abs(np.arange(rows.shape[1]) - arc[: len(rows), None])
            < tolerance + np.diff(arc)[: len(rows), None] / 2
        )
        faded = RISE * np.max(rows * on_arc, axis=1).min(initial=stronger.height)
        if own < (
            faded
            if flaw.time < arc[-1] + 2 * tolerance
            else min(faded, CODA * stronger.height) * (offset > 2)
        ):
            return True
    share = SIDE_LOBE / np.sqrt(1 + (arc[offset] - stronger.time) / period)
    faint = own < ABOVE_NOISE * inside.noise[round(flaw.time)] and flaw.time < arc[-1] + 2 * tolerance
    return bool(faint and flaw.peak < share * stronger.peak)


def _apex(inside: Inside, raw: Array, trace: int, sample: int, period: float) -> tuple[int, int] | None:
    """The trace and the sample of the apex, if this echo is on the flank of an arc that shows on both sides.

    Such a flank tops its apex in the image where that lies under a wall's skirt, or the arc is too steep to
    focus. `raw` is the envelope's highest value around each sample.
    """
    assert inside.moveout is not None
    own, best, apex = inside.raw[trace, sample], 0.0, None
    for offset in range(1, min(len(inside.moveout), FEW_TRACES)):
        top = int(np.searchsorted(inside.moveout[offset], sample))
        aside = np.arange(-offset, offset + 1)
        for centre in (trace - offset, trace + offset) if 0 < top < sample - period / 2 else ():
            if not offset <= centre < len(raw) - offset:
                continue
            arc = np.rint(inside.moveout[np.abs(aside), top]).astype(int).clip(0, raw.shape[1] - 1)
            heights = raw[centre + aside, arc]
            apart = top < sample - 1.5 * period or inside.raw[centre, top] <= inside.least[centre, top]
            if apart and heights.min() > own / 2 and heights[offset] > max(best, SHARP * own):
                best, apex = heights[offset], (centre, top)
    return apex


def _peak_time(inside: Inside, trace: int, sample: int, period: float) -> float:
    """Between the samples. Beside a wall the image is muted, so there it is the A-scan's nearest peak."""
    row = inside.image[trace]
    if (
        inside.least[trace, max(0, sample - round(period)) : sample + round(period)].max()
        > inside.raw[trace, sample]
    ):
        row = np.where(inside.within[trace], inside.raw[trace], np.inf)
        for _ in range(round(period)):
            nearby = row.take([sample - 1, sample, sample + 1], mode="clip")
            sample += (int(np.argmax(nearby)) - 1) * bool(np.isfinite(nearby).all())
        row = inside.raw[trace]
    before, top, after = np.log(row.take([sample - 1, sample, sample + 1], mode="clip") + 1e-20)
    return sample + float(np.clip((before - after) / (2 * (before + after - 2 * top) - 1e-9), -0.49, 0.49))


def find_flaws(
    wall: Wall,
    inside: Inside,
    pulse: Array,
    least_height: float | None,
    removed: Sequence[tuple[Flaw, slice]] = (),
) -> list[Flaw]:
    """Strongest first. With `least_height`, echoes count from that height instead of by the grain.

    The flaws `removed` have been taken off those traces of the image, and explain nothing there.
    """
    shape, period = wall.scan.shape, wall.ready.period
    size = 2 * round(period / 2) + 1
    raw = ndimage.maximum_filter(inside.raw.reshape(*shape, -1), (*[3] * len(shape), 3)).reshape(
        inside.raw.shape
    )
    image = np.where(inside.within, inside.image, 0)
    high = (
        image > grain_threshold(inside, period) * inside.grain
        if least_height is None
        else raw >= least_height
    )
    high &= inside.within & (inside.raw > inside.least) & (inside.raw > image / 2)
    rows = np.flatnonzero(high.any(axis=1))
    if len(rows):  # the walls' skirts are known, but not the lobes that come and go within them
        echoes, unclipped = image[rows] * (inside.raw > inside.least)[rows], np.zeros(1, bool)
        lobes = shadows(image[rows], unclipped, pulse)[1]
        high[rows] &= echoes >= np.maximum(shadows(echoes, unclipped, pulse)[0], lobes)
    cube = image.reshape(*shape, -1)
    whole = inside.image.reshape(cube.shape)
    high &= (whole == ndimage.maximum_filter(whole, (*[3] * len(shape), size))).reshape(high.shape)
    peaks = np.flatnonzero(high)
    flaws, taken, repeats = list[Flaw](), np.zeros(cube.shape, bool), surface_repeats(wall)
    cube = cube * (inside.raw > inside.least).reshape(cube.shape)
    arcs = inside.moveout is not None and len(shape) == 1
    along = ndimage.maximum_filter1d(inside.raw, 3, axis=1) if arcs else raw
    for peak in peaks[np.argsort(-image.flat[peaks], kind="stable")[:MOST]]:
        index = tuple(map(int, np.unravel_index(peak, cube.shape)))
        if taken[index]:
            continue
        found = _around(cube, index, 3 * size)
        if found is None and len(shape) == 1:
            found = _beside(cube, taken, index, 3 * size)
        if found is None:
            continue
        taken[found[0]] |= found[1]
        trace, sample = divmod(int(peak), image.shape[1])
        time = _peak_time(inside, trace, sample, period)
        flaw = Flaw(index[:-1], trace, time, float(raw.flat[peak]), float(image.flat[peak]), *found)
        beside = [other for other, traces in removed if not traces.start <= trace < traces.stop]
        if any(_is_explained(flaw, stronger, wall, inside, repeats) for stronger in beside + flaws[:200]):
            continue
        if arcs and (apex := _apex(inside, along, trace, sample, period)):
            if any(abs(one.trace - apex[0]) <= 2 and abs(one.time - apex[1]) < period for one in flaws):
                continue
            box, height = tuple(slice(at, at + 1) for at in apex), float(raw[apex])
            flaw = Flaw(apex[:1], *apex, height, flaw.peak, box, np.ones((1, 1), bool))
        flaws.append(flaw)
    return flaws
