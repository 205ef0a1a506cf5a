"""`recover` as a scikit-learn regressor. Nothing else needs scikit-learn."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sparsense.operators.checks import Array

from .models import Joint, Model, Sparse
from .pursuit.solve import recover

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "SparseRegressor needs scikit-learn 1.6 or newer: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["SparseRegressor"]


class SparseRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression whose coefficients a model allows.

    Parameters
    ----------
    model : Model, Joint or int, optional
        By default ``Sparse()``, whose count the data decide.
    method, noise, nonnegative
        As in `recover`.
    fit_intercept : bool

    Attributes
    ----------
    coef_ : array of shape (features,) or (targets, features)
    intercept_ : float or array of shape (targets,)
    result_ : Result
        With the verdict, and the coefficients' `probability` and `deviation`.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((30, 60))
    >>> np.flatnonzero(SparseRegressor().fit(X, 5 + X[:, 3] - 2 * X[:, 40]).coef_)
    array([ 3, 40])
    """

    def __init__(
        self,
        model: Model | Joint | int | None = None,
        *,
        method: str = "auto",
        noise: float | None = None,
        nonnegative: bool = False,
        fit_intercept: bool = True,
    ) -> None:
        self.model, self.method, self.noise = model, method, noise
        self.nonnegative, self.fit_intercept = nonnegative, fit_intercept

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        least = 1 + bool(self.fit_intercept)
        A, data = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=float, ensure_min_samples=least
        )
        data = np.asarray(data, float)
        rows, targets = (_without_mean(A), _without_mean(data)) if self.fit_intercept else (A, data)
        model = Sparse() if self.model is None else self.model
        self.result_ = recover(
            rows, targets, model, self.method, noise=self.noise, nonnegative=self.nonnegative
        )
        self.coef_, kept = self.result_.x.T, np.ones(len(A), bool)
        for one in self.result_.info.get("signals", [self.result_]):
            kept[one.info.get("outliers", [])] = False
        self.intercept_ = np.mean((data - A @ self.result_.x)[kept], axis=0) * self.fit_intercept
        return self

    def predict(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_.T + self.intercept_


def _without_mean(values: Array) -> Array:
    """Centred, and then reflected so that the last row is zero and can go. The noise stays white."""
    centred = (values - values.mean(axis=0)) * (np.ptp(values, axis=0) > 0)
    return centred[:-1] + centred[-1] / (np.sqrt(len(values)) - 1)
