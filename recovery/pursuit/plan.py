"""The methods of `recover`, and its options, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsense.operators.checks import (
    InputError,
    as_choice,
    as_count,
    as_positive,
)

from ..models import Hierarchical, Model
from ..models.nested import RootedTree
from . import greedy
from .auto import auto

# Each method that works on supports, with its default limit on iterations.
GREEDY: dict[str, tuple[Any, int]] = {
    "auto": (auto, 500),
    "htp": (greedy.htp, 200),
    "iht": (greedy.iht, 3000),
    "cosamp": (greedy.cosamp, 100),
    "sp": (greedy.subspace_pursuit, 100),
    "omp": (greedy.omp, 1_000_000),
}
# The weights of each convex method on entries and on groups, as shares of `penalty`.
CONVEX = {"lasso": (1.0, 0.0), "group-lasso": (0.0, 1.0), "hilasso": (1.0, 1.25)}
ALIASES = {"hihtp": "htp", "hiiht": "iht", "structured-iht": "iht", "subspace-pursuit": "sp"}
METHODS = (*GREEDY, *CONVEX, "fista", "sbl", "bayes", *ALIASES)


@dataclass(frozen=True)
class Plan:
    """The checked options of a call."""

    model: Model
    method: str
    iterations: int | None
    noise: float | None
    weights: tuple[float, float] | None
    step: float | None
    nonnegative: bool


def as_plan(
    model: Model,
    method: str,
    size: int,
    iterations: Any,
    noise: Any,
    penalty: Any,
    step: Any,
    nonnegative: bool,
) -> Plan:
    name = as_choice(method, "method", METHODS)
    name = ALIASES.get(name, name)
    if name == "fista":
        nested = isinstance(model, Hierarchical | RootedTree)
        name = "hilasso" if nested else "lasso" if model.groups(size) is None else "group-lasso"
    if CONVEX.get(name, (0, 0))[1] and model.groups(size) is None:
        raise InputError(
            f"method {name!r} needs groups, which {model!r} has not; use Block, Hierarchical or 'lasso'"
        )
    if name == "bayes" and model.prior(size, size) is None:
        raise InputError(f"method 'bayes' needs a prior, which {model!r} has not; use 'auto'")
    if step is not None and name != "iht":
        raise InputError(f"step belongs to method='iht', but method is {name!r}")
    weights = None
    if penalty is not None:
        if name not in CONVEX or np.shape(penalty) not in ((), (2,) if name == "hilasso" else ()):
            raise InputError(
                f"penalty is {penalty!r} with method {name!r}; the lassos take one, 'hilasso' one or two"
            )
        entry, group = (
            penalty
            if np.ndim(penalty)
            else (share * as_positive(penalty, "penalty") for share in CONVEX[name])
        )
        weights = as_positive(entry, "penalty", or_zero=True), as_positive(group, "penalty", or_zero=True)
    return Plan(
        model,
        name,
        None if iterations is None else as_count(iterations, "max_iterations"),
        None if noise is None else as_positive(noise, "noise", or_zero=True) or None,
        weights,
        None if step is None else as_positive(step, "step"),
        nonnegative,
    )
