"""The settings that all pieces of a section share, checked and found from a sample of its traces."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.formats.missing import find_sentinels
from sparsense.operators.checks import Array, InputError, as_array, as_choice, as_positive
from sparsense.recovery.echoes.noise import live_samples
from sparsense.recovery.echoes.shifts import Table, tabulate
from sparsense.recovery.runtime import one_blas_thread
from sparsense.recovery.structural.solve import METHODS

from .check import check_envelope, check_interval
from .estimation import resolve_wavelets
from .framing import Frame, frame_of
from .pieces import is_large, sample_runs
from .wavelets import Wavelets


@dataclass(frozen=True)
class Plan:
    wavelets: Wavelets
    frame: Frame
    reach: int | None  # the steepest dip in samples for each trace, if it was given
    noise: float | None
    min_amplitude: float | None
    method: str
    dt: float
    compact: bool  # whether the dense results are rounded, so that they compress

    @cached_property
    def table(self) -> Table:
        """The wavelet at times between the samples."""
        return tabulate(self.wavelets.operator(len(self.frame.time)))


def line_numbers(section: xr.DataArray) -> Array:
    """Number the lines of a cube, or of a section with a `line` coordinate, trace by trace."""
    traces = section.isel(time=0)
    if section.ndim == 3:
        return np.repeat(np.arange(section.shape[0]), section.shape[1])
    names = traces.line.values if "line" in traces.coords and traces.line.ndim else np.zeros(traces.size)
    return np.append(0, np.cumsum(names[1:] != names[:-1]))


def defined(data: Any) -> tuple[Array, Array]:
    """`data` (trace, time) with zeros for marks such as 1e30, and how many each trace had."""
    traces = as_array(np.asarray(data), "data")
    if (marks := find_sentinels(traces)) is None:
        return traces, np.zeros(len(traces), int)
    return np.where(marks, 0, traces), marks.sum(axis=1)


def normalised(traces: Array) -> tuple[Array, Array, float]:
    """The live samples with a peak of 1, where they are, and that peak."""
    scale, live = float(np.abs(traces).max()) or 1.0, live_samples(traces)
    return np.multiply(traces, live / scale), live, scale


@one_blas_thread()
def make_plan(
    section: xr.DataArray,
    read: Callable[[slice], Any],
    *,
    wavelet: Any,
    phase: Any,
    max_dip: float | None,
    noise: float | None,
    min_amplitude: float | None,
    method: str,
    window: Any = None,
) -> Plan:
    """Check the options of `deconvolve`, and find the wavelet in the traces that `read` returns."""
    method, dt = as_choice(method, "method", METHODS), float(section.attrs["dt"])
    check_interval(section)
    noise = None if noise is None else as_positive(noise, "noise")
    least = None if min_amplitude is None else as_positive(min_amplitude, "min_amplitude", or_zero=True)
    frame, line = frame_of(section, window), line_numbers(section)
    samples = len(frame.time)
    runs = sample_runs(len(line))
    traces = np.concatenate([frame.apply(read(run), run) for run in runs])
    scaled, live, _ = normalised(defined(traces)[0])
    check_envelope(scaled[live])
    index = np.concatenate([np.arange(run.start, run.stop) for run in runs])[live.any(axis=1)]
    joined = (np.diff(index) == 1) & (np.diff(line[index]) == 0)
    # With nothing live, the spectrum of one spike stands in, and the answer is empty.
    basis = scaled[live.any(axis=1)] if live.any() else np.eye(1, samples, samples // 2)
    wavelets = resolve_wavelets(wavelet, phase, basis, joined, dt)
    reach = None
    if max_dip is not None:
        dip = as_positive(max_dip, "max_dip", or_zero=True) / dt
        if dip > max(samples / 2, 4 * wavelets.period):
            raise InputError(f"max_dip is {max_dip:g} s per trace, or {dip:.0f} samples; pass it in seconds")
        reach = int(np.ceil(dip - 1e-6))
    return Plan(wavelets, frame, reach, noise, least, method, dt, is_large(len(line), samples))
