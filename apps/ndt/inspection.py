"""`inspect`: deconvolve a B-scan, and describe what it shows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from sparsense.datasets.results import stamp
from sparsense.datasets.scans import implausible_times
from sparsense.datasets.sections import as_section, centred_wavelet
from sparsense.operators.base import energy
from sparsense.operators.checks import Array, InputError, as_choice, as_finite, as_positive
from sparsense.operators.notices import concern

from ..common.stacks import stackable
from ..common.verdicts import judged
from .conditioning import Conditioned, condition, ring_down, to_analytic
from .echoes import find_echoes
from .indications import Walls, along_scan, find_walls, spike_table, to_depth
from .pulse import gaussian_like, reference_pulse, trimmed

MODES = ("auto", "contact", "immersion", "tofd")
MIN_SAMPLES = 32


def _choose_pulse(
    pulse: Any, gate: Any, ready: Conditioned, time: Array, dead: int, dt: float
) -> tuple[Array, str]:
    if pulse is not None and not isinstance(pulse, str):
        taps = np.pad(centred_wavelet(pulse, dt).real, round(4 * ready.period * ready.step))
        return trimmed(to_analytic(taps, ready.period * ready.step, ready.step), ready.period), "given"
    name = as_choice(pulse or "echo", "pulse", ("echo", "gaussian"))
    window = np.arange(len(time)) >= dead
    if gate is not None:
        if len(gate) != 2:
            raise InputError(f"gate is {gate!r}; pass (start, end) in seconds")
        window = (time >= as_finite(gate[0], "gate")) & (time <= as_finite(gate[1], "gate"))
    echo = reference_pulse(ready.signal, window, ready.clipped, ready.period)
    return (echo, "reference echo") if name == "echo" else (gaussian_like(echo, ready.period), "Gaussian fit")


def _describe(spikes: pd.DataFrame, walls: Walls, position: Array, reference: float) -> pd.DataFrame:
    """Each event at its apex or peak, with its length between the 6 dB drops."""
    spikes = spikes.assign(position=position[spikes.trace])
    peak = spikes.groupby("event")["size"].transform("max")
    core = spikes[spikes["size"] >= peak / 2]
    by_event = core.groupby("event")
    # A diffraction arc lies deeper than its source everywhere but at the apex.
    apex = core[core.time <= by_event.time.transform("min")].groupby("event")
    table = apex[["position", "time", "depth"]].median()
    pitch = float(np.median(np.abs(np.diff(position)))) if len(position) > 1 else 1.0
    table["length"] = by_event.position.max() - by_event.position.min() + pitch
    table["amplitude"], table["clipped"] = (
        20 * np.log10(by_event["size"].max() / reference),
        by_event.clipped.any(),
    )
    table["kind"] = "indication"
    for kind, events in (
        ("surface", walls.surface),
        ("back wall", walls.back),
        ("back-wall repeat", walls.repeats),
    ):
        table.loc[events, ["position", "time", "depth"]] = (
            by_event[["position", "time", "depth"]].median().loc[events]
        )
        table.loc[events, "kind"] = kind
    if walls.back:
        beyond = table.time > table.time[walls.back].max()
        table.loc[beyond & (table.kind == "indication"), "kind"] = "beyond back wall"
    return table


@stackable(("scan",), 2)
@judged
def inspect(
    data: Any,
    dt: float | None = None,
    *,
    velocity: float | None = None,
    pitch: float | None = None,
    mode: str = "auto",
    separation: float | None = None,
    delay: float | None = None,
    pulse: Any = None,
    gate: Sequence[float] | None = None,
    method: str = "auto",
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Find the echoes in a B-scan, one spike each, and report them as indications.

    Parameters
    ----------
    data : array or DataArray of shape (trace, time)
        Unrectified A-scans. Attributes of a DataArray stand in for the arguments of their name.
    dt : float, optional
        Sample interval in seconds. Not needed where `data` has a time coordinate.
    velocity : float, optional
        In m/s. Without it there are no depths.
    pitch : float, optional
        Metres from trace to trace, unless `data` has a coordinate `position`.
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
    progress : callable, optional
        Called with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        `reflectivity` (the echo's peak height, signed by its `phase`), `fit`, `residual` and
        `event` (trace, time); `wavelet`; `thickness` (trace); and along `indication`: `kind`,
        `indication_position`, `time_of_flight`, `depth`, `length`, `amplitude` (dB) and `clipped`.

    Examples
    --------
    >>> from sparsense.datasets import simulate_weld
    >>> round(float(inspect(simulate_weld(40, rng=0).data).thickness.median()), 3)
    0.025
    """
    method, mode = as_choice(method, "method", ("auto", "lasso")), as_choice(mode, "mode", MODES)
    scan = as_section(data, dt)
    scan = scan.expand_dims("trace") if scan.ndim == 1 else scan
    if scan.ndim != 2 or scan.shape[1] < MIN_SAMPLES or np.iscomplexobj(scan):
        raise InputError(
            f"data is {scan.dtype} of shape {scan.shape}; pass real A-scans (trace, time) of at least "
            f"{MIN_SAMPLES} samples"
        )
    velocity, pitch, separation = (
        None
        if (value := scan.attrs.get(name) if given is None else given) is None
        else as_positive(value, name)
        for name, given in (("velocity", velocity), ("pitch", pitch), ("separation", separation))
    )
    mode = "tofd" if mode == "auto" and separation else mode
    if mode == "tofd" and not (separation and velocity):
        raise InputError("TOFD depths need the probes' separation and the velocity; pass both")
    if velocity is not None and velocity < 100:
        raise InputError(f"velocity is {velocity:g} m/s; pass it in m/s, such as 5900 for steel")
    if not np.ptp(scan.values, axis=1).any():
        raise InputError("data is constant in every trace; pass A-scans with echoes")
    if fault := implausible_times(scan):
        concern(fault)
    metric = pitch is not None or "position" in scan.coords
    position = (
        scan.position.values.astype(float)
        if metric and pitch is None
        else np.arange(len(scan)) * (pitch or 1.0)
    )
    scale = float(np.abs(scan).max())
    ready = condition(scan.values.astype(np.float64) / scale)
    time, step = scan.time.values[:: ready.step], scan.attrs["dt"] * ready.step
    dead = ring_down(ready.signal, ready.period) if time[0] < 10 * ready.period * step else 0
    taps, source = _choose_pulse(pulse, gate, ready, time, dead, scan.attrs["dt"])
    # A pulse-echo time changes by at most twice the pitch over the velocity.
    steepest = (
        2 * np.abs(np.diff(position)).max(initial=0) / velocity / step
        if metric and velocity
        else ready.period
    )
    reach = int(np.ceil(np.clip(steepest, ready.period / 2, 2 * ready.period)))
    x, fit, event = find_echoes(ready, taps, dead, reach, method, progress)

    spikes = spike_table(event, x, time)
    spikes["clipped"] = ndimage.maximum_filter1d(ready.clipped, 2 * round(ready.period) + 1, axis=1)[
        spikes.trace, spikes["sample"]
    ]
    walls = find_walls(spikes, len(scan), mode, len(taps) / 2 * step)
    surface, back = (along_scan(spikes, events, len(scan)) for events in (walls.surface, walls.back))
    speed, apart = velocity or np.nan, separation if walls.mode == "tofd" else None
    zero = np.full(len(scan), walls.delay if delay is None else as_finite(delay, "delay"))
    if walls.surface and delay is None:
        seen = np.flatnonzero(np.isfinite(surface))
        zero = ndimage.median_filter(np.interp(range(len(scan)), seen, surface[seen]), 9, mode="nearest")
        zero -= apart / speed if apart else 0  # the lateral wave has already crossed from probe to probe
    spikes["depth"] = to_depth(spikes.time.to_numpy() - zero[spikes.trace], speed, apart)
    reference = spikes["size"][spikes.event.isin(walls.back)].median() if walls.back else spikes["size"].max()
    table = _describe(spikes, walls, position, reference)

    def real(values: Array) -> Array:
        return (values * scale).astype(scan.dtype)

    grid, length, one = ("trace", "time"), {"units": "m" if metric else "1"}, {"units": "1"}
    result = xr.Dataset(
        {
            "reflectivity": (grid, real(np.copysign(np.abs(x), x.real)), one),
            "phase": (grid, np.angle(x, deg=True).astype(np.float32), {"units": "degree"}),
            "fit": (grid, real(fit.real), one),
            "residual": (grid, scan.values[:, :: ready.step] - real(fit.real), one),
            "event": (grid, event, one),
            "wavelet": ("lag", taps.real.astype(scan.dtype), one),
            "thickness": ("trace", to_depth(back - zero, speed, apart), {"units": "m"}),
            "kind": ("indication", table.kind.to_numpy(str)),
            "indication_position": ("indication", table.position.to_numpy(), length),
            "time_of_flight": ("indication", table.time.to_numpy(), {"units": "s"}),
            "depth": ("indication", table.depth.to_numpy(), {"units": "m"}),
            "length": ("indication", table.length.to_numpy(), length),
            "amplitude": ("indication", table.amplitude.to_numpy(), {"units": "dB"}),
            "clipped": ("indication", table.clipped.to_numpy(bool)),
        },
        {
            "position": ("trace", position, length),
            "time": ("time", time, {"units": "s"}),
            "lag": ("lag", (np.arange(len(taps)) - len(taps) // 2) * step, {"units": "s"}),
            "indication": table.index.to_numpy(),
        },
    )
    return stamp(
        result,
        "ndt",
        method=method,
        mode=walls.mode,
        dt=step,
        samples=scan.shape[1],
        sample_rate=1 / scan.attrs["dt"],
        velocity=velocity,
        separation=apart,
        delay=float(np.median(zero)),
        wavelet_source=source,
        centre_frequency=1 / (ready.period * step),
        ring_down=dead * step,
        clipped_share=float(ready.clipped.mean()),
        amplitude_reference="back wall" if walls.back else "strongest echo",
        relative_residual=float(
            np.sqrt(energy((ready.signal - fit)[:, dead:]) / (energy(ready.signal[:, dead:]) or 1))
        ),
    )
