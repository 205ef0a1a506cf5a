"""Estimators that weigh all users at once, and so get further than cancellation in a crowded frame."""

import numpy as np

from sparsense.operators import KhatriRao
from sparsense.operators.base import Scaled, energy
from sparsense.operators.checks import Array

from ..bayes.covariance import fit_covariance
from ..bayes.groups import group_powers
from ..runtime import spans
from .fit import SPUR, Fit, Paths

# A A^H is formed up to this many rows.
MAX_OUTER_ROWS = 600


def _without_spurs(fit: Fit) -> tuple[Paths, Array]:
    """The spurs of `fit`, and its data of unit power with zeros in their place."""
    spurs = fit.paths.take(fit.paths.user == SPUR)
    data = fit.frame.data * ~spurs.atoms.any(axis=1, keepdims=True)
    return spurs, data / np.sqrt(energy(data) / data.size or 1)


def _dictionary(fit: Fit) -> Scaled:
    signatures = fit.frame.signatures
    whole_cells = KhatriRao(signatures.pilots, signatures.delays[:, ::2])
    return Scaled(whole_cells, np.repeat(signatures.scale, signatures.cells))


def _start(fit: Fit, spurs: Paths, snr: Array) -> Paths:
    signatures = fit.frame.signatures
    gain = np.sqrt(fit.frame.data.shape[1])  # of the antennas
    visible = np.count_nonzero(snr > 1 / gain)
    most = round(min(0.8 * signatures.rows * gain, 1.5 * len(fit.x) + 0.8 * min(signatures.rows, 128)))
    chosen = np.argsort(-snr)[: min(visible, most)]
    users, cells = np.divmod(chosen, signatures.cells)
    return Paths.at(signatures, users, signatures.grid[2 * cells], snr[chosen]).join(spurs)


def by_message_passing(fit: Fit) -> Paths:
    signatures, A, outer = fit.frame.signatures, _dictionary(fit), None
    if signatures.rows <= MAX_OUTER_ROWS:
        parts = (
            signatures.pilots[:, some] * signatures.scale[some] for some in spans(signatures.users, 1024)
        )
        delays = signatures.delays[:, ::2]
        outer = sum(part @ part.conj().T for part in parts) * (delays @ delays.conj().T)
    spurs, data = _without_spurs(fit)
    snr = group_powers(A, data, signatures.users, outer, fit.frame.active)
    return _start(fit, spurs, snr)


def by_covariance(fit: Fit) -> Paths:
    spurs, data = _without_spurs(fit)
    snr = fit_covariance(_dictionary(fit).toarray(), data)
    return _start(fit, spurs, snr)
