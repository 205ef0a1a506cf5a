"""`deconvolve`: from a section in physical units to reflectivity and events."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.datasets.sections import as_section
from sparsense.operators.checks import Array
from sparsense.recovery.echoes.neighbours import Windows

from ..common.parallel import compute_all, is_lazy
from ..common.verdicts import judged
from .check import check_convergence, check_result, check_undefined
from .horizons import Labels
from .pieces import Fields, cut, join
from .plan import Plan, line_numbers, make_plan
from .traces import solve_traces

LIKE_THE_DATA = ("reflectivity", "fit", "residual", "noise", "broadband", "impedance")
OTHER_UNITS = {"event": "1", "horizon": "1", "shift": "samples"}


def as_result(plan: Plan, section: xr.DataArray, fields: Fields) -> xr.Dataset:
    """Label what `solve_traces` found. The solver is reported where it took longest."""
    units, wavelets, fit = str(section.attrs.get("units", "1")), plan.wavelets, fields["fit"]
    labels = dict.fromkeys(LIKE_THE_DATA, units) | OTHER_UNITS
    vertical = {"units": section.time.attrs["units"]}
    result = xr.Dataset(
        {
            name: (section.dims, fields[name].reshape(section.shape), {"units": unit})
            for name, unit in labels.items()
        },
        section.coords,
    )
    taps = wavelets.taps.astype(fit.dtype if np.iscomplexobj(wavelets.taps) else fit.real.dtype)
    time = plan.frame.time
    result.coords["lag"] = ("lag", (np.arange(taps.shape[1]) - taps.shape[1] // 2) * plan.dt, vertical)
    if len(taps) == 1:
        result["wavelet"] = ("lag", taps[0], {"units": "1"})
    else:
        result["wavelet"] = (("wavelet_index", "lag"), taps, {"units": "1"})
        by_wavelet = fields["component"].swapaxes(0, 1).reshape(-1, *section.shape)
        result["component"] = (("wavelet_index", *section.dims), by_wavelet, {"units": units})
    if wavelets.local is not None and wavelets.knots is not None:
        result["local_wavelet"] = (("wavelet_time", "lag"), wavelets.local.astype(taps.dtype), {"units": "1"})
        result.coords["wavelet_time"] = ("wavelet_time", time[0] + wavelets.knots * plan.dt, vertical)
    check_convergence(plan.method, fields["stop_reason"])
    check_undefined(fields["undefined"])
    centres = time[np.minimum(Windows(len(time), wavelets.period).centres, len(time) - 1)]
    slowest = np.argmax(fields["iterations"])
    return stamp(
        result,
        "seismic",
        method=plan.method,
        dt=plan.dt,
        wavelet_source=wavelets.source,
        phase=float(wavelets.phase),
        mean_frequency=1 / (wavelets.period * plan.dt),
        max_dip=int(fields["reach"].max()) * plan.dt,
        dead_traces=int(np.sum(~fields["alive"])),
        relative_residual=float(np.sqrt(fields["residual_energy"].sum() / (fields["energy"].sum() or 1))),
        iterations=int(fields["iterations"][slowest]),
        stop_reason=str(fields["stop_reason"][slowest]),
        check=check_result(fields["coherent"], fields["agreement"], centres, vertical["units"]),
    )


def _solve(plan: Plan, traces: Array, rows: slice, line: Array) -> Fields:
    return solve_traces(plan, plan.frame.apply(traces, rows), line)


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
    window: tuple[float, float] | None = None,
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
        None or ``"statistical"`` to estimate one that changes with time;
        ``"ricker"`` or ``"ricker:25"`` (Hz); taps with
        time zero in the middle; a DataArray with a time coordinate; or a list of several of these.
    phase : float, "auto", "minimum" or "zero"
        Rotate the wavelet by this many degrees, or by the angle that makes the data most spiky; or make it
        causal. At 0, a statistical wavelet takes the constant phase or the dispersion that the strong echoes
        clearly show; "zero" keeps it as it is.
    max_dip : float, optional
        The steepest event, in seconds per trace. By default that of the data, and at
        least a third of the wavelet's period.
    noise : float, optional
        Standard deviation of the noise. By default it is measured along the section and in time.
    min_amplitude : float, optional
        The weakest reflectivity to keep. By default it follows the clutter and nearby strong echoes.
    method : {"auto", "lasso", "projected-gradient"}
        See `sparsense.recovery.ssr`.
    window : (start, end), optional
        The times to keep, in seconds.
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        In the shape of `data`: the spikes `reflectivity` with their `shift`, `event` and `horizon`;
        `broadband` and `impedance`; `fit`, `residual` and `noise`. Events and horizons count from 1, and 0 is
        no spike. `wavelet` (lag) is the mean of `local_wavelet`, if that changes. With several wavelets,
        `wavelet` and `component` have a `wavelet_index`, and `reflectivity` is the sum of the components.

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
    plan = make_plan(section, traces.__getitem__, wavelet=wavelet, window=window, **settings)
    outline, pieces = plan.frame.outline(section), cut(line, len(plan.frame.time))
    if len(pieces) == 1 and not is_lazy(traces):
        solved = [solve_traces(plan, plan.frame.apply(traces, pieces[0].read), line, progress)]
    else:
        calls = [(traces[piece.read], piece.read, line[piece.read]) for piece in pieces]
        solved = list(join(pieces, compute_all(partial(_solve, plan), calls, is_lazy(traces), progress)))
    parts = [(piece.keep, fields) for piece, fields in zip(pieces, solved, strict=True)]
    for fields, (_, labelled) in zip(
        solved, Labels(outline, plan.wavelets.period, parts).added(parts), strict=True
    ):
        fields["horizon"] = labelled["horizon"]
    if len(solved) > 1:
        solved = [{name: np.concatenate([part.pop(name) for part in solved]) for name in list(solved[0])}]
    return as_result(plan, outline, solved[0])
