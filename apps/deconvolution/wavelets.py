"""Wavelets: estimated from a section, built by name, or taken from the caller."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from sparsense.datasets import ricker
from sparsense.datasets.sections import centred_wavelet
from sparsense.operators import Convolution, VaryingConvolution
from sparsense.operators.checks import Array, InputError, as_finite, as_positive
from sparsense.operators.convolution import MAX_TAPS
from sparsense.operators.notices import assume, concern
from sparsense.recovery.echoes.neighbours import Neighbours, Windows, sine_taper
from sparsense.recovery.echoes.phase import Dispersion, dispersions, likeliest, likeliest_wavelet, likelihoods
from sparsense.recovery.echoes.refitting import (
    change_elsewhere,
    common_change,
    strong_echoes,
    with_first_arrival,
)
from sparsense.recovery.echoes.stacking import Stack, stack
from sparsense.recovery.echoes.varying import local_spectra, signal_and_noise, wavelets_of
from sparsense.recovery.echoes.wavelets import (
    PERIODS,
    mean_period,
    ricker_frequency,
    statistical_wavelet,
    turned,
    with_phase,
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
        return Convolution(self.taps, samples) if self.local is None else self.varying(samples)

    def varying(self, samples: int) -> VaryingConvolution:
        assert self.local is not None and self.knots is not None
        return VaryingConvolution(self.local, self.knots, samples)

    def within(self, windows: Windows) -> Array:
        """The first wavelet (window, tap), as a mean over each window."""
        if self.local is None:
            return np.tile(self.taps[0], (len(windows.centres), 1))
        times = windows.centres[:, None] + np.linspace(-1, 1, 17)[1:-1] * windows.hop
        weights = sine_taper(times.shape[1]) ** 2
        wavelets = self.varying(1).at(times.ravel()).reshape(*times.shape, -1)
        return weights @ wavelets / weights.sum()

    def changing(self, local: Array, knots: Array) -> "Wavelets":
        mean = local.mean(axis=0, keepdims=True)
        return replace(self, taps=mean / np.linalg.norm(mean), local=local, knots=knots)

    def turned(self, degrees: float) -> "Wavelets":
        local = None if self.local is None else turned(self.local, degrees)
        return replace(self, taps=turned(self.taps, degrees), local=local, phase=self.phase + degrees)

    def dispersed(self, curve: Dispersion) -> "Wavelets":
        assert self.local is not None and self.knots is not None
        local = with_phase(self.local, partial(curve.phase, self.knots))
        return replace(self.changing(local, self.knots), source=self.source + ", dispersed")

    @property
    def peak(self) -> float:
        return float(np.abs(self.taps[0]).max()) or 1.0

    def stack(self, neighbours: Neighbours) -> Stack:
        """The data of `neighbours` under the first wavelet, over its `peak`."""
        return stack(neighbours, self.within(neighbours.windows) / self.peak)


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


def _likeliest(first: Wavelets, others: list[Wavelets], neighbours: Neighbours) -> Wavelets:
    """`first`, unless one of the `others` makes the reflectivity clearly spikier."""
    if not others:
        return first
    windows = neighbours.windows
    spectra = windows.response(np.array([one.within(windows) / first.peak for one in others]))
    best = likeliest_wavelet(first.stack(neighbours), spectra)
    return first if best is None else others[best]


def _refitted(wavelets: Wavelets, data: Array, neighbours: Neighbours) -> Wavelets:
    """A changing wavelet with the side lobes of the strong echoes, and the shape of a first arrival."""
    A, period = wavelets.varying(data.shape[1]), wavelets.period
    echoes = strong_echoes(A, data, period)
    trial = wavelets.changing(A.local + change_elsewhere(A, echoes, period), A.knots)
    if _likeliest(wavelets, [trial], neighbours) is trial:
        wavelets = wavelets.changing(A.local + common_change(A, echoes, period), A.knots)
    return wavelets.changing(*with_first_arrival(wavelets.varying(data.shape[1]), echoes, data, period))


def _with_phase_of_data(wavelets: Wavelets, neighbours: Neighbours, phase: float | str) -> Wavelets:
    """`wavelets` with the phase that the data show, or a concern about it if the caller's is to stay."""
    stacked, windows = wavelets.stack(neighbours), neighbours.windows
    curves = dispersions(stacked) if wavelets.local is not None and phase in (0, "auto") else []
    phases = [curve.phase(windows.centres, windows.frequencies) for curve in curves]
    table = likelihoods(stacked, np.exp(1j * np.array([np.zeros(stacked.wavelet.shape), *phases])))
    constant = likeliest(table[:1])
    if curves and (causal := likeliest(table[1:])).beats(0) and causal.evidence > constant.evidence:
        assume("the wavelet is dispersed as one of minimum phase is, as the strong echoes show; see --phase")
        return wavelets.dispersed(curves[causal.candidate]).turned(causal.angle)
    if phase == "auto":
        return wavelets.turned(constant.angle)
    if not constant.beats(0):
        return wavelets
    if wavelets.source.startswith("statistical") and phase in (0, "minimum"):
        assume(
            f"the wavelet is turned by {constant.angle:.0f} degrees, as the strong echoes show; see --phase"
        )
        return wavelets.turned(constant.angle)
    if abs(constant.angle) > CLEARLY:
        concern(
            f"the strong echoes are turned by {constant.angle:.0f} degrees against the wavelet, which "
            f"doubles events; pass --phase {wavelets.phase + constant.angle:.0f}, unless they are thin beds"
        )
    return wavelets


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
    neighbours, minimum = _neighbours(data, joined, wavelets.period), phase == "minimum"
    if wavelets.source == "statistical" and wavelets.taps.shape[1] < data.shape[1] / 2:
        first, *others = _changing(wavelets, neighbours, minimum)
        wavelets = _likeliest(first, others, neighbours)
    elif minimum:
        wavelets = _causal(wavelets)
    wavelets = replace(wavelets.turned(angle), source=wavelets.source + " of minimum phase" * minimum)
    if len(wavelets.taps) == 1 or phase == "auto":
        wavelets = _with_phase_of_data(wavelets, neighbours, phase)
    if wavelets.local is not None and phase in (0, "auto", "minimum"):
        wavelets = _refitted(wavelets, data, neighbours)
    return wavelets
