"""Wavelets: estimated from a section, built by name, or taken from the caller."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from sparsense.datasets import ricker
from sparsense.datasets.sections import centred_wavelet
from sparsense.operators import Convolution, VaryingConvolution
from sparsense.operators.checks import Array, InputError, as_positive
from sparsense.operators.convolution import MAX_TAPS
from sparsense.recovery.echoes.neighbours import Neighbours, Windows, sine_taper
from sparsense.recovery.echoes.phase import (
    Dispersion,
)
from sparsense.recovery.echoes.stacking import Stack, stack
from sparsense.recovery.echoes.wavelets import (
    mean_period,
    ricker_frequency,
    statistical_wavelet,
    turned,
    with_phase,
)


def _build(spec: Any, data: Array, dt: float) -> tuple[Array, str]:
    if spec is not None and not isinstance(spec, str):
        return centred_wavelet(spec, dt), "given"
    word = "statistical" if spec is None else spec.strip().lower()
    if word == "statistical":
        return statistical_wavelet(data), "statistical"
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


def as_given(spec: Any, data: Array, dt: float) -> Wavelets:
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
