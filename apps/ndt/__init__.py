"""Ultrasonic testing: from a B-scan to indications and wall thickness."""

from typing import TYPE_CHECKING

from ..common.exports import lazy_plot
from .indications import indication_table
from .inspection import inspect
from .summary import summary

if TYPE_CHECKING:
    from .picture import plot

__getattr__ = lazy_plot(__name__)
__all__ = ["indication_table", "inspect", "plot", "summary"]
