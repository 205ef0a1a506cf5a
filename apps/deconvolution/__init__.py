"""Sparse deconvolution of seismic sections."""

from typing import TYPE_CHECKING

from ..common.exports import lazy_plot
from .events import event_table
from .section import deconvolve
from .summary import summary

if TYPE_CHECKING:
    from .picture import plot

__getattr__ = lazy_plot(__name__)
__all__ = ["deconvolve", "event_table", "plot", "summary"]
