"""Far-field, near-field and Fourier ptychography."""

from typing import TYPE_CHECKING

from sparsense.operators.exports import lazy_exports

from .reconstruction import reconstruct
from .summary import summary

if TYPE_CHECKING:
    from .picture import plot

__getattr__, __dir__ = lazy_exports(__name__)
__all__ = ["plot", "reconstruct", "summary"]
