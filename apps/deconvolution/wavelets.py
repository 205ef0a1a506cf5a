"""Wavelets: estimated from a section, built by name, or taken from the caller."""

from numbers import Real
from typing import Any

import numpy as np

from sparsense.datasets import ricker
from sparsense.datasets.sections import centred_wavelet
from sparsense.operators.checks import Array, InputError, as_finite, as_positive
from sparsense.operators.convolution import MAX_TAPS
from sparsense.recovery.echoes.wavelets import analytic, constant_phase, ricker_frequency, statistical_wavelet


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


def resolve_wavelets(spec: Any, phase: float | str, data: Array, dt: float) -> tuple[Array, str, float]:
    """Turn the `wavelet` and `phase` arguments of `deconvolve` into taps.

    Returns the wavelets (wavelet, tap) with time zero in the middle, their names, and the phase.
    """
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
    if phase != 0 and (np.iscomplexobj(wavelets) or np.iscomplexobj(data)):
        raise InputError(f"phase is {phase!r}, but complex amplitudes carry their own phase; pass 0")
    angle = constant_phase(data, wavelets[0]) if phase == "auto" else as_finite(phase, "phase")
    if angle:
        wavelets = (analytic(wavelets) * np.exp(1j * np.radians(angle))).real
    return wavelets.astype(np.result_type(wavelets, np.float64)), ", ".join(name for _, name in built), angle
