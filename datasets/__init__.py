"""Readers and writers of users' files, and simulators that return data with its truth."""

from typing import TYPE_CHECKING

from sparsense.operators import InputError
from sparsense.operators.exports import lazy_exports

if TYPE_CHECKING:
    from .audio import open_recording
    from .channels import read_frame, read_pilots
    from .diffraction import read_ptychography
    from .dmrs import dmrs_mask
    from .formats.segy_writer import write_segy
    from .geometry import read_geometry
    from .iq import read_iq
    from .preambles import prach_preambles
    from .problems import read_problem
    from .rain.faults import screen_gauges
    from .rain.files import read_gauges
    from .results import open_result, write_result
    from .scans import read_scan
    from .sections import read_section, read_wavelet
    from .simulators.access import make_pilots, simulate_mmtc
    from .simulators.acoustic import make_array, simulate_doa, simulate_talkers
    from .simulators.captures import simulate_capture, simulate_raster
    from .simulators.plates import simulate_plate
    from .simulators.prach import simulate_prach
    from .simulators.ptychography import simulate_ptychography
    from .simulators.radio import simulate_mimo
    from .simulators.rooms import simulate_room
    from .simulators.seismic import ricker, simulate_seismic, simulate_structures
    from .simulators.storms import simulate_rain
    from .simulators.strata import simulate_strata
    from .simulators.ultrasonic import simulate_weld
    from .wells import read_well

__getattr__, __dir__ = lazy_exports(__name__)
__all__ = [
    "InputError",
    "dmrs_mask",
    "make_array",
    "make_pilots",
    "open_recording",
    "open_result",
    "prach_preambles",
    "read_frame",
    "read_gauges",
    "read_geometry",
    "read_iq",
    "read_pilots",
    "read_problem",
    "read_ptychography",
    "read_scan",
    "read_section",
    "read_wavelet",
    "read_well",
    "ricker",
    "screen_gauges",
    "simulate_capture",
    "simulate_doa",
    "simulate_mimo",
    "simulate_mmtc",
    "simulate_plate",
    "simulate_prach",
    "simulate_ptychography",
    "simulate_rain",
    "simulate_raster",
    "simulate_room",
    "simulate_seismic",
    "simulate_strata",
    "simulate_structures",
    "simulate_talkers",
    "simulate_weld",
    "write_result",
    "write_segy",
]
