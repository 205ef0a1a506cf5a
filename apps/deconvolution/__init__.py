"""Sparse deconvolution of seismic sections."""

from typing import TYPE_CHECKING

from sparsense.operators.exports import lazy_exports

from .events import event_table
from .horizons import horizon_table
from .section import deconvolve
from .summary import summary

if TYPE_CHECKING:
    from .picture import plot
    from .well import tie_well

__getattr__, __dir__ = lazy_exports(__name__)
__all__ = ["deconvolve", "event_table", "horizon_table", "plot", "summary", "tie_well"]
