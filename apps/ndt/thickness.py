"""`wall_thickness`: the wall at each trace, by the model of the part."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sparsense.datasets.results import stamp
from sparsense.operators.checks import Array, InputError, as_finite, as_positive
from sparsense.recovery.echoes.picks import STRONG_FLAW_RATE, find_picks, of_traces

from ..common.stacks import stackable
from ..common.verdicts import judged
from .check import check_wall
from .conditioning import Conditioned, condition
from .readings import LONGEST_PRETRIGGER, Knowledge, Start
from .scan import Scan, as_gate, as_scan
from .transmit import Transmit, find_transmit
from .walls import Part, find_part

# An echo in the ring-down has to top it by this factor.
ABOVE_RINGING = 2.0
# Where a calibration starts from, in m/s.
STEEL = 5900.0


@dataclass(frozen=True)
class Controls:
    """The options of `inspect` that bear on the wall."""

    delay: float | None
    nominal: float | None
    surface_gate: Sequence[float] | None
    wall_gate: Sequence[float] | None
    calibrate: float | None


@dataclass(frozen=True)
class Wall:
    scan: Scan
    ready: Conditioned
    scale: float  # that the data were divided by
    part: Part
    transmit: Transmit | None
    velocity: float | None
    about: dict[str, Any]  # the result's attributes

    @property
    def period(self) -> float:
        """Of the carrier, in seconds."""
        return self.ready.period * self.ready.step * self.scan.dt

    @property
    def thickness(self) -> Array:
        return np.asarray(self.scan.depth(self.part.trip * self.period, self.velocity))

    def coords(self) -> dict[str, Any]:
        units = {"units": "m" if self.scan.metric else "1"}
        return {"position" if dim == "trace" else dim: (dim, x, units) for dim, x in self.scan.axes.items()}


def _starts(scan: Scan, ready: Conditioned, transmit: Transmit | None) -> list[Start]:
    """The picks in the order of the path, with the first arrival as the transmit pulse or as an echo."""
    first, order = scan.start / (ready.period * ready.step * scan.dt), scan.path_order()

    def picks(ringing: Any) -> Any:
        return of_traces(find_picks(ready.signal, ready.clipped, ready.period, first, ringing), order)

    if scan.entry is not None:
        return [Start(picks(0.0), scan.entry / (ready.period * ready.step * scan.dt), True, 0.0)]
    starts = [] if transmit and transmit.certain else [Start(picks(0.0), 0.0, False, 0.0)]
    if transmit:
        # A transmit pulse explains a strong pick as a surface does, but has less time to choose from.
        room = scan.values.shape[1] * scan.dt / (1e-6 * LONGEST_PRETRIGGER)
        prior = 0.0 if transmit.certain else np.log(0.3 * max(room, 1) / STRONG_FLAW_RATE)
        starts.append(
            Start(picks(ABOVE_RINGING * transmit.level), first + transmit.onset / ready.period, True, prior)
        )
    return starts


def _knowledge(scan: Scan, controls: Controls, period: float, velocity: float | None) -> Knowledge:
    nominal = np.nan
    if (drawn := controls.nominal or controls.calibrate) is not None and velocity is not None:
        nominal = (np.hypot(scan.separation, 2 * drawn) - scan.separation) / velocity / period
    surface = as_gate(
        scan.interface if controls.surface_gate is None else controls.surface_gate, "surface_gate"
    )
    wall = as_gate(controls.wall_gate, "wall_gate")
    return Knowledge(
        "immersion" if scan.mode == "auto" and controls.surface_gate is not None else scan.mode,
        1e-6 / period,
        None if controls.delay is None else as_finite(controls.delay, "delay") / period,
        scan.separation / (velocity or STEEL) / period,
        nominal,
        (surface[0] / period, surface[1] / period),
        (wall[0] / period, wall[1] / period),
    )


def _calibrated(scan: Scan, part: Part, period: float, thickness: float) -> float:
    if np.isnan(part.trip).all():
        raise InputError("no back wall was found to calibrate on; set --wall-gate around its echo")
    path = np.hypot(scan.separation, 2 * thickness) - scan.separation
    return float(path / (np.nanmedian(part.trip) * period))


def _is_a_point(scan: Scan, part: Part, period: float, velocity: float | None) -> bool:
    """Whether a contact scan's wall is the arc of a small reflector, whose squared time is a parabola."""
    seen = np.isfinite(part.trip)
    if not (velocity and scan.metric and part.mode == "contact" and len(scan.shape) == 1 and seen.sum() > 5):
        return False
    aside, trip = 2 * scan.axes["trace"][seen] / (velocity * period), part.trip[seen]
    if np.ptp(trip) < 2 or len(np.unique(aside)) < 3:
        return False
    parabola = np.polynomial.Polynomial.fit(aside, trip**2, 2).convert()
    misfit = np.median(np.abs(parabola(aside) - trip**2) / (2 * trip))
    return bool(0.7 < parabola.deriv(2)(0) / 2 < 1.3 and misfit < 0.05 * np.ptp(trip))


