"""A user's operator and data as a plain problem: flat, and linear over the numbers that it is solved in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsense.operators import Dense, Operator, as_operator
from sparsense.operators.checks import Array, InputError, as_array
from sparsense.operators.real import RealView, adjoint_concerns, from_pairs, sides_if_real_linear, to_pairs

from .result import Result


@dataclass(frozen=True)
class Plain:
    operator: Operator
    data: Array
    dims: tuple[int, ...] | None  # of x, where y came in the shape that its operator states
    paired_in: bool  # whether x is solved for as pairs of real numbers
    paired_out: bool  # and whether y is split so
    concerns: tuple[str, ...]

    @property
    def size(self) -> int:
        return self.operator.shape[1] // (1 + self.paired_in)

    def noise(self, deviation: float | None) -> float | None:
        return deviation and deviation / (1 + self.paired_out) ** 0.5

    def flat(self, x: Array) -> Array:
        x = x.ravel() if x.shape == self.dims else x
        return to_pairs(x) if self.paired_in and x.ndim else x

    def restored(self, result: Result) -> Result:
        """`result` in the user's terms."""
        x, chance, deviation, info = result.x, result.probability, result.deviation, dict(result.info)
        if self.paired_in:
            x = from_pairs(x)
            chance = None if chance is None else chance[::2]
            deviation = None if deviation is None else np.hypot(deviation[::2], deviation[1::2])
            info |= {"sparsity": info["sparsity"] // 2} if "sparsity" in info else {}
            info |= {"model": info["model"].model} if "model" in info else {}
        if self.paired_out:
            info |= {"noise": info["noise"] * 2**0.5} if "noise" in info else {}
            info |= {"outliers": np.unique(info["outliers"] // 2)} if "outliers" in info else {}
        if self.dims:
            x = x.reshape(self.dims)
            chance, deviation = (a if a is None else a.reshape(self.dims) for a in (chance, deviation))
        return replace(
            result,
            x=x,
            probability=chance,
            deviation=deviation,
            info=info,
            concerns=self.concerns + result.concerns,
        )


def unscanned(A: Any) -> Operator:
    """`as_operator`, without looking for a matrix's NaNs: the pass that takes its norms finds them too."""
    return Dense(A, check_finite=False) if isinstance(A, np.ndarray) else as_operator(A)


def as_plain(A: Any, y: Any, real: bool, ndim: tuple[int, ...] = (1, 2)) -> Plain:
    """With `real`, x is real whatever A and y are."""
    operator = unscanned(A)
    data, dims = as_array(y, "y"), None
    if data.ndim > 1 and data.shape == tuple(getattr(A, "dimsd", ())) and len(data) != operator.shape[0]:
        data, dims = data.ravel(), tuple(getattr(A, "dims", operator.shape[1:]))
    if data.ndim not in ndim:
        as_array(data, "y", ndim=ndim)
    if len(data) != operator.shape[0]:
        raise InputError(f"y has shape {data.shape}, but A has shape {operator.shape}; their rows must match")
    sides = sides_if_real_linear(operator)
    if sides is None and not (real and "c" in (operator.dtype.kind, data.dtype.kind)):
        return Plain(operator, data, dims, False, False, adjoint_concerns(operator))
    paired_in, paired_out = sides or (False, True)
    if not paired_out and data.imag.any():
        raise InputError("y is complex, but A gives real values only; pass real data")
    if isinstance(operator, Dense):
        operator = Dense(to_pairs(operator.matrix), check_finite=False)
    else:
        operator = RealView(operator, paired_in and not real, paired_out)
    data = to_pairs(data) if paired_out else data.real
    return Plain(operator, data, dims, paired_in and not real, paired_out, adjoint_concerns(operator))
