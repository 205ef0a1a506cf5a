"""The wavelet of a section: how it changes with time, and the phase and side lobes that its traces show."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsense.operators.checks import Array, InputError, as_finite
from sparsense.operators.convolution import MAX_TAPS
from sparsense.operators.notices import assume, concern
from sparsense.recovery.echoes.neighbours import Neighbours, Windows
from sparsense.recovery.echoes.phase import (
    dispersions,
    is_clear,
    likeliest,
    likeliest_wavelet,
    likelihoods,
)
from sparsense.recovery.echoes.refitting import (
    change_elsewhere,
    common_change,
    strong_echoes,
    with_first_arrival,
)
from sparsense.recovery.echoes.stacking import Stack
from sparsense.recovery.echoes.varying import local_spectra, signal_and_noise, wavelets_of
from sparsense.recovery.echoes.wavelets import (
    PERIODS,
)

from .wavelets import Wavelets, as_given

PHASES = ("auto", "minimum", "zero")
# A phase that was given is wrong if the echoes are turned by more degrees than this.
CLEARLY = 35.0
# Orders of the low cut of a minimum-phase wavelet: the first, unless the echoes show another.
LOW_CUTS = 2, 1, 3, 4, 5, 6


def _neighbours(data: Array, joined: Array, period: float) -> Neighbours:
    """Of traces that fade at their ends, where an echo that is cut off would seem to have every frequency."""
    windows = Windows(data.shape[1], period)
    distance = np.minimum(np.arange(data.shape[1]), np.arange(data.shape[1])[::-1]) + 1
    fade = np.sin(np.pi / 2 * np.minimum(distance / period, 1)) ** 2
    return Neighbours(windows, windows.spectra(data * fade.astype(np.float32)), joined)


def _changing(first: Wavelets, neighbours: Neighbours, minimum: bool) -> list[Wavelets]:
    """The statistical wavelet in each window of time; at `minimum` phase, one for each of the `LOW_CUTS`."""
    windows = neighbours.windows
    spectra = local_spectra(*signal_and_noise(neighbours), windows.frequencies, first.period)
    periods = spectra.sum(axis=1) / (spectra @ windows.frequencies + 1e-9)
    half = np.ceil(PERIODS * (1 + minimum) * np.sqrt(first.period * np.median(periods)))
    half = int(min(half, (windows.samples - 1) // 2, MAX_TAPS // 2))
    orders = LOW_CUTS if minimum else [None]
    return [first.changing(wavelets_of(spectra, half, order), windows.centres) for order in orders]


def _causal(wavelets: Wavelets) -> Wavelets:
    taps = wavelets.taps.shape[1]
    spectra = np.abs(np.fft.rfft(wavelets.taps, 8 * taps)) ** 2
    peaks = spectra.max(axis=1, keepdims=True)
    causal = wavelets_of(spectra / peaks, min(2 * taps, MAX_TAPS // 2), LOW_CUTS[0])
    return replace(wavelets, taps=causal * np.linalg.norm(wavelets.taps, axis=1, keepdims=True))


class Evidence:
    """What some traces say of wavelets that have about the amplitude spectrum of the `first`."""

    def __init__(self, first: Wavelets, neighbours: Neighbours) -> None:
        self.stacked, self.peak = first.stack(neighbours), first.peak

    def under(self, wavelets: Wavelets) -> Stack:
        windows = self.stacked.windows
        return self.stacked._replace(wavelet=windows.response(wavelets.within(windows) / self.peak))

    def likeliest(self, first: Wavelets, others: list[Wavelets]) -> Wavelets:
        """`first`, unless one of the `others` makes the reflectivity clearly spikier."""
        stacked, spectra = self.under(first), np.array([self.under(one).wavelet for one in others])
        if not others or np.allclose(spectra, stacked.wavelet, atol=1e-4):
            return first
        best = likeliest_wavelet(stacked, spectra)
        return first if best is None else others[best]


def _refitted(wavelets: Wavelets, data: Array, evidence: Evidence) -> Wavelets:
    """A changing wavelet with the side lobes of the strong echoes, and the shape of a first arrival."""
    A, period = wavelets.varying(data.shape[1]), wavelets.period
    echoes = strong_echoes(A, data, period)
    trial = wavelets.changing(A.local + change_elsewhere(A, echoes, period), A.knots)
    if evidence.likeliest(wavelets, [trial]) is trial:
        wavelets = wavelets.changing(A.local + common_change(A, echoes, period), A.knots)
    return wavelets.changing(*with_first_arrival(wavelets.varying(data.shape[1]), echoes, data, period))


def _with_phase_of_data(wavelets: Wavelets, evidence: Evidence, phase: float | str) -> Wavelets:
    """`wavelets` with the phase that the data show, or a concern about it if the caller's is to stay."""
    stacked = evidence.under(wavelets)
    curves = dispersions(stacked) if wavelets.local is not None and phase in (0, "auto") else []
    phases = [curve.phase(stacked.windows.centres, stacked.windows.frequencies) for curve in curves]
    table = likelihoods(stacked, np.exp(1j * np.array([np.zeros(stacked.wavelet.shape), *phases])))
    constant = likeliest(table[:1])
    if curves and (causal := likeliest(table[1:])).evidence > constant.evidence:
        dispersed = wavelets.dispersed(curves[causal.candidate]).turned(causal.angle)
        if is_clear(causal.evidence, evidence.under(dispersed)):
            assume(
                "the wavelet is dispersed like one of minimum phase, as the strong echoes show; see --phase"
            )
            return dispersed
    rotated = wavelets.turned(constant.angle)
    if phase == "auto":
        return rotated
    if not is_clear(constant.evidence, evidence.under(rotated)):
        return wavelets
    if wavelets.source.startswith("statistical") and phase in (0, "minimum"):
        assume(
            f"the wavelet is turned by {constant.angle:.0f} degrees, as the strong echoes show; see --phase"
        )
        return rotated
    if abs(constant.angle) > CLEARLY:
        concern(
            f"the strong echoes are turned by {constant.angle:.0f} degrees against the wavelet, which "
            f"doubles events; pass --phase {rotated.phase:.0f}, unless they are thin beds"
        )
    return wavelets


