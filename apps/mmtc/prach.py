"""`detect_preambles`: the preambles in a PRACH occasion, and their timing advances."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from sparsense.datasets.iq import as_iq
from sparsense.datasets.preambles import (
    LENGTH,
    PREAMBLES,
    Format,
    cyclic_shift_of,
    prach_preambles,
    preamble_format,
)
from sparsense.operators.checks import Array, InputError, as_finite, as_positive
from sparsense.operators.notices import assume, concern

from ..common.stacks import stackable
from ..common.verdicts import judged
from .detection import detect_activity

# A preamble that is early by this share of a sequence sample may be the next one, sent from far away.
EARLY = 0.25
# From this share of the spacing, a frequency offset moves the peak into another preamble's place.
FAR_OFF = 0.4


def _demodulate(iq: Array, fs: float, shape: Format, frequency: float, start: float) -> Array:
    """The subcarriers (subcarrier, repeat and antenna) of the occasion that begins at the time `start`."""
    size, tones = fs / shape.spacing, np.arange(LENGTH) - LENGTH // 2
    if abs(frequency) + LENGTH / 2 * shape.spacing > fs / 2:
        raise InputError(
            f"the PRACH is {LENGTH * shape.spacing / 1e6:.3g} MHz wide around {frequency / 1e6:g} MHz, which "
            f"{fs / 1e6:g} MHz sampling does not hold; check --fs and --frequency"
        )
    exact = (start + shape.prefix) * fs + size * np.arange(shape.repeats)
    first, count = np.rint(exact).astype(int), round(size)
    if first[0] < 0 or first[-1] + count > len(iq) + 1:
        raise InputError(
            f"the occasion takes {shape.duration * 1e3:.3f} ms, and {(len(iq) / fs - start) * 1e3:.3f} ms "
            "are recorded from its start; check --fs, --start and --format"
        )
    windows = np.stack([iq.take(np.arange(at, at + count), axis=0, mode="clip") for at in first], axis=1)
    centre = frequency / shape.spacing
    if abs(size - count) < 1e-6 and abs(centre - round(centre)) < 1e-6:
        spectra = fft.fft(windows, axis=0)[(round(centre) + tones) % count]
    else:
        from scipy.signal import czt

        step, lowest = np.exp(2j * np.pi * np.array([-1, centre + tones[0]]) / size)
        spectra = czt(windows, LENGTH, step, lowest, axis=0).astype(iq.dtype)
    rounding = np.exp(2j * np.pi * np.outer(tones, exact - first) / size).astype(iq.dtype)
    return (spectra * rounding[:, :, None]).reshape(LENGTH, -1) * np.float32(np.sqrt(LENGTH) / count)


def _doubt(result: xr.Dataset) -> None:
    """Timing and frequency are still in sequence samples and subcarriers."""
    timing, frequency = result["timing_advance"].values, result["frequency_offset"].values
    doubts = {
        "arrive before the occasion, so they may be the next preamble from beyond its range; check --start "
        "and --cyclic-shift": timing < -EARLY,
        "are off by nearly half a subcarrier, so they may be others at another delay; correct the receiver's "
        "frequency": np.abs(frequency) > FAR_OFF,
    }
    for text, marked in doubts.items():
        if marked.any():
            concern(f"preamble(s) {', '.join(map(str, np.flatnonzero(marked)))} {text}")


@stackable(("occasion",), 2)
@judged
def detect_preambles(
    iq: Any,
    fs: float | None = None,
    *,
    root_index: int | None = None,
    cyclic_shift: int | None = None,
    zero_correlation_zone: int | None = None,
    format: int | None = None,
    standard: str | None = None,
    frequency: float | None = None,
    start: float | None = None,
    false_alarm: float = 1e-3,
) -> xr.Dataset:
    """Find which of a cell's 64 long preambles, of the unrestricted set, were sent in one PRACH occasion.

    Parameters
    ----------
    iq : complex array of shape (sample,) or (sample, antenna)
        Attributes of a DataArray stand in for the arguments of their name.
    fs : float
        The sampling rate in Hz.
    root_index : int
        The logical index of the first root sequence, 0 to 837.
    cyclic_shift, zero_correlation_zone : int
        One of them: N_CS itself, or its index in the cell's configuration.
    format : {0, 1, 2, 3}
        By default 0.
    standard : {"lte", "nr"}
        They differ in formats 1 to 3, which need it.
    frequency : float, optional
        Of the PRACH's middle subcarrier, in Hz from the recording's centre. By default 0.
    start : float, optional
        When the occasion's prefix begins, in seconds. By default with the first sample.
    false_alarm : float
        The probability that the occasion yields any preamble that no one sent. TS 36.104 allows 0.001.

    Returns
    -------
    xarray.Dataset
        As from `detect_activity`, with the preamble's index as `user`, the round trip `timing_advance` in
        seconds, and the `frequency_offset` in Hz. `power` is that of the preamble's samples.

    Examples
    --------
    >>> from sparsense.datasets import simulate_prach
    >>> result = detect_preambles(simulate_prach([5, 21], rng=0).iq)
    >>> result.user[result.active].values
    array([ 5, 21])
    """
    about = getattr(iq, "attrs", {})

    def settled(name: str, given: Any, default: Any = None) -> Any:
        if (value := about.get(name, default) if given is None else given) is None:
            raise InputError(f"{name} is missing; pass --{name.replace('_', '-')}")
        return value

    number = settled("format", format, 0)
    standard = settled("standard", standard, "lte" if number == 0 else None)
    shape, rate = preamble_format(standard, number), as_positive(settled("fs", fs), "fs")
    if cyclic_shift is None and zero_correlation_zone is None and "cyclic_shift" not in about:
        zero_correlation_zone = about.get("zero_correlation_zone")
    if zero_correlation_zone is not None:
        if cyclic_shift not in (None, shift := cyclic_shift_of(zero_correlation_zone, shape.spacing)):
            raise InputError(f"cyclic_shift is {cyclic_shift}, but the zone means {shift}; pass only one")
        cyclic_shift = shift
    root_index, cyclic_shift = settled("root_index", root_index), settled("cyclic_shift", cyclic_shift)
    pilots, samples = prach_preambles(root_index, cyclic_shift), as_iq(iq, "iq")
    if frequency is None and "frequency" not in about:
        assume("the PRACH lies in the middle of the recorded band")
    frequency = as_finite(settled("frequency", frequency, 0.0), "frequency")
    start = as_finite(settled("start", start, 0.0), "start")
    if not 1e-7 <= as_positive(false_alarm, "false_alarm") <= 0.5:
        raise InputError(f"false_alarm is {false_alarm:g}; pass a probability from 1e-7 to 0.5")
    tones = _demodulate(samples, rate, shape, frequency, start - about.get("start", 0.0))
    found = detect_activity(
        tones,
        pilots,
        np.arange(LENGTH) - LENGTH // 2,
        LENGTH,
        cyclic_shift or LENGTH,
        false_alarm=false_alarm / PREAMBLES,
        method="correlator",
    )
    _doubt(found)
    for name, unit, size in (
        ("timing_advance", "s", 1 / (LENGTH * shape.spacing)),
        ("frequency_offset", "Hz", shape.spacing),
    ):
        variable = found.variables[name]
        variable.values, variable.attrs["units"] = variable.values * size, unit
    cell = {"root_index": root_index, "cyclic_shift": cyclic_shift, "format": number, "standard": standard}
    first_repeat = found.isel(antenna=slice(samples.shape[1])) if shape.repeats > 1 else found
    return first_repeat.assign_attrs(cell, fs=rate, frequency=frequency, start=start)
