"""A SEG-Y survey of any size, solved piece by piece on disk."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from sparsense.datasets.formats.files import NETCDF_LOCK, writing
from sparsense.datasets.formats.segy import read_traces
from sparsense.datasets.formats.segy_writer import write_segy_pieces
from sparsense.datasets.results import write_result
from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import gathered, held, retell

from ..common.parallel import Workers
from ..common.verdicts import with_verdict
from .events import describe_events, in_units_of, spike_table
from .horizons import Labels, Parts, pick_tables
from .pieces import Fields, Piece, cut, join
from .plan import Plan, line_numbers, make_plan
from .section import as_result
from .summary import Totals
from .traces import DERIVED, PER_TRACE, completed, solve_traces

SPIKES = ("event", "reflectivity", "shift")
# Samples in a compressed chunk of the netCDF file.
CHUNK = 1 << 16


def _solve(file: Path, plan: Plan, task: tuple[slice, Array, Path]) -> None:
    traces, line, path = task
    fields = solve_traces(plan, plan.frame.apply(read_traces(file, traces), traces), line)
    # As `savez_compressed`, whose level would take longer than the solver.
    with (
        writing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name in fields.keys() - DERIVED:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                np.save(stream, fields[name])


def _is_whole(piece: Path) -> bool:
    """A power cut or a full disk can leave one empty, or garbled."""
    try:
        with zipfile.ZipFile(piece) as archive:
            return "event.npy" in archive.namelist() and archive.testzip() is None
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error):
        return False


class Survey:
    """The deconvolution of `file`, which `recorded` describes. Finished pieces stay in `folder`."""

    def __init__(self, file: Path, recorded: xr.DataArray, folder: Path, **settings: Any) -> None:
        self.file, self.recorded, self.folder = file.absolute(), recorded, folder.absolute()
        with held() as self.notices:
            self.plan = make_plan(recorded, partial(read_traces, self.file), **settings)
        self.outline, self.line = self.plan.frame.outline(recorded), line_numbers(recorded)
        self.pieces = cut(self.line, self.outline.sizes["time"])

    def _path(self, piece: Piece) -> Path:
        return self.folder / f"{piece.keep.start}-{piece.keep.stop}.npz"

    def solve(self, workers: Workers, progress: Callable[[float], None]) -> int:
        """Solve the pieces that are missing or damaged. Returns the number of those that were there."""
        tasks = [
            (p.read, self.line[p.read], self._path(p)) for p in self.pieces if not _is_whole(self._path(p))
        ]
        earlier = len(self.pieces) - len(tasks)
        for done, (task, outcome) in enumerate(workers.each(partial(_solve, self.file, self.plan), tasks), 1):
            if isinstance(outcome, InputError):
                raise InputError(
                    f"{self.file}: {str(outcome).removeprefix(f'{self.file}: ')} (in traces "
                    f"{task[0].start} to {task[0].stop - 1})"
                )
            if isinstance(outcome, Exception):
                raise outcome
            progress((earlier + done) / len(self.pieces))
        return earlier

    def traces(self, rows: slice) -> Array:
        return self.plan.frame.apply(read_traces(self.file, rows), rows)

    def _fields(self, *names: str) -> Iterator[tuple[slice, Fields]]:
        """Those `names` of each piece; without any, all its fields."""

        def load(piece: Piece) -> Fields:
            with np.load(self._path(piece)) as stored:
                fields = {name: stored[name] for name in {"event", *(names or stored)}}
            return fields if names else completed(self.plan, self.traces(piece.read), fields)

        return zip(
            (piece.keep for piece in self.pieces), join(self.pieces, map(load, self.pieces)), strict=True
        )

    @cached_property
    def labels(self) -> Labels:
        return Labels(self.outline, self.plan.wavelets.period, self._fields(*SPIKES))

    def _picks(self, *names: str) -> Parts:
        return self.labels.added(self._fields(*SPIKES, *names))

    def overview(self) -> tuple[xr.Dataset, Totals]:
        """The result in the middle piece, with the attributes of the whole; and the counts of the whole."""
        totals, spikes, events, middle = [], 0, 0, self.pieces[len(self.pieces) // 2]
        for traces, fields in self._picks(*PER_TRACE):
            totals.append({name: fields[name] for name in PER_TRACE})
            spikes += int(np.count_nonzero(fields["event"]))
            events = max(events, int(fields["event"].max()))
            if traces == middle.keep:
                numbered = fields
        with np.load(self._path(middle)) as stored:
            own = completed(self.plan, self.traces(middle.read), dict(stored))
        kept = slice(middle.keep.start - middle.read.start, middle.keep.stop - middle.read.start)
        shown = {name: values[kept] for name, values in own.items()} | numbered
        shown |= {name: np.concatenate([part[name] for part in totals]) for name in PER_TRACE}
        with gathered() as notices:
            retell(self.notices)
            result = with_verdict(as_result(self.plan, self.outline[middle.keep], shown), notices)
        return result, Totals(len(self.line), spikes, events, int(self.labels.numbers.max(initial=0)))

    def write_netcdf(self, like: xr.Dataset, path: Path) -> None:
        """Write the whole result, with the attributes of `like`, as from `overview`."""
        write_result(like.drop_dims("trace").assign_coords(self.outline.coords), path)
        labels = " ".join(str(name) for name in self.outline.coords if name not in self.outline.dims)
        samples = self.outline.sizes["time"]
        chunk = min(max(CHUNK // samples, 1), len(self.line)), samples
        with NETCDF_LOCK, netCDF4.Dataset(path, "a", auto_complex=True) as out:
            if "trace" not in out.dimensions:
                out.createDimension("trace", len(self.line))
            names = [str(name) for name in like if "trace" in like[name].dims]
            for name in names:
                dims = tuple(map(str, like[name].dims))
                packing: dict[str, Any] = {
                    "zlib": True,
                    "complevel": 1,
                    "chunksizes": (1, *chunk)[-len(dims) :],
                }
                variable = out.createVariable(name, like[name].dtype, dims, fill_value=False, **packing)
                variable.set_var_chunk_cache(size=16 * CHUNK)
                variable.setncatts(like[name].attrs | ({"coordinates": labels} if labels else {}))
            for traces, fields in self.labels.added(self._fields()):
                for name in names:
                    out[name][..., traces, :] = np.moveaxis(fields[name], 0, -2)

    def write_segy(self, name: str, path: Path) -> None:
        """Write the variable `name` under the headers of the input."""
        parts = (
            (traces, self.recorded[traces].copy(data=self.plan.frame.undo(fields[name], traces)))
            for traces, fields in (self._fields() if name in DERIVED else self._fields(name))
        )
        write_segy_pieces(parts, path, self.file)

    def event_table(self) -> pd.DataFrame:
        time, parts = self.outline.time.values, self._fields("reflectivity")
        tables = [spike_table(f["event"], f["reflectivity"], time, traces.start) for traces, f in parts]
        return in_units_of(self.outline, describe_events(tables))

    def horizon_tables(self) -> Iterator[pd.DataFrame]:
        table = pick_tables(self.outline)
        return (table(fields, traces.start) for traces, fields in self._picks())

    def strongest_horizons(self, count: int) -> pd.DataFrame:
        """The picks of so many, for a map."""
        strongest = self.labels.strongest(count)
        return pd.concat(table[table.horizon.isin(strongest)] for table in self.horizon_tables())
