"""The inside of the part: A-scans under their local surface, without the walls' echoes, and focused."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sparsense.operators.checks import Array
from sparsense.recovery import SAFT, TFM, travel_time
from sparsense.recovery.echoes.picks import rayleigh_level

from .conditioning import to_analytic
from .readings import filled
from .skirts import MANY_TRACES, Echo, from_time, pulse_hull, take_off
from .thickness import Wall

# Half-angles of the synthetic apertures that are tried, in degrees within the part.
APERTURES = (4, 8, 16, 32)
# Focusing has to raise the contrast by this factor. The widest aperture within a share of the best is taken.
WORTH_FOCUSING, NEARLY_BEST = 1.1, 0.8
# The contrast is that of so many peaks at most, down to this share of the highest.
PEAKS, FAINTEST_PEAK = 8, 0.3
# An echo beside a wall's has to top that one's skirt by this factor.
ABOVE_SKIRT = 3.2
# An array's side lobes spread about this share of its strongest reflector, over its number of elements.
SIDE_LOBES = 0.12
# An aperture ends where a point's echo moves by this many periods from trace to trace, and would alias.
STEEPEST = 0.9
# The grain is measured over at least this many periods of depth, and of all traces together.
GRAIN_DEPTH, GRAIN_CELLS = 6, 120


class Inside(NamedTuple):
    """Arrays (trace, sample), where the samples count from the surface."""

    origin: Array  # (trace,): the surface, in samples of the record
    raw: Array  # the envelope
    image: Array  # the focused envelope
    within: Array  # between the surface and the back wall
    least: Array  # the height that an echo needs beside the walls' own
    noise: Array  # (sample,): the rms of the envelope between the flaws
    grain: Array  # (sample,): the rms of the image between the flaws
    moveout: Array | None  # (offset, sample): where a point echoes, so many traces aside
    method: str


class Lamination(NamedTuple):
    traces: slice
    time: float  # after the surface, in samples


def surface_repeats(wall: Wall) -> list[Array]:
    """Each return of the surface's echo by way of the probe, in periods after it."""
    part = wall.part
    path, end = part.origin - part.face, part.picks.start + len(part.picks.floor) / part.picks.rate
    return [n * path for n in range(1, 9) if (part.origin + n * path).min() < end]


