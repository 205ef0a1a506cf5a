"""Whether the wall can be trusted: its lead over other readings, and the plain echo-to-echo thickness."""

import numpy as np
from scipy import fft, ndimage

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern
from sparsense.recovery.echoes.trains import RIPPLES, SHEAR, STRIDE, converted_delay

from .conditioning import Conditioned
from .readings import Knowledge, is_unusual
from .scan import Scan
from .skirts import MANY_TRACES
from .walls import Part, is_continuous

# The best reading has to be this many nats, or seven times, as likely as the next.
LEAD = 2.0
# Echoes under this many half-widths apart pull at each other's times.
RESOLVED = 4.0
# A little farther apart they still pull by this many periods, which matters from so many metres of depth.
PULL, PRECISION = 0.1, 1e-4
# A real probe in contact rings for so many periods.
RINGS = 4.0
# A wall of under so many periods attenuates too little for a thicker part's echo to fall to this share.
THIN, FAINT = 15.0, 0.6
# An echo of a quarter of the back wall's has to show in this share of the wall.
LARGE_FLAW, LEAST_COVERAGE = 0.25, 0.25
# The plain thickness is taken on so many traces, and agrees if within this share.
SAMPLED, AGREES = 24, 0.03
# Water scatters nothing, and in a solid the grain fades with depth: it does not rise by this factor.
GRAIN_RISE = 1.4


