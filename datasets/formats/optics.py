"""The wavelength, distance and detector pixel that a scan's file states.

The user can give each of them instead. So a value that cannot be used is no error here: it is left out, and
the attribute ``why_no_<name>`` has the reason.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from sparsense.operators.checks import Array, InputError, as_array, as_positive
from sparsense.operators.notices import note

from .units import factor

# In SI units; the last is the energy of an electron at rest.
PLANCK_TIMES_C = 1.9864459e-25
ELECTRON_VOLT = 1.602176634e-19
REST_ENERGY = 8.1871057769e-14
# In metres, and wider than any instrument's: from MeV electrons to millimetre waves.
POSSIBLE = {"wavelength": (1e-13, 1e-2), "distance": (1e-9, 1e3), "detector_pixel": (1e-12, 0.1)}
# Values for each frame count as one if they differ by less than this share: a pixel across a frame of 100.
STEADY = 0.01
# In volts. Under the least, kilovolts were surely meant.
VOLTAGES = (1e3, 1e7)


class Field(NamedTuple):
    """Numbers from a file, with their name and their unit there."""

    name: str
    values: Array
    unit: str = ""

    def converted(self, base: str) -> Array:
        values = as_array(self.values, self.name)
        if values.dtype.kind == "c":
            raise InputError(f"{self.name} holds complex values; it needs real ones")
        return values.astype(np.float64) * factor(self.unit, base, self.name)


# Looks a field up when it is needed, and gives None if the file does not have it.
Lookup = Callable[[], Field | None]


def electron_wavelength(voltage: float) -> float:
    """The relativistic wavelength, in metres, of electrons accelerated by `voltage` volts.

    Examples
    --------
    >>> round(electron_wavelength(300e3) * 1e12, 4)
    1.9687
    """
    if not VOLTAGES[0] <= (volts := as_positive(voltage, "voltage")) <= VOLTAGES[1]:
        raise InputError(
            f"voltage is {volts:g} V, outside 1 kV to 10 MV; give its unit, as in 80kV, or the wavelength"
        )
    energy = ELECTRON_VOLT * volts
    return float(PLANCK_TIMES_C / np.sqrt(energy * (energy + 2 * REST_ENERGY)))


def steady(values: Array, name: str, shape: tuple[int, ...] = ()) -> Array:
    """The one value of `shape` that is stated, either once or for each frame."""
    if values.shape[values.ndim - len(shape) :] != shape:
        raise InputError(f"{name} has shape {values.shape}, where {shape} is needed")
    each = values.reshape(-1, *shape)
    if (spread := np.ptp(each, axis=0).max()) > STEADY * (size := np.abs(each).max()):
        raise InputError(f"{name} varies by {spread / size:.0%} between the frames")
    return np.asarray(each.mean(axis=0))


def _possible(metres: float, quantity: str, field: Field) -> float:
    least, most = POSSIBLE[quantity]
    if not least <= metres <= most:
        raise InputError(
            f"{field.name} is {np.mean(field.values):g} {field.unit or 'without a unit'}, "
            f"which gives no possible {quantity.replace('_', ' ')}"
        )
    return metres


def length(field: Field, quantity: str) -> float:
    """One of the `POSSIBLE` quantities, in metres."""
    return _possible(float(steady(field.converted("m"), field.name)), quantity, field)


def from_length(field: Field) -> float:
    return length(field, "wavelength")


def from_energy(field: Field) -> float:
    """The wavelength of photons."""
    joules = float(steady(field.converted("J"), field.name))
    return _possible(PLANCK_TIMES_C / joules if joules else np.inf, "wavelength", field)


def from_voltage(field: Field) -> float:
    """The wavelength of electrons, from their voltage or their energy in eV."""
    return electron_wavelength(float(steady(field.converted("V"), field.name)))


def as_distance(field: Field) -> float:
    return length(field, "distance")


def as_pixel(field: Field) -> float | list[float]:
    """One size, or two as (row, column)."""
    if field.values.size != 2:
        return length(field, "detector_pixel")
    return [length(field._replace(values=size), "detector_pixel") for size in field.values.ravel()]


def pixel_pair(rows: Lookup, columns: Lookup) -> Field | None:
    """The pixel's height and width as one field. If only one is stated, the pixel is square."""
    sizes = [length(field, "detector_pixel") for field in (rows(), columns()) if field is not None]
    return Field("the pixel size", np.array([sizes[0], sizes[-1]]), "m") if sizes else None


def stated(name: str, sources: Iterable[tuple[Lookup, Callable[[Field], Any]]]) -> dict[str, Any]:
    """`name` from the first of the `sources` with a usable value, or else why none has one."""
    reasons = []
    for lookup, convert in sources:
        try:
            if (field := lookup()) is not None:
                return {name: convert(field)}
        except InputError as error:
            reasons.append(str(error).partition("; ")[0])  # the advice is to pass the option
            note(f"{reasons[-1]}; not used")
    return {f"why_no_{name}": ", and ".join(dict.fromkeys(reasons))} if reasons else {}
