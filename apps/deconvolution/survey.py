"""A SEG-Y survey of any size, solved piece by piece on disk."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from sparsense.datasets.formats.files import writing
from sparsense.datasets.formats.segy import read_traces, write_segy_pieces
from sparsense.datasets.results import write_result
from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import gathered, held, retell

from ..common.parallel import Workers
from ..common.verdicts import with_verdict
from .events import describe_events, spike_table
from .pieces import Fields, Piece, cut, join
from .section import PER_TRACE, Plan, as_result, line_numbers, make_plan, solve_traces
from .summary import Totals


def _solve(file: Path, plan: Plan, task: tuple[slice, Array, Path]) -> None:
    traces, line, path = task
    fields: dict[str, Any] = solve_traces(plan, read_traces(file, traces), line)
    with writing(path) as temporary:
        np.savez(temporary, **fields)


class Survey:
    """The deconvolution of `file`, which `outline` describes. Finished pieces stay in `folder`."""

    def __init__(self, file: Path, outline: xr.DataArray, folder: Path, **settings: Any) -> None:
        self.file, self.outline, self.folder, self.line = (
            file.absolute(),
            outline,
            folder.absolute(),
            line_numbers(outline),
        )
        self.pieces = cut(self.line, outline.sizes["time"])
        with held() as self.notices:
            self.plan = make_plan(outline, partial(read_traces, self.file), **settings)

    def _path(self, piece: Piece) -> Path:
        return self.folder / f"{piece.keep.start}-{piece.keep.stop}.npz"

    def solve(self, workers: Workers, progress: Callable[[float], None]) -> int:
        """Solve the pieces that are missing. Returns the number of those that were there."""
        tasks = [
            (p.read, self.line[p.read], self._path(p)) for p in self.pieces if not self._path(p).exists()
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

    def _fields(self, *names: str) -> Iterator[tuple[slice, Fields]]:
        def load(piece: Piece) -> Fields:
            with np.load(self._path(piece)) as stored:
                return {name: stored[name] for name in {"event", *(names or stored)}}

        return zip(
            (piece.keep for piece in self.pieces), join(self.pieces, map(load, self.pieces)), strict=True
        )

    def overview(self) -> tuple[xr.Dataset, Totals]:
        """The result in the middle piece, with the attributes of the whole; and the counts of the whole."""
        totals, spikes, events = [], 0, 0
        for _, fields in self._fields(*PER_TRACE):
            totals.append({name: fields[name] for name in PER_TRACE})
            spikes, events = (
                spikes + int(np.count_nonzero(fields["event"])),
                max(events, int(fields["event"].max())),
            )
        middle = self.pieces[len(self.pieces) // 2]
        with np.load(self._path(middle)) as stored:
            shown = dict(stored) | {name: np.concatenate([t[name] for t in totals]) for name in PER_TRACE}
        with gathered() as notices:
            retell(self.notices)
            result = with_verdict(as_result(self.plan, self.outline[middle.read], shown), notices)
        return result, Totals(len(self.line), spikes, events)

    def write_netcdf(self, like: xr.Dataset, path: Path) -> None:
        """Write the whole result, with the attributes of `like`, as from `overview`."""
        write_result(like.drop_dims("trace").assign_coords(self.outline.coords), path)
        labels = " ".join(str(name) for name in self.outline.coords if name not in self.outline.dims)
        with netCDF4.Dataset(path, "a", auto_complex=True) as out:
            if "trace" not in out.dimensions:
                out.createDimension("trace", len(self.line))
            names = [str(name) for name in like if "trace" in like[name].dims]
            for name in names:
                variable = out.createVariable(
                    name, like[name].dtype, tuple(map(str, like[name].dims)), fill_value=False
                )
                variable.setncatts(like[name].attrs | ({"coordinates": labels} if labels else {}))
            for traces, fields in self._fields():
                for name in names:
                    out[name][..., traces, :] = np.moveaxis(fields[name], 0, -2)

    def write_segy(self, path: Path) -> None:
        parts = (
            (traces, self.outline[traces].copy(data=f["reflectivity"]))
            for traces, f in self._fields("reflectivity")
        )
        write_segy_pieces(parts, path, self.file)

    def event_table(self) -> pd.DataFrame:
        time = self.outline.time.values
        return describe_events(
            [
                spike_table(f["event"], f["reflectivity"], time, traces.start)
                for traces, f in self._fields("reflectivity")
            ]
        )
