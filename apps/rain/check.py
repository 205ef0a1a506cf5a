"""What speaks against the tracks and their motion."""

import numpy as np
from scipy.sparse import csr_array

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern

from .motion import Evidence, regional_flow, summed
from .velocities import FEW_GAUGES, LONG_STEP, STANDING, TOO_FAST, UNCLEAR, Motion, tile_shares, track_chances

# The tracks should hold this share of the rain, and this share of theirs should have a right motion.
TRACKED, MEASURED = 0.5, 0.75
REMEDIES = {
    FEW_GAUGES: "motion takes two steps, and four gauges further apart than slow rain goes in one",
    LONG_STEP: "use shorter steps or a wider network",
    TOO_FAST: "raise --max-speed, and check the gauges' clocks",
    STANDING: "the rain stands still, or changes before it reaches the next gauge",
    UNCLEAR: "use more gauges, shorter steps or a longer period",
}


def left_out_skill(evidence: Evidence, area: Array, amount: Array, seconds: float) -> float:
    """The share by which the tracks' motion lowers the squared error of kriging, against no motion.

    The motion is fitted at one half of the gauges and tried at the other, and then the other way round.
    """
    shares, gain = tile_shares(evidence, area, amount), 0.0
    if (readings := (shares @ evidence.readings).sum()) == 0:
        return np.nan
    for half in (0, 1):
        fitted = evidence.group % 2 == half
        part = evidence._replace(weight=fitted * 1.0)
        chances = track_chances(part, regional_flow(part, seconds), area, amount)
        tried = summed(csr_array(shares * ~fitted), evidence.log_likelihood).max(axis=1)
        gain += np.sum(tried[np.arange(len(tried)), chances.argmax(axis=1)] - tried[:, 0])
    return float(-np.expm1(-2 * gain / readings))


def check_tracks(motion: Motion, totals: Array, tracked: float, skill: float, rained: bool) -> str:
    """Raise the concerns, and return the check. `totals` is each track's rain, `tracked` their share."""
    if rained and tracked < TRACKED:
        concern(
            f"only {tracked:.0%} of the rain lies in tracks, since the rest wets too few gauges at a time; "
            "check for false readings, or use a longer step with --resample"
        )
    if len(totals) == 0:
        return ""
    shares = totals / totals.sum()
    lacking = {reason: shares[motion.reason == reason].sum() for reason in REMEDIES}
    measured = 1 - sum(lacking.values())
    if measured - shares @ ((1 - motion.probability) * (motion.reason == "")) < MEASURED:
        reason = max(reversed(lacking), key=lacking.__getitem__)
        seen = (
            f"{1 - measured:.0%} of the tracked rain has no speed"
            if measured < 0.99
            else "the speeds are unsure"
        )
        concern(f"{seen} ({reason}); {REMEDIES[reason]}")
    elif skill <= 0 and (motion.reason == "").any():
        concern(
            "the motion predicts left-out gauges no better than rain that stands still; check the gauges' "
            "places and clocks, and do not rely on the speeds"
        )
    if np.isnan(skill):
        return ""
    return (
        f"at left-out gauges the motion has a skill of {skill:.0%} against none; "
        f"it is measured for {measured:.0%} of the tracked rain"
    )
