"""What speaks against the tracks and their motion."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern

from .motion import Evidence, regional_flow, summed
from .velocities import (
    FEW_GAUGES,
    LONG_STEP,
    STANDING,
    TOO_FAST,
    UNCLEAR,
    UNCONFIRMED,
    Motion,
    tile_shares,
    track_chances,
)

# The tracks should hold this share of the rain, and this share of theirs should have a right motion.
TRACKED, MEASURED = 0.5, 0.75
# The errors of a group of gauges are independent from one period of so many seconds to the next.
EVENT = 6 * 3600.0
REMEDIES = {
    FEW_GAUGES: "motion takes two steps, and four gauges further apart than slow rain goes in one",
    LONG_STEP: "use shorter steps or a wider network",
    TOO_FAST: "raise --max-speed, and check the gauges' clocks",
    STANDING: "the rain stands still, or changes before it reaches the next gauge",
    UNCONFIRMED: "check the gauges' places and clocks, or use more gauges",
    UNCLEAR: "use more gauges, shorter steps or a longer period",
}


class Skill(NamedTuple):
    """How the tracks' motion does at gauges that it was not fitted to."""

    gain: float  # the share by which it lowers the squared error of kriging, against no motion
    significance: float  # in standard errors, against the opposite motion


def left_out_skill(evidence: Evidence, area: Array, amount: Array, seconds: float) -> Skill:
    """Fit the motion at one half of the gauges and try it at the other, and then the other way round.

    Even in noise, some velocity predicts better than none. But only a real one beats its opposite.
    """
    shares, surfaces = tile_shares(evidence, area, amount), evidence.log_likelihood
    if (readings := (shares @ evidence.readings).sum()) == 0:
        return Skill(np.nan, 0.0)
    opposite = KDTree(evidence.velocities).query(-evidence.velocities)[1]
    cluster = np.unique(np.c_[evidence.group, evidence.time // EVENT], axis=0, return_inverse=True)[1].ravel()
    gain, leads = 0.0, np.zeros(cluster.max() + 1)
    for half in (0, 1):
        fitted = evidence.group % 2 == half
        part = evidence._replace(weight=fitted * 1.0)
        best = track_chances(part, regional_flow(part, seconds), area, amount).argmax(axis=1)
        left_out = coo_array(shares * ~fitted)
        tried = summed(csr_array(left_out), surfaces).max(axis=1)
        gain += np.sum(tried[np.arange(len(tried)), best] - tried[:, 0])
        track, tile = left_out.coords
        lead = (surfaces[tile, :, best[track]] - surfaces[tile, :, opposite[best[track]]]).mean(axis=1)
        leads += np.bincount(cluster[tile], left_out.data * lead, len(leads))
    return Skill(float(-np.expm1(-2 * gain / readings)), float(leads.sum() / (np.linalg.norm(leads) or 1)))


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
