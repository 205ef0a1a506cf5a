"""Pilots for `estimate_channel`. Right is at most 1 dB behind the better of linear interpolation and the
blind Wiener filter, on the tones that are not empty. Both peers are told which tones those are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from common import spelled
from scipy import fft, linalg
from stress import Stress

from sparsense.apps import mimo
from sparsense.datasets import simulate_mimo

# Up to so many pilots the blind Wiener filter has the exact likelihood, and Whittle's beyond.
EXACT = 200


def without_mean_delay(pilots):
    """The tones with pilots, and the phase ramp that takes the strongest delay to zero."""
    tones = np.flatnonzero(~np.isnan(pilots).any(axis=0))
    slopes = np.linspace(-0.3, 0.7, max(400, 4 * len(tones)), endpoint=False) * 2 * np.pi
    slopes /= np.median(np.diff(tones))
    power = np.sum(np.abs(pilots[:, tones] @ np.exp(1j * np.outer(tones, slopes))) ** 2, axis=0)
    return tones, np.exp(1j * np.arange(pilots.shape[1]) * slopes[np.argmax(power)])


def linear(pilots):
    """The plain method, for pilots (row, subcarrier)."""
    tones, ramp = without_mean_delay(pilots)
    return np.array([np.interp(np.arange(len(row)), tones, row[tones]) for row in pilots * ramp]) / ramp


def _kernel(lags, start, width):
    return np.exp(-1j * lags * start) / (1 + 1j * lags * width)


def blind_wiener(pilots):
    """A Wiener filter whose exponential delay profile (start, width, SNR) has the highest likelihood."""
    tones, ramp = without_mean_delay(pilots)
    y, lags, span = (pilots * ramp)[:, tones].T, tones[:, None] - tones, np.ptp(tones) + 1
    cell, period = 2 * np.pi / span, 2 * np.pi / np.median(np.diff(tones))
    snrs, best = np.logspace(-2, 6, 25)[:, None], (np.inf,)
    if len(tones) > EXACT:
        taper = np.zeros(span)
        taper[tones - tones[0]] = np.hanning(len(tones) + 2)[1:-1]
        taper /= np.linalg.norm(taper)
        spread = np.zeros((y.shape[1], span), complex)
        spread[:, tones - tones[0]] = y.T
        periodogram = np.mean(np.abs(fft.ifft(spread * taper, norm="forward")) ** 2, axis=0)
        overlap = np.correlate(taper, taper, "full")[span - 1 :]
    for width in np.geomspace(0.02 * cell, period / 4, 16):
        starts = -np.unique(np.minimum(width * np.r_[0:3:0.25] + cell * np.r_[0:1.2:0.1], period / 2))
        starts = np.append(starts, -width * np.r_[0:2:0.25])
        if len(tones) <= EXACT:
            values, vectors = np.linalg.eigh(_kernel(lags, 0, width))
        for start in starts:
            if len(tones) <= EXACT:
                seen = vectors.conj().T @ (np.exp(1j * tones * start)[:, None] * y)
                power = np.mean(np.abs(seen) ** 2, axis=1)
            else:
                sums = fft.ifft(overlap * _kernel(np.arange(span), start, width), norm="forward")
                values, power = 2 * sums.real - 1, periodogram
            variance = 1 + snrs * np.maximum(values, 0)
            cost = np.log(np.mean(power / variance, axis=1)) + np.mean(np.log(variance), axis=1)
            best = min(best, (cost.min(), start, width, snrs[np.argmin(cost), 0]))
    _, start, width, snr = best
    weights = linalg.solve(_kernel(lags, start, width) + np.eye(len(y)) / snr, y, assume_a="pos")
    return (_kernel(np.arange(len(ramp))[:, None] - tones, start, width) @ weights).T / ramp


@dataclass
class Scene:
    data: xr.Dataset
    options: dict

    def __str__(self):
        given = {k: v for k, v in self.options.items() if v}
        return spelled(given)

    @cached_property
    def clean(self):
        return self.data.pilots.where(~self.data.true_empty).values

    def error(self, channel):
        """In dB, of the channel's power."""
        real, truth = ~self.data.true_empty.values, self.data.true_channel.values
        return 20 * np.log10(np.linalg.norm((channel - truth)[:, real]) / np.linalg.norm(truth[:, real]))

    @cached_property
    def peers(self):
        return [self.error(method(self.clean)) for method in (linear, blind_wiener)]


def scene(rng):
    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def sometimes(low, high, otherwise=0.0):
        return float(rng.uniform(low, high)) if rng.random() < 1 / 3 else otherwise

    tones = round(spread(48, 3276))
    options = {
        "antennas": round(spread(0.6, 64)),
        "subcarriers": tones,
        "pilot_step": int(rng.choice([step for step in (1, 2, 4, 8) if tones >= 12 * step])),
        "snr": float(rng.uniform(-5, 40)),
        "clusters": round(spread(1, 20)),
        "rays": round(spread(1, 20)),
        "delay_spread": spread(0.01, 0.5),
        "diffuse": float(rng.choice([0, spread(0.001, 0.5), 1])),
        "timing_offset": sometimes(-0.1, 0.1),
        "roll_off": sometimes(1, 10),
        "array_error": sometimes(1, 20),
        "guard": int(rng.uniform(0, 0.1) * tones) if rng.random() < 2 / 3 else None,
        "holes": sometimes(0, 0.15),
    }
    options["junk"] = None if options["guard"] is None or rng.random() < 0.5 else float(rng.uniform(0, 30))
    return Scene(simulate_mimo(**options, rng=rng), options)


def is_right(scene, answer):
    return scene.error(answer.channel.values) <= min(scene.peers) + 1


def solve(scene):
    return mimo.estimate_channel(scene.data.pilots)


def plain(scene):
    return xr.Dataset({"channel": (scene.data.pilots.dims, linear(scene.clean))})


def draw(scene, result):
    return mimo.plot(result, str(scene)[:130], scene.data.pilots)


STRESS = Stress(scene, solve, plain, is_right, draw)
