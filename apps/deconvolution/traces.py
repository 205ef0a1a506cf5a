"""The deconvolution of one piece of a section."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsense.operators.checks import Array, answer_type
from sparsense.operators.notices import held
from sparsense.recovery.echoes.broadband import broadband, relative_impedance
from sparsense.recovery.echoes.coherence import agreement, coherent_energy
from sparsense.recovery.echoes.events import label_events
from sparsense.recovery.echoes.neighbours import Neighbours, Windows
from sparsense.recovery.echoes.noise import Levels, estimate_levels
from sparsense.recovery.echoes.shifts import echo, refine_spikes
from sparsense.recovery.echoes.spikes import Geometry, find_spikes, least_amplitude
from sparsense.recovery.runtime import in_threads, one_blas_thread

from .pieces import Fields
from .plan import Plan, defined, normalised

Progress = Callable[[float], None] | None
# An event may move at least a third of a period from trace to trace, and further where the data do.
DIP_IN_PERIODS = 1 / 3
# Events are followed on a grid of a tenth of a period, however finely the data are sampled.
STEPS_PER_PERIOD = 10
# The error of a wavelet that was given, and of one that was estimated, as a share of its norm.
GIVEN_ERROR, ESTIMATED_ERROR = 0.03, 0.1
# The impedance ends where the wavelet's spectrum has fallen to this share of its peak.
LOW_CUT = 0.1
# Bits of the mantissa that a large section's dense results keep.
BITS = {"noise": 6, "fit": 11, "broadband": 9, "impedance": 9}
# What `completed` adds, and a survey need not store.
DERIVED = {"fit", "residual", "impedance"}
# What `solve_traces` tells of each trace, beside its samples.
PER_TRACE = (
    "alive",
    "undefined",
    "energy",
    "residual_energy",
    "iterations",
    "stop_reason",
    "reach",
    "coherent",
    "agreement",
)


def _rounded(plan: Plan, name: str, values: Array) -> Array:
    if not plan.compact or values.dtype != np.float32:
        return values
    dropped = 23 - BITS[name]
    bits = (np.ascontiguousarray(values).view(np.uint32) + (1 << dropped - 1)) >> dropped << dropped
    return np.where(np.isfinite(values), bits.view(np.float32), values)


def _fit(plan: Plan, fields: Fields) -> Array:
    spikes = fields["reflectivity"]
    if fields["shift"].any():
        return echo(plan.table, spikes, fields["shift"]).astype(spikes.dtype)
    A = plan.wavelets.operator(spikes.shape[1])
    return A.matmat(fields.get("component", spikes).reshape(len(spikes), -1).T).T.astype(spikes.dtype)


def completed(plan: Plan, data: Array, fields: Fields, fit: Array | None = None) -> Fields:
    """`fields` with what follows from them and the `data`: the fit, the residual and the impedance."""
    fit, dense = _rounded(plan, "fit", _fit(plan, fields) if fit is None else fit), fields["broadband"]
    spectrum = np.abs(np.fft.fft(plan.wavelets.taps[0], 16 * plan.wavelets.taps.shape[1]))
    lowest = np.argmax(spectrum > LOW_CUT * spectrum.max()) / len(spectrum)
    lowest = np.clip(lowest, 0.1 / plan.wavelets.period, 0.3 / plan.wavelets.period)
    impedance = relative_impedance(dense.real, lowest) + (
        1j * relative_impedance(dense.imag, lowest) if np.iscomplexobj(dense) else 0
    )
    impedance = _rounded(plan, "impedance", (impedance * ~np.isnan(fields["noise"])).astype(dense.dtype))
    return fields | {"fit": fit, "residual": defined(data)[0] - fit, "impedance": impedance}


def _nothing(plan: Plan, shape: tuple[int, ...], dtype: np.dtype) -> Fields:
    """The fields of traces in which nothing is found."""
    count, wavelets = shape[0], len(plan.wavelets.taps)
    windows = len(Windows(shape[1], plan.wavelets.period).centres)
    components = {"component": np.zeros((count, wavelets, shape[1]), dtype)} if wavelets > 1 else {}
    return components | {
        "reflectivity": np.zeros(shape, dtype),
        "broadband": np.zeros(shape, dtype),
        "shift": np.zeros(shape, np.float32),
        "noise": np.full(shape, np.nan, np.finfo(dtype).dtype),
        "iterations": np.zeros(count, int),
        "stop_reason": np.full(count, "no live samples"),
        "coherent": np.zeros((count, 2, windows)),
        "agreement": np.zeros((count, 2)),
    }


class Traces(NamedTuple):
    """A piece of the section with a peak of 1, which was `scale`."""

    values: Array
    live: Array
    scale: float
    line: Array

    @property
    def alive(self) -> Array:
        return np.asarray(self.live.any(axis=1))


class Limits(NamedTuple):
    """What a spike has to exceed."""

    levels: Levels
    least: Array


def _limits(plan: Plan, traces: Traces) -> Limits:
    levels = estimate_levels(traces.values, traces.live, plan.wavelets.taps)
    if plan.noise is not None:
        given = np.where(traces.live, plan.noise / traces.scale, np.inf)
        levels = Levels(np.where(traces.live, given, np.nan), given, levels.clutter)
    if plan.min_amplitude is not None:
        return Limits(levels, np.array(plan.min_amplitude / traces.scale))
    A = plan.wavelets.operator(traces.values.shape[1])
    return Limits(levels, least_amplitude(A, traces.values, levels.clutter, plan.wavelets.period))


def _dense(plan: Plan, traces: Traces, dtype: np.dtype) -> tuple[Neighbours | None, Fields]:
    """What needs no spikes: the dips, `broadband` and the traces' agreement. Complex data have none."""
    if dtype.kind == "c":
        return None, {}
    alive, windows = traces.alive, Windows(traces.values.shape[1], plan.wavelets.period)
    neighbours = Neighbours(windows, windows.spectra(traces.values[alive]), np.diff(traces.line[alive]) == 0)
    stacked = plan.wavelets.stack(neighbours)
    dense, agreed = np.zeros(traces.values.shape, dtype), np.zeros((len(alive), 2))
    dense[alive] = broadband(stacked) * traces.live[alive]
    dense *= traces.scale / plan.wavelets.peak
    agreed[alive] = agreement(neighbours, stacked.wavelet)
    return neighbours, {"broadband": _rounded(plan, "broadband", dense), "agreement": agreed}


