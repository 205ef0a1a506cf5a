"""Distortions of a strong user that look like another's pilot, as they do among shifts of one sequence."""

import numpy as np

from sparsense.operators.checks import Array

from .fit import Fit

# Ripple in a filter and phase noise leave copies at other delays and frequencies. They are taken to stay
# under the first share of the power one cell away, and to fall with the square of the distance to the second.
RIPPLE, FLOOR = 1e-3, 2e-5
# The mirror image from an IQ imbalance may have this share: 25 dB down by TS 36.101, at either end.
IMAGE = 1e-2
# Atoms are copies of each other from this squared correlation, and of so many of the strongest at most.
COPY, PARENTS = 0.5, 8


def parents(fit: Fit, users: Array, atoms: Array, snr: Array) -> Array:
    """For each of the `atoms` (row, atom) of these `users`: the user whose distortion it may be, or -1."""
    signatures, paths, found = fit.frame.signatures, fit.paths, np.full(len(users), -1)
    if signatures.places is None:
        return found
    for path in np.argsort(-paths.snr * (paths.user >= 0))[: min(PARENTS, len(fit.users))]:
        share = snr / paths.snr[path]
        asked = np.flatnonzero((share < IMAGE) & (users >= 0) & (users != paths.user[path]) & (found < 0))
        if not len(asked):
            continue
        parent, own = paths.atoms[:, path, None], atoms[:, asked]
        delayed = np.abs(signatures.on_band(own.conj() * parent)) ** 2
        steps = np.abs(np.fft.fftfreq(len(delayed), 1 / len(delayed)))[:, None]
        copies = [(delayed, steps * (signatures.places.max() + 1) / len(delayed))]
        bound = np.zeros(len(asked))
        if signatures.leaks:
            shifted = np.fft.ifft(signatures.on_band(own).conj() * signatures.on_band(parent), axis=0)
            copies.append((np.abs(shifted) ** 2, steps))
            # The image lies about the carrier, which is the middle of the band if it falls into it whole.
            mirrored = signatures.on_band(own) * signatures.on_band(parent)
            about_middle = np.fft.ifft(mirrored, axis=0)[signatures.places.max()]
            bound = IMAGE * (np.abs(about_middle) ** 2 > COPY)
        for match, distance in copies:
            most = np.maximum(RIPPLE / np.maximum(distance, 1) ** 2, FLOOR * (signatures.taps > 1))
            bound = np.maximum(bound, np.max((match > COPY) * most, axis=0))
        found[asked[share[asked] < bound]] = paths.user[path]
    return found
