"""The default SSR solver: a lasso start, sweeps that follow structures, and a refit."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from sparsense.operators.base import Band
from sparsense.operators.checks import Array

from ..runtime import in_threads, spans
from .columns import BLOCK, State, in_blocks, lasso, refit
from .similarity import Graph
from .tracking import Credit, Prior, merge_rivals, new_credit, new_front, sweep

# The lasso that starts the search keeps too much rather than too little: its weight in
# standard errors, and as a share of the least amplitude.
START_THRESHOLD = 1.5
START_SHARE = 0.5
# A least amplitude keeps that weight high, where few sweeps do. Without one, clean data need many.
START_SWEEPS, PATIENT_SWEEPS = 8, 400
# Measurements beyond each end of a block from which evidence is gathered.
HALO = 24
# A sweep that changes less than this share of the support ends the search.
SETTLED = 0.05
# Variances, in squared units of position: of an atom about its structure (rounding to the grid
# alone gives 1/12), and of the change of slope from one measurement to the next.
JITTER = 0.15
BENDING = 0.005
# The motion filter has reached its steady state by this age.
AGES = 24
# The birth cost grows as the log of the number of atoms that could start a false structure.
# The cap keeps results on a long section the same as on a part of it.
MAX_BIRTH = 12.0
# Keeps the last refit defined where the atoms of a support are linearly dependent.
FINAL_RIDGE = 1e-5


def motion_table(slope_variance: float) -> Array:
    """A Kalman filter on position and slope, tabulated by the age of the structure."""
    table = np.zeros((AGES, 4))
    step = np.array([[1.0, 1.0], [0.0, 1.0]])
    covariance = np.diag([JITTER, slope_variance])
    for age in range(1, AGES):
        covariance = step @ covariance @ step.T + np.diag([0, BENDING])
        variance = covariance[0, 0] + JITTER
        gain = covariance[0] / variance
        table[age] = 1 / (2 * variance), np.log(2 * np.pi * variance) / 2, *gain
        covariance = covariance - np.outer(gain, covariance[0])
    return table


def build_prior(
    state: State, similar: Graph, rivals: Graph, position: Array | None, joined: Array, nonnegative: bool
) -> Prior:
    size = similar.shape[0]
    steps = Graph(similar + scipy.sparse.eye_array(size))
    if position is None:
        position, step_cost, motion = np.zeros(size), np.log(np.diff(steps.indptr)), np.zeros((AGES, 4))
    else:
        pairs = steps.tocoo()
        reach = np.abs(position[pairs.row] - position[pairs.col]).max()
        # Most structures are far flatter than the steepest that is allowed.
        step_cost, motion = np.zeros(size), motion_table((reach / 4) ** 2)
    return Prior(
        steps.indptr.astype(np.int64),
        steps.indices.astype(np.int64),
        rivals.indptr.astype(np.int64),
        rivals.indices.astype(np.int64),
        rivals.data.astype(state.amplitude.dtype),
        np.array(position, np.float64),
        step_cost,
        motion,
        joined,
        min(MAX_BIRTH, float(np.log(state.amplitude.size)) + 1),
        1.0 if state.amplitude.dtype.kind == "c" else 0.5,
        nonnegative,
    )


def sweep_all(
    band: Band, state: State, prior: Prior, kept: Credit, evidence: Array, *, forward: bool, update: bool
) -> int:
    """One `sweep` of every block of measurements, on all threads. Returns the changes."""
    count, jobs = len(state.amplitude), []
    for rows in spans(count, BLOCK, even=True):
        ahead = np.arange(max(0, rows.start - HALO), rows.stop)
        path = ahead if forward else np.arange(min(count, rows.stop + HALO) - 1, rows.start - 1, -1)
        lead = len(path) - (rows.stop - rows.start)
        copies = evidence[path[:lead]], state.amplitude[path[:lead]]
        scratch = new_front(evidence[0]), new_front(evidence[0]), np.empty(evidence.shape[1], np.int64)
        jobs.append((state, path, lead, update, band, prior, kept, evidence, *copies, *scratch))
    return sum(in_threads(lambda job: sweep(*job), jobs))


def follow_structures(
    band: Band, state: State, prior: Prior, max_iterations: int, progress: Callable[[float], None]
) -> tuple[int, bool]:
    """Solve in place. Returns the number of sweeps, and whether the support settled."""
    evidence, kept = np.empty_like(state.amplitude), new_credit(state.amplitude)
    sweeps = START_SWEEPS if state.least.any() else PATIENT_SWEEPS
    in_blocks(lasso, state, band, START_THRESHOLD, START_SHARE, prior.nonnegative, 0.05, sweeps)
    in_blocks(merge_rivals, state, band, prior, evidence)
    sweep_all(band, state, prior, kept, evidence, forward=False, update=False)
    settled = False
    for iteration in range(1, max_iterations + 1):
        progress(iteration / (max_iterations + 1))
        changes = sweep_all(band, state, prior, kept, evidence, forward=iteration % 2 == 1, update=True)
        if settled := iteration > 1 and changes <= SETTLED * int(np.count_nonzero(state.amplitude)):
            break
    in_blocks(refit, state, band, FINAL_RIDGE, prior.nonnegative)
    return iteration, bool(settled)
