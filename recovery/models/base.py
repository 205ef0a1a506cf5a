"""What a solver asks of a model."""

import copy
import math
from collections.abc import Iterable
from functools import wraps
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsense.operators.checks import Array, InputError, as_array, as_count, as_indices

if TYPE_CHECKING:
    from ..bayes.priors import Support

Counts = tuple[Any, ...]


def log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def optional_count(value: Any, name: str) -> int | None:
    return None if value is None else as_count(value, name, 0)


def _checked(select: Any) -> Any:
    """Kernels trust their indices, so those of a user's model are sorted and checked first."""

    @wraps(select)
    def checked(self: Any, energy: Array) -> Array:
        chosen = np.asarray(select(self, energy))
        if chosen.size == 0 or (chosen.dtype == bool and not chosen.any()):
            return np.zeros(0, np.intp)
        return np.unique(as_indices(chosen, f"the result of {type(self).__name__}.select", len(energy)))

    return checked


class Model:
    """A family of allowed supports. A model of your own needs only `select`.

    Examples
    --------
    >>> class OneOfEachPair(Model):
    ...     def select(self, energy):
    ...         return np.arange(0, len(energy), 2) + energy.reshape(-1, 2).argmax(axis=1)
    >>> OneOfEachPair().project([1.0, -2.0, 4.0, 3.0])
    array([ 0., -2.,  4.,  0.])
    """

    #: The numbers that say how sparse the model is; None for one that the data are to decide.
    counts: Counts = ()

    def __init_subclass__(cls) -> None:
        if "select" in vars(cls) and not cls.__module__.startswith(__package__):
            cls.select = _checked(cls.select)  # type: ignore[method-assign]

    def select(self, energy: Array) -> Array:
        """Sorted indices of the allowed support that holds the most `energy` (float64, shape (n,))."""
        raise NotImplementedError(f"{type(self).__name__} must define select(energy)")

    def limits(self, size: int) -> Counts:
        """The largest value of each of `counts`. Raises `InputError` if the model cannot have `size`."""
        return ()

    def select_double(self, energy: Array) -> Array:
        """The best union of two allowed supports, or one that contains it, for CoSaMP."""
        first, rest = self.select(energy), energy.copy()
        rest[first] = 0
        return np.union1d(first, self.select(rest))

    def companions(self, index: int) -> Array:
        """The entries that enter a support together with `index`, itself included."""
        return np.array([index])

    def groups(self, size: int) -> Array | None:
        """The group of each entry, for the group penalties; None if the model has no groups."""
        return None

    def log_supports(self, size: int, support: Array) -> float:
        """The logarithm of the number of allowed supports, of which `support` is one."""
        return log_choose(size, len(support))

    def prior(self, size: int, rows: int) -> "Support | None":
        """The prior on supports that ``"bayes"`` starts from, for so many `rows`; None if it has none."""
        return None

    def with_counts(self, counts: Iterable[Any]) -> Self:
        """The same model with other `counts`."""
        other = copy.copy(self)
        other.counts = tuple(counts)
        return other

    def check(self, size: int) -> None:
        """Refuse a model that does not fit a signal of `size` entries."""
        for count, limit in zip(self.counts, self.limits(size), strict=True):
            if count is not None and count > limit:
                raise InputError(
                    f"the sparsity {count} of {self!r} is above the {limit} that there are; lower it"
                )

    def project(self, x: ArrayLike) -> Array:
        """The nearest signal to `x` that the model allows. The columns of a matrix share a support."""
        values = as_array(x, "x", ndim=(1, 2))
        self.check(len(values))
        if None in self.counts:
            raise InputError(f"{self!r} leaves its sparsity open; give it to project a signal")
        size = np.abs(values).reshape(len(values), -1).astype(np.float64)
        support = self.select(np.sum((size / (size.max() or 1)) ** 2, axis=1))
        out = np.zeros_like(values)
        out[support] = values[support]
        return out

    def _must_have(self, expected: int, size: int) -> None:
        if size != expected:
            raise InputError(
                f"{self!r} describes {expected} entries, but the signal has {size}; correct its shape"
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.counts))})"


class Joint:
    """The columns of the signal share one support, which `model` allows.

    Examples
    --------
    >>> from sparsense.recovery import Sparse, recover
    >>> recover(np.eye(3), [[3.0, 0.0], [2.5, 2.5], [0.0, 3.0]], Joint(Sparse(1))).x
    array([[0. , 0. ],
           [2.5, 2.5],
           [0. , 0. ]])
    """

    def __init__(self, model: Model | int) -> None:
        self.model = as_model(model)

    def __repr__(self) -> str:
        return f"Joint({self.model!r})"


def as_model(model: Any) -> Model:
    if isinstance(model, int | np.integer) and not isinstance(model, bool):
        from .nested import Sparse

        return Sparse(int(model))
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}; pass one such as Sparse(k=10), or a subclass of Model")
    return model
