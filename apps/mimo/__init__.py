"""Channel estimation for massive MIMO."""

from typing import TYPE_CHECKING

from ..common.exports import lazy_plot
from .channel import estimate_channel, estimate_user_channels
from .summary import summary

if TYPE_CHECKING:
    from .picture import plot

__getattr__ = lazy_plot(__name__)
__all__ = ["estimate_channel", "estimate_user_channels", "plot", "summary"]
