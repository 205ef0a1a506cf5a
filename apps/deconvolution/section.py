"""`deconvolve`: from a section in physical units to reflectivity and events."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.datasets.sections import as_section
from sparsense.operators import Convolution
from sparsense.operators.checks import Array, InputError, answer_type, as_array, as_choice, as_positive
from sparsense.operators.notices import held
from sparsense.recovery.echoes.events import label_events
from sparsense.recovery.echoes.noise import Levels, estimate_levels, live_samples
from sparsense.recovery.echoes.spikes import Geometry, find_spikes, least_amplitude
from sparsense.recovery.echoes.wavelets import mean_period
from sparsense.recovery.structural.solve import METHODS

from ..common.parallel import compute_all, is_lazy
from ..common.verdicts import judged
from .check import check_convergence, check_times
from .pieces import Fields, cut, join, sample_runs
from .wavelets import resolve_wavelets

# By default an event may move a third of a period from trace to trace. At half, it is aliased.
DIP_IN_PERIODS = 1 / 3
# Events are followed on a grid of a tenth of a period, however finely the data are sampled.
STEPS_PER_PERIOD = 10
# What `solve_traces` tells of each trace, beside its samples.
PER_TRACE = ("alive", "energy", "residual_energy", "iterations", "stop_reason")


def line_numbers(section: xr.DataArray) -> Array:
    """Number the lines of a cube, or of a section with a `line` coordinate, trace by trace."""
    traces = section.isel(time=0)
    if section.ndim == 3:
        return np.repeat(np.arange(section.shape[0]), section.shape[1])
    names = traces.line.values if "line" in traces.coords and traces.line.ndim else np.zeros(traces.size)
    return np.append(0, np.cumsum(names[1:] != names[:-1]))


@dataclass(frozen=True)
class Plan:
    """The settings that all pieces of a section share."""

    wavelets: Array
    reach: int
    noise: float | None
    min_amplitude: float | None
    method: str
    about: dict[str, Any]


def _normalised(traces: Array) -> tuple[Array, Array, float]:
    scale, live = float(np.abs(traces).max()) or 1.0, live_samples(traces)
    return np.multiply(traces, live / scale), live, scale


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
) -> Plan:
    """Check the options of `deconvolve`, and find the wavelet in the traces that `read` returns."""
    method, dt, samples = (
        as_choice(method, "method", METHODS),
        float(section.attrs["dt"]),
        section.sizes["time"],
    )
    check_times(section)
    noise = None if noise is None else as_positive(noise, "noise")
    least = None if min_amplitude is None else as_positive(min_amplitude, "min_amplitude", or_zero=True)
    runs = [read(run) for run in sample_runs(section.size // samples, samples)]
    scaled, live, _ = _normalised(as_array(np.asarray(np.concatenate(runs)), "data"))
    # With nothing live, the spectrum of one spike stands in, and the answer is empty.
    basis = scaled[live.any(axis=1)] if live.any() else np.eye(1, samples, samples // 2)
    wavelets, name, angle = resolve_wavelets(wavelet, phase, basis, dt)
    period = mean_period(wavelets)
    dip = period * DIP_IN_PERIODS if max_dip is None else as_positive(max_dip, "max_dip", or_zero=True) / dt
    if max_dip is not None and dip > max(samples / 2, 4 * period):
        raise InputError(f"max_dip is {max_dip:g} s per trace, or {dip:.0f} samples; pass it in seconds")
    reach = max(1, round(dip)) if max_dip is None else int(np.ceil(dip - 1e-6))
    about = {
        "dt": dt,
        "wavelet_source": name,
        "phase": angle,
        "mean_frequency": 1 / (period * dt),
        "max_dip": reach * dt,
    }
    return Plan(wavelets, reach, noise, least, method, about)


def solve_traces(
    plan: Plan, data: Array, line: Array, progress: Callable[[float], None] | None = None
) -> Fields:
    """The result's variables for `data` (trace, time), and those of `PER_TRACE`."""
    traces, wavelets = as_array(data, "data"), plan.wavelets
    scaled, live, scale = _normalised(traces)
    alive, A, period = (
        np.asarray(live.any(axis=1)),
        Convolution(wavelets, traces.shape[1]),
        mean_period(wavelets),
    )
    geometry = Geometry(line - line[0], plan.reach, max(1.0, period / STEPS_PER_PERIOD))
    dtype = answer_type(wavelets.dtype, traces.dtype)
    components = np.zeros((len(traces), len(wavelets), traces.shape[1]), dtype)
    fit, level, iterations, reason = (
        np.zeros(traces.shape, dtype),
        np.full(traces.shape, np.nan),
        0,
        "no live samples",
    )
    if alive.any():
        levels = estimate_levels(scaled, live, wavelets)
        if plan.noise is not None:
            given = np.where(live, plan.noise / scale, np.inf)
            levels = Levels(np.where(live, given, np.nan), given, levels.clutter)
        if plan.min_amplitude is None:
            least = least_amplitude(A, scaled, levels.clutter, period)
        else:
            least = np.array(plan.min_amplitude / scale)
        with held():  # `as_result` speaks for all pieces
            solved = find_spikes(A, scaled, levels.misfit, least, geometry, plan.method, progress)
        components[:] = solved.x.T.reshape(components.shape) * scale
        fit[:], level = A.matmat(solved.x).T * scale, levels.noise.astype(np.float64) * scale
        iterations, reason = solved.iterations, solved.stop_reason
    reflectivity, residual = components.sum(axis=1), traces - fit
    return {
        "reflectivity": reflectivity,
        "fit": fit,
        "residual": residual,
        "noise": level.astype(fit.real.dtype),
        "event": label_events(reflectivity, alive, geometry.line, plan.reach, geometry.unit),
        **({"component": components} if len(wavelets) > 1 else {}),
        "alive": alive,
        "energy": np.sum(np.square(np.abs(traces), dtype=float), axis=1, where=live),
        "residual_energy": np.sum(np.square(np.abs(residual), dtype=float), axis=1, where=live),
        "iterations": np.full(len(traces), iterations),
        "stop_reason": np.full(len(traces), reason),
    }


