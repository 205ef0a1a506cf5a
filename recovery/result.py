"""What every solver returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsense.operators.checks import Array


@dataclass(frozen=True, eq=False)
class Result:
    """A recovered signal, and how the solver fared.

    Attributes
    ----------
    x : array of shape (n,) or (n, columns)
        The estimate, in the precision of the data.
    residual_norm : float
        The Euclidean (Frobenius) norm of what `x` leaves unexplained.
    iterations : int
    converged : bool
        Whether the solver met its stopping rule. It does not prove that `x` is the truth.
    stop_reason : str
    method : str
    info : dict
        What the solver chose, such as ``"noise"`` or ``"sparsity"``.
    """

    x: Array = field(repr=False)
    residual_norm: float
    iterations: int
    converged: bool
    stop_reason: str
    method: str
    info: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def support(self) -> Array:
        """Sorted indices of the non-zeros of ``x.ravel()``."""
        return np.flatnonzero(self.x)
