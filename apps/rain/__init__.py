"""Tracking rain areas over scattered gauges."""

from typing import TYPE_CHECKING

from sparsense.operators.exports import lazy_exports

from .summary import summary
from .tables import nowcast_table, track_geojson, track_table
from .tracking import track

if TYPE_CHECKING:
    from .animation import animate
    from .picture import plot

__getattr__, __dir__ = lazy_exports(__name__)
__all__ = ["animate", "nowcast_table", "plot", "summary", "track", "track_geojson", "track_table"]
