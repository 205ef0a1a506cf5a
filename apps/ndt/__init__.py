"""Ultrasonic testing: from A-scans to indications and wall thickness."""

from typing import TYPE_CHECKING

from sparsense.operators.exports import lazy_exports

from .inspection import inspect
from .summary import summary
from .table import indication_table
from .thickness import wall_thickness

if TYPE_CHECKING:
    from .picture import plot

__getattr__, __dir__ = lazy_exports(__name__)
__all__ = ["indication_table", "inspect", "plot", "summary", "wall_thickness"]
