"""The deconvolution of one piece of a section."""

from collections.abc import Callable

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
    A = plan.wavelets.operator(spikes.shape[1])
    if fields["shift"].any():
        return echo(A, spikes, fields["shift"]).astype(spikes.dtype)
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


def _levels(plan: Plan, scaled: Array, live: Array, scale: float) -> Levels:
    levels = estimate_levels(scaled, live, plan.wavelets.taps)
    if plan.noise is None:
        return levels
    given = np.where(live, plan.noise / scale, np.inf)
    return Levels(np.where(live, given, np.nan), given, levels.clutter)


def _nothing(traces: Array, dtype: np.dtype, windows: int) -> Fields:
    """The fields of traces in which nothing is found."""
    count = len(traces)
    return {
        "reflectivity": np.zeros(traces.shape, dtype),
        "broadband": np.zeros(traces.shape, dtype),
        "shift": np.zeros(traces.shape, np.float32),
        "noise": np.full(traces.shape, np.nan, np.finfo(dtype).dtype),
        "iterations": np.zeros(count, int),
        "stop_reason": np.full(count, "no live samples"),
        "coherent": np.zeros((count, 2, windows)),
        "agreement": np.zeros((count, 2)),
    }


def _spikes(
    plan: Plan, scaled: Array, live: Array, scale: float, geometry: Geometry, progress: Progress
) -> tuple[Array, Fields]:
    """The spikes (trace, wavelet x time) of the `scaled` traces, and the fields that go with them."""
    wavelets, levels, count = plan.wavelets, _levels(plan, scaled, live, scale), len(scaled)
    A, period = wavelets.operator(scaled.shape[1]), wavelets.period
    if plan.min_amplitude is None:
        least = least_amplitude(A, scaled, levels.clutter, period)
    else:
        least = np.array(plan.min_amplitude / scale)
    with held():  # `as_result` speaks for all pieces
        solved = find_spikes(A, scaled, levels.misfit, least, geometry, plan.method, progress)
    spikes, noise = solved.x.T, (levels.noise * np.float64(scale))
    fields = {
        "noise": noise,
        "iterations": np.full(count, solved.iterations),
        "stop_reason": np.full(count, solved.stop_reason),
    }
    if not np.iscomplexobj(spikes) and len(wavelets.taps) == 1 and plan.method == "auto":
        error = GIVEN_ERROR if wavelets.source == "given" else ESTIMATED_ERROR
        spikes, fields["shift"] = refine_spikes(A, scaled, live, levels.noise, spikes, period, error)
    return spikes, fields


def _dense(
    plan: Plan, neighbours: Neighbours, fields: Fields, fit: Array, live: Array, scale: float
) -> Fields:
    """`broadband`, and the sums for the check."""
    alive, stacked = live.any(axis=1), plan.wavelets.stack(neighbours)
    dense, coherent, agreed = (np.zeros_like(x) for x in (fit, fields["coherent"], fields["agreement"]))
    dense[alive] = broadband(stacked) * live[alive] * (scale / plan.wavelets.peak)
    coherent[alive] = coherent_energy(neighbours, fit[alive] / scale) * np.float64(scale) ** 2
    agreed[alive] = agreement(neighbours, stacked.wavelet)
    return {"broadband": _rounded(plan, "broadband", dense), "coherent": coherent, "agreement": agreed}


@one_blas_thread()
def solve_traces(plan: Plan, data: Array, line: Array, progress: Progress = None) -> Fields:
    """The result's variables for `data` (trace, time), but for `horizon`; and those of `PER_TRACE`."""
    (traces, undefined), wavelets, period = defined(data), plan.wavelets, plan.wavelets.period
    scaled, live, scale = normalised(traces)
    alive, windows = np.asarray(live.any(axis=1)), Windows(traces.shape[1], period)
    dtype = answer_type(wavelets.taps.dtype, traces.dtype)
    fields = _nothing(traces, dtype, len(windows.centres))
    neighbours, reach = None, max(1, round(period * DIP_IN_PERIODS))
    if dtype.kind == "f" and alive.any():
        neighbours = Neighbours(windows, windows.spectra(scaled[alive]), np.diff(line[alive]) == 0)
        reach = max(reach, int(np.ceil(neighbours.steepest() + 0.25)))
    reach = reach if plan.reach is None else plan.reach
    geometry = Geometry(line - line[0], reach, max(1.0, period / STEPS_PER_PERIOD))
    components = np.zeros((len(traces), len(wavelets.taps), traces.shape[1]), dtype)
    if alive.any():
        spikes, found = _spikes(plan, scaled, live, scale, geometry, progress)
        components[:] = spikes.reshape(components.shape) * scale
        fields |= found | {"noise": _rounded(plan, "noise", found["noise"].astype(fields["noise"].dtype))}
    fields["reflectivity"] = fields["broadband"] = components.sum(axis=1)
    fields |= {"component": components} if len(wavelets.taps) > 1 else {}

    def waveforms() -> Fields:
        fit = _fit(plan, fields)
        dense = {} if neighbours is None else _dense(plan, neighbours, fields, fit, live, scale)
        return completed(plan, traces, fields | dense, fit)

    def events() -> Fields:
        return {"event": label_events(fields["reflectivity"], alive, geometry.line, reach, geometry.unit)}

    result, linked = in_threads(lambda step: step(), (waveforms, events))
    return (
        result
        | linked
        | {
            "alive": alive,
            "undefined": undefined,
            "energy": np.sum(np.square(np.abs(traces), dtype=float), axis=1, where=live),
            "residual_energy": np.sum(np.square(np.abs(result["residual"]), dtype=float), axis=1, where=live),
            "reach": np.full(len(traces), reach),
        }
    )
