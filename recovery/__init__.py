"""Models and solvers."""

from sparsense.operators import InputError

from .result import Result
from .structural.similarity import alpha_for_shift, beta_for_alpha, within_shift
from .structural.solve import ssr

__all__ = ["InputError", "Result", "alpha_for_shift", "beta_for_alpha", "ssr", "within_shift"]
