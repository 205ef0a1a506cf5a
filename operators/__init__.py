"""Linear maps that say how a signal was measured."""

from .base import Operator
from .checks import InputError
from .convolution import Convolution
from .fourier import Fourier, RandomTransform, Selection
from .kronecker import KhatriRao, Kronecker
from .matrix import Dense, as_operator
from .stack import hstack, vstack
from .wavelet import WaveletSynthesis

__all__ = [
    "Convolution",
    "Dense",
    "Fourier",
    "InputError",
    "KhatriRao",
    "Kronecker",
    "Operator",
    "RandomTransform",
    "Selection",
    "WaveletSynthesis",
    "as_operator",
    "hstack",
    "vstack",
]
