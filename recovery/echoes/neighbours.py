"""Short-time spectra of a section, and how each trace continues in the next.

What a trace shares with its neighbours, once the local dip is taken out, is signal. The rest is noise.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from sparsense.operators.base import squared
from sparsense.operators.checks import Array

# Windows are so many periods long, and overlap by half.
PERIODS = 14
# Dips are sought up to so many periods for each trace. Beyond half they alias, which only a broad band
# resolves.
STEEPEST = 0.6
# With less than this share of their power in common, traces do not tell noise from signal.
RELATED = 0.15


def sine_taper(size: int) -> Array:
    return np.sin(np.pi * (np.arange(size) + 0.5) / size).astype(np.float32)


class Windows:
    """Sine windows along `samples`, whose squares add up to one. The first has its centre at sample 0."""

    def __init__(self, samples: int, period: float) -> None:
        self.samples, self.period = samples, period
        self.hop = fft.next_fast_len(max(16, min(round(PERIODS * period / 2), samples)), real=True)
        self.centres = np.arange(0, samples + self.hop, self.hop)
        self.taper = sine_taper(2 * self.hop)
        self.frequencies = fft.rfftfreq(2 * self.hop)

    @property
    def filled(self) -> Array:
        """The share of each window's energy that lies within the traces."""
        return np.sum(self.cut(np.ones((1, self.samples)))[0] ** 2, axis=1) / self.hop

    def cut(self, traces: Array) -> Array:
        """(trace, window, sample), tapered."""
        padded = np.zeros((len(traces), (len(self.centres) + 1) * self.hop), np.float32)
        padded[:, self.hop : self.hop + self.samples] = traces
        return sliding_window_view(padded, 2 * self.hop, axis=1)[:, :: self.hop] * self.taper

    def spectra(self, traces: Array) -> Array:
        return fft.rfft(self.cut(traces))

    def traces(self, spectra: Array) -> Array:
        """The inverse of `spectra`."""
        pieces = fft.irfft(spectra, 2 * self.hop) * self.taper
        joined = pieces[:, :-1, self.hop :] + pieces[:, 1:, : self.hop]
        return joined.reshape(len(spectra), -1)[:, : self.samples]

    def response(self, wavelets: Array) -> Array:
        """The spectra of `wavelets` (..., tap), whose middle tap is time zero."""
        lags = np.arange(wavelets.shape[-1]) - wavelets.shape[-1] // 2
        return (wavelets @ np.exp(-2j * np.pi * np.outer(lags, self.frequencies))).astype(np.complex64)


class Neighbours:
    """The local dips of `spectra` (trace, window, frequency). `joined` marks traces that run on."""

    def __init__(self, windows: Windows, spectra: Array, joined: Array) -> None:
        self.windows, self.spectra, self.joined = windows, spectra, joined.astype(np.float32)[:, None]
        self.reach = min(int(np.ceil(STEEPEST * windows.period)), windows.hop // 2)
        cross = spectra[1:] * spectra[:-1].conj() * self.joined[..., None]
        lags = np.arange(-self.reach - 1, self.reach + 2)
        turns = np.exp(2j * np.pi * np.outer(windows.frequencies, lags)).astype(np.complex64)
        own = (cross.reshape(-1, len(turns)) @ turns).real.reshape(*cross.shape[:2], len(lags))
        pooled = ndimage.convolve1d(own, [1, 2, 3, 2, 1], axis=0, mode="constant")
        best = 1 + pooled[..., 1:-1].argmax(axis=2)[..., None]
        before, peak, after = (np.take_along_axis(pooled, best + i, axis=2)[..., 0] for i in (-1, 0, 1))
        fraction = (after - before) / (2 * np.maximum(2 * peak - before - after, 1e-30))
        self.dip = (lags[best[..., 0]] + fraction.clip(-0.5, 0.5)).astype(
            np.float32
        )  # samples, to the next trace

    @cached_property
    def turns(self) -> Array:
        """What takes each trace's spectra to the next trace's; zero where that is not its neighbour."""
        # A table of twentieths of a sample is far quicker than the exponentials.
        steps = np.arange(-20 * self.reach - 10, 20 * self.reach + 11)
        table = np.exp(-2j * np.pi * np.outer(steps / 20, self.windows.frequencies)).astype(np.complex64)
        return table[np.rint(20 * self.dip).astype(int) - steps[0]] * self.joined[..., None]

    def shared(self, spectra: Array, apart: int = 1) -> Array:
        """The power (pair, window, frequency) that traces 1 or 2 `apart` have in common."""
        moved = spectra[:-1] * self.turns
        moved = moved if apart == 1 else moved[:-1] * self.turns[1:]
        return moved.real * spectra[apart:].real + moved.imag * spectra[apart:].imag

    def paired_power(self, spectra: Array) -> Array:
        """The mean power of each pair of neighbours."""
        own = squared(spectra)
        return (own[1:] + own[:-1]) * (self.joined[..., None] / 2)

    @cached_property
    def own(self) -> tuple[Array, Array]:
        """`shared` and `paired_power` of the data."""
        return self.shared(self.spectra), self.paired_power(self.spectra)

    @cached_property
    def agreement(self) -> Array:
        """The correlation (pair, window) of neighbours."""
        return self.own[0].sum(axis=2) / (self.own[1].sum(axis=2) + 1e-30)

    def steepest(self) -> float:
        """The dip, in samples for each trace, that only a fiftieth of those seen clearly exceed."""
        if len(self.dip) == 0:
            return 0.0
        dip, sure = (ndimage.median_filter(x, (7, 1), mode="mirror") for x in (self.dip, self.agreement))
        return float(np.quantile(np.abs(dip[sure > 0.5]), 0.98)) if (sure > 0.5).any() else 0.0