def as_result(plan: Plan, section: xr.DataArray, fields: Fields) -> xr.Dataset:
    """Label what `solve_traces` found. The solver is reported where it took longest."""
    units, wavelets, fit = {"units": str(section.attrs.get("units", "1"))}, plan.wavelets, fields["fit"]
    labels = dict.fromkeys(("reflectivity", "fit", "residual", "noise"), units) | {"event": {"units": "1"}}
    result = xr.Dataset(
        {name: (section.dims, fields[name].reshape(section.shape), attrs) for name, attrs in labels.items()},
        section.coords,
    )
    origin = Convolution(wavelets, fit.shape[1]).origin
    result.coords["lag"] = ("lag", (np.arange(wavelets.shape[1]) - origin) * plan.about["dt"], {"units": "s"})
    taps = wavelets.astype(fit.dtype if np.iscomplexobj(wavelets) else fit.real.dtype)
    if len(wavelets) == 1:
        result["wavelet"] = ("lag", taps[0], {"units": "1"})
    else:
        result["wavelet"] = (("wavelet_index", "lag"), taps, {"units": "1"})
        by_wavelet = fields["component"].swapaxes(0, 1).reshape(-1, *section.shape)
        result["component"] = (("wavelet_index", *section.dims), by_wavelet, units)
    check_convergence(plan.method, fields["stop_reason"])
    slowest = np.argmax(fields["iterations"])
    return stamp(
        result,
        "seismic",
        method=plan.method,
        **plan.about,
        dead_traces=int(np.sum(~fields["alive"])),
        relative_residual=float(np.sqrt(fields["residual_energy"].sum() / (fields["energy"].sum() or 1))),
        iterations=int(fields["iterations"][slowest]),
        stop_reason=str(fields["stop_reason"][slowest]),
    )


@judged
def deconvolve(
    data: Any,
    dt: float | None = None,
    wavelet: Any = None,
    *,
    phase: float | str = 0.0,
    max_dip: float | None = None,
    noise: float | None = None,
    min_amplitude: float | None = None,
    method: str = "auto",
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Explain a section by few spikes, each an echo of the wavelet, that line up into events.

    Parameters
    ----------
    data : array or DataArray of shape (trace, time), (time,) or (line, trace, time)
        Constant traces are dead, and zeros at either end of a trace are a mute. A large section
        is solved in pieces with one wavelet; if Dask holds it, the pieces are Dask tasks.
    dt : float, optional
        Sample interval in seconds. Not needed where `data` has a time coordinate.
    wavelet : optional
        None or ``"statistical"`` to estimate it; ``"ricker"`` or ``"ricker:25"`` (Hz); taps with
        time zero in the middle; a DataArray with a time coordinate; or a list of several of these.
    phase : float or "auto"
        Rotate the wavelet by this many degrees, or by the angle that makes the data most spiky.
    max_dip : float, optional
        The steepest event, in seconds per trace. The default is a third of the wavelet's period.
    noise : float, optional
        Standard deviation of the noise. By default it is measured along the section and in time.
    min_amplitude : float, optional
        The weakest reflectivity to keep. By default it follows the clutter and nearby strong echoes.
    method : {"auto", "lasso", "projected-gradient"}
        See `sparsense.recovery.ssr`.
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        `reflectivity`, `fit`, `residual`, `noise` and `event` in the shape of `data`, and `wavelet`
        (lag). Events count from 1, and 0 is no spike. With several wavelets, `wavelet` and
        `component` have a `wavelet_index`, and `reflectivity` is the sum of the components.

    Examples
    --------
    >>> from sparsense.datasets import simulate_seismic
    >>> scene = simulate_seismic(60, 200, reflectors=4, snr=10, rng=0)
    >>> result = deconvolve(scene.data.values, dt=0.004, wavelet="ricker:25")
    >>> int((result.event[0] > 0).sum())
    4
    """
    section = as_section(data, dt, load=not is_lazy(data))
    traces, line = section.data.reshape(-1, section.sizes["time"]), line_numbers(section)
    settings: dict[str, Any] = {
        "phase": phase,
        "max_dip": max_dip,
        "noise": noise,
        "min_amplitude": min_amplitude,
        "method": method,
    }
    plan, pieces = (
        make_plan(section, traces.__getitem__, wavelet=wavelet, **settings),
        cut(line, traces.shape[1]),
    )
    if len(pieces) == 1 and not is_lazy(traces):
        return as_result(plan, section, solve_traces(plan, traces, line, progress))
    calls = [(traces[piece.read], line[piece.read]) for piece in pieces]
    parts = list(join(pieces, compute_all(partial(solve_traces, plan), calls, is_lazy(traces), progress)))
    return as_result(
        plan, section, {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    )
