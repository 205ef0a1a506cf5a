"""`inspect`: from a scan to its wall, its echoes and its indications."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.datasets.sections import centred_wavelet
from sparsense.operators.base import energy
from sparsense.operators.checks import Array, as_choice, as_finite
from sparsense.operators.notices import concern, held
from sparsense.recovery.runtime import spans

from ..common.stacks import stackable
from ..common.verdicts import judged
from .check import coverage
from .conditioning import Conditioned, to_analytic
from .echoes import find_echoes
from .flaws import Flaw, find_flaws, grain_threshold
from .imaging import Inside, look_inside
from .indications import name_echoes
from .laminations import search
from .layers import measure_layers
from .pulse import gaussian_like, has_echo, reference_pulse, trimmed
from .scan import as_gate, as_scan
from .thickness import Controls, Wall

# Samples of a raster that are deconvolved at a time.
PIECE_SAMPLES = 1 << 19


def _choose_pulse(
    pulse: Any, gate: Any, ready: Conditioned, time: Array, dead: int, dt: float
) -> tuple[Array, str]:
    if pulse is not None and not isinstance(pulse, str):
        taps = np.pad(centred_wavelet(pulse, dt).real, round(4 * ready.period * ready.step))
        return trimmed(to_analytic(taps, ready.period * ready.step, ready.step), ready.period), "given"
    name = as_choice(pulse or "echo", "pulse", ("echo", "gaussian"))
    window = np.arange(len(time)) >= dead
    if gate is not None:
        start, end = as_gate(gate, "gate")
        window = (time >= start) & (time <= end)
    elif not has_echo(ready.signal, window, ready.period):  # all of the wall lies within the ring-down
        window = np.ones(len(time), bool)
    echo = reference_pulse(ready.signal, window, ready.clipped, ready.period)
    return (echo, "reference echo") if name == "echo" else (gaussian_like(echo, ready.period), "Gaussian fit")


def _deconvolve(wall: Wall, taps: Array, dead: int, method: str, progress: Any) -> tuple[Array, Array, Array]:
    """Reflectivity, fit and events; of a raster, a few lines at a time."""
    scan, ready = wall.scan, wall.ready
    steepest = ready.period
    if scan.metric and wall.velocity:  # an echo's time changes by at most twice the pitch over the velocity
        steepest = 2 * scan.pitches[-1] / wall.velocity / (ready.step * scan.dt)
    reach, length = int(np.ceil(np.clip(steepest, ready.period / 2, 2 * ready.period))), scan.shape[-1]
    x, fit = np.zeros((2, *ready.signal.shape), np.complex64)
    event = np.zeros(x.shape, np.int32)
    pieces = spans(len(x) // length, max(1, PIECE_SAMPLES // (length * ready.signal.shape[-1])))
    for done, lines in enumerate(pieces):
        rows = slice(lines.start * length, lines.stop * length)
        if not ready.signal[rows].any():
            continue
        piece = ready._replace(signal=ready.signal[rows], clipped=ready.clipped[rows])
        report = progress and (lambda share, done=done: progress((done + share) / len(pieces)))
        line = np.arange(rows.stop - rows.start) // length
        with held():  # neither the wall nor the indications rest on these spikes
            x[rows], fit[rows], own = find_echoes(piece, taps, dead, reach, line, method, report)
        event[rows] = np.where(own > 0, own + event.max(), 0)
    return x, fit, event


def _decibels(height: Any, reference: float) -> Any:
    return 20 * np.log10(np.maximum(height, 1e-10) / reference)


def _indications(wall: Wall, table: pd.DataFrame, reference: float) -> dict[str, Any]:
    length = "m" if wall.scan.metric else "1"
    columns = {
        "indication_position": (table.position, length),
        "time_of_flight": (table.time * wall.period, "s"),
        "depth": (wall.scan.depth(table.after.to_numpy(float) * wall.period, wall.velocity), "m"),
        "length": (table.length, length),
        "amplitude": (_decibels(table.height.to_numpy(float), reference), "dB"),
    }
    if len(wall.scan.shape) == 2:
        columns |= {"indication_y": (table.y, length), "width": (table.width, length)}
    return {
        "kind": ("indication", table.kind.to_numpy(str)),
        **{
            name: ("indication", np.asarray(v, float), {"units": unit}) for name, (v, unit) in columns.items()
        },
        "clipped": ("indication", table.clipped.to_numpy(bool)),
    }


def _maps(wall: Wall, inside: Inside, reference: float, flaws: list[Flaw]) -> dict[str, Any]:
    """The image, and for each trace the wall, the strongest echo within it, and the depth of a flaw."""
    scan, step = wall.scan, wall.ready.step * wall.scan.dt
    dims, image = tuple(scan.axes), np.where(inside.within & (inside.raw > inside.least), inside.image, 0)
    top = image.max(axis=1)
    depth = np.full(scan.shape, np.nan)
    for flaw in reversed(flaws):
        peaks = (
            np.argmax(image.reshape(*scan.shape, -1)[flaw.box] * flaw.region, axis=-1) + flaw.box[-1].start
        )
        covered = flaw.region.any(axis=-1)
        depth[flaw.box[:-1]][covered] = scan.depth(peaks[covered] * step, wall.velocity)
    maps = {
        "thickness": (wall.thickness, "m"),
        "wall_amplitude": (_decibels(wall.part.height, reference), "dB"),
        "amplitude_map": (np.where(top > 0, _decibels(top, reference), np.nan), "dB"),
        "depth_map": (depth, "m"),
        "surface_time": (wall.part.origin * wall.period, "s"),
    }
    shown = np.where(inside.within, inside.image / np.float32(reference), np.nan).reshape(*scan.shape, -1)
    return {
        **{
            name: (dims, values.reshape(scan.shape), {"units": unit}) for name, (values, unit) in maps.items()
        },
        "image": ((*dims, "image_time"), shown, {"units": "1"}),
    }


@stackable(("scan",), 2, own=("x", "y"))
@judged
def inspect(
    data: Any,
    dt: float | None = None,
    *,
    velocity: float | None = None,
    pitch: float | Sequence[float] | None = None,
    mode: str = "auto",
    separation: float | None = None,
    delay: float | None = None,
    pulse: Any = None,
    gate: Sequence[float] | None = None,
    method: str = "auto",
    nominal: float | None = None,
    surface_gate: Sequence[float] | None = None,
    wall_gate: Sequence[float] | None = None,
    threshold: float | None = None,
    calibrate: float | None = None,
    layer: int = 1,
    lower_velocities: Sequence[float] | None = None,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Find the wall and the indications in an A-scan, a B-scan, a raster or a matrix capture.

    Parameters
    ----------
    data : array or DataArray of shape (time,), (trace, time) or (x, y, time)
        Unrectified A-scans. Attributes of a DataArray stand in for the arguments of their name. With the
        coordinates `tx` and `rx`, as from ``read_scan(path, full=True)``, it is a matrix capture.
    dt : float, optional
        Sample interval in seconds. Not needed where `data` has a time coordinate.
    velocity : float, optional
        In m/s. Without it there are no depths.
    pitch : float or (float, float), optional
        Metres from trace to trace, unless `data` has a coordinate `position`, or `x` and `y`.
    mode : {"auto", "contact", "immersion", "tofd"}
        Depth counts from time zero in contact, and otherwise from the surface echo or lateral wave.
    separation : float, optional
        Between the TOFD probes, in metres. It selects that mode.
    delay : float, optional
        Seconds spent in the probe or wedges; by default from a back-wall repeat, else 0.
    pulse : {"echo", "gaussian"} or array, optional
        The stack of the strongest echoes (the default), a Gaussian-modulated fit to it, or taps.
    gate : (start, end), optional
        Where the reference echo peaks, in seconds.
    method : {"auto", "lasso"}
        See `sparsense.recovery.ssr`.
    nominal : float, optional
        The thickness by the drawing, in metres. It favours a wall of that thickness or less.
    surface_gate, wall_gate : (start, end), optional
        When the surface echo, and the first back-wall echo, come; in seconds.
    threshold : float, optional
        Report indications from so many dB of the back wall. By default, what the grain hardly gives.
    calibrate : float, optional
        The known median thickness, in metres, from which the velocity is then found.
    layer : int
        Which solid of a layered part to inspect, from 1. Depths count from its own top.
    lower_velocities : sequence of float, optional
        Of the solids under the first, in m/s.
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        `reflectivity` (the echo's peak height, signed by its `phase`), `fit`, `residual` and
        `event` (trace, time); `wavelet`; the focused `image`; for each trace `thickness`, `wall_amplitude`,
        `surface_time`, `amplitude_map` and `depth_map`; and along `indication`: `kind`,
        `indication_position`, `time_of_flight`, `depth`, `length`, `amplitude` (dB) and `clipped`. A raster
        has `x` and `y` in place of `trace`, and adds `indication_y` and `width`.

    Examples
    --------
    >>> from sparsense.datasets import simulate_weld
    >>> round(float(inspect(simulate_weld(100, rng=0).data).thickness.median()), 3)
    0.025
    """
    method = as_choice(method, "method", ("auto", "lasso"))
    scan = as_scan(data, dt, velocity, pitch, mode, separation)
    if lower_velocities is None:
        lower_velocities = getattr(data, "attrs", {}).get("lower_velocities", ())
    controls = Controls(delay, nominal, surface_gate, wall_gate, calibrate)
    *upper, wall = measure_layers(scan, controls, layer, lower_velocities)
    ready, part, step = wall.ready, wall.part, wall.ready.step * scan.dt
    time, dead = (
        scan.start + step * np.arange(ready.signal.shape[1]),
        wall.transmit.end if wall.transmit else 0,
    )
    taps, source = _choose_pulse(pulse, gate, ready, time, dead, scan.dt)
    x, fit, event = _deconvolve(wall, taps, dead, method, progress)

    walled = np.isfinite(part.height).any()
    reference = float(np.nanmedian(part.height) if walled else np.abs(ready.signal[:, dead:]).max())
    least = None if threshold is None else reference * 10 ** (as_finite(threshold, "threshold") / 20)
    inside, flaws = search(wall, taps, least)
    if flaws and (over := sum(len(find_flaws(one, look_inside(one), taps, None)) for one in upper)):
        concern(
            f"the layers above hold {over} indication(s), whose echoes come again and may be listed here; "
            f"compare their positions with --layer {layer - 1}"
        )
    event, table = name_echoes(wall, inside, flaws, x, event)
    levels = (
        grain_threshold(inside, ready.period) * inside.grain
        if least is None
        else np.full(len(inside.grain), least)
    )

    dtype, fitted = scan.values.dtype, fit.real * np.float64(wall.scale)
    images = {
        "reflectivity": ((np.copysign(np.abs(x), x.real) * np.float64(wall.scale)).astype(dtype), "1"),
        "phase": (np.angle(x, deg=True), "degree"),
        "fit": (fitted.astype(dtype), "1"),
        "residual": ((scan.values[:, :: ready.step] - fitted).astype(dtype), "1"),
        "event": (event, "1"),
    }
    grid, below = (*scan.axes, "time"), step * np.arange(inside.image.shape[1])
    result = xr.Dataset(
        {
            **{
                name: (grid, a.reshape(*scan.shape, -1), {"units": unit})
                for name, (a, unit) in images.items()
            },
            "wavelet": ("lag", taps.real.astype(dtype), {"units": "1"}),
            **_maps(wall, inside, reference, flaws),
            **_indications(wall, table, reference),
        },
        {
            **wall.coords(),
            "time": ("time", time, {"units": "s"}),
            "image_time": ("image_time", below, {"units": "s"}),
            "image_depth": ("image_time", scan.depth(below, wall.velocity), {"units": "m"}),
            "lag": ("lag", (np.arange(len(taps)) - len(taps) // 2) * step, {"units": "s"}),
            "indication": table.index.to_numpy(),
        },
    )
    measured = ~ready.clipped[:, dead:]
    misfit = energy((ready.signal - fit)[:, dead:] * measured) / (
        energy(ready.signal[:, dead:] * measured) or 1
    )
    return stamp(
        result,
        "ndt",
        method=method,
        dt=step,
        **wall.about,
        layer=layer,
        layers=1 + np.size(lower_velocities),
        wavelet_source=source,
        focusing=inside.method,
        grain=float(_decibels(np.median(inside.grain), reference)),
        threshold=float(_decibels(np.median(levels), reference)),
        coverage=coverage(inside.within, np.maximum(inside.least, levels), reference * walled, part),
        amplitude_reference="back wall" if walled else "strongest echo",
        relative_residual=float(np.sqrt(misfit)),
    )