def resolve_wavelets(spec: Any, phase: float | str, data: Array, joined: Array, dt: float) -> Wavelets:
    """Turn the `wavelet` and `phase` arguments of `deconvolve` into taps, with the help of some traces.

    `joined` says which of the live traces `data` have their neighbour in the next.
    """
    wavelets = as_given(spec, data, dt)
    angle = 0.0 if phase in PHASES else as_finite(phase, "phase")
    if np.iscomplexobj(wavelets.taps) or np.iscomplexobj(data):
        if phase not in (0, "zero"):
            raise InputError(f"phase is {phase!r}, but complex amplitudes carry their own phase; pass 0")
        return wavelets
    neighbours, minimum = _neighbours(data, joined, wavelets.period), phase == "minimum"
    low_cuts: list[Wavelets] = []
    if wavelets.source == "statistical" and wavelets.taps.shape[1] < data.shape[1] / 2:
        wavelets, *low_cuts = _changing(wavelets, neighbours, minimum)
    elif minimum:
        wavelets = _causal(wavelets)
    evidence = Evidence(wavelets, neighbours)
    wavelets = evidence.likeliest(wavelets, low_cuts)
    wavelets = replace(wavelets.turned(angle), source=wavelets.source + " of minimum phase" * minimum)
    if len(wavelets.taps) == 1 or phase == "auto":
        wavelets = _with_phase_of_data(wavelets, evidence, phase)
    if wavelets.local is not None and phase in (0, "auto", "minimum"):
        wavelets = _refitted(wavelets, data, evidence)
    return wavelets