def _geometry(plan: Plan, line: Array, neighbours: Neighbours | None) -> Geometry:
    period, reach = plan.wavelets.period, plan.reach
    if reach is None:
        measured = 0 if neighbours is None else int(np.ceil(neighbours.steepest() + 0.25))
        reach = max(1, round(period * DIP_IN_PERIODS), measured)
    return Geometry(line - line[0], reach, max(1.0, period / STEPS_PER_PERIOD))


def _spikes(
    plan: Plan, traces: Traces, limits: Limits, geometry: Geometry, dtype: np.dtype, progress: Progress
) -> Fields:
    """The spikes, and the fields that go with them."""
    wavelets, levels, (count, samples) = plan.wavelets, limits.levels, traces.values.shape
    with held():  # `as_result` speaks for all pieces
        A = wavelets.operator(samples)
        solved = find_spikes(A, traces.values, levels.misfit, limits.least, geometry, plan.method, progress)
    spikes, noise = solved.x.T, (levels.noise * np.float64(traces.scale)).astype(np.finfo(dtype).dtype)
    fields = {
        "noise": _rounded(plan, "noise", noise),
        "iterations": np.full(count, solved.iterations),
        "stop_reason": np.full(count, solved.stop_reason),
    }
    if not np.iscomplexobj(spikes) and len(wavelets.taps) == 1 and plan.method == "auto":
        error = GIVEN_ERROR if wavelets.source == "given" else ESTIMATED_ERROR
        spikes, fields["shift"] = refine_spikes(
            plan.table, traces.values, traces.live, levels.noise, spikes, wavelets.period, error
        )
    components = np.empty((count, len(wavelets.taps), samples), dtype)
    np.multiply(spikes.reshape(components.shape), traces.scale, out=components)
    if len(wavelets.taps) == 1:
        return fields | {"reflectivity": components[:, 0]}
    return fields | {"component": components, "reflectivity": components.sum(axis=1)}


def _energy(values: Array, live: Array) -> Array:
    sizes = np.abs(values) * live
    return np.einsum("ij,ij->i", sizes, sizes, dtype=float)


def _beside(*steps: Callable[[], Any]) -> list[Any]:
    return in_threads(lambda step: step(), steps)


@one_blas_thread()
def solve_traces(plan: Plan, data: Array, line: Array, progress: Progress = None) -> Fields:
    """The result's variables for `data` (trace, time), but for `horizon`; and those of `PER_TRACE`."""
    recorded, undefined = defined(data)
    traces = Traces(*normalised(recorded), line)
    dtype, alive = answer_type(plan.wavelets.taps.dtype, recorded.dtype), traces.alive
    fields = _nothing(plan, recorded.shape, dtype)
    neighbours = None
    geometry = _geometry(plan, line, None)
    if alive.any():
        (neighbours, dense), limits = _beside(
            lambda: _dense(plan, traces, dtype), lambda: _limits(plan, traces)
        )
        geometry = _geometry(plan, line, neighbours)
        spikes = _spikes(plan, traces, limits, geometry, dtype, progress)
        fields |= spikes | {"broadband": spikes["reflectivity"]} | dense
        del limits  # four times the section's size

    def waveforms() -> Fields:
        fit = _fit(plan, fields)
        if neighbours is not None:
            energy = coherent_energy(neighbours, fit[alive] / traces.scale)
            fields["coherent"][alive] = energy * np.float64(traces.scale) ** 2
        return completed(plan, recorded, fields, fit)

    def events() -> Array:
        return label_events(fields["reflectivity"], alive, geometry.line, geometry.reach, geometry.unit)

    result, event = _beside(waveforms, events)
    return result | {
        "event": event,
        "alive": alive,
        "undefined": undefined,
        "energy": _energy(recorded, traces.live),
        "residual_energy": _energy(result["residual"], traces.live),
        "reach": np.full(len(recorded), geometry.reach),
    }
