"""A scan and the inspector's settings, checked and in SI units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.formats.units import factor
from sparsense.datasets.scans import implausible_times
from sparsense.datasets.sections import as_section
from sparsense.operators.checks import Array, InputError, as_choice, as_finite, as_positive
from sparsense.operators.notices import concern

MODES = ("auto", "contact", "immersion", "tofd")
MIN_SAMPLES = 32
WATER = 1480.0
# No solid carries sound faster, and no scan steps further.
FASTEST, LONGEST_PITCH = 20_000.0, 0.5
OPEN = (-np.inf, np.inf)


@dataclass(frozen=True)
class Capture:
    """A matrix capture. Its elements are the traces of the scan."""

    values: Array  # (pair, time)
    tx: Array
    rx: Array


@dataclass(frozen=True)
class Scan:
    values: Array  # (trace, time); a raster's lines follow each other
    axes: dict[str, Array]  # the positions along `trace`, or along `x` and `y`
    metric: bool  # otherwise the positions count traces
    start: float
    dt: float
    mode: str
    velocity: float | None
    couplant: float  # its speed
    separation: float  # 0 unless TOFD
    capture: Capture | None
    # In a lower layer, the couplant is the layer over it.
    entry: float | None = None  # when the sound enters that
    interface: tuple[float, float] | None = None  # when its back wall echoes
    above: tuple[tuple[float, float], ...] = ()  # the thickness and the speed of what lies over that

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def pitches(self) -> list[float]:
        return [
            float(np.median(np.abs(np.diff(x)))) if len(x) > 1 else float(not self.metric)
            for x in self.axes.values()
        ]

    def path_order(self) -> Array:
        """The traces in an order in which each is next to the one before: a raster's lines there and back."""
        order = np.arange(len(self.values)).reshape(-1, self.shape[-1])
        order[1::2] = order[1::2, ::-1]
        return order.ravel()

    def depth(self, time: Any, velocity: float | None) -> Any:
        """From the `time` after the surface: straight down, or midway between the TOFD probes."""
        path = (velocity or np.nan) * time
        return np.sqrt(np.maximum(path * (path + 2 * self.separation), 0)) / 2


def as_gate(gate: Sequence[float] | None, name: str) -> tuple[float, float]:
    if gate is None:
        return OPEN
    if np.shape(gate) != (2,) or not as_finite(gate[0], name) < as_finite(gate[1], name):
        raise InputError(f"{name} is {gate!r}; pass (start, end) in seconds")
    return float(gate[0]), float(gate[1])


def as_velocity(value: float, name: str) -> float:
    if not 100 <= (velocity := as_positive(value, name)) <= FASTEST:
        raise InputError(f"{name} is {velocity:g} m/s; pass it in m/s, such as 5900 for steel")
    return velocity


def _pulse_echo(section: xr.DataArray) -> tuple[xr.DataArray, Capture | None]:
    """Of a matrix capture, the traces of the elements by themselves; and the whole."""
    if not {"tx", "rx"} <= set(section.coords) or section.ndim != 2:
        return section, None
    tx, rx = section.tx.values, section.rx.values
    own = np.flatnonzero(tx == rx)[np.argsort(tx[tx == rx], kind="stable")]
    if len(own) == 0 or len(set(tx[own])) < len(own):
        raise InputError("tx and rx must pair each element with itself once; correct them")
    known = np.isin(tx, tx[own]) & np.isin(rx, tx[own])
    out, back = (np.searchsorted(tx[own], elements[known]) for elements in (tx, rx))
    return section[own], Capture(section.values[known], out, back) if known.sum() > len(own) else None


def _axes(section: xr.DataArray, pitch: Any) -> tuple[dict[str, Array], bool]:
    names = ["trace"] if section.ndim == 2 else ["x", "y"]
    if pitch is not None:
        if np.shape(pitch) not in ((), (len(names),)):
            raise InputError(f"pitch is {pitch!r}; pass one length, or for a raster one for x and one for y")
        steps = [as_positive(step, "pitch") for step in np.broadcast_to(pitch, len(names)).tolist()]
        return {
            name: np.arange(n) * step for name, n, step in zip(names, section.shape, steps, strict=False)
        }, True
    keys = ["position"] if section.ndim == 2 else names
    if all(key in section.coords for key in keys):
        sizes = [factor(str(section[key].attrs.get("units", "")), "m", key) for key in keys]
        return {n: section[key].values * float(s) for n, key, s in zip(names, keys, sizes, strict=True)}, True
    return {name: np.arange(float(n)) for name, n in zip(names, section.shape, strict=False)}, False


def as_scan(data: Any, dt: float | None, velocity: Any, pitch: Any, mode: str, separation: Any) -> Scan:
    """The arguments of `inspect`, for which the attributes of `data` stand in."""
    mode, section = as_choice(mode, "mode", MODES), as_section(data, dt)
    section = section.expand_dims("trace") if section.ndim == 1 else section
    if section.shape[-1] < MIN_SAMPLES or np.iscomplexobj(section):
        raise InputError(
            f"data is {section.dtype} of shape {section.shape}; pass real A-scans (trace, time) of at least "
            f"{MIN_SAMPLES} samples"
        )
    if {"x", "y"} <= set(section.dims):
        section = section.transpose("x", "y", "time")
    section, capture = _pulse_echo(section)
    about = section.attrs
    velocity, separation = (
        None if (value := about.get(name) if given is None else given) is None else as_positive(value, name)
        for name, given in (("velocity", velocity), ("separation", separation))
    )
    if mode == "auto":
        mode = "tofd" if separation else as_choice(about.get("mode", "auto"), "the data's mode", MODES)
    if mode == "tofd" and not separation:
        raise InputError("TOFD depths need the probes' separation and the velocity; pass both")
    velocity = None if velocity is None else as_velocity(velocity, "velocity")
    values = section.values.reshape(-1, section.shape[-1])
    if all((row == row[0]).all() for row in values):
        raise InputError("data is constant in every trace; pass A-scans with echoes")
    if fault := implausible_times(section):
        concern(fault)
    axes, metric = _axes(section, about.get("pitch") if pitch is None else pitch)
    couplant, apart = (
        as_positive(about.get("couplant_velocity", WATER), "couplant_velocity"),
        separation or 0.0,
    )
    start, step = float(section.time[0]), about["dt"]
    scan = Scan(
        values, axes, metric, start, step, mode, velocity, couplant, apart * (mode == "tofd"), capture
    )
    if (
        metric
        and len(values) > 1
        and (widest := max(p for p, n in zip(scan.pitches, scan.shape, strict=True) if n > 1))
        >= LONGEST_PITCH
    ):
        concern(f"the traces are {widest:g} m apart; pass --pitch with its unit, as {widest:g}mm")
    return scan
