"""Models and solvers."""

from sparsense.operators import InputError

from .diagnostics import (
    block_coherence,
    hirip_bound,
    htp_rate,
    iht_rate,
    mutual_coherence,
    restricted_coherence,
    sub_coherence,
)
from .echoes.focusing import SAFT, TFM, travel_time
from .images.solve import recover_image
from .models import Block, Clustered, Hierarchical, Joint, Levels, Model, Sparse, WaveletTree
from .offgrid.solve import recover_off_grid
from .phase.solve import phase_error, retrieve_phase
from .pursuit.solve import recover
from .result import Result
from .structural.similarity import alpha_for_shift, beta_for_alpha, within_shift
from .structural.solve import ssr

__all__ = [
    "SAFT",
    "TFM",
    "Block",
    "Clustered",
    "Hierarchical",
    "InputError",
    "Joint",
    "Levels",
    "Model",
    "Result",
    "Sparse",
    "WaveletTree",
    "alpha_for_shift",
    "beta_for_alpha",
    "block_coherence",
    "hirip_bound",
    "htp_rate",
    "iht_rate",
    "mutual_coherence",
    "phase_error",
    "recover",
    "recover_image",
    "recover_off_grid",
    "restricted_coherence",
    "retrieve_phase",
    "ssr",
    "sub_coherence",
    "travel_time",
    "within_shift",
]
