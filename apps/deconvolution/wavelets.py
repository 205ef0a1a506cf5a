"""Wavelets: estimated from a section, built by name, or taken from the caller."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from sparsense.datasets import ricker
from sparsense.datasets.sections import centred_wavelet
from sparsense.operators import Convolution, VaryingConvolution
from sparsense.operators.checks import Array, InputError, as_finite, as_positive
from sparsense.operators.convolution import MAX_TAPS
from sparsense.operators.notices import assume, concern
from sparsense.recovery.echoes.neighbours import Neighbours, Windows
from sparsense.recovery.echoes.phase import EVIDENCE, refitted, vote
from sparsense.recovery.echoes.varying import local_spectra, signal_and_noise, wavelets_of
from sparsense.recovery.echoes.wavelets import (
    PERIODS,
    constant_phase,
    mean_period,
    ricker_frequency,
    statistical_wavelet,
    turned,
)

PHASES = ("auto", "minimum", "zero")
# A phase that was given is wrong if the echoes are turned by more degrees than this.
CLEARLY = 35.0
# Orders of the low cut of a minimum-phase wavelet: the first, unless the echoes show another.
LOW_CUTS = 2, 1, 3, 4, 5, 6


def _build(spec: Any, data: Array, dt: float) -> tuple[Array, str]:
    word = "statistical" if spec is None else spec.strip().lower() if isinstance(spec, str) else ""
    if word == "statistical":
        return statistical_wavelet(data), "statistical"
    if not word and not isinstance(spec, str):
        return centred_wavelet(spec, dt), "given"
    name, _, number = word.partition(":")
    try:
        if name != "ricker":
            raise ValueError
        frequency = float(number.removesuffix("hz")) if number else ricker_frequency(data) / dt
    except ValueError:
        raise InputError(f"wavelet is {spec!r}; pass 'statistical', 'ricker', 'ricker:HZ' or taps") from None
    if not 3 / MAX_TAPS < as_positive(frequency, "the Ricker frequency") * dt < 0.5:
        raise InputError(
            f"a {frequency:g} Hz Ricker wavelet does not fit an interval of {dt:g} s; pass "
            f"{3 / MAX_TAPS / dt:.3g} to {0.5 / dt:.3g} Hz, or correct dt"
        )
    return ricker(frequency, dt), f"Ricker {frequency:.4g} Hz"


@dataclass(frozen=True)
class Wavelets:
    """The wavelets of a section: one or several that stay as they are, or one that changes with time."""

    taps: Array  # (wavelet, tap) with time zero in the middle; of one that changes, its mean
    source: str
    phase: float = 0.0
    local: Array | None = None  # (knot, tap)
    knots: Array | None = None  # in samples

    @property
    def period(self) -> float:
        return mean_period(self.taps)

    def operator(self, samples: int) -> Convolution:
        if self.local is None or self.knots is None:
            return Convolution(self.taps, samples)
        return VaryingConvolution(self.local, self.knots, samples)

    def at(self, times: Array) -> Array:
        """The first wavelet (time, tap) at those samples."""
        A = self.operator(1)
        return A.at(times) if isinstance(A, VaryingConvolution) else np.tile(self.taps[0], (len(times), 1))

    def changing(self, local: Array, knots: Array) -> "Wavelets":
        mean = local.mean(axis=0, keepdims=True)
        return replace(self, taps=mean / np.linalg.norm(mean), local=local, knots=knots)

    def turned(self, degrees: float) -> "Wavelets":
        local = None if self.local is None else turned(self.local, degrees)
        return replace(self, taps=turned(self.taps, degrees), local=local, phase=self.phase + degrees)


def _as_given(spec: Any, data: Array, dt: float) -> Wavelets:
    listed = isinstance(spec, list | tuple) and len(spec) > 0 and not isinstance(spec[0], Real | complex)
    specs = list(spec) if listed or (getattr(spec, "ndim", 0) == 2 and len(spec) > 0) else [spec]
    built = [_build(one, data, dt) for one in specs]
    taps = max(len(wavelet) for wavelet, _ in built)
    if taps > MAX_TAPS or len(built) > 16:
        raise InputError(
            f"wavelet holds {len(built)} wavelet(s) of up to {taps} taps; the limits are 16 and {MAX_TAPS}, "
            "with one wavelet in each row"
        )
    wavelets = np.array([np.pad(wavelet, (taps - len(wavelet)) // 2) for wavelet, _ in built])
    return Wavelets(
        wavelets.astype(np.result_type(wavelets, np.float64)), ", ".join(name for _, name in built)
    )


def _changing(first: Wavelets, data: Array, joined: Array, minimum: bool) -> Wavelets:
    """The statistical wavelet in each window of time, from what neighbouring traces share."""
    windows = Windows(data.shape[1], first.period)
    total, noise = signal_and_noise(Neighbours(windows, windows.spectra(data), joined))
    spectra = local_spectra(total, noise, windows.frequencies, first.period)
    periods = spectra.sum(axis=1) / (spectra @ windows.frequencies + 1e-9)
    half = np.ceil(PERIODS * (1 + minimum) * np.sqrt(first.period * np.median(periods)))
    half = int(min(half, (data.shape[1] - 1) // 2, MAX_TAPS // 2))
    if not minimum:
        return first.changing(wavelets_of(spectra, half), windows.centres)
    options = [first.changing(wavelets_of(spectra, half, order), windows.centres) for order in LOW_CUTS]
    votes = [vote(option.operator(data.shape[1]), data, first.period) for option in options]
    return options[int(np.argmin([abs(one.angle) if one.evidence > EVIDENCE else np.inf for one in votes]))]


def _causal(wavelets: Wavelets) -> Wavelets:
    taps = wavelets.taps.shape[1]
    spectra = np.abs(np.fft.rfft(wavelets.taps, 8 * taps)) ** 2
    peaks = spectra.max(axis=1, keepdims=True)
    causal = wavelets_of(spectra / peaks, min(2 * taps, MAX_TAPS // 2), LOW_CUTS[0])
    return replace(wavelets, taps=causal * np.linalg.norm(wavelets.taps, axis=1, keepdims=True))


def resolve_wavelets(spec: Any, phase: float | str, data: Array, joined: Array, dt: float) -> Wavelets:
    """Turn the `wavelet` and `phase` arguments of `deconvolve` into taps, with the help of some traces.

    `joined` says which of the live traces `data` have their neighbour in the next.
    """
    wavelets = _as_given(spec, data, dt)
    angle = 0.0 if phase in PHASES else as_finite(phase, "phase")
    if np.iscomplexobj(wavelets.taps) or np.iscomplexobj(data):
        if phase not in (0, "zero"):
            raise InputError(f"phase is {phase!r}, but complex amplitudes carry their own phase; pass 0")
        return wavelets
    if phase == "auto":
        angle = constant_phase(data, wavelets.taps[0])
    estimated, minimum = wavelets.source == "statistical", phase == "minimum"
    if estimated and wavelets.taps.shape[1] < data.shape[1] / 2:
        wavelets = _changing(wavelets, data, joined, minimum)
    elif minimum:
        wavelets = _causal(wavelets)
    wavelets = replace(wavelets.turned(angle), source=wavelets.source + " of minimum phase" * minimum)
    if len(wavelets.taps) > 1:
        return wavelets
    found = vote(wavelets.operator(data.shape[1]), data, wavelets.period)
    if found.is_clear():
        if estimated and phase in (0, "minimum"):
            assume(
                f"the wavelet is turned by {found.angle:.0f} degrees, as the strong echoes show; see --phase"
            )
            wavelets = wavelets.turned(round(found.angle))
        elif abs(found.angle) > CLEARLY:
            concern(
                f"the strong echoes are turned by {found.angle:.0f} degrees against the wavelet, which "
                "doubles "
                f"events; pass --phase {wavelets.phase + found.angle:.0f}, unless they are thin beds"
            )
    if isinstance(A := wavelets.operator(data.shape[1]), VaryingConvolution) and phase in (
        0,
        "auto",
        "minimum",
    ):
        wavelets = wavelets.changing(*refitted(A, data, wavelets.period))
    return wavelets
