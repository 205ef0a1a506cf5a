"""Far-field, near-field and Fourier ptychography."""

from typing import TYPE_CHECKING

from ..common.exports import lazy_plot
from .reconstruction import reconstruct
from .summary import summary

if TYPE_CHECKING:
    from .picture import plot

__getattr__ = lazy_plot(__name__)
__all__ = ["plot", "reconstruct", "summary"]
