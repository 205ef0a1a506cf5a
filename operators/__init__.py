"""Linear maps that say how a signal was measured."""

from .base import Operator
from .checks import InputError, InputWarning
from .convolution import Convolution, VaryingConvolution
from .diffraction import CodedDiffraction, FarField, NearField, ScanningProbe
from .fourier import Fourier, RandomTransform, Selection
from .kronecker import KhatriRao, Kronecker
from .matrix import Dense, as_operator
from .plane_wave import PlaneWaves, angle_grid, circle_grid, fibonacci_grid
from .stack import hstack, vstack
from .wavelet import WaveletSynthesis

__all__ = [
    "CodedDiffraction",
    "Convolution",
    "Dense",
    "FarField",
    "Fourier",
    "InputError",
    "InputWarning",
    "KhatriRao",
    "Kronecker",
    "NearField",
    "Operator",
    "PlaneWaves",
    "RandomTransform",
    "ScanningProbe",
    "Selection",
    "VaryingConvolution",
    "WaveletSynthesis",
    "angle_grid",
    "as_operator",
    "circle_grid",
    "fibonacci_grid",
    "hstack",
    "vstack",
]
