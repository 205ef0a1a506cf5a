"""Ultrasonic testing: from A-scans to indications and wall thickness."""

from typing import TYPE_CHECKING

from ..common.exports import lazy_plot
from .inspection import inspect
from .summary import summary
from .table import indication_table
from .thickness import wall_thickness

if TYPE_CHECKING:
    from .picture import plot

__getattr__ = lazy_plot(__name__)
__all__ = ["indication_table", "inspect", "plot", "summary", "wall_thickness"]
