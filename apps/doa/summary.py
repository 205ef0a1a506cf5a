"""The summary of a direction finding, as lines and as a table."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.operators.checks import Array, InputError

from ..common.summaries import Lines, summarises
from .tracks import with_tracks

# The variables that a table shows where a result has them, and the units that end their headings.
COLUMNS = {
    "azimuth": "_deg",
    "azimuth_error": "_deg",
    "elevation": "_deg",
    "elevation_error": "_deg",
    "direction_error": "_deg",
    "back_azimuth": "_deg",
    "apparent_speed": "_m_s",
    "apparent_speed_error": "_m_s",
    "amplitude": "",
}
# The summary and the picture's legend name so many tracks, which is as many as there are colours.
NAMED_TRACKS = 9


def _rms(amplitude: Array) -> Array:
    """Of each source, over its snapshots."""
    return np.sqrt(np.mean(np.abs(amplitude).astype(float) ** 2, axis=tuple(range(1, amplitude.ndim))))


def _source_table(result: xr.Dataset) -> pd.DataFrame:
    columns = {name + unit: result[name].values for name, unit in COLUMNS.items() if name in result}
    columns["amplitude"] = _rms(result.amplitude.values)
    return pd.DataFrame({"source": np.arange(result.sizes["source"]) + 1, **columns})


def _window_table(result: xr.Dataset) -> pd.DataFrame:
    result = result if "window_track" in result else with_tracks(result)
    seen = np.nonzero(np.isfinite(result.window_azimuth.values))
    track = pd.Series(result.window_track.values[seen], dtype="Int64")
    columns = {"time_s": result.time.values[seen[0]], "track": track.mask(track == 0)}
    for name, unit in COLUMNS.items():
        if f"window_{name}" in result:
            columns[name + unit] = result[f"window_{name}"].values[seen]
    if "window_doubtful" in result:
        columns["doubtful"] = result.window_doubtful.values[seen[0]].astype(bool)
    return pd.DataFrame(columns)


def direction_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each source; or, if the result has windows, for each estimate with its time and track.

    What was not measured is missing, and so is the track of an estimate that belongs to none.

    Examples
    --------
    >>> from sparsense.apps.doa import locate
    >>> result = locate([1, 1j, -1, -1j], [0.0, 0.25, 0.5, 0.75], wavenumber=2 * np.pi)
    >>> direction_table(result).columns.tolist()[:4]
    ['source', 'azimuth_deg', 'azimuth_error_deg', 'elevation_deg']
    """
    if not isinstance(result, xr.Dataset) or "azimuth" not in result or result.azimuth.dims != ("source",):
        raise InputError(
            "result has no azimuth along source alone; pass one result, or one member of a stack"
        )
    return _window_table(result) if "window_azimuth" in result else _source_table(result)


def longest_tracks(table: pd.DataFrame) -> list[int]:
    """The numbers of the `NAMED_TRACKS` that have the most estimates."""
    return sorted(table.track.value_counts().nlargest(NAMED_TRACKS).index)


def _data(result: xr.Dataset) -> str:
    about = result.attrs
    if "band" not in about:
        return f"{result.sizes.get('snapshot', 1)} snapshot(s) at wavenumber {about['wavenumber']:.4g}"
    low, high = (f"{edge:.0f}" if edge >= 100 else f"{edge:.3g}" for edge in about["band"])
    text = f"{about['duration']:.4g} s at {about['sample_rate']:g} Hz, band {low} to {high} Hz"
    speed = about.get("speed", "auto")
    return text if isinstance(speed, str) else f"{text}, speed {speed:.4g} m/s"


def _with_error(value: float, error: float, form: str) -> str:
    if not np.isfinite(value):
        return "unknown"
    if not np.isfinite(error):
        return f"{value:{form}} (error unknown)"
    return f"{value:{form}} +- {float(f'{error:.2g}'):g}"


def _source(row: Any, level: bool) -> str:
    parts = [f"azimuth {_with_error(row.azimuth_deg, row.azimuth_error_deg, '5.1f')}"]
    if np.isfinite(row.elevation_deg) and not level:
        parts.append(f"elevation {_with_error(row.elevation_deg, row.elevation_error_deg, '5.1f')}")
    if "back_azimuth_deg" in row:
        parts.append(f"back azimuth {_with_error(row.back_azimuth_deg, row.azimuth_error_deg, '5.1f')}")
    parts[-1] += " degrees"
    if "apparent_speed_m_s" in row:
        speed = _with_error(row.apparent_speed_m_s, row.get("apparent_speed_error_m_s", np.nan), ".0f")
        parts.append(f"apparent speed {speed} m/s")
    return ", ".join([*parts, f"amplitude {row.amplitude:.3g}"])


def _track(rows: pd.DataFrame, level: bool) -> str:
    first, last = rows.iloc[0], rows.iloc[-1]
    parts = [f"{first.time_s:.6g} to {last.time_s:.6g} s", f"{len(rows)} estimates"]
    for name in ("azimuth", "elevation", "back_azimuth"):
        angles = rows.get(f"{name}_deg", pd.Series()).dropna()
        if len(angles) and not (level and name == "elevation"):
            parts.append(f"{name.replace('_', ' ')} {angles.iloc[0]:z.0f} to {angles.iloc[-1]:z.0f}")
    parts[-1] += " degrees"
    if len(speeds := rows.get("apparent_speed_m_s", pd.Series()).dropna()):
        parts.append(f"apparent speed about {speeds.median():.0f} m/s")
    return ", ".join(parts)


def _tracks(result: xr.Dataset, level: bool) -> Lines:
    table = _window_table(result)
    count, named = table.track.nunique(), longest_tracks(table)
    parts = [f"{count} in {result.sizes['time']} window(s)"]
    if count > len(named):
        parts.append(f"the {len(named)} longest follow")
    if strays := table.track.isna().sum():
        parts.append(f"{strays} estimate(s) belong to none")
    if doubtful := int(np.sum(result.get("window_doubtful", 0))):
        parts.append(f"{doubtful} window(s) are doubtful")
    lines = {f"track {number}": _track(table[table.track == number], level) for number in named}
    return {"tracks": "; ".join(parts), **lines}


@summarises("azimuth", 1)
def summary(result: xr.Dataset) -> Lines:
    """What `sparsense doa` prints of a result of `locate` or `locate_recording`, by label.

    Examples
    --------
    >>> from sparsense.apps.doa import locate
    >>> summary(locate([1, 1j, -1, -1j], [0.0, 0.25, 0.5, 0.75], wavenumber=2 * np.pi))["found"]
    '1 source(s)'
    """
    level = bool(result.attrs.get("horizon"))
    lines = {
        "data": f"{result.sizes['sensor']} sensors, {_data(result)}",
        "found": f"{result.sizes['source']} source(s){', taken to be on the horizon' if level else ''}",
    }
    for _, row in _source_table(result).iterrows():
        lines[f"source {row.source:.0f}"] = _source(row, level)
    if "window_azimuth" in result:
        lines |= _tracks(result, level)
    if result.ambiguity != "none":
        lines["note"] = result.ambiguity
    return lines | {"solver": result.method}
