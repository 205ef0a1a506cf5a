"""Sparse deconvolution of seismic sections."""

from typing import TYPE_CHECKING

from ..common.exports import lazy_plot
from .events import event_table
from .horizons import horizon_table
from .section import deconvolve
from .summary import summary
from .well import tie_well

if TYPE_CHECKING:
    from .picture import plot

__getattr__ = lazy_plot(__name__)
__all__ = ["deconvolve", "event_table", "horizon_table", "plot", "summary", "tie_well"]
