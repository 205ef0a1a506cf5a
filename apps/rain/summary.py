"""The summary of rain tracks."""

import numpy as np
import xarray as xr

from ..common.summaries import Lines, summarises
from .tables import track_table

LISTED = 5


@summarises("area", 2)
def summary(result: xr.Dataset) -> Lines:
    """What `sparsense rain` prints of a result of `track`, by label.

    Examples
    --------
    >>> from sparsense.apps.rain import track
    >>> from sparsense.datasets import simulate_rain
    >>> summary(track(simulate_rain(300, 24, storms=1, rng=0)))["period"]
    '2024-06-01T01:00 to 2024-06-02T00:00 UTC'
    """
    table, missing = track_table(result), np.isnan(result.rain.values)
    first, last = np.datetime_as_string(result.time.values[[0, -1]], "m")
    lines = {
        "data": f"{len(missing)} stations ({missing.all(axis=1).sum()} empty) x {missing.shape[1]} steps of "
        f"{result.step / 60:g} min, {missing.mean():.1%} missing",
        "period": f"{first} to {last} UTC",
        "found": f"{len(table)} track(s), with {result.tracked_share:.0%} of the rain",
    }
    for row in table.nlargest(LISTED, "total_rain_mm").itertuples():
        motion = f", {row.speed_km_h:.0f} km/h towards {row.heading_deg:.0f} degrees" * bool(
            np.isfinite(row.speed_km_h)
        )
        lines[f"track {row.track}"] = (
            f"{row.start[:16]} for {row.duration_h:.3g} h{motion}, {row.stations} stations, "
            f"{row.total_rain_mm:.0f} mm"
        )
    return lines
