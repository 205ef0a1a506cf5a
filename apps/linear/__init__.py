"""The engine on a user's own matrix, with labelled results and phase-transition sweeps."""

from typing import TYPE_CHECKING

from sparsense.operators.exports import lazy_exports

from .labelled import solve, solve_image
from .summary import summary
from .transition import phase_transition

if TYPE_CHECKING:
    from .picture import plot

__getattr__, __dir__ = lazy_exports(__name__)
__all__ = ["phase_transition", "plot", "solve", "solve_image", "summary"]
