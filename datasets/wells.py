"""Sonic and density logs from LAS files, through lasio."""

import io
import logging
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError
from sparsense.operators.notices import assume

from .formats.files import PathLike, carries_notices, reading
from .formats.text import as_utf8, read_bytes

FOOT = 0.3048
SONIC = ("DT", "DTC", "DTCO", "DT4P", "AC", "SONIC", "DTP")
VELOCITY = ("VP", "VEL", "VELP")
DENSITY = ("RHOB", "RHOZ", "DEN", "DENS", "ZDEN", "RHO")
# No rock, nor the fluid in a hole, is outside these speeds in m/s.
SPEEDS = 800, 9000


def _curve(las: Any, names: tuple[str, ...]) -> tuple[Array, str] | None:
    found = {curve.mnemonic.upper().split(":")[0]: curve for curve in reversed(las.curves[1:])}
    curve = next((found[name] for name in names if name in found), None)
    return None if curve is None else (np.asarray(curve.data, float), curve.unit.lower().replace(" ", ""))


def _velocity(las: Any) -> Array:
    """In m/s."""
    if (sonic := _curve(las, SONIC)) is not None:
        slowness, unit = sonic
        if not unit.endswith(("f", "ft", "m")):
            raise InputError(
                f"its sonic log has the unit {unit!r}; state us/ft or us/m in the ~Curve section"
            )
        return (1 if unit.endswith("m") else FOOT) * 1e6 / np.where(slowness > 0, slowness, np.nan)
    if (speed := _curve(las, VELOCITY)) is None:
        listed = ", ".join(curve.mnemonic for curve in las.curves)
        raise InputError(f"has no sonic log among {listed or 'its curves'}; name it DT, or a velocity VP")
    return speed[0] * {"k": 1e3, "f": FOOT}.get(speed[1][:1], 1)


@carries_notices
def read_well(path: PathLike) -> xr.Dataset:
    """Read a well's sonic and density logs from a LAS file.

    Returns
    -------
    xarray.Dataset
        `velocity` (m/s) and `density` (kg/m^3) along a rising `depth` (m), with gaps bridged. Without a
        density log, Gardner's relation gives one.
    """
    with reading(path, "a LAS file") as file:
        try:
            import lasio
        except ImportError:
            raise InputError("reading a well log needs lasio; pip install 'sparsense[wells]'") from None
        logging.getLogger("lasio").setLevel(logging.ERROR)
        # Given a name, lasio would also fetch what looks like an address.
        las = lasio.read(io.StringIO(as_utf8(read_bytes(file)).decode(), newline=None))
        velocity, unit = _velocity(las), las.curves[0].unit.lower()
        depth = np.asarray(las.index, float) * (FOOT if unit.startswith("f") else 1)
        if not unit:
            assume("the well's depths are in m")
        good = np.isfinite(depth) & (velocity > SPEEDS[0]) & (velocity < SPEEDS[1])
        depths, first = np.unique(depth[good], return_index=True)
        if len(depths) < 10:
            raise InputError(
                f"has {len(depths)} depths with a speed of {SPEEDS[0]} to {SPEEDS[1]} m/s; check the units"
            )
        velocity, density = velocity[good][first], _curve(las, DENSITY)
        gardner = 310 * velocity**0.25
        measured = np.full(len(depths), np.nan) if density is None else density[0][good][first]
        if (known := measured > 0).any():
            ratio = measured[known] * (1e3 if np.median(measured[known]) < 100 else 1) / gardner[known]
            gardner *= np.interp(depths, depths[known], ratio)
        else:
            assume("the well has no density log, so Gardner's relation gives one")
        return xr.Dataset(
            {
                "velocity": ("depth", velocity, {"units": "m/s"}),
                "density": ("depth", gardner, {"units": "kg/m^3"}),
            },
            {"depth": ("depth", depths, {"units": "m"})},
        )
