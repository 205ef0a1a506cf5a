"""The one error type, and the argument checks that every layer shares."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]


class InputError(ValueError):
    """Bad input. The message names the argument or file, what was found and what to do."""


class InputWarning(UserWarning):
    """A concern about an answer, or input that was used but not wholly or not as it stands."""


def as_array(
    value: Any,
    name: str,
    *,
    ndim: int | tuple[int, ...] | None = None,
    allow_nan: bool = False,
    check_finite: bool = True,
) -> Array:
    """Return `value` as a non-empty, finite, floating-point array, without copying if it is one.

    Masked entries count as NaN. Integers become float64 and half precision becomes float32.
    """
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {array.dtype} values; pass numbers")
    array = array.astype(float_type(array.dtype), copy=False)
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    allowed = (ndim,) if isinstance(ndim, int) else ndim
    if allowed is not None and array.ndim not in allowed:
        wanted = " or ".join(map(str, allowed))
        raise InputError(f"{name} has shape {array.shape}; pass an array of {wanted} dimension(s)")
    if array.size == 0:
        raise InputError(f"{name} is empty (shape {array.shape}); pass at least one value")
    if check_finite and (np.isinf(array).any() if allow_nan else not np.isfinite(array).all()):
        bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
        first = tuple(int(i) for i in np.unravel_index(np.argmax(bad), array.shape))
        kind = "infinite" if allow_nan else "non-finite (NaN or infinite)"
        raise InputError(
            f"{name} holds {np.count_nonzero(bad)} {kind} value(s), the first at index {first}; "
            "replace or remove them"
        )
    return array


def float_type(dtype: DTypeLike) -> np.dtype:
    """The native single or double precision type in which values of `dtype` are processed."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def answer_type(operator: DTypeLike, data: DTypeLike) -> np.dtype:
    """The type of an answer: the precision of the data, and complex if either side is."""
    return np.result_type(float_type(data), np.complex64 if np.dtype(operator).kind == "c" else np.float32)


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} is {value!r}; pass a whole number of at least {minimum}")
    return int(value)


def as_finite(value: Any, name: str) -> float:
    """Return `value` as a finite float."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}; pass a finite number")
    return float(value)


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero, or equal to it if `or_zero`."""
    number = as_finite(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} is {number:g}; pass a number {'of at least' if or_zero else 'above'} 0")
    return number


def as_choice(value: Any, name: str, choices: Any) -> str:
    """Return `value` if it is one of `choices`, ignoring case and taking '_' for '-'."""
    word = value.lower().replace("_", "-") if isinstance(value, str) else None
    if word is None or word not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(choices)}")
    return word


def as_shape(value: Any, name: str) -> tuple[int, ...]:
    """Return a size, or a sequence of sizes, as a tuple."""
    sizes = [value] if np.ndim(value) == 0 else list(value)
    if not sizes:
        raise InputError(f"{name} is empty; pass one or more sizes")
    return tuple(as_count(size, name) for size in sizes)


def as_indices(value: Any, name: str, size: int | None = None) -> Array:
    """Return indices, or a boolean mask, as a non-empty array of indices below `size`."""
    index = np.asarray(sorted(value) if isinstance(value, set | frozenset) else value)
    if index.dtype == bool:
        if size is not None and index.size != size:
            raise InputError(f"{name} is a mask of {index.size} entries; pass one of {size}")
        index = np.flatnonzero(index)
    if index.ndim != 1 or index.size == 0 or index.dtype.kind not in "iu":
        raise InputError(f"{name} holds {index.dtype} in shape {index.shape}; pass one or more whole indices")
    if index.min() < 0 or (size is not None and index.max() >= size):
        wanted = "0 or more" if size is None else f"0 to {size - 1}"
        raise InputError(f"{name} runs from {index.min()} to {index.max()}; pass {wanted}")
    return index.astype(np.intp)
