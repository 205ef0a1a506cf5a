"""Activity detection for massive machine-type communication."""

from typing import TYPE_CHECKING

from ..common.exports import lazy_plot
from .detection import detect_activity, roc
from .prach import detect_preambles
from .summary import summary
from .table import user_table

if TYPE_CHECKING:
    from .picture import plot

__getattr__ = lazy_plot(__name__)
__all__ = ["detect_activity", "detect_preambles", "plot", "roc", "summary", "user_table"]