def _rounding(wall: Wall) -> float:
    """The noise of the digitiser's steps, which a quiet stretch of equal samples does not show."""
    levels = np.unique(wall.scan.values[:: 1 + len(wall.scan.values) // 16])
    return max(float(np.diff(levels).min(initial=wall.scale)) / wall.scale / np.sqrt(12), 1e-5)


def grain_level(image: Array, clear: Array, period: float, floor: float) -> Array:
    """The rms of `image` (trace, sample) along the depth, where it is `clear` and holds no flaw."""
    image, clear = (a[:: 1 + len(image) // 256] for a in (image, clear))
    if not clear.any():
        return np.full(image.shape[1], np.inf)
    filled = np.cumsum(clear.sum(axis=0))
    share = max(GRAIN_CELLS * period * min(len(image), 4), GRAIN_DEPTH * period * len(image)) / filled[-1]
    edges = np.searchsorted(filled, np.linspace(0.5, filled[-1], 2 * max(1, int(1 / share)) + 1))
    windows = [slice(low, high + 1) for low, high in zip(edges[:-2], edges[2:], strict=True)]
    levels = [rayleigh_level(image[:, window][clear[:, window]]) for window in windows]
    return np.maximum(np.interp(np.arange(image.shape[1]), edges[1:-1], levels), floor)


def layers_above(wall: Wall) -> list[tuple[float, float]]:
    """The thickness and the speed of what the sound crosses before the surface."""
    scan, part = wall.scan, wall.part
    path = float(np.median(part.origin) - part.transmit) * wall.period * scan.couplant / 2
    return [*scan.above, (path, scan.couplant)] if part.mode == "immersion" and path > 0 else []


def _moveout(wall: Wall, offset: Array, count: int) -> tuple[Array, Array]:
    """The sample after the surface at which each point echoes `offset` metres aside, and the ray's angle."""
    scan, speed, step = wall.scan, wall.velocity or np.nan, wall.ready.step * wall.scan.dt
    depth = (np.arange(count) * step * speed + scan.separation) / 2
    layers = layers_above(wall)
    time = travel_time(offset[..., None], depth, speed, layers) - travel_time(0.0, depth, speed, layers)
    apparent = depth + sum(thickness * c / speed for thickness, c in layers)
    return np.arange(count) + 2 * time / step, np.degrees(np.arctan2(np.abs(offset)[..., None], apparent))


def _saft(
    wall: Wall, data: Array, moveouts: dict[int, tuple[Array, Array]], aperture: float
) -> tuple[Array, Array]:
    """One pass along each axis of the scan, with a Hann aperture that leaves a matched echo its height.

    Returns the image, and by how much it scales white noise at each depth.
    """
    scan, count, gain = wall.scan, data.shape[1], np.ones(data.shape[1], np.float32)
    for axis, (delays, angle) in moveouts.items():
        slope = np.diff(delays, axis=0, prepend=delays[:1]) / wall.ready.period
        edge = np.maximum(angle / aperture, slope / STEEPEST)
        weights = np.cos(np.pi / 2 * np.minimum(edge, 1)) ** 2 * (edge < 1)
        used = weights.any(axis=1)
        weights /= 2 * weights.sum(axis=0) - 1
        gain *= np.sqrt(2 * np.sum(weights**2, axis=0) - weights[0] ** 2)
        data = SAFT((*scan.shape, count), delays[used], weights[used], axis).rmatvec(data.ravel())
    return np.abs(data).reshape(-1, count), gain


def _tfm(wall: Wall, origin: float, trip: Array | None, count: int) -> Array:
    scan, ready, capture = wall.scan, wall.ready, wall.scan.capture
    assert capture is not None
    traces = (capture.values / wall.scale).astype(np.float32)
    data = to_analytic(
        traces - np.median(traces, axis=1, keepdims=True), ready.period * ready.step, ready.step
    )
    x = scan.axes["trace"]
    offsets, which = np.unique(np.abs(x[:, None] - x).round(9), return_inverse=True)
    times = (_moveout(wall, offsets, count)[0][which.reshape(len(x), -1)] + origin) / 2
    if trip is not None:  # the back wall's echo would spread its side lobes over all of the image
        middle = (capture.tx + capture.rx) // 2
        pixel = middle, np.rint(trip[middle]).astype(int)
        arrival = (times[(capture.tx, *pixel)] + times[(capture.rx, *pixel)])[:, None]
        data *= np.clip((arrival - np.arange(data.shape[1])) / ready.period - 1, 0, 1).astype(np.float32)
    # In a half matrix, each pair of two elements stands for its reverse too.
    twice = ~np.isin(capture.rx * len(x) + capture.tx, capture.tx * len(x) + capture.rx)
    data[twice] *= 2
    image = TFM(capture.tx, capture.rx, times, data.shape[1]).rmatvec(data.ravel())
    return np.abs(image).reshape(len(x), count) / np.float32(len(data) + twice.sum())


def _focus(
    wall: Wall, data: Array, clear: Array, counts: Array, floor: float
) -> tuple[Array, Array, str] | None:
    """The image, its grain and its name, by the aperture that shows the strongest flaws best.

    Several are tried, since the beam's width is not known. None if no aperture helps.
    """
    images, grains, reach = [], [], round(2 * wall.ready.period)
    moveouts = {
        axis: _moveout(wall, pitch * np.arange(min(size, 100)), data.shape[1])
        for axis, (pitch, size) in enumerate(zip(wall.scan.pitches, wall.scan.shape, strict=True))
        if size > 1 and not (wall.scan.separation and axis)
    }
    for aperture in (0, *APERTURES):
        image, gain = _saft(wall, data, moveouts, aperture) if aperture else (np.abs(data), np.ones(1))
        images.append(image)
        grains.append(gain * grain_level(image / gain, clear, wall.ready.period, floor))
    widest, boxes = images[-1] * counts / grains[-1].astype(np.float32), list[tuple[slice, slice]]()
    top = widest.max()
    while len(boxes) < PEAKS and widest.max() > FAINTEST_PEAK * top:
        trace, sample = np.unravel_index(np.argmax(widest), widest.shape)
        boxes.append((slice(max(0, trace - 3), trace + 4), slice(max(0, sample - reach), sample + reach + 1)))
        widest[:, boxes[-1][1]] = 0
    if not boxes:
        return None

    def contrast_of(image: Array, grain: Array, boxes: list[tuple[slice, slice]]) -> float:
        peaks = [np.max(image[box] * counts[box] / grain[box[1]]) for box in boxes]
        return float(np.exp(np.mean(np.log(np.add(peaks, 1e-9)))))

    contrast = [contrast_of(image, grain, boxes) for image, grain in zip(images, grains, strict=True)]
    # A wrong pitch or velocity moves the peaks, so the A-scans are asked at all places of those depths.
    anywhere = contrast_of(images[0], grains[0], [(slice(None), depths) for _, depths in boxes])
    if max(contrast) <= max(WORTH_FOCUSING * contrast[0], NEARLY_BEST * anywhere):
        return None
    best = np.flatnonzero(np.array(contrast) >= NEARLY_BEST * max(contrast))[-1]
    return images[best], grains[best], f"SAFT over {(0, *APERTURES)[best]} degrees to each side"


def _evenly_spaced(wall: Wall) -> bool:
    pairs = zip(wall.scan.axes.values(), wall.scan.pitches, strict=True)
    return all(len(x) < 2 or np.abs(np.abs(np.diff(x)) - pitch).max() < 0.1 * pitch for x, pitch in pairs)


def _without_walls(
    wall: Wall, origin: Array, trip: Array | None, count: int, clear: Array
) -> tuple[Array, Array]:
    """`count` samples from each trace's `origin`, less the walls' skirts; and what those leave."""
    part, period = wall.part, wall.ready.period
    end = min(wall.ready.signal.shape[1], max(8, int(origin.max()) + count + 2))
    begin = int(np.clip(origin.min() - 4 * period, 0, end - 8)) * (part.mode != "contact")
    signal, exact = wall.ready.signal[:, begin:end], (part.origin - part.picks.start) * period - begin
    echoes = [] if part.mode == "contact" else [Echo(exact)]
    rings = part.mode == "contact" and wall.transmit is not None
    if rings and wall.transmit:
        peak = float(np.argmax(np.abs(signal[0, : wall.transmit.end + 1])))
        echoes.append(Echo(np.full(len(origin), peak), "transmit"))
    echoes += [Echo(exact + path * period) for path in surface_repeats(wall) if path.min() * period < count]
    echoes += [] if trip is None else [Echo(exact + trip)]
    clipped = ndimage.maximum_filter1d(wall.ready.clipped[:, begin:end], round(period) | 1, axis=1)
    if len(signal) < MANY_TRACES and trip is not None:  # too few to tell a skirt from a flaw beside it
        orders = np.arange(np.isnan(part.surface).all(), 2 if wall.scan.separation else 4)
        pulse = pulse_hull(wall.ready.signal, [begin + exact + order * trip for order in orders], period)
        for index, echo in enumerate(echoes):
            peaks = clipped[np.arange(len(signal)), np.rint(echo.centre).astype(int).clip(0, end - begin - 1)]
            if echo.kind == "wall" and not peaks.any():
                echoes[index] = echo._replace(pulse=pulse)
    signal, left = take_off(signal, echoes, clear, clipped, period)
    if wall.transmit and (not rings or len(signal) < MANY_TRACES):
        left = np.maximum(left, wall.transmit.level[begin:end].astype(np.float32))
    at = np.rint(origin - begin).astype(np.int32)[:, None] + np.arange(count, dtype=np.int32)
    left = np.take_along_axis(left, at.clip(0, left.shape[1] - 1), axis=1)
    return from_time(signal, origin - begin, count, period), left


def _echoes_within(
    wall: Wall, origin: Array, trip: Array | None, count: int, laminations: Sequence[Lamination]
) -> tuple[Array, Array]:
    """As `_without_walls`, and without the `laminations` and their repeats too."""
    clear = np.ones(len(origin), bool)
    for lamination in laminations:
        clear[lamination.traces] = False
    data, left = _without_walls(wall, origin, trip, count, clear | (clear.sum() < MANY_TRACES))
    for traces, time in laminations:
        own = data[traces]
        echo, every = Echo(np.full(len(own), time), "lamination"), np.ones(len(own), bool)
        data[traces], level = take_off(own, [echo], every, np.zeros(own.shape, bool), wall.ready.period)
        left[traces] = np.maximum(left[traces], level)
    return data, left


def look_inside(wall: Wall, laminations: Sequence[Lamination] = ()) -> Inside:
    scan, part, period, size = wall.scan, wall.part, wall.ready.period, wall.ready.signal.shape[1]
    origin = ((part.origin - part.picks.start) * period).reshape(scan.shape)
    width = 9 if part.mode == "contact" and origin.ndim == 1 else 3
    origin = ndimage.median_filter(origin, width, mode="nearest").ravel()
    trip = filled(part.trip) * period if np.isfinite(part.trip).any() else None
    count = max(8, int(size - origin.min() if trip is None else trip.max() + 4 * period))
    data, left = _echoes_within(wall, origin, trip, count, laminations)
    raw, sample = np.abs(data), np.arange(count)
    recorded = (sample >= period - origin[:, None]) & (sample < size - period - origin[:, None])
    within = recorded & (sample > 0) & (True if trip is None else sample < trip[:, None])
    floor, ceiling = _rounding(wall), np.inf
    if within.sum() < GRAIN_CELLS * period / 4:  # one flaw can fill so little room, but not the whole record
        later = np.abs(wall.ready.signal[:, max(0, int(origin.min())) :])
        ceiling = max(floor, rayleigh_level(later.ravel())) if later.size else np.inf
    # At the walls' peaks, the fit of their echoes takes the grain with it.
    between = within & (sample > period) & (True if trip is None else sample < trip[:, None] - period)
    if between.sum() < GRAIN_DEPTH * period:
        between = within
    noise = np.minimum(grain_level(raw, between, period, floor), ceiling)
    quiet = np.float32(1.1 * np.quantile(noise, 0.25, method="lower"))
    least = ABOVE_SKIRT * np.sqrt(np.maximum(left**2 - quiet**2, 0))
    low = within & (least < 1.2 * ABOVE_SKIRT * noise)
    cramped = np.sum(low & between) < GRAIN_DEPTH * period
    clear = between if cramped else low & between
    focused, moveout = None, None
    if wall.velocity and scan.metric and len(raw) > 2 and (scan.capture or _evenly_spaced(wall)):
        moveout = _moveout(wall, min(scan.pitches) * np.arange(max(scan.shape)), count)[0]
        share = within * np.maximum(1 - (least / (raw + 1e-12)) ** 2, low | cramped)
        if scan.capture:
            image = _tfm(wall, float(np.median(origin)), trip, count)
            lobes = SIDE_LOBES * image[recorded].max(initial=0) / len(image)
            focused = image * share, grain_level(image, clear, period, lobes), "TFM"
        elif not cramped:
            focused = _focus(wall, data * share, clear, within & (raw > least), floor)
    image, grain, method = focused or (
        raw,
        np.minimum(grain_level(raw, clear, period, floor), ceiling),
        "none",
    )
    return Inside(origin, raw, image, within, least, noise, grain, moveout, method)
