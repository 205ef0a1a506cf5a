"""The horizons of a result, and the table of their picks."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.datasets.formats.segy_headers import LINE_NAMES, coordinate
from sparsense.operators.checks import Array, InputError
from sparsense.recovery.echoes.horizons import Horizons, Picks, pick

from .events import in_units_of
from .pieces import Fields
from .plan import line_numbers

Parts = Iterable[tuple[slice, Fields]]


def places_across(section: xr.DataArray) -> Array | None:
    """Each trace's place along its line, if the lines are those of a cube."""
    if section.ndim == 3:
        return np.tile(np.arange(section.shape[1]), section.shape[0])
    if not {"line", "inline", "crossline"} <= set(section.coords):
        return None
    along = section.crossline if (section.line == section.inline).all() else section.inline
    return np.unique(along.values, return_inverse=True)[1]


class Labels:
    """The horizons of a `section`, from a first pass over the `parts` of its result."""

    def __init__(self, section: xr.DataArray, period: float, parts: Parts) -> None:
        self.line, self.period = line_numbers(section), period
        horizons = Horizons(self.line, places_across(section), section.sizes["time"], period)
        self.latest: tuple[slice, Picks] | None = None  # spares a section of one piece its second pass
        for traces, fields in parts:
            horizons.add(self._picks(traces, fields), traces.start)
        self.numbers, self.strengths = horizons.finish()

    def strongest(self, count: int) -> Array:
        return np.argsort(-self.strengths, kind="stable")[:count]

    def _picks(self, traces: slice, fields: Fields) -> Picks:
        if self.latest is None or self.latest[0] != traces:
            spikes = fields["event"], fields["reflectivity"], fields["shift"]
            self.latest = traces, pick(*spikes, self.line[traces], self.period)
        return self.latest[1]

    def added(self, parts: Parts) -> Iterator[tuple[slice, Fields]]:
        """The same `parts` with their `horizon`."""
        done = 0
        for traces, fields in parts:
            picks, horizon = self._picks(traces, fields), np.zeros(fields["event"].shape, np.int32)
            horizon[picks.trace, picks.sample] = self.numbers[done + picks.segment]
            done += picks.segment.max(initial=-1) + 1
            yield traces, fields | {"horizon": horizon}


def pick_tables(section: xr.DataArray) -> Callable[[Fields, int], pd.DataFrame]:
    """A function that lists the picks in the fields of the traces from a first one on."""
    places = {name: coordinate(section, names) for name, names in LINE_NAMES.items()}
    if section.ndim == 3 and places["inline"] is None and places["crossline"] is None:
        places["inline"], places["crossline"] = np.indices(section.shape[:2]).reshape(2, -1)
    time = section.time.values
    step = (time[-1] - time[0]) / max(len(time) - 1, 1)

    def table(fields: Fields, first: int) -> pd.DataFrame:
        trace, sample = np.nonzero(fields["horizon"])
        amplitude = fields["reflectivity"][trace, sample]
        columns = {
            "horizon": fields["horizon"][trace, sample],
            "trace": trace + first,
            **{name: np.nan if values is None else values[trace + first] for name, values in places.items()},
            "time_s": time[sample] + step * fields["shift"][trace, sample].astype(float),
            "amplitude": np.abs(amplitude) if np.iscomplexobj(amplitude) else amplitude,
        }
        return in_units_of(section, pd.DataFrame(columns))

    return table


def horizon_table(result: xr.Dataset) -> pd.DataFrame:
    """One row for each pick in the result of `deconvolve`, trace by trace.

    Returns
    -------
    pandas.DataFrame
        `horizon`, `trace` (counted from 0), `inline`, `crossline`, `x` and `y` (NaN where not known),
        `time_s` between the samples, and `amplitude`.

    Examples
    --------
    >>> from sparsense.apps.deconvolution import deconvolve
    >>> from sparsense.datasets import simulate_seismic
    >>> scene = simulate_seismic(30, 80, reflectors=1, rng=0)
    >>> len(horizon_table(deconvolve(scene.data, wavelet=scene.wavelet)))
    30
    """
    if "horizon" not in result:
        raise InputError(
            "result has no horizons, which its version did not find; deconvolve the section again"
        )
    names = "horizon", "reflectivity", "shift"
    return pick_tables(result.horizon)(
        {k: result[k].values.reshape(-1, result.sizes["time"]) for k in names}, 0
    )
