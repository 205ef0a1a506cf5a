"""Activity detection for massive machine-type communication."""

from typing import TYPE_CHECKING

from ..common.exports import lazy_plot
from .detection import detect_activity, roc
from .summary import summary

if TYPE_CHECKING:
    from .picture import plot

__getattr__ = lazy_plot(__name__)
__all__ = ["detect_activity", "plot", "roc", "summary"]
