"""The paper's estimator: a hierarchical pursuit on a grid of directions, Doppler shifts and delays."""

import numpy as np

from sparsense.operators import Dense, Fourier, Kronecker, Operator, Selection, hstack
from sparsense.operators.checks import Array
from sparsense.recovery import Hierarchical, recover

from .estimate import Estimate
from .pattern import Pattern


def estimate_on_grid(
    pattern: Pattern,
    values: Array,
    earliest: float | None,
    method: str,
    oversampling: int,
    sparsity: tuple[int | None, ...],
    signatures: Array | None = None,
    taps: int | None = None,
) -> list[Estimate]:
    """Equation 3 of Roth et al., with levels (user, direction, delay). Returns an estimate for each user.

    `values` are those at the pilots of one port. With pilots in several symbols, the operator has a third
    factor, and the last level holds pairs of a Doppler shift and a delay. `signatures` (subcarrier, user) are
    the users' pilots, and `taps` the length of their channels.
    """
    size, shape, comb = int(np.ptp(pattern.offsets)) + 1, pattern.array_shape, pattern.comb
    step, tones = 2 * np.pi / (size * oversampling), comb.tones - pattern.offsets[0]
    if taps is None:
        window = pattern.delay_window(values, earliest) * comb.step
        first, count = round(window[0] / step), max(1, round(len(window) * comb.step / step))
    else:
        first, count = round((earliest or 0) / step), taps * oversampling
    delays = Fourier(size, tones, oversampling=oversampling, columns=min(count, size * oversampling))
    beams: Operator = Kronecker(*(Fourier(n, oversampling=oversampling, sign=1) for n in shape))
    if len(pattern.antennas) < beams.shape[0]:
        beams = Dense(beams.toarray()[pattern.antennas])
    factors = [beams, np.exp(1j * np.outer(pattern.times[pattern.used[1]], pattern.dopplers))][
        : 1 + pattern.moving
    ]
    if signatures is None:
        A: Operator = Kronecker(*factors, delays)
    else:
        pilots = signatures[pattern.used[3]].T
        A = hstack([Kronecker(*factors, pilot[:, None] * delays.toarray()) for pilot in pilots])
    mask, y = pattern.mask[0].swapaxes(0, 1), (values[0] * np.exp(1j * first * step * tones)).swapaxes(0, 1)
    if not mask.all():
        A = Selection(A.shape[0], mask) @ A
    users, last = 1 if signatures is None else signatures.shape[1], (len(pattern.dopplers), delays.shape[1])
    found = recover(A, y[mask], Hierarchical((users, beams.shape[1], last[0] * last[1]), sparsity), method)
    estimates = []
    for x in found.x.reshape(users, *(n * oversampling for n in shape), *last):
        *beam, doppler, delay = np.nonzero(x)
        phases = [2 * np.pi * b / n for b, n in zip(beam, x.shape, strict=False)]
        shifts = pattern.dopplers[doppler] if pattern.moving else np.full(len(delay), np.nan)
        parameters = np.column_stack([(delay + first) * step, shifts, *phases])
        gains = (
            x[x != 0] * np.exp(1j * pattern.offsets[0] * parameters[:, 0]) / np.sqrt(size * np.prod(shape))
        )
        channel = pattern.synthesise(
            parameters if pattern.moving else np.delete(parameters, 1, 1), gains[None]
        )
        estimates.append(Estimate(channel, found.info["noise"] ** 2, parameters, gains[None]))
    return estimates
