"""Tracking rain areas over scattered gauges."""

from typing import TYPE_CHECKING

from ..common.exports import lazy_plot
from .summary import summary
from .tables import track_geojson, track_table
from .tracking import track

if TYPE_CHECKING:
    from .picture import plot

__getattr__ = lazy_plot(__name__)
__all__ = ["plot", "summary", "track", "track_geojson", "track_table"]
