"""What all summaries share."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import xarray as xr

from sparsense.operators import InputError

Lines = dict[str, str]


class Summary(Lines):
    """The facts of a result by their labels. It prints as aligned lines, as the commands show it."""

    def __str__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"{label:<{width}}  {text}" for label, text in self.items())


def summarises(
    variable: str, rank: int | None = None
) -> Callable[[Callable[..., Lines]], Callable[..., Summary]]:
    """Make a function's lines a `Summary`. In a stack, `variable` has over `rank` dimensions."""

    def decorate(describe: Callable[..., Lines]) -> Callable[..., Summary]:
        @wraps(describe)
        def summary(result: xr.Dataset, *args: Any, **kwargs: Any) -> Summary:
            if not isinstance(result, xr.Dataset) or variable not in result:
                raise InputError(f"result has no variable {variable!r}; pass a result of this application")
            stacked = () if rank is None else result[variable].dims[:-rank]
            if stacked:
                sizes = " x ".join(f"{result.sizes[dim]} along {dim}" for dim in stacked)
                return Summary(data=f"a stack of {sizes}")
            return Summary(describe(result, *args, **kwargs))

        return summary

    return decorate
