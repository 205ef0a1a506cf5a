"""One application over a stack of independent inputs, such as frames, recordings or scans."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from sparsense.datasets.formats.tables import plain_name
from sparsense.operators import InputError
from sparsense.operators.notices import CONCERNS, held
from sparsense.recovery.result import DOUBTFUL

from .parallel import compute_all, is_lazy
from .verdicts import ATTRIBUTES, judge_stack

F = TypeVar("F", bound=Callable[..., xr.Dataset])
# What pads a shorter result, by the kind of its type. Everything else is padded with NaN.
PADDING: dict[str, Any] = {"i": 0, "u": 0, "b": False, "U": "", "O": "", "M": np.datetime64("NaT", "ns")}
LABELLED = xr.DataArray | xr.Dataset


def _padded(values: xr.Variable, sizes: dict[Hashable, int]) -> xr.Variable:
    widths = {dim: (0, sizes[dim] - size) for dim, size in values.sizes.items() if size < sizes[dim]}
    return (
        values.pad(widths, constant_values=PADDING.get(values.dtype.kind, np.nan), keep_attrs=True)
        if widths
        else values
    )


def combine(results: Sequence[xr.Dataset], dim: Hashable) -> xr.Dataset:
    """Stack results along `dim`, padded to one size. Attributes and labels that differ become variables."""
    sizes = {name: max(one.sizes.get(name, 0) for one in results) for one in results for name in one.dims}
    stack = xr.Dataset()
    for name in (name for name in results[0].variables if all(name in one.variables for one in results)):
        parts = [one.variables[name].to_base_variable() for one in results]
        longest = max(parts, key=lambda part: part.size)
        if name in results[0].coords and all(longest[tuple(map(slice, p.shape))].equals(p) for p in parts):
            stack.coords[name] = longest
        else:
            stack[f"{dim}_{name}" if name in sizes else name] = xr.Variable.concat(
                [_padded(p, sizes) for p in parts], str(dim)
            )
    for name, size in sizes.items():
        if any(one.sizes.get(name, size) < size for one in results):
            stack[f"{dim}_{name}_size"] = (dim, [one.sizes.get(name, 0) for one in results])
    for name, first in results[0].attrs.items():
        if name in ATTRIBUTES:
            continue
        values: list[Any] = [one.attrs.get(name) for one in results]
        if all(np.array_equal(first, value) for value in values):
            stack.attrs[name] = first
        elif all(value is not None and np.ndim(value) == 0 for value in values) and name not in stack:
            stack[name] = (dim, values)
    return judge_stack(stack, results, dim)


def stacked_along(values: xr.DataArray, rank: int, own: tuple[str, ...] = ()) -> tuple[Hashable, ...]:
    """The dimensions before one problem's, which are the last `rank`, or else `own` if it ends in those."""
    return values.dims[: -len(own) if own and values.dims[-len(own) :] == own else -rank]


def _unpadded_size(one: xr.Dataset, dim: Hashable) -> int:
    used = np.zeros(one.sizes[dim], bool)
    for values in (values for values in one.values() if dim in values.dims):
        filled = values.notnull() & (values != PADDING.get(values.dtype.kind, np.nan))
        used |= filled.any([other for other in values.dims if other != dim]).values
    return int(np.flatnonzero(used).max(initial=-1)) + 1


def member(stack: xr.Dataset, dim: Hashable, index: int) -> xr.Dataset:
    """One of the results that `combine` has stacked, without its padding."""
    one = stack.isel({dim: index}, drop=True)
    for name in list(one.dims):
        if (sizes := f"{dim}_{name}_size") in one:
            one = one.isel({name: slice(int(one[sizes]))}).drop_vars(sizes)
        elif f"{dim}_concerns" not in one:  # an earlier version did not record them
            one = one.isel({name: slice(_unpadded_size(one, name))})
        if (labels := f"{dim}_{name}") in one:
            one = one.assign_coords({name: one[labels].variable}).drop_vars(labels)
    scalars = {str(name): values.item() for name, values in one.items() if not values.ndim}
    own = {name.removeprefix(f"{dim}_"): value for name, value in scalars.items()}
    if own.get("verdict", DOUBTFUL) != DOUBTFUL:
        own[CONCERNS] = ""
    return one.drop_vars(name for name, value in scalars.items() if isinstance(value, str)).assign_attrs(own)


def _call(function: Callable[..., xr.Dataset], label: str, arguments: dict[str, Any]) -> xr.Dataset:
    try:
        with held():  # the result holds them, and the stack tells them where it was called
            return function(**arguments)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def stackable(
    names: Sequence[str],
    rank: int,
    *,
    only_lazy: bool = False,
    own: Sequence[str] = (),
    joint: Sequence[str] = (),
) -> Callable[[F], F]:
    """Let a function's first argument be a labelled stack, which Dask works on if it holds the data.

    The stack runs along a dimension of one of the `names`, or else along a DataArray's first, if it
    has more than `rank`. Other labelled arguments may have that dimension too. With all the dimensions
    `own`, as a raster has, a single input has one more than `rank`. The dimensions `joint` are never cut.
    """

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        first = next(iter(signature.parameters))

        @wraps(function)
        def run(*args: Any, **kwargs: Any) -> xr.Dataset:
            data = args[0] if args else kwargs.get(first)
            if not isinstance(data, LABELLED) or (only_lazy and not is_lazy(data)):
                return function(*args, **kwargs)
            single = rank + bool(own and set(own) <= set(data.dims))
            free = [dim for dim in data.dims if plain_name(str(dim)) not in map(plain_name, joint)]
            unnamed = free[0] if isinstance(data, xr.DataArray) and len(free) > single else None
            dim = next((name for name in names if name in data.dims), unnamed)
            given = dict(signature.bind(*args, **kwargs).arguments)
            if dim is None:
                return function(**given | {first: data.compute() if is_lazy(data) else data})
            if data.sizes[dim] == 0:
                raise InputError(f"{first} is empty along {dim}; pass at least one")
            progress = given.pop("progress", None)
            stacked = [
                name for name, value in given.items() if isinstance(value, LABELLED) and dim in value.dims
            ]
            calls = [
                (f"{dim} {i}", given | {name: given[name].isel({dim: i}, drop=True) for name in stacked})
                for i in range(data.sizes[dim])
            ]
            result = combine(compute_all(partial(_call, run), calls, is_lazy(data), progress), dim)
            if only_lazy:  # the function itself, given the stack in memory, judges it as a whole
                added = ["verdict", "check", CONCERNS, *(f"{name}_size" for name in result.dims)]
                result = result.drop_vars([f"{dim}_{name}" for name in added], errors="ignore")
            return result.assign_coords(
                {k: v.variable.compute() for k, v in data.coords.items() if v.dims == (dim,)}
            )

        return cast(F, run)

    return decorate
