"""Where the subcarriers of a channel lie, from their indices or frequencies."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.notices import assume, concern

from .formats.units import convert

FREQUENCIES = ("frequency", "frequencies", "freq", "freqs")
INDICES = ("subcarriers", "subcarrier", "subcarrier_index", "subcarrier_indices", "tones", "tone")
# The band spans at most so many steps of the subcarriers' common grid.
MAX_SPAN = 1 << 17
# Frequencies lie on that grid to this share of a step, and neighbours are at most so many steps apart
# somewhere.
ROUNDING, MAX_STRIDE = 0.02, 16
# Values without a unit that lie this far apart are no indices, and are taken for Hz.
HERTZ = 1000


class Tones(NamedTuple):
    offsets: Array  # whole numbers, counted from the middle of the band
    spacing: float | None  # Hz for each
    given: bool  # False where they only count the columns


def centred(numbers: Array) -> Array:
    return (numbers - (numbers.min() + numbers.max() + 1) // 2).astype(np.int64)


def fft_order(size: int) -> Array:
    """0, 1, ..., and then the negative numbers."""
    return np.fft.ifftshift(np.arange(size) - size // 2)


def parse_tones(text: str) -> Array:
    """Numbers and ranges that include their end, as ``-28:-2:2,-1,1:27:2,28``."""
    parts = []
    for word in text.split(","):
        try:
            first, *more = map(int, word.split(":"))
            last, step = (*more, 1)[:2] if more else (first, 1)
            span = range(first, last + (1 if step > 0 else -1), step)
        except ValueError:
            raise InputError(f"subcarriers has {word!r}; pass fft, or indices as -28:-1,1:28") from None
        if len(span) > MAX_SPAN or len(more) > 2:
            raise InputError(f"subcarriers has {word!r}; pass FIRST:LAST:STEP, with at most {MAX_SPAN} tones")
        parts.append(np.array(span))
    return np.concatenate(parts)


def _common_step(values: Array, spacing: float | None) -> float:
    """The `spacing` if the values lie on its grid, and otherwise the widest step that they do."""
    lags, least = values - values.min(), np.diff(np.sort(values)).min()
    for rough in np.r_[[] if spacing is None else spacing, least / np.arange(1, MAX_STRIDE + 1)]:
        step = lags.max() / max(np.rint(np.diff(np.sort(values)) / rough).sum(), 1)
        if np.abs(lags / step - np.rint(lags / step)).max() < ROUNDING and abs(step / rough - 1) < ROUNDING:
            return float(step if rough != spacing else rough)
    raise InputError("lie on no common grid")


def _placed(values: Any, size: int, spacing: float | None, name: str) -> Tones:
    numbers = np.ravel(as_array(np.asarray(values), "its values")).astype(complex)
    if len(numbers) != size or numbers.imag.any() or len(np.unique(numbers)) < size:
        raise InputError(f"are not {size} different real numbers")
    numbers, unit = numbers.real, convert(str(getattr(values, "attrs", {}).get("units", "1")), ["Hz"])
    if size == 1:
        return Tones(np.zeros(1, np.int64), spacing, False)
    if unit is not None or np.diff(np.sort(numbers)).min() >= HERTZ:
        if unit is None:
            assume(f"{name} is in Hz")
        numbers = numbers * (1 if unit is None else unit[0])
        step = _common_step(numbers, spacing)
        if spacing is not None and step != spacing:
            concern(f"{name} steps by {step:g} Hz, but the subcarrier spacing is {spacing:g} Hz; correct one")
        numbers, spacing = np.rint((numbers - numbers.min()) / step), spacing or step
    elif name in FREQUENCIES or (numbers != np.rint(numbers)).any():
        numbers = np.rint((numbers - numbers.min()) / _common_step(numbers, None))
    elif numbers.min() >= 0 and np.sum(np.diff(numbers) < 0) == 1 and numbers[-1] < numbers[0] and size > 2:
        numbers = numbers - (numbers >= numbers[0]) * 2 ** np.ceil(
            np.log2(numbers.max() + 1)
        )  # bins of an FFT
    if np.ptp(numbers) >= MAX_SPAN:
        raise InputError(f"span {np.ptp(numbers):.0f} steps, above the limit of {MAX_SPAN}")
    return Tones(
        centred(numbers),
        spacing,
        not np.array_equal(np.diff(numbers), np.ones(size - 1)) or bool(numbers[0] < 0),
    )


def as_tones(pilots: xr.DataArray, subcarriers: Any, spacing: float | None) -> Tones:
    """From the argument `subcarriers`, or else a coordinate of `pilots`, or else the order of its columns."""
    size = pilots.sizes["subcarrier"]
    if isinstance(subcarriers, str):
        subcarriers = fft_order(size) if subcarriers.strip().lower() == "fft" else parse_tones(subcarriers)
    if subcarriers is not None:
        try:
            return _placed(subcarriers, size, spacing, "subcarriers")._replace(given=True)
        except InputError as error:
            raise InputError(f"subcarriers: {error}; pass an index or a frequency for each column") from None
    for name in (*FREQUENCIES, *INDICES):
        if name in pilots.coords and pilots.coords[name].dims == ("subcarrier",):
            try:
                return _placed(pilots.coords[name], size, spacing, name)
            except InputError as error:
                concern(
                    f"the columns are taken as evenly spaced, since {name}'s values {error}; pass "
                    "--subcarriers"
                )
                break
    return Tones(centred(np.arange(size)), spacing, False)