def measure_wall(scan: Scan, controls: Controls, declip: bool) -> Wall:
    for name in ("nominal", "calibrate"):
        if (value := getattr(controls, name)) is not None and as_positive(value, name) >= 2:
            raise InputError(f"{name} is {value:g} m; pass it in metres, or with its unit as {value:g}mm")
    velocity = None if controls.calibrate else scan.velocity
    if not (velocity or controls.calibrate) and (scan.separation or controls.nominal):
        needs = "TOFD depths need the probes' separation and" if scan.separation else "nominal needs"
        raise InputError(f"{needs} the velocity; pass it, or --calibrate")
    scale = float(max(scan.values.max(), -scan.values.min()))
    ready = condition(
        np.multiply(scan.values, 1 / scale, np.empty(scan.values.shape, np.float32), casting="same_kind"),
        declip,
    )
    step = ready.step * scan.dt
    period = ready.period * step
    transmit = find_transmit(
        ready, scan.start / step, 0 if scan.separation else 1e-6 * LONGEST_PRETRIGGER / step
    )
    starts = _starts(scan, ready, transmit)
    part = find_part(starts, known := _knowledge(scan, controls, period, velocity))
    if controls.calibrate:
        velocity = _calibrated(scan, part, period, controls.calibrate)
        part = find_part(starts, known := _knowledge(scan, controls, period, velocity))
        velocity = _calibrated(scan, part, period, controls.calibrate)
    back = np.argsort(scan.path_order())
    part = part._replace(
        picks=of_traces(part.picks, back), **{k: getattr(part, k)[back] for k in Part._fields[1:7]}
    )
    if _is_a_point(scan, part, period, velocity):
        part = part._replace(trip=np.nan * part.trip, height=np.nan * part.height, echoes=0 * part.echoes)
    transmit = transmit if part.rings else None
    about = {
        "mode": part.mode,
        "velocity": velocity,
        "separation": scan.separation or None,
        "delay": float(np.median(part.origin) - known.crossing) * period,
        "centre_frequency": 1 / period,
        "ring_down": transmit.end * step if transmit else 0.0,
        "clipped_share": float(ready.clipped.mean()),
        "samples": scan.values.shape[1],
        "sample_rate": 1 / scan.dt,
        "nominal": controls.nominal,
        "calibrated_on": controls.calibrate,
        "lead": part.lead,
        "check": check_wall(scan, ready, part, known, period, velocity),
    }
    return Wall(scan, ready, scale, part, transmit, velocity, about)


@stackable(("scan",), 2, own=("x", "y"))
@judged
def wall_thickness(
    data: Any,
    dt: float | None = None,
    *,
    velocity: float | None = None,
    pitch: Any = None,
    mode: str = "auto",
    separation: float | None = None,
    delay: float | None = None,
    nominal: float | None = None,
    surface_gate: Sequence[float] | None = None,
    wall_gate: Sequence[float] | None = None,
    calibrate: float | None = None,
) -> xr.Dataset:
    """The `thickness` of `inspect` and its verdict alone, which is far quicker. The arguments are the same.

    Examples
    --------
    >>> from sparsense.datasets import simulate_plate
    >>> round(float(wall_thickness(simulate_plate(40, 0.02, pit=0.5, rng=0).data).thickness.min()), 4)
    0.01
    """
    scan = as_scan(data, dt, velocity, pitch, mode, separation)
    wall = measure_wall(
        scan, Controls(delay, nominal, surface_gate, wall_gate, calibrate), len(scan.shape) == 1
    )
    thickness = tuple(scan.axes), wall.thickness.reshape(scan.shape), {"units": "m"}
    return stamp(xr.Dataset({"thickness": thickness}, wall.coords()), "ndt", **wall.about)
