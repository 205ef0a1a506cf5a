"""The picture of a stack: a contact sheet of its members' pictures, doubtful ones first."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from sparsense.recovery.result import DOUBTFUL

from .plotting import new_figure
from .stacks import member, stacked_along

F = TypeVar("F", bound=Callable[..., Figure])
# More members, or fewer inches for each, could not be read.
SHOWN, COLUMNS, WIDTH = 6, 2, 10.0


def _pixels(figure: Figure) -> Any:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def draws_stacks(variable: str, rank: int, own: tuple[str, ...] = ()) -> Callable[[F], F]:
    """Let ``plot(result, title, ...)`` take a stack, which is told as in `summarises`.

    Its further arguments may have a row for each member.
    """

    def decorate(draw: F) -> F:
        signature = inspect.signature(draw)

        @wraps(draw)
        def plot(*args: Any, **kwargs: Any) -> Figure:
            (given := signature.bind(*args, **kwargs)).apply_defaults()
            result, title, *others = given.args
            if not isinstance(result, xr.Dataset) or variable not in result:
                return draw(*args, **kwargs)
            if not (dims := stacked_along(result[variable], rank, own)):
                return draw(*args, **kwargs)
            dim, count = dims[0], result.sizes[dims[0]]
            sound = np.asarray(result.get(f"{dim}_verdict", [""] * count)) != DOUBTFUL
            pictures = []
            for index in np.argsort(sound, kind="stable")[:SHOWN]:
                rows = [one[index] if np.ndim(one) > 1 else one for one in others]
                name = f"{dim} {result[dim].values[index]}"
                pictures.append(_pixels(plot(member(result, dim, index), name, *rows)))
            return _sheet(result, f"{title}: {len(pictures)} of {count} along {dim}", pictures)

        return cast(F, plot)

    return decorate


def _sheet(stack: xr.Dataset, title: str, pictures: list[Any]) -> Figure:
    columns = min(COLUMNS, len(pictures))
    rows = -(-len(pictures) // columns)
    height = WIDTH * max(picture.shape[0] / picture.shape[1] for picture in pictures)
    figure = new_figure(stack, title, columns * WIDTH, rows * height + 1)
    for place, picture in enumerate(pictures, 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.imshow(picture)
        axes.set_axis_off()
    return figure
