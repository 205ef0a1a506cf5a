"""`deconvolve`: from a section in physical units to reflectivity and events."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr
from scipy import ndimage

from sparsense.datasets.results import stamp
from sparsense.datasets.sections import as_section
from sparsense.operators import Convolution
from sparsense.operators.base import energy
from sparsense.operators.checks import Array, InputError, answer_type, as_choice, as_positive
from sparsense.recovery import Result, ssr, within_shift
from sparsense.recovery.structural.solve import ALPHA, METHODS

from .events import label_events
from .noise import Levels, estimate_levels, live_samples
from .wavelets import mean_period, resolve_wavelets

# An event must stand this far above the clutter. Among reflectors too dense to resolve, it keeps
# about one spike for each half period.
ABOVE_CLUTTER = 1.25
# Within half a period of a strong echo, this share of it may be the error of placing that echo
# on a sample, or of the wavelet.
BESIDE_PEAK = 0.2
# By default an event may move a third of a period from trace to trace. At half, it is aliased.
DIP_IN_PERIODS = 1 / 3
# Events are followed on a grid of a tenth of a period, however finely the data are sampled.
STEPS_PER_PERIOD = 10


@dataclass(frozen=True)
class Geometry:
    """How events may run through a section."""

    line: Array  # the line of each trace; events stay within one
    reach: int  # the greatest dip, in samples per trace
    unit: float  # the resolution, in samples
    rival: float = ALPHA  # echoes more correlated than this are one


def least_amplitude(A: Convolution, data: Array, clutter: Array, period: float) -> Array:
    """The weakest spike worth placing, shape (trace, wavelet, time)."""
    norms = np.linalg.norm(A.wavelets, axis=1).astype(np.float32)[:, None]
    single = data.astype(np.complex64 if np.iscomplexobj(data) else np.float32)
    echo = np.abs(A.rmatmat(single.T).T).reshape(len(data), len(norms), -1) / norms
    peak = ndimage.maximum_filter1d(echo.max(axis=1), 2 * round(period / 2) + 1, axis=1)
    return np.maximum(ABOVE_CLUTTER * clutter, BESIDE_PEAK * peak)[:, None] / norms


def find_spikes(
    A: Convolution,
    data: Array,
    misfit: Array,
    least: Array,
    geometry: Geometry,
    method: str,
    progress: Callable[[float], None] | None,
) -> Result:
    """Run SSR on `data` (trace, time), with `least` as from `least_amplitude`."""
    count, samples = len(A.wavelets), data.shape[1]
    # A spike whose main lobe is muted would be fitted to its tails.
    lobes = np.abs(A.wavelets).argmax(axis=1) - A.origin
    seen = np.isfinite(misfit)[:, np.clip(np.arange(samples) + lobes[:, None], 0, samples - 1)]
    same_line = np.append(np.diff(geometry.line) == 0, False).astype(float)
    return ssr(
        A,
        data.T,
        method=method,
        noise=misfit.T,
        min_amplitude=np.where(seen, least, np.inf).reshape(len(data), -1).T,
        atom_similarity=scipy.sparse.block_diag([within_shift(samples, geometry.reach)] * count),
        measurement_similarity=scipy.sparse.dia_array((same_line, [-1]), shape=(len(data),) * 2),
        atom_position=np.tile(np.arange(samples) / geometry.unit, count),
        rival_alpha=geometry.rival,
        progress=progress,
    )


def _lines(section: xr.DataArray) -> Array:
    """Number the lines of a cube, or of a section with a `line` coordinate, trace by trace."""
    traces = section.isel(time=0)
    if section.ndim == 3:
        return np.repeat(np.arange(section.shape[0]), section.shape[1])
    names = traces.line.values if "line" in traces.coords and traces.line.ndim else np.zeros(traces.size)
    return np.append(0, np.cumsum(names[1:] != names[:-1]))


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
        Constant traces are dead, and zeros at either end of a trace are a mute.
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
    method = as_choice(method, "method", METHODS)
    section = as_section(data, dt)
    dt, samples = float(section.attrs["dt"]), section.sizes["time"]
    traces = section.values.reshape(-1, samples)
    scale = float(np.abs(traces).max()) or 1.0
    live = live_samples(traces)
    alive = np.asarray(live.any(axis=1))
    scaled = np.multiply(traces, live / scale)
    # With nothing live, the spectrum of one spike stands in, and the answer is empty.
    basis = scaled[alive] if alive.any() else np.eye(1, samples, samples // 2)
    wavelets, wavelet_name, angle = resolve_wavelets(wavelet, phase, basis, dt)
    A, period = Convolution(wavelets, samples), mean_period(wavelets)
    dip = period * DIP_IN_PERIODS if max_dip is None else as_positive(max_dip, "max_dip", or_zero=True) / dt
    if max_dip is not None and dip > max(samples / 2, 4 * period):
        raise InputError(f"max_dip is {max_dip:g} s per trace, or {dip:.0f} samples; pass it in seconds")
    reach = max(1, round(dip)) if max_dip is None else int(np.ceil(dip - 1e-6))
    geometry = Geometry(_lines(section), reach, max(1.0, period / STEPS_PER_PERIOD))

    dtype = answer_type(wavelets.dtype, traces.dtype)
    components = np.zeros((len(traces), len(wavelets), samples), dtype)
    fit, level = np.zeros(traces.shape, dtype), np.full(traces.shape, np.nan)
    outcome: dict[str, Any] = {"iterations": 0, "stop_reason": "no live samples"}
    if alive.any():
        levels = estimate_levels(scaled, live, wavelets)
        if noise is not None:
            given = np.where(live, as_positive(noise, "noise") / scale, np.inf)
            levels = Levels(np.where(live, given, np.nan), given, levels.clutter)
        if min_amplitude is None:
            least = least_amplitude(A, scaled, levels.clutter, period)
        else:
            least = np.array(as_positive(min_amplitude, "min_amplitude", or_zero=True) / scale)
        solved = find_spikes(A, scaled, levels.misfit, least, geometry, method, progress)
        components[:] = solved.x.T.reshape(components.shape) * scale
        fit[:], level = A.matmat(solved.x).T * scale, levels.noise.astype(np.float64) * scale
        outcome = {"iterations": solved.iterations, "stop_reason": solved.stop_reason}

    reflectivity, residual = components.sum(axis=1), traces - fit
    units = {"units": str(section.attrs.get("units", "1"))}
    fields = {
        "reflectivity": (reflectivity, units),
        "fit": (fit, units),
        "residual": (residual, units),
        "noise": (level.astype(fit.real.dtype), units),
        "event": (label_events(reflectivity, alive, geometry.line, reach, geometry.unit), {"units": "1"}),
    }
    result = xr.Dataset(
        {name: (section.dims, a.reshape(section.shape), attrs) for name, (a, attrs) in fields.items()},
        section.coords,
    )
    result.coords["lag"] = ("lag", (np.arange(wavelets.shape[1]) - A.origin) * dt, {"units": "s"})
    taps = wavelets.astype(dtype if np.iscomplexobj(wavelets) else fit.real.dtype)
    if len(wavelets) == 1:
        result["wavelet"] = ("lag", taps[0], {"units": "1"})
    else:
        result["wavelet"] = (("wavelet_index", "lag"), taps, {"units": "1"})
        by_wavelet = components.swapaxes(0, 1).reshape(-1, *section.shape)
        result["component"] = (("wavelet_index", *section.dims), by_wavelet, units)
    return stamp(
        result,
        "seismic",
        method=method,
        dt=dt,
        wavelet_source=wavelet_name,
        phase=angle,
        mean_frequency=1 / (period * dt),
        max_dip=reach * dt,
        dead_traces=int(np.sum(~alive)),
        relative_residual=float(np.sqrt(energy(residual[live]) / (energy(traces[live]) or 1))),
        **outcome,
    )
