"""IQ recordings, from SigMF or an array file."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array, as_finite, as_positive
from sparsense.operators.notices import concern, note

from .formats.arrays import open_arrays
from .formats.files import PathLike, check_size, reading
from .formats.sigmf import SIGMF, open_sigmf
from .formats.sigmf_array import SigmfArray
from .geometry import WORK

IQ_NAMES = ("iq", "samples", "waveform", "rx", "received", "data", "x")
# What a file may say of the cell, with the units.
CELL = {
    "root_index": "1",
    "cyclic_shift": "1",
    "zero_correlation_zone": "1",
    "format": "1",
    "frequency": "Hz",
}
# A signal this share of the carrier away from it has a wavelength that moves a bearing of 45 degrees by 3.
NARROW_BAND = 0.05
# An offset is steady if its square is so many times its variance over so many blocks of samples. Noise
# gives that in under one case in a million.
STEADY, BLOCKS = 25, 16
# A receiver's DC offset is taken to stay under this share of the power. A stronger constant is a carrier.
DC_SHARE = 0.1


def _from_arrays(path: Path, variable: str | None) -> tuple[Array, dict[str, Any]]:
    with open_arrays(path) as variables:
        name = variables.choose(variable, IQ_NAMES, (1, 2), "--variable")
        values = variables.read(name)
        about: dict[str, Any] = {key: variables.number(key, base=unit) for key, unit in CELL.items()}
        about = {
            key: v if key == "frequency" or v % 1 else int(v) for key, v in about.items() if v is not None
        }
        about["fs"] = variables.number("fs", "sample_rate", "sampling_rate", base="Hz")
        if (standard := variables.find("standard")) is not None:
            about["standard"] = str(np.asarray(variables.read(standard)).item())
    if isinstance(values, xr.DataArray):
        about |= {key: values.attrs[key] for key in (*CELL, "fs", "standard") if key in values.attrs}
    return as_iq(values, name), about


def as_iq(values: Any, name: str) -> Array:
    """(sample, antenna). The samples are the longer axis."""
    iq = as_array(values, name, ndim=(1, 2))
    iq = iq.reshape(len(iq), -1)
    if not np.iscomplexobj(iq):
        raise InputError(f"{name} is real, of shape {np.shape(values)}; pass complex samples, as I + 1j * Q")
    return iq if len(iq) >= iq.shape[1] else iq.T


def read_iq(
    path: PathLike,
    fs: float | None = None,
    variable: str | None = None,
    *,
    start: float = 0.0,
    duration: float | None = None,
) -> xr.DataArray:
    """Read complex baseband samples from SigMF or an array file.

    Parameters
    ----------
    path : path
    fs : float, optional
        The sampling rate in Hz, where the file has none or a wrong one.
    variable : str, optional
        Of an array file.
    start, duration : float
        The part to read, in seconds; by default all.

    Returns
    -------
    DataArray of shape (sample, antenna)
        With the attributes `fs`, `start` (the time of its first sample), and what the file says of the cell.
    """
    with reading(path, "IQ samples") as file:
        if file.suffix.lower() in SIGMF:
            recording = open_sigmf(file)
            about, count = {"fs": recording.fields.get("core:sample_rate")}, len(recording.raw)
            if recording.raw.shape[2] != 2:
                raise InputError(
                    f"core:datatype is {recording.fields['core:datatype']}; pass complex samples"
                )
            read: Any = recording.samples
        else:
            values, about = _from_arrays(file, variable)
            read, count = values.__getitem__, len(values)
        if fs is None and about["fs"] is None:
            raise InputError("it does not say its sampling rate; pass --fs")
        rate = as_positive(about["fs"] if fs is None else fs, "--fs")
        if not 0 <= (first := round(as_finite(start, "--start") * rate)) < count:
            raise InputError(f"--start is {start:g} s, but it is {count / rate:g} s long")
        end = None if duration is None else first + int(np.ceil(as_positive(duration, "duration") * rate))
        about |= {"fs": rate, "start": first / rate}
        return xr.DataArray(read(slice(first, end)), dims=("sample", "antenna"), attrs=about)


def _remove_dc_offset(field: Array) -> None:
    """Take out a constant, which would pass for a source, unless it is strong enough to be one. In place."""
    if field.shape[1] < BLOCKS**2:
        return
    means = np.array([block.mean(axis=1, dtype=complex) for block in np.array_split(field, BLOCKS, axis=1)])
    offset = means.mean(axis=0)
    power = np.sum(np.abs(offset) ** 2)
    if power <= STEADY * means.var(axis=0, ddof=1).sum() / BLOCKS:
        return
    share = power / sum(np.mean(np.abs(channel).astype(float) ** 2) for channel in field)
    if share < DC_SHARE:
        field -= offset[:, None]
        note(f"removed a constant with {100 * share:.2g}% of the power, as the receiver's DC offset")
    else:
        note(
            f"a constant has {share:.0%} of the power, and is taken as a carrier at the centre frequency; if "
            "it is the receiver's DC offset, subtract it"
        )


def sigmf_field(array: SigmfArray, frequency: float | None = None) -> dict[str, Any]:
    """Complex samples as `field` (sensor, snapshot), with their centre `frequency` in Hz.

    The argument `frequency` is the signal's own, where the caller knows it.
    """
    centre = array.frequency()
    count = array.channels * array.frames
    check_size(f"{array.frames} samples on {array.channels} channels", 8 * count, WORK * count)
    field = as_array(array.samples(0, array.frames), "the signal").T
    _remove_dc_offset(field)
    if frequency is None and centre and array.rate and array.rate / 2 > NARROW_BAND * centre:
        concern(
            f"the band reaches {array.rate / 2 / centre:.0%} to each side of {centre:.10g} Hz, whose "
            "wavelength is taken for all of it; pass the signal's own --frequency"
        )
    return {"field": field, "frequency": centre}
