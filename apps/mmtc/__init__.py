"""Activity detection for massive machine-type communication."""

from typing import TYPE_CHECKING

from sparsense.operators.exports import lazy_exports

from .detection import detect_activity, roc
from .prach import detect_preambles
from .summary import summary
from .table import user_table

if TYPE_CHECKING:
    from .picture import plot

__getattr__, __dir__ = lazy_exports(__name__)
__all__ = ["detect_activity", "detect_preambles", "plot", "roc", "summary", "user_table"]
