"""What every solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsense.operators.checks import Array
from sparsense.operators.notices import concern

OK, DOUBTFUL, UNCHECKED = "ok", "doubtful", "unchecked"


def verdict_of(checked: bool, concerns: Sequence[str]) -> str:
    if concerns:
        return DOUBTFUL
    return OK if checked else UNCHECKED


def not_converged(method: str, reason: str, where: str = "") -> str:
    """The concern about a solver that did not meet its stopping rule."""
    return (
        f"the solver {method!r} did not converge{where} ({reason}), so the answer may be far from the "
        "best; allow more iterations where that is an option, or compare it with another method's"
    )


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
    concerns : tuple of str
        Why `x` may be wrong, a line each. Each was also raised as an `InputWarning`.
    check : str
        The figure that `x` was tested by on the data; empty if there was no such test.
    probability, deviation : arrays like `x`, or None
        The posterior chance that each entry is not zero, and its expected rms error. ``"bayes"`` gives
        them, and ``"auto"`` unless its fit is exact.
    """

    x: Array = field(repr=False)
    residual_norm: float
    iterations: int
    converged: bool
    stop_reason: str
    method: str
    info: dict[str, Any] = field(default_factory=dict, repr=False)
    concerns: tuple[str, ...] = ()
    check: str = field(default="", repr=False)
    probability: Array | None = field(default=None, repr=False)
    deviation: Array | None = field(default=None, repr=False)

    @property
    def verdict(self) -> str:
        """``"doubtful"`` if there is a concern; otherwise ``"ok"``, or without a check ``"unchecked"``."""
        return verdict_of(bool(self.check), self.concerns)

    @property
    def support(self) -> Array:
        """Sorted indices of the non-zeros of ``x.ravel()``."""
        return np.flatnonzero(self.x)


def with_convergence(result: Result) -> Result:
    """`result`, with a concern if it did not converge."""
    if result.converged:
        return result
    return replace(result, concerns=(*result.concerns, not_converged(result.method, result.stop_reason)))


def announced(result: Result) -> Result:
    """Tell the concerns of the `result` that goes to the caller."""
    for line in result.concerns:
        concern(line)
    return result
