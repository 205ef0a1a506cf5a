"""Linear maps that say how a signal was measured."""

from .base import Operator
from .checks import InputError
from .convolution import Convolution
from .matrix import Dense, as_operator
from .stack import hstack, vstack

__all__ = ["Convolution", "Dense", "InputError", "Operator", "as_operator", "hstack", "vstack"]
