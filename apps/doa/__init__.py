"""Direction finding: plane waves at an array, from phasors or from a recording."""

from typing import TYPE_CHECKING

from sparsense.operators.exports import lazy_exports

from .narrowband import locate
from .summary import direction_table, summary
from .wideband import locate_recording

if TYPE_CHECKING:
    from .picture import plot

__getattr__, __dir__ = lazy_exports(__name__)
__all__ = ["direction_table", "locate", "locate_recording", "plot", "summary"]
