"""What all pictures share."""

import textwrap
from typing import IO, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sparsense.operators.checks import Array
from sparsense.operators.notices import CONCERNS, from_attributes

DPI = 110
SHOWN_CONCERNS, LETTERS_PER_INCH = 3, 10


def as_text(text: str) -> str:
    """A user's text, escaped so that it is drawn as it is and never read as TeX."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def new_figure(result: xr.Dataset, title: str, width: float, height: float) -> Figure:
    """A figure that needs no display, and shows the concerns of `result`. Users' text stays text."""
    figure = Figure((width, height), dpi=DPI, layout="constrained")
    figure.suptitle(as_text(title))
    if concerns := from_attributes(result.attrs)[CONCERNS]:
        lines = [f"Doubtful: {line}" for line in concerns[:SHOWN_CONCERNS]]
        if len(concerns) > SHOWN_CONCERNS:
            lines.append(f"and {len(concerns) - SHOWN_CONCERNS} more, which the summary lists")
        letters = int(width * LETTERS_PER_INCH)
        text = "\n".join(textwrap.fill(line, letters, max_lines=3) for line in lines)
        banner = {"facecolor": "mistyrose", "edgecolor": "darkred"}
        figure.set_layout_engine("constrained", h_pad=0.1)  # room for the box
        figure.supxlabel(as_text(text), color="darkred", weight="bold", size=11, bbox=banner)
    return figure


def save(figure: Figure, stream: IO[bytes], kind: str) -> None:
    """As `savefig`, in less time. The figure's layout is fixed from then on."""
    if (engine := figure.get_layout_engine()) is not None:
        for axes in figure.axes:
            if axes.name == "rectilinear" and axes.xaxis.get_label_position() == "bottom":
                axes.set_title(axes.get_title(), y=1.0, fontproperties=axes.title.get_fontproperties())
        engine.execute(figure)  # `savefig` would draw it all once more for that
        figure.set_layout_engine(None)
    quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 1}} if kind == "png" else {}
    figure.savefig(stream, format=kind, **quick)


def clip_level(values: Array, quantile: float = 0.99) -> float:
    """A colour limit that a few large values do not dominate."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes[:: 1 + sizes.size // 100_000], quantile)) if sizes.size else 1.0


def edges(centres: Array) -> tuple[float, float]:
    """The outer edges of evenly spaced pixels."""
    half = (centres[-1] - centres[0]) / (len(centres) - 1) / 2 if len(centres) > 1 else 0.5
    return float(centres[0] - half), float(centres[-1] + half)


def show_section(axes: Axes, values: Array, across: Array, down: Array, title: str, **style: Any) -> Any:
    """Draw `values` (across, down) with the second axis pointing down."""
    axes.set_title(title)
    extent = (*edges(across), *edges(down)[::-1])
    if not np.ma.isMaskedArray(values):  # resampling colours, which only gaps need, takes far more memory
        style.setdefault("interpolation_stage", "data")
    return axes.imshow(np.swapaxes(values, 0, 1), aspect="auto", extent=extent, **style)


def decibels(amplitude: Array) -> Array:
    """20 log10 of the magnitude, with zero at a finite floor."""
    size = np.abs(amplitude).astype(np.float64)
    return 20 * np.log10(np.maximum(size, 1e-10 * (size.max(initial=0) or 1)))
