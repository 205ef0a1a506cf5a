"""What the caller says about a file of gauges."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo


@dataclass(frozen=True)
class Options:
    """The options of `read_gauges`."""

    variable: str | None = None
    day_first: bool | None = None
    units: str | None = None
    marks: Sequence[str] = ()
    zone: tzinfo | None = None
    time_column: str | None = None
    station_column: str | None = None
    crs: str | None = None
