"""Readers and writers of users' files, and simulators that return data with its truth."""

from sparsense.operators import InputError

from .problems import read_problem
from .results import open_result, write_result
from .sections import read_section, read_wavelet
from .segy import write_segy
from .simulators.seismic import ricker, simulate_seismic, simulate_structures

__all__ = [
    "InputError",
    "open_result",
    "read_problem",
    "read_section",
    "read_wavelet",
    "ricker",
    "simulate_seismic",
    "simulate_structures",
    "write_result",
    "write_segy",
]
