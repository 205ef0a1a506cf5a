"""Random numbers that the simulators share."""

import numpy as np

from sparsense.operators.checks import Array, as_finite


def complex_normal(rng: np.random.Generator, *shape: int) -> Array:
    """Circular Gaussian numbers of unit variance."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def add_noise(clean: Array, snr: float, rng: np.random.Generator) -> tuple[Array, float]:
    """Add white Gaussian noise `snr` dB below the mean power. Returns the sum and its deviation."""
    share = 0.0 if snr == np.inf else 10 ** (-as_finite(snr, "snr") / 20)
    level = float(np.sqrt(np.mean(np.abs(clean) ** 2))) * share
    noise = complex_normal(rng, *clean.shape) if np.iscomplexobj(clean) else rng.standard_normal(clean.shape)
    return clean + level * noise, level
