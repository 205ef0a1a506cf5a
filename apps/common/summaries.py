"""What all summaries share."""

from collections.abc import Callable
from functools import wraps
from itertools import chain, count
from typing import Any

import xarray as xr

from sparsense.operators import InputError

from .stacks import stacked_along
from .verdicts import verdict_lines

Lines = dict[str, str]


class Summary(Lines):
    """The facts of a result by their labels. It prints as aligned lines, as the commands show it."""

    def add(self, label: str, text: str) -> None:
        """Add a line, and number its label if that is taken."""
        numbered = (f"{label} {number}" for number in count(2))
        self[next(free for free in chain([label], numbered) if free not in self)] = text

    def __str__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"{label:<{width}}  {text}" for label, text in self.items())


def summarises(
    variable: str, rank: int | None = None, own: tuple[str, ...] = ()
) -> Callable[[Callable[..., Lines]], Callable[..., Summary]]:
    """End a function's lines with the verdict. In a stack, `variable` has over `rank` dimensions.

    If it ends in the dimensions `own`, those are one problem's.
    """

    def decorate(describe: Callable[..., Lines]) -> Callable[..., Summary]:
        @wraps(describe)
        def summary(result: xr.Dataset, *args: Any, **kwargs: Any) -> Summary:
            if not isinstance(result, xr.Dataset) or variable not in result:
                raise InputError(f"result has no variable {variable!r}; pass a result of this application")
            if stacked := () if rank is None else stacked_along(result[variable], rank, own):
                sizes = " x ".join(f"{result.sizes[dim]} along {dim}" for dim in stacked)
                lines = Summary(data=f"a stack of {sizes}")
            else:
                lines = Summary(describe(result, *args, **kwargs))
            for label, text in verdict_lines(result):
                lines.add(label, text)
            return lines

        return summary

    return decorate
