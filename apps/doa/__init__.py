"""Direction finding: plane waves at an array, from phasors or from a recording."""

from typing import TYPE_CHECKING

from ..common.exports import lazy_plot
from .narrowband import locate
from .summary import direction_table, summary
from .wideband import locate_recording

if TYPE_CHECKING:
    from .picture import plot

__getattr__ = lazy_plot(__name__)
__all__ = ["direction_table", "locate", "locate_recording", "plot", "summary"]
