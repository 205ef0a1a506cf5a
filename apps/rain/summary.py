"""The summary of rain tracks."""

import numpy as np
import xarray as xr

from ..common.summaries import Lines, summarises
from .tables import track_table

LISTED = 5


def _motion(row: dict[str, float]) -> str:
    def measured(name: str, error: str) -> str:
        return f"{row[name]:.0f}" + (f" +- {row[error]:.0f}" if error in row else "")

    reason = f" ({row['motion_reason']})" if row.get("motion_reason") else ""
    if np.isnan(row["speed_km_h"]):
        return f"no speed{reason}"
    speed = f"{measured('speed_km_h', 'speed_error_km_h')} km/h"
    if np.isnan(row["heading_deg"]):
        return speed + reason
    return f"{speed} towards {measured('heading_deg', 'heading_error_deg')} degrees"


def _faults(result: xr.Dataset) -> str:
    faulty = result.fault[result.fault.values != ""]
    named = zip(faulty.station.values[:LISTED], faulty.values, strict=False)
    more = f" and {len(faulty) - LISTED} more, in the variable fault" if len(faulty) > LISTED else ""
    return ", ".join(f"{station} ({fault})" for station, fault in named) + more


def _nowcast(result: xr.Dataset) -> str:
    arrival, amount, length = result.arrival.values, result.nowcast_amount.values, float(result.lead[-1])
    unseen = np.count_nonzero(result.horizon.values < length)
    beyond = f"; {unseen} gauge(s) are downwind of the network's edge" if unseen else ""
    if np.isnat(arrival).all():
        return f"no rain in the next {length / 60:g} min{beyond}"
    return (
        f"rain at {np.count_nonzero(~np.isnat(arrival))} gauge(s) in the next {length / 60:g} min, most at "
        f"{result.station.values[amount.argmax()]} with {amount.max():.1f} mm{beyond}"
    )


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
    if "merged_into" in result:
        merges, splits = (np.count_nonzero(result[name]) for name in ("merged_into", "split_from"))
        lines["found"] += f"; {merges} merge(s) and {splits} split(s)" if merges or splits else ""
    if "fault" in result and (result.fault != "").any():
        lines["faulty"] = _faults(result)
    for row in table.nlargest(LISTED, "total_rain_mm").to_dict("records"):
        lines[f"track {row['track']}"] = (
            f"{row['start'][:16]} for {row['duration_h']:.3g} h, {_motion(row)}, {row['stations']} stations, "
            f"{row['total_rain_mm']:.0f} mm"
        )
    if "nowcast" in result:
        lines["nowcast"] = _nowcast(result)
    return lines
