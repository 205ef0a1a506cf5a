"""Channel estimation for massive MIMO."""

from typing import TYPE_CHECKING

from sparsense.operators.exports import lazy_exports

from .channel import estimate_channel, estimate_user_channels
from .summary import summary

if TYPE_CHECKING:
    from .picture import plot

__getattr__, __dir__ = lazy_exports(__name__)
__all__ = ["estimate_channel", "estimate_user_channels", "plot", "summary"]