def echo_to_echo(ready: Conditioned, part: Part, first: float) -> Array:
    """On some traces with repeats: the lag at which the envelope best matches itself, over the model's trip.

    It is taken from the first back-wall echo to the surface's repeat. `first` is the record's start.
    """
    repeated, ratios = np.flatnonzero(part.echoes > 1), []
    for trace in repeated[:: 1 + len(repeated) // SAMPLED]:
        origin, trip = part.origin[trace], part.trip[trace]
        end = 2 * origin - part.transmit - 6 if part.mode == "immersion" else np.inf
        times = np.clip(
            (np.array([origin + 0.7 * trip, min(end, origin + 6.3 * trip)]) - first) * ready.period, 0, None
        )
        envelope = np.sqrt(np.abs(ready.signal[trace, int(times[0]) : int(times[1])]))
        if len(envelope) < 1.5 * trip * ready.period:
            continue
        match = fft.irfft(np.abs(fft.rfft(envelope - np.median(envelope), 2 * len(envelope))) ** 2)[
            : len(envelope)
        ]
        peaks = 1 + np.flatnonzero((match[1:-1] > match[:-2]) & (match[1:-1] >= match[2:]))
        peaks = peaks[peaks > min(RESOLVED * part.width, 0.7 * trip) * ready.period]
        if len(peaks):
            before, top, after = match[(best := peaks[np.argmax(match[peaks])]) - 1 : best + 2]
            ratios.append((best + (before - after) / (2 * (before + after - 2 * top))) / ready.period / trip)
    return np.array(ratios)


def _grain_rise(ready: Conditioned, part: Part) -> float:
    """The level between the first two back-wall echoes, over that before the first."""
    seen = np.flatnonzero(np.isfinite(part.trip))
    seen = seen[:: 1 + len(seen) // SAMPLED]
    times = part.origin[seen, None] - part.picks.start + part.trip[seen, None] * np.linspace(0.2, 0.8, 100)
    before, after = (np.rint(at * ready.period).astype(int) for at in (times, times + part.trip[seen, None]))
    recorded = (before >= 0) & (after < ready.signal.shape[1])
    if recorded.mean() * np.nanmedian(part.trip) * len(seen) < 200:
        return np.nan
    rows = np.broadcast_to(seen[:, None], before.shape)[recorded]
    inner, outer = (np.quantile(np.abs(ready.signal[rows, at[recorded]]), 0.25) for at in (before, after))
    return float(outer / (inner + 1e-12))


def _in_a_row(marked: Array, count: int) -> int:
    """How many traces are `marked`, in runs of at least `count`."""
    return int(ndimage.binary_opening(marked, np.ones(count, bool)).sum())


def coverage(within: Array, needed: Array, wall_height: float, part: Part) -> float:
    """The share of the wall in which a large flaw would show, where echoes need the heights `needed`."""
    if not (within.any() and wall_height > 0):
        return np.nan
    share = float(np.mean(needed[within] < LARGE_FLAW * wall_height))
    # In a wall as thin as its echoes, no one looks for flaws.
    if share < LEAST_COVERAGE and np.nanmedian(part.trip) > 3 * RESOLVED * part.width:
        concern(
            f"the walls' echoes and the ring-down hide flaws in {1 - share:.0%} of the wall; use a higher "
            "frequency to look for any"
        )
    return share


def _doubt_the_reading(ready: Conditioned, part: Part, known: Knowledge, wall: str) -> None:
    """Where the sound may enter the part at another time. `wall` is the thickness, as it is shown."""
    if part.mode == "contact" and known.delay is None and np.mean(part.echoes > 1) < 0.1:
        concern(
            "the back wall has no repeat, so the thickness includes the probe's delay; pass --delay, or "
            "record two echoes"
        )
    if part.mode == "contact" and known.mode == "auto" and _grain_rise(ready, part) > GRAIN_RISE:
        concern(
            f"the grain begins only at the echo from {wall}, which may be the surface under a water "
            "path; pass --mode"
        )
    if part.mode == "contact" and not part.rings and known.delay is None and np.nanmedian(part.trip) < RINGS:
        concern(f"the echo from {wall} may be the transmit pulse, which shows nowhere else; pass --delay")
    if known.mode in ("immersion", "tofd") and known.delay is None and np.isnan(part.surface).all():
        concern("no surface echo or lateral wave was found, so depths count from time zero; pass --delay")
    if np.isfinite(part.surface).any():
        step = np.abs(np.diff(part.origin))
        # Whatever delays the surface's echo delays the back wall's too.
        alone = (step > STRIDE) & (np.abs(np.diff(part.origin + part.trip)) < step / 3)
        if alone.any() or _in_a_row(is_unusual(np.log(part.surface)) | np.isnan(part.surface), MANY_TRACES):
            concern(
                "the surface echo or lateral wave is disturbed along part of the scan, and depths count from "
                "it; look for a flaw just under the surface"
            )


def _doubt_the_wall(part: Part) -> None:
    """Where some traces may have another wall than they were given."""
    lost, trip = np.isnan(part.trip), np.nanmedian(part.trip)
    if _in_a_row(lost, 2):  # a beam is wider than one step, so a pit would show beside a lone trace
        concern(
            f"the back wall is lost in {lost.sum()} of {len(lost)} traces, where it may be thinner; "
            "look at them"
        )
    at_repeat = np.abs(part.origin - part.face - part.trip) < RIPPLES
    if _in_a_row(at_repeat, 3) and not is_continuous(np.nanmin(part.trip), np.nanmax(part.trip)):
        concern(
            f"in {at_repeat.sum()} traces the back wall's echo comes with the surface's repeat, which may "
            "hide a step or a lamination; lengthen the water path"
        )
    faint = (part.trip > trip + STRIDE) & (part.height < FAINT * np.nanmedian(part.height))
    if trip < THIN and (count := _in_a_row(faint, 2)):
        concern(
            f"in {count} traces the wall reads thicker from a much fainter echo, which may be a repeat "
            "from a pit; look at them"
        )


def _doubt_overlaps(part: Part, known: Knowledge, least: str, coarse: bool) -> None:
    """`least` is the least thickness as it is shown, and `coarse` says that a small pull would matter."""
    needed = RESOLVED * 0.75
    if known.crossing:
        needed = RESOLVED + 0.5 * coarse
    if np.nanmin(part.trip) < needed * part.width:
        concern(f"at {least} the wall's echoes overlap, so it may be thinner; use a higher frequency")
    elif overlaps := _in_a_row(part.distorted & (part.trip < 3 * RESOLVED * part.width), 3):
        concern(
            f"in {overlaps} traces the back wall's echo overlaps with others, so it may be thinner there; "
            "use a higher frequency"
        )
    elif (
        known.crossing
        and np.median(part.echoes[np.isfinite(part.trip)]) < 2
        and np.nanmedian(part.trip) < converted_delay(RESOLVED * part.width, known.crossing, SHEAR[0])
    ):
        concern(
            "the back wall may hide in the lateral wave, with its mode-converted echo in its place; use a "
            "higher frequency, or a smaller separation"
        )
    elif known.crossing and np.median(part.echoes) > 1 and (alone := _in_a_row(part.echoes == 1, 3)):
        concern(
            f"in {alone} traces the back wall has no mode-converted echo, and may be one itself, of a pit "
            "that reaches the lateral wave; look at them"
        )


def check_wall(
    scan: Scan, ready: Conditioned, part: Part, known: Knowledge, period: float, velocity: float | None
) -> str:
    """Raise the concerns about the wall, and return the check in a line."""

    def shown(trip: float) -> str:
        return (
            f"{scan.depth(trip * period, velocity) * 1e3:.2f} mm"
            if velocity
            else f"{trip * period * 1e6:.2f} us"
        )

    if np.isnan(part.trip).all():
        concern(
            "no back wall was found, so every echo counts as an indication; set --wall-gate if there is one"
        )
        return "no wall explains the echoes"
    trip, least = float(np.nanmedian(part.trip)), float(np.nanmin(part.trip))
    rival = "no wall at all" if part.rival is None else f"{shown(part.rival[1])} in {part.rival[0]}"
    if part.lead < LEAD:
        concern(
            f"the echoes fit {rival} about as well as {shown(trip)}; pass --mode, --nominal or --wall-gate"
        )
    _doubt_the_wall(part)
    _doubt_the_reading(ready, part, known, shown(trip))
    pulled = np.ptp(scan.depth(np.array([least, least + PULL]) * period, velocity))
    _doubt_overlaps(part, known, shown(least), bool(pulled > PRECISION))
    check = f"{part.lead:.1f} nats ahead of {rival}"
    if known.crossing or len(ratios := echo_to_echo(ready, part, scan.start / period)) == 0:
        return check
    ratio = float(ratios[np.argsort(np.abs(ratios - 1))[(len(ratios) - 1) // 2]])
    if abs(ratio - 1) > AGREES + 0.3 / trip and part.lead < 3 * LEAD:
        concern(f"from echo to echo the wall is {shown(ratio * trip)}, not {shown(trip)}; pass --nominal")
    return f"{check}; from echo to echo, {shown(ratio * trip)}"
