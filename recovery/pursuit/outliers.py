"""Setting aside a few gross outliers in the data, where that shortens their description."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsense.operators import Dense, Operator, Selection
from sparsense.operators.checks import Array
from sparsense.operators.notices import note

from ..models.base import log_choose
from ..result import OK, Result

# An outlier is so many times the median size of a residual: over five deviations of Gaussian noise.
GROSS = 8.0
# No more than this share of the rows are set aside, and none of fewer than so many.
FEW, LEAST_ROWS = 0.1, 20
# Nats that an outlier costs beyond its place and size, so that an entry of x wins a tie.
MARGIN = 5.0
ROUNDS = 3


def _sizes(values: Array) -> Array:
    return np.linalg.norm(values.reshape(len(values), -1).astype(complex), axis=1)


def gross(size: Array, floor: float = 0.0) -> Array:
    """The few rows whose `size` is far above the others', and above the `floor`."""
    largest = np.argsort(-size)[: int(FEW * len(size))]
    return np.sort(largest[size[largest] > max(GROSS * np.median(size), floor)])


def tell_outliers(rows: Any, whose: str = "") -> None:
    if len(rows):
        listed = ", ".join(map(str, rows[:10])) + ", ..." * (len(rows) > 10)
        note(f"set aside {len(rows)} gross outlier(s) in y{whose}, at {listed}")


def without_outliers(
    solve: Callable[[Operator, Array], Result], A: Operator, data: Array, result: Result
) -> Result:
    """`result`, or a better one from the rows of `data` that are left."""
    shortest = result.info.get("description_length")
    if shortest is None or len(data) < LEAST_ROWS:
        return result
    freedom = data[0].size * (1 + np.iscomplexobj(data))
    suspects = gross(_sizes(data - A @ result.x))
    if result.verdict != OK:  # they may have spoilt the fit, and then show in the data alone
        suspects = np.union1d(suspects, gross(_sizes(data)))
    for _ in range(ROUNDS):
        if len(suspects) == 0:
            break
        kept = np.setdiff1d(np.arange(len(data)), suspects)
        part = (
            Dense(A.matrix[kept], check_finite=False)
            if isinstance(A, Dense)
            else Selection(len(data), kept) @ A
        )
        trial = solve(part, data[kept])
        left = _sizes(data - A @ trial.x)
        outliers = gross(left, 1e-5 * _sizes(data[kept]).max())
        if np.array_equal(outliers, suspects):
            length = trial.info.get("description_length", -np.inf) + log_choose(len(data), len(outliers))
            length += freedom * np.log(left[outliers] / data[0].size ** 0.5).sum() + MARGIN * len(outliers)
            if length < shortest and trial.x.any() and not trial.concerns:
                return replace(trial, info=trial.info | {"outliers": outliers})
            break
        suspects = outliers
    return result
