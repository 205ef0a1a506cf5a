"""Readers and writers of users' files, and simulators that return data with its truth."""

from sparsense.operators import InputError

from .channels import read_frame, read_pilots
from .problems import read_problem
from .results import open_result, write_result
from .sections import read_section, read_wavelet
from .segy import write_segy
from .simulators.radio import make_pilots, simulate_mimo, simulate_mmtc
from .simulators.seismic import ricker, simulate_seismic, simulate_structures

__all__ = [
    "InputError",
    "make_pilots",
    "open_result",
    "read_frame",
    "read_pilots",
    "read_problem",
    "read_section",
    "read_wavelet",
    "ricker",
    "simulate_mimo",
    "simulate_mmtc",
    "simulate_seismic",
    "simulate_structures",
    "write_result",
    "write_segy",
]
